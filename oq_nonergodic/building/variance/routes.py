"""Which tables have an exact variance."""

from oq_nonergodic.building.plan import Plan
from oq_nonergodic.fitted.term_space import borrowing


def _references(plan: Plan) -> list[str | None]:
    return [borrowing.reference_of(plan.model, imt, plan.correlated) for imt in plan.sampled_imts]


def has_one_posterior(plan: Plan) -> bool:
    """Tell whether the sampled IMTs all borrow from one fitted IMT, or else are independent."""
    return len(set(_references(plan))) == 1 or not plan.correlated


def has_exact_variance(plan: Plan) -> bool:
    """Tell whether a table's adjustments are Gaussian, with a variance that needs no draws.

    Nine branches are no sample of a Gaussian, and random vibration theory is not linear unless it
    is anchored. A sum over IMTs needs their correlation, which is known where they borrow from one
    posterior. It is the prior's where each was fitted, since conditioning only rescales each term's
    noise. That does not hold for a model of paths or for later records, whose draws subtract
    simulated records.
    """
    if plan.options.nine_branches or (plan.rvt and not plan.is_anchored):
        return False
    if not (plan.rvt or plan.route.averages):
        return True
    if plan.model.structure.keeps_records or plan.model.evidence.has_later_records:
        return False
    return _references(plan) == plan.sampled_imts or bool(plan.rvt and has_one_posterior(plan))
