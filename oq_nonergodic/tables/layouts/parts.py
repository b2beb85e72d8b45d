"""The parts layout: a model's sampled terms, from which any site's adjustments are formed.

The sites share one grid and the terms that vary with the source, so a map's table stays small.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar, Self

import h5py
import numpy as np
from scipy import sparse

from oq_nonergodic.model import covariates, rays
from oq_nonergodic.model.presets import PRESETS
from oq_nonergodic.model.terms import EVENT, SOURCE_REGION
from oq_nonergodic.spectra.converter import Converter
from oq_nonergodic.tables.grid import Grid
from oq_nonergodic.tables.layouts.datasets import Dataset, datasets_of, read_all, read_present
from oq_nonergodic.tables.layouts.interface import (
    COMPONENTS,
    SHAPE,
    Addends,
    Located,
    TableAxes,
    renumbered,
)
from oq_nonergodic.tables.layouts.net import COMPONENT_STRIDE, NetGrids
from oq_nonergodic.tables.layouts.terms import VALUES_AT_ONCE, SampledTerms
from oq_nonergodic.tables.sites import Sites

_DRAWS = {
    "source": "band, source channel, node, realization",
    "site": "band, site, channel, realization",
    "common": "band, channel, realization",
    "shift": "band, site, realization",
    "cells": "band, cell, realization",
}
_MEANS = {name: axes.replace("realization", "one") for name, axes in _DRAWS.items()}
_OPTIONAL_OF_MEANS = {"constant_weights": "site"}


def _without_distance(covariate: str) -> str:
    return covariate.partition("@")[0]


#: The covariates of the terms that vary with the source's position.
_OF_SOURCES = {
    _without_distance(term.covariate)
    for terms in PRESETS.values()
    for term in terms
    if term.index in (EVENT, SOURCE_REGION)
}


@dataclass(frozen=True)
class CellBox:
    """The attenuation cells under a grid: their size in degrees, first column and row, counts."""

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


@dataclass(frozen=True, kw_only=True)
class TermSamples(SampledTerms):
    """Draws of the terms in ln units, summed by what they vary with.

    An adjustment is the sum of coefficients times ``covariates``, the first of which is one.

    - ``source``: (IMT, one of ``source_coefficients``, node, realization)
    - ``site``: (IMT, site, coefficient, realization)
    - ``common``: (IMT, coefficient, realization), the constants
    - ``cells``: (IMT, cell of ``box``, realization), in 1/km

    With ``follows_ruptures`` off, as in tables of version 1, rays and response spectra are those
    of a reference rupture at the node instead of each rupture's own.

    ``means`` holds the exact posterior means in the same form, as one realization. In an anchored
    table the draws are deviations from those means. Their ``constant_weights`` then give the share
    of the constants that each site takes, which falls with its distance from the model's stations.
    """

    covariates: tuple[str, ...]
    source_coefficients: tuple[int, ...]
    source: np.ndarray
    site: np.ndarray
    box: CellBox | None
    cells: np.ndarray
    follows_ruptures: bool = True
    means: "TermSamples | None" = None
    constant_weights: np.ndarray | None = None

    NAME: ClassVar = "parts"
    DRAWN: ClassVar = ("source", "site", "common", "cells")

    def look_up(self, ruptures: Located) -> Addends:
        pairs, used = renumbered(ruptures.pairs)
        entries = pairs.product(ruptures.coefficients, len(self.covariates))
        return Addends(entries, self.at(ruptures.imts, *np.divmod(used, self.grid.nodes)))

    @property
    def exact_means(self) -> "TermSamples | None":
        return self.means

    @property
    def has_common_grid(self) -> bool:
        return True

    def only(self, component: str) -> Self:
        """Return the "path" or the "site" component alone.

        The path component holds the cells, and every term that multiplies a distance. The site
        component holds the other terms that vary with the site.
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

    def only_mean(self, component: str) -> "TermSamples | None":
        return self.means and self.means.only(component)

    def at(self, imts: list[int], site: np.ndarray, node: np.ndarray) -> np.ndarray:
        """Add up the terms of pairs of site and node: (IMT, pair, coefficient, realization)."""
        values = np.empty((len(imts), len(site), *self.common.shape[1:]), dtype=np.float32)
        step = max(1, VALUES_AT_ONCE // self.common.size)
        for start in range(0, len(site), step):
            some = slice(start, start + step)
            rrup = self.reference_ruptures(site[some], node[some])["rrup"]
            values[:, some] = self._coefficients(imts, site[some], node[some], rrup)
        return values

    def net(self, grid: Grid) -> np.ndarray:
        """Form each site's grid, with axes (IMT, site, lat, lon, coefficient, realization)."""
        values = self.at(list(range(len(self.site))), *self.grid.nodes_of(grid))
        return values.reshape(-1, len(self.sites), grid.rows, grid.columns, *values.shape[2:])

    def as_net(self, grid: Grid, mean: np.ndarray, covariance: np.ndarray) -> NetGrids:
        """Return the same adjustments in the net layout, with their exact moments on ``grid``."""
        coarse = grid.thinned(COMPONENT_STRIDE)
        components = np.array([self.only(name).net(coarse) for name in COMPONENTS])
        means = [self.means.only(name).net(grid) for name in COMPONENTS if self.means]
        component_means = np.array(means) if means else None
        return NetGrids(grid, self.net(grid), mean, covariance, components, component_means)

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
        reference = self.reference_ruptures(site, node)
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
        assert self.means is not None
        return self.means.spectra(site, node, ruptures, mags)[..., 0]

    @property
    def spectra_need(self) -> set[str]:
        if not self.follows_ruptures:
            return set()
        return ({"rrup"} | covariates.all_needs(self.covariates)) - {"mag"}

    @property
    def has_exact_means(self) -> bool:
        return self.means is not None

    @property
    def cell_size(self) -> float | None:
        return self.box.size if self.box else None

    def _own_axes(self) -> dict[str, Any]:
        return {"covariates": self.covariates}

    def describe(self) -> str:
        return "sampled parts"

    def datasets(self) -> dict[str, Dataset]:
        means = datasets_of(self.means, "parts/means", _MEANS | _OPTIONAL_OF_MEANS, compress=True)
        return datasets_of(self, "parts", _DRAWS, compress=True) | means

    def settings(self) -> dict[str, Any]:
        own = {
            "covariates": self.covariates,
            "source_channels": self.source_coefficients,
            "cells": asdict(self.box) if self.box else None,
        }
        return {self.NAME: own | ({"follows_ruptures": True} if self.follows_ruptures else {})}

    def checks(self, axes: TableAxes) -> dict[str, bool]:
        by_site = axes.sites, len(self.covariates), axes.realizations
        return {SHAPE: self.site.shape[1:] == by_site and self.source.shape[2] == axes.grid.nodes}

    def cross_checks(self, axes: TableAxes) -> dict[str, bool]:
        at_source = [self.covariates[position] for position in self.source_coefficients]
        return {
            "the parts' covariates": all(map(covariates.is_known, self.covariates))
            and (self.converter is not None or self.covariates == axes.covariates),
            "the source channels": len(set(at_source)) == self.source.shape[1]
            and set(map(_without_distance, at_source)) <= _OF_SOURCES,
            "the cells": self.box is None or self.box == CellBox.under(axes.grid, self.box.size),
        }

    @classmethod
    def read(
        cls,
        file: h5py.File,
        settings: dict[str, Any],
        grid: Grid,
        sites: Sites,
        converter: Converter | None,
    ) -> Self:
        draws = cls(
            grid=grid,
            sites=sites,
            covariates=tuple(settings["covariates"]),
            source_coefficients=tuple(settings["source_channels"]),
            box=CellBox(**settings["cells"]) if settings["cells"] else None,
            converter=converter,
            follows_ruptures=settings.get("follows_ruptures", False),
            **read_all(file["parts"], _DRAWS),
        )
        if "means" not in file["parts"]:
            return draws
        group = file["parts/means"]
        means = read_all(group, _MEANS) | read_present(group, _OPTIONAL_OF_MEANS)
        return replace(draws, means=replace(draws, converter=None, **means))
