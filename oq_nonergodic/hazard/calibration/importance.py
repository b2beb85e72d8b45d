"""Keeping the few ruptures that matter to a site's hazard, with rates that stand for the rest.

Before any backbone is evaluated, a rupture's median motion is taken as proportional to

    Y = exp(0.7 M) / (R + 10 km)^1.1.

Where a hazard curve has the slope -k in logarithms, the rupture's share of it is then proportional
to rate Y^k. This guess only decides how finely each source is sampled: a rupture that is kept with
the chance p counts 1 / p times, so the sample's hazard is unbiased.
"""

import numpy as np

#: The slopes k, from common motions to rare ones.
_SLOPES = np.array([1.0, 2.0, 3.5])


def potentials(mag: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """Return rate exp(0.7 M)^k, with axes (rupture, slope)."""
    return np.asarray(rate)[:, None] * np.exp(0.7 * np.outer(mag, _SLOPES))


def rough_shares(potential: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """Return the mean share of the hazard, from `potentials` and km with axes (rupture, site).

    The distance is infinite where a rupture does not reach a site.
    """
    hazard = potential[:, None] * (distance[..., None] + 10) ** (-1.1 * _SLOPES)
    return (hazard / np.maximum(hazard.sum(axis=0), np.finfo(float).tiny)).mean(axis=(1, 2))


def thinned(importance: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions of up to ``count`` items, and how many each stands for.

    The chances are proportional to ``importance``, up to 1. The choice is systematic, in the
    items' order, and takes no seed.
    """
    if np.count_nonzero(importance) <= count:
        return np.flatnonzero(importance), np.ones(np.count_nonzero(importance))
    falling = np.sort(importance)[::-1]
    steps = np.cumsum(falling[::-1])[::-1][:count] / (count - np.arange(count))
    chance = np.minimum(importance / steps[np.argmax(falling[:count] <= steps)], 1)
    is_sure = chance == 1
    passed = np.floor(np.cumsum(np.where(is_sure, 0, chance)) + 0.5)
    chosen = np.flatnonzero(is_sure | (np.diff(passed, prepend=0) > 0))
    return chosen, 1 / chance[chosen]
