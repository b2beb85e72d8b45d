"""The Cholesky factor of a large covariance, kept as strips of rows of its lower triangle.

That takes half the memory of a square matrix, and the covariance is never held whole.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

_STRIP = 1024
#: From this order the factor is in single precision, which halves its time and its memory.
SINGLE_PRECISION_FROM = 10_000


@dataclass(frozen=True)
class Cholesky:
    """F, with V = F F'. A strip has some ``rows`` of it, up to the last one's diagonal.

    F is triangular once the records are in some ``order``, or as they are if that is None. Solving
    costs nothing for the first records in it, as long as the vectors are zero there.
    """

    rows: list[slice]
    strips: list[np.ndarray]
    order: np.ndarray | None = None

    @classmethod
    def of(
        cls, strip_of: Callable[[slice], np.ndarray], size: int, order: np.ndarray | None = None
    ) -> "Cholesky":
        """Factorize V, given as a function from some rows to their strip, both in the ``order``."""
        precision = np.float32 if size >= SINGLE_PRECISION_FROM else np.float64
        factor = cls([], [], order)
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
        return replace(self, strips=[one.astype(np.float32, copy=False) for one in self.strips])

    def _whiten_rows(self, vectors: np.ndarray) -> None:
        """Replace each row v by F^-1 v."""
        first = int(vectors.any(axis=0).argmax()) if vectors.size else 0
        for whole, strip in zip(self.rows, self.strips, strict=True):
            if whole.stop <= first:
                continue
            rows = slice(max(whole.start, first), whole.stop)
            own, earlier = strip[rows.start - whole.start :], slice(first, rows.start)
            remainder = vectors[:, rows] - vectors[:, earlier] @ own[:, earlier].T
            vectors[:, rows] = linalg.solve_triangular(
                own[:, rows], remainder.T, lower=True, check_finite=False
            ).T

    def by_record(self, columns: np.ndarray) -> np.ndarray:
        """Put the columns of a matrix back from the ``order`` into that of the records."""
        return columns if self.order is None else columns[:, np.argsort(self.order)]

    def whitened(self, vectors: np.ndarray) -> np.ndarray:
        """Return F^-1 v for each row v of a matrix."""
        in_order = vectors if self.order is None else np.take(vectors, self.order, axis=1)
        result = np.array(in_order, dtype=self.strips[0].dtype, order="C")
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
        return self.by_record(result.astype(float))
