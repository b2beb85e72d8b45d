"""The Gaussian posterior of any terms, given records with the covariance V.

With k the prior covariance between a sum of terms at some row and the records,

    mean = k V^-1 y,    variance = the prior's - k V^-1 k'.

The rows are predictions, so they take the constants times `RecordDesign.fading`. The records in V
take them in full.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from oq_nonergodic.inference.record_space import averages
from oq_nonergodic.inference.record_space.cholesky import Cholesky
from oq_nonergodic.inference.record_space.classes import JointCovariance
from oq_nonergodic.inference.record_space.covariance import noise_sd, variance
from oq_nonergodic.inference.record_space.design import RecordDesign
from oq_nonergodic.model import magnitudes
from oq_nonergodic.model.fading import IN_FULL
from oq_nonergodic.model.terms import Hyperparameters, Structure, Term

_VALUES_AT_ONCE = 25_000_000


class Solution(NamedTuple):
    """The ``weights`` V^-1 y, and the mean and sd of each of the ``coefficients``."""

    weights: np.ndarray
    coefficients: dict[Term, tuple[float, float]]


@dataclass(frozen=True, eq=False)
class RecordPosterior:
    """The posterior of a structure's terms, given records' ``design`` and ln ``residuals``.

    The Cholesky factor of V is slow to compute and too large to keep for every IMT. Posterior means
    need only the small `Solution`. So that is cached in ``solved``, a list which other instances of
    the same posterior may share.
    """

    structure: Structure
    values: Hyperparameters
    design: RecordDesign
    residuals: np.ndarray
    solved: list[Solution] = field(default_factory=list)

    @cached_property
    def factor(self) -> Cholesky:
        """The Cholesky factor of the records' covariance V.

        Other tectonic classes come first in it, since source and path terms do not reach them.
        """
        design, order = self.design, None
        if design.has_other_classes:
            order = np.argsort(design.prefix == "", kind="stable")
            design = design.take(order)
        noise_variance = noise_sd(design, self.values) ** 2

        def strip(rows: slice) -> np.ndarray:
            own, up_to_them = design.take(rows), design.take(slice(rows.stop))
            values = JointCovariance(self.structure.terms, self.values, own, up_to_them).matrix()
            values[:, rows][np.diag_indices(len(own))] += noise_variance[rows]
            return values

        return Cholesky.of(strip, len(design), order)

    @property
    def solution(self) -> Solution:
        """The weights V^-1 y, and the posterior of each coefficient, such as the intercept.

        For a coefficient with the covariate x, k is sd^2 x.
        """
        if not self.solved:
            weights, coefficients = self.factor.solve(self.residuals[None])[0], {}
            for term in (term for term in self.structure.terms if term.is_coefficient):
                prior = self.values[term.sd] ** 2
                with_records = prior * self.design.covariate_of(term)
                left = max(prior - self._reduction(with_records[None])[0], 0)
                coefficients[term] = float(with_records @ weights), float(np.sqrt(left))
            self.solved.append(Solution(weights, coefficients))
        return self.solved[0]

    def _chunks(self, target: RecordDesign, together: int = 1) -> Iterator[RecordDesign]:
        step = together * max(1, _VALUES_AT_ONCE // (together * len(self.design)))
        return (target.take(slice(start, start + step)) for start in range(0, len(target), step))

    def with_records(self, terms: Sequence[Term], target: RecordDesign) -> JointCovariance:
        """Return k, for a sum of terms at the rows of a design on the same network."""
        fading = self.design.fading, IN_FULL
        return JointCovariance(terms, self.values, target, self.design, fading)

    def prior_covariance(self, terms: Sequence[Term], target: RecordDesign) -> np.ndarray:
        """Return the prior covariance of a sum of terms, between the rows of a design."""
        fading = self.design.fading
        return JointCovariance(terms, self.values, target, target, (fading, fading)).matrix()

    def with_residuals(self, residuals: np.ndarray) -> "RecordPosterior":
        """Return the posterior of other residuals at the same records, with the same `factor`."""
        other = replace(self, residuals=residuals, solved=[])
        vars(other)["factor"] = self.factor
        return other

    def as_fitted(self) -> "RecordPosterior":
        """Return the posterior whose constants do not fade."""
        return replace(self, design=replace(self.design, fading=IN_FULL))

    def _reduction(self, with_records: np.ndarray) -> np.ndarray:
        whitened = self.factor.whitened(with_records)
        return np.einsum("ij,ij->i", whitened, whitened, dtype=float)

    def mean(self, terms: Sequence[Term], target: RecordDesign) -> np.ndarray:
        """Return the mean of a sum of terms, at each row of a design on the same network."""
        chunks = (self.with_records(terms, rows) for rows in self._chunks(target))
        return np.concatenate([covariance.times(self.solution.weights) for covariance in chunks])

    def variance(self, terms: Sequence[Term], target: RecordDesign) -> np.ndarray:
        """Return the variance of a sum of terms, at each row of a design on the same network."""
        chunks = (self.with_records(terms, rows).matrix() for rows in self._chunks(target))
        reduction = np.concatenate([self._reduction(chunk) for chunk in chunks])
        return np.maximum(variance(terms, self.values, target, self.design.fading) - reduction, 0)

    def constants(self, terms: Sequence[Term]) -> tuple[np.ndarray, np.ndarray]:
        """Return the joint mean and covariance of faded constants, by term and then by knot."""
        priors = [magnitudes.knot_covariance(term, self.values) for term in terms]
        design = self.design
        with_records = np.vstack(
            [
                prior @ design.row_knots.T * design.covariate_of(term)
                for term, prior in zip(terms, priors, strict=True)
            ]
        )
        whitened = self.factor.whitened(with_records).astype(float)
        covariance, fading = block_diag(*priors) - whitened @ whitened.T, design.fading
        weights = np.tile(fading, len(terms))
        return weights * (with_records @ self.solution.weights), np.outer(
            weights, weights
        ) * covariance

    def variance_of_averages(
        self, terms: Sequence[Term], target: RecordDesign, shares: np.ndarray
    ) -> np.ndarray:
        """Return the posterior variance of weighted averages of a sum of terms.

        Each average is over ``len(shares)`` consecutive rows of ``target``, such as the sources
        around one site, with ``shares`` as the weights. They have one station and one magnitude.
        """
        prior = [
            averages.prior_variance(terms, self.values, rows, shares, self.design.fading)
            for rows in self._chunks(target, len(shares))
        ]
        explained = self.explained_of_averages(terms, target, shares)
        return np.maximum(np.concatenate(prior) - explained, 0)

    def explained_of_averages(
        self, terms: Sequence[Term], target: RecordDesign, shares: np.ndarray
    ) -> np.ndarray:
        """Return by how much the records reduce the prior variance of those averages."""
        return self._reduction(self.averages_with_records(terms, target, shares))

    def averages_with_records(
        self, terms: Sequence[Term], target: RecordDesign, shares: np.ndarray
    ) -> np.ndarray:
        """Return k of those averages, with axes (average, record)."""
        chunks = self._chunks(target, len(shares))
        return np.vstack(
            [averages.with_records(terms, self.values, one, shares, self.design) for one in chunks]
        )
