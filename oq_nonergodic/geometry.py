"""Positions and distances on a sphere. Longitude comes before latitude, both in degrees."""

import math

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


def distance_and_azimuth(
    lon1: float, lat1: float, lon2: np.ndarray, lat2: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return how far points lie from one, in km, and in which direction, from 0 to 360° by east."""
    turn, start, end = np.radians(lon2 - float(lon1)), float(np.radians(lat1)), np.radians(lat2)
    east, towards = np.cos(end) * np.sin(turn), np.cos(end) * np.cos(turn)
    north = math.cos(start) * np.sin(end) - math.sin(start) * towards
    up = math.sin(start) * np.sin(end) + math.cos(start) * towards
    distance = EARTH_RADIUS * np.arctan2(np.hypot(east, north), up)
    return distance, np.degrees(np.arctan2(east, north)) % 360


def destination(
    lon: float, lat: float, distance: np.ndarray, azimuth: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Undo `distance_and_azimuth`. The longitudes stay within 180° of the first point's."""
    start, arc, heading = np.radians(lat), distance / EARTH_RADIUS, np.radians(azimuth)
    sine = np.sin(start) * np.cos(arc) + np.cos(start) * np.sin(arc) * np.cos(heading)
    east = np.sin(heading) * np.sin(arc) * np.cos(start)
    turn = np.arctan2(east, np.cos(arc) - np.sin(start) * sine)
    return lon + np.degrees(turn), np.degrees(np.arcsin(sine))
