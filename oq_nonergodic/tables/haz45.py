"""HAZ45's adjustment files: one site, one period and one magnitude in each."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from oq_nonergodic.errors import InputError
from oq_nonergodic.geometry import wrap
from oq_nonergodic.interpolation import hats
from oq_nonergodic.io.files import PathLike, read_text
from oq_nonergodic.tables.grid import Grid
from oq_nonergodic.tables.lookup import look_up_points
from oq_nonergodic.tables.sites import Sites
from oq_nonergodic.tables.table import BILINEAR, CLOSEST, Table

MAX_CELLS, MAX_REALIZATIONS, MAGNITUDE_FILES = 55, 100, 4
DEFAULT_MAGNITUDES = (5.0, 6.0, 7.0, 8.0)
#: A coordinate may be this share of a cell away from its node, for rounding.
_OFF_NODE = 0.05
_LARGEST_ADJUSTMENT = 20.0
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class AdjustmentFile:
    """One file. ``values`` has axes (latitude, longitude, realization)."""

    site: tuple[float, float]
    grid: Grid
    values: np.ndarray


def fortran_number(text: str) -> float:
    """Read a number, with Fortran's exponents: 1.5D-3, and 0.1-100 where the E does not fit."""
    if "_" in text:
        raise ValueError(text)
    text = text.replace("\N{MINUS SIGN}", "-").upper().replace("D", "E")
    return float(re.sub(r"(?<=\d)([+-]\d{3})$", r"E\1", text))


def _lines(path: PathLike) -> list[tuple[int, list[str]]]:
    text = read_text(path)
    text = text.replace(",", " " if re.search(r"\d\.\d", text) else ".").replace(";", " ")
    rows = (
        (number, line.replace('"', " ").split()) for number, line in enumerate(text.split("\n"), 1)
    )
    return [(number, cells) for number, cells in rows if cells]


def _numbers(
    path: PathLike, line: tuple[int, list[str]], count: int, what: str, exact: bool = False
) -> list[float]:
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
    site = np.zeros(len(rows), dtype=int)
    east, north = header.steps(site, rows[:, 1], rows[:, 2])
    column, row = np.round(east - east.min()), np.round(north - north.min())
    shift_east, shift_north = np.mean(east - column), np.mean(north - row)
    node = (row * header.columns + column).astype(int)
    on_nodes = max(
        np.abs(east - column - shift_east).max(), np.abs(north - row - shift_north).max()
    )
    whole = column.max() < header.columns and np.array_equal(np.sort(node), np.arange(header.nodes))
    if on_nodes > _OFF_NODE or not whole or max(abs(shift_east), abs(shift_north)) > 1 + _OFF_NODE:
        raise InputError(
            f"{path}: the rows' coordinates (longitude, then latitude) do not form the header's "
            f"{header.columns} by {header.rows} grid. Correct them, or give --by-position to "
            "ignore them as HAZ45 does."
        )
    if not np.array_equal(node, np.arange(header.nodes)):
        log.warning(
            "%s: the rows are not in HAZ45's order, so HAZ45 misplaces them. Using their "
            "coordinates.",
            path,
        )
    if max(abs(shift_east), abs(shift_north)) <= _OFF_NODE:
        return header, node
    log.warning(
        "%s: the coordinates lie %.2f cells east and %.2f north of the header's cell centres, "
        "where HAZ45 puts the values. Using the coordinates.",
        path,
        shift_east,
        shift_north,
    )
    west, south = (
        header.west + shift_east * header.lon_step,
        header.south + shift_north * header.lat_step,
    )
    return Grid(west, south, header.lon_step, header.lat_step, header.columns, header.rows), node


def read_adjustments(path: PathLike, by_position: bool = False) -> AdjustmentFile:
    """Read one file, placing each row at its own coordinates unless ``by_position``."""
    lines = _lines(path)
    if len(lines) < 4:
        raise InputError(
            f"{path} is too short for a HAZ45 adjustment file: it has {len(lines)} lines."
        )
    lon, lat = _numbers(path, lines[0], 2, "the site's longitude and latitude")
    *counts, lon_step, lat_step, west, south, draws = _numbers(
        path, lines[1], 7, "nLon nLat dLon dLat lon0 lat0 nReal"
    )
    if not all(x >= 1 and x == int(x) for x in (*counts, draws)) or min(lon_step, lat_step) <= 0:
        raise InputError(
            f"{path}, line {lines[1][0]}: the counts and steps must be positive. Correct the line."
        )
    corner = np.array([west + lon_step / 2]), np.array([south + lat_step / 2])
    grid = Grid(*corner, lon_step, lat_step, int(counts[0]), int(counts[1]))
    if len(lines) - 3 != grid.nodes:
        raise InputError(
            f"{path} has {len(lines) - 3} rows under its titles, but its header announces "
            f"{grid.columns} by {grid.rows} cells. It may be truncated: copy it again."
        )
    what = f"an index, two coordinates and {draws:.0f} adjustments"
    rows = np.array([_numbers(path, line, 3 + int(draws), what, exact=True) for line in lines[3:]])
    if len(huge := np.flatnonzero(np.abs(rows[:, 3:]).max(axis=1) > _LARGEST_ADJUSTMENT)):
        raise InputError(
            f"{path}, line {lines[3 + huge[0]][0]}: an adjustment beyond "
            f"{_LARGEST_ADJUSTMENT:g} ln "
            "units looks like a code for a missing value. Give every cell a value."
        )
    if (
        abs(lat) > 90
        or not grid.contains(*grid.steps(np.zeros(1, int), np.array([lon]), np.array([lat])))[0]
    ):
        log.warning(
            "%s: the site (%g, %g) is outside the grid. Is longitude first?", path, lon, lat
        )
    node = np.arange(grid.nodes)
    if not by_position:
        grid, node = _by_coordinates(path, rows, grid)
    values = rows[np.argsort(node), 3:].reshape(grid.rows, grid.columns, -1)
    return AdjustmentFile((float(wrap(lon)), lat), grid, values)


