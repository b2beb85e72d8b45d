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

from oq_nonergodic.engine import patches
from oq_nonergodic.engine.gsim.nesting import ours_in
from oq_nonergodic.tables.table import CLOSEST

Stock = Callable[..., Any]


class _Ruptures(list[Any]):
    """A list that knows which rupture a loop over it has reached."""

    current: Any = None

    def __iter__(self) -> Iterator[Any]:
        for self.current in super().__iter__():
            yield self.current
        self.current = None

    def take_current(self) -> Any:
        """Return the rupture of the context that the engine has just built."""
        rupture, self.current = self.current, None
        if rupture is None:
            raise patches.refusal(
                "ContextMaker.genctxs no longer builds one rupture's context at a time, so a "
                "context could get the closest point of another rupture"
            )
        return rupture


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


def add_columns(stock: Stock, maker: Any, *arguments: Any, **keywords: Any) -> None:
    """Give a new context maker's contexts room for the closest point, if a table reads it."""
    stock(maker, *arguments, **keywords)
    if any(gsim.table_file.table.lookup == CLOSEST for gsim in ours_in(list(maker.gsims))):
        maker.reads_closest_points = True
        maker.defaultdict.update(clon=np.float64(0), clat=np.float64(0))


def of_point_source(stock: Stock, maker: Any, *arguments: Any) -> Any:
    """Have the engine work out a point source's closest points, by telling it that sites are few.

    Only this call is told so: elsewhere, the same flag chooses which ruptures are merged.
    """
    if not _reads_closest_points(maker):
        return stock(maker, *arguments)
    has_few_sites, maker.fewsites = maker.fewsites, True
    try:
        return stock(maker, *arguments)
    finally:
        maker.fewsites = has_few_sites


def of_other_ruptures(stock: Stock, maker: Any, *arguments: Any) -> Any:
    """Add the closest point to the context that the engine yields for each rupture in reach."""
    if not _reads_closest_points(maker):
        return stock(maker, *arguments)
    return _completed(stock, maker, *arguments)


def _completed(stock: Stock, maker: Any, same_mag: Any, sites: Any, src_id: int) -> Iterator[Any]:
    ruptures = _Ruptures(same_mag)
    for context in stock(maker, ruptures, sites, src_id):
        rupture = ruptures.take_current()
        if surfaces := getattr(rupture.surface, "surfaces", None):
            points = _on_surfaces(surfaces, sites, getattr(maker, "dparam", None))
            context.clon, context.clat = points[np.isin(sites.sids, context.sids)].T
        elif not rupture.surface:  # a point
            context.clon, context.clat = rupture.hypocenter.x, rupture.hypocenter.y
        elif not maker.fewsites:
            reached = sites.filter(np.isin(sites.sids, context.sids))
            context.clon, context.clat = _on_surface(rupture.surface, reached).T
        yield context


def renew_distances(stock: Stock, maker: Any, source: Any, sites: Any) -> Any:
    """Forget the distances to a multi-fault source's sections when the sites change.

    The engine keeps them from one tile of sites to the next. A hundred branches bring on tiles a
    hundred times sooner, also in the job's ergodic regions.
    """
    if getattr(maker, "measured_sites", None) != sites.sids.tobytes():
        maker.dparam, maker.measured_sites = {}, sites.sids.tobytes()
    return stock(maker, source, sites)
