"""How fine a table's patches are: as fine as its size allows."""

import numpy as np

from oq_nonergodic import notices
from oq_nonergodic.building.domain import SimulationDomain, check_size
from oq_nonergodic.building.patches.layout import Patches
from oq_nonergodic.geometry import KM_PER_DEGREE
from oq_nonergodic.model.magnitudes import KNOTS

#: A patch lies at least so many of its own widths from the site, so more means finer patches. For
#: the deviations, that is by the most pairs of site and IMT that the table may have.
_DEVIATIONS = {8: 8.0, 200: 4.0, np.inf: 2.0}
#: For the means, it is the first of these with which they take no more than so many bytes.
_MEANS, _MEAN_BYTES = (np.inf, 16.0, 8.0, 4.0), 3e8


def choose_patches(domain: SimulationDomain) -> tuple[Patches, Patches]:
    """Return the patches of the deviations and of the means, or refuse a table too large."""
    plan = domain.plan
    imts = plan.most_imts_held
    sides_away = next(own for most, own in _DEVIATIONS.items() if imts * len(plan.sites) <= most)
    coarse, per_value = Patches.of(domain, sides_away), imts * (len(KNOTS) + 1)
    deviations = per_value * plan.realizations * (coarse.node.size + 4 * len(coarse.source_nodes))
    check_size(deviations)
    for sides_away in _MEANS:
        fine = Patches.of(domain, sides_away)
        means = per_value * 2 * len(plan.residuals) * (fine.node.size + len(fine.source_nodes))
        if means <= _MEAN_BYTES:
            break
    check_size(deviations + means)
    if (exact_within := 2 * sides_away * plan.spacing * KM_PER_DEGREE) < plan.options.max_distance:
        notices.warn(
            "coarse-patches",
            f"To keep the table small, sources more than {exact_within:.0f} km from a site share "
            "their mean adjustment with their neighbours. Fewer sites or IMTs in a job would avoid "
            "that.",
        )
    return coarse, fine
