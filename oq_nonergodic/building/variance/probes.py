"""The probes: the nodes around each site at which a table holds its exact variance."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import Delaunay, cKDTree

from oq_nonergodic.building.domain import SimulationDomain
from oq_nonergodic.building.request.options import PATCHES
from oq_nonergodic.geometry import KM_PER_DEGREE
from oq_nonergodic.tables.table import FEW_SITES

MANY_SITES = 50
#: The probes lie on rings. By the most sites that a table may have: the least gap between two
#: probes in km, and the gap as a share of the distance from the site. A probe of a model of paths
#: takes several triangular solves with the records' covariance, so those models have fewer.
_GAPS = {FEW_SITES: (5.0, 0.12), 200: (10.0, 0.4), np.inf: (15.0, 0.8)}
_GAPS_OF_PATHS = {FEW_SITES: (7.0, 0.35), MANY_SITES: (15.0, 0.9), np.inf: (30.0, 3.0)}
_FEWEST_ON_A_RING = 4


def _rings(reach: float, least_gap: float, growth: float) -> np.ndarray:
    """Return the km north and east of the site of points on rings, with axes (point, 2)."""
    points, radius = [np.zeros((1, 2))], 0.0
    while radius + (gap := max(least_gap, growth * radius)) / 2 < reach or not radius:
        radius += gap
        count = max(_FEWEST_ON_A_RING, round(2 * np.pi * radius / max(least_gap, growth * radius)))
        angles = 2 * np.pi * (np.arange(count) + len(points) / 2) / count
        points.append(min(radius, reach) * np.column_stack([np.cos(angles), np.sin(angles)]))
    return np.vstack(points)


@dataclass(frozen=True)
class Probes:
    """The same probes around every site of a ``domain``."""

    domain: SimulationDomain

    @cached_property
    def _km_per_step(self) -> np.ndarray:
        latitude = np.radians(self.domain.plan.sites.lat.mean())
        return self.domain.site_grids.lat_step * KM_PER_DEGREE * np.array([1, np.cos(latitude)])

    @cached_property
    def steps(self) -> np.ndarray:
        """Each probe's row and column in a site's grid, with axes (probe, 2)."""
        plan, grid = self.domain.plan, self.domain.site_grids
        by_sites = _GAPS_OF_PATHS if plan.layout == PATCHES else _GAPS
        least_gap, growth = next(own for most, own in by_sites.items() if len(plan.sites) <= most)
        centre = np.array([grid.rows // 2, grid.columns // 2])
        reach = max(plan.radius, self._km_per_step[0])
        offsets = np.rint(_rings(reach, least_gap, growth) / self._km_per_step).astype(int)
        return np.unique(np.clip(offsets, -centre, centre) + centre, axis=0)

    @property
    def distances(self) -> np.ndarray:
        """About how far each probe is from its site, in km."""
        grid = self.domain.site_grids
        offsets = self.steps - [grid.rows // 2, grid.columns // 2]
        return np.linalg.norm(offsets * self._km_per_step, axis=1)

    def __len__(self) -> int:
        return len(self.steps)

    @cached_property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The site and the node in the domain's whole grid, for each probe of each site in turn."""
        sites, site_grids = len(self.domain.plan.sites), self.domain.site_grids
        site, node = np.arange(sites).repeat(len(self)), self.steps @ [site_grids.columns, 1]
        position = site_grids.position(site, np.tile(node, sites))
        return site, self.domain.grid.nearest_node(site, *position)

    def stencil(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the probes around each node of a site's grid, and their weights.

        They have axes (row, column, 3). The weights are linear within triangles of probes. A node
        outside them all takes the nearest probe.
        """
        shape = self.domain.site_grids.rows, self.domain.site_grids.columns
        probes = self.steps * self._km_per_step
        nodes = np.indices(shape).reshape(2, -1).T * self._km_per_step
        probe = cKDTree(probes).query(nodes)[1][:, None].repeat(3, axis=1)
        weight = np.tile([1.0, 0, 0], (len(nodes), 1))
        if np.linalg.matrix_rank(self.steps - self.steps[0]) > 1:
            triangles = Delaunay(probes)
            triangle = triangles.find_simplex(nodes, tol=1e-9)
            inside, affine = triangle >= 0, triangles.transform[triangle[triangle >= 0]]
            first_two = np.einsum("nij,nj->ni", affine[:, :2], nodes[inside] - affine[:, 2])
            probe[inside] = triangles.simplices[triangle[inside]]
            weight[inside] = np.column_stack([first_two, 1 - first_two.sum(axis=1)]).round(6)
        return probe.astype(np.int16).reshape(*shape, 3), np.float32(weight).reshape(*shape, 3)
