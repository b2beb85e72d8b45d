"""The settings that merge point ruptures, which spoils non-ergodic curves."""

from collections.abc import Iterator, Sequence
from typing import Any

from oq_nonergodic.notices import Notice

#: From this pointsource_distance in km, the curves were measured to be within 1% of uncollapsed.
SAFE_POINTSOURCE_DISTANCE = 150.0


def pointsource_distance(oq: Any, region: str) -> float:
    """Return a region's pointsource_distance in km, or the least if it depends on magnitude."""
    value = oq.pointsource_distance.get(region, oq.pointsource_distance.get("default", 0))
    return float(min(km for _, km in value) if isinstance(value, list | tuple) else value)


def collapse_advice(oq: Any, sources: Sequence[Any], regions: Sequence[str]) -> Iterator[Notice]:
    """Warn about settings that merge ruptures enough to move non-ergodic curves by over 1%."""
    if regions and any(hasattr(source, "nodal_plane_distribution") for source in sources):
        yield from advice_on_settings(oq, regions)


def advice_on_settings(oq: Any, regions: Sequence[str]) -> Iterator[Notice]:
    """Give that warning for a job that has point ruptures, and a model in some regions."""
    if oq.ps_grid_spacing:
        yield Notice(
            "ruptures-moved",
            f"ps_grid_spacing = {oq.ps_grid_spacing:g} moves ruptures, and the non-ergodic median "
            "depends on their position: branches can be off by more than 1%. Remove it.",
        )
    if (least := min(pointsource_distance(oq, one) for one in regions)) < SAFE_POINTSOURCE_DISTANCE:
        yield Notice(
            "ruptures-merged",
            f"pointsource_distance = {least:g} merges ruptures close enough to move branches by "
            f"more than 1%. Use {SAFE_POINTSOURCE_DISTANCE:g} or more.",
        )
