"""The posterior variance of a table's adjustments, which does not rest on its realizations.

It is held at *probes*: some of the grid's nodes around each site, closer together near it. A
*channel* is one covariate at one magnitude, and a probe has the covariance C of their coefficients.
With x a rupture's own covariates times its weights on the magnitudes, the model's terms have the
variance

    sum over the three probes around the rupture's node of weight x' C x.

The user's own site term is held beside them, because it is never scaled with the model's terms.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import h5py
import numba
import numpy as np

from oq_nonergodic.interpolation import Stencil, brackets
from oq_nonergodic.model import covariates
from oq_nonergodic.tables.grid import Grid
from oq_nonergodic.tables.layouts.datasets import Dataset, datasets_of, read_all
from oq_nonergodic.tables.layouts.interface import Located

_GROUP = "exact_variance"
_AXES = {
    "magnitudes": "magnitude",
    "covariance": "imt, site, probe, channel, diagonal",
    "own": "imt, site",
    "corner": "site, (row column)",
    "probe": "row, column, neighbour",
    "weight": "row, column, neighbour",
}


class Variances(NamedTuple):
    """By rupture: those of the ``model``'s terms and the user's ``own``, and their covariance."""

    model: np.ndarray
    own: np.ndarray
    between: np.ndarray

    def total(self, spread: np.ndarray | float) -> np.ndarray:
        """Return the variance of their sum, once the model's deviations are scaled."""
        return np.maximum(spread * (spread * self.model + 2 * self.between) + self.own, 0)


class AmongProbes(NamedTuple):
    """Each rupture's ``site``, and the ``probes`` and consecutive ``channels`` that it reads."""

    site: np.ndarray
    probes: Stencil
    channels: Stencil


@dataclass(frozen=True)
class ExactVariance:
    """The terms of the sum above, as found in `Table.exact_variance`.

    Attributes
    ----------
    covariates : tuple of str
        Empty if the model's terms need no probes, as in the net layout.
    magnitudes : ndarray
        The coefficients are linear between them, and constant beyond.
    covariance : ndarray
        With axes (IMT, site, probe, channel, diagonal), as `diagonals` gives it, in squared ln
        units. In the channels, the covariates run fastest.
    own : ndarray
        The variance of the user's site term among the table's draws, with axes (IMT, site).
    corner : ndarray
        The row and column in the table's grid at which each site's window of nodes starts.
    probe, weight : ndarray
        The probes around each node of a window and their weights, with axes (row, column, 3).
    least_magnitude : float
        It does not hold the variance of smaller ruptures.
    """

    covariates: tuple[str, ...]
    magnitudes: np.ndarray
    covariance: np.ndarray
    own: np.ndarray
    corner: np.ndarray
    probe: np.ndarray
    weight: np.ndarray
    least_magnitude: float = 0.0

    @classmethod
    def without_probes(cls, own: np.ndarray) -> "ExactVariance":
        """Return it for a table whose layout holds the model's variance, or that has no model."""
        covariance = np.zeros((*own.shape, 1, 1, 1), np.float32)
        corner, probe = np.zeros((own.shape[1], 2), np.int32), np.zeros((1, 1, 1), np.int16)
        return cls((), np.zeros(1), covariance, own, corner, probe, np.ones(probe.shape, "f"))

    def locate(self, grid: Grid, ruptures: Located) -> AmongProbes:
        """Return what some ruptures read, at any IMT. ``grid`` is the table's."""
        site, (rows, columns, neighbours) = ruptures.site, self.probe.shape
        row, column = np.divmod(ruptures.pairs.node[:, 0] % grid.nodes, grid.columns)
        node = np.clip(row - self.corner[site, 0], 0, rows - 1) * columns
        node += np.clip(column - self.corner[site, 1], 0, columns - 1)
        probes = (one.reshape(-1, neighbours).take(node, 0) for one in (self.probe, self.weight))
        channels = channels_of(self.covariates, self.magnitudes, ruptures.context, len(site))
        return AmongProbes(site, Stencil(*probes), channels)

    def at(self, imt: int, ruptures: AmongProbes) -> Variances:
        """Return the variances of some ruptures at one of the table's IMTs."""
        site, (model, with_score) = ruptures.site, quadratic_forms(self.covariance[imt], ruptures)
        return Variances(model, self.own[imt, site], with_score * np.sqrt(self.own[imt])[site])

    def fits(self, imt_count: int, site_count: int) -> bool:
        """Tell whether its values are possible, and fit a table of that size."""
        names, magnitudes, shape = self.covariates, len(self.magnitudes), self.covariance.shape
        by_channel = max(magnitudes * len(names), 1), _width(names, magnitudes) + 1
        return bool(
            shape[:2] + shape[3:] == (imt_count, site_count, *by_channel)
            and (self.own.shape, self.corner.shape) == (shape[:2], (site_count, 2))
            and self.own.min() >= 0
            and self.probe.shape == self.weight.shape
            and 0 <= self.probe.min() <= self.probe.max() < shape[2]
            and all(map(covariates.is_known, names))
        )

    def datasets(self) -> dict[str, Dataset]:
        """Return its arrays, by their names in the file."""
        return datasets_of(self, _GROUP, _AXES, compress=True)

    def settings(self) -> dict[str, Any]:
        """Return its entry in the file's description."""
        return {_GROUP: {"covariates": self.covariates, "least_magnitude": self.least_magnitude}}

    @classmethod
    def read(cls, file: h5py.File, description: dict[str, Any]) -> "ExactVariance | None":
        """Read it from an open table, if that has one."""
        if (own := description.get(_GROUP)) is None:
            return None
        arrays = read_all(file[_GROUP], _AXES)
        return cls(tuple(own["covariates"]), least_magnitude=own["least_magnitude"], **arrays)


