"""The patch of a map that takes each site's colour.

A tile is the part of a box around a site that is nearer to it than to any other site. So tiles
never overlap. The box is a little larger than such a cell typically is, east to west and north to
south, so the tiles of a grid meet whatever its steps, and a place far from every site stays blank.
"""

import numpy as np
import shapely
from scipy.spatial import Voronoi, cKDTree

from oq_nonergodic.geometry import wrap

#: A box is this much larger than the upper quartile of the cells.
_ROOM = 1.25
#: It grows by up to this factor to take in a corner of its own cell, which would be a pinhole.
_PINHOLE = 1.5
#: Sites fill an area if the quartiles of their gaps' sizes are within the first ratio, as in a
#: grid, or within the second, as among scattered sites, and there are at least so many gaps.
_GRID, _SCATTERED, _MANY_GAPS = 1.3, 2.0, 60
#: A site and its four nearest.
_NEIGHBOURS = 5
_CORNERS = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])


def unbroken(lon: np.ndarray) -> np.ndarray:
    """Return longitudes that run on across the antimeridian, from the end of their widest gap."""
    ordered = np.unique(wrap(lon))
    west = ordered[np.diff(ordered, prepend=ordered[-1] - 360).argmax()]
    return west + (wrap(lon) - west) % 360


def _diagram(points: np.ndarray) -> Voronoi:
    """Return the Voronoi diagram, with four far points last that close every site's cell."""
    far = points.mean(axis=0) + 10 * (np.ptp(points, axis=0).max() + 1) * _CORNERS
    return Voronoi(np.vstack([points, far]))


def _cell_corners(diagram: Voronoi) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs of a site and a vertex of its cell."""
    regions = [diagram.regions[region] for region in diagram.point_region[: -len(_CORNERS)]]
    return np.repeat(np.arange(len(regions)), list(map(len, regions))), np.concatenate(regions)


def _unevenness(sizes: np.ndarray) -> float:
    """Return the upper quartile over the lower."""
    return float(np.quantile(sizes, 0.75) / np.quantile(sizes, 0.25))


def _typical(size: np.ndarray, is_between: np.ndarray) -> np.ndarray:
    """Choose the gaps that show the usual spacing of sites that fill an area.

    Those are surrounded by their sites, and alike in size. If most gaps are not, none is chosen.
    """
    are_many = len(size) >= _MANY_GAPS
    if is_between.sum() > len(size) / 2:
        if _unevenness(size[is_between]) < (_SCATTERED if are_many else _GRID):
            return is_between
        ratio = size / np.median(size)
        of_main_grid = is_between & (ratio > 1 / _GRID) & (ratio < _GRID)
        if are_many and of_main_grid.mean() > 0.5:
            return of_main_grid
    return np.zeros(len(size), dtype=bool)


def _gaps(diagram: Voronoi) -> tuple[np.ndarray, np.ndarray]:
    """Return how far each gap is from its sites, east and north, and its latitude.

    A gap is a vertex where three or more sites' cells meet. There are none if the sites do not
    fill an area: along a line, most vertices lie far off to its side, or at all distances.
    """
    site, vertex = _cell_corners(diagram)
    offset = diagram.points[site] - diagram.vertices[vertex]
    low, high = np.full((2, len(diagram.vertices), 2), [[[np.inf]], [[-np.inf]]])
    np.minimum.at(low, vertex, offset)
    np.maximum.at(high, vertex, offset)
    inner = np.bincount(vertex, minlength=len(low)) >= 3
    reach, extent = np.maximum(high, -low)[inner], (high - low)[inner]
    size = np.hypot(*reach.T)
    typical = _typical(size, is_between=size < np.hypot(*extent.T))
    return reach[typical], diagram.vertices[inner, 1][typical]


def _area_reach(reach: np.ndarray, at_gaps: np.ndarray, at_sites: np.ndarray) -> np.ndarray:
    """Return how far each site's cell should reach, east and north, in an area full of sites.

    A grid's step to the east is constant in degrees, or in km. Then its cells grow with the map's
    stretch to the east, given ``at_gaps`` and ``at_sites``, and in staggered rows grow taller too.
    """
    in_km = reach[:, 0] / at_gaps
    if _unevenness(reach[:, 0]) <= _unevenness(in_km):
        return np.quantile(reach, 0.75, axis=0)
    width, height = np.quantile(in_km, 0.75), np.quantile(reach[:, 1], 0.75)
    return np.column_stack([width * at_sites, height * np.maximum(at_sites, 1)])


def _neighbour_reach(points: np.ndarray, on_a_line: bool) -> np.ndarray:
    """Return half the spacing around each site, which is wider in the sparse part of a map."""
    if len(points) < 3:
        return np.zeros((len(points), 1))
    apart, neighbours = cKDTree(points).query(points, min(_NEIGHBOURS, len(points)))
    # A lone site far from the others takes their spacing, and not its own.
    spacing = np.minimum(apart, np.quantile(apart[neighbours[:, 1:]], 0.7, axis=1))
    is_sparse = spacing[:, 1] > _SCATTERED * np.median(apart[:, 1])
    usual = np.median(apart[:, 2]) if on_a_line else spacing[:, 1]
    return np.where(is_sparse, spacing[:, -1], usual)[:, None] / 2


def _half_sizes(diagram: Voronoi, points: np.ndarray, squeeze: float) -> np.ndarray:
    """Return half of each box's width and height, for longitudes scaled by ``squeeze``."""
    reach, gap_lat = _gaps(diagram)
    half = _neighbour_reach(points, on_a_line=not len(reach))
    if len(reach):
        stretches = (squeeze / np.cos(np.radians(y.clip(-89, 89))) for y in (gap_lat, points[:, 1]))
        half = np.maximum(half, _area_reach(reach, *stretches))
    return _ROOM * np.broadcast_to(half, points.shape)


def tiles(lon: np.ndarray, lat: np.ndarray, least_width: float) -> list[np.ndarray]:
    """Return each site's tile, as the longitudes and latitudes of its corners.

    The longitudes must be `unbroken`. A box is at least ``least_width`` degrees of latitude across.
    """
    scale = np.array([np.cos(np.radians(lat)).mean(), 1])
    points, position = np.unique(np.column_stack([lon, lat]) * scale, axis=0, return_inverse=True)
    diagram = _diagram(points)
    site, vertex = _cell_corners(diagram)
    cells = shapely.convex_hull(shapely.multipoints(diagram.vertices[vertex], indices=site))
    half = np.maximum(_half_sizes(diagram, points, scale[0]), least_width / 2)
    reach = np.abs(diagram.vertices[vertex] - points[site])
    nearly_inside = (reach < _PINHOLE * half[site]).all(axis=1)
    np.maximum.at(half, site[nearly_inside], reach[nearly_inside])
    clipped = shapely.intersection(cells, shapely.box(*(points - half).T, *(points + half).T))
    return [shapely.get_coordinates(tile) / scale for tile in clipped[position.ravel()]]
