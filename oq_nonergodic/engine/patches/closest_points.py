"""Each rupture's closest point to each site, in the contexts of branches that read it.

The engine supplies it only up to ``max_sites_disagg`` sites, so we add it for more. For a rupture
made of several surfaces, the engine takes the nearest corner of the planes, or for a multi-fault
source the nearest of the sections' points on the map, whatever their depth. The true closest point
is that of the surface with the smallest Rrup.

Branch sets without such a table keep the engine's contexts.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from oq_nonergodic.engine.gsim.nesting import ours_in
from oq_nonergodic.tables.table import CLOSEST


class _Ruptures(list[Any]):
    """A list that knows which rupture a loop over it has reached."""

    current: Any = None

    def __iter__(self) -> Iterator[Any]:
        for self.current in super().__iter__():
            yield self.current


def _on_surface(surface: Any, sites: Any) -> np.ndarray:
    mesh = surface.get_closest_points(sites)
    return np.column_stack([mesh.lons.ravel(), mesh.lats.ravel()])


def _on_surfaces(surfaces: list[Any], sites: Any, known: Any) -> np.ndarray:
    """Return the point of some surfaces that is closest to each site, with axes (site, lon lat).

    ``known`` is the engine's cache of a multi-fault source's sections, if it has one.
    """
    if known:
        for surface in surfaces:
            if (surface.idx, "clon_clat") not in known:
                known[surface.idx, "clon_clat"] = _on_surface(surface, sites)
        distances = [known[surface.idx, "rrup"] for surface in surfaces]
        points = [known[surface.idx, "clon_clat"] for surface in surfaces]
    else:
        distances = [surface.get_min_distance(sites) for surface in surfaces]
        points = [_on_surface(surface, sites) for surface in surfaces]
    return np.array(points)[np.argmin(distances, axis=0), np.arange(len(sites))]


def _reads_closest_points(maker: Any) -> bool:
    return getattr(maker, "reads_closest_points", False)


def with_columns(stock: Callable[..., None]) -> Callable[..., None]:
    """Wrap ``ContextMaker.__init__``, so that contexts have room for the closest point."""

    def start(maker: Any, *arguments: Any, **keywords: Any) -> None:
        stock(maker, *arguments, **keywords)
        if any(gsim.shared.table.lookup == CLOSEST for gsim in ours_in(list(maker.gsims))):
            maker.reads_closest_points = True
            maker.defaultdict.update(clon=np.float64(0), clat=np.float64(0))

    return start


def for_point_sources(stock: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap ``_get_ctx_planar``, which works out closest points if it is told that sites are few.

    Only this call is told so: elsewhere, the same flag chooses which ruptures are merged.
    """

    def get_ctx_planar(maker: Any, *arguments: Any) -> Any:
        has_few_sites = maker.fewsites
        maker.fewsites = has_few_sites or _reads_closest_points(maker)
        try:
            return stock(maker, *arguments)
        finally:
            maker.fewsites = has_few_sites

    return get_ctx_planar


def for_other_ruptures(stock: Callable[..., Iterator[Any]]) -> Callable[..., Iterator[Any]]:
    """Wrap ``ContextMaker.genctxs``, which yields a context for each rupture in reach."""

    def genctxs(maker: Any, same_mag_rups: Any, sites: Any, src_id: int) -> Iterator[Any]:
        if not _reads_closest_points(maker):
            yield from stock(maker, same_mag_rups, sites, src_id)
            return
        ruptures = _Ruptures(same_mag_rups)
        for context in stock(maker, ruptures, sites, src_id):
            rupture = ruptures.current
            if surfaces := getattr(rupture.surface, "surfaces", None):
                points = _on_surfaces(surfaces, sites, getattr(maker, "dparam", None))
                context.clon, context.clat = points[np.isin(sites.sids, context.sids)].T
            elif not rupture.surface:  # a point
                context.clon, context.clat = rupture.hypocenter.x, rupture.hypocenter.y
            elif not maker.fewsites:
                reached = sites.filter(np.isin(sites.sids, context.sids))
                context.clon, context.clat = _on_surface(rupture.surface, reached).T
            yield context

    return genctxs
