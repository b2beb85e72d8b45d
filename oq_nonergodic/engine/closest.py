"""The closest point of a rupture that is made of several surfaces.

For such a rupture the engine takes the nearest corner of the planes, or for a multi-fault source
the nearest of the sections' points on the map, whatever their depth. The true closest point is
that of the surface with the smallest Rrup.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from oq_nonergodic.engine.nesting import ours_in
from oq_nonergodic.tables.table import CLOSEST


class _Ruptures(list[Any]):
    """A list that knows which rupture a loop over it has reached."""

    current: Any = None

    def __iter__(self) -> Iterator[Any]:
        for self.current in super().__iter__():
            yield self.current


def closest_points(surfaces: list[Any], sites: Any, known: Any) -> np.ndarray:
    """Return the point of some surfaces that is closest to each site, with axes (site, lon lat).

    ``known`` is the engine's cache of a multi-fault source's sections, if it has one.
    """
    if known:
        distances = [known[surface.idx, "rrup"] for surface in surfaces]
        points = [known[surface.idx, "clon_clat"] for surface in surfaces]
    else:
        distances = [surface.get_min_distance(sites) for surface in surfaces]
        meshes = (surface.get_closest_points(sites) for surface in surfaces)
        points = [np.column_stack([mesh.lons.ravel(), mesh.lats.ravel()]) for mesh in meshes]
    return np.array(points)[np.argmin(distances, axis=0), np.arange(len(sites))]


def _reads_closest_points(maker: Any) -> bool:
    if "reads_closest_points" not in vars(maker):
        tables = (gsim.shared.table for gsim in ours_in(list(maker.gsims)))
        maker.reads_closest_points = any(table.lookup == CLOSEST for table in tables)
    return maker.reads_closest_points


def with_true_closest_points(stock: Callable[..., Iterator[Any]]) -> Callable[..., Iterator[Any]]:
    """Wrap ``ContextMaker.genctxs``. Branch sets without our tables keep the engine's points."""

    def genctxs(maker: Any, same_mag_rups: Any, sites: Any, src_id: int) -> Iterator[Any]:
        if "clon" not in maker.defaultdict or not _reads_closest_points(maker):
            yield from stock(maker, same_mag_rups, sites, src_id)
            return
        ruptures = _Ruptures(same_mag_rups)
        for context in stock(maker, ruptures, sites, src_id):
            if surfaces := getattr(ruptures.current.surface, "surfaces", None):
                points = closest_points(surfaces, sites, getattr(maker, "dparam", None))
                context.clon, context.clat = points[np.isin(sites.sids, context.sids)].T
            yield context

    return genctxs
