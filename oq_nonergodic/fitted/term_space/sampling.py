"""Joint posterior draws of all the repeatable terms, correlated across frequency.

Noise that is correlated between IMTs becomes prior fields. The references' fields are conditioned
on their data, the other IMTs borrow from those, and any later records then update them all.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from oq_nonergodic.fitted.term_space import borrowing, kriging
from oq_nonergodic.fitted.term_space.borrowing import ImtGroup
from oq_nonergodic.fitted.term_space.inputs import TermModel
from oq_nonergodic.fitted.term_space.later_records import LaterRecords
from oq_nonergodic.inference.random_fields import FieldSampler
from oq_nonergodic.model import correlation, kernels
from oq_nonergodic.model.network import Network
from oq_nonergodic.model.terms import CELL, Hyperparameters, Term

#: For some terms, arrays with axes (level, realization).
Draws = dict[Term, np.ndarray]


def correlated_noise(
    matrix: np.ndarray, shape: tuple[int, ...], generator: np.random.Generator
) -> np.ndarray:
    """Return standard normal draws with axes (IMT, *shape), correlated along the first."""
    factor = np.linalg.cholesky(matrix + 1e-9 * np.eye(len(matrix))).astype(np.float32)
    white = generator.standard_normal((len(matrix), *shape), dtype=np.float32)
    return np.tensordot(factor, white, axes=1)


@dataclass(frozen=True)
class _GroupDraws:
    """The random parts of `borrowing`'s equation, for all the IMTs of one group.

    ``at_reference`` is u(reference). ``residual_noise`` is the white noise that becomes e, by term
    and IMT.
    """

    reference: str | None
    at_reference: Draws
    residual_noise: dict[Term, dict[str, np.ndarray]]


class Sampler:
    """Draws realizations of the terms, on a network that includes a table's nodes and sites.

    With ``correlated`` off, the IMTs are independent. The order in which it takes random numbers
    fixes the table that a seed gives.
    """

    def __init__(
        self,
        model: TermModel,
        names: Sequence[str],
        network: Network,
        realizations: int,
        generator: np.random.Generator,
        correlated: bool = True,
    ) -> None:
        self.model, self.network, self.generator = model, network, generator
        self.realizations, self.correlated = realizations, correlated
        terms, metric = model.structure.terms, model.structure.metric
        self.fields = {
            index: FieldSampler.at(kernels.coordinates(network, index, metric))
            for index in dict.fromkeys(term.index for term in terms if term.spatial)
        }
        references = dict.fromkeys(borrowing.reference_of(model, imt, correlated) for imt in names)
        self.references = [reference for reference in references if reference]
        self.reference_noise = {
            term: self._noise(term, self._correlation(term, self.references)) for term in terms
        }

    def draw(self, group: ImtGroup) -> Iterator[tuple[str, Draws]]:
        """Yield each of a group's IMTs, with its draws of the repeatable terms."""
        model = self.model
        informing = (kriging.informing_rows(model, imt, self.correlated) for imt in group.imts)
        observed = list(dict.fromkeys(imt for rows in informing for imt in rows))
        of_group = self._group_draws(group, observed)
        simulated = {}
        if model.added and observed:
            simulated = self._simulated_records(model.added, of_group, observed)
        for imt in group.imts:
            draws = self._borrowed(of_group, imt, model.structure.repeatable)
            if update := kriging.update_for(model, group, imt):
                draws = update.condition(imt, self.network, draws, simulated)
            _cut_cells(draws, model.fits[imt].cell_limit)
            yield imt, draws

    def _group_draws(self, group: ImtGroup, observed: list[str]) -> _GroupDraws:
        """Draw for a group's own IMTs, and for those at which later records were ``observed``."""
        structure, reference = self.model.structure, group.reference
        at_reference = self._posterior_draws(group)
        borrowers = [imt for imt in dict.fromkeys(group.imts + observed) if imt != reference]
        terms = structure.terms if observed else structure.repeatable
        noise = {term: self._residual_noise(term, borrowers, reference) for term in terms}
        return _GroupDraws(reference, at_reference, noise)

    def _posterior_draws(self, group: ImtGroup) -> Draws:
        """Draw the prior at a group's reference, and condition it on that IMT's data."""
        if group.reference is None:
            return {}
        draws: Draws = {}
        position = self.references.index(group.reference)
        for posterior, terms in group.steps.items():
            prior = {}
            for term in dict.fromkeys([*terms, *posterior.unknowns.terms]):
                if term in terms:
                    noise = self.reference_noise[term][position]
                else:  # a nuisance term of the first of two steps
                    noise = self.generator.standard_normal(self._shape(term))
                prior[term] = posterior.values[term.sd] * self._field(term, posterior.values, noise)
            conditioned = posterior.condition(prior, self.network)
            draws |= {term: conditioned[term] for term in terms}
        return draws

    def _residual_noise(
        self, term: Term, names: list[str], reference: str | None
    ) -> dict[str, np.ndarray]:
        """Return the noise behind each IMT's e, which has the partial correlation given r:

        (rho_12 - rho_1r rho_2r) / sqrt((1 - rho_1r^2) (1 - rho_2r^2)).
        """
        rho = np.array([borrowing.rho(self.model, term, imt, reference) for imt in names])
        unexplained = np.sqrt(1 - rho**2)
        covariance = self._correlation(term, names) - np.outer(rho, rho)
        noise = self._noise(term, covariance / np.outer(unexplained, unexplained))
        return dict(zip(names, noise, strict=True))

    def _borrowed(self, of_group: _GroupDraws, imt: str, terms: tuple[Term, ...]) -> Draws:
        """Return slope u(reference) + residual_sd e."""
        draws = {}
        for term in terms:
            slope, residual_sd = borrowing.regression(self.model, term, imt, of_group.reference)
            draws[term] = (
                slope * of_group.at_reference[term] if slope else np.zeros(self._shape(term))
            )
            if residual_sd:
                noise = of_group.residual_noise[term][imt]
                draws[term] += residual_sd * self._field(term, self.model.fits[imt].values, noise)
        return draws

    def _simulated_records(
        self, later: LaterRecords, of_group: _GroupDraws, observed: list[str]
    ) -> dict[str, np.ndarray]:
        """Return by IMT the residuals, Z u + noise, that each draw gives the later records."""
        model = self.model
        matrix = np.eye(len(observed))
        if self.correlated:
            matrix = correlation.matrix(model.correlation, correlation.WITHIN, observed)
        shape = len(later.record), self.realizations
        within_site = correlated_noise(matrix, shape, self.generator)
        simulated = {}
        for imt, noise in zip(observed, within_site, strict=True):
            terms = self._borrowed(of_group, imt, model.structure.terms)
            simulated[imt] = (
                kriging.at_later_rows(model, later, terms) + model.fits[imt].phi * noise
            )
        return simulated

    def _shape(self, term: Term) -> tuple[int, int]:
        network = self.network if term.repeatable else self.model.network
        return network.size(term.index), self.realizations

    def _correlation(self, term: Term, names: Sequence[str]) -> np.ndarray:
        if not self.correlated or len(names) < 2:
            return np.eye(len(names))
        return correlation.matrix(self.model.correlation, correlation.kind_of(term), names)

    def _noise(self, term: Term, between_imts: np.ndarray) -> np.ndarray:
        return correlated_noise(between_imts, self._shape(term), self.generator)

    def _field(self, term: Term, values: Hyperparameters, noise: np.ndarray) -> np.ndarray:
        """Turn noise that is white over the levels into the term's field, of unit variance."""
        if term.spatial:
            return self.fields[term.index].draw(values[term.length], noise)
        return noise.astype(float)


def _cut_cells(draws: Draws, limit: float | None) -> None:
    for term, values in draws.items():
        if term.index == CELL and limit is not None:
            np.minimum(values, limit, out=values)
