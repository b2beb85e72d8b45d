"""The files that hold polygons: GeoJSON, shapefiles, GeoPackages, and zip archives of those."""

import json
import lzma
import os
import re
import shutil
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from oq_nonergodic import notices
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.io.files import PathLike, decode, read_bytes
from oq_nonergodic.io.places import scratch_folder

MAX_UNPACKED_BYTES, MAX_UNPACKED_FILES = 500 * 10**6, 2000
_GEOJSON = (".geojson", ".json")
_SIDECARS = (".shx", ".dbf", ".prj", ".cpg")
_SHAPEFILE, _GEOPACKAGE = "ESRI Shapefile", "GPKG"
_ZIP_MARK, _SQLITE_MARK, _SHAPEFILE_MARK = b"PK", b"SQLite format 3\0", b"\0\0\x27\x0a"
#: A shapefile's codes for points, lines and multipoints: plain, with heights and with measures.
_SHAPES_WITHOUT_AREA = {1, 3, 8, 11, 13, 18, 21, 23, 28}
#: The byte of a .dbf file that names its code page, or is zero.
_CODE_PAGE_BYTE = 29


class Features(NamedTuple):
    """Features as in GeoJSON, and their coordinate system if the file declares one."""

    features: list[Any]
    system: str | None


@dataclass(frozen=True)
class _Layer:
    """Polygons that are yet to be read. ``names`` all choose them, from shortest to fullest."""

    names: tuple[str, ...]
    read: Callable[[], Features]


def split_layer(path: PathLike) -> tuple[PathLike, str | None]:
    """Return the file and the layer of FILE:LAYER. A file's own name may hold a colon."""
    text = os.fspath(path)
    if os.path.exists(text):
        return path, None
    for colon in reversed([found.start() for found in re.finditer(":", text)]):
        if os.path.isfile(text[:colon]):
            return text[:colon], text[colon + 1 :].strip() or None
    return path, None


def read_features(path: PathLike) -> Features:
    """Read a file's one layer of polygons, or the one that FILE:LAYER names."""
    file, wanted = split_layer(path)
    with scratch_folder() as scratch:
        return _choose(_layers(Path(file), scratch), wanted, file).read()


def _layers(file: Path, scratch: Path) -> list[_Layer]:
    head, suffix, label = _head(file), file.suffix.lower(), str(file)
    if head.startswith(_ZIP_MARK) or suffix == ".zip":
        return _archive_layers(file, scratch)
    if head.startswith(_SQLITE_MARK) or suffix == ".gpkg":
        return _geopackage_layers(file, label)
    if suffix in _SIDECARS:
        raise InputError(f"{file} is only a part of a shapefile. Give the .shp file.")
    read = _read_shapefile if suffix == ".shp" else _read_geojson
    return [_Layer((file.stem, file.name), partial(read, file, label))]


def _head(file: Path) -> bytes:
    """Return a file's first bytes, which hold the header of each binary format."""
    try:
        with open(file, "rb") as stream:
            return stream.read(100)
    except FileNotFoundError:
        raise InputError(f"{file} does not exist. Check the name and the folder.") from None
    except OSError as error:
        raise InputError(f"Cannot read {file}: {error.strerror}.") from None


def _choose(layers: list[_Layer], wanted: str | None, file: PathLike) -> _Layer:
    if not layers:
        raise InputError(
            f"{file} holds no polygons. Give GeoJSON, a shapefile or a GeoPackage with polygons, "
            "or a zip archive of one."
        )
    found = layers
    if wanted is not None:
        found = [layer for layer in layers if wanted in layer.names] or [
            layer for layer in layers if wanted.casefold() in map(str.casefold, layer.names)
        ]
    if len(found) == 1:
        return found[0]
    names = [_own_name(layer, layers) for layer in found or layers]
    problem = "several layers of polygons:" if found else f"no polygons named {wanted!r}, only"
    raise InputError(
        f'{file} has {problem} {listing(names, 40)}. Choose one, as in "{file}:{names[0]}".'
    )


def _own_name(layer: _Layer, layers: list[_Layer]) -> str:
    """Return a layer's shortest name that no other has."""
    taken = {name for other in layers if other is not layer for name in other.names}
    return next((name for name in layer.names if name not in taken), layer.names[-1])


