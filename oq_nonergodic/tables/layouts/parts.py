"""The sampled terms of a table's parts layout, from which any site's adjustments are formed."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from oq_nonergodic.geometry import great_circle
from oq_nonergodic.model import covariates, rays
from oq_nonergodic.spectra.converter import Converter
from oq_nonergodic.tables.grid import Grid
from oq_nonergodic.tables.sites import Sites

#: The depth in km of a node's reference rupture.
REFERENCE_DEPTH = 10.0
_VALUES_AT_ONCE = 20_000_000


def reference_rupture(epicentral: np.ndarray, mag: np.ndarray | float) -> dict[str, Any]:
    """Return the covariates' quantities for strike-slip points under nodes so many km away."""
    rrup = np.hypot(epicentral, REFERENCE_DEPTH)
    return {"mag": mag, "rrup": rrup, "rjb": epicentral, "hypo_depth": REFERENCE_DEPTH, "rake": 0.0}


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
        """Return the cells that hold a grid's nodes, and one more on every side."""
        west, east = (int(np.floor(lon / size + 1e-9)) for lon in grid.lons(0)[[0, -1]])
        south, north = (int(np.floor(lat / size + 1e-9)) for lat in grid.lats(0)[[0, -1]])
        return cls(size, west - 1, south - 1, east - west + 3, north - south + 3)

    def keys(self) -> np.ndarray:
        """Return the cells' keys, with longitude fastest."""
        row, column = np.divmod(np.arange(self.rows * self.columns), self.columns)
        return rays.cell_key(column + self.column, row + self.row, self.size)

    def locate(self, keys: np.ndarray) -> np.ndarray:
        """Return the position of cells among `keys`."""
        column, row = rays.cell_position(keys, self.size)
        return (row - self.row) * self.columns + (column - self.column) % round(360 / self.size)


