"""How fine a table's patches are: the more sites and IMTs it has, the coarser."""

import numpy as np

from oq_nonergodic import notices
from oq_nonergodic.building.domain import SimulationDomain, check_size
from oq_nonergodic.building.patches.layout import Patches, knots_of_places
from oq_nonergodic.geometry import KM_PER_DEGREE
from oq_nonergodic.model.magnitudes import KNOTS

#: A patch lies at least so many of its own widths from the site, so more means finer patches. By
#: the most pairs of site and IMT that a table may have: that of the deviations, and then those that
#: the means may have. They take the first with which they fit in `_MEAN_BYTES`, or else the last.
SIDES_AWAY = {
    8: (8.0, (np.inf, 16.0, 8.0, 4.0)),
    200: (4.0, (np.inf, 16.0, 8.0, 4.0)),
    500: (2.0, (8.0, 4.0)),
    4000: (1.5, (4.0, 3.0)),
    np.inf: (1.0, (3.0,)),
}
_MEAN_BYTES = 3e8
#: The arrays that have a value for each site and knot: of the site, its spreading, and attenuation.
_BY_SITE = 3


def _deviation_bytes(patches: Patches) -> int:
    plan = patches.domain.plan
    knots, points = knots_of_places(plan), len(patches.source_nodes)
    of_places = patches.node.size * (knots + 1) + points * (knots + len(KNOTS))
    of_sites = 4 * len(plan.sites) * (_BY_SITE * len(KNOTS) + 1)
    return plan.most_imts_held * plan.realizations * (of_places + of_sites)


def _mean_bytes(patches: Patches) -> int:
    plan = patches.domain.plan
    values = patches.node.size * (knots_of_places(plan) + 1) + len(patches.source_nodes) * len(
        KNOTS
    )
    return 2 * plan.most_imts_held * len(plan.residuals) * values


def choose_patches(domain: SimulationDomain) -> tuple[Patches, Patches]:
    """Return the patches of the deviations and of the means, or refuse a table too large."""
    plan = domain.plan
    pairs = plan.most_imts_held * len(plan.sites)
    of_deviations, of_means = next(own for most, own in SIDES_AWAY.items() if pairs <= most)
    coarse = Patches.of(domain, of_deviations)
    check_size(_deviation_bytes(coarse))
    for sides_away in of_means:
        if _mean_bytes(fine := Patches.of(domain, sides_away)) <= _MEAN_BYTES:
            break
    check_size(_deviation_bytes(coarse) + _mean_bytes(fine))
    if (exact_within := 2 * sides_away * plan.spacing * KM_PER_DEGREE) < plan.options.max_distance:
        notices.warn(
            "coarse-patches",
            f"To keep the table small, sources more than {exact_within:.0f} km from a site share "
            "their mean adjustment with their neighbours. Fewer sites or IMTs in a job would avoid "
            "that.",
        )
    return coarse, fine
