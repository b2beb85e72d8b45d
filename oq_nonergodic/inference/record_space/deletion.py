"""Leaving a group of records out of a posterior, with its hyperparameters held.

With P = V^-1 and the weights a = P y, leaving out the records G changes the weights by

    -P[:, G] P[G, G]^-1 a[G].

A target with the prior covariance k with the records therefore has its mean changed by k times
that, and its variance raised by (k P)[G] P[G, G]^-1 (k P)[G]'.

Both follow from one basis. With V = F F' and X = F^-1, so that P = X'X, let the columns of Q be an
orthonormal basis of those of X[:, G]. With D = X'Q, the weights change by -D Q' X y, and the
variance grows by the sum of the squares of k D.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from oq_nonergodic.inference.record_space.cholesky import Cholesky

#: Given values that the model cannot tell apart to this share of their variance count as one.
_ALIKE = 1e-4


@dataclass(frozen=True)
class Deletion:
    """X as the ``inverse``, and X y as the ``whitened`` residuals with axes (record, column)."""

    inverse: np.ndarray
    whitened: np.ndarray

    @classmethod
    def of(cls, factor: Cholesky, residuals: np.ndarray) -> "Deletion":
        """Prepare for residuals with axes (column, record). A column is a backbone's."""
        size = residuals.shape[1]
        lower = np.zeros((size, size), factor.strips[0].dtype, order="F")
        for rows, strip in zip(factor.rows, factor.strips, strict=True):
            lower[rows, : rows.stop] = strip
        invert = linalg.get_lapack_funcs("trtri", (lower,))
        inverse = invert(lower, lower=1, overwrite_c=1)[0].astype(np.float32, copy=False)
        return cls(factor.by_record(inverse), factor.whitened(residuals).T.astype(np.float32))

    def given(self, with_records: np.ndarray, prior: np.ndarray, values: np.ndarray) -> "Deletion":
        """Also condition on exact ``values`` t of some sums of terms, which are never left out.

        They have the ``prior`` covariance, and the covariance k ``with_records``. With R R' the
        inverse of their posterior covariance, X gains the rows R' k P, and X y gains R'(k P y - t).
        """
        whitened = self.inverse @ with_records.T
        variances, vectors = linalg.eigh(prior - whitened.T @ whitened)
        is_distinct = variances > _ALIKE * prior.max()
        root = (vectors[:, is_distinct] / np.sqrt(variances[is_distinct])).T
        misfit = whitened.T @ self.whitened - values[:, None]
        return Deletion(
            np.vstack([self.inverse, root @ whitened.T @ self.inverse], dtype=np.float32),
            np.vstack([self.whitened, root @ misfit], dtype=np.float32),
        )

    def _basis(self, group: np.ndarray) -> np.ndarray:
        """Return Q. X[:, G] is well conditioned, since every record has noise of its own."""
        if not len(group):  # none of its records has this IMT
            return self.inverse[:, :0]
        columns = self.inverse[:, group].astype(float)
        factor = linalg.cholesky(columns.T @ columns, lower=True, check_finite=False)
        basis = linalg.solve_triangular(factor, columns.T, lower=True, check_finite=False)
        return basis.T.astype(np.float32)

    def weight_changes(self, groups: Sequence[np.ndarray]) -> np.ndarray:
        """Return the change of the first column's weights, with axes (record, group)."""
        projections = [(q := self._basis(group)) @ (self.whitened[:, 0] @ q) for group in groups]
        return -self.inverse.T @ np.column_stack(projections)

    def without(self, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the change of the weights, with axes (record, column), and D."""
        basis = self._basis(group)
        directions = self.inverse.T @ basis
        return -directions @ (basis.T @ self.whitened), directions
