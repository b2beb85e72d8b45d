"""Thinning a region's sources to a few hundred ruptures at each site, as the engine's contexts.

Sources are first cut into *pieces*: the points of an area, the ruptures of a multi-fault source,
or else a whole source. Only the pieces that are kept get their ruptures and distances worked out.
"""

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from oq_nonergodic.engine import patches
from oq_nonergodic.engine.patches import catalogue
from oq_nonergodic.geometry import great_circle
from oq_nonergodic.hazard.calibration.importance import potentials, rough_shares, thinned

#: For each site: the pieces to keep, the ruptures of faults among them, and the rows in the end.
_PIECES, _ON_FAULTS, _ROWS = 200, 300, 1000
_POINTS, _MULTI_FAULT = (b"A", b"M", b"P"), b"F"
#: A rupture may reach so many km beyond its point.
_BEYOND_A_POINT = 50.0
#: Magnitudes are rounded to this step, since a backbone is called once for each.
_MAGNITUDE_STEP = 0.05


class _Pieces(NamedTuple):
    """A source's ``items``, with their `potentials` and their km with axes (piece, site)."""

    items: Sequence[Any]
    potential: np.ndarray
    distance: np.ndarray


def context_maker(oq: Any, region: str, gsims: Sequence[Any], needs: set[str]) -> Any:
    """Return a maker of the contexts that some backbones read, with what a table ``needs``."""
    from openquake.hazardlib.contexts import KNOWN_DISTANCES, ContextMaker

    patches.require_for_branch(catalogue.CLOSEST_POINTS)
    stand_ins = [copy.copy(gsim) for gsim in gsims]
    for gsim in stand_ins:
        gsim.set_tables = lambda *_: None  # engine 3.23 would interpolate at once
    first, of_sites = stand_ins[0], needs & {"lon", "lat", "vs30"}
    first.REQUIRES_SITES_PARAMETERS = {*first.REQUIRES_SITES_PARAMETERS, *of_sites}
    first.REQUIRES_DISTANCES = {*first.REQUIRES_DISTANCES, *(needs & KNOWN_DISTANCES)}
    of_ruptures = needs - of_sites - KNOWN_DISTANCES
    first.REQUIRES_RUPTURE_PARAMETERS = {*first.REQUIRES_RUPTURE_PARAMETERS, *of_ruptures}
    oq = copy.copy(oq)
    oq.mags_by_trt, oq.max_sites_disagg = {region: ["6.00"]}, math.inf
    maker = ContextMaker(region, stand_ins, oq)
    maker.reads_closest_points = True
    return maker


def contexts_of(maker: Any, source_or_ruptures: Any, sites: Any) -> Iterator[np.recarray]:
    """Call the engine's method, which has another name in 3.26."""
    from openquake.hazardlib.contexts import ContextMaker

    name = "get_ctxs" if hasattr(ContextMaker, "get_ctxs") else "get_ctx_iter"
    return getattr(maker, name)(source_or_ruptures, sites)


