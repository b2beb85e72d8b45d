"""Finding ruptures in a table, once for all its realizations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from oq_nonergodic.errors import InputError
from oq_nonergodic.geometry import great_circle
from oq_nonergodic.interpolation import Stencil, brackets
from oq_nonergodic.model import covariates
from oq_nonergodic.model.magnitudes import KNOTS
from oq_nonergodic.spectra.converter import DISTANCES
from oq_nonergodic.tables.layouts.parts import TermSamples, reference_rupture
from oq_nonergodic.tables.layouts.patches import PatchSamples, distance_covariates
from oq_nonergodic.tables.response.site_response import SiteResponse
from oq_nonergodic.tables.table import CLOSEST, MARGINAL, NEAREST, Samples, Table

#: Response spectra are formed at these distances in km, and are linear between them.
_DISTANCE_KNOTS = np.r_[0.0, 2.0, DISTANCES[DISTANCES < 70], np.arange(75, 3000, 15)]


@dataclass(frozen=True)
class Lookup:
    """Each rupture's adjustment, as a weighted sum of a few entries of ``values``.

    ``entry`` and ``weight`` have axes (rupture, addend); ``values`` (IMT, realization, entry).
    ``imts`` holds the IMTs' positions in the table, ``site`` each rupture's site, and ``place``
    its first node, counted through all the sites' grids.

    In the patches layout and in an anchored table, that sum is only the deviation from the
    ``means``, which have axes (backbone, IMT, rupture). A ``backbone`` is a position among the
    table's corrected ones. ``spread``, with axes (IMT, rupture), scales the model's deviations from
    those of an anchored table's own backbone to another's.
    """

    table: Table
    imts: list[int]
    site: np.ndarray
    place: np.ndarray
    entry: np.ndarray
    weight: np.ndarray
    values: np.ndarray
    means: np.ndarray | None = None
    spread: np.ndarray | None = None

    def offset(self, imt: int, backbone: int = 0) -> np.ndarray | float:
        """Return what all the realizations add to the sum of their entries."""
        return 0.0 if self.means is None else self.means[backbone, imt]

    def weight_at(self, imt: int) -> np.ndarray:
        """Return the weights of the ruptures' entries at an IMT, with axes (rupture, addend)."""
        if self.spread is None:
            return self.weight
        weight = self.weight * self.spread[imt, :, None]
        if self.table.site_response:  # the last addend is the user's site term, as it was given
            weight[:, -1] = self.weight[:, -1]
        return weight

    def _of_entries(self, imt: int, realization: int, weight: np.ndarray) -> np.ndarray:
        return np.einsum("ij,ij->i", self.values[imt, realization][self.entry], weight)

    def realization(self, imt: int, realization: int, backbone: int = 0) -> np.ndarray:
        """Return each rupture's adjustment in one realization."""
        return self._of_entries(imt, realization, self.weight_at(imt)) + self.offset(imt, backbone)

    def realizations(self, imt: int) -> np.ndarray:
        """Return all the adjustments, with axes (realization, rupture)."""
        weight, numbers = self.weight_at(imt), range(self.table.realizations)
        return np.array([self._of_entries(imt, k, weight) for k in numbers]) + self.offset(imt)

    @cached_property
    def _sample_moments(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The mean and variance of the sum of entries over the realizations, for each IMT."""
        moments = []
        for imt in range(len(self.imts)):
            mean, mean_square = np.zeros((2, len(self.site)))
            of_entries = self.weight_at(imt)
            for realization, weight in enumerate(self.table.weights):
                values = self._of_entries(imt, realization, of_entries)
                mean += weight * values
                mean_square += weight * values**2
            moments.append((mean, np.maximum(mean_square - mean**2, 0)))
        return moments

    def moments(self, imt: int, backbone: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and variance: exact if the table has them, else over the realizations.

        With x a rupture's covariates, the exact ones are x' mean and x' covariance x.
        """
        table, size = self.table, self.table.coefficients
        if self.means is not None:
            mean, variance = self._sample_moments[imt]
            if table.site_response and not table.anchor:  # only that term's mean is kept apart
                return self.means[backbone, imt] + mean, variance
            return self.means[backbone, imt], variance + mean**2  # deviations scatter about zero
        if table.mean is None or table.covariance is None:
            return self._sample_moments[imt]
        mean = table.mean[self.imts[imt]].reshape(-1, size)[self.place]
        covariance = table.covariance[self.imts[imt]].reshape(-1, size, size)[self.place]
        variance = np.einsum("ij,ijk,ik->i", self.weight, covariance, self.weight)
        return np.einsum("ij,ij->i", mean, self.weight), np.maximum(variance, 0)

    def branch(
        self, imt: int, realization: int | str, backbone: int = 0
    ) -> tuple[np.ndarray, np.ndarray | float]:
        """Return a branch's adjustment, and the epistemic variance that joins its sigma."""
        if realization == MARGINAL:
            return self.moments(imt, backbone)
        values = self.realization(imt, int(realization), backbone)
        if not self.table.remainder_in_sigma:
            return values, 0.0
        # Terms that trade off can leave less variance in all than the branches spread over.
        mean, variance = self.moments(imt)
        _, among_branches = self._sample_moments[imt]
        shrinkage = np.sqrt(np.minimum(variance / np.maximum(among_branches, 1e-12), 1))
        return mean + shrinkage * (values - mean), np.maximum(variance - among_branches, 0)


def _run_starts(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where runs of equal rows start, and their lengths."""
    changes = np.any([column[1:] != column[:-1] for column in columns], axis=0)
    starts = np.append(0, np.flatnonzero(changes) + 1)
    return starts, np.diff(starts, append=len(columns[0]))


def _sites(table: Table, context: Any) -> np.ndarray:
    columns = [np.asarray(context[name], dtype=float) for name in ("lon", "lat")]
    vs30 = context["vs30"] if "vs30" in table.needs else np.zeros(len(columns[0]))
    columns.append(np.asarray(vs30, dtype=float))
    starts, lengths = _run_starts(*columns)
    lon, lat, vs30 = (column[starts] for column in columns)
    return np.repeat(table.sites.find(lon, lat, vs30, table.name), lengths)


def _are_placeholders(lon: np.ndarray, lat: np.ndarray, context: Any) -> bool:
    """Tell zeros that the engine never filled in from ruptures that do lie at (0, 0)."""
    if lon.any() or lat.any():
        return False
    return bool((great_circle(0, 0, context["lon"], context["lat"]) > context["rrup"] + 1).any())


def positions(table: Table, context: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the point of each rupture at which a table is read."""
    names = ("clon", "clat") if table.lookup == CLOSEST else ("hypo_lon", "hypo_lat")
    try:
        lon, lat = (np.asarray(context[name], dtype=float) for name in names)
        supplied = np.isfinite(lon + lat).all() and not _are_placeholders(lon, lat, context)
    except (KeyError, ValueError):
        if table.lookup != CLOSEST:
            raise
        supplied = False
    if not supplied and table.lookup == CLOSEST:
        raise InputError(
            f"{table.name} is read at each rupture's closest point, and the context has none. Give "
            "it clon and clat, as the engine's ContextMaker does for this GSIM, or rebuild the "
            "table with --lookup hypocentre."
        )
    return lon, lat


def _nodes(table: Table, site: np.ndarray, context: Any) -> Stencil:
    """Return the nodes that each rupture reads."""
    grid, (lon, lat) = table.grid, positions(table, context)
    east, north = grid.steps(site, lon, lat)
    if not (inside := grid.contains(east, north)).all():
        i = np.argmin(inside)
        away = great_circle(lon[i], lat[i], table.sites.lon[site[i]], table.sites.lat[site[i]])
        lons, lats = grid.lons(site[i]), grid.lats(site[i])
        remedy = (
            "Lower the job's maximum_distance. Or convert the job again, or rebuild the table with "
            "a larger --max-distance."
            if table.lookup == CLOSEST
            else "This table is read at the hypocentre, which on a long rupture can lie far beyond "
            "maximum_distance. Convert the job again, or rebuild the table, with --lookup closest."
        )
        raise InputError(
            f"A rupture at ({lon[i]:.3f}, {lat[i]:.3f}), {away:.0f} km from the site, is outside "
            f"the grid of {table.name} (longitude {lons[0]:g} to {lons[-1]:g}, latitude "
            f"{lats[0]:g} to {lats[-1]:g}). {remedy}"
        )
    if table.interpolation == NEAREST:
        return Stencil.of_one(grid.nearest(east, north))
    return grid.bilinear(east, north)


def _coefficients(table: Table, context: Any, size: int) -> Stencil:
    """Return the coefficients that each rupture reads: its covariates', or two magnitudes'."""
    if table.magnitudes is None:
        weights = [covariates.evaluate(name, context, size) for name in table.covariates]
        return Stencil(np.arange(len(weights))[None], np.column_stack(weights))
    mag, (low, high) = np.asarray(context["mag"], dtype=float), table.magnitudes[[0, -1]]
    outside = ~((mag >= low - 1e-3) & (mag <= high + 1e-3))
    if outside.any() and not table.clamp_magnitudes:
        raise InputError(
            f"A rupture of magnitude {mag[outside][0]:g} is outside the magnitudes of {table.name} "
            f"({low:g} to {high:g}). Rebuild the table with a wider --magnitude-range."
        )
    return brackets(table.magnitudes, mag)


def _renumbered(stencil: Stencil) -> tuple[Stencil, np.ndarray]:
    """Return a stencil on only the nodes that it uses, and those nodes."""
    position, used = pd.factorize(stencil.node.ravel())
    return Stencil(position.reshape(stencil.node.shape), stencil.weight), used


def _stored_values(
    table: Table, imts: list[int], places: Stencil, coefficients: Stencil
) -> tuple[Stencil, np.ndarray]:
    """Return the ruptures' entries, and values with axes (IMT, place, coefficient, realization)."""
    places, used = _renumbered(places)
    entries = places.product(coefficients, table.coefficients)
    if isinstance(table.values, TermSamples):
        site, node = np.divmod(used, table.grid.nodes)
        return entries, table.values.at(imts, site, node)
    assert isinstance(table.values, np.ndarray)
    by_place = table.values.reshape(len(table.imts), -1, table.coefficients, table.realizations)
    return entries, np.array([by_place[imt, used] for imt in imts])


def _rupture_axis(name: str, context: Any) -> tuple[np.ndarray, Stencil]:
    """Return a quantity's values at which spectra are formed, and ruptures' weights on them."""
    values = np.asarray(context[name], dtype=float)
    if name in ("rrup", "rjb"):
        return _DISTANCE_KNOTS, brackets(_DISTANCE_KNOTS, values)
    index, classes = pd.factorize(covariates.typical_of_class(name, values))
    return classes, Stencil.of_one(index)


def _response_spectra(
    table: Table, imts: list[int], context: Any, places: Stencil, magnitudes: Stencil
) -> tuple[Stencil, np.ndarray, np.ndarray | None]:
    """Apply random vibration theory to only the scenarios and magnitudes that ruptures need.

    A scenario is a site, a node, and a value on each axis that the converter reads. Returns the
    ruptures' entries, values with axes (IMT, scenario, magnitude, realization), and the ruptures'
    means if the table is anchored.
    """
    samples = table.values
    assert isinstance(samples, Samples) and samples.converter is not None
    axes, scenarios = {}, places
    for name in sorted(samples.converter_needs):
        axes[name], along_axis = _rupture_axis(name, context)
        scenarios = scenarios.product(along_axis, len(axes[name]))
    scenarios, used = _renumbered(scenarios)
    shape = len(samples.sites), samples.grid.nodes, *map(len, axes.values())
    site, node, *on_axes = np.unravel_index(used, shape)
    ruptures = {name: axes[name][at] for name, at in zip(axes, on_axes, strict=True)}

    magnitudes, used = _renumbered(magnitudes)
    entries = scenarios.product(magnitudes, len(used))
    if table.anchor is None:
        converter = samples.converter.at_magnitudes(used.tolist())
        return entries, replace(samples, converter=converter).at(imts, site, node, ruptures), None
    means, deviations = table.anchor.factors(samples, imts, used.tolist(), (site, node), ruptures)
    of_ruptures = [
        np.einsum("pk,pk->p", one.ravel()[entries.node], entries.weight) for one in means
    ]
    return entries, deviations, np.array([of_ruptures])


def _with_site_response(lookup: Lookup, response: SiteResponse, context: Any) -> Lookup:
    """Give each rupture a last addend, its site's deviation, and add the means."""
    size = (np.asarray(context[name], dtype=float) for name in ("mag", "rrup"))
    means = response.means_at(lookup.imts, lookup.site, *size)
    position, sites = pd.factorize(lookup.site)
    deviations = response.deviations[np.ix_(lookup.imts, sites)].swapaxes(1, 2)
    return replace(
        lookup,
        entry=np.column_stack([lookup.entry, lookup.values.shape[-1] + position]),
        weight=np.column_stack([lookup.weight, np.ones(len(position))]),
        values=np.concatenate([lookup.values, deviations], axis=-1),
        means=means[None] + (0 if lookup.means is None else lookup.means),
    )


def _deviations(
    samples: PatchSamples, imts: list[int], site: np.ndarray, node: np.ndarray, context: Any
) -> tuple[Stencil, np.ndarray]:
    """Return the ruptures' entries, and values with axes (IMT, pair, coefficient, realization).

    A rupture reads its patch's value and spreading at two knots each, and its attenuation.
    """
    patches = samples.source_point.shape[1]
    pair, used = pd.factorize(site * patches + samples.patch[node])
    knots = brackets(KNOTS, np.asarray(context["mag"], dtype=float))
    first, count = knots.node.min(), np.ptp(knots.node) + 1
    ray_length, spreading = distance_covariates(np.asarray(context["rrup"], dtype=float))
    knot, last = knots.node - first, np.full(len(site), 2 * count)
    in_pair = Stencil(
        np.column_stack([knot, count + knot, last]),
        np.column_stack([knots.weight, spreading[:, None] * knots.weight, ray_length]),
    )
    values = []
    for imt in imts:
        *by_knot, attenuation = samples.deviations(
            imt, used // patches, used % patches, slice(first, first + count)
        )
        values.append(np.concatenate([*by_knot, attenuation[:, None]], axis=1))
    return Stencil.of_one(pair).product(in_pair, 2 * count + 1), np.array(values)


def look_up(table: Table, context: Any, imts: Sequence[str]) -> Lookup:
    """Find ruptures, given as a record array or a dictionary of arrays with the engine's names."""
    chosen, site = [table.find(imt) for imt in imts], _sites(table, context)
    nodes = _nodes(table, site, context)
    places = Stencil(site[:, None] * table.grid.nodes + nodes.node, nodes.weight)
    coefficients = _coefficients(table, context, len(site))
    samples, means = table.values, None
    if isinstance(samples, Samples) and samples.converter:
        entries, values, means = _response_spectra(table, chosen, context, places, coefficients)
    elif isinstance(samples, PatchSamples):
        node, size = nodes.node[:, 0], [np.asarray(context[n], float) for n in ("mag", "rrup")]
        entries, values = _deviations(samples, chosen, site, node, context)
        means = np.stack([samples.means_at(imt, site, node, *size) for imt in chosen], axis=1)
    else:
        entries, values = _stored_values(table, chosen, places, coefficients)
    by_entry = values.reshape(len(chosen), -1, table.realizations)
    by_realization = np.ascontiguousarray(by_entry.swapaxes(1, 2))
    first_place = places.node[:, 0]
    found = Lookup(table, chosen, site, first_place, *entries, by_realization, means)
    return (
        _with_site_response(found, table.site_response, context) if table.site_response else found
    )


def look_up_points(
    table: Table, site: int, imt: str, lon: np.ndarray, lat: np.ndarray, mag: float
) -> Lookup:
    """Find strike-slip point ruptures of one magnitude, for maps and exports."""
    sites = table.sites
    context = reference_rupture(great_circle(lon, lat, sites.lon[site], sites.lat[site]), mag)
    context |= {"lon": sites.lon[site], "lat": sites.lat[site], "vs30": sites.vs30[site]}
    context |= {"clon": lon, "clat": lat, "hypo_lon": lon, "hypo_lat": lat}
    return look_up(table, {k: np.broadcast_to(v, len(lon)) for k, v in context.items()}, [imt])
