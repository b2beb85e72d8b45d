"""Stratifying the realizations, so that few of them give a site's mean hazard and fractiles.

A site's hazard follows mostly one number: the adjustment averaged over the sources near it. We add
a constant to each realization, so that this average keeps its rank among the realizations but lies
on one of a set of equally likely normal scores. The constants have about 2% of the variance, so the
terms keep their spatial covariance.

This needs no source model. Where a job gives one, `calibration` then corrects the constants.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.special import ndtri

from oq_nonergodic.geometry import KM_PER_DEGREE

#: With fewer realizations the constants would be large, so the draws are left as they are.
MIN_REALIZATIONS = 30
#: A group with fewer realizations cannot stand for a normal distribution by itself.
_FEWEST_FOR_STRATA = 4
#: The most realizations that a table may have.
MAX_REALIZATIONS = 20_000
#: Rings of sources around a site: radius in km, and a typical share of the hazard.
RINGS = {7.0: 0.22, 17.0: 0.30, 32.0: 0.26, 60.0: 0.16, 100.0: 0.06}
AZIMUTHS = 8
MAGNITUDE = 5.5
#: A typical slope of a hazard curve, 2.5, times a typical epistemic sd, 0.6.
_TAIL_SLOPE = 1.5
#: Fewer scores than this cannot have both the variance and that tail.
_FEWEST_FOR_TAILS = 10
#: Of `tail_strata`: the cuts in each tail, the share that lies beyond one, and the fewest strata.
_CUTS, _BEYOND_A_CUT, _FEWEST_TO_CUT = 3, 0.2, 14


def _strata_means(count: int) -> np.ndarray:
    edges = ndtri(np.linspace(0, 1, count + 1))
    return -np.diff(np.exp(-(edges**2) / 2)) * count / np.sqrt(2 * np.pi)


@cache
def normal_scores(count: int) -> np.ndarray:
    """Return one score for each of ``count`` equally likely strata of the standard normal.

    They are the strata's means, with the outer two and the scale set to give the normal's
    variance and its mean of exp(1.5 z). A mean hazard is much like that mean: it rests on the
    upper tail, which plain quantiles thin.
    """
    means = _strata_means(count)

    def scores(outer: float) -> np.ndarray:
        values = np.concatenate([[-outer], means[1:-1], [outer]])
        return values / values.std()

    def excess(outer: float) -> float:
        return np.exp(_TAIL_SLOPE * scores(outer)).mean() - np.exp(_TAIL_SLOPE**2 / 2)

    return scores(optimize.brentq(excess, means[-2], 3 * means[-1]))


def is_pooled(group: np.ndarray) -> np.ndarray:
    """Tell which realizations are in groups too small to have scores of their own."""
    _, position, sizes = np.unique(group, return_inverse=True, return_counts=True)
    return sizes[position] < _FEWEST_FOR_STRATA


def group_scores(count: int) -> np.ndarray:
    """Return `normal_scores` for a group of any size, with a mean of 0 and a variance of 1.

    In a small group, matching the tail would push the outer two scores so far that they distort
    the fractiles. So the scores there lie halfway to the strata's own means.
    """
    if count == 1:
        return np.zeros(1)
    if count >= MIN_REALIZATIONS:
        return normal_scores(count)
    means = _strata_means(count)
    scores = means / means.std()
    if count >= _FEWEST_FOR_TAILS:
        scores = scores + normal_scores(count)
    return scores / scores.std()


def tail_strata(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the scores and weights of strata that reach far into both tails of the normal.

    Of equally likely strata, the outer two are each cut into four, with a fifth of what is left
    beyond every cut. A mean hazard at 1e-6 per year can rest on scores near 3, which equal strata
    of a few hundred realizations never reach. Too few to cut are `group_scores`.
    """
    if count < _FEWEST_TO_CUT:
        return group_scores(count), np.full(count, 1 / count)
    equal = count - 2 * _CUTS
    outer = np.diff(np.append(0, _BEYOND_A_CUT ** np.arange(_CUTS, -1, -1.0)))
    weights = np.concatenate([outer, np.ones(equal - 2), outer[::-1]]) / equal
    edges = ndtri(np.concatenate([[0], np.cumsum(weights)[:-1], [1]]))
    means = -np.diff(np.exp(-(edges**2) / 2)) / weights
    return means / np.sqrt(weights @ means**2), weights


def stratify(
    draws: np.ndarray, mean: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the strata of draws with axes (site, realization), and what moves them there:

    shift = mean + sd score(rank of the draw) - draw.
    """
    strata = draws.argsort(axis=1).argsort(axis=1)
    scores = normal_scores(draws.shape[1])[strata]
    return strata, mean[:, None] + np.sqrt(variance)[:, None] * scores - draws


class NearbySources(NamedTuple):
    """Source positions, each with its site and its typical share of that site's hazard."""

    site: np.ndarray
    lon: np.ndarray
    lat: np.ndarray
    weight: np.ndarray


def nearby_sources(lon: np.ndarray, lat: np.ndarray, reach: float) -> NearbySources:
    """Return the points of the `RINGS` around sites, with no radius larger than ``reach`` km."""
    ring, turn = np.divmod(np.arange(len(RINGS) * AZIMUTHS), AZIMUTHS)
    radius = np.minimum(list(RINGS), reach)[ring] / KM_PER_DEGREE
    azimuth = 2 * np.pi * (turn / AZIMUTHS + 0.37 * ring)  # staggered from ring to ring
    source_lat = lat[:, None] + radius * np.cos(azimuth)
    source_lon = lon[:, None] + radius * np.sin(azimuth) / np.cos(np.radians(source_lat))
    weight = np.array(list(RINGS.values()))[ring] / AZIMUTHS
    site = np.repeat(np.arange(len(lon)), len(ring))
    return NearbySources(site, source_lon.ravel(), source_lat.ravel(), np.tile(weight, len(lon)))
