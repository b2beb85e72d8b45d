"""A point source's contexts for all its magnitudes at once.

The engine builds one small array for each magnitude. This gives the same rows, from the same
planes, in one or two calls.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from openquake.hazardlib.geo.nodalplane import NodalPlane
from openquake.hazardlib.geo.surface import planar as geometry
from openquake.hazardlib.source import point
from openquake.hazardlib.tom import PoissonTOM

from oq_nonergodic.engine.fast.plane_distances import rjb_and_rx

#: Where a rupture parameter lies in the engine's array of planes.
_PLANE_FIELDS = {
    "width": ("wlr", (0,)),
    "strike": ("sdr", (0,)),
    "dip": ("sdr", (1,)),
    "rake": ("sdr", (2,)),
    "ztor": ("corners", (2, 0)),
    "zbot": ("corners", (2, 3)),
    "hypo_lon": ("hypo", (0,)),
    "hypo_lat": ("hypo", (1,)),
    "hypo_depth": ("hypo", (2,)),
}
_MOST_REMEMBERED = 4096


def is_poissonian_point(source: Any) -> bool:
    occurrence = getattr(source, "temporal_occurrence_model", None)
    return getattr(source, "code", None) == b"P" and type(occurrence) is PoissonTOM


def has_rising_magnitudes(source: Any) -> bool:
    """Tell whether a source lists each magnitude once, from the smallest to the largest."""
    return bool((np.diff([mag for mag, _ in source.get_annual_occurrence_rates()]) > 0).all())


class _Ruptures:
    """A point source's ruptures, which can be placed anywhere.

    ``shares`` divides a magnitude's rate among the pairs of a nodal plane and a depth.
    """

    def __init__(self, source: Any, shift_hypo: bool) -> None:
        by_magnitude = source.get_annual_occurrence_rates()
        planes = source.nodal_plane_distribution.data
        depths = [share for share, _ in source.hypocenter_distribution.data]
        self.shares = np.outer([share for share, _ in planes], depths).ravel()
        self._planin = source.get_planin([(rate, mag) for mag, rate in by_magnitude], planes)
        self._prototype, self._shift_hypo = copy.copy(source), shift_hypo
        self._prototype.get_annual_occurrence_rates = lambda: by_magnitude[:1]
        self._inputs: dict[bytes, np.ndarray] = {}

    def planes(self, location: Any, magnitudes: np.ndarray) -> np.ndarray:
        """Return the engine's planes at a location, for some of the magnitudes.

        The engine takes them as the many nodal planes of one magnitude, and so gives one array.
        """
        if (key := magnitudes.tobytes()) not in self._inputs:
            self._inputs[key] = self._planin[magnitudes].reshape(1, -1)
        self._prototype.location = location
        self._prototype.get_planin = lambda *_: self._inputs[key]
        ((planes,),) = self._prototype.get_planar(self._shift_hypo).values()
        return np.frombuffer(planes, geometry.planar_array_dt).reshape(-1, 3)


class PointTemplate:
    """The ruptures of all the point sources that differ only in their position and their rates.

    The source must list its magnitudes in rising order.
    By magnitude, ``reach`` is the job's maximum distance, and ``detail`` the distance within which
    the ``full`` ruptures are used instead of the ``averaged`` ones. ``limit`` is the distance from
    the point beyond which no site is reached. All are in km.
    """

    def __init__(self, source: Any, maker: Any) -> None:
        self.source = source
        self.mags = np.array([mag for mag, _ in source.get_annual_occurrence_rates()])
        self.reach = maker.maximum_distance(self.mags)
        low, high = maker.maximum_distance.x[[0, -1]]
        self.in_range = (self.mags >= low) & (self.mags <= high)
        farthest = self.reach[self.reach > 0][-1] if self.reach.any() else 0.0
        self.limit = farthest + source.max_radius(farthest)
        self.full = self.averaged = _Ruptures(source, bool(maker.shift_hypo))
        self.detail = np.full(len(self.mags), np.inf)
        if source.count_nphc() > 1:
            mean = point.calc_average([source])
            plane = NodalPlane(mean["strike"], mean["dip"], mean["rake"])
            along_dip = [mean["hypo_dip_frac"]] if "hypo_dip_frac" in mean else []  # engine 3.26
            self.averaged = _Ruptures(source.restrict(plane, mean["dep"], *along_dip), False)
            reach = dict(zip(self.mags, self.reach, strict=True))
            self.detail[:] = [
                source.get_psdist(m, mag, maker.pointsource_distance, reach)
                for m, mag in enumerate(self.mags)
            ]

    def pairs(self, distance: np.ndarray, few_sites: bool) -> list[tuple[_Ruptures, np.ndarray]]:
        """Return the full and the averaged ruptures, each with its mask (magnitude, site)."""
        wanted = self.in_range[:, None] & (distance <= self.limit)
        detailed = wanted & (distance <= self.detail[:, None])
        if few_sites:  # the engine then keeps all the planes if any site is close
            detailed = wanted & detailed.any(axis=1, keepdims=True)
        uses = (self.full, detailed), (self.averaged, wanted & ~detailed)
        return [(ruptures, mask) for ruptures, mask in uses if mask.any()]


def _shape(source: Any) -> tuple[object, ...]:
    """Return all that gives a point source's ruptures their shapes, apart from its magnitudes."""
    planes, scaling = source.nodal_plane_distribution.data, source.magnitude_scaling_relationship
    aspect = source.rupture_aspect_ratio
    return (
        tuple((share, plane.strike, plane.dip, plane.rake) for share, plane in planes),
        tuple(map(tuple, source.hypocenter_distribution.data)),
        tuple(getattr(source, "hypo_dip_fracs", None) or ()),  # engine 3.26
        (type(scaling), repr(vars(scaling))),
        aspect if isinstance(aspect, float | int) else id(aspect),
        source.upper_seismogenic_depth,
        source.lower_seismogenic_depth,
        source.ps_grid_spacing,
    )


