"""The levels that a table's site terms cover, by which a job is checked again when it runs."""

import numpy as np

from oq_nonergodic.building.request.routes import Route
from oq_nonergodic.building.site_terms.curves import SiteTerms
from oq_nonergodic.building.site_terms.levels import stated_ends


def covered_levels(terms: SiteTerms | None, route: Route) -> dict[str, tuple[float, ...]]:
    """Return the least and the greatest level that every profile covers, by IMT."""
    covered: dict[str, tuple[float, ...]] = {}
    if terms is None or not terms.is_nonlinear:
        return covered
    for imt in route.imts:
        by_profile = (stated_ends(one, imt) for own in terms.profiles for one in own)
        if ranges := [(ends[..., 0].min(), ends[..., 1].max()) for ends in by_profile if len(ends)]:
            low, high = np.exp(ranges).T
            covered[imt] = float(low.max()), float(high.min())
    return covered
