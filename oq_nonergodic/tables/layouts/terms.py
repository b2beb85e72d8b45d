"""What the layouts of sampled terms have in common. They form an adjustment when it is needed."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from oq_nonergodic.geometry import great_circle
from oq_nonergodic.spectra.converter import Converter
from oq_nonergodic.tables.grid import Grid
from oq_nonergodic.tables.layouts.interface import StoredLayout
from oq_nonergodic.tables.sites import Sites

#: The depth in km of a node's reference rupture: a strike-slip point source under the node.
REFERENCE_DEPTH = 10.0
#: Adjustments are formed in batches of about so many numbers, to bound the memory.
VALUES_AT_ONCE = 20_000_000


def reference_rupture(epicentral: np.ndarray, mag: np.ndarray | float) -> dict[str, Any]:
    """Return the quantities of reference ruptures at epicentral distances in km, by their names."""
    rrup = np.hypot(epicentral, REFERENCE_DEPTH)
    return {"mag": mag, "rrup": rrup, "rjb": epicentral, "hypo_depth": REFERENCE_DEPTH, "rake": 0.0}


@dataclass(frozen=True, kw_only=True)
class SampledTerms(StoredLayout):
    """Draws of a model's terms, summed by what they vary with. Each array's first axis is the IMT.

    Those IMTs are the table's own. With a ``converter`` they are frequencies of the Fourier
    amplitude instead, and the table wraps the terms in `ResponseSpectra`.

    ``common`` holds the terms that are the same everywhere. ``shift``, with axes (IMT, site,
    realization), moves each realization into its stratum of the adjustment near the site.
    """

    grid: Grid
    sites: Sites
    common: np.ndarray
    shift: np.ndarray
    converter: Converter | None = None

    #: The arrays, other than ``shift``, that have an axis of realizations, and those that do not.
    DRAWN: ClassVar[tuple[str, ...]]
    FIXED: ClassVar[tuple[str, ...]] = ()

    def reference_ruptures(self, site: np.ndarray, node: np.ndarray) -> dict[str, Any]:
        """Return the reference rupture of each pair of site and node. Its magnitude is NaN."""
        lon, lat = self.grid.position(site, node)
        epicentral = great_circle(lon, lat, self.sites.lon[site], self.sites.lat[site])
        return reference_rupture(epicentral, np.nan)

    @abstractmethod
    def only(self, component: str) -> Self: ...

    @property
    def can_be_shifted(self) -> bool:
        return True

    def shifted(self, shift: np.ndarray) -> Self:
        return replace(self, shift=self.shift + shift)

    def table_fields(self) -> dict[str, Any]:
        return {"values": self, "grid": self.grid}

    # As Fourier terms

    @abstractmethod
    def spectra(
        self, site: np.ndarray, node: np.ndarray, ruptures: Mapping[str, Any], mags: np.ndarray
    ) -> np.ndarray:
        """Return the draws at every IMT, with axes (IMT, pair, magnitude or 1, realization).

        ``ruptures`` has the `spectra_need` of each pair of site and node.
        """

    @abstractmethod
    def mean_spectra(
        self, site: np.ndarray, node: np.ndarray, ruptures: Mapping[str, Any], mags: np.ndarray
    ) -> np.ndarray:
        """Return the exact means that go with `spectra`, without an axis of realizations."""

    @property
    @abstractmethod
    def spectra_need(self) -> set[str]:
        """The quantities of a rupture that its spectra depend on, apart from its magnitude."""

    @property
    def has_exact_means(self) -> bool:
        """Whether `mean_spectra` can be called."""
        return True

    @property
    def cell_size(self) -> float | None:
        """The size in degrees of the attenuation cells, if the layout holds them one by one."""
        return None

    # While a table is built

    @abstractmethod
    def _own_axes(self) -> dict[str, Any]:
        """Return the arguments of `Table` that say what its coefficients are."""

    def packed(self) -> Self:
        """Return the terms at the precision with which a table stores them."""
        return self

    def for_new_table(self) -> dict[str, Any]:
        """Return the arguments of a new `Table` that the finished terms decide.

        They are its ``values`` and ``grid``, and the ``covariates`` or ``magnitudes``.
        """
        axes = {"magnitudes": self.converter.magnitudes} if self.converter else self._own_axes()
        return self.packed().table_fields() | axes
