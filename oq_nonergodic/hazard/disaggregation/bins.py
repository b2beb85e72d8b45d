"""Sorting ruptures into the bins of a disaggregation.

A *scenario* is a bin of magnitude and rupture distance. A *place* is a bin of the distance and
azimuth from the site to the rupture's closest point, on the map.
"""

from typing import Any

import numpy as np

from oq_nonergodic.geometry import distance_and_azimuth
from oq_nonergodic.hazard.contributions import AZIMUTHS, DISTANCES, MAGNITUDES

#: The numbers of bins along the axes (magnitude, distance), and along (distance, azimuth).
SCENARIOS = len(MAGNITUDES) - 1, len(DISTANCES) - 1
PLACES = len(DISTANCES) - 1, len(AZIMUTHS) - 1


def _bin(edges: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.searchsorted(edges[1:-1], values, side="right")


def scenario_bins(ruptures: Any) -> np.ndarray:
    """Return each rupture's position among the flattened `SCENARIOS`."""
    return _bin(MAGNITUDES, ruptures["mag"]) * SCENARIOS[1] + _bin(DISTANCES, ruptures["rrup"])


def place_bins(ruptures: Any, site: Any) -> np.ndarray:
    """Return each rupture's position among the flattened `PLACES`."""
    ends = site["lon"], site["lat"], ruptures["clon"], ruptures["clat"]
    distance, azimuth = distance_and_azimuth(*ends)
    return _bin(DISTANCES, distance) * PLACES[1] + _bin(AZIMUTHS, azimuth)
