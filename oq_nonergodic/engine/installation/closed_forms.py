"""Hazard from two ruptures, worked out with no code of the engine or of the tables.

A rupture of annual rate n, ln median m and standard deviation s exceeds a motion x at the rate

    n (Phi(t) - Phi(e)) / (Phi(t) - Phi(-t)),    e = (ln x - m) / s, held between -t and t,

where t is the truncation level. The backbone is the PGA on rock of Sadigh et al. (1997), for
strike-slip earthquakes up to M 6.5:

    m = -0.624 + M - 2.1 ln(Rrup + exp(1.29649 + 0.25 M)),    s = 1.39 - 0.14 M.

Each realization adds a plane in longitude and latitude, read at the rupture's closest point.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

BACKBONE, VS30, TRUNCATION = "SadighEtAl1997", 800.0, 3.0
#: The levels of PGA in g, and the table's sigma.
LEVELS, SIGMA = np.array([0.01, 0.03, 0.1, 0.2, 0.4]), 0.5
#: By realization: the adjustment at (10, 0), and its slopes per degree of longitude and latitude.
PLANES = np.array([[-0.3, 0.5, 0.8], [0.1, -0.6, 0.4], [0.4, 0.2, -0.9]])
_EARTH_RADIUS = 6371.0


@dataclass(frozen=True)
class Rupture:
    """A vertical rectangle on a meridian, from ``south`` to ``north``, under ``top`` km."""

    magnitude: float
    annual_rate: float
    lon: float
    south: float
    north: float
    top: float


#: The engine gives a point source a square of 10 m, here around a depth of 10 km.
_HALF_SIDE = float(np.degrees(0.005 / _EARTH_RADIUS))
POINT = Rupture(5.5, 0.05, 10.1, 0.1 - _HALF_SIDE, 0.1 + _HALF_SIDE, 9.995)
FAULT = Rupture(6.5, 0.01, 10.0, -0.2, 0.2, 0.0)


def adjustments(lon: np.ndarray | float, lat: np.ndarray) -> np.ndarray:
    """Return the ln adjustment of a rupture at some positions, with the realizations last."""
    constant, per_lon, per_lat = PLANES.T
    return constant + np.multiply.outer(lon - 10, per_lon) + np.multiply.outer(lat, per_lat)


def _cartesian(lon: np.ndarray | float, lat: np.ndarray, depth: float) -> np.ndarray:
    east, north = np.radians(lon), np.radians(lat)
    directions = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
    return (_EARTH_RADIUS - depth) * np.array(directions)


def ln_medians(rupture: Rupture, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the backbone's ln median at sites (lon, lat), and its adjustments by realization.

    Both have axes (site, realization). The backbone has a single one.
    """
    lon, lat = sites.T
    abreast = np.arctan(np.tan(np.radians(lat)) / np.cos(np.radians(lon - rupture.lon)))
    closest = np.clip(np.degrees(abreast), rupture.south, rupture.north)
    offset = _cartesian(lon, lat, 0) - _cartesian(rupture.lon, closest, rupture.top)
    rrup, magnitude = np.linalg.norm(offset, axis=0), rupture.magnitude
    backbone = -0.624 + magnitude - 2.1 * np.log(rrup + np.exp(1.29649 + 0.25 * magnitude))
    return backbone[:, None], adjustments(rupture.lon, closest)


def _rates(rupture: Rupture, ln_median: np.ndarray, sigma: np.ndarray | float) -> np.ndarray:
    epsilon = (np.log(LEVELS) - ln_median[..., None]) / np.asarray(sigma)[..., None]
    beyond = ndtr(TRUNCATION) - ndtr(np.clip(epsilon, -TRUNCATION, TRUNCATION))
    return rupture.annual_rate * beyond / (ndtr(TRUNCATION) - ndtr(-TRUNCATION))


def ergodic_rates(ruptures: Sequence[Rupture], sites: np.ndarray) -> np.ndarray:
    """Return the backbone's annual rates of exceedance, with axes (site, 1, level)."""
    each = [_rates(one, ln_medians(one, sites)[0], 1.39 - 0.14 * one.magnitude) for one in ruptures]
    return np.sum(each, axis=0)


def branch_rates(ruptures: Sequence[Rupture], sites: np.ndarray) -> np.ndarray:
    """Return those of each realization, with axes (site, realization, level)."""
    return np.sum([_rates(one, np.add(*ln_medians(one, sites)), SIGMA) for one in ruptures], axis=0)


def marginal_rates(ruptures: Sequence[Rupture], sites: np.ndarray) -> np.ndarray:
    """Return those with the mean adjustment, and the realizations' variance added to sigma's."""
    each = []
    for rupture in ruptures:
        medians = np.add(*ln_medians(rupture, sites))
        sigma = np.sqrt(SIGMA**2 + medians.var(axis=1, keepdims=True))
        each.append(_rates(rupture, medians.mean(axis=1, keepdims=True), sigma))
    return np.sum(each, axis=0)
