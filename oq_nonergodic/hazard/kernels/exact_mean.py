"""The mean rate of exceedance over infinitely many realizations of a Gaussian adjustment.

On one branch, ln motion is m + sd z + sigma e. The realization fixes z, which is standard normal.
The earthquake draws e, which is standard normal too, but truncated at the job's level t. Averaged
over z, the chance of exceeding a ln level y is that of a bivariate normal:

    P = [L(h, -t) - L(h, t)] / [1 - 2 Q(t)],    h = (y - m) / sqrt(sigma^2 + sd^2).

L(h, k) is the chance that two standard normals with the correlation sigma / sqrt(sigma^2 + sd^2)
exceed h and k. It has a closed form in Owen's (1956) T function. A marginal branch differs from P
only by truncating z too.

P is tabulated once for a job's t, and interpolated. With c the sd of e, the table's axes are

    s = sd / total,    x = (y - m) / total,    total^2 = (c sigma)^2 + sd^2.
"""

import math
from functools import lru_cache

import numba
import numpy as np
from scipy.special import ndtr, owens_t

#: The table has so many steps from s = 0 to 1, and so many for each unit of x between these ends.
_SHARES, _PER_UNIT, _LOWEST, _HIGHEST = 128, 64, -6.0, 8.5
#: Below this truncation level, e counts as zero. Above the second, it counts as not truncated.
_NO_SCATTER, _NO_TRUNCATION = 1e-3, 9.0
#: Smaller chances are rounding error.
_ROUNDING = 1e-15
#: A rupture adds nothing from the first level that it exceeds at less than this rate.
_NEGLIGIBLE = 1e-16


def _both_exceed(h: np.ndarray, k: float, s: np.ndarray) -> np.ndarray:
    """Return L(h, k) for the correlation sqrt(1 - s^2). Neither h nor k may be zero."""
    r = np.sqrt(1 - s**2)
    owens = owens_t(h, (k - r * h) / (h * s)) + owens_t(k, (h - r * k) / (k * s))
    return (ndtr(-h) + ndtr(-k) - (h * k < 0)) / 2 - owens


def _sd_of_truncated(truncation: float) -> float:
    """Return c."""
    if truncation < _NO_SCATTER:
        return 0.0
    density = math.exp(-(truncation**2) / 2) / math.sqrt(2 * math.pi)
    return math.sqrt(1 - 2 * truncation * density / math.erf(truncation / math.sqrt(2)))


@lru_cache(maxsize=4)
def _chances(truncation: float) -> np.ndarray:
    """Tabulate P with axes (s, x). It is 1 at the first x, and 0 at the last two."""
    x = _LOWEST + np.arange(round((_HIGHEST - _LOWEST) * _PER_UNIT) + 2) / _PER_UNIT
    x[x == 0] = 1e-9
    s = np.clip(np.arange(_SHARES + 2) / _SHARES, 1e-9, 1)[:, None]
    if _NO_SCATTER <= truncation < _NO_TRUNCATION:
        untruncated = np.sqrt(s**2 + (1 - s**2) / _sd_of_truncated(truncation) ** 2)
        h, share = x / untruncated, s / untruncated
        within = _both_exceed(h, -truncation, share) - _both_exceed(h, truncation, share)
        chances = np.where(within > _ROUNDING, within, 0) / math.erf(truncation / math.sqrt(2))
    else:
        chances = ndtr(-x) * np.ones_like(s)
    chances[:, 0], chances[:, -2:] = 1, 0
    return chances.astype(np.float32)


def tabulated(truncation: float) -> tuple[np.ndarray, int, float, int, float]:
    """Return the table of P, its steps of s, its lowest x, its steps for each unit of x, and c."""
    return _chances(truncation), _SHARES, _LOWEST, _PER_UNIT, _sd_of_truncated(truncation)


@numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _add(
    out: np.ndarray,
    site: np.ndarray,
    rate: np.ndarray,
    medians: np.ndarray,
    sigma: np.ndarray,
    sd: np.ndarray,
    levels: np.ndarray,
    chances: np.ndarray,
) -> None:
    last, one = np.float32(chances.shape[1] - 2), np.uint32(1)
    nodes, beyond = np.empty(len(levels), np.uint32), np.empty(len(levels), np.float32)
    for row in range(len(rate)):
        total = max(math.sqrt(sigma[row] ** 2 + sd[row] ** 2), 1e-12)
        share, per_level = _SHARES * sd[row] / total, _PER_UNIT / total
        lower, own_site = np.uint32(share), np.uint32(site[row])
        of_upper, least = np.float32(share - lower), _NEGLIGIBLE / max(rate[row], _NEGLIGIBLE)
        for backbone in range(len(medians)):
            start = -_LOWEST * _PER_UNIT - medians[backbone, row] * per_level
            for level in range(len(levels)):
                place = min(max(np.float32(start + levels[level] * per_level), np.float32(0)), last)
                nodes[level] = whole = np.int32(place)
                beyond[level] = place - np.float32(whole)
            for level in range(len(levels)):
                node = nodes[level]
                before, after = chances[lower, node], chances[lower, node + one]
                before += of_upper * (chances[lower + one, node] - before)
                if before < least:
                    break
                after += of_upper * (chances[lower + one, node + one] - after)
                out[own_site, backbone, level] += rate[row] * (
                    before + beyond[level] * (after - before)
                )


def mean_counts(
    site: np.ndarray,
    rate: np.ndarray,
    medians: np.ndarray,
    spreads: tuple[np.ndarray, np.ndarray],
    levels: np.ndarray,
    truncation: float,
) -> np.ndarray:
    """Return the sums of rate times P, with axes (site, backbone, level), at rising ln levels.

    ``medians`` holds m, with axes (backbone, rupture), and ``spreads`` each rupture's sigma and sd.
    """
    sigma, sd = (np.ascontiguousarray(values, dtype=float) for values in spreads)
    if not (np.isfinite(sd).all() and np.isfinite(medians).all()):
        raise ValueError("an adjustment's mean or variance is not finite")
    sigma = sigma * _sd_of_truncated(truncation)
    out = np.zeros((site.max() + 1, len(medians), len(levels)))
    _add(out, site, rate, medians.astype(float), sigma, sd, levels, _chances(truncation))
    return out
