"""Choosing, among a site's ruptures, those that stand for all.

A rupture is drawn p times on average, and each draw counts 1 / p times, so every sum is unbiased.
Its p follows a rough guess at its share of the hazard, which only decides how small the error is.
"""

import numpy as np
from scipy import special

#: The guess has ln medians a M - b ln(Rrup + 6 km), for pairs (a, b) like those of short and long
#: periods, and this sigma.
_SCALINGS, _SIGMA = ((0.6, 1.6), (1.1, 1.3), (1.8, 1.0)), 0.8
#: It looks at the motions of these annual rates.
_RATES = np.array([1e-1, 1e-2, 2e-3, 4e-4, 1e-4, 1e-5, 1e-6, 1e-8])


def importance(mag: np.ndarray, rrup: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """Return each rupture's guessed share of the hazard, summed over periods and rates."""
    by_tenths = np.rint(10 * np.maximum(mag, 0)), np.rint(10 * np.log(rrup + 6))
    code = (128 * by_tenths[0] + by_tenths[1]).astype(int)
    of_class = np.bincount(code, rate)
    used, per_rate = np.flatnonzero(of_class), np.zeros(len(of_class))
    for per_magnitude, per_distance in _SCALINGS:
        median = (per_magnitude * (used // 128) - per_distance * (used % 128)) / 10
        levels = np.linspace(median.min(), median.max() + 5 * _SIGMA, 100)
        chance = special.ndtr((median - levels[:, None]) / _SIGMA)
        curve = chance @ of_class[used]
        nearest = np.abs(np.log(curve / _RATES[:, None])).argmin(axis=1)
        per_rate[used] += (chance[nearest] / curve[nearest, None]).sum(axis=0)
    return rate * per_rate[code]


def draw(shares: np.ndarray, order: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return about ``count`` rows, and how many ruptures each stands for.

    Rows whose ``shares`` earn them a whole draw are all taken. The others are laid end to end in
    the given ``order``, which should keep like ones together, and each unit of length gives one.
    """
    if len(shares) <= count:
        return order, np.ones(len(order))
    shares, is_certain = shares[order], np.zeros(len(shares), dtype=bool)
    for _ in range(4):
        draws = max(count - is_certain.sum(), 1)
        expected = shares * draws / max(shares[~is_certain].sum(), 1e-300)
        is_certain |= expected >= 1
    ends = np.cumsum(np.where(is_certain, 0, expected))
    points = np.arange(np.ceil(ends[-1]))
    points += np.random.default_rng(0).random(len(points))
    times = np.bincount(np.searchsorted(ends, points[points < ends[-1]]), minlength=len(shares))
    stands_for = np.where(is_certain, 1, times / np.maximum(expected, 1e-300))
    return order[stands_for > 0], stands_for[stands_for > 0]
