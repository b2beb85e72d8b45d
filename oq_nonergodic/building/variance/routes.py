"""Which tables have an exact variance."""

from oq_nonergodic.building.plan import Plan
from oq_nonergodic.building.variance import between_frequencies


def has_exact_variance(plan: Plan) -> bool:
    """Tell whether a table's adjustments are Gaussian, with a variance in closed form.

    Nine branches are no sample of a Gaussian, and random vibration theory is not linear unless it
    is anchored. A sum over IMTs that were fitted apart has no posterior covariance: only their
    draws are correlated.
    """
    if plan.options.nine_branches:
        return False
    if plan.rvt:
        return plan.is_anchored and between_frequencies.is_known(plan)
    return not plan.route.averages
