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
    if metric == "km":
        return cartesian(lon, lat)
    return np.column_stack([lon[0] + wrap(lon - lon[0]), lat])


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
