"""Finding one earthquake under two names, by its position, magnitude, stations and motions.

Two events are taken for one if

    (distance / 12 km)^2 + (difference of magnitudes / 0.5)^2 + unlikeness of their records <= 1.

The last term is what tells an aftershock from a second catalogue's entry. docs/regions.md gives
how often the rule is right.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree
from scipy.special import chdtr

from oq_nonergodic.errors import counted, listing
from oq_nonergodic.fitted.evidence.catalogue import Catalogue
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.geometry import cartesian
from oq_nonergodic.model.terms import EVENT, STATION
from oq_nonergodic.notices import Notice

#: Catalogues do not differ by more than these, in km and in magnitude units.
_MOST_DISTANCE, _MOST_MAGNITUDE = 12.0, 0.5
#: Stations this close, in km, are one station whatever their names.
_SAME_STATION = 1.0
#: The most that records can be unlike. It leaves room only for events within about 1 km and 0.05
#: in magnitude, as the entries of one catalogue are.
_UNLIKE = 0.99
#: The unlikeness for the share of an event's stations that the other event lacks. Two flatfiles
#: often differ in that one has more stations, so the event with fewer counts for more.
_LACKING_OF_FEWER, _LACKING_OF_MORE = 2.0, 0.75
#: The unlikeness where a model does not know its events' stations.
_WITHOUT_STATIONS = 0.6
#: The sd over stations of the difference of two events' ln residuals: the most for the same
#: recordings, and the usual one for an aftershock. It takes so many stations to tell.
_SAME_MOTIONS, _AFTERSHOCK_MOTIONS, _FEWEST_STATIONS = 0.25, 0.5, 3
#: Within a flatfile, motions must agree better than all but this share of aftershocks' would.
_CHANCE = 0.01
_PAIRS_AT_ONCE, _MOST_NAMED = 20_000, 25


def _tree(places: pd.DataFrame) -> cKDTree:
    return cKDTree(cartesian(places["lon"], places["lat"]))


def _nearby_events(new: Catalogue, old: Catalogue) -> pd.DataFrame:
    """Return the pairs of events that are close enough in position and magnitude to be one.

    ``apart`` is the sum of the first two terms of the rule above.
    """
    near = _tree(new.events).sparse_distance_matrix(
        _tree(old.events), _MOST_DISTANCE, output_type="ndarray"
    )
    pairs = pd.DataFrame({"new": near["i"], "old": near["j"], "distance": near["v"]})
    step = new.events["size"].to_numpy()[near["i"]] - old.events["size"].to_numpy()[near["j"]]
    pairs["apart"] = (near["v"] / _MOST_DISTANCE) ** 2 + np.nan_to_num(step / _MOST_MAGNITUDE) ** 2
    # An event that both know by name is that event, and so no other.
    is_new = ~new.events.index.isin(old.events.index)[near["i"]]
    is_other = near["i"] > near["j"] if new is old else is_new
    return pairs[is_other & (pairs["apart"] <= 1)]


def _common_stations(new: Catalogue, old: Catalogue) -> list[np.ndarray]:
    """Number the stations of two catalogues. Those with one name or place get one number."""
    stations = pd.concat([one.network.places[STATION] for one in (new, old)])
    name, names = pd.factorize(stations.index)
    links = name[_tree(stations).query_pairs(_SAME_STATION, output_type="ndarray")].T
    graph = sparse.coo_array((np.ones(links.shape[1]), tuple(links)), shape=(len(names),) * 2)
    return np.split(connected_components(graph)[1][name], [new.network.size(STATION)])


@dataclass(frozen=True)
class _ByStation:
    """With axes (event, station): 1 for a record, 1 for a known residual, and that residual."""

    is_recorded: sparse.csr_array
    is_known: sparse.csr_array
    residual: sparse.csr_array

    @classmethod
    def of(cls, one: Catalogue, numbers: np.ndarray, size: int, imt: str | None) -> "_ByStation":
        values = one.residuals[imt] if imt else pd.Series(np.nan, one.recorded.index)
        keys = one.recorded[EVENT].to_numpy(), numbers[one.recorded[STATION]]
        means = values.groupby(list(keys)).mean()
        where = means.index.get_level_values(0), means.index.get_level_values(1)
        entries = np.ones(len(means)), means.notna(), means.fillna(0)
        shape = len(one.events), size
        return cls(*(sparse.csr_array((np.asarray(x, float), where), shape) for x in entries))


def _compare(new: _ByStation, old: _ByStation, pairs: pd.DataFrame) -> pd.DataFrame:
    """Add to pairs of events how alike their recordings are.

    ``fewer`` and ``more`` are the two events' numbers of stations, and ``common`` the number that
    recorded both. ``scatter`` is the sd of the difference of their ln residuals, over the
    ``compared`` stations at which both are known.
    """

    def total(matrix: sparse.csr_array) -> np.ndarray:
        return np.ravel(matrix.sum(axis=1))

    ours, theirs = pairs["new"].to_numpy(), pairs["old"].to_numpy()
    stations = total(new.is_recorded)[ours], total(old.is_recorded)[theirs]
    in_both = new.is_known[ours] * old.is_known[theirs]
    compared, steps = total(in_both), (new.residual[ours] - old.residual[theirs]) * in_both
    squares = total(steps * steps) - total(steps) ** 2 / np.maximum(compared, 1)
    return pairs.assign(
        fewer=np.minimum(*stations),
        more=np.maximum(*stations),
        common=total(new.is_recorded[ours] * old.is_recorded[theirs]),
        compared=compared,
        scatter=np.sqrt(np.maximum(squares, 0) / np.maximum(compared - 1, 1)),
    )


def _unlikeness(pairs: pd.DataFrame) -> pd.Series:
    """Return the third term of the rule above, from the stations that only one event has.

    Where enough residuals can be compared, the term is halved if they agree. If they do not, it
    takes its largest value, since the same recordings would have the same residuals.
    """
    of_fewer, of_more = (1 - pairs["common"] / pairs[count] for count in ("fewer", "more"))
    by_stations = (_LACKING_OF_FEWER * of_fewer + _LACKING_OF_MORE * of_more).clip(upper=_UNLIKE)
    by_motions = (by_stations / 2).where(pairs["scatter"] <= _SAME_MOTIONS, _UNLIKE)
    known = by_motions.where(pairs["compared"] >= _FEWEST_STATIONS, by_stations)
    return known.where(pairs["fewer"] > 0, _WITHOUT_STATIONS)


def _agree_beyond_chance(pairs: pd.DataFrame) -> pd.Series:
    """Tell which pairs' motions agree too well for an aftershock, by a chi-square test."""
    freedom = pairs["compared"] - 1
    chance = chdtr(freedom, freedom * (pairs["scatter"] / _AFTERSHOCK_MOTIONS) ** 2)
    return (freedom > 0) & (chance < _CHANCE)


