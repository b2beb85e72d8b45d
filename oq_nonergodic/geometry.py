"""Positions and distances on a sphere. Longitude comes before latitude, both in degrees."""

import numpy as np
from numpy.typing import ArrayLike

EARTH_RADIUS = 6371.0
KM_PER_DEGREE = EARTH_RADIUS * np.pi / 180


def wrap(longitude: ArrayLike) -> np.ndarray:
    """Bring longitudes or their differences into [-180, 180). Those inside do not change."""
    values = np.asarray(longitude, dtype=float)
    return values - 360 * np.floor((values + 180) / 360)


def cartesian(lon: ArrayLike, lat: ArrayLike) -> np.ndarray:
    """Return Earth-centred coordinates in km, with axes (..., 3)."""
    lon, lat = np.radians(lon), np.radians(lat)
    parts = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    return EARTH_RADIUS * np.stack(np.broadcast_arrays(*parts), axis=-1)


def great_circle(lon1: ArrayLike, lat1: ArrayLike, lon2: ArrayLike, lat2: ArrayLike) -> np.ndarray:
    """Return the distance along the surface in km."""
    chord = np.linalg.norm(cartesian(lon1, lat1) - cartesian(lon2, lat2), axis=-1)
    return 2 * EARTH_RADIUS * np.arcsin(np.minimum(chord / (2 * EARTH_RADIUS), 1))
