"""What added records change in a frequency's terms.

Before them, a term at frequency f is u(f) = a(f) U + s(f) E(f): U is the donor's posterior and E
an independent field (see `borrowing`). The records are y = Z u + noise, each at the frequency
nearest to the target g. With C = cov(y, y) and K = cov(u(g), y), both before them:

    mean       += K C^-1 (y - mean of y)
    covariance -= K C^-1 K'
    draw       += K C^-1 (y - that draw's own y)
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from oq_nonergodic.model import borrowing, correlation, kernels
from oq_nonergodic.model.added import gram_root
from oq_nonergodic.model.borrowing import Family
from oq_nonergodic.model.model import Model
from oq_nonergodic.model.network import Network, offsets
from oq_nonergodic.model.terms import Term

_CHUNK = 20_000_000


def rows_for(model: Model, imt: str, coherent: bool) -> dict[str, np.ndarray]:
    """Return the added rows that inform an IMT, by the IMT of their values."""
    if model.added is None:
        return {}
    nearest = model.added.nearest_to(imt)
    if not coherent:
        return {imt: nearest[imt]} if imt in nearest else {}
    if (data := model.fits[imt].data) is None:
        return nearest
    # A fitted IMT does not take again, from another frequency, a record that it has itself.
    has = model.added.among(data, model.structure, model.network)
    found = {name: rows if name == imt else rows[~has[rows]] for name, rows in nearest.items()}
    return {name: rows for name, rows in found.items() if len(rows)}


@dataclass(frozen=True)
class _Observations:
    """Added rows at one IMT. Each term's design has axes (observation, one of its ``levels``).

    Where rows outnumber the unknowns that they touch, the orthonormal ``mixing`` turns them into
    fewer observations that say the same.
    """

    imt: str
    rows: np.ndarray
    mixing: np.ndarray | sparse.csr_array
    levels: dict[Term, np.ndarray]
    designs: dict[Term, np.ndarray | sparse.csr_array]

    @classmethod
    def of(cls, model: Model, imt: str, rows: np.ndarray) -> "_Observations":
        assert model.added is not None
        design, mixing = model.added.design[rows], sparse.csr_array(sparse.identity(len(rows)))
        touched = design[:, np.unique(design.indices)]
        if touched.shape[0] > touched.shape[1]:
            scales, directions = gram_root((touched.T @ touched).toarray())
            mixing = (touched @ directions / scales).T
        columns, levels, designs = offsets(model.structure, model.network), {}, {}
        for term in model.structure.terms:
            block = design[:, columns[term.block]]
            levels[term] = np.unique(block.indices)
            designs[term] = mixing @ block[:, levels[term]]
        return cls(imt, rows, mixing, levels, designs)


class Correction:
    """Conditions the terms of a family's members on one choice of added rows."""

    def __init__(self, model: Model, family: Family, rows: Mapping[str, np.ndarray]) -> None:
        self.model, self.family = model, family
        self.blocks = [_Observations.of(model, imt, chosen) for imt, chosen in rows.items()]
        self.size = sum(block.mixing.shape[0] for block in self.blocks)

    def _donor_factor(self, term: Term, imt: str) -> float:
        """Return a(f)."""
        return borrowing.shares(self.model, term, imt, self.family.donor)[0]

    def _independent_covariance(self, term: Term, first: str, second: str) -> float:
        """Return the covariance of s E between two frequencies, at one level."""
        model, donor = self.model, self.family.donor
        between = correlation.matrix(model.correlation, correlation.kind_of(term), [first, second])
        through_donor = np.prod([borrowing.rho(model, term, imt, donor) for imt in (first, second)])
        sds = np.prod([model.fits[imt].values[term.sd] for imt in (first, second)])
        return float(sds * (between[0, 1] - through_donor))

    def _prior_covariance(
        self, term: Term, imt: str, network: Network, levels: np.ndarray, block: _Observations
    ) -> np.ndarray:
        """Return cov(u(imt) at some levels, one block of y), as if the donor had no data."""
        fits, donor, observed = self.model.fits, self.family.donor, block.levels[term]
        pieces = [(self._independent_covariance(term, imt, block.imt), imt, block.imt)]
        if donor and (both := self._donor_factor(term, imt) * self._donor_factor(term, block.imt)):
            pieces.append((both * fits[donor].values[term.sd] ** 2, donor, donor))
        if term.spatial:
            points = kernels.coordinates(network, term.index, self.model.structure.metric)
            covariance = sum(
                scale
                * kernels.cross_correlation(
                    points, levels, observed, *(fits[at].values[term.length] for at in pair)
                )
                for scale, *pair in pieces
            )
        else:
            covariance = sum(scale for scale, *_ in pieces) * (levels[:, None] == observed)
        return (block.designs[term] @ np.transpose(covariance)).T

    @cached_property
    def _explained_by_donor(self) -> dict[int, np.ndarray]:
        """For each of the donor's posteriors: its reduction times cov(its unknowns, y)."""
        found = {}
        for posterior in {id(step): step for step in self.family.posteriors.values()}.values():
            columns = []
            for block in self.blocks:
                covariance = np.zeros((len(posterior.factor), block.mixing.shape[0]))
                for term, holder in self.family.posteriors.items():
                    if holder is posterior and (factor := self._donor_factor(term, block.imt)):
                        unknowns, link = posterior.link(
                            term, self.model.network, block.levels[term]
                        )
                        product = block.designs[term] @ link
                        dense = product.toarray() if sparse.issparse(product) else product
                        covariance[unknowns] += factor * dense.T
                columns.append(covariance)
            found[id(posterior)] = posterior.reduce(np.hstack(columns))
        return found

    def _covariance(self, term: Term, imt: str, network: Network, levels: np.ndarray) -> np.ndarray:
        """Return K for one term, with axes (level, observation)."""
        found = np.hstack(
            [self._prior_covariance(term, imt, network, levels, b) for b in self.blocks]
        )
        if factor := self._donor_factor(term, imt):
            posterior = self.family.posteriors[term]
            unknowns, link = posterior.link(term, network, levels)
            found -= factor * (link @ self._explained_by_donor[id(posterior)][unknowns])
        return found

    @cached_property
    def _factor(self) -> np.ndarray:
        """The lower Cholesky factor of C."""
        strips, noise = [], []
        for block in self.blocks:
            strips.append(
                sum(
                    design
                    @ self._covariance(term, block.imt, self.model.network, block.levels[term])
                    for term, design in block.designs.items()
                )
            )
            noise += [self.model.fits[block.imt].phi ** 2] * block.mixing.shape[0]
        return linalg.cholesky(np.vstack(strips) + np.diag(noise), lower=True)

    def _misfit(self, predicted: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return y less values by IMT with axes (added row, ...), with axes (observation, ...)."""
        assert self.model.added is not None
        residuals = self.model.added.residuals
        return np.vstack(
            [
                b.mixing @ (residuals[b.imt].to_numpy()[b.rows, None] - predicted[b.imt][b.rows])
                for b in self.blocks
            ]
        )

    @cached_property
    def whitened_innovation(self) -> np.ndarray:
        """L^-1 (y - mean of y), with C = L L'."""
        model, posteriors = self.model, self.family.posteriors
        means = {term: step.mean(term, model.network)[:, None] for term, step in posteriors.items()}
        predicted = {
            block.imt: at_added_rows(
                model, {t: self._donor_factor(t, block.imt) * mean for t, mean in means.items()}
            )
            for block in self.blocks
        }
        return linalg.solve_triangular(self._factor, self._misfit(predicted), lower=True)[:, 0]

    def _chunks(self, levels: np.ndarray) -> list[np.ndarray]:
        widest = max(self.size, self.model.added.design.shape[1] if self.model.added else 0)
        return np.split(levels, range(_CHUNK // widest, len(levels), _CHUNK // widest))

    def whitened_covariance(
        self, term: Term, imt: str, network: Network, design: sparse.csr_array
    ) -> np.ndarray:
        """Return L^-1 K' for the rows of a term's design, with axes (observation, row)."""
        covariance = sum(
            design[:, levels] @ self._covariance(term, imt, network, levels)
            for levels in self._chunks(np.unique(design.indices))
        )
        return linalg.solve_triangular(self._factor, np.transpose(covariance), lower=True)

    def condition(
        self,
        imt: str,
        network: Network,
        draws: Mapping[Term, np.ndarray],
        simulated: Mapping[str, np.ndarray],
    ) -> dict[Term, np.ndarray]:
        """Correct draws with axes (level, realization), given the records that they simulate."""
        weights = linalg.cho_solve((self._factor, True), self._misfit(simulated))
        return {
            term: values
            + np.vstack(
                [
                    self._covariance(term, imt, network, levels) @ weights
                    for levels in self._chunks(np.arange(len(values)))
                ]
            )
            for term, values in draws.items()
        }


def at_added_rows(model: Model, values: Mapping[Term, np.ndarray]) -> np.ndarray:
    """Return Z u for every added row, from terms with axes (level, realization)."""
    assert model.added is not None
    columns, total = offsets(model.structure, model.network), np.zeros((len(model.added.record), 1))
    for term, levels in values.items():
        design = model.added.design[:, columns[term.block]]
        total = total + design @ levels[: design.shape[1]]
    return total


def correction_for(model: Model, family: Family, imt: str) -> Correction | None:
    """Return the correction of one member, if added records inform it.

    Neighbouring members often share one, so the family keeps the latest.
    """
    if not (rows := rows_for(model, imt, family.coherent)):
        return None
    key = tuple((name, chosen.tobytes()) for name, chosen in rows.items())
    if key not in family.latest:
        family.latest.clear()
        family.latest[key] = Correction(model, family, rows)
    return family.latest[key]
