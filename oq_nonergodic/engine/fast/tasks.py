"""Stand-ins for two of the engine's tasks, and for its storing of rates, with the same results.

The engine loops over sources, branches, paths and levels, which takes long with 1,500 branches.
Engine 3.23 has other tasks, and keeps them.
"""

from collections import deque
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from openquake.baselib import hdf5
from openquake.baselib.general import block_splitter, groupby
from openquake.calculators import classical, getters
from openquake.hazardlib import stats, valid
from openquake.hazardlib.map_array import rates_dt
from scipy import sparse

from oq_nonergodic.engine import patches
from oq_nonergodic.engine.fast.context_maker import FastContextMaker
from oq_nonergodic.engine.fast.point_contexts import is_poissonian_point

_stock_statistics, _stock_few_sites = classical.postclassical, classical.classical_disagg
#: With few sites, a task keeps its contexts in memory, and sends them back after about so many.
_CONTEXTS_KEPT = 400_000
#: The engine keeps a path's region above this bit of its number.
_PATHS = 2**24
#: The engine's row of a rate, with 32 bits for the branch's number in place of 16.
_ROW = np.dtype([(name, np.uint32 if name == "gid" else rates_dt[name]) for name in rates_dt.names])


def classical_disagg(
    grp_keys: list[str], tilegetter: Any, cmaker: Any, dstore: Any, monitor: Any
) -> Iterator[Any]:
    """Compute a job of few sites. Unlike the engine's task, it batches many sources' points."""
    if isinstance(cmaker, FastContextMaker) and not cmaker.disagg_by_src:
        groups, sites = classical.read_groups_sitecol(dstore, grp_keys)
        if not groups[0].atomic:
            cmaker.init_monitoring(monitor)
            for sources in (block for group in groups for block in _blocks(group)):
                yield classical.baseclassical(
                    sources, tilegetter(sites, cmaker.ilabel), cmaker, False
                )
            return
    yield from _stock_few_sites(grp_keys, tilegetter, cmaker, dstore, monitor)


def _blocks(group: Any) -> Iterator[list[Any]]:
    points = [source for source in group if is_poissonian_point(source)]
    yield from map(list, block_splitter(points, _CONTEXTS_KEPT, lambda point: point.nctxs))
    others = [source for source in group if not is_poissonian_point(source)]
    yield from groupby(others, valid.basename).values()


def widen_branch_numbers(datastore: Any) -> None:
    """Let the rates' dataset, which is still empty, take more than 65,536 branches."""
    del datastore.hdf5["_rates/gid"]
    hdf5.create(datastore.hdf5, "_rates/gid", _ROW["gid"], compression=classical.GZIP)


def store_rates(rate_map: Any, chunks: int, datastore: Any) -> None:
    """Store the rates of all the branches at once. The engine stores one branch at a time."""
    site, level, column = np.nonzero(rate_map.array)
    numbers = getattr(rate_map, "jid", None) or rate_map.gdic  # the latter in engine 3.26
    rows = np.zeros(len(site), _ROW)
    rows["sid"], rows["lid"] = rate_map.sids[site], level
    rows["gid"], rows["rate"] = np.array(list(numbers))[column], rate_map.array[site, level, column]
    if len(rows):
        classical._store(rows, chunks, datastore)


def quantile_curves(quantiles: list[float], curves: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return quantiles of curves with axes (path, level), linear in the cumulative weight.

    Equal values are in the order of their weights, as in the engine.
    """
    by_weight = np.argsort(weights, kind="stable")
    values = np.ascontiguousarray(curves[by_weight].T)
    order = np.argsort(values, axis=1, kind="stable")
    cumulative = np.cumsum(np.asarray(weights, dtype=float)[by_weight][order], axis=1)
    pairs = zip(cumulative, np.take_along_axis(values, order, axis=1), strict=True)
    return np.array([np.interp(quantiles, *pair) for pair in pairs]).T


class _Quantiles:
    """A job's quantiles, which sort a site's curves once although the engine asks for each alone.

    It asks for one quantile at all the IMTs, and then for the next.
    """

    def __init__(self, quantiles: list[float], imts: int) -> None:
        self.quantiles = quantiles
        self._latest: deque[tuple[np.ndarray, np.ndarray, np.ndarray]] = deque(maxlen=imts)

    def __call__(self, position: int, curves: np.ndarray, weights: np.ndarray) -> np.ndarray:
        for known_curves, known_weights, found in self._latest:
            if np.array_equal(curves, known_curves) and np.array_equal(weights, known_weights):
                return found[position]
        found = quantile_curves(self.quantiles, curves, weights)
        self._latest.append((curves, weights, found))
        return found[position]


def _stored_rows(name: str, chunk: int) -> Iterator[list[np.ndarray]]:
    """Yield the site, level, branch and rate of a chunk's rows in a file, slice by slice."""
    with hdf5.File(name) as file:
        slices = file["_rates/slice_by_idx"][:]
        columns = [file[f"_rates/{column}"] for column in ("sid", "lid", "gid", "rate")]
        for row in slices[slices["idx"] == chunk]:
            yield [column[row["start"] : row["stop"]] for column in columns]


class PathGetter(getters.MapGetter):
    """Adds up the branches of every logic-tree path in one matrix product."""

    array: np.ndarray | None

    def init(self) -> np.ndarray:
        """Read the rates, with axes (site, level, branch). The engine loops over every row."""
        if self.array is None:
            self.sid2idx = {sid: position for position, sid in enumerate(self.sids)}
            positions = np.zeros(max(self.sids, default=0) + 1, dtype=int)
            positions[self.sids] = range(self.N)
            self.array = np.zeros((self.N, self.L, self.Gt))
            for name in self.filenames:
                for sid, level, branch, rate in _stored_rows(name, self.chunk):
                    self.array[positions[sid], level, branch] += rate
        return self.array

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
    patches.swap_class(pgetter, PathGetter)
    quantiles = {
        name: function.args[0]
        for name, function in hstats.items()
        if getattr(function, "func", None) is stats.quantile_curve
    }
    by_imt = pgetter.wgets[0].weights.shape[1] > 1
    together = _Quantiles(list(quantiles.values()), pgetter.M if by_imt else 1)
    quicker = {name: partial(together, position) for position, name in enumerate(quantiles)}
    return _stock_statistics(pgetter, hstats | quicker, individual_rlzs, amplifier, monitor)
