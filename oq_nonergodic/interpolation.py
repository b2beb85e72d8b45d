"""Linear interpolation as weights, constant outside the nodes."""

from typing import NamedTuple

import numpy as np


class Stencil(NamedTuple):
    """The nodes that make each interpolated value, and their weights, with axes (value, node)."""

    node: np.ndarray
    weight: np.ndarray

    @classmethod
    def of_one(cls, node: np.ndarray) -> "Stencil":
        """Return the stencil that takes a single node for each value."""
        return cls(node[:, None], np.ones((len(node), 1)))

    def product(self, inner: "Stencil", inner_size: int) -> "Stencil":
        """Interpolate along two axes at once. The ``inner`` one, of that size, runs fastest."""
        node = self.node[:, :, None] * inner_size + inner.node[:, None, :]
        weight = self.weight[:, :, None] * inner.weight[:, None, :]
        return Stencil(node.reshape(len(weight), -1), weight.reshape(len(weight), -1))


def brackets(nodes: np.ndarray, values: np.ndarray) -> Stencil:
    """Return the two nodes around each value, and their weights."""
    position = np.interp(values, nodes, np.arange(len(nodes)))
    lower = np.minimum(position.astype(np.intp), max(len(nodes) - 2, 0))
    upper, share = np.minimum(lower + 1, len(nodes) - 1), position - lower
    return Stencil(np.column_stack([lower, upper]), np.column_stack([1 - share, share]))


def linear_weights(
    nodes: np.ndarray, values: np.ndarray, decimals: int | None = None
) -> np.ndarray:
    """Return every node's weight, with axes (value, node).

    Rounding the weights to ``decimals`` puts a value that is all but on a node exactly on it.
    """
    position = np.interp(values, nodes, np.arange(len(nodes)))
    if decimals is not None:
        position = np.array([round(float(x), decimals) for x in position])
    return np.maximum(1 - np.abs(position[:, None] - np.arange(len(nodes))), 0)
