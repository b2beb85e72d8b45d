"""Exact posterior means and covariances of the terms' contributions to rows of a design."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from oq_nonergodic.fitted.imt_fit import Fit
from oq_nonergodic.fitted.term_space import borrowing, faded, kriging
from oq_nonergodic.fitted.term_space.borrowing import ImtGroup
from oq_nonergodic.fitted.term_space.inputs import TermModel
from oq_nonergodic.model import kernels
from oq_nonergodic.model.network import Network, selection
from oq_nonergodic.model.terms import CELL, CONSTANT, Hyperparameters, Term

_ROWS_AT_ONCE = 5000

#: For some terms, matrices with axes (row, level).
Designs = Mapping[Term, sparse.csr_array]


@dataclass(frozen=True)
class Moments:
    """``mean`` has axes (term, row) and ``covariance`` (term, term, row)."""

    mean: np.ndarray
    covariance: np.ndarray

    @property
    def total_mean(self) -> np.ndarray:
        return self.mean.sum(axis=0)

    @property
    def total_variance(self) -> np.ndarray:
        return np.maximum(self.covariance.sum(axis=(0, 1)), 0)

    @property
    def total_sd(self) -> np.ndarray:
        return np.sqrt(self.total_variance)

    def weighted(self, weights: np.ndarray) -> "Moments":
        """Return the moments of the terms times weights with axes (term, row or 1)."""
        return Moments(self.mean * weights, self.covariance * weights * weights[:, None])


def cut_normal(
    mean: np.ndarray, variance: np.ndarray, limit: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the mean and variance of min(X, limit) for a normal X, and P(X < limit).

    With g = (limit - mean) / sd, a standard normal z cut at g has

        E[z] = g (1 - cdf(g)) - pdf(g),    E[z^2] = cdf(g) - g pdf(g) + g^2 (1 - cdf(g)).
    """
    sd = np.sqrt(variance)
    gap = (limit - mean) / sd
    below, density = ndtr(gap), np.exp(-(gap**2) / 2) / np.sqrt(2 * np.pi)
    first_moment = gap * (1 - below) - density
    second_moment = below - gap * density + gap**2 * (1 - below)
    return mean + sd * first_moment, variance * (second_moment - first_moment**2), below


def prior_cell(fit: Fit, term: Term) -> tuple[float, float]:
    """Return the mean and variance of a cell that no ray has crossed, in 1/km and its square."""
    variance = fit.values[term.sd] ** 2
    if fit.cell_limit is None or not variance:
        return 0.0, variance
    mean, cut_variance, _ = cut_normal(np.array(0.0), np.array(variance), fit.cell_limit)
    return float(mean), float(cut_variance)


def _row_chunks(count: int) -> Iterator[slice]:
    for start in range(0, count, _ROWS_AT_ONCE):
        yield slice(start, min(start + _ROWS_AT_ONCE, count))


