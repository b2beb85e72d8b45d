"""The variance of a weighted sum over frequencies that borrow from one reference.

With a_it the weight of term t at frequency i, `fitted.term_space.borrowing` gives the sum

    sum over i and t of a_it (slope_it u_t(reference) + residual_sd_it e_it).

The first part has the reference's posterior covariance between the terms. The fields e_t are
independent of it and of each other, and have the covariance sd_i sd_j (rho_ij - rho_ir rho_jr).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from oq_nonergodic.building.coefficients import rupture_covariate
from oq_nonergodic.building.plan import Plan
from oq_nonergodic.fitted.term_space import borrowing, faded
from oq_nonergodic.fitted.term_space.moments import Predictor
from oq_nonergodic.model import correlation, covariates


@dataclass(frozen=True)
class BetweenFrequencies:
    """The terms of the equation above, for one group of IMTs at the probes.

    - ``bands``: the group's positions among the sampled IMTs
    - ``at_reference``: the posterior covariance, with axes (probe, term, term)
    - ``unit_variance``: that of a field of unit sd, with axes (probe, term)
    - ``slopes``: (band, term)
    - ``residual``: the covariance of residual_sd e, with axes (term, band, band)
    - ``cut``: the share of its sd that the limit on the cells leaves a term: (probe, band, term)
    """

    plan: Plan
    bands: list[int]
    at_reference: np.ndarray
    unit_variance: np.ndarray
    slopes: np.ndarray
    residual: np.ndarray
    cut: np.ndarray

    @classmethod
    def of(cls, plan: Plan, predictor: Predictor) -> "BetweenFrequencies":
        """``predictor`` has the designs of the terms' coefficients at the probes."""
        model, names, reference = plan.model, predictor.group.imts, predictor.group.reference
        slopes, residual = [], []
        for term in plan.terms:
            sd = np.array([model.fits[imt].values[term.sd] for imt in names])
            rho = np.array([borrowing.rho(model, term, imt, reference) for imt in names])
            partial = plan.between_imts(correlation.kind_of(term), names) - np.outer(rho, rho)
            slopes.append(
                [borrowing.regression(model, term, imt, reference).slope for imt in names]
            )
            residual.append(np.outer(sd, sd) * partial)
        return cls(
            plan=plan,
            bands=[plan.sampled_imts.index(imt) for imt in names],
            at_reference=predictor.at_reference.covariance.transpose(2, 0, 1),
            unit_variance=np.array(
                [predictor.designs[t].power(2).sum(axis=1) for t in plan.terms]
            ).T,
            slopes=np.array(slopes).T,
            residual=np.array(residual),
            cut=np.array([predictor.sd_left_by_cut(imt) for imt in names], "f").transpose(2, 0, 1),
        )

    def variance(self, weights: np.ndarray, probes: slice, ruptures: dict[str, Any]) -> np.ndarray:
        """Return the variance of sums over the group's IMTs, for some probes' ruptures.

        ``weights`` has axes (probe, sum, sampled IMT), and the result (probe, sum). The ruptures
        have one magnitude.
        """
        a = weights[:, :, self.bands, None] * self._covariates(ruptures, len(weights))[:, None]
        a *= self.cut[probes, None]
        of_reference = np.einsum("psit,it->pst", a, self.slopes)
        variance = np.einsum("pst,pst->ps", of_reference @ self.at_reference[probes], of_reference)
        for term, residual in enumerate(self.residual):
            own = np.ascontiguousarray(a[..., term]).reshape(-1, len(residual))
            of_fields = np.einsum("ki,ki->k", own @ residual, own).reshape(variance.shape)
            variance += self.unit_variance[probes, term, None] * of_fields
        return variance

    def _covariates(self, ruptures: dict[str, Any], size: int) -> np.ndarray:
        """Return what each term multiplies, with axes (probe, band, term)."""
        plan, terms = self.plan, self.plan.terms
        x = np.array([covariates.evaluate(rupture_covariate(t), ruptures, size) for t in terms])
        fading = [
            faded.term_weights(plan.model, terms, imt, ruptures["mag"], plan.correlated)[:, 0]
            for imt in (plan.sampled_imts[band] for band in self.bands)
        ]
        return x.T[:, None] * np.array(fading)
