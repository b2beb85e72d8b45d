"""Reading HAZ45's adjustment files: one site, one period and one magnitude in each."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from oq_nonergodic import notices
from oq_nonergodic.errors import InputError
from oq_nonergodic.geometry import wrap
from oq_nonergodic.io.files import PathLike, decode, read_bytes
from oq_nonergodic.io.provenance import Provenance, provenance_of
from oq_nonergodic.tables.grid import Grid
from oq_nonergodic.tables.sites import Sites

#: A coordinate may be this share of a cell away from its node, for rounding.
_OFF_NODE = 0.05
_LARGEST_ADJUSTMENT = 20.0

#: A line's number, and its cells.
Line = tuple[int, list[str]]


@dataclass(frozen=True)
class AdjustmentFile:
    """One file's ln adjustments, as ``values`` with axes (latitude, longitude, realization)."""

    site: tuple[float, float]
    grid: Grid
    values: np.ndarray
    path: PathLike
    provenance: Provenance


def fortran_number(text: str) -> float:
    """Read a number, with Fortran's exponents: 1.5D-3, and 0.1-100 where the E does not fit."""
    if "_" in text:
        raise ValueError(text)
    text = text.replace("\N{MINUS SIGN}", "-").upper().replace("D", "E")
    return float(re.sub(r"(?<=\d)([+-]\d{3})$", r"E\1", text))


def _lines(text: str) -> list[Line]:
    """Return the number and the cells of each line that has any, whatever its separators."""
    text = text.replace(",", " " if re.search(r"\d\.\d", text) else ".").replace(";", " ")
    rows = (
        (number, line.replace('"', " ").split()) for number, line in enumerate(text.split("\n"), 1)
    )
    return [(number, cells) for number, cells in rows if cells]


def _numbers(path: PathLike, line: Line, count: int, what: str, exact: bool = False) -> list[float]:
    number, cells = line
    try:
        values = [fortran_number(cell) for cell in cells[:count]]
    except ValueError:
        values = []
    if len(values) != count or (exact and len(cells) != count) or not np.isfinite(values).all():
        raise InputError(
            f"{path}, line {number}: expected {count} finite numbers ({what}), found "
            f"{' '.join(cells)[:80]!r}. Correct the line."
        )
    return values


def _by_coordinates(path: PathLike, rows: np.ndarray, header: Grid) -> tuple[Grid, np.ndarray]:
    """Return the grid that the rows' own coordinates form, and each row's node."""
    east, north = header.steps(np.zeros(len(rows), dtype=int), rows[:, 1], rows[:, 2])
    column, row = np.round(east - east.min()), np.round(north - north.min())
    node = (row * header.columns + column).astype(int)
    shift_east, shift_north = np.mean(east - column), np.mean(north - row)
    shift = max(abs(shift_east), abs(shift_north))
    scatter = max(np.abs(east - column - shift_east).max(), np.abs(north - row - shift_north).max())
    in_order = np.arange(header.nodes)
    fills_grid = column.max() < header.columns and np.array_equal(np.sort(node), in_order)
    if scatter > _OFF_NODE or not fills_grid or shift > 1 + _OFF_NODE:
        raise InputError(
            f"{path}: the rows' coordinates (longitude, then latitude) do not form the header's "
            f"{header.columns} by {header.rows} grid. Correct them, or give --by-position to "
            "ignore them as HAZ45 does."
        )
    if not np.array_equal(node, in_order):
        notices.warn(
            "rows-out-of-order",
            "the rows are not in HAZ45's order, so HAZ45 misplaces them. Using their coordinates.",
            path,
        )
    if shift <= _OFF_NODE:
        return header, node
    notices.warn(
        "shifted-grid",
        f"the coordinates lie {shift_east:.2f} cells east and {shift_north:.2f} north of the "
        "header's cell centres, where HAZ45 puts the values. Using the coordinates.",
        path,
    )
    west = header.west + shift_east * header.lon_step
    south = header.south + shift_north * header.lat_step
    return replace(header, west=west, south=south), node


