"""What a site's adjustments would be without one sequence of earthquakes, or without one station.

A table of few sites holds that for the groups of records that move each site most. The effects are
given at the magnitude knots, in patches of grid nodes that are single nodes near the site. Like an
adjustment, the change of the mean is a sum of coefficients times covariates.
"""

from dataclasses import asdict, dataclass
from typing import Any, NamedTuple, Self

import h5py
import numpy as np
from scipy import sparse

from oq_nonergodic.interpolation import Stencil, brackets
from oq_nonergodic.model import covariates
from oq_nonergodic.tables.layouts.datasets import Dataset, datasets_of, read_all

SEQUENCE, STATION = "sequence", "station"
_ARRAYS = {
    "patch": "node",
    "magnitudes": "knot",
    "group": "imt, site, slot",
    "mean": "imt, site, backbone, channel, patch, knot, slot",
    "sd": "imt, site, patch, knot, slot",
}


@dataclass(frozen=True)
class Group:
    """Some of a model's records, whose ``kind`` is `SEQUENCE` or `STATION`.

    A sequence has the ``name``, ``magnitude`` and ``date`` of its main shock. The numbers of
    ``events`` and ``records`` are over all IMTs. A group without a name stands for any other of its
    kind: at every place and magnitude, it has the largest effect that one of those has there.
    """

    kind: str
    name: str = ""
    magnitude: float | None = None
    date: str = ""
    events: int = 0
    records: int = 0


class Effects(NamedTuple):
    """The change of ruptures' ``mean`` adjustment and of its ``variance``: (rupture, group)."""

    groups: list[Group]
    mean: np.ndarray
    variance: np.ndarray


@dataclass(frozen=True)
class Influence:
    """The effect of leaving out each of a few ``groups``, as found in `Table.influence`.

    ``group`` has axes (IMT, site, slot), and holds positions in ``groups``, or -1 for none. The
    ``patch`` of each node in a site's grid is the same at all sites. ``mean`` is the change of each
    of the coefficients of the ``covariates``, with axes (IMT, site, backbone, coefficient, patch,
    one of the ``magnitudes``, slot). ``sd`` is the root of the variance that is added, for a
    reference rupture, and has no backbone or coefficient.
    """

    groups: tuple[Group, ...]
    covariates: tuple[str, ...]
    patch: np.ndarray
    magnitudes: np.ndarray
    group: np.ndarray
    mean: np.ndarray
    sd: np.ndarray

    def weights(self, node: np.ndarray, mag: np.ndarray) -> sparse.csr_array:
        """Locate ruptures at nodes of a site's grid. The axes are (rupture, patch and knot)."""
        knots = brackets(self.magnitudes, mag)
        entry, weight = Stencil.of_one(self.patch[node]).product(knots, len(self.magnitudes))
        compressed = weight.astype("f4").ravel(), entry.ravel(), np.arange(0, entry.size + 1, 2)
        return sparse.csr_array(compressed, shape=(len(node), self.sd[0, 0, ..., 0].size))

    def effects(
        self, imt: int, site: int, backbone: int, context: Any, weights: sparse.csr_array
    ) -> Effects:
        """Return the effects on ruptures that have these `weights`."""
        used = self.group[imt, site] >= 0

        def at_ruptures(values: np.ndarray) -> np.ndarray:
            return weights @ values.reshape(-1, len(used))[:, used].astype("f4")

        mean = np.zeros((len(context), used.sum()), "f4")
        for name, values in zip(self.covariates, self.mean[imt, site, backbone], strict=True):
            mean += covariates.evaluate(name, context, len(context))[:, None] * at_ruptures(values)
        groups = [self.groups[number] for number in self.group[imt, site, used]]
        return Effects(groups, mean, at_ruptures(self.sd[imt, site]) ** 2)

    def fits(self, imts: int, sites: int, backbones: int, nodes: int) -> bool:
        """Tell whether its arrays agree with each other, and with a table of these sizes."""
        if self.group.ndim != 3 or self.sd.ndim != 5:
            return False
        slots, patches = self.group.shape[2], self.sd.shape[2]
        inner = patches, len(self.magnitudes), slots
        return (
            self.group.shape == (imts, sites, slots)
            and self.sd.shape == (imts, sites, *inner)
            and self.mean.shape == (imts, sites, backbones, len(self.covariates), *inner)
            and self.patch.shape == (nodes,)
            and 0 <= self.patch.min() <= self.patch.max() < patches
            and self.group.max() < len(self.groups)
            and all(map(covariates.is_known, self.covariates))
        )

    def datasets(self) -> dict[str, Dataset]:
        """Return its arrays, by their names in a table's file."""
        return datasets_of(self, "influence", _ARRAYS, compress=True)

    def settings(self) -> dict[str, Any]:
        """Return its entry in the file's description."""
        groups = list(map(asdict, self.groups))
        return {"influence": {"groups": groups, "covariates": self.covariates}}

    @classmethod
    def read(cls, file: h5py.File, description: dict[str, Any]) -> Self | None:
        """Read it from an open table, if that has it."""
        if (settings := description.get("influence")) is None:
            return None
        groups = tuple(Group(**entries) for entries in settings["groups"])
        return cls(groups, tuple(settings["covariates"]), **read_all(file["influence"], _ARRAYS))
