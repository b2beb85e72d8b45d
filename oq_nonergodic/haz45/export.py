"""Writing one site and IMT of a table as HAZ45's adjustment files."""

from collections.abc import Sequence

import numpy as np

from oq_nonergodic import notices
from oq_nonergodic.errors import InputError
from oq_nonergodic.interpolation import linear_weights
from oq_nonergodic.tables.grid import Grid
from oq_nonergodic.tables.lookup import look_up_points
from oq_nonergodic.tables.table import BILINEAR, CLOSEST, Table

MAX_CELLS, MAX_REALIZATIONS, MAGNITUDE_FILES = 55, 100, 4
DEFAULT_MAGNITUDES = (5.0, 6.0, 7.0, 8.0)
#: An error of interpolation between the four files that is worth a warning, in ln units.
_NOTABLE = 0.02


def _check_exportable(table: Table, grid: Grid, magnitudes: np.ndarray) -> None:
    step = np.ceil(100 * grid.lon_step * max(grid.columns, grid.rows) / (MAX_CELLS - 4)) / 100
    problems = [
        (
            table.site_terms is not None or table.alternatives is not None,
            "HAZ45's files hold neither weighted alternatives nor site terms that are apart from a "
            "model's. Rebuild it from a fitted model, with one sigma and plain site terms",
        ),
        (
            max(grid.columns, grid.rows) > MAX_CELLS,
            f"it has {grid.columns} by {grid.rows} nodes, and HAZ45 takes {MAX_CELLS} by "
            f"{MAX_CELLS}. Rebuild it for one site with --spacing {max(step, 0.2):g}, or a "
            "smaller --max-distance",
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
    for applies, problem in problems:
        if applies:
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
        lookups = (look_up_points(table, site, imt, lon, lat, mag) for mag in mags)
        return np.array([lookup.realizations(0).T for lookup in lookups])

    values, between = values_at(chosen), np.linspace(chosen[0], chosen[-1], 13)
    as_haz45_interpolates = np.tensordot(linear_weights(chosen, between), values, 1)
    _warn_of_losses(table, np.abs(as_haz45_interpolates - values_at(between)).max())
    header = _header(table, site, grid)
    return {
        float(mag): "\n".join([*header, *_cell_lines(lon, lat, by_node), ""])
        for mag, by_node in zip(chosen, values, strict=True)
    }


def _warn_of_losses(table: Table, magnitude_error: float) -> None:
    """Warn of each way in which HAZ45's hazard from the files will differ from the table's."""
    if magnitude_error > _NOTABLE:
        notices.warn(
            "haz45-magnitudes",
            "Between the four magnitudes, HAZ45 will differ from the table by up to "
            f"{magnitude_error:.2f} ln.",
        )
    if table.needs - {"lon", "lat", "vs30", "mag"}:
        notices.warn(
            "haz45-reference-ruptures",
            "The files hold the adjustments of strike-slip points 10 km under the nodes: HAZ45 "
            "cannot follow each rupture's own distance or mechanism.",
        )
    if table.layout.divides_sigma:
        notices.warn(
            "haz45-fixed-sigma",
            "A run divides each rupture's own sigma. The files and the table's sigma divide that "
            "of the table's backbone at 30 km, with an inferred Vs30. With a measured Vs30, or on "
            "soft soil near the source, they can give motions 10% higher.",
        )
    if table.sigma.classes:
        notices.warn(
            "haz45-one-sigma",
            "The table's realizations differ in sigma, and HAZ45's files cannot carry that. With "
            "the table's one sigma, their root mean square, HAZ45 will give narrower fractiles and "
            "a lower mean hazard at long return periods.",
        )
    if table.interpolation != BILINEAR:
        notices.warn(
            "haz45-interpolates",
            "HAZ45 interpolates between nodes, which loses some variance and lowers the mean "
            "hazard.",
        )


def _header(table: Table, site: int, grid: Grid) -> list[str]:
    west_edge, south_edge = grid.west[0] - grid.lon_step / 2, grid.south[0] - grid.lat_step / 2
    return [
        f"{table.sites.lon[site]:.5f} {table.sites.lat[site]:.5f}",
        f"{grid.columns} {grid.rows} {grid.lon_step:.6f} {grid.lat_step:.6f} "
        f"{west_edge:.6f} {south_edge:.6f} {table.realizations}",
        "id lon lat " + " ".join(f"sim_{k + 1}" for k in range(table.realizations)),
    ]


def _cell_lines(lon: np.ndarray, lat: np.ndarray, by_node: np.ndarray) -> list[str]:
    return [
        f"{node + 1} {lon[node]:.6f} {lat[node]:.6f} " + " ".join(f"{x:.5f}" for x in values)
        for node, values in enumerate(by_node)
    ]
