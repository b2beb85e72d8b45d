"""The posterior variance of a table's adjustments, which does not rest on its realizations.

It is held at *probes*: some of the grid's nodes around each site, closer together near it. A
*channel* is one covariate at one magnitude, and a probe has the covariance C of their coefficients.
With x a rupture's own covariates times its weights on the magnitudes, the model's terms have the
variance

    sum over the three probes around the rupture's node of weight x' C x.

One more channel, the last, is the user's own site term, which is never scaled with the model's.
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
    "covariance": "imt, site, probe, channel, channel",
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
    """Each rupture's ``site``, and the ``probes`` and the ``channels`` that it reads."""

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
        C in squared ln units, with axes (IMT, site, probe, channel, channel). In the channels, the
        covariates run fastest.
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
    corner: np.ndarray
    probe: np.ndarray
    weight: np.ndarray
    least_magnitude: float = 0.0

    @classmethod
    def of_site_terms(cls, variance: np.ndarray) -> "ExactVariance":
        """Return the variance of the user's term alone, given with axes (IMT, site)."""
        covariance = variance[..., None, None, None].astype(np.float32)
        corner, probe = np.zeros((variance.shape[1], 2), np.int32), np.zeros((1, 1, 1), np.int16)
        return cls((), np.zeros(1), covariance, corner, probe, np.ones(probe.shape, np.float32))

    @property
    def of_own_term(self) -> np.ndarray:
        """The variance of the user's site term, with axes (IMT, site)."""
        return self.covariance[:, :, 0, -1, -1]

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
        site, probes, channels = ruptures
        model, between = _quadratic_forms(self.covariance[imt], site, *probes, *channels)
        return Variances(model, self.of_own_term[imt, site].astype(float), between)

    def fits(self, imt_count: int, site_count: int) -> bool:
        """Tell whether its values are possible, and fit a table of that size."""
        channels, shape = len(self.magnitudes) * len(self.covariates) + 1, self.covariance.shape
        return bool(
            shape[:2] + shape[3:] == (imt_count, site_count, channels, channels)
            and self.corner.shape == (site_count, 2)
            and self.probe.ndim == len(("row", "column", "neighbour"))
            and self.probe.shape == self.weight.shape
            and 0 <= self.probe.min() <= self.probe.max() < shape[2]
            and all(map(covariates.is_known, self.covariates))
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


def channels_of(
    names: tuple[str, ...], magnitudes: np.ndarray, ruptures: Any, size: int
) -> Stencil:
    """Return x of the sum above, for ruptures whose quantities have the engine's names."""
    x = np.empty((size, len(names)))
    for column, name in enumerate(names):
        x[:, column] = covariates.evaluate(name, ruptures, size)
    by_covariate = Stencil(np.tile(np.arange(len(names)), (size, 1)), x)
    if len(magnitudes) == 1:
        return by_covariate
    mag = np.broadcast_to(np.asarray(ruptures["mag"], dtype=float), size)
    return brackets(magnitudes, mag).product(by_covariate, len(names))


@numba.njit(cache=True, nogil=True)
def _quadratic_forms(
    covariance: np.ndarray,
    site: np.ndarray,
    probe: np.ndarray,
    weight: np.ndarray,
    channel: np.ndarray,
    x: np.ndarray,
) -> np.ndarray:
    """Return each rupture's x' C x, and x' times the last column of C, over its probes."""
    forms = np.zeros((2, len(site)))
    for r in range(len(site)):
        for p in range(probe.shape[1]):
            if weight[r, p] == 0:
                continue
            matrix, square, with_last = covariance[site[r], probe[r, p]], 0.0, 0.0
            for i in range(channel.shape[1]):
                row, others = matrix[channel[r, i]], 0.0
                for j in range(i):
                    others += row[channel[r, j]] * x[r, j]
                square += x[r, i] * (2 * others + row[channel[r, i]] * x[r, i])
                with_last += x[r, i] * row[-1]
            forms[0, r] += weight[r, p] * square
            forms[1, r] += weight[r, p] * with_last
    return forms
