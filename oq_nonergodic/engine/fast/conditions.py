"""Which jobs the fast path covers, and which of their settings spoil non-ergodic curves."""

from collections.abc import Iterator, Sequence
from typing import Any

from openquake.hazardlib.calc.filters import getdefault

from oq_nonergodic.engine.fast import SAFE_POINTSOURCE_DISTANCE
from oq_nonergodic.engine.fast.branches import is_covered


def collapse_advice(oq: Any, sources: Sequence[Any], regions: Sequence[str]) -> Iterator[str]:
    """Warn about settings that merge ruptures enough to move non-ergodic curves by over 1%."""
    if not regions or not any(hasattr(source, "nodal_plane_distribution") for source in sources):
        return
    if oq.ps_grid_spacing:
        yield (
            f"ps_grid_spacing = {oq.ps_grid_spacing:g} moves ruptures, and the non-ergodic median "
            "depends on their position: branches can be off by more than 1%. Remove it."
        )
    least = min(getdefault(oq.pointsource_distance, region) for region in regions)
    if least < SAFE_POINTSOURCE_DISTANCE:
        yield (
            f"pointsource_distance = {least:g} merges ruptures close enough to move branches by "
            f"more than 1%. Use {SAFE_POINTSOURCE_DISTANCE:g} or more."
        )


def obstacle(maker: Any) -> str | None:
    """Say why a branch set must take the stock path, if it must."""
    if not any(map(is_covered, maker.gsims)):
        return "our branches stand inside or around other GSIMs"
    if getattr(maker.oq, "af", None):
        return "the job amplifies each rupture's motion"
    return None
