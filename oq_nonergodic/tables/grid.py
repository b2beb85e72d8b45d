"""Regular grids of source positions."""

import math
from dataclasses import dataclass

import numpy as np

from oq_nonergodic.errors import InputError
from oq_nonergodic.geometry import EARTH_RADIUS, wrap
from oq_nonergodic.interpolation import Stencil, brackets
from oq_nonergodic.tables.sites import Sites

MAX_NODES = 400_000
#: In degrees. A source midway between two nodes goes to the same one whatever its rounding.
_TIE = 2e-5


@dataclass(frozen=True)
class Grid:
    """Each site's grid: its south-west node, then the steps and counts that all sites share.

    Nodes are numbered with longitude fastest. A grid reaches half a step past its outer nodes.
    """

    west: np.ndarray
    south: np.ndarray
    lon_step: float
    lat_step: float
    columns: int
    rows: int

    @property
    def nodes(self) -> int:
        return self.rows * self.columns

    def lons(self, site: int) -> np.ndarray:
        """Return the longitudes of a site's columns, in degrees."""
        return self.west[site] + self.lon_step * np.arange(self.columns)

    def lats(self, site: int) -> np.ndarray:
        """Return the latitudes of a site's rows, in degrees."""
        return self.south[site] + self.lat_step * np.arange(self.rows)

    def position(self, site: np.ndarray, node: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the longitude and latitude of nodes."""
        row, column = np.divmod(node, self.columns)
        return self.west[site] + self.lon_step * column, self.south[site] + self.lat_step * row

    def steps(
        self, site: np.ndarray, lon: np.ndarray, lat: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return positions as steps east and north of the south-west node."""
        middle = (self.columns - 1) / 2
        east = wrap(lon - self.west[site] - middle * self.lon_step) / self.lon_step + middle
        return east, (lat - self.south[site]) / self.lat_step

    def contains(self, east: np.ndarray, north: np.ndarray) -> np.ndarray:
        """Tell which positions, given in steps, lie on the grid."""
        inside = np.abs(east - (self.columns - 1) / 2) <= self.columns / 2 + 1e-9
        return inside & (np.abs(north - (self.rows - 1) / 2) <= self.rows / 2 + 1e-9)

    def nearest(self, east: np.ndarray, north: np.ndarray) -> np.ndarray:
        """Return the node nearest to each position, given in steps."""
        column = np.clip((east + (0.5 + _TIE / self.lon_step)).astype(np.intp), 0, self.columns - 1)
        row = np.clip((north + (0.5 + _TIE / self.lat_step)).astype(np.intp), 0, self.rows - 1)
        return row * self.columns + column

    def nearest_node(self, site: np.ndarray, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        """Return the node nearest to each position, however far outside the grid that lies."""
        return self.nearest(*self.steps(site, lon, lat))

    def nodes_of(self, other: "Grid") -> tuple[np.ndarray, np.ndarray]:
        """Return the site, and this grid's node, for every site's every node in another grid."""
        site, node = np.divmod(np.arange(len(other.west) * other.nodes), other.nodes)
        return site, self.nearest_node(site, *other.position(site, node))

    def bilinear(self, east: np.ndarray, north: np.ndarray) -> Stencil:
        """Return the four nodes around each position, given in steps, and their weights."""
        columns = brackets(np.arange(self.columns), east)
        return brackets(np.arange(self.rows), north).product(columns, self.columns)

    def thinned(self, stride: int) -> "Grid":
        """Return the grid of every ``stride``-th node."""
        columns, rows = math.ceil(self.columns / stride), math.ceil(self.rows / stride)
        return Grid(
            self.west, self.south, self.lon_step * stride, self.lat_step * stride, columns, rows
        )


def windows(sites: Sites, radius: float, step: float) -> Grid:
    """Return grids of ``radius`` km around each site, with nodes on multiples of ``step``."""
    angle = radius / EARTH_RADIUS
    highest_lat, lat_reach = np.abs(sites.lat).max(), np.degrees(angle)
    if highest_lat + lat_reach > 87:
        raise InputError("The grid would reach the pole. Lower --max-distance.")
    lon_reach = np.degrees(np.arcsin(np.sin(angle) / np.cos(np.radians(highest_lat))))
    half_columns, half_rows = math.ceil(lon_reach / step) + 1, math.ceil(lat_reach / step) + 1
    lon = sites.lon[0] + wrap(sites.lon - sites.lon[0])
    west, south = np.round(lon / step) - half_columns, np.round(sites.lat / step) - half_rows
    return Grid(west * step, south * step, step, step, 2 * half_columns + 1, 2 * half_rows + 1)


def union(grid: Grid) -> Grid:
    """Return one grid, the same for every site, that holds all the sites' grids."""
    columns = grid.columns + round(float(np.ptp(grid.west)) / grid.lon_step)
    rows = grid.rows + round(float(np.ptp(grid.south)) / grid.lat_step)
    if columns * rows > MAX_NODES or columns * grid.lon_step > 180:
        raise InputError(
            f"The sites need a grid of {columns:,} by {rows:,} nodes; the limit is {MAX_NODES:,} "
            "nodes and 180 degrees. Raise --spacing, lower --max-distance, or split the sites."
        )
    west, south = (np.full(len(grid.west), axis.min()) for axis in (grid.west, grid.south))
    return Grid(west, south, grid.lon_step, grid.lat_step, columns, rows)
