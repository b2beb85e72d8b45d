"""The engine's statistics of the curves, with its loops over paths and levels done on arrays."""

import inspect
from functools import partial
from typing import Any

import numpy as np
from openquake.calculators import classical, getters
from openquake.hazardlib import stats
from scipy import sparse

_stock_task = classical.postclassical
#: The engine keeps a path's region above this bit of its number.
_PATHS = 2**24


def is_supported() -> bool:
    """Tell whether the engine's task is the one that `postclassical` stands in for."""
    return list(inspect.signature(_stock_task).parameters) == list(
        inspect.signature(postclassical).parameters
    )


def quantile_curve(quantile: float, curves: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return a quantile of curves with axes (path, level), linear in the cumulative weight.

    Equal values are in the order of their weights, as in the engine.
    """
    by_weight = np.argsort(weights, kind="stable")
    values = np.ascontiguousarray(curves[by_weight].T)
    order = np.argsort(values, axis=1, kind="stable")
    cumulative = np.cumsum(np.asarray(weights, dtype=float)[by_weight][order], axis=1)
    pairs = zip(cumulative, np.take_along_axis(values, order, axis=1), strict=True)
    return np.array([np.interp(quantile, *pair) for pair in pairs])


class _Getter(getters.MapGetter):
    """Adds up each path's columns in one product."""

    def get_hcurve(self, sid: int) -> np.ndarray:
        if "membership" not in vars(self):
            paths = np.concatenate(self.trt_rlzs) % _PATHS
            columns = np.repeat(np.arange(self.Gt), [len(taken) for taken in self.trt_rlzs])
            entries = np.ones(len(paths)), (paths, columns)
            self.membership = sparse.csr_array(entries, shape=(self.R, self.Gt))
        counts = self.membership @ self.init()[self.sid2idx[sid]].T
        return getters.to_probs(np.ascontiguousarray(counts.T))


def postclassical(
    pgetter: Any, hstats: dict[str, Any], individual_rlzs: bool, amplifier: Any, monitor: Any
) -> Any:
    """Run the engine's task with our getter and quantiles."""
    pgetter.__class__ = _Getter
    quicker = {
        name: partial(quantile_curve, *function.args)
        for name, function in hstats.items()
        if getattr(function, "func", None) is stats.quantile_curve
    }
    return _stock_task(pgetter, hstats | quicker, individual_rlzs, amplifier, monitor)
