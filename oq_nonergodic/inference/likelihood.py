"""The marginal likelihood of the hyperparameters, with its gradient and information.

The n records have the covariance V = Z S Z' + phi^2 I, and

    ln p(y) = -(y' V^-1 y + ln det(2 pi V)) / 2.

The cells are many and independent, so they are eliminated from every factorization. One
eigendecomposition makes their block of G = Z'Z the diagonal matrix Lambda. With C the block of G
between the other unknowns and those rotated cells, and G and L now of the other unknowns alone,

    D = (Lambda + phi^2 / cells_sd^2)^-1,
    A = I + L' (G - C D C') L / phi^2 = F F'.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.linalg import blas
from scipy.spatial.distance import cdist

from oq_nonergodic.inference.linear_system import (
    PriorFactor,
    Unknowns,
    precision_factor,
    resolution_matrix,
    solve,
)
from oq_nonergodic.inference.statistics import SufficientStatistics
from oq_nonergodic.model.network import Network
from oq_nonergodic.model.terms import CELL, CONSTANT, PHI, Hyperparameters, Structure, Term


@dataclass(frozen=True)
class LikelihoodValue:
    """The log likelihood, and its derivatives by the logarithms of the named hyperparameters."""

    value: float
    names: list[str]
    gradient: np.ndarray
    information: np.ndarray


@dataclass(frozen=True)
class _Factorization:
    """V at one set of hyperparameters: phi^2, cells_sd^2, L, the diagonal of D, L' C, and F."""

    noise_variance: float
    cell_variance: float
    prior: PriorFactor
    cell_inverse: np.ndarray
    whitened_cross_gram: np.ndarray
    precision_factor: np.ndarray

    def project(self, moment: np.ndarray, cell_moment: np.ndarray) -> np.ndarray:
        """Return h = F^-1 L' (b - C D c) / phi^2, where Z'q = (b, c) for some vectors q.

        Then q' V^-1 q = (q'q - c' D c) / phi^2 - h'h.
        """
        cell_effects = (self.cell_inverse * cell_moment.T).T
        whitened = self.prior.times(moment, transpose=True)
        left_by_cells = whitened - self.whitened_cross_gram @ cell_effects
        return solve(self.precision_factor, left_by_cells / self.noise_variance)


@dataclass(frozen=True)
class _Derivative:
    """The ``gradient`` by one ln hyperparameter, and its working variate q = dV V^-1 y.

    The records are not at hand, so q is kept as ``of_residuals`` y + Z (``effects``, ``cells``).
    """

    gradient: float
    of_residuals: float
    effects: np.ndarray
    cells: np.ndarray