@dataclass(frozen=True)
class RegionSampler:
    """Samples one region's ruptures. ``sections`` are those of multi-fault sources, by name."""

    maker: Any
    sites: Any
    sections: Mapping[str, Any]

    def sample(self, sources: Sequence[tuple[Any, float]]) -> np.recarray | None:
        """Return the contexts of weighted sources, or None if no rupture reaches a site.

        Each ``occurrence_rate`` is annual, and stands for the ruptures that were left out too.
        """
        from oq_nonergodic.engine.fast.context_maker import FastContextMaker

        FastContextMaker.adopt(self.maker, self.sites)
        found = [
            (context, context.occurrence_rate * factor)
            for item, factor, count in self._chosen(sources)
            for context in self._contexts(item, count)
        ]
        if not found:
            return None
        names = [name for name in found[0][0].dtype.names or () if name != "probs_occur"]
        columns = {name: np.concatenate([one[name] for one, _ in found]) for name in names}
        columns["occurrence_rate"] = np.nan_to_num(np.concatenate([rate for _, rate in found]))
        layout = [(name, values.dtype) for name, values in columns.items()]
        return _thinned_rows(np.rec.fromarrays(list(columns.values()), dtype=layout))

    def _chosen(self, sources: Sequence[tuple[Any, float]]) -> Iterator[tuple[Any, float, int]]:
        """Yield the pieces to keep, the factor on their rates, and how many ruptures each gets."""
        cut = [(pieces, weight) for one, weight in sources if (pieces := self._pieces(one))]
        if not cut:
            return
        items = [(item, weight) for pieces, weight in cut for item in pieces.items]
        distance = np.concatenate([pieces.distance for pieces, _ in cut])
        shares = rough_shares(
            np.concatenate([pieces.potential * weight for pieces, weight in cut]),
            np.where(distance > self._reach, np.inf, distance),
        )
        for piece, factor in zip(*thinned(shares, _PIECES * len(self.sites)), strict=True):
            (item, weight), share = items[piece], shares[piece] * factor
            yield item, weight * factor, math.ceil(share * _ON_FAULTS * len(self.sites))

    @property
    def _reach(self) -> float:
        return self.maker.maximum_distance.y.max() + _BEYOND_A_POINT

    def _from(self, points: Sequence[Any]) -> np.ndarray:
        lon, lat = np.array([(point.x, point.y) for point in points]).T[..., None]
        return great_circle(lon, lat, self.sites.lons, self.sites.lats)

    def _from_box(self, source: Any) -> np.ndarray:
        """Return each site's distance from a source's bounding box, with axes (1, site)."""
        from openquake.hazardlib.geo.utils import get_bounding_box

        west, south, east, north = get_bounding_box(source, 0)
        half, lon, lat = (east - west) % 360 / 2, self.sites.lons, self.sites.lats
        from_middle = (lon - west - half + 180) % 360 - 180
        nearest = west + half + np.clip(from_middle, -half, half), np.clip(lat, south, north)
        return great_circle(*nearest, lon, lat)[None]

    def _pieces(self, source: Any) -> _Pieces | None:
        if source.code == _MULTI_FAULT:
            return self._ruptures_of_sections(source)
        if (distance := self._from_box(source)).min() > self._reach:
            return None
        if source.code not in _POINTS:
            return _Pieces([source], self._potential(source)[None], distance)
        if not (points := list(source)):
            return None
        by_mfd = {id(point.mfd): point for point in points}
        potential = {mfd: self._potential(point) for mfd, point in by_mfd.items()}
        by_point = np.array([potential[id(point.mfd)] for point in points])
        return _Pieces(points, by_point, self._from([point.location for point in points]))

    def _potential(self, source: Any) -> np.ndarray:
        if hasattr(source, "mfd"):
            mag, rate = np.reshape(source.get_annual_occurrence_rates(), (-1, 2)).T
        else:
            mag, rate = self._magnitudes_and_rates(list(source.iter_ruptures()))
        return potentials(mag, rate).sum(axis=0)

    def _magnitudes_and_rates(self, ruptures: Sequence[Any]) -> np.ndarray:
        """A rupture with probabilities of occurrence counts by its chance of occurring at all."""
        years = self.maker.investigation_time
        rates = [
            (1 - one.probs_occur[0]) / years if hasattr(one, "probs_occur") else one.occurrence_rate
            for one in ruptures
        ]
        return np.array([[one.mag for one in ruptures], rates], dtype=float)

    def _ruptures_of_sections(self, source: Any) -> _Pieces:
        """Each item is the source and a rupture's position in it."""
        patches.require(catalogue.SAMPLED_SECTIONS)
        names = {name for own in source._rupture_idxs for name in own}
        away = {name: self.sections[name].get_min_distance(self.sites) for name in names}
        distance = [np.min([away[name] for name in own], axis=0) for own in source._rupture_idxs]
        rate = (1 - source.probs_occur[:, 0]) / self.maker.investigation_time
        items = [(source, position) for position in range(len(rate))]
        return _Pieces(items, potentials(source.mags, rate), np.array(distance))

    def _on_sections(self, source: Any, position: int) -> Any:
        from openquake.hazardlib.geo.surface import MultiSurface
        from openquake.hazardlib.source.rupture import BaseRupture

        surface = MultiSurface([self.sections[name] for name in source._rupture_idxs[position]])
        mag, rake, region = source.mags[position], source.rakes[position], self.maker.trt
        rupture = BaseRupture(float(mag), float(rake), region, surface.get_middle_point(), surface)
        rupture.probs_occur = source.probs_occur[position]
        return rupture

    def _contexts(self, item: Any, count: int) -> Iterator[np.recarray]:
        """Yield all of a point's contexts, or those of ``count`` of another piece's ruptures."""
        if isinstance(item, tuple):
            ruptures = [self._on_sections(*item)]
        elif item.code in _POINTS:
            yield from contexts_of(self.maker, item, self.sites)
            return
        else:
            ruptures = list(item.iter_ruptures(shift_hypo=self.maker.shift_hypo))
        if not ruptures:
            return
        mag, rate = self._magnitudes_and_rates(ruptures)
        distance = self._from([rupture.hypocenter for rupture in ruptures])
        chosen, factors = thinned(rough_shares(potentials(mag, rate), distance), count)
        for position, factor in zip(chosen, factors, strict=True):
            for context in contexts_of(self.maker, [ruptures[position]], self.sites):
                context.occurrence_rate = rate[position] * factor
                yield context


def _thinned_rows(contexts: np.recarray) -> np.recarray | None:
    """Keep each site's share of the rows, and round their magnitudes."""
    kept = []
    for site in np.unique(contexts.sids):
        own = contexts[contexts.sids == site]
        potential = potentials(own.mag, own.occurrence_rate)
        chosen, factors = thinned(rough_shares(potential, own.rrup[:, None]), _ROWS)
        kept.append(own[chosen])
        kept[-1].occurrence_rate *= factors
    if not sum(map(len, kept)):
        return None
    rows = np.concatenate(kept).view(np.recarray)
    rounded = np.round(rows.mag / _MAGNITUDE_STEP) * _MAGNITUDE_STEP
    rows.mag = np.clip(rounded, contexts.mag.min(), contexts.mag.max()).round(3)
    return rows
