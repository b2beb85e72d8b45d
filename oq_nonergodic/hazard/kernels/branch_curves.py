"""The fast path's kernel: a hazard curve for each of many branches, at about the cost of one.

A rupture adds its rate times Q((level - median) / sigma) to every level, where Q is the truncated
normal's survival function. Instead of evaluating Q for each rupture, branch and level, we bin the
medians, sigma / 40 wide. With t a median's offset from its bin's centre, in bins, a bin sums

    H_0 = sum of rate,    H_1 = sum of rate t,    H_2 = sum of rate t^2,

and Q's Taylor series about the centre's epsilon gives the bin's rate of exceedance:

    H_0 Q(epsilon) + H_1 pdf(epsilon) / 40 + H_2 epsilon pdf(epsilon) / (2 * 40^2).

Where truncation puts a sharp kink of Q in or next to a bin, that level is evaluated for each
rupture. Ruptures that are not Poissonian also need the sum of Q^2, which has a series of its own.
docs/method.md gives the error.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numba
import numpy as np
from scipy import special

_BINS_PER_SIGMA = 40
_MAX_BINS = 40_000
#: The density of the table from which Q is evaluated for a single rupture.
_NODES_PER_SIGMA = 128
#: Beyond so many sigmas, Q is 0 to double precision, or 1 to single precision.
UPPER_TAIL, _LOWER_TAIL = 8.5, 6.0
#: The series is used across a truncation's kink too, if the normal density there is below this.
_SHARP_UPPER, _SHARP_LOWER = 1e-13, 5e-3
#: The levels are padded to a multiple of this, which the processor's vector instructions take.
_LANES = 8


class TaylorSeries(NamedTuple):
    """The Taylor series of Q to the ``power`` 1 or 2, for one sigma and every bin of medians.

    The bins have the width ``step``, from the ln median ``start``. The last one holds all higher
    medians, with Q = 1. ``coefficients`` multiplies H_0, H_1 and H_2, and has axes (bin, order,
    padded level). The levels from ``exact[bin, side, 0]`` up to ``exact[bin, side, 1]`` lie at the
    lower or the upper truncation. They have no coefficients, and are evaluated for each rupture.
    """

    levels: np.ndarray
    sigma: float
    truncation: float
    power: int
    start: float
    step: float
    coefficients: np.ndarray
    exact: np.ndarray


class AdjustedRuptures(NamedTuple):
    """Ruptures sorted by ``site``, with the backbones' ln ``medians`` of axes (backbone, row).

    A row's adjustment in a realization is the sum of ``weight * values[realization, entry]``.
    """

    site: np.ndarray
    rate: np.ndarray
    medians: np.ndarray
    entry: np.ndarray
    weight: np.ndarray
    values: np.ndarray

    def take(self, rows: np.ndarray) -> "AdjustedRuptures":
        """Return some of the ruptures."""
        site, rate, medians, entry, weight, values = self
        of_rows = medians.take(rows, axis=1), entry[rows], weight[rows].astype(float)
        return AdjustedRuptures(site[rows], rate[rows], *of_rows, values)


def _density(epsilon: np.ndarray, truncation: float) -> np.ndarray:
    """Return the truncated normal's pdf, continued beyond the truncation."""
    kept_mass = special.erf(truncation / math.sqrt(2))
    return np.exp(-(epsilon**2) / 2) / math.sqrt(2 * math.pi) / kept_mass


def continued_series(epsilon: np.ndarray, truncation: float) -> list[np.ndarray]:
    """Return the factors of H_0, H_1 and H_2, for a Q that is continued beyond the truncation."""
    kept_mass, density = special.erf(truncation / math.sqrt(2)), _density(epsilon, truncation)
    survival = (special.ndtr(-epsilon) - special.ndtr(-truncation)) / kept_mass
    orders = survival, density / _BINS_PER_SIGMA, density * epsilon / (2 * _BINS_PER_SIGMA**2)
    return [np.where(epsilon > UPPER_TAIL + 1, 0, order) for order in orders]


