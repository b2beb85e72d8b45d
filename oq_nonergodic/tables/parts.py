"""The sampled parts of one world, from which any site's adjustments are formed."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from oq_nonergodic.geometry import great_circle
from oq_nonergodic.model import covariates, rays
from oq_nonergodic.spectra.converter import Converter
from oq_nonergodic.tables.grid import Grid
from oq_nonergodic.tables.sites import Sites

#: The depth in km of a node's reference rupture.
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

    With ``follows_ruptures`` off, as in tables of version 1, rays and response spectra are those
    of a reference rupture at the node instead of each rupture's own.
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
    follows_ruptures: bool = True

    @property
    def converter_needs(self) -> set[str]:
        """What a conversion to response spectra reads from each rupture, beside its magnitude."""
        if not (self.converter and self.follows_ruptures):
            return set()
        return {"rrup", *(name for x in self.covariates for name in covariates.needs(x))} - {"mag"}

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
        self, bands: list[int], site: np.ndarray, node: np.ndarray, node_rrup: np.ndarray
    ) -> np.ndarray:
        """Add up the parts, with axes (band, pair, channel, realization)."""
        values = np.empty((len(bands), len(site), *self.common.shape[1:]), dtype=np.float32)
        if self.box:
            ray_channel, ray_length = 0, node_rrup
            if self.follows_ruptures:
                ray_channel = self.covariates.index(covariates.RAY_LENGTH)
                ray_length = np.full(len(site), covariates.RAY_UNIT)
            ends = self.grid.position(site, node), (self.sites.lon[site], self.sites.lat[site])
            ray, key, length = rays.trace(*ends, ray_length, self.box.size)
            entries = length.astype(np.float32), (ray, self.box.locate(key))
            lengths = sparse.csr_array(entries, shape=(len(site), self.cells.shape[1]))
        for out, band in zip(values, bands, strict=True):
            np.add(self.site[band, site], self.common[band], out=out)
            out[:, 0] += self.shift[band, site]
            for position, channel in enumerate(self.source_channels):
                out[:, channel] += self.source[band, position, node]
            if self.box:
                out[:, ray_channel] += lengths @ self.cells[band]
        return values

    def _factors(
        self, channels: np.ndarray, site: np.ndarray, ruptures: Mapping[str, Any]
    ) -> np.ndarray:
        """Turn channels of EAS into factors, with axes (period, pair, magnitude, realization)."""
        assert self.converter is not None
        by_magnitude = any("mag" in covariates.needs(name) for name in self.covariates)
        spectra = np.float32(0)
        for position, name in enumerate(self.covariates):
            weights = [
                covariates.evaluate(name, {**ruptures, "mag": mag}, len(site))
                for mag in self.converter.magnitudes[: None if by_magnitude else 1]
            ]
            weight = np.array(weights, dtype=np.float32).T[:, :, None]
            spectra = spectra + weight * channels[:, :, position, None]
        return self.converter.factors(np.asarray(spectra), ruptures["rrup"], self.sites.vs30[site])

    def _at(
        self, imts: list[int], site: np.ndarray, node: np.ndarray, ruptures: Mapping[str, Any]
    ) -> np.ndarray:
        sites = self.sites
        epicentral = great_circle(*self.grid.position(site, node), sites.lon[site], sites.lat[site])
        at_node: dict[str, Any] = node_quantities(epicentral, np.nan)
        if self.converter is None:
            return self._sum(imts, site, node, at_node["rrup"])
        channels = self._sum(list(range(len(self.site))), site, node, at_node["rrup"])
        chosen = replace(self, converter=self.converter.at_periods(imts))
        return chosen._factors(channels, site, {**at_node, **ruptures})

    def at(
        self,
        imts: list[int],
        site: np.ndarray,
        node: np.ndarray,
        ruptures: Mapping[str, np.ndarray] | None = None,
    ) -> np.ndarray:
        """Form pairs of site and node, with axes (IMT, pair, channel, realization).

        With a converter the channels are its magnitudes, and ``ruptures`` gives each pair's
        `converter_needs`. Without them, those of the node's reference rupture are taken.
        """
        width = len(self.converter.magnitudes) if self.converter else 1
        step = max(1, _CHUNK // (self.common.size * width))
        channels = width if self.converter else len(self.covariates)
        values = np.empty((len(imts), len(site), channels, self.common.shape[-1]), dtype=np.float32)
        for start in range(0, len(site), step):
            part = slice(start, start + step)
            own = {name: column[part] for name, column in (ruptures or {}).items()}
            values[:, part] = self._at(imts, site[part], node[part], own)
        return values

    def pairs(self, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
        """Return the site and our own node for every node of every site's grid."""
        site, node = np.divmod(np.arange(len(self.sites) * grid.nodes), grid.nodes)
        return site, self.grid.nearest(*self.grid.steps(site, *grid.position(site, node)))

    def net(self, imts: int, grid: Grid) -> np.ndarray:
        """Form whole grids, with axes (IMT, site, latitude, longitude, channel, realization)."""
        values = self.at(list(range(imts)), *self.pairs(grid))
        return values.reshape(imts, len(self.sites), grid.rows, grid.columns, *values.shape[2:])
