"""Rates of exceedance of many branches, at about the cost of one.

A rupture adds its rate times Q((level - median) / sigma) to every level. Instead of evaluating
Q for each rupture, branch and level, we add the rate to a bin of the median, with its first and
second moments about the bin's centre, and apply Q's Taylor series once for each bin that is
used. A bin is sigma / 40 wide, so the series errs by under 1e-4. Where truncation puts a kink
of Q in or next to a bin, that level is evaluated exactly for each rupture.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numba
import numpy as np
from scipy import special

_BINS_PER_SIGMA = 40
_MAX_BINS = 40_000
#: Beyond so many sigmas, Q is 0 to double precision, or 1 to single precision.
_UPPER_TAIL, _LOWER_TAIL = 8.5, 6.0
#: A kink where the density is below this is left to the series.
_SHARP_UPPER, _SHARP_LOWER = 1e-13, 5e-3
_LANES = 8


@dataclass(frozen=True)
class Series:
    """Q by bin: ``terms`` has axes (bin, order, padded level). The last bin is Q = 1.

    The levels from ``exact[bin, side, 0]`` up to ``exact[bin, side, 1]`` are left out of it.
    """

    start: float
    step: float
    terms: np.ndarray
    exact: np.ndarray


@lru_cache(maxsize=640)  # ten IMTs by 32 magnitudes, for the table and for its backbone
def series(levels: tuple[float, ...], sigma: float, truncation: float) -> Series | None:
    """Tabulate Q for rising ln levels, or return None if sigma is too small for their range."""
    step, ln_levels = sigma / _BINS_PER_SIGMA, np.array(levels)
    start = levels[0] - sigma * min(truncation, _UPPER_TAIL) - step
    stop = levels[-1] + sigma * min(truncation, _LOWER_TAIL) + step
    if not stop - start < _MAX_BINS * step:
        return None
    centres = start + step * (np.arange(math.ceil((stop - start) / step) + 1) + 0.5)
    epsilon = (ln_levels - centres[:, None]) / sigma
    mass = special.erf(truncation / math.sqrt(2))
    density = (
        np.exp(-(epsilon**2) / 2) / math.sqrt(2 * math.pi) / mass * (np.abs(epsilon) < truncation)
    )
    terms = np.zeros((len(centres), 3, -(-len(levels) // _LANES) * _LANES), dtype=np.float32)
    orders = terms[:, :, : len(levels)].swapaxes(0, 1)
    orders[0] = np.clip((special.ndtr(-epsilon) - special.ndtr(-truncation)) / mass, 0, 1)
    orders[1] = density / _BINS_PER_SIGMA
    orders[2] = density * epsilon / (2 * _BINS_PER_SIGMA**2)
    exact = np.zeros((len(centres), 2, 2), dtype=np.int32)
    at_kink = math.exp(-(truncation**2) / 2) / math.sqrt(2 * math.pi) / mass
    for side, (sign, sharp) in enumerate(((-1, _SHARP_LOWER), (1, _SHARP_UPPER))):
        if at_kink > sharp:
            kink = centres[:, None] + sign * truncation * sigma + 0.75 * step * np.array([-1, 1])
            exact[:, side] = np.searchsorted(ln_levels, kink)
    exact[:, 1] = np.maximum(exact[:, 1], exact[:, 0, 1:])  # no level twice
    position = np.arange(len(levels))
    orders[:, ((position >= exact[..., :1]) & (position < exact[..., 1:])).any(axis=1)] = 0
    orders[:, -1], exact[-1] = np.array([[1], [0], [0]]), 0
    return Series(start, step, terms, exact)


@numba.njit(cache=True, nogil=True)
def _survival(epsilon: float, truncation: float, tail: float) -> float:
    if epsilon >= truncation or epsilon > _UPPER_TAIL:
        return 0.0
    if epsilon <= -truncation or epsilon < -_LOWER_TAIL:
        return 1.0
    return (0.5 * math.erfc(epsilon * math.sqrt(0.5)) - tail) / (1 - 2 * tail)


@numba.njit(cache=True, nogil=True)
def add_directly(
    out: np.ndarray,
    site: np.ndarray,
    rate: np.ndarray,
    mean: np.ndarray,
    sigma: np.ndarray,
    levels: np.ndarray,
    truncation: float,
) -> None:
    """Add one branch's rates to ``out``, with axes (site, level), rupture by rupture."""
    tail = 0.5 * math.erfc(truncation * math.sqrt(0.5))
    for row in range(len(rate)):
        scale = 1 / max(sigma[row], 1e-12)
        for level in range(len(levels)):
            probability = _survival((levels[level] - mean[row]) * scale, truncation, tail)
            if probability == 0:
                break
            out[site[row], level] += rate[row] * probability


