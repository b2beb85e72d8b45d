"""The point of a large rupture that is closest to each station which recorded it.

A job reads a table at each rupture's closest point, so a fit must place its records there too.
Flatfiles seldom give that point, but they give its distance r from the station: Rjb, or else Rrup.
So it lies on a circle around the station, and outside the circles of the event's other stations.
Of the points p on its circle, a record takes the one with the least

    sum over the stations j of clip(0.98 r_j - |p - station_j|, 0, 10)^2  +  0.01 |p - guess|^2,

in km. The factor and the upper limit allow for distances that are inexact or wrong. The guess is
the closest point of a plane if the file gives the strike and Rx, and else the epicentre. This needs
no shape of the rupture, and so serves those of several segments too.
"""

import numpy as np
import pandas as pd

from oq_nonergodic.geometry import destination, distance_and_azimuth, wrap

#: The records' columns for that point, in degrees. Without them, it is the epicentre.
CLOSEST = ["closest_lon", "closest_lat"]
#: A smaller earthquake is a point: its rupture is no longer than its location is uncertain.
_EXTENDED_FROM = 5.5
#: The points are rounded to so many km, which lets neighbouring stations share one.
_STEP = 4.0
_EXACT_TO, _WORST, _PULL_TO_GUESS, _CANDIDATES = 0.98, 10.0, 0.01, 181
#: In km: a plane that passes farther than this from the epicentre is not the rupture's.
_OFF_PLANE = 20.0
_GEOMETRY = ["mag", "rjb", "rrup", "strike", "rx", "dip", "width", "clon", "clat"]


def _on_plane(epicentre: tuple[float, float], lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Return positions as complex numbers: km north of the epicentre, plus i times km east."""
    distance, azimuth = distance_and_azimuth(*epicentre, lon, lat)
    return distance * np.exp(1j * np.radians(azimuth))


def _guess(station: np.ndarray, radius: np.ndarray, geometry: pd.DataFrame) -> np.ndarray:
    """Return the closest points of a planar rupture, or zeros where its geometry is not given."""
    along_strike = np.exp(1j * np.radians(geometry["strike"].to_numpy()))
    projected_width = (geometry["width"] * np.cos(np.radians(geometry["dip"]))).fillna(0)
    rx = geometry["rx"].to_numpy()
    across = np.clip(rx - np.clip(rx, 0, projected_width.to_numpy()), -radius, radius)
    along = np.sign((station * along_strike.conj()).real) * np.sqrt(radius**2 - across**2)
    point = station * along_strike.conj() - (along + 1j * across)  # along and across the strike
    is_on_plane = np.abs(point.imag) <= projected_width.to_numpy() + _OFF_PLANE
    return np.where(is_on_plane, point * along_strike, 0)


def _of_one_event(station: np.ndarray, given: np.ndarray, geometry: pd.DataFrame) -> np.ndarray:
    """Return the closest points, in the coordinates of `_on_plane`."""
    radius = geometry["rjb"].fillna(geometry["rrup"]).to_numpy()
    # Twice the length of Wells and Coppersmith (1994): no part of the rupture lies farther away.
    reach = 2 * 10 ** (0.59 * geometry["mag"].max() - 2.44)
    guess, points = _guess(station, radius, geometry), np.zeros(len(station), dtype=complex)
    for row in np.flatnonzero(radius < np.abs(station) - _STEP / 2):
        distance = np.abs(station[row])
        widest = np.pi if distance <= reach else np.arcsin(reach / distance)
        turns = np.exp(1j * np.linspace(-widest, widest, _CANDIDATES))
        circle = station[row] * (1 - radius[row] / distance * turns)
        inside_others = np.clip(_EXACT_TO * radius - np.abs(circle[:, None] - station), 0, _WORST)
        cost = (inside_others**2).sum(axis=1) + _PULL_TO_GUESS * np.abs(circle - guess[row]) ** 2
        if (possible := np.abs(circle) <= reach).any():
            points[row] = circle[possible][cost[possible].argmin()]
    # A centroid, or a placeholder such as zero, is not at the record's own distance.
    away, farthest = np.abs(given - station), geometry["rrup"].to_numpy() / _EXACT_TO + _STEP
    agrees = (away >= _EXACT_TO * geometry["rjb"].fillna(0).to_numpy() - _STEP) & (away <= farthest)
    return np.where(agrees & (np.abs(given) <= reach), given, points)


def with_closest_points(records: pd.DataFrame) -> pd.DataFrame:
    """Add the columns `CLOSEST`: a file's own ``clon`` and ``clat``, where its distances agree."""
    ends = records[["event_lon", "event_lat", "station_lon", "station_lat"]].to_numpy(dtype=float)
    geometry, closest = records.reindex(columns=_GEOMETRY).astype(float), ends[:, :2].copy()
    large = np.flatnonzero(geometry["mag"] >= _EXTENDED_FROM)
    event = records.iloc[large].groupby(["event_id", "event_lon", "event_lat"], sort=False)
    for rows in (large[own] for own in event.indices.values()):
        epicentre, own = (ends[rows[0], 0], ends[rows[0], 1]), geometry.iloc[rows]
        given = _on_plane(epicentre, own["clon"].to_numpy(), own["clat"].to_numpy())
        points = _of_one_event(_on_plane(epicentre, *ends[rows, 2:].T), given, own)
        points = _STEP * np.round(points / _STEP)
        lon, lat = destination(*epicentre, np.abs(points), np.degrees(np.angle(points)))
        closest[rows[points != 0]] = np.column_stack([wrap(lon), lat])[points != 0]
    return records.assign(**dict(zip(CLOSEST, closest.T, strict=True)))
