"""The marginal likelihood of the hyperparameters, with its gradient and information.

With V = Z S Z' + phi^2 I the records' covariance, a = Z' V^-1 y and W = Z' V^-1 Z, a change dS
moves the log likelihood by (a' dS a - tr(W dS)) / 2 (Rasmussen and Williams 2006, eq. 5.9).
The information is the "average information" y' V^-1 dV V^-1 dV V^-1 y / 2, which costs only
solves. The cells are many and independent: one eigendecomposition takes them out of every
later factorization.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.linalg import blas
from scipy.spatial.distance import cdist

from oq_nonergodic.model.network import Network
from oq_nonergodic.model.statistics import Statistics
from oq_nonergodic.model.system import Layout, Root, explained, factor_plus_identity, triangular
from oq_nonergodic.model.terms import CELL, CONSTANT, PHI, Hyperparameters, Structure, Term


@dataclass(frozen=True)
class Evaluation:
    """The log likelihood, and its derivatives by the logarithms of the named hyperparameters."""

    value: float
    names: list[str]
    gradient: np.ndarray
    information: np.ndarray


@dataclass(frozen=True)
class _Solution:
    """V, factorized. ``damping`` is the cells' diagonal inverse; ``coupling`` is whitened."""

    noise: float
    root: Root
    damping: np.ndarray
    coupling: np.ndarray
    factor: np.ndarray

    def project(self, moment: np.ndarray, cell_moment: np.ndarray) -> np.ndarray:
        """Return h such that q' V^-1 q = (q'q - c' damping c) / phi^2 - h'h, from Z'q."""
        damped = (self.damping * cell_moment.T).T
        pull = (self.root.apply(moment, transpose=True) - self.coupling @ damped) / self.noise
        return triangular(self.factor, pull, False, True)


