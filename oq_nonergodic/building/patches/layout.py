"""Which nodes share a patch, and where each term of a model of paths goes in a table."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from oq_nonergodic.building.domain import SimulationDomain
from oq_nonergodic.building.plan import Plan
from oq_nonergodic.geometry import KM_PER_DEGREE
from oq_nonergodic.inference.record_space.design import Pairs, Places, places_of
from oq_nonergodic.model import covariates, rays
from oq_nonergodic.model.magnitudes import KNOTS, distinct_knots
from oq_nonergodic.model.terms import CELL, CONSTANT, EVENT, STATION, Term
from oq_nonergodic.tables.grid import Grid
from oq_nonergodic.tables.layouts.patches import ATTENUATION, SPREADINGS

_WIDEST = 16
_PAIRS_AT_ONCE = 20_000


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


def knots_of_places(plan: Plan) -> int:
    """Return at how many of the first knots a table holds the source and path terms."""
    of_places = (t for t in plan.terms if t.index == EVENT and t.covariate not in SPREADINGS)
    return max(map(distinct_knots, of_places), default=1)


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

    def blocks(self) -> Iterator[slice]:
        """Yield the sites a few at a time, to bound the memory of work on their patches."""
        step = max(1, _PAIRS_AT_ONCE // self.node.shape[1])
        return (slice(start, start + step) for start in range(0, len(self.node), step))

    def pairs(self, term: Term, sites: slice = slice(None)) -> Pairs:
        """Return where a term is needed: at every patch, source point or site, or just once.

        A term of paths can be had for only some ``sites``.
        """
        node, site = np.zeros(1, dtype=int), np.zeros(1, dtype=int)
        if term.is_pairwise:
            node, site = self.node[sites], np.arange(len(self.node))[sites, None]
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

    def rays(self, block: slice) -> sparse.csr_array:
        """Return the km in each cell, of rays of unit length from some sites' patches in turn."""
        domain, node = self.domain, self.node[block].ravel()
        assert domain.box is not None
        sites = domain.plan.sites
        site = np.arange(len(sites))[block].repeat(self.node.shape[1])
        start, end = domain.grid.position(site, node), (sites.lon[site], sites.lat[site])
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
        def zeros(channels: int, *places: int) -> np.ndarray:
            """Return axes (IMT, *places, channel, column), with the places together in memory."""
            values = np.zeros((columns, imts, channels, *places), dtype=np.float32)
            return np.moveaxis(values, (2, 0), (-2, -1))

        self.patches, knots = patches, len(KNOTS)
        self.knots_of_places = knots_of_places(patches.domain.plan)
        self.path = zeros(self.knots_of_places + 1, *patches.node.shape)
        self.source = zeros(self.knots_of_places, len(patches.source_nodes))
        self.spreading = zeros(knots, len(patches.source_nodes))
        self.site = zeros(knots, len(patches.node))
        self.site_spreading = zeros(knots, len(patches.node))
        self.common = zeros(knots)
        fades = patches.domain.plan.model.structure.fades_constants
        self.anelastic = zeros(knots, len(patches.node)) if fades else None
        self.constant_weights = np.reshape(constant_weights, (-1, 1, 1)).astype(np.float32)

    def knots_of(self, term: Term) -> int:
        """Return at how many of the first knots a term is held."""
        is_of_place = term.index == EVENT and term.covariate not in SPREADINGS
        return self.knots_of_places if is_of_place else len(KNOTS)

    def add(
        self,
        term: Term,
        imt: int,
        values: np.ndarray,
        columns: slice = slice(None),
        sites: slice = slice(None),
    ) -> None:
        """Add a term's values at `Patches.pairs` and `knots_of`, with axes (pair, knot, column)."""
        weights = self.constant_weights if term.index == CONSTANT else np.float32(1)
        if term.is_pairwise:
            by_site = values.reshape(-1, self.patches.node.shape[1], *values.shape[1:])
            self.path[imt, sites, :, :ATTENUATION, columns] += by_site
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
        for sites in self.patches.blocks():
            in_cells = self.patches.rays(sites)
            for imt, by_cell in enumerate(values):
                attenuation = self.path[imt, sites, :, ATTENUATION]
                attenuation += (in_cells @ by_cell).reshape(attenuation.shape)

    def of_places(self) -> np.ndarray:
        """Return the sum of ``path`` and ``source``, with the axes of the first."""
        total = self.path.copy()
        total[:, :, :, :ATTENUATION] += self.source[:, self.patches.source_point]
        return total

    def of_sites(self) -> np.ndarray:
        """Return the sum of ``site`` and ``common``, with the axes of the first."""
        return self.site + self.constant_weights * self.common[:, None]
