"""Importance sampling of a site's ruptures, so that a disaggregation need not evaluate them all.

A rupture is drawn p times on average, and each draw counts 1 / p times, so every sum is unbiased.
Its p follows its share of the hazard under a crude ground-motion model. A poor guess of that share
makes the sampling error larger, but does not bias the result.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from oq_nonergodic.hazard.disaggregation.bins import PLACES, SCENARIOS, place_bins, scenario_bins

#: The crude model has the ln median a M - b ln(Rrup + 6 km), for three pairs (a, b) that range from
#: short to long periods, and this sigma.
_SCALINGS, _SIGMA = ((0.6, 1.6), (1.1, 1.3), (1.8, 1.0)), 0.8
#: The shares are taken at the motions that have these annual rates of exceedance.
_RATES = np.array([1e-1, 1e-2, 2e-3, 4e-4, 1e-4, 1e-5, 1e-6, 1e-8])
#: Curves that serve only for ratios of motions take about so many of a region's ruptures.
_FEW = 2000


@dataclass(frozen=True)
class RuptureSample:
    """Some of one site's ruptures: their ``context`` for a GSIM, and their sets of source groups.

    ``rate`` and ``probabilities`` are as in `BinnedRuptures`. The rates are scaled up to make up
    for the ruptures that were not drawn.
    """

    context: np.recarray
    source_set: np.ndarray
    rate: np.ndarray
    probabilities: np.ndarray

    def take(self, rows: np.ndarray) -> "RuptureSample":
        """Return some of the ruptures."""
        return RuptureSample(*(getattr(self, field.name)[rows] for field in fields(self)))

    @cached_property
    def thinned(self) -> tuple[np.ndarray, "RuptureSample"]:
        """The rows of a smaller sample that is drawn from this one, and that sample."""
        rows, stands_for = self.drawn(_FEW)
        return rows, replace(self.take(rows), rate=self.rate[rows] * stands_for)

    def drawn(self, count: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Return about ``count`` of the rows, and how many of them each stands for."""
        expected, context = self.rate * mean_counts(self.probabilities), self.context
        return choose(context, self.source_set, expected, context[0], count, seed)


def mean_counts(probabilities: np.ndarray) -> np.ndarray:
    """Return each rupture's mean number of occurrences, or 1 if it is Poissonian."""
    counts = probabilities @ np.arange(probabilities.shape[1])
    return np.where(probabilities.any(axis=1), counts, 1)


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


def draw(
    shares: np.ndarray, order: np.ndarray, count: int, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Return about ``count`` of a larger number of rows, and how many ruptures each stands for.

    Every row whose share gives it a p of 1 or more is taken once. The others are stratified: they
    are laid end to end in the given ``order``, each with the length p, and one is drawn from each
    unit of length. That order should keep similar ruptures together.
    """
    shares, is_certain = shares[order], np.zeros(len(shares), dtype=bool)
    for _ in range(4):
        draws = max(count - is_certain.sum(), 1)
        expected = shares * draws / max(shares[~is_certain].sum(), 1e-300)
        is_certain |= expected >= 1
    ends = np.cumsum(np.where(is_certain, 0, expected))
    points = np.arange(np.ceil(ends[-1]))
    points += np.random.default_rng(seed).random(len(points))
    times = np.bincount(np.searchsorted(ends, points[points < ends[-1]]), minlength=len(shares))
    stands_for = np.where(is_certain, 1, times / np.maximum(expected, 1e-300))
    return order[stands_for > 0], stands_for[stands_for > 0]


def _order(ruptures: Any, source_set: np.ndarray, site: Any) -> np.ndarray:
    """Sort ruptures by set of source groups, scenario and azimuth, then magnitude and distance."""
    key = source_set * np.prod(SCENARIOS) + scenario_bins(ruptures)
    key = key * PLACES[1] + place_bins(ruptures, site) % PLACES[1]
    key = key * 2**10 + np.rint(100 * ruptures["mag"]).astype(int)
    return np.argsort(key * 2**18 + (100 * ruptures["rrup"]).astype(int), kind="stable")


def choose(
    ruptures: Any,
    source_set: np.ndarray,
    rate: np.ndarray,
    site: Any,
    count: int,
    seed: int = 0,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of about ``count`` of a site's ruptures, and how many each stands for.

    ``ruptures`` has the columns mag, rrup, clon and clat, and ``site`` has lon and lat. ``rate`` is
    the annual rate of occurrence times the logic-tree weight.
    """
    if len(rate) <= count:
        return np.arange(len(rate)), np.ones(len(rate))
    shares = importance(ruptures["mag"], ruptures["rrup"], rate)
    return draw(shares, _order(ruptures, source_set, site), count, seed)
