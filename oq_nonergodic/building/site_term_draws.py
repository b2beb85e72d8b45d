"""The draws of the user's site terms that a fitted model's table holds among its own terms.

They are drawn again here: to spare them when the model's are scaled, and for the job's other
regions, which must take the very same.
"""

from dataclasses import replace

import numpy as np

from oq_nonergodic import imts, notices
from oq_nonergodic.building.plan import Plan
from oq_nonergodic.building.request.options import PATCHES
from oq_nonergodic.building.sampling.drawn import centre
from oq_nonergodic.building.sampling.own_site_terms import repeatable_deviations
from oq_nonergodic.building.table_imts.between_periods import interpolate_draws
from oq_nonergodic.hazard.stratification import MIN_REALIZATIONS
from oq_nonergodic.tables.site_terms import DrawnSiteTerms
from oq_nonergodic.tables.table import Table

#: Terms by frequency change a response spectrum by an amount that depends on the earthquake. The
#: other regions take that of this magnitude and distance in km.
_MAGNITUDE, _DISTANCE = 7.5, 100.0


def deviations_in_table(plan: Plan) -> np.ndarray:
    """Return the terms' deviations from their mean, with axes (IMT, site, realization)."""
    route, sampled = plan.route, plan.sampled_imts
    if plan.site_terms_at_ordinates:
        by_ordinate = repeatable_deviations(plan, route.ordinates)
    elif plan.rvt:  # each oscillator responds mostly to the frequency nearest to its own
        nearest = [
            imts.nearest_first(sampled, f"EAS({imts.frequency(x)})")[0] for x in route.ordinates
        ]
        by_ordinate = repeatable_deviations(plan, sampled)[list(map(sampled.index, nearest))]
    else:
        drawn = repeatable_deviations(plan, sampled)
        if plan.layout == PATCHES and plan.realizations >= MIN_REALIZATIONS:
            centre(drawn)
        by_ordinate = np.array([interpolate_draws(drawn, one) for one in route.interpolation])
    return np.tensordot(route.averaging, by_ordinate, 1).astype(np.float32)


def drawn_site_terms(plan: Plan, table: Table) -> DrawnSiteTerms | None:
    """Return the site terms that a table holds among its own, if any, for the other regions."""
    if (terms := plan.plain_site_terms) is None:
        return None
    if response := table.site_response:
        mean, deviations = response.mean_of(_MAGNITUDE, _DISTANCE), response.deviations
        if terms.are_fourier:
            notices.warn(
                "site-terms-of-one-scenario",
                "In the regions that the model is not for, your terms by frequency have the effect "
                f"that they have on the spectrum of M {_MAGNITUDE:g} at {_DISTANCE:g} km. To set "
                "that effect yourself, give the terms by period.",
            )
    else:
        mean = plan.route.averaging @ terms.at(plan.route.ordinates)[0]
        deviations = deviations_in_table(plan)
    if plan.options.nine_branches:  # which leave the terms' variance in sigma
        fixed = DrawnSiteTerms.linear(mean, 0 * mean, 0 * deviations)
        return replace(fixed, aleatory_sd=terms.at(plan.imts)[1][None, ..., None])
    exact = table.exact_variance
    sd = np.sqrt(exact.own if exact else (deviations**2).mean(axis=-1))
    return DrawnSiteTerms.linear(mean, sd, deviations / np.where(sd > 0, sd, 1)[..., None])
