"""The direct route, for a model that was fitted at the table's own IMTs.

The draws stay as they are, and only sigma and each IMT's basis in data are left to work out.
`between_periods` and `response_spectra` are the other routes.
"""

import numpy as np

from oq_nonergodic import imts
from oq_nonergodic.building.model_sigma import aleatory_sds, sigma_magnitudes, site_specific_sds
from oq_nonergodic.building.plan import Plan
from oq_nonergodic.building.sampling.drawn import DrawnTerms
from oq_nonergodic.building.table_imts.carried import AtTableImts, data_support, with_site_term
from oq_nonergodic.fitted.term_space import borrowing
from oq_nonergodic.tables.origin import Basis
from oq_nonergodic.tables.sigma import SPLIT, Sigma


def keep_as_drawn(plan: Plan, drawn: DrawnTerms) -> AtTableImts:
    """Take the direct route."""
    sigma, origin = direct_sigma(plan)
    basis = {imt: basis_of(plan, drawn, imt) for imt in sorted(plan.imts, key=imts.frequency)}
    return AtTableImts(drawn, sigma, origin, basis)


def direct_sigma(plan: Plan) -> tuple[Sigma, str]:
    """Return the user's sigma or else the model's, and its origin, for a route without RVT."""
    sigma, origin = plan.given_sigma or models_sigma(plan)
    if not plan.site_term_in_sigma:
        return sigma, origin
    mag = sigma_magnitudes(plan.model)
    site_sd = sds_at_table_imts(plan, site_specific_sds(plan.model, plan.sampled_imts, mag))
    return with_site_term(sigma, origin, site_sd, mag)


def sds_at_table_imts(plan: Plan, sds: np.ndarray) -> np.ndarray:
    """Interpolate and average sds with axes (sampled IMT, magnitude), to (IMT, 1, magnitude)."""
    by_ordinate = plan.route.interpolate(dict(zip(plan.sampled_imts, sds, strict=True)))
    return plan.route.sd_by_imt(by_ordinate)[:, None]


def models_sigma(plan: Plan) -> tuple[Sigma, str]:
    """Return the model's own sigma, without the site-specific term, and its origin."""
    mag = sigma_magnitudes(plan.model)
    tau, phi = (
        sds_at_table_imts(plan, sd) for sd in aleatory_sds(plan.model, plan.sampled_imts, mag)
    )
    return Sigma(SPLIT, mag, tau, phi), "the model's tau and phi"


def basis_of(plan: Plan, drawn: DrawnTerms, imt: str) -> Basis:
    """Return which data one of the model's own IMTs rests on, and how far."""
    model, evidence = plan.model, plan.model.evidence
    has_later = evidence.has_later_records and not model.fits[imt].data
    return Basis(
        support=round(data_support(plan, drawn, imt), 3),
        records=model.records_at(imt),
        informed_by=borrowing.reference_of(model, imt, plan.correlated),
        later_records=evidence.later_counts(imt, plan.correlated) if has_later else None,
    )