class Likelihood:
    """The marginal likelihood of one list of terms, given sufficient statistics."""

    def __init__(
        self,
        structure: Structure,
        network: Network,
        terms: tuple[Term, ...],
        data: SufficientStatistics,
    ) -> None:
        cell_terms = tuple(term for term in terms if term.index == CELL)
        other_terms = tuple(term for term in terms if term.index != CELL)
        cells = Unknowns.of(structure, network, cell_terms, data)
        self.structure, self.data = structure, data
        self.unknowns = Unknowns.of(structure, network, other_terms, data)
        self.cell_term = cells.terms[0] if cells.terms else None

        columns, cell_rows = self.unknowns.columns, data.gram[cells.columns]
        self.gram, self.moment = data.gram[columns][:, columns], data.moment[columns]
        eigenvalues, rotation = np.empty(0), np.empty((0, 0))
        if self.cell_term:
            eigenvalues, rotation = linalg.eigh(cell_rows[:, cells.columns].toarray(), driver="evd")
        self.cell_eigenvalues = np.maximum(eigenvalues, 0)
        self.cross_gram = cell_rows[:, columns].T @ rotation
        self.cell_moment = data.moment[cells.columns] @ rotation

    def evaluate(self, values: Hyperparameters) -> LikelihoodValue:
        """Return ln p(y) and its derivatives at some hyperparameters."""
        factors = self._factorize(values)
        projection = factors.project(self.moment, self.cell_moment)
        left_by_cells = self.data.squares - factors.cell_inverse @ self.cell_moment**2
        chi_squared = left_by_cells / factors.noise_variance - projection @ projection
        log_likelihood = -(chi_squared + self._log_determinant(factors)) / 2

        whitened_mean = solve(factors.precision_factor, projection, transpose=True)
        derivatives = self._derivatives(values, factors, whitened_mean, chi_squared)
        return LikelihoodValue(
            float(log_likelihood),
            list(derivatives),
            np.array([derivative.gradient for derivative in derivatives.values()]),
            self._average_information(factors, list(derivatives.values())),
        )

    def _factorize(self, values: Hyperparameters) -> _Factorization:
        noise_variance = values[PHI] ** 2
        cell_variance = values[self.cell_term.sd] ** 2 if self.cell_term else 1.0
        prior = PriorFactor.of(self.unknowns, values)
        cell_inverse = 1 / (self.cell_eigenvalues + noise_variance / cell_variance)
        cross_gram = prior.times(self.cross_gram, transpose=True)
        precision = prior.whiten(self.gram / noise_variance)
        if self.cell_term and len(precision):  # less L' C D C' L / phi^2, in place
            root = (cross_gram * np.sqrt(cell_inverse)).T
            precision = blas.dsyrk(
                -1 / noise_variance, root, 1, precision.T, trans=1, lower=1, overwrite_c=1
            ).T
        factor = precision_factor(precision)
        return _Factorization(
            noise_variance, cell_variance, prior, cell_inverse, cross_gram, factor
        )

    def _log_determinant(self, factors: _Factorization) -> float:
        """Return n ln(2 pi phi^2) + ln det A + sum of ln(1 + Lambda cells_sd^2 / phi^2)."""
        of_noise = self.data.count * np.log(2 * np.pi * factors.noise_variance)
        of_terms = 2 * np.log(factors.precision_factor.diagonal()).sum()
        signal_to_noise = self.cell_eigenvalues * factors.cell_variance / factors.noise_variance
        return of_noise + of_terms + np.log1p(signal_to_noise).sum()

    def _derivatives(
        self,
        values: Hyperparameters,
        factors: _Factorization,
        whitened_mean: np.ndarray,
        chi_squared: float,
    ) -> dict[str, _Derivative]:
        """Differentiate by every ln hyperparameter but the constants' sds.

        With a = Z' V^-1 y and W = Z' V^-1 Z, a change dS moves ln p(y) by
        (a' dS a - tr(W dS)) / 2 (Rasmussen and Williams 2006, eq. 5.9).
        """
        weights = factors.prior.solve(whitened_mean, transpose=True)
        explained = whitened_mean @ factors.whitened_cross_gram
        cell_mean = factors.cell_inverse * (self.cell_moment - explained)
        resolution = resolution_matrix(factors.precision_factor)
        changes = self._prior_changes(values, factors.prior, resolution, weights)
        derivatives = {
            name: _Derivative((weights @ effects - trace) / 2, 0.0, effects, 0 * cell_mean)
            for name, (effects, trace) in changes.items()
        }

        # Scaling every sd at once scales V, with the derivative y' V^-1 y - n. Of that, the terms
        # take m'm - tr(I - A^-1) and the cells their own gradient. The rest is phi's.
        by_scale = chi_squared - self.data.count
        by_phi = by_scale - (whitened_mean @ whitened_mean - np.trace(resolution))
        if self.cell_term:
            by_cells = _cell_gradient(factors, cell_mean)
            derivatives[self.cell_term.sd] = _Derivative(by_cells, 0.0, 0 * weights, 2 * cell_mean)
            by_phi -= by_cells
        mean = factors.prior.times(whitened_mean)
        derivatives[PHI] = _Derivative(by_phi, 2.0, -2 * mean, -2 * cell_mean)
        return derivatives

    def _prior_changes(
        self,
        values: Hyperparameters,
        prior: PriorFactor,
        resolution: np.ndarray,
        weights: np.ndarray,
    ) -> dict[str, tuple[np.ndarray, float]]:
        """Return dS a and tr(W dS) for each hyperparameter of the terms other than cells."""
        changes = {}
        for block, span in self.unknowns.span.items():
            half_way = solve(prior.blocks[block], resolution[span, span], transpose=True)
            reduction = solve(prior.blocks[block], half_way.T, transpose=True)  # this block of W
            for term in self.unknowns.terms:
                if term.block != block or term.index == CONSTANT:
                    continue
                in_block = self._term_changes(term, values, reduction, weights[span])
                for name, (block_effects, trace) in in_block.items():
                    effects = np.zeros(len(weights))
                    effects[span] = block_effects
                    changes[name] = effects, float(trace)
        return changes

    def _term_changes(
        self, term: Term, values: Hyperparameters, reduction: np.ndarray, weights: np.ndarray
    ) -> dict[str, tuple[np.ndarray, float]]:
        """Return dS a and tr(W dS) within one term's block.

        For its covariance K = sd^2 exp(-d / length), dS is 2 K by ln sd, and K d / length by ln
        length.
        """
        twice_variance = 2 * values[term.sd] ** 2
        if not term.spatial:
            return {term.sd: (twice_variance * weights, twice_variance * np.trace(reduction))}
        points = self.unknowns.points[term.index][self.unknowns.levels[term.block]]
        by_sd = twice_variance * self.unknowns.correlation(term, values)
        by_length = by_sd * cdist(points, points) / (2 * values[term.length])
        return {
            term.sd: (by_sd @ weights, np.vdot(reduction, by_sd)),
            term.length: (by_length @ weights, np.vdot(reduction, by_length)),
        }

    def _average_information(
        self, factors: _Factorization, derivatives: list[_Derivative]
    ) -> np.ndarray:
        """Return q_i' V^-1 q_j / 2 for the working variates q.

        This stands in for minus the Hessian, and costs only solves.
        """
        of_residuals = np.array([derivative.of_residuals for derivative in derivatives])
        effects = np.array([derivative.effects for derivative in derivatives]).T
        cells = np.array([derivative.cells for derivative in derivatives]).T

        # Z'q and q'q, first without the residuals' part and then with it
        moment = self.gram @ effects + self.cross_gram @ cells
        cell_moment = self.cross_gram.T @ effects + self.cell_eigenvalues[:, None] * cells
        mixed = np.outer(of_residuals, self.moment @ effects + self.cell_moment @ cells)
        squares = effects.T @ moment + cells.T @ cell_moment + mixed + mixed.T
        squares += np.outer(of_residuals, of_residuals) * self.data.squares
        moment += np.outer(self.moment, of_residuals)
        cell_moment += np.outer(self.cell_moment, of_residuals)

        projection = factors.project(moment, cell_moment)
        left_by_cells = squares - cell_moment.T @ (factors.cell_inverse[:, None] * cell_moment)
        return (left_by_cells / factors.noise_variance - projection.T @ projection) / 2


def _cell_gradient(factors: _Factorization, cell_mean: np.ndarray) -> float:
    """Return the derivative by ln cells_sd: the sum over cells of E[u^2 | y] / cells_sd^2 - 1."""
    through_terms = solve(
        factors.precision_factor, factors.whitened_cross_gram * factors.cell_inverse
    )
    given_terms = factors.noise_variance * factors.cell_inverse.sum()
    posterior_variance = given_terms + np.vdot(through_terms, through_terms)
    return (cell_mean @ cell_mean + posterior_variance) / factors.cell_variance - len(cell_mean)
