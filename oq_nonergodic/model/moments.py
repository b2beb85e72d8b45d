"""Exact posterior means and covariances of the terms' contributions to rows of a design."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from oq_nonergodic.model import borrowing, kernels
from oq_nonergodic.model.borrowing import Family
from oq_nonergodic.model.correction import correction_for
from oq_nonergodic.model.model import Model
from oq_nonergodic.model.network import Network
from oq_nonergodic.model.terms import CELL, Hyperparameters, Term

_ROWS = 5000


def cut_normal(
    mean: np.ndarray, variance: np.ndarray, limit: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the mean and variance of min(X, limit) for a normal X, and P(X < limit)."""
    sd = np.sqrt(variance)
    gap = (limit - mean) / sd
    below, density = ndtr(gap), np.exp(-(gap**2) / 2) / np.sqrt(2 * np.pi)
    first = gap * (1 - below) - density
    second = below - gap * density + gap**2 * (1 - below)
    return mean + sd * first, variance * (second - first**2), below


def selection(network: Network, index: str, levels: np.ndarray) -> sparse.csr_array:
    """Return the design whose rows each pick one level."""
    entries = np.ones(len(levels)), (np.arange(len(levels)), levels)
    return sparse.csr_array(entries, shape=(len(levels), network.size(index)))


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


class Predictor:
    """The moments of one design, for each IMT of a family.

    ``designs`` holds, for the terms wanted, matrices with axes (row, level) on ``network``.
    With ``means_only``, the covariances are not computed and must not be used.
    """

    def __init__(
        self,
        model: Model,
        family: Family,
        network: Network,
        designs: Mapping[Term, sparse.csr_array],
        means_only: bool = False,
    ) -> None:
        self.model, self.family, self.network, self.designs = model, family, network, designs
        cut = any(model.fits[imt].cell_limit is not None for imt in family.members)
        self.cells = next((term for term in designs if term.index == CELL and cut), None)
        self.donor = self._donor_moments(designs, means_only)
        if self.cells:
            crossed = np.unique(designs[self.cells].indices)
            self.lengths = designs[self.cells][:, crossed]
            self.each_cell = {self.cells: selection(network, CELL, crossed)}
            self.donor_cells = self._donor_moments(self.each_cell)

    def _prior_variance(
        self, term: Term, design: sparse.csr_array, values: Hyperparameters
    ) -> np.ndarray:
        """Return each row's variance under a prior of unit sd."""
        counts = np.diff(design.indptr)
        if not term.spatial or counts.max() <= 1:
            return design.power(2) @ np.ones(design.shape[1])
        points = kernels.coordinates(self.network, term.index, self.model.structure.metric)
        variance = np.empty(len(counts))
        for row, (start, stop) in enumerate(zip(design.indptr, design.indptr[1:], strict=False)):
            levels, weights = design.indices[start:stop], design.data[start:stop]
            matrix = kernels.correlation(points, levels, levels, values[term.length])
            variance[row] = weights @ matrix @ weights
        return variance

    def _donor_moments(
        self, designs: Mapping[Term, sparse.csr_array], means_only: bool = False
    ) -> Moments:
        terms, rows = list(designs), next(iter(designs.values())).shape[0]
        mean, covariance = np.zeros((len(terms), rows)), np.zeros((len(terms), len(terms), rows))
        holders = self.family.posteriors
        for posterior in {id(step): step for step in holders.values()}.values():
            held = [i for i, term in enumerate(terms) if holders[term] is posterior]
            for i in held:
                term, values = terms[i], posterior.values
                mean[i] = designs[term] @ posterior.mean(term, self.network)
                unit = self._prior_variance(term, designs[term], values)
                covariance[i, i] = values[term.sd] ** 2 * unit
            for start in range(0, rows if held and not means_only else 0, _ROWS):
                chunk = {terms[i]: designs[terms[i]][start : start + _ROWS] for i in held}
                where = np.ix_(
                    np.array(held), np.array(held), np.arange(start, min(start + _ROWS, rows))
                )
                covariance[where] -= posterior.variance_reduction(chunk, self.network)
        return Moments(mean, covariance)

    def _borrowed(
        self, imt: str, designs: Mapping[Term, sparse.csr_array], donor: Moments
    ) -> Moments:
        """Carry the donor's moments to a member, and add that member's independent fields."""
        shares = [borrowing.shares(self.model, term, imt, self.family.donor) for term in designs]
        factors, sds = np.array(shares).T
        covariance = donor.covariance * np.outer(factors, factors)[..., None]
        for i, (term, design) in enumerate(designs.items()):
            if sds[i]:
                unit = self._prior_variance(term, design, self.model.fits[imt].values)
                covariance[i, i] += sds[i] ** 2 * unit
        return Moments(donor.mean * factors[:, None], covariance)

    def _corrected(
        self, imt: str, designs: Mapping[Term, sparse.csr_array], donor: Moments
    ) -> Moments:
        """Return a member's moments given the added records too, before any cell is cut."""
        moments = self._borrowed(imt, designs, donor)
        correction = correction_for(self.model, self.family, imt)
        for start in range(0, moments.mean.shape[1] if correction else 0, _ROWS):
            assert correction is not None
            rows = slice(start, start + _ROWS)
            gains = np.array(
                [
                    correction.whitened_covariance(term, imt, self.network, design[rows])
                    for term, design in designs.items()
                ]
            )
            moments.mean[:, rows] += correction.whitened_innovation @ gains
            moments.covariance[:, :, rows] -= np.einsum("ior,jor->ijr", gains, gains)
        return moments

    def variance_left(self, imt: str) -> float:
        """Return the share of the variance that the added records leave, on average over rows."""
        steps = self._borrowed, self._corrected
        before, after = (step(imt, self.designs, self.donor).total_variance for step in steps)
        return float(np.mean(after / before))

    def at(self, imt: str) -> Moments:
        """Return the moments at one member of the family."""
        moments, limit = (
            self._corrected(imt, self.designs, self.donor),
            self.model.fits[imt].cell_limit,
        )
        if self.cells is None or limit is None:
            return moments
        each_cell = self._corrected(imt, self.each_cell, self.donor_cells)
        return self._cut_cells(moments, list(self.designs).index(self.cells), each_cell, limit)

    def _cut_cells(self, moments: Moments, i: int, each_cell: Moments, limit: float) -> Moments:
        """Cut the cells at their limit: exactly for each cell, and to first order between them."""
        variance = each_cell.total_variance
        cut_mean, cut_variance, below = cut_normal(each_cell.mean[0], variance, limit)
        slope, mean, covariance = below.mean(), moments.mean.copy(), moments.covariance.copy()
        mean[i] = self.lengths @ cut_mean
        covariance[i] *= slope
        covariance[:, i] *= slope
        covariance[i, i] += self.lengths.power(2) @ (cut_variance - slope**2 * variance)
        return replace(moments, mean=mean, covariance=covariance)


def level_moments(
    model: Model, family: Family, imt: str, network: Network, levels: Mapping[Term, np.ndarray]
) -> dict[Term, Moments]:
    """Return the moments of each term at some of its own levels."""
    return {
        term: Predictor(model, family, network, {term: selection(network, term.index, chosen)}).at(
            imt
        )
        for term, chosen in levels.items()
    }