@numba.njit(cache=True, nogil=True, fastmath=True)
def _locate(
    positions: np.ndarray,
    mean: np.ndarray,
    entry: np.ndarray,
    weight: np.ndarray,
    adjustments: np.ndarray,
    start: float,
    step: float,
) -> None:
    """Find one branch's medians, in bins from the first."""
    for row in range(len(positions)):
        positions[row] = (mean[row] - start) / step
    for term in range(entry.shape[1]):
        for row in range(len(positions)):
            positions[row] += weight[row, term] * adjustments[entry[row, term]] / step


@numba.njit(cache=True, nogil=True, fastmath=True)
def _drain(
    histogram: np.ndarray, candidates: np.ndarray, terms: np.ndarray, total: np.ndarray
) -> None:
    """Apply the series to those of the candidate bins that are used, and empty them."""
    total[:] = 0
    for index in candidates:
        if histogram[index, 0] > 0:
            zeroth, linear = np.float32(histogram[index, 0]), np.float32(histogram[index, 1])
            square = np.float32(histogram[index, 2])
            histogram[index, 0] = histogram[index, 1] = histogram[index, 2] = 0
            for lane in range(len(total)):
                total[lane] += (
                    zeroth * terms[index, 0, lane]
                    + linear * terms[index, 1, lane]
                    + square * terms[index, 2, lane]
                )


@numba.njit(cache=True, nogil=True, fastmath=True)
def add_by_bins(
    out: np.ndarray,
    site: np.ndarray,
    rate: np.ndarray,
    mean: np.ndarray,
    entry: np.ndarray,
    weight: np.ndarray,
    values: np.ndarray,
    sigma: float,
    levels: np.ndarray,
    truncation: float,
    start: float,
    step: float,
    terms: np.ndarray,
    exact: np.ndarray,
) -> None:
    """Add the rates of ruptures with one sigma to ``out``, with axes (site, branch, level).

    Rows are sorted by site. A row's adjustment is the sum of weight * values[branch, entry].
    """
    bins, _, lanes = terms.shape
    tail = 0.5 * math.erfc(truncation * math.sqrt(0.5))
    kinked = (exact[:, 0, 1] > exact[:, 0, 0]) | (exact[:, 1, 1] > exact[:, 1, 0])
    histogram, total = np.zeros((bins, 3)), np.zeros(lanes, dtype=np.float32)
    positions, used = np.empty(len(rate)), np.zeros(len(rate), dtype=np.uint32)
    every = np.arange(bins).astype(np.uint32)
    first = 0
    while first < len(rate):
        last = first
        while last < len(rate) and site[last] == site[first]:
            last += 1
        rates, at = rate[first:last], positions[first:last]
        for branch in range(len(values)):
            curve = out[site[first], branch]
            _locate(
                at,
                mean[first:last],
                entry[first:last],
                weight[first:last],
                values[branch],
                start,
                step,
            )
            low, high = bins, 0
            for row in range(len(at)):
                position = min(at[row], bins - 0.5)
                if position < 0:
                    continue
                whole = int(position)
                index, offset = np.uint64(whole), position - whole - 0.5
                used[row] = index
                low, high = min(low, whole), max(high, whole + 1)
                histogram[index, 0] += rates[row]
                histogram[index, 1] += rates[row] * offset
                histogram[index, 2] += rates[row] * offset * offset
                if kinked[index]:
                    for side in range(2):
                        for level in range(exact[index, side, 0], exact[index, side, 1]):
                            epsilon = (levels[level] - start - step * position) / sigma
                            curve[level] += rates[row] * _survival(epsilon, truncation, tail)
            _drain(
                histogram,
                used[: len(at)] if len(at) < high - low else every[low:high],
                terms,
                total,
            )
            for level in range(len(levels)):
                curve[level] += max(total[level], 0)
        first = last
