"""The adjustment table."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from oq_nonergodic import imts
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.model import covariates
from oq_nonergodic.tables.grid import Grid, windows
from oq_nonergodic.tables.parts import Parts
from oq_nonergodic.tables.sigma import Sigma
from oq_nonergodic.tables.sites import Sites

CLOSEST, HYPOCENTRE = "closest", "hypocentre"
NEAREST, BILINEAR = "nearest", "bilinear"
MARGINAL = "marginal"
#: The engine supplies closest points up to this many sites, unless a job raises max_sites_disagg.
CLOSEST_POINT_SITES = 10
#: The components, which only apportion the spread, are kept at every so many nodes.
COMPONENT_STRIDE = 4
COMPONENTS = ("path", "site")


@dataclass(frozen=True)
class Table:
    """Adjustments to a backbone's ln median, by IMT, site, source position and realization.

    ``values`` is the net grid, with axes (IMT, site, latitude, longitude, channel, realization),
    or the parts that form it. The channels are the nodes of ``magnitudes`` if there are any,
    and otherwise the coefficients of ``covariates``, which the rupture supplies.

    ``mean`` (..., channel) and ``covariance`` (..., channel, channel) are the exact moments on
    the net grid, where they are known. With ``remainder_in_sigma``, the branches are a
    quadrature of some terms only, and the rest of that variance joins sigma.
    ``components`` holds the net grid of each of `COMPONENTS` at every `COMPONENT_STRIDE`-th node.
    ``strata``, with axes (IMT, site, realization), ranks stratified realizations.
    ``about`` describes how the table was made, and ``places`` where the model's data lie.
    """

    imts: tuple[str, ...]
    sites: Sites
    grid: Grid
    values: np.ndarray | Parts
    weights: np.ndarray
    sigma: Sigma
    backbone: str
    lookup: str = CLOSEST
    interpolation: str = NEAREST
    magnitudes: np.ndarray | None = None
    clamp_magnitudes: bool = False
    covariates: tuple[str, ...] = (covariates.ONE,)
    mean: np.ndarray | None = None
    covariance: np.ndarray | None = None
    remainder_in_sigma: bool = False
    components: np.ndarray | None = None
    strata: np.ndarray | None = None
    backbone_files: dict[str, bytes] = field(default_factory=dict)
    places: dict[str, np.ndarray] = field(default_factory=dict)
    about: dict[str, Any] = field(default_factory=dict)
    name: str = "the table"

    @property
    def realizations(self) -> int:
        return len(self.weights)

    @property
    def channels(self) -> int:
        return len(self.covariates if self.magnitudes is None else self.magnitudes)

    @property
    def depends_on_magnitude(self) -> bool:
        scaled = any("mag" in covariates.needs(name) for name in self.covariates)
        return scaled or (self.magnitudes is not None and len(self.magnitudes) > 1)

    @property
    def needs(self) -> set[str]:
        """The engine's quantities that a look-up reads, apart from the closest point."""
        names = {"lon", "lat", "vs30", "mag"}
        names |= {name for covariate in self.covariates for name in covariates.needs(covariate)}
        names |= self.values.converter_needs if isinstance(self.values, Parts) else set()
        return names | {"hypo_lon", "hypo_lat"} if self.lookup == HYPOCENTRE else names

    def window(self, site: int) -> Grid:
        """Return the part of the grid that serves one site, as a grid of that site alone."""
        one, sites = slice(site, site + 1), self.sites
        if not isinstance(self.values, Parts):
            return replace(self.grid, west=self.grid.west[one], south=self.grid.south[one])
        alone = Sites(sites.lon[one], sites.lat[one], sites.vs30[one])
        return windows(alone, self.about["max_distance"], self.grid.lon_step)

    def find(self, imt: str) -> int:
        """Return an IMT's position."""
        position = imts.find(imt, self.imts)
        if position is None:
            shown = imts.parse(imt) or imt
            raise InputError(
                f"The IMT {shown} is not in {self.name}, which has {listing(self.imts, 60)}. "
                f'Remove it from the job, or rebuild the table with --imt "{shown}".'
            )
        return position

    def branch(self, realization: object) -> int | str:
        """Check a branch's ``realization`` argument."""
        if isinstance(realization, str) and realization.lower() == MARGINAL:
            return MARGINAL
        whole = isinstance(realization, int | np.integer) and not isinstance(realization, bool)
        if whole and realization in range(self.realizations):
            return int(str(realization))
        raise InputError(
            f"The realization {realization!r} is not in {self.name}. Use a whole number from 0 to "
            f'{self.realizations - 1}, or "marginal"; `oq-nonergodic logic-tree` writes the '
            "branches."
        )
