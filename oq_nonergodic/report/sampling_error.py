"""How far the mean hazard would move with another seed."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy import sparse

from oq_nonergodic.building.stratification import normal_scores
from oq_nonergodic.engine.results.hazard import Hazard, paths_of, weights_of

_MIN_REALIZATIONS = 10


def _by_realization(hazard: Hazard, table: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a table's realizations in use, their weights, and their mean rates on a last axis."""
    paths = np.flatnonzero(
        (hazard.table == table) & (hazard.realization >= 0) & (hazard.weights > 0)
    )
    used, position = np.unique(hazard.realization[paths], return_inverse=True)
    weights = np.bincount(position, hazard.weights[paths], len(used))
    shares = (hazard.weights[paths] / weights[position]).astype(np.float32)
    average = sparse.csr_array((shares, (position, paths)), (len(used), len(hazard.weights)))
    by_path = hazard.rates.swapaxes(0, 1)
    rates = (average @ by_path.reshape(len(by_path), -1)).reshape(len(used), *by_path.shape[1:])
    return used, weights, np.moveaxis(rates, 0, -1)


def _stratified_deviations(rates: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Return the scatter that is left in each realization's rate once its stratum is fixed.

    The ln rates are regressed on a quadratic in the strata's normal scores. About that trend, a
    lognormal rate of ln variance v has the sd exp(trend + v / 2) sqrt(exp(v) - 1).
    """
    logs = np.log(np.maximum(rates, 1e-6 * rates.mean(-1, keepdims=True) + 1e-300))
    basis, _ = np.linalg.qr(scores[..., None] ** np.arange(3))
    trend = logs @ basis @ basis.swapaxes(-1, -2)
    # The mean rests on the upper strata, so their scatter is the one that counts.
    scatter = np.average((logs - trend) ** 2, -1, np.exp(trend) + 1e-300, keepdims=True)
    return np.exp(trend + scatter / 2) * np.sqrt(np.expm1(np.minimum(scatter, 20)))


def _error(hazard: Hazard, reads: np.ndarray) -> np.ndarray:
    """Return the error, or NaN, where all sites and IMTs share their paths and weights.

    ``reads`` says which tables their tree has.
    """
    error = np.zeros((len(hazard.sites), *hazard.levels.shape))
    for position, shared in enumerate(hazard.tables):
        on_table = hazard.weights[hazard.table == position]
        if not reads[position] or (len(on_table) and not on_table.any()):
            continue
        table, (used, weights, rates) = shared.table, _by_realization(hazard, position)
        if len(used) < _MIN_REALIZATIONS or table.remainder_in_sigma:
            return error + np.nan
        rates = rates.astype(float)
        deviations = rates - np.average(rates, -1, weights, keepdims=True)
        variance = deviations**2 @ weights**2
        all_weigh_alike = len(used) == table.realizations and np.ptp(weights) < 1e-9
        if table.strata is not None and all_weigh_alike:
            _, site = table.sites.closest(*hazard.sites[["lon", "lat", "vs30"]].to_numpy().T)
            strata = table.strata[[table.find(imt) for imt in hazard.imts]][:, site].swapaxes(0, 1)
            left = _stratified_deviations(rates, normal_scores(len(used))[strata])
            variance = np.minimum(variance, left**2 @ weights**2)
        error += np.sqrt(variance)
    return error


def _alike(rows: Iterable[Iterable[np.ndarray]]) -> list[np.ndarray]:
    """Group the positions of the rows whose arrays are all equal."""
    groups: dict[tuple[bytes, ...], list[int]] = {}
    for position, arrays in enumerate(rows):
        groups.setdefault(tuple(array.tobytes() for array in arrays), []).append(position)
    return [np.array(positions) for positions in groups.values()]


def _error_by_tree(hazard: Hazard) -> np.ndarray:
    """Return the error of each group of sites and IMTs that share their paths and weights."""
    weights, paths = weights_of(hazard), paths_of(hazard)
    error = np.empty((len(hazard.sites), *hazard.levels.shape))
    for sites in _alike(zip(weights, paths.table, paths.realization, paths.reads, strict=True)):
        first = sites[0]
        for imts in _alike(zip(weights[first].T)):
            part = replace(
                hazard,
                sites=hazard.sites.iloc[sites],
                imts=tuple(hazard.imts[imt] for imt in imts),
                levels=hazard.levels[imts],
                rates=hazard.rates[np.ix_(sites, np.arange(len(hazard.weights)), imts)],
                weights=weights[first, :, imts[0]],
                table=paths.table[first],
                realization=paths.realization[first],
            )
            error[np.ix_(sites, imts)] = _error(part, paths.reads[first])
    return error


def sampling_error(hazard: Hazard) -> np.ndarray | None:
    """Return the standard error of the mean rate that comes from using few realizations.

    Its square is the sum over realizations of (weight times deviation)^2. Several tables are
    taken as fully correlated, as they are when they share a seed. The axes are (site, IMT, level).
    It is 0 where no table has any weight, and NaN where one has too few realizations.
    """
    if not hazard.tables:
        return None
    if hazard.varying_weights is None and hazard.site_paths is None:
        error = _error(hazard, np.ones(len(hazard.tables), dtype=bool))
    else:
        error = _error_by_tree(hazard)
    return None if np.isnan(error).all() else error