def _archive_layers(archive: Path, scratch: Path) -> list[_Layer]:
    layers = []
    for member, file in _unpack(archive, scratch).items():
        label, names = f"{member} in {archive}", (member.stem, member.name)
        names_in_full = (*names, str(member.with_suffix("")), str(member))
        if file.suffix == ".gpkg":
            for layer in _geopackage_layers(file, label):
                inner = layer.names[0]
                layers.append(_Layer((inner, *names_in_full, f"{member}:{inner}"), layer.read))
        elif file.suffix == ".shp" and not _is_without_area(file):
            layers.append(_Layer(names_in_full, partial(_read_shapefile, file, label)))
        elif file.suffix in _GEOJSON and _may_be_polygons(file, label):
            layers.append(_Layer(names_in_full, partial(_read_geojson, file, label)))
        elif file.suffix == ".shx" and not file.with_suffix(".shp").exists():
            raise InputError(f"{label} has no .shp file beside it. Zip the whole shapefile.")
    return layers


def _unpack(archive: Path, scratch: Path) -> dict[PurePosixPath, Path]:
    """Unpack what may hold polygons. The copies are named by number, never by the archive."""
    numbers: dict[str, int] = {}
    copies = {}
    try:
        with zipfile.ZipFile(archive) as opened:
            for member, entry in _members(opened, archive):
                number = numbers.setdefault(str(member.with_suffix("")).casefold(), len(numbers))
                copies[member] = scratch / f"{number}{member.suffix.lower()}"
                if copies[member].exists():
                    raise InputError(f"{archive} holds {member} twice. Remove one.")
                with opened.open(entry) as source, open(copies[member], "wb") as target:
                    shutil.copyfileobj(source, target)
    except InputError:
        raise
    except NotImplementedError as error:
        raise InputError(f"Cannot unpack {archive}: {error}. Unpack it yourself.") from None
    except (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, ValueError) as error:
        raise InputError(
            f"The zip archive {archive} is damaged or cut short ({error}). Get it again."
        ) from None
    return copies


def _members(opened: zipfile.ZipFile, archive: Path) -> list[tuple[PurePosixPath, zipfile.ZipInfo]]:
    """Return the entries to unpack, having checked their size. No more than that is ever read."""
    members = []
    for entry in sorted(opened.infolist(), key=lambda entry: entry.filename):
        member = PurePosixPath(entry.filename.replace("\\", "/"))
        from_finder = "__MACOSX" in member.parts or member.name.startswith("._")
        is_known = member.suffix.lower() in (".shp", ".gpkg", *_SIDECARS, *_GEOJSON)
        if is_known and not from_finder and not entry.is_dir():
            members.append((member, entry))
    if any(entry.flag_bits & 1 for _, entry in members):
        raise InputError(f"{archive} is encrypted. Unpack it with its password.")
    size = sum(entry.file_size for _, entry in members)
    if size > MAX_UNPACKED_BYTES or len(members) > MAX_UNPACKED_FILES:
        raise InputError(
            f"{archive} unpacks to {size / 1e6:,.0f} MB in {len(members):,} files; the limits are "
            f"{MAX_UNPACKED_BYTES / 1e6:.0f} MB and {MAX_UNPACKED_FILES:,}. Zip the polygons alone."
        )
    return members


