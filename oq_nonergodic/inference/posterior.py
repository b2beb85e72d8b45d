"""The exact Gaussian posterior of the terms, at any levels, with or without data.

With L, A and F as in `linear_system`, the whitened unknowns L^-1 u have the covariance A^-1 and
the mean

    m = A^-1 L' Z'y / phi^2.

A term's values at any levels have some prior covariance k with the unknowns. By kriging, their
mean is k a, and their covariance is the prior's less k W k', with

    a = L'^-1 m,    W = L'^-1 (I - A^-1) L^-1.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import linalg, sparse

from oq_nonergodic.inference.linear_system import (
    PriorFactor,
    Unknowns,
    precision_factor,
    resolution_matrix,
    solve,
)
from oq_nonergodic.inference.statistics import SufficientStatistics
from oq_nonergodic.model import kernels
from oq_nonergodic.model.network import Network
from oq_nonergodic.model.terms import PHI, Hyperparameters, Structure, Term

_LEVELS_AT_ONCE = 8192

Matrix: TypeAlias = np.ndarray | sparse.csr_array


@dataclass(frozen=True)
class _Contribution:
    """One term's contribution to some rows: a ``design`` on the levels that the rows use.

    ``by_level`` and ``by_row`` are prior covariances with the unknowns at ``positions``.
    """

    design: sparse.csr_array
    positions: np.ndarray
    by_level: Matrix
    by_row: np.ndarray


@dataclass(frozen=True, eq=False)
class Posterior:
    """The joint posterior of some terms: the hyperparameters' ``values``, and L, F and m above."""

    unknowns: Unknowns
    values: Hyperparameters
    prior: PriorFactor
    precision_factor: np.ndarray
    whitened_mean: np.ndarray

    @classmethod
    def of(
        cls,
        structure: Structure,
        network: Network,
        terms: tuple[Term, ...],
        data: SufficientStatistics,
        values: Hyperparameters,
    ) -> "Posterior":
        """Solve for some terms jointly. One whose sd is zero stays at zero."""
        varying = tuple(term for term in terms if values[term.sd] > 0)
        unknowns = Unknowns.of(structure, network, varying, data)
        prior = PriorFactor.of(unknowns, values)
        columns, noise_variance = unknowns.columns, values[PHI] ** 2
        factor = precision_factor(prior.whiten(data.gram[columns][:, columns] / noise_variance))
        whitened_moment = prior.times(data.moment[columns] / noise_variance, transpose=True)
        whitened_mean = linalg.cho_solve((factor, True), whitened_moment, check_finite=False)
        return cls(unknowns, values, prior, factor, whitened_mean)

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return len(self.precision_factor)

    @cached_property
    def weights(self) -> np.ndarray:
        """The kriging weights a."""
        return self.prior.solve(self.whitened_mean, transpose=True)

    @cached_property
    def reduction(self) -> np.ndarray:
        """W, the matrix by which the data reduce the prior covariance."""
        return self.prior.unwhiten(resolution_matrix(self.precision_factor))

    def reduction_times(self, matrix: np.ndarray) -> np.ndarray:
        """Return W M, without forming W."""
        whitened = self.prior.solve(matrix)
        unresolved = linalg.cho_solve((self.precision_factor, True), whitened, check_finite=False)
        return self.prior.solve(whitened - unresolved, transpose=True)

    def prior_covariance(
        self, term: Term, network: Network, levels: np.ndarray
    ) -> tuple[np.ndarray, Matrix]:
        """Return the positions of the unknowns that some levels of a term covary with, and k.

        k has axes (level, one of those unknowns).
        """
        if term not in self.unknowns.terms:
            return np.empty(0, dtype=int), np.empty((len(levels), 0))
        recorded, first = self.unknowns.levels[term.block], self.unknowns.span[term.block].start
        variance = self.values[term.sd] ** 2
        if term.spatial:
            points = kernels.coordinates(network, term.index, self.unknowns.structure.metric)
            correlation = kernels.correlation(points, levels, recorded, self.values[term.length])
            return first + np.arange(len(recorded)), variance * correlation
        _, row, column = np.intersect1d(levels, recorded, assume_unique=True, return_indices=True)
        entries = np.full(len(row), variance), (row, np.arange(len(row)))
        return first + column, sparse.csr_array(entries, shape=(len(levels), len(row)))

    def krige(self, term: Term, network: Network, weights: np.ndarray) -> np.ndarray:
        """Return k ``weights`` at all the levels of a term's index."""
        levels = np.arange(network.size(term.index))
        values = []
        for chunk in np.split(levels, range(_LEVELS_AT_ONCE, len(levels), _LEVELS_AT_ONCE)):
            positions, covariance = self.prior_covariance(term, network, chunk)
            values.append(covariance @ weights[positions])
        return np.concatenate(values)

    def mean(self, term: Term, network: Network) -> np.ndarray:
        """Return a term's posterior mean k a at all the levels of its index."""
        return self.krige(term, network, self.weights)

    def condition(
        self, prior_draws: Mapping[Term, np.ndarray], network: Network
    ) -> dict[Term, np.ndarray]:
        """Turn joint prior draws, with axes (level, realization), into joint posterior draws.

        A prior draw has whitened unknowns z, which are standard normal. So m + F'^-1 z is a
        posterior draw of them, and kriging spreads the difference to all levels:

            draw += k L'^-1 (m + F'^-1 z - z).

        A field thus keeps its prior draw wherever the data say nothing, and draws that were
        correlated across frequency stay so.
        """
        unknowns = self.unknowns
        realizations = next(iter(prior_draws.values())).shape[1]
        at_unknowns = np.zeros((len(unknowns.columns), realizations))
        for term in unknowns.terms:
            at_unknowns[unknowns.span[term.block]] += prior_draws[term][unknowns.levels[term.block]]
        whitened_prior = self.prior.solve(at_unknowns)
        scatter = solve(self.precision_factor, whitened_prior, transpose=True)
        whitened_posterior = self.whitened_mean[:, None] + scatter
        weights = self.prior.solve(whitened_posterior - whitened_prior, transpose=True)
        return {
            term: draws + self.krige(term, network, weights)[: len(draws)]
            for term, draws in prior_draws.items()
        }

    def variance_reduction(
        self, designs: Mapping[Term, sparse.csr_array], network: Network
    ) -> np.ndarray:
        """Return k W k': what the data remove from the covariance of the terms' contributions.

        ``designs`` holds matrices with axes (row, level). The result has axes (term, term, row).
        """
        contributions = []
        for term, design in designs.items():
            levels = np.unique(design.indices)
            positions, by_level = self.prior_covariance(term, network, levels)
            used = design[:, levels]
            contributions.append(_Contribution(used, positions, by_level, dense(used @ by_level)))
        vectors = len(contributions) * len(contributions[0].by_row)
        is_formed = "reduction" in vars(self)
        if vectors < self.size / 2 and not is_formed:  # cheaper than forming W
            return self._reduction_by_solving(contributions)
        return self._reduction_by_multiplying(contributions)

    def _reduction_by_solving(self, contributions: list[_Contribution]) -> np.ndarray:
        """Use k W k' = |L^-1 k'|^2 - |F^-1 L^-1 k'|^2."""
        covariances = np.zeros((self.size, len(contributions), len(contributions[0].by_row)))
        for position, contribution in enumerate(contributions):
            covariances[contribution.positions, position] = contribution.by_row.T
        whitened = self.prior.solve(covariances)
        unresolved = solve(self.precision_factor, whitened)
        if_exact = np.einsum("kir,kjr->ijr", whitened, whitened)
        return if_exact - np.einsum("kir,kjr->ijr", unresolved, unresolved)

    def _reduction_by_multiplying(self, contributions: list[_Contribution]) -> np.ndarray:
        count = len(contributions)
        result = np.zeros((count, count, len(contributions[0].by_row)))
        for i, first in enumerate(contributions):
            for j, second in enumerate(contributions[: i + 1]):
                reduction = self.reduction[np.ix_(first.positions, second.positions)]
                reduced = first.design @ (first.by_level @ reduction)
                result[i, j] = result[j, i] = np.einsum("ij,ij->i", reduced, second.by_row)
        return result


def dense(matrix: Matrix) -> np.ndarray:
    """Return a dense or sparse matrix as a dense one."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
