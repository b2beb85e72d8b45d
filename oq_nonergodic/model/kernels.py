"""The exponential kernel, sd^2 exp(-distance / length) (Sung and Abrahamson 2020, eq. 11)."""

import numpy as np
from scipy.spatial.distance import cdist

from oq_nonergodic.geometry import cartesian, wrap
from oq_nonergodic.model.network import Network

#: Added to each level's own correlation, so that coincident positions stay invertible.
NUGGET = 1e-6


def coordinates(network: Network, index: str, metric: str) -> np.ndarray:
    """Return the positions of events or stations, with axes (level, coordinate).

    Euclidean distances between them are plain degrees, or km along the chord. The chord is
    within 0.1% of the great circle up to 1,000 km, and keeps the kernel positive definite.
    """
    lon, lat = (network.places[index][name].to_numpy() for name in ("lon", "lat"))
    return coordinates_of(lon, lat, metric, lon[0] if len(lon) else 0.0)


def coordinates_of(lon: np.ndarray, lat: np.ndarray, metric: str, origin: float) -> np.ndarray:
    """Return `coordinates` of any positions. In degrees, longitudes run on from an ``origin``."""
    if metric == "km":
        return cartesian(lon, lat)
    return np.column_stack([origin + wrap(lon - origin), lat])


def correlation(
    points: np.ndarray, rows: np.ndarray, columns: np.ndarray, length: float
) -> np.ndarray:
    """Return the correlation between two lists of levels."""
    values = cdist(points[rows], points[columns])
    values *= -1 / length
    np.exp(values, out=values)
    _, row, column = np.intersect1d(rows, columns, assume_unique=True, return_indices=True)
    values[row, column] += NUGGET
    return values


def cross_correlation(
    points: np.ndarray, rows: np.ndarray, columns: np.ndarray, first: float, second: float
) -> np.ndarray:
    """Return the correlation between two fields that differ only in their lengths, l1 and l2.

    It is (l1 l2 / l^2)^(dimensions / 2) exp(-distance / l), with l^2 = (l1^2 + l2^2) / 2, which
    is positive definite over any set of such fields (Paciorek and Schervish 2006).
    """
    length = np.sqrt((first**2 + second**2) / 2)
    overlap = (first * second / length**2) ** (points.shape[1] / 2)
    return overlap * correlation(points, rows, columns, length)
