"""The sampled parts of one world, from which any site's adjustments are formed."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from oq_nonergodic.geometry import great_circle
from oq_nonergodic.model import covariates, rays
from oq_nonergodic.spectra.converter import Converter
from oq_nonergodic.tables.grid import Grid
from oq_nonergodic.tables.sites import Sites

#: The depth in km from which a node's ray starts.
DEPTH = 10.0
_CHUNK = 20_000_000


def node_quantities(
    epicentral: np.ndarray, mag: np.ndarray | float
) -> dict[str, np.ndarray | float]:
    """Return the covariates' quantities for strike-slip point ruptures at nodes."""
    rrup = np.hypot(epicentral, DEPTH)
    return {"mag": mag, "rrup": rrup, "rjb": epicentral, "hypo_depth": DEPTH, "rake": 0.0}


@dataclass(frozen=True)
class CellBox:
    """The cells under a grid: their size in degrees, first column and row, and counts."""

    size: float
    column: int
    row: int
    columns: int
    rows: int

    @classmethod
    def under(cls, grid: Grid, size: float) -> "CellBox":
        west, east = (int(np.floor(x / size + 1e-9)) for x in grid.lons(0)[[0, -1]])
        south, north = (int(np.floor(y / size + 1e-9)) for y in grid.lats(0)[[0, -1]])
        return cls(size, west - 1, south - 1, east - west + 3, north - south + 3)

    def keys(self) -> np.ndarray:
        row, column = np.divmod(np.arange(self.rows * self.columns), self.columns)
        return rays.cell_key(column + self.column, row + self.row, self.size)

    def locate(self, keys: np.ndarray) -> np.ndarray:
        column, row = rays.cell_position(keys, self.size)
        return (row - self.row) * self.columns + (column - self.column) % round(360 / self.size)


@dataclass(frozen=True)
class Parts:
    """Draws of the terms, by band: an IMT, or with a ``converter`` a frequency of EAS.

    A channel is the coefficient of one of ``covariates``; the first is the plain adjustment.

    - ``source``: (band, one of ``source_channels``, node, realization)
    - ``site``: (band, site, channel, realization)
    - ``common``: (band, channel, realization), the constants
    - ``cells``: (band, cell of ``box``, realization), in 1/km
    - ``shift``: (band, site, realization), which stratifies the realizations
    """

    grid: Grid
    sites: Sites
    covariates: tuple[str, ...]
    source_channels: tuple[int, ...]
    source: np.ndarray
    site: np.ndarray
    common: np.ndarray
    shift: np.ndarray
    box: CellBox | None
    cells: np.ndarray
    converter: Converter | None = None

    def only(self, component: str) -> "Parts":
        """Return the "path" or the "site" component alone."""
        is_path = np.array([covariates.is_path(name) for name in self.covariates])
        keep = (is_path if component == "path" else np.zeros_like(is_path)).astype(np.float32)
        at_site = keep if component == "path" else (~is_path).astype(np.float32)
        return replace(
            self,
            source=self.source * keep[list(self.source_channels), None, None],
            site=self.site * at_site[:, None],
            common=self.common * keep[:, None],
            shift=np.zeros_like(self.shift),
            box=self.box if component == "path" else None,
        )

    def _sum(
        self, bands: list[int], site: np.ndarray, node: np.ndarray, rrup: np.ndarray
    ) -> np.ndarray:
        values = np.empty((len(bands), len(site), *self.common.shape[1:]), dtype=np.float32)
        if self.box:
            ends = self.grid.position(site, node), (self.sites.lon[site], self.sites.lat[site])
            ray, key, length = rays.trace(*ends, rrup, self.box.size)
            entries = length.astype(np.float32), (ray, self.box.locate(key))
            lengths = sparse.csr_array(entries, shape=(len(site), self.cells.shape[1]))
        for out, band in zip(values, bands, strict=True):
            np.add(self.site[band, site], self.common[band], out=out)
            out[:, 0] += self.shift[band, site]
            for position, channel in enumerate(self.source_channels):
                out[:, channel] += self.source[band, position, node]
            if self.box:
                out[:, 0] += lengths @ self.cells[band]
        return values

    def _at(self, imts: list[int], site: np.ndarray, node: np.ndarray) -> np.ndarray:
        sites = self.sites
        epicentral = great_circle(*self.grid.position(site, node), sites.lon[site], sites.lat[site])
        rrup = np.hypot(epicentral, DEPTH)
        if self.converter is None:
            return self._sum(imts, site, node, rrup)
        values = self._sum(list(range(len(self.site))), site, node, rrup)
        if len(self.covariates) > 1:
            weights = [
                [
                    covariates.evaluate(name, node_quantities(epicentral, mag), len(site))
                    for name in self.covariates
                ]
                for mag in self.converter.magnitudes
            ]
            values = np.array(weights, dtype=np.float32).transpose(2, 0, 1) @ values
        return self.converter.at_periods(imts).factors(values, rrup, sites.vs30[site])

    def at(self, imts: list[int], site: np.ndarray, node: np.ndarray) -> np.ndarray:
        """Form pairs of site and node, with axes (IMT, pair, channel, realization)."""
        width = len(self.converter.magnitudes) if self.converter else 1
        step = max(1, _CHUNK // (self.common.size * width))
        channels = width if self.converter else len(self.covariates)
        values = np.empty((len(imts), len(site), channels, self.common.shape[-1]), dtype=np.float32)
        for start in range(0, len(site), step):
            part = slice(start, start + step)
            values[:, part] = self._at(imts, site[part], node[part])
        return values

    def pairs(self, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
        """Return the site and our own node for every node of every site's grid."""
        site, node = np.divmod(np.arange(len(self.sites) * grid.nodes), grid.nodes)
        return site, self.grid.nearest(*self.grid.steps(site, *grid.position(site, node)))

    def net(self, imts: int, grid: Grid) -> np.ndarray:
        """Form whole grids, with axes (IMT, site, latitude, longitude, channel, realization)."""
        values = self.at(list(range(imts)), *self.pairs(grid))
        return values.reshape(imts, len(self.sites), grid.rows, grid.columns, *values.shape[2:])
