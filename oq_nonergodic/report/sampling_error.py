"""How far the mean hazard would move with another seed."""

import numpy as np

from oq_nonergodic.building.stratification import normal_scores
from oq_nonergodic.engine.results.hazard import Hazard

_MIN_REALIZATIONS = 10


def _by_realization(hazard: Hazard, table: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a table's realizations in use, their weights, and their mean rates on a last axis."""
    paths = np.flatnonzero((hazard.table == table) & (hazard.realization >= 0))
    used, position = np.unique(hazard.realization[paths], return_inverse=True)
    weights = np.bincount(position, hazard.weights[paths], len(used))
    average = np.zeros((len(hazard.weights), len(used)), dtype=np.float32)
    average[paths, position] = hazard.weights[paths] / weights[position]
    return used, weights, np.moveaxis(hazard.rates, 1, -1) @ average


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


def sampling_error(hazard: Hazard) -> np.ndarray | None:
    """Return the standard error of the mean rate that comes from using few realizations.

    Its square is the sum over realizations of (weight times deviation)^2. Several tables are
    taken as fully correlated, as they are when they share a seed.
    """
    errors = []
    for position, shared in enumerate(hazard.tables):
        table, (used, weights, rates) = shared.table, _by_realization(hazard, position)
        if len(used) < _MIN_REALIZATIONS or table.remainder_in_sigma:
            return None
        rates = rates.astype(float)
        deviations = rates - np.average(rates, -1, weights, keepdims=True)
        variance = deviations**2 @ weights**2
        all_weigh_alike = len(used) == table.realizations and np.ptp(weights) < 1e-9
        if table.strata is not None and all_weigh_alike:
            _, site = table.sites.closest(*hazard.sites[["lon", "lat", "vs30"]].to_numpy().T)
            strata = table.strata[[table.find(imt) for imt in hazard.imts]][:, site].swapaxes(0, 1)
            left = _stratified_deviations(rates, normal_scores(len(used))[strata])
            variance = np.minimum(variance, left**2 @ weights**2)
        errors.append(np.sqrt(variance))
    return np.sum(errors, axis=0) if errors else None
