"""Checking the rates that we have read against the curves that the engine stored.

On a path, the probability of exceedance is p = 1 - exp(-n), with n the expected number of
exceedances in the investigation time. The engine takes its statistics over p, or with
``use_rates`` over n.
"""

from typing import Any

import numpy as np
from scipy import sparse

from oq_nonergodic.errors import InputError

#: The engine sums and stores in single precision, where 1 - exp(-n) errs by about 1e-7.
_RELATIVE, _ABSOLUTE = 1e-3, 3e-7
#: The error of a cumulative weight, for the same reason.
_WEIGHT_ERROR = 1e-3
#: From this n on, the engine's p is too close to 1 to give n back.
_SATURATED = 30.0
_CHUNK = 5_000_000

Bounds = tuple[np.ndarray, np.ndarray]


def _quantile_bounds(values: np.ndarray, weights: np.ndarray, quantile: float) -> Bounds:
    """Return the sorted values around a quantile. Between them it depends on how ties fall."""
    order = np.argsort(values, axis=0)
    ordered, cumulative = np.take_along_axis(values, order, 0), np.cumsum(weights[order], 0)
    # Among values that differ only by rounding, the heaviest may come first in the engine.
    below = np.maximum((cumulative < quantile - _WEIGHT_ERROR - weights.max()).sum(axis=0) - 1, 0)
    above = np.minimum((cumulative <= quantile + _WEIGHT_ERROR).sum(axis=0), len(weights) - 1)
    columns = np.arange(values.shape[1])
    return ordered[below, columns], ordered[above, columns]


def _bounds(name: str, values: np.ndarray, weights: np.ndarray) -> Bounds:
    """Return the least and the most that a statistic can be, of values with axes (path, ...)."""
    if name.startswith("quantile-"):
        return _quantile_bounds(values, weights, float(name.partition("-")[2]))
    mean = weights @ values
    if name == "std":
        sd = np.sqrt(weights @ (values - mean) ** 2)
        return sd - _RELATIVE * mean, sd + _RELATIVE * mean
    return (mean, mean) if name == "mean" else (values.max(axis=0),) * 2


def _probability(counts: np.ndarray) -> np.ndarray:
    return -np.expm1(-counts)


def _compare(store: Any, name: str, stored: np.ndarray, bounds: Bounds, first_site: int) -> None:
    """Refuse stored probabilities, with axes (site, ...), that lie outside their bounds."""
    low, high = (bound.reshape(stored.shape) for bound in bounds)
    excess = np.maximum(low * (1 - _RELATIVE) - stored, stored - high * (1 + _RELATIVE))
    if (excess <= _ABSOLUTE).all():
        return
    worst = np.unravel_index(np.argmax(np.nan_to_num(excess, nan=np.inf)), stored.shape)
    raise InputError(
        f"The rates in {store.filename} disagree with the engine's own {name}: at site "
        f"{first_site + worst[0]} they give a probability of {high[worst]:.4g}, and the engine "
        f"stored {stored[worst]:.4g}. A large job keeps rates in files of their own: copy the "
        "folder calc_N beside calc_N.hdf5, and a child's parent too. Otherwise, as when an "
        "earlier release tied the regions in another way, run the job again."
    )


def check_against_engine(
    store: Any, counts: np.ndarray, membership: sparse.csr_array, weights: np.ndarray
) -> None:
    """Stop unless the engine's paths give every statistic and curve that it stored.

    ``store`` is the datastore that holds them. ``counts`` holds n with axes (GSIM column, site,
    level), and ``membership`` (path, GSIM column) says which columns a path adds up.
    """
    oq, weights = store["oqparam"], weights / weights.sum()
    statistics = list(oq.hazard_stats()) if "hcurves-stats" in store.hdf5 else []
    # With fastmean, the engine leaves a lone path's curve empty.
    has_path_curves = "hcurves-rlzs" in store.hdf5 and not oq.fastmean
    step = max(1, _CHUNK // (len(weights) * counts.shape[2]))
    for start in range(0, counts.shape[1], step):
        sites = slice(start, start + step)
        by_path = (membership @ counts[:, sites].reshape(len(counts), -1)).astype(float)
        if has_path_curves:
            curves = _probability(by_path).reshape(len(weights), -1, counts.shape[2])
            expected = curves.swapaxes(0, 1)
            _compare(store, "curves by path", store["hcurves-rlzs"][sites], (expected,) * 2, start)
        for position, name in enumerate(statistics):
            if oq.use_rates:
                low, high = map(_probability, _bounds(name, by_path, weights))
                saturated = by_path.max(axis=0) > _SATURATED
                bounds = np.where(saturated, 0, low), np.where(saturated, 1, high)
            else:
                bounds = _bounds(name, _probability(by_path), weights)
            _compare(store, name, store["hcurves-stats"][sites, position], bounds, start)
