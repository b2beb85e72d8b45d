"""How far the mean's motion would move with another seed, and how far it falls short on average.

An exact mean has neither error. They are estimated only where there is none: for stored results and
older tables, for adjustments that are not Gaussian, and off the fast path.

This module gathers each table's realizations from the logic-tree paths, and finds out how they
were drawn. `reseeding` then simulates other seeds from them.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from oq_nonergodic import notices
from oq_nonergodic.hazard import stratification
from oq_nonergodic.hazard.realizations import Realizations
from oq_nonergodic.hazard.result import Hazard, imts_in, is_mean_exact, paths_of, weights_of
from oq_nonergodic.hazard.sampling_error.curve_family import CurveFamily
from oq_nonergodic.hazard.sampling_error.reseeding import Draws, scatter_and_shortfall
from oq_nonergodic.hazard.stratification import MAX_REALIZATIONS
from oq_nonergodic.tables.lookup import look_up_points
from oq_nonergodic.tables.table import Table

_MIN_REALIZATIONS = 10
#: The most and the fewest seeds that are simulated, which leave the sd uncertain by about 3% and
#: 10%. Between them, there are as many as keep the draws for all the motions to the third number.
_MOST_SEEDS, _FEWEST_SEEDS, _DRAWS_IN_ALL = 500, 50, 20_000_000
#: A response spectrum derived from stratified Fourier amplitudes or periods is only nearly
#: stratified itself. This share of its variance near a site stays random, as fitted to real seeds.
_UNFIXED_SHARE = 0.04
_ROUND_COUNTS = (100, 200, 500, 1000, 2000, 5000, 10_000, MAX_REALIZATIONS)
_SEEDS_FOR_ADVICE = 200


class SamplingErrors(NamedTuple):
    """In ln units: the ``sd`` of the mean's motion over seeds, and its mean ``shortfall``."""

    sd: np.ndarray
    shortfall: np.ndarray


def _split(
    hazard: Hazard, site: int, imt: int
) -> tuple[dict[int, Realizations], np.ndarray] | None:
    """Return each table's realizations and the weighted rates of the other paths.

    The result is None if a table has too few realizations, or if the paths do not tell which one
    they take.
    """
    paths, weights = paths_of(hazard), weights_of(hazard)[site, :, imt]
    table, realization, rates = (
        paths.table[site],
        paths.realization[site],
        hazard.rates[site, :, imt],
    )
    are_tied = notices.has(hazard.notes, notices.REGIONS_TIED)
    is_drawn, by_table = (realization >= 0) & (weights > 0), {}
    for number in np.flatnonzero(paths.reads[site]).tolist():
        on_table = table == number
        # A path names only its first region's table. Tied regions take that realization too.
        if not weights[on_table].any() and (on_table.any() or are_tied):
            continue
        own = on_table & is_drawn
        too_few = len(np.unique(realization[own])) < _MIN_REALIZATIONS
        if too_few or hazard.tables[number].table.remainder_in_sigma:
            return None
        by_table[number] = Realizations.of_paths(realization[own], weights[own], rates[own])
    return by_table, weights[~is_drawn] @ rates[~is_drawn]


def _ranks_near_site(table: Table, site: int, imt: str) -> np.ndarray:
    """Rank the realizations by their adjustment averaged over the sources near a site."""
    place = table.sites.lon[[site]], table.sites.lat[[site]]
    near = stratification.nearby_sources(*place, table.origin.max_distance)
    lookup = look_up_points(table, site, imt, near.lon, near.lat, table.typical_magnitude)
    return (lookup.realizations(0) @ near.weight).argsort().argsort()


def _draws(table: Table, site: int, imt: str, curves: CurveFamily, own: Realizations) -> Draws:
    """Say whether the realizations were stratified, and in which order.

    A job that uses only some of a table's realizations, or weighs them unequally, loses the benefit
    of their strata. They then count as independent draws, as at an IMT that the table lacks.
    """
    is_whole = len(own.numbers) == table.realizations >= stratification.MIN_REALIZATIONS
    weigh_alike = np.ptp(own.weights) < 1e-4 * own.weights.mean()
    has_draws = table.origin.has_posterior_draws and imts_in(table, [imt])
    if not (is_whole and weigh_alike and has_draws):
        return Draws(curves, own.weights)
    are_centred = table.layout.has_centred_draws
    if table.strata is not None:
        return Draws(curves, own.weights, table.strata[table.find(imt), site], 0, are_centred)
    ranks = _ranks_near_site(table, site, imt)
    return Draws(curves, own.weights, ranks, _UNFIXED_SHARE, are_centred)


def _table_site(hazard: Hazard, table: Table, site: int) -> int:
    place = [hazard.sites[name].to_numpy()[[site]] for name in ("lon", "lat", "vs30")]
    return int(table.sites.closest(*place)[1][0])


def _estimator(hazard: Hazard, site: int, imt: int) -> Callable[..., tuple[float, float]] | None:
    """Return `scatter_and_shortfall` with the curves of one site and IMT filled in, or None."""
    if (split := _split(hazard, site, imt)) is None:
        return None
    (by_table, fixed_rates), levels, tables = split, hazard.levels[imt], []
    if not by_table:
        return lambda *_: (0.0, 0.0)
    for number, own in by_table.items():
        table, curves = hazard.tables[number].table, CurveFamily.extended(levels, own.rates)
        tables.append(
            _draws(table, _table_site(hazard, table, site), hazard.imts[imt], curves, own)
        )
    return partial(scatter_and_shortfall, tables, CurveFamily.extended(levels, fixed_rates[None]))


def sampling_errors(hazard: Hazard, motions: np.ndarray) -> SamplingErrors | None:
    """Return the errors of the mean's ``motions``, which have axes (site, IMT, return period).

    They are 0 for an exact mean and where no table has any weight, and NaN where one has too few
    realizations or there is no motion. The result is None if no site has enough realizations, or if
    the regions are not tied: a path then shows only its first region's realization.
    """
    if is_mean_exact(hazard):
        return SamplingErrors(0 * motions, 0 * motions)
    if not hazard.tables or notices.has(hazard.notes, notices.REGIONS_NOT_TIED):
        return None
    draws = motions.size * max(file.table.realizations for file in hazard.tables)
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
