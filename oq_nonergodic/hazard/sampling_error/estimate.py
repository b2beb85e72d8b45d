"""How far the mean's motion would move with another seed, and how far it falls short on average.

This finds each table's realizations among a hazard's paths. `reseeding` has the method.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from oq_nonergodic.engine.jobs.run_notices import NOT_TIED
from oq_nonergodic.hazard import stratification
from oq_nonergodic.hazard.result import TIED, Hazard, paths_of, weights_of
from oq_nonergodic.hazard.sampling_error.curve_family import Curves
from oq_nonergodic.hazard.sampling_error.reseeding import Draws, scatter_and_shortfall
from oq_nonergodic.hazard.stratification import MAX_REALIZATIONS
from oq_nonergodic.tables.layouts.patches import PatchSamples
from oq_nonergodic.tables.lookup import look_up_points
from oq_nonergodic.tables.table import POSTERIOR_DRAWS, Table

_MIN_REALIZATIONS = 10
#: So many seeds are simulated: the most for few motions, and fewer where that would take long.
#: They leave the sd uncertain by about 3% and 10%.
_MOST_SEEDS, _FEWEST_SEEDS, _DRAWS_IN_ALL = 500, 50, 20_000_000
#: The share of the variance near a site that is left to chance where the frequencies or periods
#: behind an IMT were stratified, and it was not. It is fitted to real seeds of response spectra.
_UNFIXED_SHARE = 0.04
_ROUND_COUNTS = (100, 200, 500, 1000, 2000, 5000, 10_000, MAX_REALIZATIONS)
_SEEDS_FOR_ADVICE = 200


class SamplingErrors(NamedTuple):
    """In ln units: the ``sd`` of the mean's motion over seeds, and its mean ``shortfall``."""

    sd: np.ndarray
    shortfall: np.ndarray


class _Realizations(NamedTuple):
    """Those of one table that have weight, with their mean rates by (realization, level)."""

    table: int
    numbers: np.ndarray
    weights: np.ndarray
    rates: np.ndarray


def _on_paths(
    table: int, realization: np.ndarray, weights: np.ndarray, rates: np.ndarray
) -> _Realizations:
    """Average the paths of each realization, over their backbones and source models."""
    numbers, position = np.unique(realization, return_inverse=True)
    totals, sums = np.bincount(position, weights), np.zeros((len(numbers), rates.shape[1]))
    np.add.at(sums, position, weights[:, None] * rates)
    return _Realizations(table, numbers, totals, sums / totals[:, None])


def _split(hazard: Hazard, site: int, imt: int) -> tuple[list[_Realizations], np.ndarray] | None:
    """Return each table's realizations and the weighted rates of the other paths.

    The result is None if a table has too few realizations, or the paths do not show them.
    """
    paths, weights = paths_of(hazard), weights_of(hazard)[site, :, imt]
    table, realization, rates = (
        paths.table[site],
        paths.realization[site],
        hazard.rates[site, :, imt],
    )
    is_drawn, found = (realization >= 0) & (weights > 0), []
    for number in np.flatnonzero(paths.reads[site]).tolist():
        on_table = table == number
        # A path names only its first region's table. Tied regions take that realization too.
        if not weights[on_table].any() and (on_table.any() or TIED in hazard.notes):
            continue
        own = on_table & is_drawn
        too_few = len(np.unique(realization[own])) < _MIN_REALIZATIONS
        if too_few or hazard.tables[number].table.remainder_in_sigma:
            return None
        found.append(_on_paths(number, realization[own], weights[own], rates[own]))
    return found, weights[~is_drawn] @ rates[~is_drawn]


def _ranks_near_site(table: Table, site: int, imt: str) -> np.ndarray:
    """Rank the realizations by their adjustment averaged over the sources near a site."""
    place = table.sites.lon[[site]], table.sites.lat[[site]]
    near = stratification.nearby_sources(*place, table.about["max_distance"])
    lookup = look_up_points(table, site, imt, near.lon, near.lat, table.typical_magnitude)
    return (lookup.realizations(0) @ near.weight).argsort().argsort()


def _draws(table: Table, site: int, imt: str, curves: Curves, own: _Realizations) -> Draws:
    """Say how realizations were drawn. Strata count only if all are there, and weigh alike."""
    is_whole = len(own.numbers) == table.realizations >= stratification.MIN_REALIZATIONS
    weigh_alike = np.ptp(own.weights) < 1e-4 * own.weights.mean()
    if not (is_whole and weigh_alike and table.about.get("branches") == POSTERIOR_DRAWS):
        return Draws(curves, own.weights)
    are_centred = isinstance(table.values, PatchSamples) or table.anchor is not None
    if table.strata is not None:
        return Draws(curves, own.weights, table.strata[table.find(imt), site], 0, are_centred)
    ranks = _ranks_near_site(table, site, imt)
    return Draws(curves, own.weights, ranks, _UNFIXED_SHARE, are_centred)


def _estimator(hazard: Hazard, site: int, imt: int) -> Callable[..., tuple[float, float]] | None:
    """Return `scatter_and_shortfall` for one site and IMT, as a function of the motion onwards."""
    if (split := _split(hazard, site, imt)) is None:
        return None
    (by_table, fixed_rates), levels, tables = split, hazard.levels[imt], []
    if not by_table:
        return lambda *_: (0.0, 0.0)
    place = [hazard.sites[name].to_numpy()[[site]] for name in ("lon", "lat", "vs30")]
    for own in by_table:
        table, curves = hazard.tables[own.table].table, Curves.extended(levels, own.rates)
        _, (table_site,) = table.sites.closest(*place)
        tables.append(_draws(table, int(table_site), hazard.imts[imt], curves, own))
    return partial(scatter_and_shortfall, tables, Curves.extended(levels, fixed_rates[None]))


def sampling_errors(hazard: Hazard, motions: np.ndarray) -> SamplingErrors | None:
    """Return the errors of the mean's ``motions``, which have axes (site, IMT, return period).

    They are 0 where no table has any weight, and NaN where one has too few realizations or there
    is no motion. The result is None if no site has enough realizations, or if the regions are not
    tied: a path then shows only its first region's realization.
    """
    if not hazard.tables or any(NOT_TIED in note for note in hazard.notes):
        return None
    draws = motions.size * max(shared.table.realizations for shared in hazard.tables)
    seeds = int(np.clip(_DRAWS_IN_ALL // draws, _FEWEST_SEEDS, _MOST_SEEDS))
    errors, has_any = np.full((*motions.shape, 2), np.nan), False
    for site, imt in np.ndindex(motions.shape[:2]):
        if estimate := _estimator(hazard, site, imt):
            has_any = True
            for period in np.flatnonzero(np.isfinite(motions[site, imt])):
                errors[site, imt, period] = estimate(motions[site, imt, period], seeds)
    return SamplingErrors(errors[..., 0], errors[..., 1]) if has_any else None


def realizations_needed(
    hazard: Hazard, site: int, imt: int, motion: float, error: float
) -> int | None:
    """Return a round number of realizations that brings a motion's two errors within ``error``.

    It is None if the most that a table can have would not do.
    """
    estimate = _estimator(hazard, site, imt)
    assert estimate is not None
    present = paths_of(hazard).realization[site].max() + 1
    counts = (count for count in _ROUND_COUNTS if count >= 1.5 * present)
    return next((n for n in counts if max(estimate(motion, _SEEDS_FOR_ADVICE, n)) <= error), None)
