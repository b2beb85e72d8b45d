"""Finding ruptures in a table, once for all its realizations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from oq_nonergodic.errors import InputError
from oq_nonergodic.geometry import great_circle
from oq_nonergodic.interpolation import brackets
from oq_nonergodic.model import covariates
from oq_nonergodic.spectra.converter import DISTANCES
from oq_nonergodic.tables.parts import Parts, node_quantities
from oq_nonergodic.tables.table import CLOSEST, MARGINAL, NEAREST, Table

#: Response spectra are formed at these distances in km, and are linear between them.
_DISTANCE_KNOTS = np.r_[0.0, 2.0, DISTANCES[DISTANCES < 70], np.arange(75, 3000, 15)]


@dataclass(frozen=True)
class Lookup:
    """Each rupture's adjustment, as a weighted sum of a few entries of ``values``.

    ``entry`` and ``weight`` have axes (rupture, term); ``values`` (IMT, realization, entry).
    ``imts`` holds the IMTs' positions in the table, ``site`` each rupture's site, and ``place``
    its first node, counted through all the sites' grids.
    """

    table: Table
    imts: list[int]
    site: np.ndarray
    place: np.ndarray
    entry: np.ndarray
    weight: np.ndarray
    values: np.ndarray

    def realization(self, imt: int, realization: int) -> np.ndarray:
        return np.einsum("ij,ij->i", self.values[imt, realization][self.entry], self.weight)

    def realizations(self, imt: int) -> np.ndarray:
        """Return all the adjustments, with axes (realization, rupture)."""
        return np.array([self.realization(imt, k) for k in range(self.table.realizations)])

    @cached_property
    def _sample_moments(self) -> np.ndarray:
        moments = np.zeros((len(self.imts), 2, len(self.site)))
        for imt, (mean, square) in enumerate(moments):
            for realization, weight in enumerate(self.table.weights):
                values = self.realization(imt, realization)
                mean += weight * values
                square += weight * values**2
            square[:] = np.maximum(square - mean**2, 0)
        return moments

    def moments(self, imt: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and variance: exact if the table has them, else over the realizations."""
        table, channels = self.table, self.table.channels
        if table.mean is None or table.covariance is None:
            return self._sample_moments[imt, 0], self._sample_moments[imt, 1]
        mean = table.mean[self.imts[imt]].reshape(-1, channels)[self.place]
        covariance = table.covariance[self.imts[imt]].reshape(-1, channels, channels)[self.place]
        variance = np.einsum("ij,ijk,ik->i", self.weight, covariance, self.weight)
        return np.einsum("ij,ij->i", mean, self.weight), np.maximum(variance, 0)

    def branch(self, imt: int, realization: int | str) -> tuple[np.ndarray, np.ndarray | float]:
        """Return a branch's adjustment, and the epistemic variance that joins its sigma."""
        if realization == MARGINAL:
            return self.moments(imt)
        values = self.realization(imt, int(realization))
        if not self.table.remainder_in_sigma:
            return values, 0.0
        # Terms that trade off can leave less variance in all than the branches spread over.
        (mean, total), spread = self.moments(imt), self._sample_moments[imt, 1]
        shrink = np.sqrt(np.minimum(total / np.maximum(spread, 1e-12), 1))
        return mean + shrink * (values - mean), np.maximum(total - spread, 0)


