"""The linear system of a sum of terms, on the levels that have data.

With v the sum of a block's terms, S = L L' its prior covariance and Z the design matrix, the
whitened posterior precision is I + L' Z'Z L / phi^2. All exact inference rests on its Cholesky
factor. L is block diagonal, and a plain number for a block without a spatial term.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import blas, lapack

from oq_nonergodic.errors import InputError
from oq_nonergodic.model import kernels
from oq_nonergodic.model.network import Network, offsets
from oq_nonergodic.model.statistics import Statistics
from oq_nonergodic.model.terms import Block, Hyperparameters, Structure, Term, blocks_of

#: Dense matrices of this order take 0.8 GB each, and a fit holds about six.
MAX_UNKNOWNS = 10_000


@dataclass(frozen=True)
class Layout:
    """Which unknowns a system has: for each block, its ``levels`` and their ``place`` in it.

    ``columns`` gives each unknown's column in the statistics.
    """

    structure: Structure
    network: Network
    terms: tuple[Term, ...]
    levels: dict[Block, np.ndarray]
    place: dict[Block, slice]
    columns: np.ndarray

    @classmethod
    def of(
        cls, structure: Structure, network: Network, terms: tuple[Term, ...], data: Statistics
    ) -> "Layout":
        whole, seen = offsets(structure, network), data.gram.diagonal() > 0
        levels = {block: np.flatnonzero(seen[whole[block]]) for block in blocks_of(terms)}
        levels = {block: found for block, found in levels.items() if len(found)}
        ends = np.cumsum([0] + [len(found) for found in levels.values()])
        place = {block: slice(ends[i], ends[i + 1]) for i, block in enumerate(levels)}
        columns = [whole[block].start + found for block, found in levels.items()]
        kept = tuple(term for term in terms if term.block in levels)
        return cls(
            structure, network, kept, levels, place, np.concatenate([[], *columns]).astype(int)
        )

    @cached_property
    def points(self) -> dict[str, np.ndarray]:
        indices = {term.index for term in self.terms if term.spatial}
        return {i: kernels.coordinates(self.network, i, self.structure.metric) for i in indices}

    def correlation(self, term: Term, values: Hyperparameters) -> np.ndarray:
        """Return a spatial term's correlation among its levels with data."""
        levels = self.levels[term.block]
        return kernels.correlation(self.points[term.index], levels, levels, values[term.length])


def check_size(structure: Structure, network: Network) -> None:
    """Refuse a model that is too large, before any dense matrix exists."""
    unknowns = sum(network.size(index) for index, _ in structure.blocks)
    if unknowns > MAX_UNKNOWNS:
        sizes = ", ".join(f"{network.size(i):,} {i}s" for i in ("event", "station", "cell"))
        raise InputError(
            f"The model has {unknowns:,} unknowns ({sizes}); the limit is {MAX_UNKNOWNS:,}. "
            "Use a larger --cell-size, leave a term out with --without, or split the region."
        )


@dataclass(frozen=True)
class Root:
    """The block-diagonal factor L of the prior covariance."""

    place: dict[Block, slice]
    factors: dict[Block, np.ndarray | float]

    @classmethod
    def of(cls, layout: Layout, values: Hyperparameters) -> "Root":
        factors: dict[Block, np.ndarray | float] = {}
        for block in layout.place:
            terms = [term for term in layout.terms if term.block == block]
            independent = sum(values[term.sd] ** 2 for term in terms if not term.spatial)
            fields = [values[t.sd] ** 2 * layout.correlation(t, values) for t in terms if t.spatial]
            if fields:
                covariance = np.sum(fields, axis=0)
                covariance[np.diag_indices_from(covariance)] += independent
                factors[block] = cholesky(covariance)
            else:
                factors[block] = float(np.sqrt(independent))
        return cls(layout.place, factors)

    def apply(
        self, matrix: np.ndarray, transpose: bool = False, inverse: bool = False
    ) -> np.ndarray:
        """Return L, its transpose or their inverse times a matrix or a vector."""
        result = np.empty(matrix.shape)
        for block, rows in self.place.items():
            result[rows] = triangular(self.factors[block], matrix[rows], transpose, inverse)
        return result

    def whiten(self, gram: sparse.csr_array) -> np.ndarray:
        """Return the upper triangle of L' G L. The rest of the matrix is not to be read."""
        result, blocks = np.zeros(gram.shape), list(self.place.items())
        for position, (left, rows) in enumerate(blocks):
            strip = gram[rows]
            for right, columns in blocks[position:]:
                part, factor = strip[:, columns], self.factors[right]
                half = (part * factor).toarray() if isinstance(factor, float) else part @ factor
                result[rows, columns] = triangular(self.factors[left], half, True, False)
        return result

    def unwhiten(self, matrix: np.ndarray) -> np.ndarray:
        """Return L'^-1 M L^-1 for a symmetric M."""
        return self.apply(self.apply(matrix, True, True).T, True, True)


def triangular(
    factor: np.ndarray | float, matrix: np.ndarray, transpose: bool, inverse: bool
) -> np.ndarray:
    """Multiply by a lower triangular factor or a number, or solve with it."""
    if isinstance(factor, float):
        return matrix / factor if inverse else matrix * factor
    routine = blas.dtrsm if inverse else blas.dtrmm
    columns = matrix.reshape(len(matrix), -1)
    # BLAS sees a C-ordered matrix as its transpose: multiply from the right and save a copy.
    result = routine(1.0, factor, columns.T, side=1, lower=1, trans_a=not transpose).T
    return result.reshape(matrix.shape)


def cholesky(matrix: np.ndarray) -> np.ndarray:
    """Return the lower Cholesky factor of a matrix given by its upper triangle, overwriting it."""
    return linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)


def factor_plus_identity(matrix: np.ndarray) -> np.ndarray:
    """Return the lower Cholesky factor of I + M, overwriting M."""
    matrix[np.diag_indices_from(matrix)] += 1
    return cholesky(matrix)


def explained(factor: np.ndarray) -> np.ndarray:
    """Return I - (F F')^-1: the share of the whitened prior covariance that the data remove."""
    lower = lapack.dpotri(factor, lower=1)[0]
    diagonal = 1 - lower.diagonal()
    result = np.add(lower, lower.T, order="C")
    np.negative(result, out=result)
    np.fill_diagonal(result, diagonal)
    return result
