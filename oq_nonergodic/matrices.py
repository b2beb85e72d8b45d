"""Roots of a covariance matrix C: matrices R with R R^T = C, which correlate white noise."""

import numpy as np


def _eigenvectors_and_root(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    variances, directions = np.linalg.eigh(covariance)
    return directions, directions * np.sqrt(np.maximum(variances, 0))


def principal_root(covariance: np.ndarray) -> np.ndarray:
    """Return the root whose columns are the principal axes, each as long as its sd."""
    return _eigenvectors_and_root(covariance)[1]


def square_root(covariance: np.ndarray) -> np.ndarray:
    """Return the symmetric root, which changes little with the matrix, even a singular one."""
    directions, root = _eigenvectors_and_root(covariance)
    return root @ directions.T
