"""The tiles of a hazard map cover the sites' area, and no more."""

import numpy as np
import pandas as pd
import pytest
import shapely
from matplotlib.backends.backend_agg import FigureCanvasAgg
from openquake.hazardlib.geo import Point, Polygon

from oq_nonergodic.geometry import wrap
from oq_nonergodic.report import maps


def grid(lon_step, lat_step, columns=12, rows=9, west=2.0, south=44.0):
    lon, lat = np.meshgrid(west + lon_step * np.arange(columns), south + lat_step * np.arange(rows))
    return lon.ravel().round(5), lat.ravel().round(5)


def region(west, south, east, north, km):
    corners = (west, south), (east, south), (east, north), (west, north)
    mesh = Polygon([Point(*corner) for corner in corners]).discretize(km)
    return mesh.lons.round(5), mesh.lats.round(5)


def slanted():
    along, across = grid(0.05, 0.4, 40, 6, 0, 0)
    return 2 + along + 0.5 * across, 44 + 0.7 * along - 0.6 * across


def covered(lon, lat):
    """Return the tiles' union, having checked that each holds its site and overlaps no other."""
    tiles = [shapely.Polygon(corners) for corners in maps._tiles(wrap(lon), lat)]
    assert shapely.contains_xy(tiles, lon, lat).all()
    union = shapely.union_all(tiles, grid_size=1e-9)
    assert shapely.area(tiles).sum() == pytest.approx(union.area, rel=1e-6)
    return union.buffer(1e-8)  # that rounding can part two tiles


GRIDS = {
    "square": grid(0.2, 0.2),
    "wide": grid(0.5, 0.1),
    "tall": grid(0.1, 0.5),
    "fifty to one": grid(0.01, 0.5, 100),
    "two rows": grid(0.1, 0.4, rows=2),
    "metres apart": grid(0.0002, 0.0007),
    "tropics to arctic": grid(2, 5, rows=12, south=20),
    "antimeridian": grid(0.5, 0.1, west=177, south=-40),
    "over half the globe": grid(20, 5, west=-100),
    "slanted": slanted(),
}


@pytest.mark.parametrize("name", GRIDS)
def test_the_tiles_of_a_grid_leave_no_gap(name):
    lon, lat = GRIDS[name]
    hull = shapely.multipoints(np.column_stack([lon, lat])).convex_hull
    assert hull.difference(covered(lon, lat)).area < 1e-6 * hull.area


@pytest.mark.parametrize(
    "box, km", [((2, 44, 5, 46), 20), ((0, 35, 30, 70), 150), ((177, -40, 183, -36), 40)]
)
def test_the_tiles_of_the_engines_region_grid_leave_no_gap(box, km):
    lon, lat = region(*wrap(box), km)
    lon = box[0] - 1 + (lon - box[0] + 1) % 360
    inside = shapely.box(*box).buffer(-2.5 * km / 111)  # the grid's outline is ragged
    assert covered(lon, lat).contains(inside)


def test_a_coarse_grid_around_a_fine_one_has_no_stripes():
    union = covered(*np.hstack([grid(0.05, 0.05, 20, 20, 3.02, 44.52), grid(0.3, 0.3)]))
    assert union.contains(shapely.box(4.6, 44, 5.3, 46.4))
    assert union.contains(shapely.box(3.02, 44.52, 3.97, 45.47))


def test_a_place_without_sites_stays_blank():
    lon, lat = grid(0.5, 0.1, 15, 15)
    kept = (np.abs(lon - 5.5) > 0.6) | (np.abs(lat - 44.7) > 0.15)  # a lake of 3 by 3 sites
    union = covered(lon[kept], lat[kept])
    assert not shapely.contains_xy(union, lon[~kept], lat[~kept]).any()
    assert shapely.box(1.5, 43.9, 9.5, 45.5).contains(union)  # within a step of the outer sites


def test_scattered_sites_cover_nearly_all_of_their_area():
    lon, lat = np.random.default_rng(0).uniform((2, 44), (6, 47), (300, 2)).T
    area = shapely.box(2.2, 44.2, 5.8, 46.8)
    assert area.difference(covered(lon, lat)).area < 0.03 * area.area


ALONG = np.linspace(0, 2, 41)
TRANSECTS = {
    "east": (2 + ALONG, 44 + 0 * ALONG),
    "north": (2 + 0 * ALONG, 44 + ALONG),
    "diagonal": (2 + ALONG, 44 + 0.7 * ALONG),
    "curved": (2 + ALONG, 44 + 0.2 * ALONG**2),
    "bent": (2 + ALONG, 44 + np.abs(ALONG - 1)),
    "winding": (2 + ALONG, 44 + 0.1 * np.sin(6 * ALONG)),
}


@pytest.mark.parametrize("name", TRANSECTS)
def test_a_transect_is_an_unbroken_narrow_band(name):
    lon, lat = (values.round(5) for values in TRANSECTS[name])
    line, union = shapely.linestrings(lon, lat), covered(lon, lat)
    assert union.contains(line) and line.buffer(0.15).contains(union)


def test_sites_at_one_position_share_a_tile():
    first, second, third = maps._tiles(np.full(3, 2.0), np.full(3, 44.0))
    assert shapely.Polygon(first).contains(shapely.Point(2, 44))
    np.testing.assert_array_equal([second, third], [first, first])


def test_no_background_shows_between_the_tiles_of_a_drawn_map():
    lon, lat = grid(0.5, 0.1, west=-40, south=30)  # at sea, without outlines
    figure = maps.hazard(pd.DataFrame({"lon": lon, "lat": lat, "imt": "PGA", "mean": 0.1}))
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    corners = [(lon.min(), lat.min()), (lon.max(), lat.max())]
    (left, bottom), (right, top) = figure.axes[0].transData.transform(corners).astype(int)
    pixels = np.asarray(canvas.buffer_rgba())[::-1][bottom:top, left:right].reshape(-1, 4)
    assert len(pixels) > 5000 and len(np.unique(pixels, axis=0)) == 1 and pixels[0, :3].min() < 200
