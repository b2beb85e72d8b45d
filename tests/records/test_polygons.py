"""Polygons as people save them."""

import json
import zipfile
from pathlib import Path

import fiona
import numpy as np
import pyproj
import pytest
import shapely

from oq_nonergodic import (
    InputError,
)
from oq_nonergodic.records.polygons import files as polygon_files
from oq_nonergodic.records.polygons.regions import polygons_file, read_regions

FAULTS = Path(__file__).parents[1] / "faults"
TWO = {"Rhône": shapely.box(4, 43, 5, 45), "Isère": shapely.box(5, 43, 6, 45)}
DOT = {"dot": shapely.Point(5, 44)}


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


def write_layer(path, shapes=TWO, kind="Polygon", crs="EPSG:4326", **options):
    driver = "GPKG" if path.suffix == ".gpkg" else "ESRI Shapefile"
    schema = {"geometry": kind, "properties": {"name": "str"}}
    with fiona.open(path, "w", driver, schema, crs=crs, **options) as layer:
        for name, shape in shapes.items():
            geometry = shape and shape.__geo_interface__
            layer.write({"geometry": geometry, "properties": {"name": name}})
    return path


def shapefile_parts(folder, **options):
    write_layer(folder / "parts.shp", **options)
    return {file.suffix: file.read_bytes() for file in folder.glob("parts.*")}


def write_zip(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return path


def named(stem, parts):
    return {stem + suffix: data for suffix, data in parts.items() if data is not None}


def assert_two(path):
    assert names_at(read_regions(path), (4.5, 44), (5.5, 44), (6.1, 44)) == [*TWO, None]


def test_a_zipped_shapefile_equals_its_geojson():
    zipped, plain = (
        read_regions(FAULTS / name) for name in ("13_regions.zip", "12_regions_right.geojson")
    )
    assert zipped.names == plain.names
    assert shapely.equals(zipped.polygons, plain.polygons).all()


def test_archives_as_people_make_them(tmp_path):
    parts = shapefile_parts(tmp_path)
    (tmp_path / "points").mkdir()
    points = shapefile_parts(tmp_path / "points", shapes=DOT, kind="Point")
    upper = {suffix.upper(): data for suffix, data in parts.items()}
    for members in (
        named("a/b c/zones", parts) | named("__MACOSX/a/b c/._zones", dict.fromkeys(parts, b"x")),
        named("GIS\\ZONES", upper) | {"metadata.json": b"{}", "read me.txt": b""},
        named("zones", parts) | named("stations", points),
        named("../../zones", parts),
        {"zones.GPKG": write_layer(tmp_path / "r.gpkg").read_bytes()},
        {"in/zones.geojson": geojson(tmp_path / "r.json", TWO).read_bytes()},
    ):
        assert_two(write_zip(tmp_path / "r.ZIP", members))


def test_a_geopackage_in_any_system_with_other_layers(tmp_path):
    forward = pyproj.Transformer.from_crs(4326, 3035, always_xy=True)  # its northing comes first
    projected = {
        name: shapely.transform(shape, forward.transform, interleaved=False)
        for name, shape in TWO.items()
    }
    path = write_layer(tmp_path / "r.gpkg", DOT, "Point", layer="stations")
    write_layer(path, {"note": None}, "None", layer="notes")
    write_layer(path, DOT, "Unknown", layer="anything")
    assert_two(write_layer(path, projected, "Unknown", "EPSG:3035", layer="zones"))
    assert_two(write_layer(tmp_path / "undeclared.gpkg", crs=None))
    with pytest.raises(InputError, match="not in degrees"):
        read_regions(write_layer(tmp_path / "metres.gpkg", projected, crs=None))
    with pytest.raises(InputError, match="holds no polygons"):
        read_regions(write_layer(tmp_path / "points.gpkg", DOT, "Point"))


def test_several_layers_are_named_and_one_is_chosen(tmp_path):
    path = write_layer(tmp_path / "a:b.gpkg", {"all": shapely.box(0, 40, 9, 50)}, layer="country")
    write_layer(path, layer="zones: 2020")
    with pytest.raises(InputError, match="several layers of polygons: country, zones: 2020"):
        read_regions(path)
    with pytest.raises(InputError, match="no polygons named 'zone', only country, zones"):
        read_regions(f"{path}:zone")
    assert_two(f"{path}:Zones: 2020")
    assert polygons_file(f"{path}:zones: 2020") == str(path) and polygons_file(path) == path

    parts = shapefile_parts(tmp_path)
    members = named("old/zones", parts | {".dbf": b""}) | named("new/zones", parts)
    archive = write_zip(tmp_path / "r.zip", members | {"all.gpkg": path.read_bytes()})
    with pytest.raises(InputError, match="country, zones: 2020, new/zones, old/zones"):
        read_regions(archive)
    assert_two(f"{archive}:new/zones")
    assert read_regions(f"{archive}:country").names == ("all",)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_names_keep_their_accents_and_degrees_need_no_prj(tmp_path, encoding):
    parts = shapefile_parts(tmp_path, encoding=encoding)
    marked = b"\xef\xbb\xbf" + parts[".prj"]
    for changes in ({}, {".cpg": None}, {".cpg": b"UTF-8"}, {".prj": None}, {".prj": marked}):
        assert_two(write_zip(tmp_path / "r.zip", named("zones", parts | changes)))


def test_damaged_shapefiles_are_refused_for_their_cause(tmp_path):
    parts = shapefile_parts(tmp_path)
    one_row = parts[".dbf"][:4] + b"\1" + parts[".dbf"][5:]
    cases = [({".dbf": one_row}, "2 shapes, but its .dbf file has 1 rows")]
    cases += [({".prj": b"Lambert, I think"}, r"\.prj file")]
    for suffix in (".shp", ".shx", ".dbf"):
        cases += [({suffix: None}, f"has no {suffix} file")]
        cases += [({suffix: parts[suffix][:end]}, f"{suffix} file .* cut short") for end in (0, -8)]
    for changes, message in cases:
        with pytest.raises(InputError, match=message):
            read_regions(write_zip(tmp_path / "r.zip", named("zones", parts | changes)))


def test_damaged_archives_and_geopackages_are_refused_for_their_cause(tmp_path, monkeypatch):
    whole = (FAULTS / "13_regions.zip").read_bytes()
    flags = whole.index(b"PK\1\2") + 8
    package = write_layer(tmp_path / "r.gpkg").read_bytes()
    for name, data, message in (
        ("r.zip", whole[:-30], "damaged or cut short"),
        ("r.zip", whole[:60] + b"wrong" + whole[65:], "damaged or cut short"),
        ("r.zip", whole[:flags] + b"\1" + whole[flags + 1 :], "encrypted"),
        ("r.gpkg", package[:-5000], "cut short"),
        ("r.dbf", b"", "Give the .shp file"),
    ):
        (tmp_path / name).write_bytes(data)
        with pytest.raises(InputError, match=message):
            read_regions(tmp_path / name)
    monkeypatch.setattr(polygon_files, "MAX_UNPACKED_BYTES", 800)
    with pytest.raises(InputError, match="unpacks to"):
        read_regions(FAULTS / "13_regions.zip")