def stack(
    files: Sequence[AdjustmentFile], paths: Sequence[PathLike], vs30: float | None
) -> tuple[Sites, Grid, np.ndarray]:
    """Return the site, the grid and the net values of one file per magnitude."""

    def signature(file: AdjustmentFile) -> list[float]:
        grid = file.grid
        return [
            *file.site,
            grid.west[0],
            grid.south[0],
            grid.lon_step,
            grid.lat_step,
            *file.values.shape,
        ]

    for file, path in zip(files, paths, strict=True):
        if not np.allclose(signature(file), signature(files[0]), rtol=0, atol=1e-4):
            raise InputError(
                f"{path} and {paths[0]} differ in their site, grid or number of realizations. "
                "Import only the files of one site and period together."
            )
    lon, lat = files[0].site
    sites = Sites(np.array([lon]), np.array([lat]), np.array([vs30 or np.nan]))
    values = np.stack([file.values for file in files], axis=2)[None, None]
    return sites, files[0].grid, values.astype(np.float32)


def _check_exportable(table: Table, grid: Grid, magnitudes: np.ndarray) -> None:
    step = np.ceil(100 * grid.lon_step * max(grid.columns, grid.rows) / (MAX_CELLS - 4)) / 100
    problems = [
        (
            max(grid.columns, grid.rows) > MAX_CELLS,
            f"it has {grid.columns} by {grid.rows} nodes, and HAZ45 takes {MAX_CELLS} by "
            f"{MAX_CELLS}. "
            f"Rebuild it for one site with --spacing {max(step, 0.2):g}, or a smaller "
            "--max-distance",
        ),
        (
            table.realizations > MAX_REALIZATIONS,
            f"it has {table.realizations} realizations, and HAZ45 takes {MAX_REALIZATIONS}. "
            "Rebuild it with --realizations 100",
        ),
        (
            table.lookup != CLOSEST,
            "HAZ45 reads at the closest point. Rebuild it with --lookup closest",
        ),
        (
            table.remainder_in_sigma,
            "HAZ45 cannot vary sigma by source. Rebuild it without --nine-branches",
        ),
        (
            len(magnitudes) != MAGNITUDE_FILES or not np.all(np.diff(magnitudes) > 0),
            f"HAZ45 takes exactly {MAGNITUDE_FILES} rising magnitudes. Give them with --magnitudes",
        ),
    ]
    for found, problem in problems:
        if found:
            raise InputError(f"Cannot export {table.name}: {problem}.")


def export_texts(
    table: Table, site: int, imt: str, magnitudes: Sequence[float] | None = None
) -> dict[float, str]:
    """Return the text of the four files of one site and IMT, by magnitude."""
    grid, own = table.window(site), table.magnitudes
    default = own if own is not None and len(own) == MAGNITUDE_FILES else DEFAULT_MAGNITUDES
    chosen = np.array(default if magnitudes is None else magnitudes, dtype=float)
    _check_exportable(table, grid, chosen)
    lon, lat = grid.position(np.zeros(grid.nodes, int), np.arange(grid.nodes))

    def values_at(mags: np.ndarray) -> np.ndarray:
        return np.array(
            [look_up_points(table, site, imt, lon, lat, m).realizations(0).T for m in mags]
        )

    values, between = values_at(chosen), np.linspace(chosen[0], chosen[-1], 13)
    if (
        error := np.abs(np.tensordot(hats(chosen, between), values, 1) - values_at(between)).max()
    ) > 0.02:
        log.warning(
            "Between the four magnitudes, HAZ45 will differ from the table by up to %.2f ln.", error
        )
    if table.needs - {"lon", "lat", "vs30", "mag"}:
        log.warning(
            "The files hold the adjustments of strike-slip points 10 km under the nodes: HAZ45 "
            "cannot follow each rupture's own distance or mechanism."
        )
    if table.interpolation != BILINEAR:
        log.warning(
            "HAZ45 interpolates between nodes, which loses some variance and lowers the mean "
            "hazard."
        )
    corner = grid.west[0] - grid.lon_step / 2, grid.south[0] - grid.lat_step / 2
    head = [
        f"{table.sites.lon[site]:.5f} {table.sites.lat[site]:.5f}",
        f"{grid.columns} {grid.rows} {grid.lon_step:.6f} {grid.lat_step:.6f} "
        f"{corner[0]:.6f} {corner[1]:.6f} {table.realizations}",
        "id lon lat " + " ".join(f"sim_{k + 1}" for k in range(table.realizations)),
    ]

    def text(layer: np.ndarray) -> str:
        rows = (
            f"{i + 1} {lon[i]:.6f} {lat[i]:.6f} " + " ".join(f"{value:.5f}" for value in row)
            for i, row in enumerate(layer)
        )
        return "\n".join([*head, *rows, ""])

    return {float(mag): text(layer) for mag, layer in zip(chosen, values, strict=True)}
