"""Which jobs the fast path covers, and which of their settings spoil non-ergodic curves."""

from collections.abc import Iterator, Sequence
from typing import Any

from openquake.hazardlib.tom import PoissonTOM

from oq_nonergodic.engine.gmpe import ERGODIC
from oq_nonergodic.engine.nesting import is_ours, ours_in

#: From this pointsource_distance in km, the curves were measured to be within 1% of uncollapsed.
SAFE_POINTSOURCE_DISTANCE = 150.0


def collapse_advice(oq: Any, sources: Sequence[Any]) -> Iterator[str]:
    """Warn about settings that merge ruptures enough to move non-ergodic curves by over 1%."""
    if not any(hasattr(source, "nodal_plane_distribution") for source in sources):
        return
    if oq.ps_grid_spacing:
        yield (
            f"ps_grid_spacing = {oq.ps_grid_spacing:g} moves ruptures, and the non-ergodic median "
            "depends on their position: branches can be off by more than 1%. Remove it."
        )
    if (least := min(oq.pointsource_distance.values())) < SAFE_POINTSOURCE_DISTANCE:
        yield (
            f"pointsource_distance = {least:g} merges ruptures close enough to move branches by "
            f"more than 1%. Use {SAFE_POINTSOURCE_DISTANCE:g} or more."
        )


def _is_poissonian(group: Any) -> bool:
    return not group.atomic and all(
        source.code not in b"NF" and type(source.temporal_occurrence_model) is PoissonTOM
        for source in group
    )


def obstacle(maker: Any, groups: list[Any], oq: Any) -> str | None:
    """Say why a branch set must take the stock path, if it must."""
    gsims = list(maker.gsims)
    if any(ours_in(gsim) and not is_ours(gsim) for gsim in gsims):
        return "a branch stands inside another GSIM"
    if not all(is_ours(gsim) and gsim.realization != ERGODIC for gsim in gsims):
        return "the branch set holds other GSIMs"
    if "amplification" in oq.inputs:
        return "the job uses amplification"
    if maker.horiz_comp:
        return "the job converts the horizontal component"
    if any(hasattr(gsim, name) for gsim in gsims for name in ("mixture_model", "weights_signs")):
        return "a branch is a mixture of distributions"
    if any(len(gsim.weight.dic) > 1 for gsim in gsims if hasattr(gsim, "weight")):
        return "the weights depend on the IMT"
    # With ``gsim =`` in job.ini, one branch set serves every region, under the name "*".
    if not all(_is_poissonian(group) for group in groups if maker.trt in (group.trt, "*")):
        return "there are non-Poissonian or mutually exclusive sources"
    return None
