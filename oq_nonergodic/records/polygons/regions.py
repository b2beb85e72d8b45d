"""The polygons of regions: their names, their coordinates in degrees, and their checks."""

from typing import Any

import numpy as np
import shapely
import shapely.geometry

from oq_nonergodic import notices
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.io.files import PathLike
from oq_nonergodic.model.regions import Regions
from oq_nonergodic.records.polygons.files import read_features, split_layer

MAX_REGIONS = 5000
#: Overlaps below this share of the smaller polygon are taken for slivers from digitizing.
_SLIVER = 0.02
_NAME_PROPERTIES = ("id", "name", "region", "zone", "code")


def polygons_file(path: PathLike) -> PathLike:
    """Return the file that FILE or FILE:LAYER names."""
    return split_layer(path)[0]


def _name(feature: dict[str, Any], position: int) -> str:
    properties = {key.lower(): value for key, value in (feature.get("properties") or {}).items()}
    candidates = [properties.get(key) for key in _NAME_PROPERTIES] + [feature.get("id")]
    return next((str(value) for value in candidates if value is not None), f"polygon {position}")


def _to_degrees(polygon: shapely.Geometry, system: str, path: PathLike) -> shapely.Geometry:
    import pyproj

    try:
        transformer = pyproj.Transformer.from_crs(system, "EPSG:4326", always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(
            f"{path}: unknown coordinate system {str(system)[:80]!r}. Correct the .prj file or "
            "the crs member, or convert to WGS 84."
        ) from None
    if pyproj.CRS(system).is_projected:  # straight edges bend; follow them
        polygon = shapely.segmentize(polygon, polygon.length / 500)
    return shapely.transform(polygon, lambda xy: np.column_stack(transformer.transform(*xy.T)))


def _across_antimeridian(polygon: shapely.Geometry) -> shapely.Geometry:
    """Move to longitudes of 0 to 360 a polygon with an edge that jumps across the antimeridian."""
    rings = shapely.get_rings(shapely.get_parts(polygon))
    steps = np.concatenate([np.abs(np.diff(shapely.get_coordinates(ring)[:, 0])) for ring in rings])
    if not ((steps > 180) & (steps < 360)).any():
        return polygon
    return shapely.transform(polygon, lambda xy: np.column_stack([xy[:, 0] % 360, xy[:, 1]]))


def _polygon(geometry: Any, name: str, system: str | None, path: PathLike) -> shapely.Geometry:
    if geometry is None:
        raise InputError(f"{path}: region {name} has no shape, or a damaged one. Remove it.")
    try:
        polygon = shapely.force_2d(shapely.geometry.shape(geometry))
    except (ValueError, TypeError, AttributeError, KeyError, shapely.errors.ShapelyError) as error:
        raise InputError(f"{path}: region {name} has an invalid ring ({error}). Mend it.") from None
    if polygon.geom_type not in ("Polygon", "MultiPolygon") or polygon.is_empty:
        raise InputError(f"{path}: region {name} is a {polygon.geom_type} without area. Remove it.")
    if not np.isfinite(shapely.get_coordinates(polygon)).all():
        raise InputError(f"{path}: region {name} has a coordinate that is not finite. Mend it.")
    if system:
        polygon = _to_degrees(polygon, system, path)
    west, south, east, north = polygon.bounds
    if not (west >= -360 and east <= 360 and south >= -90 and north <= 90):
        raise InputError(
            f"{path}: region {name} is not in degrees of longitude and latitude. "
            "Declare the coordinate system (a .prj file, or a crs member), or convert to WGS 84."
        )
    polygon = _across_antimeridian(polygon)
    if not polygon.is_valid:
        reason = shapely.is_valid_reason(polygon)
        raise InputError(f"{path}: region {name} has an invalid ring ({reason}). Mend it.")
    return polygon


def _check_overlaps(regions: Regions, path: PathLike) -> None:
    polygons, slivers, overlaps = regions.polygons, [], []
    for first, second in shapely.STRtree(polygons).query(polygons, "intersects").T:
        if first < second:
            common = polygons[first].intersection(polygons[second]).area
            share = common / min(polygons[first].area, polygons[second].area)
            pair = f"{regions.names[first]} and {regions.names[second]}"
            if share > _SLIVER:
                overlaps.append(f"{pair} ({share:.0%})")
            elif share > 1e-9:
                slivers.append(pair)
    if overlaps:
        raise InputError(f"{path}: regions overlap: {listing(overlaps)}. Make them disjoint.")
    if slivers:
        text = f"regions overlap slightly: {listing(slivers)}. There, the first name holds."
        notices.warn("overlapping-regions", text, path)


def read_regions(path: PathLike) -> Regions:
    """Read polygons. Features with the same name form one region.

    ``path`` is GeoJSON, a shapefile, a GeoPackage or a zip archive of those. FILE:LAYER chooses
    among several layers of polygons.
    """
    features, system = read_features(path)
    if not 0 < len(features) <= MAX_REGIONS:
        raise InputError(f"{path} has {len(features)} polygons. Give 1 to {MAX_REGIONS}.")
    pieces: dict[str, list[shapely.Geometry]] = {}
    for position, feature in enumerate(features, 1):
        if not isinstance(feature, dict):
            raise InputError(f"{path}: feature {position} is not a GeoJSON object. Remove it.")
        name = _name(feature, position)
        polygon = _polygon(feature.get("geometry", feature), name, system, path)
        pieces.setdefault(name, []).append(polygon)
    if shared := [name for name, parts in pieces.items() if len(parts) > 1]:
        text = f"features that share a name form one region: {listing(shared)}."
        notices.warn("joined-regions", text, path)
    names = tuple(sorted(pieces))
    regions = Regions(names, tuple(shapely.union_all(pieces[name]) for name in names))
    _check_overlaps(regions, path)
    return regions
