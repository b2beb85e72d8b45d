"""Linear interpolation as weights, constant outside the nodes."""

import numpy as np


def brackets(nodes: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the two nodes around each value and their weights, both with axes (value, 2)."""
    position = np.interp(values, nodes, np.arange(len(nodes)))
    lower = np.minimum(position.astype(np.intp), max(len(nodes) - 2, 0))
    upper, share = np.minimum(lower + 1, len(nodes) - 1), position - lower
    return np.column_stack([lower, upper]), np.column_stack([1 - share, share])


def hats(nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return every node's weight, with axes (value, node)."""
    position = np.interp(values, nodes, np.arange(len(nodes)))
    return np.maximum(1 - np.abs(position[:, None] - np.arange(len(nodes))), 0)
