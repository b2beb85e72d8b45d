"""Weighted alternatives: branches of sigma, site profiles, and several models of one region.

Each set of alternatives is a *node* of the logic tree. The nodes add no paths to a job. Instead,
every realization takes one branch of each node, and all the tables of a job agree on which. The
realizations' weights are set so that each combination of branches has the product of their weights.
"""

from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from oq_nonergodic.io import hdf5
from oq_nonergodic.tables.layouts.datasets import Dataset

#: What the branches of a node are alternatives of.
SIGMA, SITE_PROFILE, MODEL = "sigma", "site profile", "model"


@dataclass(frozen=True)
class Node:
    """Alternatives of one ``kind``, by the names of their ``branches``. Their weights add up to 1.

    Equal nodes are one node. So two regions whose sigmas have the same branches take the same one
    on every path.
    """

    kind: str
    branches: tuple[str, ...]
    weights: tuple[float, ...]

    @classmethod
    def without_choice(cls, kind: str) -> "Node":
        """Return the node of a single, unnamed branch."""
        return cls(kind, ("",), (1.0,))

    def __len__(self) -> int:
        return len(self.branches)

    def describe(self) -> str:
        """List the branches with their weights."""
        pairs = zip(self.branches, self.weights, strict=True)
        return ", ".join(f"{name} ({weight:.4g})" for name, weight in pairs)


@dataclass(frozen=True)
class Alternatives:
    """Which branch of each node a table's realizations take, as found in `Table.alternatives`.

    Attributes
    ----------
    nodes : tuple of Node
        Each has a ``kind``, the names of its ``branches``, and their ``weights``.
    chosen : ndarray
        The position of the branch that is taken, with axes (node, realization).
    own_model : (int, int) or None
        For a table of one among several models of a region: that node, and the table's branch.
    """

    nodes: tuple[Node, ...]
    chosen: np.ndarray
    own_model: tuple[int, int] | None = None

    def of(self, node: Node) -> np.ndarray:
        """Return each realization's branch of a node. That of a node without choice is 0."""
        if len(node) == 1:
            return np.zeros(self.chosen.shape[1], dtype=self.chosen.dtype)
        return self.chosen[self.nodes.index(node)]

    @property
    def served(self) -> np.ndarray:
        """Which realizations read this table. The others read another model's."""
        if self.own_model is None:
            return np.ones(self.chosen.shape[1], dtype=bool)
        node, branch = self.own_model
        return self.chosen[node] == branch

    def fits(self, weights: np.ndarray) -> bool:
        """Tell whether realizations of these weights give every branch its own."""
        if self.chosen.shape != (len(self.nodes), len(weights)) or (self.chosen < 0).any():
            return False
        totals = (np.bincount(chosen, weights) for chosen in self.chosen)
        return all(
            len(total) == len(node) and np.allclose(total, node.weights, rtol=0, atol=1e-6)
            for total, node in zip(totals, self.nodes, strict=True)
        )

    def datasets(self) -> dict[str, Dataset]:
        """Return its arrays, by their names in the file."""
        return {"alternatives/chosen": Dataset(self.chosen, "node, realization")}

    def settings(self) -> dict[str, Any]:
        """Return its entry in the file's description."""
        nodes = [vars(node) for node in self.nodes]
        return {"alternatives": {"nodes": nodes, "own_model": self.own_model}}

    @classmethod
    def read(cls, file: h5py.File, description: dict[str, Any]) -> "Alternatives | None":
        """Read them from an open table, if it has any."""
        if (entry := description.get("alternatives")) is None:
            return None
        nodes = tuple(
            Node(one["kind"], tuple(one["branches"]), tuple(one["weights"]))
            for one in entry["nodes"]
        )
        own_model = entry["own_model"] and tuple(entry["own_model"])
        return cls(nodes, hdf5.get(file, "alternatives/chosen"), own_model)
