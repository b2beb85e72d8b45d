"""What a model has already seen of a flatfile: its earthquakes, and others of their sequences."""

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from oq_nonergodic.fitted.duplicates import duplicates
from oq_nonergodic.fitted.evidence.catalogue import Catalogue
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.geometry import cartesian
from oq_nonergodic.model.sequences import TIME, main_shocks
from oq_nonergodic.model.terms import EVENT

#: Two catalogues' entries of one earthquake agree within these: 20 s in days, and km.
_SAME_TIME, _SAME_PLACE = 20 / 86_400, 50.0
#: Entries so many days apart are two earthquakes, whatever their time zones.
_OTHER_TIME = 1.5


def _events(catalogue: Catalogue, records: pd.DataFrame | None) -> pd.DataFrame:
    """Return a catalogue's events in its order, with the times of any records that have them."""
    names = {"lon": "event_lon", "lat": "event_lat", "size": "mag"}
    events = catalogue.events.rename(columns=names).rename_axis("event_id")
    events[TIME] = np.nan
    if records is not None and TIME in records:
        events[TIME] = records.groupby("event_id")[TIME].median()
    return events.reset_index()


def _model_events(model: Model, catalogue: Catalogue) -> pd.DataFrame:
    return _events(catalogue, model.kept.records if model.kept else None)


def _simultaneous(new: pd.DataFrame, old: pd.DataFrame) -> pd.DataFrame:
    """Return the pairs of events with one origin time and place. A bare date proves nothing."""
    trees = (cKDTree(cartesian(one["event_lon"], one["event_lat"])) for one in (new, old))
    near = next(trees).sparse_distance_matrix(next(trees), _SAME_PLACE, output_type="ndarray")
    ours, theirs = new[TIME].to_numpy()[near["i"]], old[TIME].to_numpy()[near["j"]]
    is_same = (np.abs(ours - theirs) <= _SAME_TIME) & (ours % 1 > 0) & (theirs % 1 > 0)
    return pd.DataFrame({"new": near["i"][is_same], "old": near["j"][is_same]})


def held_events(model: Model, records: pd.DataFrame, residuals: pd.DataFrame) -> pd.Series:
    """Return the model's name of each record's earthquake, or NaN if it is new to the model.

    An earthquake is known by its name, by its origin time and place, or by the rule of
    `duplicates`, unless the two origin times contradict that.
    """
    ours, theirs = Catalogue.of_records(records, residuals), model.evidence.catalogue()
    new, old = _events(ours, records), _model_events(model, theirs)
    alike = duplicates(ours, theirs)[["new", "old"]]
    days = new[TIME].to_numpy()[alike["new"]] - old[TIME].to_numpy()[alike["old"]]
    pairs = pd.concat([_simultaneous(new, old), alike[~(np.abs(days) > _OTHER_TIME)]])
    pairs = pairs.drop_duplicates("new")
    names = pd.Series(
        old["event_id"].to_numpy()[pairs["old"]], new["event_id"].to_numpy()[pairs["new"]]
    )
    by_name = records["event_id"].isin(model.network.levels(EVENT))
    return records["event_id"].where(by_name, records["event_id"].map(names))


def in_known_sequences(model: Model, records: pd.DataFrame) -> np.ndarray:
    """Tell which records of new earthquakes share a sequence with one of the model's."""
    old = _model_events(model, model.evidence.catalogue())
    sequences = main_shocks(pd.concat([old, records], ignore_index=True))
    return sequences.iloc[len(old) :].isin(sequences.iloc[: len(old)]).to_numpy()
