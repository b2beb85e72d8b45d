"""A user's whole site response, as a measurement that the other terms are conditioned on.

The records at a station fix the sum of its site effect and its paths better than either part. If
the user's site effect only took the model's place, the paths would still make up for the model's
value, and their uncertainty would no longer cancel against the site effect's.

Let s be the model's site effects at M 7, k their prior covariance with the records, and S their
posterior covariance. Given s = t, the other terms are those that the records' weights

    V^-1 r - V^-1 k' S^-1 (t - s_r)

give, where s_r is what the residuals r alone would make of s. The user's mean is t for the means,
and each draw of the user's term is t for its realization. So that term keeps its mean and sd.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import pinvh

from oq_nonergodic import imts
from oq_nonergodic.building.domain import SimulationDomain, reference_records
from oq_nonergodic.building.plan import Plan
from oq_nonergodic.building.request.options import WHOLE
from oq_nonergodic.building.sampling.own_site_terms import repeatable_deviations
from oq_nonergodic.inference.record_space.design import RecordDesign, record_design
from oq_nonergodic.inference.record_space.posterior import RecordPosterior
from oq_nonergodic.model.magnitudes import knot_weights
from oq_nonergodic.model.terms import Term

#: The magnitude at which the user's term is the model's site effect: one that hazard comes from.
AT_KNOTS = knot_weights(np.array([7.0]))[0]
#: Sites that the model cannot tell apart to this share of its variance count as one.
_ALIKE = 1e-4


def measured_terms(plan: Plan) -> list[Term]:
    """Return the terms whose sum the user gives, or none if there is nothing to condition on.

    A site-specific term alone is defined by what the model's other terms leave, and so does not
    measure them. Nor does a term at periods measure Fourier amplitudes.
    """
    structure, is_whole = plan.model.structure, plan.options.site_terms_replace == WHOLE
    is_by_period = plan.site_terms_at_ordinates or not plan.plain_site_terms
    if not (is_whole and structure.locates_records) or (plan.rvt and is_by_period):
        return []
    return [term for term in structure.repeatable if term not in plan.terms]


def measurements(plan: Plan, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the user's mean and sd by (sampled IMT, site), and the deviations by realization.

    ``draws`` are those of `Plan.known_site_terms`. Where step 3 adds the terms instead, each fitted
    period takes the very draws of the table's period that is nearest to it. Terms that are held
    apart from the model's are drawn later, so only their mean for weak motion counts here.
    """
    terms = plan.own_site_terms
    if terms is None or (terms.is_plain and not plan.site_terms_at_ordinates):
        mean, sd = plan.known_site_terms
        return mean, sd, draws - mean[..., None]
    names = plan.route.ordinates
    own, fitted = (np.log([imts.period(imt) for imt in one]) for one in (names, plan.sampled_imts))
    nearest = np.abs(fitted[:, None] - own).argmin(axis=1)
    for position, imt in enumerate(plan.sampled_imts):  # PGA and PGV share their periods with SA
        nearest[position] = names.index(imt) if imt in names else nearest[position]
    mean, sd = terms.at(names)
    if not terms.is_plain:
        return mean[nearest], 0 * sd[nearest], 0 * draws
    return mean[nearest], sd[nearest], repeatable_deviations(plan, names)[nearest]


def design(domain: SimulationDomain) -> RecordDesign:
    """Return a design with a row for each site."""
    plan, site = domain.plan, np.arange(len(domain.plan.sites))
    records = reference_records(plan, domain.grid, site, np.zeros_like(site))
    _, rows = record_design(plan.model.structure, domain.network, records)
    return rows.at_magnitude_knots(AT_KNOTS)


@dataclass(frozen=True)
class SiteEffects:
    """The posterior of the sum of some ``terms`` at the ``sites``, at one IMT."""

    posterior: RecordPosterior
    terms: list[Term]
    sites: RecordDesign

    @cached_property
    def _with_records(self) -> np.ndarray:
        return self.posterior.with_records(self.terms, self.sites).matrix()

    @cached_property
    def _solved(self) -> np.ndarray:
        """V^-1 k', with axes (record, site)."""
        return self.posterior.factor.solve(self._with_records).T

    @cached_property
    def _precision(self) -> np.ndarray:
        prior = self.posterior.prior_covariance(self.terms, self.sites)
        return pinvh(prior - self._with_records @ self._solved, atol=_ALIKE * prior.max())

    def conditioned(self, weights: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Return the records' weights, given V^-1 r with axes (record, column).

        ``wanted`` is t less any prior draw of s, with axes (site, column).
        """
        return weights - self._solved @ self._precision @ (wanted - self._with_records @ weights)

    @cached_property
    def _whitened(self) -> np.ndarray:
        """F^-1 k', with axes (record, site)."""
        return self.posterior.factor.whitened(self._with_records).T.astype(np.float32)

    def change_of_covariance(
        self, whitened: np.ndarray, site: np.ndarray, sd: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Do as `change_of_variance` for several sums of other terms, at rows with some ``site``.

        ``whitened`` is their F^-1 k', with axes (row, sum, record). Returns the change, with axes
        (row, sum, sum), and their covariance with t / sd of the row's own site.
        """
        covariance = -np.tensordot(whitened, self._whitened, 1)
        slopes = np.tensordot(covariance, self._precision, 1)
        change = (slopes * sd**2 - covariance) @ slopes.swapaxes(1, 2)
        return change, slopes[np.arange(len(site)), :, site] * sd[site, None]

    def change_of_variance(
        self, others: np.ndarray, sd: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the change in the variance of each site's other terms, and their covariance
        with its t.

        ``others`` is the prior covariance of those terms with the records, with axes (site,
        record). With b their posterior covariance with s, they follow t by the slopes B = b S^-1.
        """
        covariance = -others @ self._solved
        slopes = covariance @ self._precision
        return slopes**2 @ sd**2 - (slopes * covariance).sum(axis=1), slopes.diagonal() * sd**2
