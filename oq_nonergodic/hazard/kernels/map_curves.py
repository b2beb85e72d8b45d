"""The kernel for maps, where a batch has too few ruptures at each site to fill any bins.

It takes the Taylor series of `branch_curves` about the bin of each median by itself, for sixteen
levels at once. The series is that of Q continued beyond the truncation, and its value is cut at 0
and 1. So no level needs another treatment. Levels that no realization reaches are skipped.
"""

from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numba
import numpy as np

from oq_nonergodic.hazard.kernels.branch_curves import (
    UPPER_TAIL,
    AdjustedRuptures,
    MedianBins,
    continued_series,
)
from oq_nonergodic.hazard.kernels.lanes import LANES, add_chances, zeros_by_lanes


class LaneSeries(NamedTuple):
    """Q's series for one sigma, in bins of the width ``step`` from the ln median ``start``.

    The levels are in groups of `LANES`. ``coefficients`` has axes (group, bin, order, lane), and a
    group needs a median in or above its ``first_bin``. Q is 0 in the first bin, and 1 in the last.
    """

    start: float
    step: float
    coefficients: np.ndarray
    first_bin: np.ndarray


@lru_cache(maxsize=960)
def lane_series(levels: tuple[float, ...], sigma: float, truncation: float) -> LaneSeries | None:
    """Tabulate Q for rising ln levels, or return None if sigma is too small for their range."""
    if (bins := MedianBins.covering(levels, sigma, truncation)) is None:
        return None
    padded = np.pad(levels, (0, -len(levels) % LANES), "edge").reshape(-1, 1, LANES)
    epsilon = (padded - bins.centres[:, None]) / sigma
    coefficients = zeros_by_lanes(len(padded), len(bins.centres), 3)
    coefficients[:] = np.stack(continued_series(epsilon, truncation), axis=2)
    coefficients[:, 0], coefficients[:, -1] = 0, [[1], [0], [0]]
    lowest = padded[:, 0, 0] - sigma * min(truncation, UPPER_TAIL)
    return LaneSeries(bins.start, bins.step, coefficients, (lowest - bins.start) / bins.step - 2)


@numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _add(out: np.ndarray, ruptures: AdjustedRuptures, rows: np.ndarray, series: LaneSeries) -> None:
    """Add some ``rows`` of one sigma to ``out``: (site, group, backbone, realization, lane).

    Here the ruptures' ``values`` have axes (entry, realization).
    """
    site, rate, medians, entry, weight, values = ruptures
    start, step, coefficients, first_bin = series
    _, groups, backbones, realizations, _ = out.shape
    totals, terms, bins = out.ravel(), coefficients.ravel(), coefficients.shape[1]
    shifts, offsets = np.empty(realizations, np.float32), np.empty(realizations, np.float32)
    index, half, last = np.empty(realizations, np.int32), np.float32(0.5), np.float32(bins - 1)
    for row in rows:
        shifts[:] = 0
        for addend in range(entry.shape[1]):
            in_bins, own = np.float32(weight[row, addend] / step), entry[row, addend]
            for realization in range(realizations):
                shifts[realization] += in_bins * values[own, realization]
        for backbone in range(backbones):
            centre, highest = np.float32((medians[backbone, row] - start) / step), np.int32(0)
            for realization in range(realizations):
                position = min(max(centre + shifts[realization], half), last)
                whole = np.int32(position)
                index[realization] = 3 * whole
                offsets[realization] = position - np.float32(whole) - half
                highest = max(highest, whole)
            for group in range(groups):
                if highest < first_bin[group]:
                    break
                curve = ((site[row] * groups + group) * backbones + backbone) * realizations
                own_rate = np.float32(rate[row])
                for realization in range(realizations):
                    term, offset = 3 * group * bins + index[realization], offsets[realization]
                    add_chances(totals, curve + realization, terms, term, offset, own_rate)


def counts_by_lanes(
    ruptures: AdjustedRuptures, by_sigma: Iterable[tuple[np.ndarray, LaneSeries]], levels: int
) -> np.ndarray:
    """Sum rate times Q for groups of rows, to the axes (site, backbone, realization, level)."""
    sites, backbones, realizations = (
        ruptures.site[-1] + 1,
        len(ruptures.medians),
        len(ruptures.values),
    )
    out = zeros_by_lanes(sites, -(-levels // LANES), backbones, realizations)
    by_entry = ruptures._replace(values=np.ascontiguousarray(ruptures.values.T))
    for rows, series in by_sigma:
        _add(out, by_entry, rows, series)
    return np.moveaxis(out, 1, 3).reshape(sites, backbones, realizations, -1)[..., :levels]
