"""The fast path: all the branches of a table for about the cost of one.

`calculator` hands the regions with our branches to `context_maker`, which builds their ruptures
with `point_contexts`. Their rates come from `branches`, through the kernels of `hazard`.
`preparation` and `tasks` shorten what the engine does before and after that.
"""

from typing import Any

from oq_nonergodic.engine import numbering, patches, switch
from oq_nonergodic.engine.patches import catalogue
from oq_nonergodic.engine.patches.entries import VERIFIED

#: The datasets in which the fast path stores the backbones' annual rates, and the mean of
#: infinitely many realizations. Each has axes (site, level), and is NaN if it is unknown.
SUMMED_RATES = ERGODIC_RATES, EXACT_RATES = "nonergodic_backbone_rates", "nonergodic_exact_rates"
#: The calculation modes whose sources are prepared quickly, and whose workers are forked.
MODES = ("classical", "disaggregation")


def turned_off() -> str | None:
    """Say why no job can take the fast path, if none can."""
    if not switch.is_fast():
        return "the fast path is turned off"
    if not patches.is_verified():
        return f"engine {patches.engine_version()} is not among the verified {', '.join(VERIFIED)}"
    return patches.fault(catalogue.FAST_PATH)


def has_quick_tasks() -> bool:
    """Tell whether the stand-ins in `tasks` store a job's rates and combine them."""
    return not turned_off() and patches.is_on(catalogue.QUICK_TASKS)


def most_branches(oq: Any, sites: int) -> int:
    """Return how many pairs of a branch and a set of sources a job of curves may have.

    With few sites, all the rates pass through `tasks.store_rates`, which numbers them in 32 bits.
    """
    if sites <= oq.max_sites_disagg and has_quick_tasks():
        return numbering.most_branches_at(sites, oq.imtls.size)
    return numbering.MOST_BRANCHES
