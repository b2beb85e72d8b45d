"""What the rest of the package may ask of a table's adjustments, however they are held."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import h5py
import numpy as np
import pandas as pd

from oq_nonergodic.interpolation import Stencil
from oq_nonergodic.spectra.converter import Converter
from oq_nonergodic.tables.grid import Grid
from oq_nonergodic.tables.layouts.datasets import Dataset
from oq_nonergodic.tables.sites import Sites

#: The components of an adjustment that a layout can give alone. The rest is the source's.
COMPONENTS = ("path", "site")
#: The name of the check that every layout makes of its arrays.
SHAPE = "the adjustments' shape"

#: Sigma, tau and phi, each with axes (IMT, rupture).
Sigmas = tuple[np.ndarray, np.ndarray, np.ndarray]


class TableAxes(NamedTuple):
    """The axes of a table, with which its layout must agree. The integers are their lengths."""

    imts: int
    sites: int
    grid: Grid
    covariates: tuple[str, ...]
    coefficients: int
    realizations: int


class Located(NamedTuple):
    """Ruptures that have been located in a table.

    ``imts`` holds the positions of the IMTs that are wanted, and ``site`` each rupture's site.
    ``pairs`` gives the pairs of site and grid node that each rupture reads, numbered as
    site * nodes + node, and ``coefficients`` the coefficients. ``context`` has the ruptures'
    quantities, under the engine's names.
    """

    imts: list[int]
    site: np.ndarray
    pairs: Stencil
    coefficients: Stencil
    context: Any

    def quantity(self, name: str) -> np.ndarray:
        """Return one of the ruptures' quantities, such as "mag", in double precision."""
        return np.asarray(self.context[name], dtype=float)


class Addends(NamedTuple):
    """Ruptures' adjustments in all the realizations, each as a weighted sum of a few entries.

    ``entries`` says which entries each rupture adds up, and ``values`` holds them, with axes
    (IMT, ..., realization). The entries are numbered through the axes in the middle.

    ``means``, with axes (backbone, IMT, rupture), is added to every realization. With
    ``are_deviations`` it is the whole posterior mean, and the sums scatter about zero. The last
    ``unscaled`` addends of a rupture are the user's own, and are the same around any backbone.
    """

    entries: Stencil
    values: np.ndarray
    means: np.ndarray | None = None
    are_deviations: bool = False
    unscaled: int = 0


def renumbered(stencil: Stencil) -> tuple[Stencil, np.ndarray]:
    """Return a stencil that counts only the nodes that it uses, and those nodes."""
    position, used = pd.factorize(stencil.node.ravel())
    return Stencil(position.reshape(stencil.node.shape), stencil.weight), used


class Layout(ABC):
    """A table's adjustments, as found in `Table.layout`.

    The defaults are those of a layout that holds each realization's whole adjustment, at the
    table's own IMTs and for any backbone.
    """

    # Looking up

    @abstractmethod
    def look_up(self, ruptures: Located) -> Addends:
        """Return the adjustments of ruptures."""

    @property
    def needs(self) -> set[str]:
        """The engine's quantities that `look_up` reads, beyond those of the table's covariates."""
        return set()

    def exact_moments(
        self, imt: int, pair: np.ndarray, covariates: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Return ruptures' posterior mean and variance, if they are known without sampling.

        ``pair`` is numbered as in `Located`, and ``covariates`` has axes (rupture, coefficient).
        """
        return None

    @property
    def exact_means(self) -> "Layout | None":
        """The exact means as one realization, if the layout holds them in that form."""
        return None

    @property
    def has_centred_draws(self) -> bool:
        """Whether the draws are deviations that average to zero, beside exact means."""
        return False

    @property
    def has_common_grid(self) -> bool:
        """Whether all the sites share one grid, which is then larger than any of them needs."""
        return False

    @property
    def corrected_backbones(self) -> tuple[str, ...]:
        """The backbones that have mean adjustments of their own. The first is the table's."""
        return ()

    # Calibrating

    @property
    def can_be_shifted(self) -> bool:
        """Whether `shifted` can be called."""
        return False

    def shifted(self, shift: np.ndarray) -> "Layout":
        """Add a constant with axes (IMT, site, realization) to the draws, but not to the means."""
        raise NotImplementedError

    # The backbone's variance

    @property
    def converter(self) -> Converter | None:
        """What turns Fourier terms into response spectra, in a table that does so."""
        return None

    @property
    def divides_sigma(self) -> bool:
        """Whether the spread of the branches is a share of each backbone's own sigma."""
        return False

    @property
    def sets_sigma(self) -> bool:
        """Whether the aleatory sigma is the rest of the backbone's, instead of the table's own."""
        return False

    def around(
        self,
        sigmas: Sigmas,
        backbone_sigma: np.ndarray,
        imts: Sequence[int],
        site: np.ndarray,
        mag: np.ndarray,
    ) -> tuple[Sigmas, np.ndarray | None]:
        """Adapt the table's ``sigmas`` to a backbone's total sigma, with axes (IMT, rupture).

        A layout that `divides_sigma` also returns the factor on the realizations' deviations.
        """
        return sigmas, None

    def epistemic_without_data(self, site: np.ndarray, mag: np.ndarray) -> np.ndarray | None:
        """Return the branches' sd far from any records, with axes (IMT, rupture).

        It is None unless the layout fixes that sd, as one that `divides_sigma` does. The sd is that
        around the table's own backbone.
        """
        return None

    # Components

    @property
    def has_components(self) -> bool:
        """Whether the realizations can be split into `COMPONENTS`."""
        return True

    @property
    def has_component_means(self) -> bool:
        """Whether the mean adjustment can be split too."""
        return self.has_components

    @abstractmethod
    def only(self, component: str) -> "Layout":
        """Return the realizations of one of the `COMPONENTS` alone."""

    def only_mean(self, component: str) -> "Layout | None":
        """Return a component's exact mean as one realization, if it is held apart from `only`."""
        return None

    # The table and its file

    @abstractmethod
    def table_fields(self) -> dict[str, Any]:
        """Return the arguments of `Table` that hold this layout."""

    @abstractmethod
    def describe(self) -> str:
        """Say in a few words what is held on the grid, for `info`."""

    @abstractmethod
    def datasets(self) -> dict[str, Dataset]:
        """Return the arrays to write, by their names in the file."""

    def settings(self) -> dict[str, Any]:
        """Return the entries that the layout adds to the file's JSON description."""
        return {}

    @abstractmethod
    def checks(self, axes: TableAxes) -> dict[str, bool]:
        """Tell, for each named part, whether it fits the table. Every file must pass these."""

    def cross_checks(self, axes: TableAxes) -> dict[str, bool]:
        """Compare what the file states twice. In one without a seal, that can reveal damage."""
        return {}


class StoredLayout(Layout):
    """A layout that a file can hold by itself. Response spectra wrap one of these."""

    #: Its key in the file's description, and its name for users.
    NAME: ClassVar[str]

    @classmethod
    @abstractmethod
    def read(
        cls,
        file: h5py.File,
        settings: dict[str, Any],
        grid: Grid,
        sites: Sites,
        converter: Converter | None,
    ) -> Self:
        """Read what `datasets` wrote. ``settings`` is the description's entry under `NAME`."""
