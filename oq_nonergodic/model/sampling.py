"""Joint posterior draws of all the repeatable terms, coherent across frequency."""

from collections.abc import Iterator, Sequence

import numpy as np

from oq_nonergodic.model import borrowing, correlation, kernels
from oq_nonergodic.model.borrowing import Family
from oq_nonergodic.model.correction import at_added_rows, correction_for, rows_for
from oq_nonergodic.model.fields import FieldSampler
from oq_nonergodic.model.model import Model
from oq_nonergodic.model.network import Network
from oq_nonergodic.model.terms import CELL, Hyperparameters, Term


def correlated_noise(
    matrix: np.ndarray, shape: tuple[int, ...], generator: np.random.Generator
) -> np.ndarray:
    """Return standard normal draws with axes (IMT, *shape), correlated along the first."""
    factor = np.linalg.cholesky(matrix + 1e-9 * np.eye(len(matrix))).astype(np.float32)
    white = generator.standard_normal((len(matrix), *shape), dtype=np.float32)
    return np.tensordot(factor, white, axes=1)


class Sampler:
    """Draws on an extended network. With ``coherent`` off, the IMTs are independent."""

    def __init__(
        self,
        model: Model,
        names: Sequence[str],
        network: Network,
        realizations: int,
        generator: np.random.Generator,
        coherent: bool = True,
    ) -> None:
        self.model, self.network, self.generator = model, network, generator
        self.realizations, self.coherent = realizations, coherent
        self.fields = {
            index: FieldSampler.at(kernels.coordinates(network, index, model.structure.metric))
            for index in dict.fromkeys(t.index for t in model.structure.terms if t.spatial)
        }
        donors = dict.fromkeys(borrowing.donor_of(model, imt, coherent) for imt in names)
        self.donors = [donor for donor in donors if donor]
        self.donor_noise = {
            term: correlated_noise(
                self._correlation(term, self.donors), self._shape(term), generator
            )
            for term in model.structure.terms
        }

    def _shape(self, term: Term) -> tuple[int, int]:
        network = self.network if term.repeatable else self.model.network
        return network.size(term.index), self.realizations

    def _correlation(self, term: Term, names: Sequence[str]) -> np.ndarray:
        if not self.coherent or len(names) < 2:
            return np.eye(len(names))
        return correlation.matrix(self.model.correlation, correlation.kind_of(term), names)

    def _field(self, term: Term, values: Hyperparameters, noise: np.ndarray) -> np.ndarray:
        if term.spatial:
            return self.fields[term.index].draw(values[term.length], noise)
        return noise.astype(float)

    def _posterior_draws(self, family: Family) -> dict[Term, np.ndarray]:
        assert family.donor is not None
        draws: dict[Term, np.ndarray] = {}
        position = self.donors.index(family.donor)
        for posterior in {id(step): step for step in family.posteriors.values()}.values():
            held = [term for term, holder in family.posteriors.items() if holder is posterior]
            prior = {}
            for term in dict.fromkeys([*held, *posterior.layout.terms]):
                if term in held:
                    noise = self.donor_noise[term][position]
                else:  # a nuisance term of the first of two steps
                    noise = self.generator.standard_normal(self._shape(term))
                prior[term] = posterior.values[term.sd] * self._field(term, posterior.values, noise)
            conditioned = posterior.condition(prior, self.network)
            draws |= {term: values for term, values in conditioned.items() if term in held}
        return draws

    def _own_noise(self, term: Term, names: list[str], donor: str | None) -> np.ndarray:
        """Return the noise of the parts that the donor does not explain."""
        links = np.array([borrowing.rho(self.model, term, imt, donor) for imt in names])
        left = np.sqrt(1 - links**2)
        matrix = (self._correlation(term, names) - np.outer(links, links)) / np.outer(left, left)
        return correlated_noise(matrix, self._shape(term), self.generator)

    def _within_noise(self, observed: list[str]) -> np.ndarray:
        """Return standard within-site residuals, with axes (IMT, added row, realization)."""
        assert self.model.added is not None
        matrix = np.eye(len(observed))
        if self.coherent:
            matrix = correlation.matrix(self.model.correlation, correlation.WITHIN, observed)
        shape = len(self.model.added.record), self.realizations
        return correlated_noise(matrix, shape, self.generator)

    def draw(self, family: Family) -> Iterator[tuple[str, dict[Term, np.ndarray]]]:
        """Yield each member's draws of the repeatable terms, with axes (level, realization)."""
        model, structure = self.model, self.model.structure
        known = self._posterior_draws(family) if family.donor else {}
        informing = (rows_for(model, imt, self.coherent) for imt in family.members)
        observed = list(dict.fromkeys(imt for rows in informing for imt in rows))
        borrowers = [imt for imt in dict.fromkeys(family.members + observed) if imt != family.donor]
        noise = {
            term: self._own_noise(term, borrowers, family.donor)
            for term in (structure.terms if observed else structure.repeatable)
        }

        def borrowed(imt: str, terms: tuple[Term, ...]) -> dict[Term, np.ndarray]:
            draws = {}
            for term in terms:
                factor, sd = borrowing.shares(model, term, imt, family.donor)
                draws[term] = factor * known[term] if factor else np.zeros(self._shape(term))
                if sd:
                    own = noise[term][borrowers.index(imt)]
                    draws[term] += sd * self._field(term, model.fits[imt].values, own)
            return draws

        # What each realization would have recorded in place of the added rows.
        simulated = {
            imt: at_added_rows(model, borrowed(imt, structure.terms)) + model.fits[imt].phi * within
            for imt, within in zip(
                observed, self._within_noise(observed) if observed else (), strict=True
            )
        }
        for imt in family.members:
            draws, limit = borrowed(imt, structure.repeatable), model.fits[imt].cell_limit
            if correction := correction_for(model, family, imt):
                draws = correction.condition(imt, self.network, draws, simulated)
            for term in draws:
                if term.index == CELL and limit is not None:
                    np.minimum(draws[term], limit, out=draws[term])
            yield imt, draws