@dataclass(frozen=True)
class TermSamples:
    """Draws of the terms, summed by what they vary with.

    An adjustment is the sum of coefficients times ``covariates``, the first of which is one. The
    IMTs here are the table's, or with a ``converter`` frequencies of EAS.

    - ``source``: (IMT, one of ``source_coefficients``, node, realization)
    - ``site``: (IMT, site, coefficient, realization)
    - ``common``: (IMT, coefficient, realization), the constants
    - ``cells``: (IMT, cell of ``box``, realization), in 1/km
    - ``shift``: (IMT, site, realization), which stratifies the realizations

    With ``follows_ruptures`` off, as in tables of version 1, rays and response spectra are those
    of a reference rupture at the node instead of each rupture's own.

    ``means`` holds the exact posterior means in the same form, as one realization. In an anchored
    table the draws are deviations from those, and each site takes ``common`` times its own
    ``constant_weights``.
    """

    grid: Grid
    sites: Sites
    covariates: tuple[str, ...]
    source_coefficients: tuple[int, ...]
    source: np.ndarray
    site: np.ndarray
    common: np.ndarray
    shift: np.ndarray
    box: CellBox | None
    cells: np.ndarray
    converter: Converter | None = None
    follows_ruptures: bool = True
    means: "TermSamples | None" = None
    constant_weights: np.ndarray | None = None

    #: The arrays, other than ``shift``, that have an axis of realizations, and those that do not.
    DRAWN: ClassVar = ("source", "site", "common", "cells")
    FIXED: ClassVar = ()

    @property
    def converter_needs(self) -> set[str]:
        """What a conversion to response spectra reads from each rupture, beside its magnitude."""
        if not (self.converter and self.follows_ruptures):
            return set()
        return ({"rrup"} | covariates.all_needs(self.covariates)) - {"mag"}

    def only(self, component: str) -> "TermSamples":
        """Return the "path" or the "site" component alone.

        Whatever multiplies a distance is path, as are the cells. The rest of ``site`` is site.
        """
        is_path = np.array([covariates.is_path(name) for name in self.covariates])
        if component == "path":
            at_site, elsewhere, box = is_path, is_path, self.box
        else:
            at_site, elsewhere, box = ~is_path, np.zeros_like(is_path), None
        at_source = elsewhere[list(self.source_coefficients)]
        return replace(
            self,
            source=np.where(at_source[:, None, None], self.source, 0),
            site=np.where(at_site[:, None], self.site, 0),
            common=np.where(elsewhere[:, None], self.common, 0),
            shift=np.zeros_like(self.shift),
            box=box,
            means=self.means and self.means.only(component),
        )

    def at(
        self,
        imts: list[int],
        site: np.ndarray,
        node: np.ndarray,
        ruptures: Mapping[str, np.ndarray] | None = None,
    ) -> np.ndarray:
        """Form pairs of site and node, with axes (table's IMT, pair, coefficient, realization).

        With a converter, the coefficients are the factors at its magnitudes, and ``ruptures``
        gives each pair's `converter_needs`. Without them, the reference rupture's are taken.
        """
        magnitudes = len(self.converter.magnitudes) if self.converter else 1
        coefficients = magnitudes if self.converter else len(self.covariates)
        shape = len(imts), len(site), coefficients, self.common.shape[-1]
        values = np.empty(shape, dtype=np.float32)
        step = max(1, _VALUES_AT_ONCE // (self.common.size * magnitudes))
        for start in range(0, len(site), step):
            pairs = slice(start, start + step)
            their_ruptures = {name: column[pairs] for name, column in (ruptures or {}).items()}
            values[:, pairs] = self._at(imts, site[pairs], node[pairs], their_ruptures)
        return values

    def net(self, grid: Grid) -> np.ndarray:
        """Form each site's grid, with axes (IMT, site, lat, lon, coefficient, realization)."""
        values = self.at(list(range(len(self.site))), *self.grid.nodes_of(grid))
        return values.reshape(-1, len(self.sites), grid.rows, grid.columns, *values.shape[2:])

    def _at(
        self, imts: list[int], site: np.ndarray, node: np.ndarray, ruptures: Mapping[str, Any]
    ) -> np.ndarray:
        reference = self._reference(site, node)
        if self.converter is None:
            return self._coefficients(imts, site, node, reference["rrup"])
        converter, rrup = self.converter.at_periods(imts), {**reference, **ruptures}["rrup"]
        fourier = self.spectra(site, node, ruptures, converter.magnitudes)
        return converter.factors(fourier, rrup, self.sites.vs30[site])

    def _reference(self, site: np.ndarray, node: np.ndarray) -> dict[str, Any]:
        lon, lat = self.grid.position(site, node)
        epicentral = great_circle(lon, lat, self.sites.lon[site], self.sites.lat[site])
        return reference_rupture(epicentral, np.nan)

    def _coefficients(
        self, imts: list[int], site: np.ndarray, node: np.ndarray, reference_rrup: np.ndarray
    ) -> np.ndarray:
        """Return source + site + common, with axes (IMT, pair, coefficient, realization).

        The first coefficient also gets the shift, and that of the ray's length gets the cells.
        """
        values = np.empty((len(imts), len(site), *self.common.shape[1:]), dtype=np.float32)
        for total, imt in zip(values, imts, strict=True):
            common = self.common[imt]
            if self.constant_weights is not None:
                common = self.constant_weights[site, None, None] * common
            np.add(self.site[imt, site], common, out=total)
            total[:, 0] += self.shift[imt, site]
            for position, coefficient in enumerate(self.source_coefficients):
                total[:, coefficient] += self.source[imt, position, node]
        if self.box:
            of_rays, ray_length = 0, reference_rrup
            if self.follows_ruptures:
                of_rays = self.covariates.index(covariates.RAY_LENGTH)
                ray_length = np.full(len(site), covariates.RAY_UNIT)
            in_cells = self._lengths_in_cells(self.box, site, node, ray_length)
            for total, imt in zip(values, imts, strict=True):
                total[:, of_rays] += in_cells @ self.cells[imt]
        return values

    def _lengths_in_cells(
        self, box: CellBox, site: np.ndarray, node: np.ndarray, ray_length: np.ndarray
    ) -> sparse.csr_array:
        """Return the km of each pair's ray in each cell, scaled to add up to ``ray_length``."""
        start, end = self.grid.position(site, node), (self.sites.lon[site], self.sites.lat[site])
        ray, key, length = rays.trace(start, end, ray_length, box.size)
        entries = length.astype(np.float32), (ray, box.locate(key))
        return sparse.csr_array(entries, shape=(len(site), self.cells.shape[1]))

    def spectra(
        self, site: np.ndarray, node: np.ndarray, ruptures: Mapping[str, Any], mags: np.ndarray
    ) -> np.ndarray:
        """Return the draws at every IMT, with axes (IMT, pair, magnitude or 1, realization)."""
        reference = self._reference(site, node)
        coefficients = self._coefficients(
            list(range(len(self.site))), site, node, reference["rrup"]
        )
        scales_with_magnitude = "mag" in covariates.all_needs(self.covariates)
        adjustments = np.zeros((), dtype=np.float32)
        for coefficient, name in enumerate(self.covariates):
            by_magnitude = [
                covariates.evaluate(name, {**reference, **ruptures, "mag": mag}, len(site))
                for mag in (mags if scales_with_magnitude else mags[:1])
            ]
            covariate = np.array(by_magnitude, dtype=np.float32).T[:, :, None]
            adjustments = adjustments + covariate * coefficients[:, :, coefficient, None]
        return adjustments

    def mean_spectra(
        self, site: np.ndarray, node: np.ndarray, ruptures: Mapping[str, Any], mags: np.ndarray
    ) -> np.ndarray:
        """Likewise return the ``means``, without an axis of realizations."""
        assert self.means is not None
        return self.means.spectra(site, node, ruptures, mags)[..., 0]
