"""Draws of a unit-variance exponential field at many points, at a cost linear in their number.

Each point is drawn given its nearest neighbours among the points before it, from coarse
to fine (Vecchia 1988). With P the neighbours' correlations, p theirs with the point, and e white
noise:

    value = p' P^-1 (the neighbours' values) + sqrt(1 - p' P^-1 p) e.

The first points are exact. docs/method.md gives the error of the rest.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular
from scipy.spatial import cKDTree

from oq_nonergodic.model.kernels import NUGGET

NEIGHBOURS = 40
_CHUNK, _STAGES = 2048, 26


def _coarse_to_fine(points: np.ndarray) -> np.ndarray:
    """Order points so that each stage fills the empty boxes of a lattice a little finer."""
    shuffle = np.random.default_rng(0).permutation(len(points))
    points = points[shuffle] - points.min(axis=0)
    stage = np.full(len(points), _STAGES)
    box_numbering = 2 ** (20 * np.arange(points.shape[1]))
    for current in range(_STAGES):
        boxes_per_unit = 2 ** (current / 2) / (points.max() + 1e-9)
        corners = (points * boxes_per_unit).astype(np.int64)
        _, box = np.unique(corners @ box_numbering, return_inverse=True)
        in_empty_box = np.flatnonzero(~np.isin(box, box[stage < current]))
        _, first_of_each_box = np.unique(box[in_empty_box], return_index=True)
        stage[in_empty_box[first_of_each_box]] = current
    return shuffle[np.argsort(stage, kind="stable")]


def _earlier_neighbours(points: np.ndarray) -> np.ndarray:
    """Return each point's nearest earlier points, with axes (point, neighbour), padded with -1."""
    neighbours, start = np.full((len(points), NEIGHBOURS), -1), 1
    while start < len(points):
        stop = min(len(points), max(start + start // 4, 2 * NEIGHBOURS))
        ranks = np.arange(1, min(stop, 2 * NEIGHBOURS) + 1)
        _, near = cKDTree(points[:stop]).query(points[start:stop], ranks)
        is_later = near >= np.arange(start, stop)[:, None]
        near[is_later] = -1
        earlier_first = np.argsort(is_later, axis=1, kind="stable")[:, :NEIGHBOURS]
        nearest = np.take_along_axis(near, earlier_first, axis=1)
        neighbours[start:stop, : nearest.shape[1]] = nearest
        start = stop
    return neighbours


def _separations(points: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return the distances within groups of points. Padding is infinitely far from all else."""
    squares = np.zeros((*groups.shape, groups.shape[1]), dtype=np.float32)
    for axis in points.T:
        offsets = (axis[groups] - axis[groups[:, -1:]]).astype(np.float32)
        squares += (offsets[:, :, None] - offsets[:, None, :]) ** 2
    padding = groups < 0
    with_padding = padding[:, :, None] | padding[:, None, :]
    squares[with_padding & ~np.eye(groups.shape[1], dtype=bool)] = np.inf
    return np.sqrt(squares, out=squares)


@dataclass(frozen=True)
class FieldSampler:
    """The geometry of a set of points, which serves every correlation length.

    ``groups`` has a row for each point in ``order``: its neighbours, and then itself.
    ``separations`` holds the distances within each group, in chunks of rows.
    """

    order: np.ndarray
    groups: np.ndarray
    separations: list[np.ndarray]

    @classmethod
    def at(cls, points: np.ndarray) -> "FieldSampler":
        order = _coarse_to_fine(points)
        shuffled = points[order]
        groups = np.column_stack([_earlier_neighbours(shuffled), np.arange(len(points))])
        chunks = np.split(groups, range(_CHUNK, len(groups), _CHUNK))
        return cls(order, groups, [_separations(shuffled, chunk) for chunk in chunks])

    def draw(self, length: float, noise: np.ndarray) -> np.ndarray:
        """Turn white noise, with axes (point, realization), into the field."""
        rows, deviations = [], []
        for distances in self.separations:
            kernel = np.exp(np.multiply(distances, -1 / length, dtype=float))
            kernel += NUGGET * np.eye(NEIGHBOURS + 1)
            among_neighbours, with_point = kernel[:, :-1, :-1], kernel[:, :-1, -1]
            weights = np.linalg.solve(among_neighbours, with_point[..., None])[..., 0]
            variance = kernel[:, -1, -1] - np.einsum("ij,ij->i", weights, with_point)
            rows.append(np.column_stack([-weights, np.ones(len(weights))]))
            deviations.append(np.sqrt(np.maximum(variance, NUGGET)))
        present, size = self.groups >= 0, len(self.order)
        where = np.nonzero(present)[0], self.groups[present]
        recursion = sparse.csr_matrix((np.vstack(rows)[present], where), shape=(size, size))
        innovations = noise[self.order] * np.concatenate(deviations)[:, None]
        field = np.empty(noise.shape)
        field[self.order] = spsolve_triangular(recursion, innovations, unit_diagonal=True)
        return field
