"""The unknowns of a sum of terms, and the triangular factors that inference works with.

The unknowns u are the sums of each block's terms, at the levels that have data. Their prior
covariance is S = L L'. In the whitened unknowns L^-1 u, the posterior precision is

    A = I + L' G L / phi^2 = F F',    with G = Z'Z.

All exact inference rests on the two Cholesky factors L (`PriorFactor`) and F.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import blas, lapack

from oq_nonergodic.errors import InputError
from oq_nonergodic.inference.statistics import SufficientStatistics
from oq_nonergodic.model import kernels
from oq_nonergodic.model.network import Network, block_columns, column_count
from oq_nonergodic.model.terms import Block, Hyperparameters, Structure, Term, blocks_of

#: Dense matrices of this order take 0.8 GB each, and a fit holds about six.
MAX_UNKNOWNS = 10_000

#: A lower triangular matrix, or a number that stands for that multiple of the identity.
Triangular = np.ndarray | float


@dataclass(frozen=True)
class Unknowns:
    """For each block of ``terms``: its ``levels`` that have data, and their ``span`` in u.

    ``columns`` gives each unknown's column in the design matrix Z.
    """

    structure: Structure
    network: Network
    terms: tuple[Term, ...]
    levels: dict[Block, np.ndarray]
    span: dict[Block, slice]
    columns: np.ndarray

    @classmethod
    def of(
        cls,
        structure: Structure,
        network: Network,
        terms: tuple[Term, ...],
        data: SufficientStatistics,
    ) -> "Unknowns":
        """Find the unknowns of some terms. A term that no record touches is left out."""
        has_data = data.gram.diagonal() > 0
        in_design = block_columns(structure, network)
        levels, span = {}, {}
        columns = np.empty(0, dtype=int)
        for block in blocks_of(terms):
            recorded = np.flatnonzero(has_data[in_design[block]])
            if len(recorded):
                levels[block] = recorded
                span[block] = slice(len(columns), len(columns) + len(recorded))
                columns = np.concatenate([columns, in_design[block].start + recorded])
        with_data = tuple(term for term in terms if term.block in levels)
        return cls(structure, network, with_data, levels, span, columns)

    @cached_property
    def points(self) -> dict[str, np.ndarray]:
        """The coordinates of the events and the stations, where a spatial term needs them."""
        indices = {term.index for term in self.terms if term.spatial}
        metric = self.structure.metric
        return {index: kernels.coordinates(self.network, index, metric) for index in indices}

    def correlation(self, term: Term, values: Hyperparameters) -> np.ndarray:
        """Return a spatial term's correlation among its levels with data."""
        levels = self.levels[term.block]
        return kernels.correlation(self.points[term.index], levels, levels, values[term.length])


def check_size(structure: Structure, network: Network) -> None:
    """Refuse a model that is too large, before any dense matrix exists."""
    unknowns = column_count(structure, network)
    if unknowns > MAX_UNKNOWNS:
        sizes = ", ".join(f"{network.size(i):,} {i}s" for i in ("event", "station", "cell"))
        raise InputError(
            f"The model has {unknowns:,} unknowns ({sizes}); the limit is {MAX_UNKNOWNS:,}. "
            "Use a larger --cell-size, leave a term out with --without, or split the region."
        )