def _read_geojson(file: Path, label: str) -> Features:
    try:
        document = json.loads(decode(read_bytes(file), label))
        features = document["features"] if document["type"] == "FeatureCollection" else [document]
        system = ((document.get("crs") or {}).get("properties") or {}).get("name")
        return Features(list(features), system)
    except (json.JSONDecodeError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{label} is not valid GeoJSON ({error}). Export it again.") from None


def _may_be_polygons(file: Path, label: str) -> bool:
    """Tell whether a GeoJSON file in an archive may hold polygons, even if it is damaged."""
    return bool(re.search(r'"type"\s*:\s*"(Multi)?Polygon"', decode(read_bytes(file), label)))


def _is_without_area(shapefile: Path) -> bool:
    return int.from_bytes(_head(shapefile)[32:36], "little") in _SHAPES_WITHOUT_AREA


def _read_shapefile(file: Path, label: str) -> Features:
    """Read a shapefile. GDAL would pass over a part that is missing or cut short."""
    _check_length(file, label, ".shp")
    index, attributes, projection, code_page = (_beside(file, suffix) for suffix in _SIDECARS)
    if index is None or attributes is None:
        missing = ".shx" if index is None else ".dbf"
        raise InputError(f"The shapefile {label} has no {missing} file. Keep its parts together.")
    _check_length(index, label, ".shx")
    _check_attributes(attributes, label, shapes=(index.stat().st_size - 100) // 8)
    with _opened(file, label, _SHAPEFILE) as layer:
        features, system = _features(layer)
    if projection and projection.stat().st_size and not system:
        # GDAL reads neither a byte-order mark nor every dialect. PROJ is asked about the text.
        system = decode(read_bytes(projection), f"The .prj file of {label}").strip() or None
    is_declared = bool(code_page or _head(attributes)[_CODE_PAGE_BYTE])
    _mend_text(features, file, label, is_declared)
    return Features(features, system)


def _beside(shapefile: Path, suffix: str) -> Path | None:
    candidates = (shapefile.with_suffix(ending) for ending in (suffix, suffix.upper()))
    return next((file for file in candidates if file.is_file()), None)


def _damaged(label: str, suffix: str) -> InputError:
    return InputError(
        f"The {suffix} file of the shapefile {label} is damaged or cut short. Get it again."
    )


def _check_length(file: Path, label: str, suffix: str) -> None:
    """Check a .shp or .shx file against its header, which counts its 16-bit words."""
    head = _head(file)
    declared = max(2 * int.from_bytes(head[24:28], "big"), 100)
    if not head.startswith(_SHAPEFILE_MARK) or file.stat().st_size < declared:
        raise _damaged(label, suffix)


def _check_attributes(file: Path, label: str, shapes: int) -> None:
    """Check a .dbf file against its header, and that it has a row for each shape."""
    rows, header_bytes, row_bytes = struct.unpack_from("<IHH", _head(file).ljust(12, b"\0"), 4)
    if not 32 <= header_bytes <= file.stat().st_size - rows * row_bytes:
        raise _damaged(label, ".dbf")
    if rows != shapes:
        raise InputError(
            f"The shapefile {label} has {shapes} shapes, but its .dbf file has {rows} rows. "
            "Export it again."
        )


def _mend_text(features: list[Any], file: Path, label: str, is_declared: bool) -> None:
    """Decode the text that GDAL could not: it reads that as Latin-1, or leaves it out."""
    with _opened(file, label, _SHAPEFILE, encoding="ISO-8859-1") as layer:
        rows = [list(feature.properties.values()) for feature in layer]
    guessed = []
    for feature, row in zip(features, rows, strict=True):
        properties = feature["properties"]
        for (key, value), latin in zip(list(properties.items()), row, strict=False):
            if isinstance(latin, str) and not latin.isascii() and value in (None, latin):
                try:
                    properties[key] = latin.encode("latin-1").decode()
                except UnicodeError:
                    properties[key] = latin
                    if value is None or not is_declared:
                        guessed.append(latin)
    if guessed:
        notices.warn(
            "guessed-encoding",
            f"The shapefile {label} declares no encoding that fits its text: reading it as "
            f"Latin-1, as in {guessed[0]!r}. If that is wrong, name the encoding in its .cpg file.",
        )


def _geopackage_layers(file: Path, label: str) -> list[_Layer]:
    import fiona

    head = _head(file)
    page_bytes, pages = int.from_bytes(head[16:18], "big"), int.from_bytes(head[28:32], "big")
    if not head.startswith(_SQLITE_MARK) or file.stat().st_size < page_bytes * pages:
        raise InputError(f"{label} is not a GeoPackage, or is cut short. Get it again.")
    with _gdal_errors(label):
        names = fiona.listlayers(file.resolve())
    return [
        _Layer((name,), partial(_read_geopackage, file, label, name))
        for name in names
        if _has_polygons(file, label, name)
    ]


def _has_polygons(file: Path, label: str, name: str) -> bool:
    with _opened(file, label, _GEOPACKAGE, layer=name) as layer:
        if re.search("Point|Line|None", str(layer.schema["geometry"])):
            return False
        return any(feature.geometry and "Polygon" in feature.geometry.type for feature in layer)


def _read_geopackage(file: Path, label: str, name: str) -> Features:
    with _opened(file, label, _GEOPACKAGE, layer=name) as layer:
        features, system = _features(layer)
        if len(features) < len(layer):
            raise InputError(
                f"{label} is damaged: only {len(features)} of the {len(layer)} features of {name} "
                "can be read. Export it again."
            )
    # A GeoPackage must name a system, and has two that stand for none.
    is_undefined = re.match(r'\w+\["Undefined', system or "", re.IGNORECASE)
    return Features(features, None if is_undefined else system)


@contextmanager
def _gdal_errors(label: str) -> Iterator[None]:
    from fiona._err import CPLE_BaseError
    from fiona.errors import FionaError

    try:
        yield
    except InputError:
        raise
    except (FionaError, CPLE_BaseError, ValueError, LookupError) as error:
        raise InputError(f"Cannot read {label} ({error}). Export it again.") from None


@contextmanager
def _opened(file: Path, label: str, driver: str, **options: str) -> Iterator[Any]:
    import fiona

    with _gdal_errors(label), fiona.open(file.resolve(), enabled_drivers=[driver], **options) as f:
        yield f


def _features(layer: Any) -> Features:
    features = [{"geometry": one.geometry, "properties": dict(one.properties)} for one in layer]
    return Features(features, layer.crs_wkt or None)
