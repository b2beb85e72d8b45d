"""Stratifying the realizations along the direction that drives a site's hazard.

That direction is the adjustment averaged over the sources near the site. Its draws keep their
ranks and are moved onto evenly spaced normal scores, by a constant added to each realization.
The constants have about 2% of the variance, so the fields keep their covariance.
"""

from functools import cache

import numpy as np
from scipy import optimize
from scipy.special import ndtri

#: With fewer realizations the constants would be large, so the draws are left as they are.
MIN_REALIZATIONS = 30
#: Rings of sources around a site: radius in km, and a typical share of the hazard.
RINGS = {7.0: 0.22, 17.0: 0.30, 32.0: 0.26, 60.0: 0.16, 100.0: 0.06}
AZIMUTHS = 8
MAGNITUDE = 5.5


@cache
def normal_scores(count: int) -> np.ndarray:
    """Return one score for each of ``count`` equally likely strata of the standard normal.

    They are the strata's means, with the outer two and the scale set to give the normal's
    variance and kurtosis. The mean hazard depends on the upper tail, which plain quantiles thin.
    """
    edges = ndtri(np.linspace(0, 1, count + 1))
    means = -np.diff(np.exp(-(edges**2) / 2)) * count / np.sqrt(2 * np.pi)

    def scores(outer: float) -> np.ndarray:
        values = np.concatenate([[-outer], means[1:-1], [outer]])
        return values / values.std()

    return scores(optimize.brentq(lambda x: np.mean(scores(x) ** 4) - 3, means[-2], 3 * means[-1]))


def shifts(draws: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return what moves draws, with axes (site, realization), onto their strata."""
    ranks = draws.argsort(axis=1).argsort(axis=1)
    return mean[:, None] + np.sqrt(variance)[:, None] * normal_scores(draws.shape[1])[ranks] - draws