def _width(names: tuple[str, ...], magnitudes: int) -> int:
    """Return how many channels a rupture reads: those of at most two magnitudes."""
    return len(names) * min(magnitudes, 2)


def diagonals(matrices: np.ndarray, names: tuple[str, ...], magnitudes: int) -> np.ndarray:
    """Keep the part of some matrices that ruptures read, with axes (matrix, channel, diagonal).

    Diagonal d of channel i is C[i, i + d]. The matrices have one column more than the channels,
    which comes last here too: their covariance with the user's site term over its sd.
    """
    channels, width = len(names) * magnitudes, _width(names, magnitudes)
    kept = np.zeros((len(matrices), channels, width + 1), np.float32)
    for offset in range(width):
        kept[:, : channels - offset, offset] = matrices[:, :, :-1].diagonal(offset, 1, 2)
    kept[..., -1] = matrices[..., -1]
    return kept


def channels_of(
    names: tuple[str, ...], magnitudes: np.ndarray, ruptures: Any, size: int
) -> Stencil:
    """Return x of the sum above, for ruptures whose quantities have the engine's names."""
    x = np.column_stack([covariates.evaluate(name, ruptures, size) for name in names])
    by_covariate = Stencil(np.broadcast_to(np.arange(len(names)), x.shape), x)
    if len(magnitudes) == 1:
        return by_covariate
    mag = np.broadcast_to(np.asarray(ruptures["mag"], dtype=float), size)
    return brackets(magnitudes, mag).product(by_covariate, len(names))


def quadratic_forms(covariance: np.ndarray, ruptures: AmongProbes) -> np.ndarray:
    """Return the sum above and its like for the last diagonal, from one IMT's ``covariance``."""
    site, probes, (channel, x) = ruptures
    return _sum_forms(covariance, site, *probes, np.ascontiguousarray(channel[:, 0]), x)


@numba.njit(cache=True, nogil=True)
def _sum_forms(
    covariance: np.ndarray,
    site: np.ndarray,
    probe: np.ndarray,
    weight: np.ndarray,
    first: np.ndarray,
    x: np.ndarray,
) -> np.ndarray:
    """Each rupture's x starts at its ``first`` channel."""
    forms, width = np.zeros((2, len(site))), x.shape[1]
    for r in range(len(site)):
        for p in range(probe.shape[1]):
            square, with_last = 0.0, 0.0
            for i in range(width):
                row, others = covariance[site[r], probe[r, p], first[r] + i], 0.0
                for j in range(i + 1, width):
                    others += row[j - i] * x[r, j]
                square += x[r, i] * (row[0] * x[r, i] + 2 * others)
                with_last += x[r, i] * row[width]
            forms[0, r] += weight[r, p] * square
            forms[1, r] += weight[r, p] * with_last
    return forms
