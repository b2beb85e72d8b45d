"""The jobs that site terms which depend on the level of shaking can serve.

Such terms act on whole hazard curves, in the fast path. Any other route would give the motions on
rock, so it is refused.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from oq_nonergodic import imts
from oq_nonergodic.engine.gsim.nesting import ERGODIC, ours_in
from oq_nonergodic.errors import InputError

#: The modes that use our GSIM for its hazard curves alone, if at all.
_MODES = ("classical", "preclassical", "classical_risk", "classical_damage", "classical_bcr")
#: The post-processors that evaluate single ruptures.
_ON_RUPTURES = ("conditional_spectrum", "median_spectrum", "compute_mrd", "disagg_by_rel_sources")
#: By so much of itself, a job's level may lie beyond those that the terms cover.
_SLACK = 1e-3


def nonlinear_tables(gsims: Sequence[Any]) -> list[Any]:
    """Return the tables' files among some GSIMs whose site terms depend on the level of shaking."""
    files = (gsim.table_file for gsim in ours_in(gsims) if gsim.realization != ERGODIC)
    return [file for file in dict.fromkeys(files) if file.table.is_nonlinear]


def refusal(name: str, reason: str) -> InputError:
    """Return the error for a route that cannot apply the site terms in the file of this name."""
    return InputError(
        f"The site terms of {name} depend on the level of shaking, so they apply only to classical "
        f"hazard curves on the fast path. Here {reason}, which would give the motions on rock. "
        "For this job, give terms without the column level, at the shaking that matters to it."
    )


def why_not_served(oq: Any) -> str | None:
    """Say why a job needs more than hazard curves, if it does."""
    if oq.calculation_mode not in _MODES:
        return f"calculation_mode is {oq.calculation_mode}"
    if oq.imt_ref or oq.postproc_func.split(".")[0] in _ON_RUPTURES:
        return "the job goes on to evaluate single ruptures"
    return None


def check_mode(oq: Any, name: str) -> None:
    """Refuse a job that the terms in the file of this name cannot serve."""
    if reason := why_not_served(oq):
        raise refusal(name, reason)


def check_tree(oq: Any, tree: Any) -> None:
    """Refuse a job whose tree has terms that cannot serve it, or that do not reach its levels."""
    for file in nonlinear_tables([branch.gsim for branch in tree.branches]):
        check_mode(oq, file.name)
        _check_levels(oq, file.name, file.table.origin.covered_levels)


def _check_levels(oq: Any, name: str, covered_levels: Mapping[str, Sequence[float]]) -> None:
    names = list(covered_levels)
    for imt, levels in oq.imtls.items():
        if (position := imts.find(imt, names)) is None:
            continue
        low, high = covered_levels[names[position]]
        if min(levels) < low * (1 - _SLACK) or max(levels) > high * (1 + _SLACK):
            raise InputError(
                f"The job has levels of {imt} from {min(levels):g} to {max(levels):g}, and the "
                f"site terms of {name} cover {low:g} to {high:g}. Narrow the job's levels, or add "
                "rows to the terms and convert the job again."
            )
