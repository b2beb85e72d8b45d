"""The levels that a table's site terms cover, by which a job is checked again when it runs."""

import numpy as np

from oq_nonergodic.building.request.routes import Route
from oq_nonergodic.building.site_terms.curves import SiteTerms
from oq_nonergodic.building.site_terms.levels import _ends
from oq_nonergodic.building.site_terms.profiles import WHAT


def covered_levels(terms: SiteTerms | None, route: Route) -> dict[str, tuple[float, ...]]:
    """Return the least and the greatest level that every profile covers, by IMT."""
    covered = {}
    for imt in route.imts if terms and terms.is_nonlinear else ():
        ranges = []
        for profile in (one for own in terms.profiles for one in own):
            try:
                ends = [_ends(knots) for knots, _ in profile.around(imt, WHAT)]
            except Exception:
                continue
            if stated := [one for one in ends if not np.isnan(one).any()]:
                one = np.array(stated)
                ranges.append((one[..., 0].min(axis=0).min(), one[..., 1].max(axis=0).max()))
        if ranges:
            low, high = np.exp(ranges).T
            covered[imt] = float(low.max()), float(high.min())
    return covered
