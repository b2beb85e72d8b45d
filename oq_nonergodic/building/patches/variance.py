"""The posterior covariance of the channels at the probes, for a model of paths.

With k the prior covariance of the channels with the records, and V = F F', it is

    the prior's - (F^-1 k')' (F^-1 k').

Solving with F is the cost. So k is split into the part that the site fixes, which its probes share,
and the rest. Magnitude knots at which a part is the same are solved once.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from oq_nonergodic.building.coefficients import rupture_covariate
from oq_nonergodic.building.domain import AT_SOURCE, reference_records
from oq_nonergodic.building.patches.site_response import SiteEffects
from oq_nonergodic.building.plan import Plan
from oq_nonergodic.building.variance.probes import MANY_SITES, Probes
from oq_nonergodic.inference.record_space.cholesky import Cholesky
from oq_nonergodic.inference.record_space.design import RecordDesign, record_design
from oq_nonergodic.inference.record_space.posterior import RecordPosterior
from oq_nonergodic.model import covariates
from oq_nonergodic.model.fading import weights_of
from oq_nonergodic.model.magnitudes import KNOTS, knot_covariance
from oq_nonergodic.model.terms import CELL, Term
from oq_nonergodic.tables.exact_variance import diagonals

#: A map leaves out smaller magnitudes, which would double its cost.
_LEAST_IN_A_MAP = 5.0
_VALUES_AT_ONCE = 1_000_000


def held_knots(plan: Plan) -> np.ndarray:
    """Return the positions of the knots that a table holds."""
    is_map = len(plan.sites) > MANY_SITES
    return np.flatnonzero((_LEAST_IN_A_MAP if is_map else 0) <= KNOTS)


@dataclass(frozen=True)
class _Part:
    """Some terms' share of k, as a few vectors.

    Each of the ``vectors`` is the sum of some terms at one knot. ``in_channels`` marks the channels
    that take it, with axes (channel, vector).
    """

    vectors: list[tuple[list[Term], int]]
    in_channels: np.ndarray

    def whitened(
        self, posterior: RecordPosterior, factor: Cholesky, rows: RecordDesign
    ) -> np.ndarray:
        """Return F^-1 k', with axes (row, vector, record)."""
        k = np.empty((len(rows), len(self.vectors), len(posterior.design)), np.float32)
        for position, (terms, knot) in enumerate(self.vectors):
            at_knot = rows.at_magnitude_knots(np.eye(len(KNOTS))[knot])
            k[:, position] = posterior.with_records(terms, at_knot).matrix()
        return factor.whitened(k.reshape(-1, k.shape[2])).reshape(k.shape) if k.size else k


@dataclass(frozen=True)
class PathsAtProbes:
    """The design of a table's ``probes``, which serves all its IMTs."""

    probes: Probes

    @cached_property
    def _design(self) -> RecordDesign:
        """A row for each site and probe, without the covariates that a rupture will supply."""
        domain, plan = self.probes.domain, self.probes.domain.plan
        records = reference_records(plan, domain.grid, *self.probes.pairs)
        records = records.assign(rrup=covariates.RAY_UNIT)
        _, design = record_design(plan.model.structure, domain.network, records)
        supplied = dict.fromkeys(domain.covariates, np.ones(len(design)))
        return replace(design, covariates=design.covariates | supplied)

    def covariance(
        self, posterior: RecordPosterior, measured: tuple[SiteEffects, np.ndarray] | None
    ) -> np.ndarray:
        """Return `ExactMoments.at_probes` at the IMT of a posterior.

        ``measured`` has the site effects that the user's own terms measure, and those terms' sds.
        """
        domain, count, blocks = self.probes.domain, len(self.probes), []
        for sites, whitened, in_channels in self._whitened(posterior):
            rows = slice(sites.start * count, sites.stop * count)
            explained = (whitened @ whitened.swapaxes(1, 2)).astype(float)
            with_own = np.zeros(whitened.shape[:2])
            if measured:
                site = np.arange(sites.start, sites.stop).repeat(count)
                change, with_own = measured[0].change_of_covariance(whitened, site, measured[1])
                explained -= change
            matrices = self._prior(posterior, self._design.take(rows))
            matrices -= in_channels @ explained @ in_channels.T
            matrices = np.dstack([matrices, with_own @ in_channels.T])
            blocks.append(diagonals(matrices, domain.covariates, len(held_knots(domain.plan))))
        return np.concatenate(blocks)

    def _whitened(
        self, posterior: RecordPosterior
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Yield some sites, their probes' whitened vectors, and `_Part.in_channels` of those."""
        plan, count = self.probes.domain.plan, len(self.probes)
        of_probe = [term for term in plan.terms if term.index in (*AT_SOURCE, CELL)]
        of_site = [term for term in plan.terms if term not in of_probe]
        by_site, by_probe = self._part(posterior, of_site), self._part(posterior, of_probe)
        in_channels = np.hstack([by_site.in_channels, by_probe.in_channels])
        factor = posterior.factor.in_single_precision()
        step = max(1, _VALUES_AT_ONCE // (count * len(posterior.design)))
        for start in range(0, len(plan.sites), step):
            sites = slice(start, min(start + step, len(plan.sites)))
            rows = self._design.take(slice(sites.start * count, sites.stop * count))
            shared = by_site.whitened(posterior, factor, rows.take(slice(None, None, count)))
            own = by_probe.whitened(posterior, factor, rows)
            yield sites, np.hstack([shared.repeat(count, axis=0), own]), in_channels

    def _part(self, posterior: RecordPosterior, terms: list[Term]) -> _Part:
        domain, fading = self.probes.domain, posterior.design.fading
        knots, vectors, columns = held_knots(domain.plan), [], []
        for name in dict.fromkeys(map(rupture_covariate, terms)):
            own = [term for term in terms if rupture_covariate(term) == name]
            by_knot = np.hstack(
                [weights_of(t, fading)[:, None] * knot_covariance(t, posterior.values) for t in own]
            )[knots]
            _, first, which = np.unique(by_knot, axis=0, return_index=True, return_inverse=True)
            for number in np.flatnonzero(by_knot[first].any(axis=1)):
                vectors.append((own, knots[first[number]]))
                is_covariate = np.array(domain.covariates) == name
                columns.append(np.outer(which.ravel() == number, is_covariate).ravel())
        shape = len(vectors), len(knots) * len(domain.covariates)
        return _Part(vectors, np.array(columns, dtype=float).reshape(shape).T)

    def _prior(self, posterior: RecordPosterior, rows: RecordDesign) -> np.ndarray:
        """Return the prior covariance, with axes (row, channel, channel)."""
        domain = self.probes.domain
        knots, count = held_knots(domain.plan), len(domain.covariates)
        prior = np.zeros((len(rows), len(knots), count, len(knots), count))
        for term in domain.plan.terms:
            squares = rows.covariates[term.covariate] ** 2
            if term.index == CELL:
                squares = rows.rays.power(2) @ np.ones(rows.rays.shape[1])
            weights, own = weights_of(term, posterior.design.fading), domain.coefficient_of(term)
            at_knots = np.outer(weights, weights) * knot_covariance(term, posterior.values)
            prior[:, :, own, :, own] += squares[:, None, None] * at_knots[np.ix_(knots, knots)]
        return prior.reshape(len(rows), len(knots) * count, -1)
