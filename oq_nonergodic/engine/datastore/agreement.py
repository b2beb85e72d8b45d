"""Checking the rates that we have read against the curves that the engine stored.

On a path, the probability of exceedance is p = 1 - exp(-n), with n the expected number of
exceedances in the investigation time. The engine takes its statistics over p, or with
``use_rates`` over n.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from oq_nonergodic.engine.datastore.tree_paths import (
    TreePaths,
    weights_with_unlisted_imts,
)
from oq_nonergodic.errors import InputError
from oq_nonergodic.hazard.amplification import Convolution

#: The engine sums and stores in single precision, where 1 - exp(-n) errs by about 1e-7.
_RELATIVE, _ABSOLUTE = 1e-3, 3e-7
#: The error of a cumulative weight, for the same reason.
_WEIGHT_ERROR = 1e-3
#: From this n on, the engine's p is too close to 1 to give n back.
_SATURATED = 30.0
_CHUNK = 5_000_000

Bounds = tuple[np.ndarray, np.ndarray]


def _quantile_bounds(values: np.ndarray, weights: np.ndarray, quantile: float) -> Bounds:
    """Return bounds on the engine's quantile, which depends on how it orders equal values."""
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
    mean = weights @ values / weights.sum()
    if name == "std":
        sd = np.sqrt(weights @ (values - mean) ** 2)
        return sd - _RELATIVE * mean, sd + _RELATIVE * mean
    return (mean, mean) if name == "mean" else (values.max(axis=0),) * 2


def _probability(counts: np.ndarray) -> np.ndarray:
    return -np.expm1(-counts)


def _statistic(name: str, counts: np.ndarray, weights: np.ndarray, use_rates: bool) -> Bounds:
    """Return the bounds of a statistic's probability, from n with axes (path, ...)."""
    counts = counts.reshape(len(counts), -1)
    if not weights.any():  # the engine skips such an IMT
        return (np.zeros(counts.shape[1]),) * 2
    if not use_rates:
        return _bounds(name, _probability(counts), weights)
    low, high = map(_probability, _bounds(name, counts, weights))
    saturated = counts.max(axis=0) > _SATURATED
    return np.where(saturated, 0, low), np.where(saturated, 1, high)


def _compare(name: str, stored: np.ndarray, bounds: Bounds, sites: np.ndarray) -> Iterator[str]:
    """Describe the worst stored probability, of axes (site, ...), that is outside its bounds."""
    low, high = (bound.reshape(stored.shape) for bound in bounds)
    excess = np.maximum(low * (1 - _RELATIVE) - stored, stored - high * (1 + _RELATIVE))
    if not (excess <= _ABSOLUTE).all():
        worst = np.unravel_index(np.argmax(np.nan_to_num(excess, nan=np.inf)), stored.shape)
        yield (
            f"{name}: at site {sites[worst[0]]} they give a probability of {high[worst]:.4g}, and "
            f"the engine stored {stored[worst]:.4g}"
        )


def _disagreements(
    store: Any,
    counts: np.ndarray,
    paths: TreePaths,
    weights: np.ndarray,
    convolution: Convolution | None,
) -> Iterator[str]:
    """Describe each stored curve that ``weights``, with axes (label, path, IMT), do not give."""
    oq = store["oqparam"]
    statistics = list(oq.hazard_stats()) if "hcurves-stats" in store.hdf5 else []
    # With fastmean, the engine leaves a lone path's curve empty.
    has_path_curves = "hcurves-rlzs" in store.hdf5 and not oq.fastmean
    step = max(1, _CHUNK // (weights.shape[1] * counts[0, 0].size))
    for start in range(0, counts.shape[1], step):
        chunk = slice(start, start + step)
        sites, labels = np.arange(counts.shape[1])[chunk], paths.label_of_site[chunk]
        by_path = paths.add_up(counts[:, chunk])
        by_path = (convolution.on_soil(by_path, start) if convolution else by_path).astype(float)
        if has_path_curves:
            curves = _probability(by_path).swapaxes(0, 1)
            yield from _compare(
                "curves by path", store["hcurves-rlzs"][chunk], (curves,) * 2, sites
            )
        for position, name in enumerate(statistics):
            stored = store["hcurves-stats"][chunk, position]
            for label, imt in np.ndindex(len(weights), weights.shape[2]):
                if (own := labels == label).any():
                    values = by_path[:, own, imt]
                    bounds = _statistic(name, values, weights[label, :, imt], oq.use_rates)
                    yield from _compare(name, stored[own, imt], bounds, sites[own])


def _other_causes(paths: TreePaths, convolution: Convolution | None) -> str:
    causes = ""
    if paths.has_imt_weights:
        causes += " The engine misapplies weights by IMT unless every branch lists the same IMTs."
    if convolution:
        causes += f" If {convolution.path} has changed, copy the job's own beside the datastore."
    return causes


def check_against_engine(
    store: Any,
    counts: np.ndarray,
    paths: TreePaths,
    convolution: Convolution | None,
) -> bool:
    """Stop unless the engine's paths give every statistic and curve that it stored.

    ``store`` is the datastore that holds them, and ``counts`` holds n with axes (column, site, IMT,
    level). Returns False if they follow `weights_with_unlisted_imts`, and not the tree's weights.
    """

    def first_problem(weights: np.ndarray) -> str | None:
        return next(_disagreements(store, counts, paths, weights, convolution), None)

    if not (problem := first_problem(paths.weights)):
        return True
    imts = list(store["oqparam"].imtls)
    if paths.has_imt_weights and not first_problem(weights_with_unlisted_imts(paths, imts)):
        return False
    raise InputError(
        f"The rates in {store.filename} disagree with the engine's own {problem}."
        f"{_other_causes(paths, convolution)} A large job keeps rates in files of their "
        "own: copy the folder calc_N beside calc_N.hdf5, and a child's parent too. Otherwise, as "
        "when an earlier release tied the regions in another way, run the job again."
    )
