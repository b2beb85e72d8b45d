"""Which nodes share a patch, and where each term of a model of paths goes in a table."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from oq_nonergodic.building.domain import SimulationDomain
from oq_nonergodic.geometry import KM_PER_DEGREE
from oq_nonergodic.inference.record_space.design import Pairs, Places, places_of
from oq_nonergodic.model import covariates, rays
from oq_nonergodic.model.magnitudes import KNOTS
from oq_nonergodic.model.terms import CELL, CONSTANT, EVENT, STATION, Term
from oq_nonergodic.tables.grid import Grid
from oq_nonergodic.tables.layouts.patches import ATTENUATION, SPREADINGS

_WIDEST = 16


def patches_of(grid: Grid, latitude: float, sides_away: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the patch of each node of a site's grid, and the node that stands for each patch.

    A patch is the largest square of 1, 2, 4, 8 or 16 nodes a side whose middle is at least
    ``sides_away`` of its sides from the site. It takes its values from a node at its middle.
    """
    row, column = np.divmod(np.arange(grid.nodes), grid.columns)
    centre = np.array([[grid.rows // 2], [grid.columns // 2]])
    offsets, step = np.array([row, column]) - centre, grid.lat_step * KM_PER_DEGREE
    km_per_step = step * np.array([[1], [np.cos(np.radians(latitude))]])
    middles, side = offsets.astype(float), 2
    while side <= _WIDEST:
        middle = offsets // side * side + (side - 1) / 2
        is_far = np.linalg.norm(middle * km_per_step, axis=0) >= sides_away * side * step
        middles[:, is_far] = middle[:, is_far]
        side *= 2
    distinct, patch = np.unique(middles, axis=1, return_inverse=True)
    row, column = np.clip(np.trunc(distinct).astype(int), -centre, centre) + centre
    return patch.ravel(), row * grid.columns + column


@dataclass(frozen=True)
class Patches:
    """One set of patches around every site of a ``domain``.

    ``patch`` is that of each node in a site's grid. ``node``, with axes (site, patch), is the node
    in the domain's whole grid that stands for it.
    """

    domain: SimulationDomain
    patch: np.ndarray
    node: np.ndarray

    @classmethod
    def of(cls, domain: SimulationDomain, sides_away: float) -> "Patches":
        sites, site_grids = domain.plan.sites, domain.site_grids
        patch, own_node = patches_of(site_grids, float(sites.lat.mean()), sides_away)
        site = np.arange(len(sites))[:, None]
        return cls(
            domain, patch, domain.grid.nearest_node(site, *site_grids.position(site, own_node))
        )

    @cached_property
    def source_nodes(self) -> np.ndarray:
        """The nodes that stand for any patch."""
        return np.unique(self.node)

    @cached_property
    def source_point(self) -> np.ndarray:
        """The position of each `node` among the `source_nodes`."""
        return np.searchsorted(self.source_nodes, self.node).astype(np.int32)

    @cached_property
    def _places(self) -> dict[str, Places]:
        network, metric = self.domain.network, self.domain.plan.model.structure.metric
        return {index: places_of(network, index, metric) for index in (EVENT, STATION)}

    def pairs(self, term: Term) -> Pairs:
        """Return where a term is needed: at every patch, source point or site, or just once."""
        node, site = np.zeros(1, dtype=int), np.zeros(1, dtype=int)
        if term.is_pairwise:
            node, site = self.node, np.arange(len(self.node))[:, None]
        elif term.index == EVENT:
            node = self.source_nodes
        elif term.index == STATION:
            site = np.arange(len(self.node))
        levels = self.domain.levels
        event, station = np.broadcast_arrays(levels[EVENT][node], levels[STATION][site])
        return Pairs(self._places[EVENT], self._places[STATION], event.ravel(), station.ravel())

    def site_covariate(self, term: Term) -> np.ndarray:
        """Return what a term of the site alone multiplies, at each site."""
        vs30 = self.domain.plan.sites.vs30
        return covariates.evaluate(term.covariate, {"vs30": vs30}, len(vs30))

    def rays(self, site: int) -> sparse.csr_array:
        """Return the km in each of the network's cells, of rays of unit length to a site."""
        domain, node = self.domain, self.node[site]
        assert domain.box is not None
        sites, same_site = domain.plan.sites, np.full(len(node), site)
        start, end = (
            domain.grid.position(same_site, node),
            (sites.lon[same_site], sites.lat[same_site]),
        )
        unit = np.full(len(node), covariates.RAY_UNIT)
        ray, key, length = rays.trace(start, end, unit, domain.box.size)
        cell = domain.levels[CELL][domain.box.locate(key)]
        return sparse.csr_array((length, (ray, cell)), shape=(len(node), domain.network.size(CELL)))


class TermSums:
    """The arrays of `PatchSamples`, while the terms are being added to them.

    Their last axis has ``columns``: the realizations for deviations, or the backbones for means.
    Each site takes the constants times its ``constant_weights``.
    """

    def __init__(
        self, patches: Patches, imts: int, columns: int, constant_weights: np.ndarray | float = 1.0
    ) -> None:
        def zeros(*shape: int) -> np.ndarray:  # a whole column lies together in memory
            return np.moveaxis(np.zeros((columns, imts, *shape), dtype=np.float32), 0, -1)

        self.patches, knots = patches, len(KNOTS)
        self.path = zeros(*patches.node.shape, knots + 1)
        self.source = zeros(len(patches.source_nodes), knots)
        self.spreading = zeros(len(patches.source_nodes), knots)
        self.site = zeros(len(patches.node), knots)
        self.site_spreading = zeros(len(patches.node), knots)
        self.common = zeros(knots)
        fades = patches.domain.plan.model.structure.fades_constants
        self.anelastic = zeros(len(patches.node), knots) if fades else None
        self.constant_weights = np.reshape(constant_weights, (-1, 1, 1)).astype(np.float32)

    def add(self, term: Term, imt: int, values: np.ndarray, columns: slice = slice(None)) -> None:
        """Add a term's values at `Patches.pairs`, with axes (pair, knot, column)."""
        weights = self.constant_weights if term.index == CONSTANT else np.float32(1)
        if term.is_pairwise:
            by_site = values.reshape(*self.patches.node.shape, *values.shape[1:])
            self.path[imt, :, :, :ATTENUATION, columns] += by_site
        elif term.covariate in SPREADINGS:
            spreading = self.spreading if term.index == EVENT else self.site_spreading
            spreading[imt, ..., columns] += weights * values
        elif term.index == EVENT:
            self.source[imt, ..., columns] += values
        elif term.covariate == covariates.RAY_LENGTH and self.anelastic is not None:
            self.anelastic[imt, ..., columns] += weights * values
        elif term.covariate == covariates.RAY_LENGTH:
            self.path[imt, :, :, ATTENUATION, columns] += weights * values[0, 0]
        elif term.index == STATION or covariates.needs(term.covariate):
            covariate = self.patches.site_covariate(term)
            self.site[imt, ..., columns] += covariate[:, None, None] * weights * values
        else:
            self.common[imt, ..., columns] += values[0]

    def add_cells(self, values: np.ndarray) -> None:
        """Add the cells, with axes (IMT, cell, column), to each path's attenuation."""
        for site in range(len(self.patches.node)):
            in_cells = self.patches.rays(site)
            for imt, by_cell in enumerate(values):
                self.path[imt, site, :, ATTENUATION] += in_cells @ by_cell

    def net(self) -> np.ndarray:
        """Return the sum of all but the spreading and ``anelastic``, with the axes of ``path``."""
        total = self.path.copy()
        at_knots = total[:, :, :, :ATTENUATION]
        at_knots += self.source[:, self.patches.source_point]
        at_knots += (self.site + self.constant_weights * self.common[:, None])[:, :, None]
        return total
