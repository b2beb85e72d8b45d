"""Rates of exceedance of many branches, at about the cost of one.

A rupture adds its rate times Q((level - median) / sigma) to every level, where Q is the truncated
normal's survival function. Instead of evaluating Q for each rupture, branch and level, we bin the
medians, sigma / 40 wide. With t a median's offset from its bin's centre, in bins, a bin sums

    H_0 = sum of rate,    H_1 = sum of rate t,    H_2 = sum of rate t^2,

and Q's Taylor series about the centre's epsilon gives the bin's rate of exceedance:

    H_0 Q(epsilon) + H_1 pdf(epsilon) / 40 + H_2 epsilon pdf(epsilon) / (2 * 40^2).

Where truncation puts a sharp kink of Q in or next to a bin, that level is evaluated exactly for
each rupture. docs/method.md gives the error.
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
class TaylorSeries:
    """What multiplies H_0, H_1 and H_2, in bins of width ``step`` from the ln median ``start``.

    ``coefficients`` has axes (bin, order, level), with the levels padded to whole vector lanes.
    The last bin is Q = 1. On each side, the levels from ``exact[bin, side, 0]`` up to
    ``exact[bin, side, 1]`` are left out of it.
    """

    start: float
    step: float
    coefficients: np.ndarray
    exact: np.ndarray


def _density(epsilon: np.ndarray, truncation: float) -> np.ndarray:
    """Return the truncated normal's pdf, continued beyond the truncation."""
    kept_mass = special.erf(truncation / math.sqrt(2))
    return np.exp(-(epsilon**2) / 2) / math.sqrt(2 * math.pi) / kept_mass


def _levels_at_kinks(
    ln_levels: np.ndarray, centres: np.ndarray, sigma: float, truncation: float
) -> np.ndarray:
    """Return `TaylorSeries.exact`: the levels within 0.75 bins of either truncation."""
    exact = np.zeros((len(centres), 2, 2), dtype=np.int32)
    reach = 0.75 * (sigma / _BINS_PER_SIGMA) * np.array([-1, 1])
    for side, (sign, sharp) in enumerate(((-1, _SHARP_LOWER), (1, _SHARP_UPPER))):
        if _density(np.array(truncation), truncation) > sharp:
            kink = centres[:, None] + sign * truncation * sigma
            exact[:, side] = np.searchsorted(ln_levels, kink + reach)
    exact[:, 1] = np.maximum(exact[:, 1], exact[:, 0, 1:])  # no level twice
    return exact


@lru_cache(maxsize=640)  # ten IMTs by 32 magnitudes, for the table and for its backbone
def taylor_series(
    levels: tuple[float, ...], sigma: float, truncation: float
) -> TaylorSeries | None:
    """Tabulate Q for rising ln levels, or return None if sigma is too small for their range."""
    step, ln_levels = sigma / _BINS_PER_SIGMA, np.array(levels)
    start = levels[0] - sigma * min(truncation, _UPPER_TAIL) - step
    stop = levels[-1] + sigma * min(truncation, _LOWER_TAIL) + step
    if not stop - start < _MAX_BINS * step:
        return None
    centres = start + step * (np.arange(math.ceil((stop - start) / step) + 1) + 0.5)
    epsilon = (ln_levels - centres[:, None]) / sigma
    kept_mass = special.erf(truncation / math.sqrt(2))
    survival = np.clip((special.ndtr(-epsilon) - special.ndtr(-truncation)) / kept_mass, 0, 1)
    density = np.where(np.abs(epsilon) < truncation, _density(epsilon, truncation), 0)

    lanes = _LANES * math.ceil(len(levels) / _LANES)
    coefficients = np.zeros((len(centres), 3, lanes), dtype=np.float32)
    by_order = coefficients[:, :, : len(levels)].swapaxes(0, 1)  # a view
    by_order[0] = survival
    by_order[1] = density / _BINS_PER_SIGMA
    by_order[2] = density * epsilon / (2 * _BINS_PER_SIGMA**2)

    exact, level = _levels_at_kinks(ln_levels, centres, sigma, truncation), np.arange(len(levels))
    is_exact = ((level >= exact[..., :1]) & (level < exact[..., 1:])).any(axis=1)
    by_order[:, is_exact] = 0
    by_order[:, -1] = np.array([[1], [0], [0]])  # the last bin takes every higher median
    exact[-1] = 0
    return TaylorSeries(start, step, coefficients, exact)


@numba.njit(cache=True, nogil=True)
def _survival(epsilon: float, truncation: float, tail: float) -> float:
    """Return Q(epsilon). ``tail`` is the mass that the truncation cuts from each side."""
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
def _medians_in_bins(
    positions: np.ndarray,
    mean: np.ndarray,
    entry: np.ndarray,
    weight: np.ndarray,
    adjustments: np.ndarray,
    start: float,
    step: float,
) -> None:
    """Fill ``positions`` with one branch's medians, in bins from ``start``."""
    for row in range(len(positions)):
        positions[row] = (mean[row] - start) / step
    for addend in range(entry.shape[1]):
        for row in range(len(positions)):
            positions[row] += weight[row, addend] * adjustments[entry[row, addend]] / step


@numba.njit(cache=True, nogil=True, fastmath=True)
def _apply_series(
    histogram: np.ndarray, candidates: np.ndarray, coefficients: np.ndarray, total: np.ndarray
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
                    zeroth * coefficients[index, 0, lane]
                    + linear * coefficients[index, 1, lane]
                    + square * coefficients[index, 2, lane]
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
    coefficients: np.ndarray,
    exact: np.ndarray,
) -> None:
    """Add the rates of ruptures with one sigma to ``out``, with axes (site, branch, level).

    Rows are sorted by site. A row's adjustment is the sum of weight * values[branch, entry].
    """
    bins, _, lanes = coefficients.shape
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
            _medians_in_bins(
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
            candidates = used[: len(at)] if len(at) < high - low else every[low:high]
            _apply_series(histogram, candidates, coefficients, total)
            for level in range(len(levels)):
                curve[level] += max(total[level], 0)
        first = last