class MedianBins(NamedTuple):
    """Bins of ln medians, of the width ``step`` from ``start``."""

    start: float
    step: float
    centres: np.ndarray

    @classmethod
    def covering(
        cls, levels: tuple[float, ...], sigma: float, truncation: float
    ) -> "MedianBins | None":
        """Span the medians at which any level's Q is neither 0 nor 1, unless too many would."""
        step = sigma / _BINS_PER_SIGMA
        start = levels[0] - sigma * min(truncation, UPPER_TAIL) - step
        stop = levels[-1] + sigma * min(truncation, _LOWER_TAIL) + step
        if not stop - start < _MAX_BINS * step:
            return None
        count = math.ceil((stop - start) / step) + 1
        return cls(start, step, start + step * (np.arange(count) + 0.5))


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


# Ten IMTs, each with 32 magnitudes of the backbone, and 21 up to M 6 in three classes of sigma.
@lru_cache(maxsize=960)
def taylor_series(
    levels: tuple[float, ...], sigma: float, truncation: float, power: int
) -> TaylorSeries | None:
    """Tabulate Q for rising ln levels, or return None if sigma is too small for their range."""
    if (bins := MedianBins.covering(levels, sigma, truncation)) is None:
        return None
    (start, step, centres), ln_levels = bins, np.array(levels)
    epsilon = (ln_levels - centres[:, None]) / sigma
    survival, *derivatives = continued_series(epsilon, truncation)
    survival = np.clip(survival, 0, 1)
    slope, bend = np.where(np.abs(epsilon) < truncation, derivatives, 0)

    lanes = _LANES * math.ceil(len(levels) / _LANES)
    coefficients = np.zeros((len(centres), 3, lanes), dtype=np.float32)
    by_order = coefficients[:, :, : len(levels)].swapaxes(0, 1)  # a view
    if power == 1:
        by_order[:] = survival, slope, bend
    else:
        by_order[:] = survival**2, 2 * survival * slope, 2 * survival * bend + slope**2

    exact, level = _levels_at_kinks(ln_levels, centres, sigma, truncation), np.arange(len(levels))
    is_exact = ((level >= exact[..., :1]) & (level < exact[..., 1:])).any(axis=1)
    by_order[:, is_exact] = 0
    by_order[:, -1] = np.array([[1], [0], [0]])  # the last bin takes every higher median
    exact[-1] = 0
    return TaylorSeries(ln_levels, sigma, truncation, power, start, step, coefficients, exact)


def _normal_series() -> np.ndarray:
    """Return the untruncated Q's Taylor coefficients to third order, with axes (node, order)."""
    epsilon = np.arange(-_LOWER_TAIL, UPPER_TAIL + 0.1, 1 / _NODES_PER_SIGMA)
    density = np.exp(-(epsilon**2) / 2) / math.sqrt(2 * math.pi)
    orders = special.ndtr(-epsilon), -density, density * epsilon / 2, density * (1 - epsilon**2) / 6
    return np.column_stack(orders)


_NORMAL = _normal_series()


@numba.njit(cache=True, nogil=True, fastmath=True, inline="always")
def _survival(epsilon: float, truncation: float, tail: float) -> float:
    """Return Q(epsilon), to 1e-7 of itself. Truncation cuts the mass ``tail`` from each side."""
    if epsilon >= truncation or epsilon > UPPER_TAIL:
        return 0.0
    if epsilon <= -truncation or epsilon < -_LOWER_TAIL:
        return 1.0
    node = np.uint64((epsilon + _LOWER_TAIL) * _NODES_PER_SIGMA + 0.5)
    offset = epsilon + _LOWER_TAIL - node / _NODES_PER_SIGMA
    higher_orders = _NORMAL[node, 1] + offset * (_NORMAL[node, 2] + offset * _NORMAL[node, 3])
    return max(_NORMAL[node, 0] + offset * higher_orders - tail, 0.0) / (1 - 2 * tail)


@numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def add_directly(
    out: np.ndarray,
    ruptures: AdjustedRuptures,
    occurrences: np.ndarray,
    sigma: np.ndarray,
    levels: np.ndarray,
    truncation: float,
) -> None:
    """Add to ``out``, with axes (site, backbone, realization, level), rupture by rupture.

    If ``occurrences`` has columns, they hold the probabilities p_n of n = 0, 1, ... occurrences,
    and a rupture adds -ln sum_n p_n (1 - Q)^n instead of its rate times Q.
    """
    site, rate, medians, entry, weight, values = ruptures
    tail = 0.5 * math.erfc(truncation * math.sqrt(0.5))
    for row in range(len(rate)):
        scale = 1 / max(sigma[row], 1e-12)
        for realization in range(len(values)):
            adjustment = 0.0
            for addend in range(entry.shape[1]):
                adjustment += weight[row, addend] * values[realization, entry[row, addend]]
            for backbone in range(len(medians)):
                median = medians[backbone, row] + adjustment
                for level in range(len(levels)):
                    chance = _survival((levels[level] - median) * scale, truncation, tail)
                    if occurrences.shape[1]:
                        none_exceeds = 0.0
                        for count in range(occurrences.shape[1] - 1, -1, -1):
                            none_exceeds = none_exceeds * (1 - chance) + occurrences[row, count]
                        added = -math.log(min(max(none_exceeds, 1e-300), 1.0))
                    elif chance == 0:
                        break
                    else:
                        added = rate[row] * chance
                    out[site[row], backbone, realization, level] += added


@numba.njit(cache=True, nogil=True, fastmath=True)
def _adjustments(
    out: np.ndarray, entry: np.ndarray, weight: np.ndarray, values: np.ndarray
) -> None:
    """Fill ``out`` with one realization's adjustments."""
    out[:] = 0
    for addend in range(entry.shape[1]):
        for row in range(len(out)):
            out[row] += weight[row, addend] * values[entry[row, addend]]


@numba.njit(cache=True, nogil=True, fastmath=True)
def _apply_series(
    histogram: np.ndarray, candidates: np.ndarray, coefficients: np.ndarray, total: np.ndarray
) -> None:
    """Fill ``total`` with the rates of the ``candidates`` among the bins, and empty those bins."""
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


@numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def add_by_bins(out: np.ndarray, ruptures: AdjustedRuptures, series: TaylorSeries) -> None:
    """Add ruptures of one sigma to ``out``, with axes (site, backbone, realization, level)."""
    site, rate, medians, entry, weight, values = ruptures
    levels, sigma, truncation, power, start, step, coefficients, exact = series
    bins, _, lanes = coefficients.shape
    tail = 0.5 * math.erfc(truncation * math.sqrt(0.5))
    kinked = (exact[:, 0, 1] > exact[:, 0, 0]) | (exact[:, 1, 1] > exact[:, 1, 0])
    histogram, total = np.zeros((bins, 3)), np.zeros(lanes, dtype=np.float32)
    shifts, used = np.empty(len(rate)), np.zeros(len(rate), dtype=np.uint32)
    every = np.arange(bins).astype(np.uint32)
    first = 0
    while first < len(rate):
        last = first
        while last < len(rate) and site[last] == site[first]:
            last += 1
        rates, shift = rate[first:last], shifts[first:last]
        for realization in range(len(values)):
            _adjustments(shift, entry[first:last], weight[first:last], values[realization])
            for backbone in range(len(medians)):
                curve, median = out[site[first], backbone, realization], medians[backbone, first:]
                low, high = bins, 0
                for row in range(len(rates)):
                    position = min((median[row] + shift[row] - start) / step, bins - 0.5)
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
                                chance = _survival(epsilon, truncation, tail)
                                curve[level] += rates[row] * (chance if power == 1 else chance**2)
                candidates = used[: len(rates)] if len(rates) < high - low else every[low:high]
                _apply_series(histogram, candidates, coefficients, total)
                for level in range(len(levels)):
                    curve[level] += max(total[level], 0)
        first = last