def _header_grid(path: PathLike, line: Line) -> tuple[Grid, int]:
    """Return the grid of the cells' centres, and the number of realizations."""
    columns, rows, lon_step, lat_step, west, south, realizations = _numbers(
        path, line, 7, "nLon nLat dLon dLat lon0 lat0 nReal"
    )
    whole = all(count >= 1 and count == int(count) for count in (columns, rows, realizations))
    if not whole or min(lon_step, lat_step) <= 0:
        raise InputError(
            f"{path}, line {line[0]}: the counts and steps must be positive. Correct the line."
        )
    first_lon, first_lat = np.array([west + lon_step / 2]), np.array([south + lat_step / 2])
    grid = Grid(first_lon, first_lat, lon_step, lat_step, int(columns), int(rows))
    return grid, int(realizations)


def _cell_rows(path: PathLike, lines: list[Line], grid: Grid, realizations: int) -> np.ndarray:
    """Return each cell's index, longitude, latitude and adjustments."""
    if len(lines) != grid.nodes:
        raise InputError(
            f"{path} has {len(lines)} rows under its titles, but its header announces "
            f"{grid.columns} by {grid.rows} cells. It may be truncated: copy it again."
        )
    what = f"an index, two coordinates and {realizations} adjustments"
    rows = np.array([_numbers(path, line, 3 + realizations, what, exact=True) for line in lines])
    if len(huge := np.flatnonzero(np.abs(rows[:, 3:]).max(axis=1) > _LARGEST_ADJUSTMENT)):
        raise InputError(
            f"{path}, line {lines[huge[0]][0]}: an adjustment beyond {_LARGEST_ADJUSTMENT:g} ln "
            "units looks like a code for a missing value. Give every cell a value."
        )
    return rows


def read_adjustments(path: PathLike, by_position: bool = False) -> AdjustmentFile:
    """Read one file, placing each row at its own coordinates unless ``by_position``."""
    data = read_bytes(path)
    lines = _lines(decode(data, path))
    if len(lines) < 4:
        raise InputError(
            f"{path} is too short for a HAZ45 adjustment file: it has {len(lines)} lines."
        )
    site_line, grid_line, _titles, *cell_lines = lines
    lon, lat = _numbers(path, site_line, 2, "the site's longitude and latitude")
    grid, realizations = _header_grid(path, grid_line)
    rows = _cell_rows(path, cell_lines, grid, realizations)
    east, north = grid.steps(np.zeros(1, int), np.array([lon]), np.array([lat]))
    if abs(lat) > 90 or not grid.contains(east, north)[0]:
        notices.warn(
            "site-outside-grid",
            f"the site ({lon:g}, {lat:g}) is outside the grid. Is longitude first?",
            path,
        )
    node = np.arange(grid.nodes)
    if not by_position:
        grid, node = _by_coordinates(path, rows, grid)
    values = rows[np.argsort(node), 3:].reshape(grid.rows, grid.columns, -1)
    return AdjustmentFile((float(wrap(lon)), lat), grid, values, path, provenance_of(path, data))


def _geometry(file: AdjustmentFile) -> list[float]:
    grid = file.grid
    nodes = grid.west[0], grid.south[0], grid.lon_step, grid.lat_step
    return [*file.site, *nodes, *file.values.shape]


def stack(files: Sequence[AdjustmentFile], vs30: float | None) -> tuple[Sites, Grid, np.ndarray]:
    """Join one file for each magnitude into the site, grid and values of a net table."""
    first = files[0]
    for file in files:
        if not np.allclose(_geometry(file), _geometry(first), rtol=0, atol=1e-4):
            raise InputError(
                f"{file.path} and {first.path} differ in their site, grid or number of "
                "realizations. Import only the files of one site and period together."
            )
    lon, lat = first.site
    sites = Sites(np.array([lon]), np.array([lat]), np.array([vs30 or np.nan]))
    values = np.stack([file.values for file in files], axis=2)[None, None]
    return sites, first.grid, values.astype(np.float32)