class PointTemplates:
    """A context maker's cache of templates, by a source's magnitudes and rupture shapes.

    Magnitude distributions are cached by `id`, so each is held here to keep its `id` from reuse.
    """

    def __init__(self) -> None:
        self._by_mfd: dict[tuple[int, float], tuple[Any, np.ndarray]] = {}
        self._by_shape: dict[tuple[object, ...], PointTemplate] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle an empty cache, for when a slow task hands part of its sources to another."""
        return PointTemplates, ()

    def find(self, source: Any, maker: Any) -> tuple[PointTemplate, np.ndarray] | None:
        """Return a source's template and annual rates, or None if the engine must build it."""
        if not is_poissonian_point(source):
            return None
        for remembered in (self._by_mfd, self._by_shape):
            if len(remembered) >= _MOST_REMEMBERED:
                remembered.clear()
        if (mfd := (id(source.mfd), getattr(source, "scaling_rate", 1))) not in self._by_mfd:
            by_magnitude = np.array(source.get_annual_occurrence_rates(), dtype=float)
            self._by_mfd[mfd] = source.mfd, by_magnitude.reshape(-1, 2).T
        mags, rates = self._by_mfd[mfd][1]
        if (key := (mags.tobytes(), *_shape(source))) not in self._by_shape:
            if not len(mags) or not has_rising_magnitudes(source):
                return None
            self._by_shape[key] = PointTemplate(source, maker)
        return self._by_shape[key], rates


@dataclass(frozen=True)
class _Points:
    """All that the engine's distance functions read from a site collection."""

    xyz: np.ndarray


def _contexts(
    maker: Any,
    source: Any,
    sites: Any,
    template: PointTemplate,
    ruptures: _Ruptures,
    rates: np.ndarray,
    wanted: np.ndarray,
) -> np.ndarray:
    """Build the rows, sorted by site, of the pairs that ``wanted`` (magnitude, site) marks."""
    magnitudes, near = np.flatnonzero(wanted.any(axis=1)), np.flatnonzero(wanted.any(axis=0))
    planes = ruptures.planes(source.location, magnitudes)
    each, points = len(ruptures.shares), _Points(sites.xyz[near])
    magnitude = np.repeat(magnitudes, each)
    rrup, along, down = geometry.project(planes, points.xyz)
    distances, known = {"rrup": rrup}, {"rrup": rrup}
    if maker.REQUIRES_DISTANCES & {"rjb", "rx"}:
        known |= rjb_and_rx(planes, points.xyz)
    for name in maker.REQUIRES_DISTANCES:
        found = (
            known[name] if name in known else geometry.get_distances_planar(planes, points, name)
        )
        distances[name] = (
            np.maximum(found, maker.minimum_distance) if maker.minimum_distance else found
        )
    kept = wanted[:, near][magnitude] & (distances["rrup"] < template.reach[magnitude, None])
    site, rupture = np.nonzero(kept.T)
    if "clon" in maker.point_dtype.names:
        distances["clon"], distances["clat"], _ = geometry.project_back(planes, along, down)

    rows, of_rupture = np.zeros(len(site), maker.point_dtype), magnitude[rupture]
    for name, values in distances.items():
        rows[name] = values[rupture, site]
    for name in maker.REQUIRES_RUPTURE_PARAMETERS & _PLANE_FIELDS.keys():
        field, position = _PLANE_FIELDS[name]
        rows[name] = planes[field][(rupture, *position)]
    for name in set(sites.array.dtype.names) & set(maker.point_dtype.names):
        rows[name] = sites.array[name][near][site]
    rows["mag"], rows["src_id"] = template.mags[of_rupture], source.id
    rows["occurrence_rate"] = rates[of_rupture] * ruptures.shares[rupture % each]
    if maker.fewsites:
        rows["rup_id"] = source.offset + of_rupture * each + rupture % each
    return rows


def point_contexts(
    maker: Any, source: Any, sites: Any, template: PointTemplate, rates: np.ndarray
) -> Iterator[np.recarray]:
    """Yield the contexts of one Poissonian point source."""
    for ruptures, pairs in template.pairs(sites.get_cdist(source.location), maker.fewsites):
        if len(rows := _contexts(maker, source, sites, template, ruptures, rates, pairs)):
            yield rows.view(np.recarray)
