"""Polygons that regionalize a term."""

from dataclasses import dataclass

import numpy as np
import shapely
import shapely.geometry

from oq_nonergodic.geometry import wrap


@dataclass(frozen=True)
class Regions:
    """Named polygons in longitude and latitude, sorted by name."""

    names: tuple[str, ...]
    polygons: tuple[shapely.Geometry, ...]

    def locate(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        """Return each position's polygon, or -1. A border belongs to the first name."""
        found = np.full(len(lon), len(self.names))
        tree = shapely.STRtree(self.polygons)
        for turn in (-360, 0, 360):
            point, polygon = tree.query(shapely.points(wrap(lon) + turn, lat), "intersects")
            np.minimum.at(found, point, polygon)
        return np.where(found < len(self.names), found, -1)