class Predictor:
    """The posterior means and covariances of terms at the rows of ``designs``, at a group's IMTs.

    They are found in four steps. The posterior is solved at the group's reference IMT. The IMT
    borrows from that. Any later records update it. Last, each cell's term is cut at
    `Fit.cell_limit`, so that no cell amplifies. With ``means_only``, the covariances are not
    computed and must not be used.

    Rows that are predictions for earthquakes have a magnitude ``mag``, at which they take the
    constants as `faded` says. Without it, the moments are those of the terms as they were fitted.
    """

    def __init__(
        self,
        model: TermModel,
        group: ImtGroup,
        network: Network,
        designs: Designs,
        means_only: bool = False,
        mag: np.ndarray | float | None = None,
    ) -> None:
        self.model, self.group, self.network, self.designs = model, group, network, designs
        self.mag = mag
        self.at_reference = self._at_reference(designs, means_only)
        has_limit = any(model.fits[imt].cell_limit is not None for imt in group.imts)
        self.cell_term = next((t for t in designs if t.index == CELL and has_limit), None)
        if self.cell_term:  # the cut needs the moments of every cell that a ray crosses
            crossed = np.unique(designs[self.cell_term].indices)
            self.ray_lengths = designs[self.cell_term][:, crossed]
            self.each_cell = {self.cell_term: selection(network, CELL, crossed)}
            self.cells_at_reference = self._at_reference(self.each_cell)

    def at(self, imt: str) -> Moments:
        """Return the moments at one of the group's IMTs."""
        moments = self._faded(imt, self._uncut(imt, self.designs, self.at_reference))
        limit = self.model.fits[imt].cell_limit
        if self.cell_term is None or limit is None:
            return moments
        each_cell = self._uncut(imt, self.each_cell, self.cells_at_reference)
        return self._cut_cells(moments, list(self.designs).index(self.cell_term), each_cell, limit)

    def sd_left_by_cut(self, imt: str) -> np.ndarray:
        """Return each term's sd over what it would be if no cell were cut: (term, row)."""
        uncut = self._faded(imt, self._uncut(imt, self.designs, self.at_reference))
        before, after = (np.einsum("ttr->tr", one.covariance) for one in (uncut, self.at(imt)))
        return np.sqrt(np.divide(after, before, out=np.ones_like(after), where=before > 0))

    def variance_left(self, imt: str) -> float:
        """Return the share of the variance that the later records leave, on average over rows."""
        before = self._faded(imt, self._borrowed(imt, self.designs, self.at_reference))
        after = self._faded(imt, self._uncut(imt, self.designs, self.at_reference))
        return float(np.mean(after.total_variance / before.total_variance))

    def _faded(self, imt: str, moments: Moments) -> Moments:
        if self.mag is None or not self.model.structure.fades_constants:
            return moments
        correlated = self.group.correlated
        return moments.weighted(
            faded.term_weights(self.model, self.designs, imt, self.mag, correlated)
        )

    @cached_property
    def _explained_at_reference(self) -> np.ndarray:
        """The prior's covariance less the posterior's, at the reference."""
        explained = -self.at_reference.covariance
        if self.group.reference is not None:
            values = self.model.fits[self.group.reference].values
            for i, (term, design) in enumerate(self.designs.items()):
                explained[i, i] += values[term.sd] ** 2 * self._unit_variance(term, design, values)
        return explained

    def variance_explained(self, imt: str) -> np.ndarray:
        """Return by how much the data reduce each row's variance, with axes (2, row).

        The first is the reduction by the reference IMT's records, and the second by any later
        records. Constant terms are left out. The reduction also equals the variance of the
        posterior mean, over all the data sets that the prior could have given.
        """
        is_field = np.array([term.index != CONSTANT for term in self.designs], dtype=float)
        reference = self.group.reference
        slopes = [borrowing.regression(self.model, t, imt, reference).slope for t in self.designs]
        explained = np.zeros((2, *self.at_reference.covariance.shape))
        explained[0] = self._explained_at_reference * np.outer(slopes, slopes)[..., None]
        if self.model.added:
            explained[1] = self._borrowed(imt, self.designs, self.at_reference).covariance
            explained[1] -= self._uncut(imt, self.designs, self.at_reference).covariance
        return np.maximum(np.einsum("i,kijr,j->kr", is_field, explained, is_field), 0)

    def _unit_variance(
        self, term: Term, design: sparse.csr_array, values: Hyperparameters
    ) -> np.ndarray:
        """Return each row's variance under a prior of unit sd."""
        levels_per_row = np.diff(design.indptr)
        if not term.spatial or levels_per_row.max() <= 1:
            return design.power(2) @ np.ones(design.shape[1])
        points = kernels.coordinates(self.network, term.index, self.model.structure.metric)
        variance = np.empty(len(levels_per_row))
        for row, (start, stop) in enumerate(pairwise(design.indptr)):
            levels, weights = design.indices[start:stop], design.data[start:stop]
            correlation = kernels.correlation(points, levels, levels, values[term.length])
            variance[row] = weights @ correlation @ weights
        return variance

    def _at_reference(self, designs: Designs, means_only: bool = False) -> Moments:
        """Return the mean k a and the covariance (prior - k W k') of the reference IMT."""
        terms, row_count = list(designs), next(iter(designs.values())).shape[0]
        mean = np.zeros((len(terms), row_count))
        covariance = np.zeros((len(terms), len(terms), row_count))
        for posterior, its_terms in self.group.steps.items():
            wanted = {i: term for i, term in enumerate(terms) if term in its_terms}
            for i, term in wanted.items():
                mean[i] = designs[term] @ posterior.mean(term, self.network)
                unit_variance = self._unit_variance(term, designs[term], posterior.values)
                covariance[i, i] = posterior.values[term.sd] ** 2 * unit_variance
            if means_only or not wanted:
                continue
            positions = np.array(list(wanted))
            for rows in _row_chunks(row_count):
                chunk = {term: designs[term][rows] for term in wanted.values()}
                reduction = posterior.variance_reduction(chunk, self.network)
                covariance[positions[:, None], positions, rows] -= reduction
        return Moments(mean, covariance)

    def _borrowed(self, imt: str, designs: Designs, at_reference: Moments) -> Moments:
        """Return the moments of slope u(reference) + residual_sd e."""
        reference, values = self.group.reference, self.model.fits[imt].values
        regressions = [borrowing.regression(self.model, term, imt, reference) for term in designs]
        slopes, residual_sds = np.array(regressions).T
        covariance = at_reference.covariance * np.outer(slopes, slopes)[..., None]
        for i, (term, design) in enumerate(designs.items()):
            if residual_sds[i]:
                covariance[i, i] += residual_sds[i] ** 2 * self._unit_variance(term, design, values)
        return Moments(at_reference.mean * slopes[:, None], covariance)

    def _uncut(self, imt: str, designs: Designs, at_reference: Moments) -> Moments:
        """Return the borrowed moments after the kriging update by any later records."""
        moments = self._borrowed(imt, designs, at_reference)
        if (update := kriging.update_for(self.model, self.group, imt)) is None:
            return moments
        for rows in _row_chunks(moments.mean.shape[1]):
            gains = np.array(
                [
                    update.whitened_covariance(term, imt, self.network, design[rows])
                    for term, design in designs.items()
                ]
            )
            moments.mean[:, rows] += update.whitened_innovation @ gains
            moments.covariance[:, :, rows] -= np.einsum("ior,jor->ijr", gains, gains)
        return moments

    def _cut_cells(self, moments: Moments, cells: int, each_cell: Moments, limit: float) -> Moments:
        """Replace each cell's term u by min(u, limit). ``cells`` is that term's position.

        Each cell's own mean and variance are exact. Its covariance with other cells and terms is
        right to first order: it is multiplied by P(u < limit), averaged over the cells.
        """
        variance = each_cell.total_variance
        cut_mean, cut_variance, below = cut_normal(each_cell.mean[0], variance, limit)
        slope = below.mean()
        mean, covariance = moments.mean.copy(), moments.covariance.copy()
        mean[cells] = self.ray_lengths @ cut_mean
        covariance[cells] *= slope
        covariance[:, cells] *= slope
        covariance[cells, cells] += self.ray_lengths.power(2) @ (cut_variance - slope**2 * variance)
        return Moments(mean, covariance)


def level_moments(
    model: TermModel,
    group: ImtGroup,
    imt: str,
    network: Network,
    levels: Mapping[Term, np.ndarray],
    means_only: bool = False,
) -> dict[Term, Moments]:
    """Return the moments of each term at some of its own levels."""
    moments = {}
    for term, chosen in levels.items():
        design = selection(network, term.index, chosen)
        moments[term] = Predictor(model, group, network, {term: design}, means_only).at(imt)
    return moments