def _run_starts(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where runs of equal rows start, and their lengths."""
    changes = np.any([column[1:] != column[:-1] for column in columns], axis=0)
    starts = np.append(0, np.flatnonzero(changes) + 1)
    return starts, np.diff(starts, append=len(columns[0]))


def _sites(table: Table, context: Any) -> np.ndarray:
    columns = [np.asarray(context[name], dtype=float) for name in ("lon", "lat", "vs30")]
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
            f"{table.name} is read at each rupture's closest point, which the engine supplies only "
            "up to max_sites_disagg sites (10 by default). Raise max_sites_disagg in the job, or "
            "rebuild the table with --lookup hypocentre."
        )
    return lon, lat


def _nodes(table: Table, site: np.ndarray, context: Any) -> tuple[np.ndarray, np.ndarray]:
    grid, (lon, lat) = table.grid, positions(table, context)
    east, north = grid.steps(site, lon, lat)
    if not (inside := grid.contains(east, north)).all():
        i = np.argmin(inside)
        away = great_circle(lon[i], lat[i], table.sites.lon[site[i]], table.sites.lat[site[i]])
        lons, lats = grid.lons(site[i]), grid.lats(site[i])
        raise InputError(
            f"A rupture at ({lon[i]:.3f}, {lat[i]:.3f}), {away:.0f} km from the site, is outside "
            f"the grid of {table.name} (longitude {lons[0]:g} to {lons[-1]:g}, latitude "
            f"{lats[0]:g} "
            f"to {lats[-1]:g}). Lower the job's maximum_distance, or rebuild the table with a "
            "larger --max-distance."
        )
    if table.interpolation == NEAREST:
        return grid.nearest(east, north)[:, None], np.ones((len(site), 1))
    return grid.bilinear(east, north)


def _channels(table: Table, context: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    if table.magnitudes is None:
        weights = [covariates.evaluate(name, context, size) for name in table.covariates]
        return np.arange(len(weights))[None], np.column_stack(weights)
    mag, (low, high) = np.asarray(context["mag"], dtype=float), table.magnitudes[[0, -1]]
    outside = ~((mag >= low - 1e-3) & (mag <= high + 1e-3))
    if outside.any() and not table.clamp_magnitudes:
        raise InputError(
            f"A rupture of magnitude {mag[outside][0]:g} is outside the magnitudes of {table.name} "
            f"({low:g} to {high:g}). Rebuild the table with a wider --magnitude-range."
        )
    return brackets(table.magnitudes, mag)


def _combined(
    first: tuple[np.ndarray, np.ndarray], second: tuple[np.ndarray, np.ndarray], size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Join two interpolations, each an index and a weight with axes (rupture, term), into one.

    ``size`` is the range of the second's index.
    """
    index = first[0][:, :, None] * size + second[0][:, None, :]
    weight = first[1][:, :, None] * second[1][:, None, :]
    return index.reshape(len(weight), -1), weight.reshape(len(weight), -1)


def _rupture_axis(name: str, context: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a quantity's values at which spectra are formed, and ruptures' weights on them."""
    values = np.asarray(context[name], dtype=float)
    if name in ("rrup", "rjb"):
        return _DISTANCE_KNOTS, *brackets(_DISTANCE_KNOTS, values)
    index, classes = pd.factorize(covariates.typical_of_class(name, values))
    return classes, index[:, None], np.ones((len(values), 1))


def _formed_spectra(
    parts: Parts,
    imts: list[int],
    context: Any,
    places: tuple[np.ndarray, np.ndarray],
    magnitudes: tuple[np.ndarray, np.ndarray],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Apply random vibration theory at the places, distances and magnitudes that ruptures need.

    Returns their entries and weights, and values with axes (IMT, entry, realization).
    """
    assert parts.converter is not None
    axes, state = {}, places
    for name in sorted(parts.converter_needs):
        axes[name], index, weight = _rupture_axis(name, context)
        state = _combined(state, (index, weight), len(axes[name]))
    slot, keys = pd.factorize(state[0].ravel())
    shape = len(parts.sites), parts.grid.nodes, *map(len, axes.values())
    site, node, *positions = np.unravel_index(keys, shape)
    ruptures = {name: axes[name][at] for name, at in zip(axes, positions, strict=True)}
    channel, used = pd.factorize(magnitudes[0].ravel())
    parts = replace(parts, converter=parts.converter.at_magnitudes(used.tolist()))
    by_state = slot.reshape(state[0].shape), state[1]
    entry, weight = _combined(by_state, (channel.reshape(-1, 2), magnitudes[1]), len(used))
    return entry, weight, parts.at(imts, site, node, ruptures)


def look_up(table: Table, context: Any, imts: Sequence[str]) -> Lookup:
    """Find ruptures, given as a record array or a dictionary of arrays with the engine's names."""
    chosen, site = [table.find(imt) for imt in imts], _sites(table, context)
    node, node_weight = _nodes(table, site, context)
    channels = _channels(table, context, len(site))
    place, stored = site[:, None] * table.grid.nodes + node, table.values
    if isinstance(stored, Parts) and stored.converter:
        entry, weight, values = _formed_spectra(
            stored, chosen, context, (place, node_weight), channels
        )
    else:
        slot, places = pd.factorize(place.ravel())
        entry, weight = _combined(
            (slot.reshape(place.shape), node_weight), channels, table.channels
        )
        if isinstance(stored, Parts):
            values = stored.at(chosen, *np.divmod(places, table.grid.nodes))
        else:
            flat = stored.reshape(len(table.imts), -1, table.channels, table.realizations)
            values = np.array([flat[imt, places] for imt in chosen])
    values = np.ascontiguousarray(
        values.reshape(len(chosen), -1, table.realizations).swapaxes(1, 2)
    )
    return Lookup(table, chosen, site, place[:, 0], entry, weight, values)


def look_up_points(
    table: Table, site: int, imt: str, lon: np.ndarray, lat: np.ndarray, mag: float
) -> Lookup:
    """Find strike-slip point ruptures of one magnitude, for maps and exports."""
    sites = table.sites
    context = node_quantities(great_circle(lon, lat, sites.lon[site], sites.lat[site]), mag)
    context |= {"lon": sites.lon[site], "lat": sites.lat[site], "vs30": sites.vs30[site]}
    context |= {"clon": lon, "clat": lat, "hypo_lon": lon, "hypo_lat": lat}
    return look_up(table, {k: np.broadcast_to(v, len(lon)) for k, v in context.items()}, [imt])
