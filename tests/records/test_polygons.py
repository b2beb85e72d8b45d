"""Polygons as people save them."""

import json

import fiona
import numpy as np
import pyproj
import pytest
import shapely

from oq_nonergodic import (
    InputError,
)
from oq_nonergodic.records.polygons import read_regions


def geojson(path, shapes, **members):
    features = [
        {"type": "Feature", "properties": {"ID": name}, "geometry": shape.__geo_interface__}
        for name, shape in shapes.items()
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features, **members}))
    return path


def names_at(regions, *points):
    return [
        regions.names[i] if i >= 0 else None for i in regions.locate(*np.array(points, float).T)
    ]


def test_holes_multipolygons_borders_and_the_antimeridian(tmp_path):
    shapes = {
        "ring": shapely.box(0, 0, 4, 4) - shapely.box(1, 1, 3, 3),
        "islands": shapely.box(4, 0, 5, 1) | shapely.box(7, 0, 8, 1),
        "pacific": shapely.Polygon([(178, 0), (-178, 0), (-178, 2), (178, 2)]),
    }
    regions = read_regions(geojson(tmp_path / "r.geojson", shapes))
    found = names_at(
        regions,
        (0.5, 2),
        (2, 2),
        (7.5, 0.5),
        (6, 0.5),
        (4, 0.5),
        (0, 0),
        (179, 1),
        (-179, 1),
        (170, 1),
    )
    assert found == ["ring", None, "islands", None, "islands", "ring", "pacific", "pacific", None]


def test_shapefiles_and_geojson_in_other_coordinate_systems(tmp_path):
    x, y = pyproj.Transformer.from_crs(4326, 2154, always_xy=True).transform(5, 44)
    square = shapely.box(x - 20_000, y - 20_000, x + 20_000, y + 20_000)
    with fiona.open(
        tmp_path / "r.shp",
        "w",
        "ESRI Shapefile",
        {"geometry": "Polygon", "properties": {"name": "str"}},
        crs="EPSG:2154",
    ) as layer:
        layer.write({"geometry": square.__geo_interface__, "properties": {"name": "zone"}})
    declared = geojson(
        tmp_path / "r.json",
        {"zone": square},
        crs={"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::2154"}},
    )
    for path in (tmp_path / "r.shp", declared):
        assert names_at(read_regions(path), (5, 44.15), (5, 44.2)) == ["zone", None]
    (tmp_path / "r.prj").unlink()
    with pytest.raises(InputError, match="not in degrees"):
        read_regions(tmp_path / "r.shp")


@pytest.mark.parametrize(
    ("shapes", "message"),
    [
        ({"a": shapely.box(0, 0, 2, 2), "b": shapely.box(1, 0, 3, 2)}, r"overlap: a and b \(50%\)"),
        (
            {"bow": shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)])},
            "bow has an invalid ring .Self-intersection",
        ),
        ({"dot": shapely.Point(0, 0)}, "dot is a Point"),
        ({}, "0 polygons"),
    ],
)
def test_bad_polygons_are_named(tmp_path, shapes, message):
    with pytest.raises(InputError, match=message):
        read_regions(geojson(tmp_path / "r.geojson", shapes))
