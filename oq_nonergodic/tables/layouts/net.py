"""The net layout: each site has a grid of adjustments, in which all the terms are added up."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import h5py
import numpy as np

from oq_nonergodic.io import hdf5
from oq_nonergodic.spectra.converter import Converter
from oq_nonergodic.tables.grid import Grid
from oq_nonergodic.tables.layouts.datasets import Dataset, datasets_of, read_present
from oq_nonergodic.tables.layouts.interface import (
    COMPONENTS,
    SHAPE,
    Addends,
    Located,
    StoredLayout,
    TableAxes,
    renumbered,
)
from oq_nonergodic.tables.sites import Sites

#: The components only apportion the spread, so they are stored at every fourth node.
COMPONENT_STRIDE = 4
_AXES = "imt, site, latitude, longitude, channel"
_OPTIONAL = {
    "mean": _AXES,
    "covariance": f"{_AXES}, channel",
    "components": f"component, {_AXES}, realization",
    "component_means": f"component, {_AXES}, one",
}


@dataclass(frozen=True)
class NetGrids(StoredLayout):
    """Adjustments in ln units, with axes (IMT, site, lat, lon, coefficient, realization).

    The fields are those of `Table` with the same names, where they are described. This is the
    fastest layout to read, but its size grows with the number of sites times that of nodes.
    """

    grid: Grid
    values: np.ndarray
    mean: np.ndarray | None = None
    covariance: np.ndarray | None = None
    components: np.ndarray | None = None
    component_means: np.ndarray | None = None

    NAME: ClassVar = "net"

    def look_up(self, ruptures: Located) -> Addends:
        pairs, used = renumbered(ruptures.pairs)
        by_pair = self.values.reshape(len(self.values), -1, *self.values.shape[-2:])
        return Addends(
            pairs.product(ruptures.coefficients, by_pair.shape[2]),
            np.array([by_pair[imt, used] for imt in ruptures.imts]),
        )

    def exact_moments(
        self, imt: int, pair: np.ndarray, covariates: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Return x' mean and x' covariance x, where x holds a rupture's covariates."""
        if self.mean is None or self.covariance is None:
            return None
        size = self.values.shape[-2]
        mean = self.mean[imt].reshape(-1, size)[pair]
        covariance = self.covariance[imt].reshape(-1, size, size)[pair]
        variance = np.einsum("ij,ijk,ik->i", covariates, covariance, covariates)
        return np.einsum("ij,ij->i", mean, covariates), np.maximum(variance, 0)

    @property
    def can_be_shifted(self) -> bool:
        """Only grids with exact moments have a first coefficient that every rupture takes whole."""
        return self.mean is not None

    def shifted(self, shift: np.ndarray) -> "NetGrids":
        values = self.values.copy()
        values[..., 0, :] += shift[:, :, None, None]
        return replace(self, values=values)

    @property
    def has_components(self) -> bool:
        return self.components is not None

    def only(self, component: str) -> "NetGrids":
        assert self.components is not None
        values = self.components[COMPONENTS.index(component)]
        return NetGrids(self.grid.thinned(COMPONENT_STRIDE), values)

    def only_mean(self, component: str) -> "NetGrids | None":
        if self.component_means is None:
            return None
        return NetGrids(self.grid, self.component_means[COMPONENTS.index(component)])

    def table_fields(self) -> dict[str, Any]:
        return dict(vars(self))

    def describe(self) -> str:
        return "net adjustments"

    def datasets(self) -> dict[str, Dataset]:
        adjustment = Dataset(self.values, f"{_AXES}, realization")
        return datasets_of(self, "", _OPTIONAL) | {"adjustment": adjustment}

    def checks(self, axes: TableAxes) -> dict[str, bool]:
        shape = axes.imts, axes.sites, axes.grid.rows, axes.grid.columns, axes.coefficients
        mean_fits = self.mean is None or self.mean.shape == shape
        return {SHAPE: self.values.shape == (*shape, axes.realizations) and mean_fits}

    @classmethod
    def read(
        cls,
        file: h5py.File,
        settings: dict[str, Any],
        grid: Grid,
        sites: Sites,
        converter: Converter | None,
    ) -> Self:
        return cls(grid, hdf5.get(file, "adjustment"), **read_present(file, _OPTIONAL))