class Likelihood:
    """The marginal likelihood of one list of terms, given sufficient statistics."""

    def __init__(
        self, structure: Structure, network: Network, terms: tuple[Term, ...], data: Statistics
    ) -> None:
        self.data = data
        self.layout = Layout.of(
            structure, network, tuple(t for t in terms if t.index != CELL), data
        )
        cells = Layout.of(structure, network, tuple(t for t in terms if t.index == CELL), data)
        self.cell_term = next(iter(cells.terms), None)
        columns, cell_rows = self.layout.columns, data.gram[cells.columns]
        self.gram, self.moment = data.gram[columns][:, columns], data.moment[columns]
        eigenvalues, rotation = np.empty(0), np.empty((0, 0))
        if self.cell_term:
            eigenvalues, rotation = linalg.eigh(cell_rows[:, cells.columns].toarray(), driver="evd")
        self.eigenvalues = np.maximum(eigenvalues, 0)
        self.coupling = cell_rows[:, columns].T @ rotation
        self.cell_moment = data.moment[cells.columns] @ rotation

    def _factorize(self, values: Hyperparameters, cell_variance: float) -> _Solution:
        noise, root = values[PHI] ** 2, Root.of(self.layout, values)
        damping = 1 / (self.eigenvalues + noise / cell_variance)
        coupling = root.apply(self.coupling, transpose=True)
        precision = root.whiten(self.gram / noise)
        if self.cell_term and len(precision):
            scaled = (coupling * np.sqrt(damping)).T
            precision = blas.dsyrk(
                -1 / noise, scaled, 1, precision.T, trans=1, lower=1, overwrite_c=1
            ).T
        return _Solution(noise, root, damping, coupling, factor_plus_identity(precision))

    def _changes(
        self, values: Hyperparameters, root: Root, removed: np.ndarray, weights: np.ndarray
    ) -> dict[str, tuple[np.ndarray, float]]:
        """Return dS a and tr(W dS) for each hyperparameter of the terms other than cells."""
        changes, layout = {}, self.layout
        for block, place in layout.place.items():
            terms = [t for t in layout.terms if t.block == block and t.index != CONSTANT]
            half = triangular(root.factors[block], removed[place, place], True, True)
            reduction = triangular(root.factors[block], half.T, True, True)
            for term in terms:
                slope = 2 * values[term.sd] ** 2
                found = {term.sd: (slope * weights[place], slope * np.trace(reduction))}
                if term.spatial:
                    points = layout.points[term.index][layout.levels[block]]
                    by_sd = slope * layout.correlation(term, values)
                    by_length = by_sd * cdist(points, points) / (2 * values[term.length])
                    found = {
                        name: (change @ weights[place], np.vdot(reduction, change))
                        for name, change in ((term.sd, by_sd), (term.length, by_length))
                    }
                for name, (vector, trace) in found.items():
                    changes[name] = np.zeros(len(weights)), float(trace)
                    changes[name][0][place] = vector
        return changes

    def _information(
        self, solution: _Solution, scale: np.ndarray, effects: np.ndarray, cells: np.ndarray
    ) -> np.ndarray:
        """Return q' V^-1 q / 2 for the vectors q = scale y + Z (effects, cells), one a column."""
        moment = self.gram @ effects + self.coupling @ cells
        cell_moment = self.coupling.T @ effects + self.eigenvalues[:, None] * cells
        cross = np.outer(scale, self.moment @ effects + self.cell_moment @ cells)
        squares = effects.T @ moment + cells.T @ cell_moment + cross + cross.T
        squares += np.outer(scale, scale) * self.data.squares
        moment += np.outer(self.moment, scale)
        cell_moment += np.outer(self.cell_moment, scale)
        half = solution.project(moment, cell_moment)
        outside_cells = squares - cell_moment.T @ (solution.damping[:, None] * cell_moment)
        return (outside_cells / solution.noise - half.T @ half) / 2

    def evaluate(self, values: Hyperparameters) -> Evaluation:
        count = self.data.count
        cell_variance = values[self.cell_term.sd] ** 2 if self.cell_term else 1.0
        solution = self._factorize(values, cell_variance)
        noise, damping, factor = solution.noise, solution.damping, solution.factor

        half = solution.project(self.moment, self.cell_moment)
        misfit = (self.data.squares - damping @ self.cell_moment**2) / noise - half @ half
        log_determinant = count * np.log(2 * np.pi * noise) + 2 * np.log(factor.diagonal()).sum()
        log_determinant += np.log1p(self.eigenvalues * cell_variance / noise).sum()

        whitened = triangular(factor, half, True, True)
        weights = solution.root.apply(whitened, transpose=True, inverse=True)
        cells = damping * (self.cell_moment - whitened @ solution.coupling)
        removed = explained(factor)
        changes = self._changes(values, solution.root, removed, weights)
        gradient = {name: (weights @ step - trace) / 2 for name, (step, trace) in changes.items()}
        vectors = [(0.0, step, 0 * cells) for step, _ in changes.values()]

        # Scaling every variance scales V, so phi's derivative is what the others leave.
        remainder = misfit - count - (whitened @ whitened - np.trace(removed))
        if self.cell_term:
            through = triangular(factor, solution.coupling * damping, False, True)
            variance_left = noise * damping.sum() + np.vdot(through, through)
            gradient[self.cell_term.sd] = (cells @ cells + variance_left) / cell_variance - len(
                cells
            )
            remainder -= gradient[self.cell_term.sd]
            vectors.append((0.0, 0 * weights, 2 * cells))
        gradient[PHI] = remainder
        vectors.append((2.0, -2 * solution.root.apply(whitened), -2 * cells))

        scale, effects, cell_effects = (np.array(part).T for part in zip(*vectors, strict=True))
        return Evaluation(
            float(-(misfit + log_determinant) / 2),
            list(gradient),
            np.array(list(gradient.values())),
            self._information(solution, scale, effects, cell_effects),
        )
