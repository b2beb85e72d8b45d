"""The exact Gaussian posterior of the terms, at any levels, with or without data."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from oq_nonergodic.model import kernels
from oq_nonergodic.model.network import Network
from oq_nonergodic.model.statistics import Statistics
from oq_nonergodic.model.system import Layout, Root, explained, factor_plus_identity, triangular
from oq_nonergodic.model.terms import PHI, Hyperparameters, Term

_CHUNK = 8192


@dataclass(frozen=True)
class Posterior:
    """One jointly solved list of terms.

    For a term's values u at any levels, and k their prior covariance with the unknowns, the
    posterior mean is k ``weights`` and the covariance is the prior's less k ``reduction`` k'.
    """

    layout: Layout
    values: Hyperparameters
    root: Root
    factor: np.ndarray
    whitened_mean: np.ndarray

    @classmethod
    def solve(cls, layout: Layout, data: Statistics, values: Hyperparameters) -> "Posterior":
        root, columns, noise = Root.of(layout, values), layout.columns, values[PHI] ** 2
        factor = factor_plus_identity(root.whiten(data.gram[columns][:, columns] / noise))
        pull = root.apply(data.moment[columns] / noise, transpose=True)
        return cls(
            layout, values, root, factor, linalg.cho_solve((factor, True), pull, check_finite=False)
        )

    @cached_property
    def weights(self) -> np.ndarray:
        return self.root.apply(self.whitened_mean, transpose=True, inverse=True)

    @cached_property
    def reduction(self) -> np.ndarray:
        return self.root.unwhiten(explained(self.factor))

    def reduce(self, matrix: np.ndarray) -> np.ndarray:
        """Return ``reduction`` times a matrix, without forming it."""
        whitened = self.root.apply(matrix, inverse=True)
        left = linalg.cho_solve((self.factor, True), whitened, check_finite=False)
        return self.root.apply(whitened - left, transpose=True, inverse=True)

    def link(
        self, term: Term, network: Network, levels: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | sparse.csr_array]:
        """Return the unknowns that some levels of a term covary with, and that covariance."""
        if term not in self.layout.terms:
            return np.empty(0, dtype=int), np.empty((len(levels), 0))
        seen, start = self.layout.levels[term.block], self.layout.place[term.block].start
        variance = self.values[term.sd] ** 2
        if term.spatial:
            points = kernels.coordinates(network, term.index, self.layout.structure.metric)
            values = kernels.correlation(points, levels, seen, self.values[term.length])
            return start + np.arange(len(seen)), variance * values
        _, row, column = np.intersect1d(levels, seen, assume_unique=True, return_indices=True)
        entries = np.full(len(row), variance), (row, np.arange(len(row)))
        return start + column, sparse.csr_array(entries, shape=(len(levels), len(row)))

    def spread(self, term: Term, network: Network, weights: np.ndarray) -> np.ndarray:
        """Return k ``weights`` at all the levels of a term's index."""
        levels = np.arange(network.size(term.index))
        chunks = np.split(levels, range(_CHUNK, len(levels), _CHUNK))
        links = (self.link(term, network, chunk) for chunk in chunks)
        return np.concatenate([covariance @ weights[unknowns] for unknowns, covariance in links])

    def mean(self, term: Term, network: Network) -> np.ndarray:
        """Return a term's posterior mean at all the levels of its index."""
        return self.spread(term, network, self.weights)

    def condition(
        self, prior: Mapping[Term, np.ndarray], network: Network
    ) -> dict[Term, np.ndarray]:
        """Turn joint prior draws, with axes (level, realization), into joint posterior draws.

        The unknowns' whitened prior draw is reused as the posterior's noise. So a field keeps
        its prior draw wherever the data say nothing, and draws that were correlated across
        frequency stay so.
        """
        layout = self.layout
        unknowns = np.zeros((len(layout.columns), next(iter(prior.values())).shape[1]))
        for term in layout.terms:
            unknowns[layout.place[term.block]] += prior[term][layout.levels[term.block]]
        noise = self.root.apply(unknowns, inverse=True)
        change = self.whitened_mean[:, None] + triangular(self.factor, noise, True, True) - noise
        weights = self.root.apply(change, transpose=True, inverse=True)
        return {t: x + self.spread(t, network, weights)[: len(x)] for t, x in prior.items()}

    def variance_reduction(
        self, designs: Mapping[Term, sparse.csr_array], network: Network
    ) -> np.ndarray:
        """Return what the data remove from the covariance between the terms' contributions.

        ``designs`` holds matrices with axes (row, level). The result has axes (term, term, row).
        """
        pieces = []
        for term, matrix in designs.items():
            levels = np.unique(matrix.indices)
            unknowns, link = self.link(term, network, levels)
            used = matrix[:, levels]
            pieces.append((unknowns, link, used, _dense(used @ link)))
        count, size = pieces[0][2].shape[0], len(self.factor)
        if len(pieces) * count < size / 2 and "reduction" not in vars(self):  # solving is cheaper
            covariances = np.zeros((size, len(pieces), count))
            for position, (unknowns, _, _, values) in enumerate(pieces):
                covariances[unknowns, position] = values.T
            whitened = self.root.apply(covariances, inverse=True)
            left = triangular(self.factor, whitened, False, True)
            return np.einsum("kir,kjr->ijr", whitened, whitened) - np.einsum(
                "kir,kjr->ijr", left, left
            )
        result = np.zeros((len(pieces), len(pieces), count))
        for i, (rows, link, used, _) in enumerate(pieces):
            for j, (columns, _, _, other) in enumerate(pieces[: i + 1]):
                reduced = used @ (link @ self.reduction[np.ix_(rows, columns)])
                result[i, j] = result[j, i] = np.einsum("ij,ij->i", reduced, other)
        return result


def _dense(matrix: np.ndarray | sparse.csr_array) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