@dataclass(frozen=True)
class PriorFactor:
    """L, the Cholesky factor of the prior covariance S. It is block diagonal."""

    span: dict[Block, slice]
    blocks: dict[Block, Triangular]

    @classmethod
    def of(cls, unknowns: Unknowns, values: Hyperparameters) -> "PriorFactor":
        blocks = {block: _block_factor(unknowns, block, values) for block in unknowns.span}
        return cls(unknowns.span, blocks)

    def times(self, matrix: np.ndarray, *, transpose: bool = False) -> np.ndarray:
        """Return L M, or L' M."""
        result = np.empty(matrix.shape)
        for block, rows in self.span.items():
            result[rows] = multiply(self.blocks[block], matrix[rows], transpose=transpose)
        return result

    def solve(self, matrix: np.ndarray, *, transpose: bool = False) -> np.ndarray:
        """Return L^-1 M, or L'^-1 M."""
        result = np.empty(matrix.shape)
        for block, rows in self.span.items():
            result[rows] = solve(self.blocks[block], matrix[rows], transpose=transpose)
        return result

    def whiten(self, gram: sparse.csr_array) -> np.ndarray:
        """Return the upper triangle of L' G L. The rest of the matrix is not to be read."""
        result, spans = np.zeros(gram.shape), list(self.span.items())
        for position, (row_block, rows) in enumerate(spans):
            strip = gram[rows]
            for column_block, columns in spans[position:]:
                piece, right = strip[:, columns], self.blocks[column_block]
                product = (piece * right).toarray() if isinstance(right, float) else piece @ right
                result[rows, columns] = multiply(self.blocks[row_block], product, transpose=True)
        return result

    def unwhiten(self, matrix: np.ndarray) -> np.ndarray:
        """Return L'^-1 M L^-1 for a symmetric M."""
        return self.solve(self.solve(matrix, transpose=True).T, transpose=True)


def _block_factor(unknowns: Unknowns, block: Block, values: Hyperparameters) -> Triangular:
    """Factorize one block of S: the sum over its terms of sd^2 times their correlation."""
    terms = [term for term in unknowns.terms if term.block == block]
    independent_variance = sum(values[term.sd] ** 2 for term in terms if not term.spatial)
    spatial_covariances = [
        values[term.sd] ** 2 * unknowns.correlation(term, values) for term in terms if term.spatial
    ]
    if not spatial_covariances:
        return float(np.sqrt(independent_variance))
    covariance = np.sum(spatial_covariances, axis=0)
    covariance[np.diag_indices_from(covariance)] += independent_variance
    return _cholesky(covariance)


def multiply(factor: Triangular, matrix: np.ndarray, *, transpose: bool = False) -> np.ndarray:
    """Return T M, or T' M, for a lower triangular T."""
    if isinstance(factor, float):
        return matrix * factor
    return _with_blas(blas.dtrmm, factor, matrix, transpose)


def solve(factor: Triangular, matrix: np.ndarray, *, transpose: bool = False) -> np.ndarray:
    """Return T^-1 M, or T'^-1 M, for a lower triangular T."""
    if isinstance(factor, float):
        return matrix / factor
    return _with_blas(blas.dtrsm, factor, matrix, transpose)


def _with_blas(
    routine: Callable[..., np.ndarray], factor: np.ndarray, matrix: np.ndarray, transpose: bool
) -> np.ndarray:
    columns = matrix.reshape(len(matrix), -1)
    # BLAS sees a C-ordered matrix as its transpose: multiply from the right and save a copy.
    result = routine(1.0, factor, columns.T, side=1, lower=1, trans_a=not transpose).T
    return result.reshape(matrix.shape)


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    """Return the lower Cholesky factor of a matrix given by its upper triangle, overwriting it."""
    return linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)


def precision_factor(data_precision: np.ndarray) -> np.ndarray:
    """Return F, with F F' = I + M, from the upper triangle of M, which it overwrites."""
    data_precision[np.diag_indices_from(data_precision)] += 1
    return _cholesky(data_precision)


def resolution_matrix(factor: np.ndarray) -> np.ndarray:
    """Return R = I - A^-1 from F: the share of the whitened prior covariance that data remove."""
    lower_of_inverse = lapack.dpotri(factor, lower=1)[0]
    diagonal = 1 - lower_of_inverse.diagonal()
    resolution = np.add(lower_of_inverse, lower_of_inverse.T, order="C")
    np.negative(resolution, out=resolution)
    np.fill_diagonal(resolution, diagonal)
    return resolution