def _best_known_imt(new: Catalogue, old: Catalogue) -> str | None:
    known = (new.residuals.count() * old.residuals.count()).dropna()
    return None if known.empty else str(known.idxmax())


def duplicates(new: Catalogue, old: Catalogue) -> pd.DataFrame:
    """Return the events of ``new`` that seem to be in ``old`` under another name, the surest first.

    Give one catalogue twice to search within it. A row has the levels ``new`` and ``old``, their
    ``distance`` in km, and the columns of `_compare`.
    """
    pairs = _nearby_events(new, old)
    if pairs.empty:
        return pairs
    numbers, imt = _common_stations(new, old), _best_known_imt(new, old)
    size = np.concatenate(numbers).max() + 1
    ours, theirs = (
        _ByStation.of(one, its, size, imt) for one, its in zip((new, old), numbers, strict=True)
    )
    pairs = pd.concat(
        _compare(ours, theirs, pairs.iloc[start : start + _PAIRS_AT_ONCE])
        for start in range(0, len(pairs), _PAIRS_AT_ONCE)
    )
    unlikeness = _unlikeness(pairs)
    if new is old:  # one flatfile seldom has an earthquake twice, and always has the motions
        unlikeness = unlikeness.where(_agree_beyond_chance(pairs), _UNLIKE)
    pairs = pairs.assign(score=pairs["apart"] + unlikeness).query("score <= 1")
    return pairs.sort_values(["score", "new", "old"]).drop_duplicates("new")


def _pairs_in_words(new: Catalogue, old: Catalogue) -> list[str]:
    pairs = []
    for pair in duplicates(new, old).to_dict("records"):
        ours, theirs = new.events.iloc[pair["new"]], old.events.iloc[pair["old"]]
        facts = [f"{pair['distance']:.1f} km apart"]
        if np.isfinite([ours["size"], theirs["size"]]).all():
            facts.append(f"M {ours['size']:.1f} and {theirs['size']:.1f}")
        if pair["fewer"]:
            stations = counted(int(pair["more"]), "station")
            facts.append(f"{pair['common']:.0f} of {stations} in common")
        pairs.append(f"{ours.name} as {theirs.name} ({', '.join(facts)})")
    return pairs


def duplicate_warnings(
    records: pd.DataFrame, residuals: pd.DataFrame, model: Model | None = None
) -> list[Notice]:
    """Name the events that a flatfile seems to have twice, or to share with a model it joins."""
    flatfile, warnings = Catalogue.of_records(records, residuals), []
    if model and (pairs := _pairs_in_words(flatfile, model.evidence.catalogue())):
        text = (
            f"The model may already have {counted(len(pairs), 'earthquake')} of this file under "
            f"another name: {listing(pairs, _MOST_NAMED)}. Compare their origin times. Remove the "
            "rows of any that is the same earthquake, or it counts twice."
        )
        warnings.append(Notice("earthquake-already-in-model", text))
    if pairs := _pairs_in_words(flatfile, flatfile):
        text = (
            f"This file may have {counted(len(pairs), 'earthquake')} twice, under another name: "
            f"{listing(pairs, _MOST_NAMED)}. Compare their origin times. Give any that is the same "
            "earthquake one name and one row for each station, or it counts twice."
        )
        warnings.append(Notice("earthquake-twice-in-flatfile", text))
    return warnings
