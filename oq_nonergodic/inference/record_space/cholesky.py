"""The Cholesky factor of a large covariance, kept as strips of rows of its lower triangle.

That takes half the memory of a square matrix, and the covariance is never held whole.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

_STRIP = 1024
#: From this order the factor is in single precision, which halves its time and its memory.
SINGLE_PRECISION_FROM = 10_000


@dataclass(frozen=True)
class Cholesky:
    """F, with V = F F'. A strip has some ``rows`` of it, up to the last one's diagonal."""

    rows: list[slice]
    strips: list[np.ndarray]

    @classmethod
    def of(cls, strip_of: Callable[[slice], np.ndarray], size: int) -> "Cholesky":
        """Factorize V, given as a function from some rows to their strip."""
        precision = np.float32 if size >= SINGLE_PRECISION_FROM else np.float64
        factor = cls([], [])
        for start in range(0, size, _STRIP):
            rows = slice(start, min(start + _STRIP, size))
            strip: np.ndarray = strip_of(rows).astype(precision, copy=False)
            left = strip[:, :start]
            factor._whiten_rows(left)
            strip[:, rows] = linalg.cholesky(strip[:, rows] - left @ left.T, lower=True)
            factor.rows.append(rows)
            factor.strips.append(strip)
        return factor

    def in_single_precision(self) -> "Cholesky":
        """Return a factor that solves twice as fast, to about five digits."""
        return Cholesky(self.rows, [one.astype(np.float32, copy=False) for one in self.strips])

    def _whiten_rows(self, vectors: np.ndarray) -> None:
        """Replace each row v by F^-1 v."""
        for rows, strip in zip(self.rows, self.strips, strict=True):
            remainder = vectors[:, rows] - vectors[:, : rows.start] @ strip[:, : rows.start].T
            vectors[:, rows] = linalg.solve_triangular(
                strip[:, rows], remainder.T, lower=True, check_finite=False
            ).T

    def whitened(self, vectors: np.ndarray) -> np.ndarray:
        """Return F^-1 v for each row v of a matrix."""
        result = np.array(vectors, dtype=self.strips[0].dtype, order="C")
        self._whiten_rows(result)
        return result

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """Return V^-1 v for each row v of a matrix."""
        result = self.whitened(vectors)
        for rows, strip in zip(self.rows[::-1], self.strips[::-1], strict=True):
            result[:, rows] = linalg.solve_triangular(
                strip[:, rows], result[:, rows].T, lower=True, trans="T", check_finite=False
            ).T
            result[:, : rows.start] -= result[:, rows] @ strip[:, : rows.start]
        return result.astype(float)
