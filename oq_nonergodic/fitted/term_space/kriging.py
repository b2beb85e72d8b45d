"""The kriging update by which later records change the terms at an IMT.

Before them, a term at any IMT is u = slope u(reference) + residual_sd e, as in `borrowing`. The
records are y = Z u + noise, each taken at its frequency nearest to the target IMT. With
H = cov(y, y) and K = cov(u(target), y), both before them:

    mean       += K H^-1 (y - mean of y)
    covariance -= K H^-1 K'
    draw       += K H^-1 (y - that draw's own y)
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from oq_nonergodic.fitted.term_space import borrowing
from oq_nonergodic.fitted.term_space.borrowing import ImtGroup
from oq_nonergodic.fitted.term_space.inputs import TermModel
from oq_nonergodic.fitted.term_space.later_records import LaterRecords, gram_root
from oq_nonergodic.inference.posterior import Matrix, Posterior, dense
from oq_nonergodic.model import correlation, kernels
from oq_nonergodic.model.network import Network, block_columns
from oq_nonergodic.model.terms import Term

_VALUES_AT_ONCE = 20_000_000


def informing_rows(model: TermModel, imt: str, correlated: bool) -> dict[str, np.ndarray]:
    """Return the rows of later records that inform an IMT, by the IMT of the value that is used."""
    if model.added is None:
        return {}
    nearest = model.added.nearest_to(imt)
    if not correlated:
        return {imt: nearest[imt]} if imt in nearest else {}
    if (data := model.fits[imt].data) is None:
        return nearest
    # A fitted IMT does not take again, from another frequency, a record that it has itself.
    counted = model.added.among(data, model.structure, model.network)
    new = {name: rows if name == imt else rows[~counted[rows]] for name, rows in nearest.items()}
    return {name: rows for name, rows in new.items() if len(rows)}


def at_later_rows(
    model: TermModel, later: LaterRecords, values: Mapping[Term, np.ndarray]
) -> np.ndarray:
    """Return the sum of some terms, Z u, with axes (later record, realization).

    Each term's ``values`` have axes (level, realization).
    """
    columns = block_columns(model.structure, model.network)
    total = np.zeros((len(later.record), 1))
    for term, by_level in values.items():
        design = later.design[:, columns[term.block]]
        total = total + design @ by_level[: design.shape[1]]
    return total


@dataclass(frozen=True)
class _Observations:
    """Later records at one IMT. Each term's design has axes (observation, one of its ``levels``).

    Where the records outnumber the unknowns that they touch, the orthonormal ``compression`` turns
    them into fewer observations with the same information, which makes H smaller.
    """

    imt: str
    rows: np.ndarray
    compression: Matrix
    levels: dict[Term, np.ndarray]
    designs: dict[Term, Matrix]

    @classmethod
    def of(
        cls, model: TermModel, later: LaterRecords, imt: str, rows: np.ndarray
    ) -> "_Observations":
        design = later.design[rows]
        touched = design[:, np.unique(design.indices)]
        compression = sparse.csr_array(sparse.identity(len(rows)))
        if touched.shape[0] > touched.shape[1]:
            singular_values, directions = gram_root((touched.T @ touched).toarray())
            compression = (touched @ directions / singular_values).T
        columns, levels, designs = block_columns(model.structure, model.network), {}, {}
        for term in model.structure.terms:
            block = design[:, columns[term.block]]
            levels[term] = np.unique(block.indices)
            designs[term] = compression @ block[:, levels[term]]
        return cls(imt, rows, compression, levels, designs)

    def __len__(self) -> int:
        return self.compression.shape[0]


class KrigingUpdate:
    """Conditions the terms at a group's IMTs on one choice of later rows."""

    def __init__(
        self, model: TermModel, later: LaterRecords, group: ImtGroup, rows: Mapping[str, np.ndarray]
    ) -> None:
        self.model, self.later, self.group = model, later, group
        self.observations = [
            _Observations.of(model, later, imt, chosen) for imt, chosen in rows.items()
        ]

    @cached_property
    def whitened_innovation(self) -> np.ndarray:
        """T^-1 (y - mean of y), with H = T T'."""
        at_reference = {
            term: posterior.mean(term, self.model.network)[:, None]
            for term, posterior in self.group.posteriors.items()
        }
        expected = {}
        for imt in (observed.imt for observed in self.observations):
            means = {term: self._slope(term, imt) * mean for term, mean in at_reference.items()}
            expected[imt] = at_later_rows(self.model, self.later, means)
        return linalg.solve_triangular(self._factor, self._innovation(expected), lower=True)[:, 0]

    def whitened_covariance(
        self, term: Term, imt: str, network: Network, design: sparse.csr_array
    ) -> np.ndarray:
        """Return T^-1 K' for the rows of a term's design, with axes (observation, row)."""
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
        """Update draws of the terms, which have axes (level, realization), by the equation above.

        ``simulated`` is each draw's own y by IMT, with axes (later record, realization).
        """
        weights = linalg.cho_solve((self._factor, True), self._innovation(simulated))
        updated = {}
        for term, values in draws.items():
            changes = [
                self._covariance(term, imt, network, levels) @ weights
                for levels in self._chunks(np.arange(len(values)))
            ]
            updated[term] = values + np.vstack(changes)
        return updated

    def _innovation(self, predicted: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return the observed less the predicted residuals, with axes (observation, realization).

        ``predicted`` is by IMT, with axes (later record, realization).
        """
        innovations = []
        for observed in self.observations:
            residuals = self.later.residuals[observed.imt].to_numpy()[observed.rows, None]
            misfit = residuals - predicted[observed.imt][observed.rows]
            innovations.append(observed.compression @ misfit)
        return np.vstack(innovations)

    @cached_property
    def _factor(self) -> np.ndarray:
        """T, the lower Cholesky factor of H."""
        network, strips, noise_variances = self.model.network, [], []
        for observed in self.observations:
            by_term = (
                design @ self._covariance(term, observed.imt, network, observed.levels[term])
                for term, design in observed.designs.items()
            )
            strips.append(sum(by_term))
            noise_variances += [self.model.fits[observed.imt].phi ** 2] * len(observed)
        return linalg.cholesky(np.vstack(strips) + np.diag(noise_variances), lower=True)

    def _covariance(self, term: Term, imt: str, network: Network, levels: np.ndarray) -> np.ndarray:
        """Return K for one term, with axes (level, observation).

        It is the prior's, less the slope times k W k(y)': what the reference's own data explain.
        """
        covariance = np.hstack(
            [
                self._prior_covariance(term, imt, network, levels, observed)
                for observed in self.observations
            ]
        )
        if slope := self._slope(term, imt):
            posterior = self.group.posteriors[term]
            positions, with_unknowns = posterior.prior_covariance(term, network, levels)
            covariance -= slope * (with_unknowns @ self._explained[posterior][positions])
        return covariance

    def _prior_covariance(
        self, term: Term, imt: str, network: Network, levels: np.ndarray, observed: _Observations
    ) -> np.ndarray:
        """Return cov(u(imt) at some levels, some of y), as if the reference had no data."""
        fits, reference = self.model.fits, self.group.reference
        # Each field's covariance at one level, and the two IMTs whose correlation lengths it has.
        fields = [(self._residual_covariance(term, imt, observed.imt), imt, observed.imt)]
        slopes = self._slope(term, imt) * self._slope(term, observed.imt)
        if reference and slopes:
            fields.append((slopes * fits[reference].values[term.sd] ** 2, reference, reference))
        if term.spatial:
            points = kernels.coordinates(network, term.index, self.model.structure.metric)
            covariance = np.zeros((len(levels), len(observed.levels[term])))
            for at_one_level, first, second in fields:
                lengths = fits[first].values[term.length], fits[second].values[term.length]
                kernel = kernels.cross_correlation(points, levels, observed.levels[term], *lengths)
                covariance += at_one_level * kernel
        else:
            is_same_level = levels[:, None] == observed.levels[term]
            variance = sum(at_one_level for at_one_level, _, _ in fields)
            covariance = np.where(is_same_level, variance, 0.0)
        return (observed.designs[term] @ covariance.T).T

    @cached_property
    def _explained(self) -> dict[Posterior, np.ndarray]:
        """W k(y)' for each of the reference's posteriors, with k(y) = cov(y, its unknowns)."""
        explained = {}
        for posterior, terms in self.group.steps.items():
            blocks = [self._with_unknowns(posterior, terms, each) for each in self.observations]
            explained[posterior] = posterior.reduction_times(np.hstack(blocks))
        return explained

    def _with_unknowns(
        self, posterior: Posterior, terms: list[Term], observed: _Observations
    ) -> np.ndarray:
        """Return the prior covariance of a posterior's unknowns with some of y."""
        covariance = np.zeros((posterior.size, len(observed)))
        for term in terms:
            if slope := self._slope(term, observed.imt):
                levels = observed.levels[term]
                positions, by_level = posterior.prior_covariance(term, self.model.network, levels)
                covariance[positions] += slope * dense(observed.designs[term] @ by_level).T
        return covariance

    def _slope(self, term: Term, imt: str) -> float:
        return borrowing.regression(self.model, term, imt, self.group.reference).slope

    def _residual_covariance(self, term: Term, first: str, second: str) -> float:
        """Return the covariance of residual_sd e between IMTs 1 and 2, at one level.

        It is sd_1 sd_2 (rho_12 - rho_1r rho_2r), with r the reference.
        """
        model, pair = self.model, (first, second)
        direct = correlation.between(model.correlation, term, first, second)
        rhos = [borrowing.rho(model, term, imt, self.group.reference) for imt in pair]
        sds = [model.fits[imt].values[term.sd] for imt in pair]
        return float(np.prod(sds) * (direct - np.prod(rhos)))

    def _chunks(self, levels: np.ndarray) -> list[np.ndarray]:
        widest = max(sum(map(len, self.observations)), self.later.design.shape[1])
        step = _VALUES_AT_ONCE // widest
        return np.split(levels, range(step, len(levels), step))


def update_for(model: TermModel, group: ImtGroup, imt: str) -> KrigingUpdate | None:
    """Return the update of one of a group's IMTs, if later records inform it.

    Neighbouring IMTs often share one, so the group keeps the latest.
    """
    if model.added is None or not (rows := informing_rows(model, imt, group.correlated)):
        return None
    key = tuple((name, chosen.tobytes()) for name, chosen in rows.items())
    if key not in group.latest_update:
        group.latest_update.clear()
        group.latest_update[key] = KrigingUpdate(model, model.added, group, rows)
    return group.latest_update[key]
