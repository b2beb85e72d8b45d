"""A point source's contexts for all its magnitudes at once.

The engine builds one small array for each magnitude. This gives the same rows, from the same
geometry functions, in one or two calls.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from openquake.hazardlib.geo.nodalplane import NodalPlane
from openquake.hazardlib.geo.surface import planar as geometry
from openquake.hazardlib.source.point import calc_average
from openquake.hazardlib.tom import PoissonTOM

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
_SHARED = (
    "mfd",
    "nodal_plane_distribution",
    "hypocenter_distribution",
    "magnitude_scaling_relationship",
    "upper_seismogenic_depth",
    "lower_seismogenic_depth",
    "rupture_aspect_ratio",
    "ps_grid_spacing",
    "scaling_rate",
)


def is_poissonian_point(source: Any) -> bool:
    occurrence = getattr(source, "temporal_occurrence_model", None)
    return getattr(source, "code", None) == b"P" and type(occurrence) is PoissonTOM


def has_rising_magnitudes(source: Any) -> bool:
    """Tell whether a source lists each magnitude once, from the smallest to the largest."""
    return bool((np.diff([mag for mag, _ in source.get_annual_occurrence_rates()]) > 0).all())


class _Ruptures:
    """A source's ruptures, to be placed anywhere. ``rates`` has axes (magnitude, rupture)."""

    def __init__(self, source: Any, shift_hypo: bool) -> None:
        by_magnitude = source.get_annual_occurrence_rates()
        planes = source.nodal_plane_distribution.data
        depths = [share for share, _ in source.hypocenter_distribution.data]
        shares = np.outer([share for share, _ in planes], depths).ravel()
        self.rates = np.outer([rate for _, rate in by_magnitude], shares)
        # A copy that remembers what does not depend on its position.
        planin = source.get_planin([(rate, mag) for mag, rate in by_magnitude], planes)
        self.prototype, self.shift_hypo = copy.copy(source), shift_hypo
        self.prototype.get_annual_occurrence_rates = lambda: by_magnitude
        self.prototype.get_planin = lambda *_: planin

    def planes(self, location: Any, magnitudes: np.ndarray) -> np.ndarray:
        """Return the engine's planes at a location, for some of the magnitudes."""
        self.prototype.location = location
        by_magnitude = list(self.prototype.get_planar(self.shift_hypo).values())
        # Joining bytes is far quicker than concatenating structured arrays.
        data = bytearray().join(by_magnitude[m][0].tobytes() for m in magnitudes)
        return np.frombuffer(data, geometry.planar_array_dt).reshape(-1, 3)


class PointTemplate:
    """What the points of one area source have in common. Their magnitudes must rise.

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
            mean = calc_average([source])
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

    @staticmethod
    def key(source: Any) -> tuple[object, ...]:
        """Identify a template. The identities stay unique while the source is kept alive."""
        values = (getattr(source, name, 1) for name in _SHARED)
        return tuple(value if isinstance(value, float | int) else id(value) for value in values)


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
    wanted: np.ndarray,
) -> np.ndarray:
    """Build the rows, sorted by site, of the pairs that ``wanted`` (magnitude, site) marks."""
    magnitudes, near = np.flatnonzero(wanted.any(axis=1)), np.flatnonzero(wanted.any(axis=0))
    planes = ruptures.planes(source.location, magnitudes)
    each, points = ruptures.rates.shape[1], _Points(sites.xyz[near])
    magnitude = np.repeat(magnitudes, each)
    rrup, along, down = geometry.project(planes, points.xyz)
    distances = {"rrup": rrup}
    for name in maker.REQUIRES_DISTANCES:
        found = rrup if name == "rrup" else geometry.get_distances_planar(planes, points, name)
        distances[name] = (
            np.maximum(found, maker.minimum_distance) if maker.minimum_distance else found
        )
    kept = wanted[:, near][magnitude] & (distances["rrup"] < template.reach[magnitude, None])
    site, rupture = np.nonzero(kept.T)
    if maker.fewsites:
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
    rows["occurrence_rate"] = ruptures.rates[magnitudes].ravel()[rupture]
    if maker.fewsites:
        rows["rup_id"] = source.offset + of_rupture * each + rupture % each
    return rows


def point_contexts(
    maker: Any, source: Any, sites: Any, template: PointTemplate
) -> Iterator[np.recarray]:
    """Yield the contexts of one Poissonian point source."""
    for ruptures, pairs in template.pairs(sites.get_cdist(source.location), maker.fewsites):
        if len(rows := _contexts(maker, source, sites, template, ruptures, pairs)):
            yield rows.view(np.recarray)
