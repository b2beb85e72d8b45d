"""Finding ruptures in a table, once for all its realizations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from oq_nonergodic.errors import InputError
from oq_nonergodic.geometry import great_circle
from oq_nonergodic.interpolation import Stencil, brackets
from oq_nonergodic.model import covariates
from oq_nonergodic.tables.exact_moments import RuptureMoments
from oq_nonergodic.tables.layouts.interface import Located
from oq_nonergodic.tables.layouts.terms import reference_rupture
from oq_nonergodic.tables.table import CLOSEST, MARGINAL, NEAREST, Table


@dataclass(frozen=True)
class Lookup:
    """Each rupture's adjustment, as a weighted sum of a few entries of ``values``.

    ``entry`` and ``weight`` have axes (rupture, addend); ``values`` (IMT, realization, entry).
    ``imts`` holds the IMTs' positions in the table, and ``site`` each rupture's site. ``pair`` is
    its site and first grid node, numbered as site * nodes + node. The methods' argument ``imt`` is
    a position in ``imts``, and ``backbone`` one in `Table.corrected_backbones`.

    ``means``, ``are_deviations`` and ``unscaled`` are those of `Addends`. A table that divides its
    backbone's variance holds the deviations around its own backbone. ``spread``, with axes (IMT,
    rupture), scales them to those around another. In a table with a `Redivision`, it is that kappa.
    ``exact`` gives the moments in a table that `Table.is_gaussian`.
    """

    table: Table
    imts: list[int]
    site: np.ndarray
    pair: np.ndarray
    entry: np.ndarray
    weight: np.ndarray
    values: np.ndarray
    means: np.ndarray | None = None
    are_deviations: bool = False
    unscaled: int = 0
    spread: np.ndarray | None = None
    exact: RuptureMoments | None = None

    def offset(self, imt: int, backbone: int = 0) -> np.ndarray | float:
        """Return each rupture's part of the adjustment that is the same in every realization."""
        return 0.0 if self.means is None else self.means[backbone, imt]

    def weight_at(self, imt: int) -> np.ndarray:
        """Return the weights of the ruptures' entries at an IMT, with axes (rupture, addend)."""
        if self.spread is None:
            return self.weight
        weight = self.weight * self.spread[imt, :, None]
        if self.unscaled:
            weight[:, -self.unscaled :] = self.weight[:, -self.unscaled :]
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

    def exact_moments(self, imt: int, backbone: int = 0) -> tuple[np.ndarray, np.ndarray] | None:
        """Return each rupture's posterior mean and variance, if the table holds them."""
        if self.exact:
            return self.gaussian(imt, backbone, None)
        if self.unscaled:  # the table does not hold the variance of those addends apart
            return None
        exact = self.table.layout.exact_moments(self.imts[imt], self.pair, self.weight)
        if exact is None or self.spread is None:
            return exact
        return exact[0], exact[1] * self.spread[imt] ** 2

    def moments(self, imt: int, backbone: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and variance: exact if the table has them, else over the realizations."""
        return self.exact_moments(imt, backbone) or self._over_realizations(imt, backbone)

    def _over_realizations(self, imt: int, backbone: int) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = self._sample_moments[imt]
        if self.means is None:
            return mean, variance
        if self.are_deviations:  # whose true mean is zero
            return self.means[backbone, imt], variance + mean**2
        return self.means[backbone, imt] + mean, variance

    def gaussian(
        self, imt: int, backbone: int, profile: int | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the adjustment's exact mean and variance, given one profile of the site terms.

        The table must be `Table.is_gaussian`. Site terms that depend on the level are left out.
        Without a ``profile``, the moments are those of the mixture of them all.
        """
        assert self.exact is not None
        spread = 1.0 if self.spread is None else self.spread[imt]
        mean, variance = self.exact.of_model(imt, backbone, spread)
        if len(small := self.exact.lacking):
            apart = np.broadcast_to(self.exact.of_site_terms(imt, None, spread)[1], len(mean))
            variance[small] = np.maximum(self._of_small._sample_moments[imt][1] - apart[small], 0)
        site_mean, site_variance = self.exact.of_site_terms(imt, profile, spread)
        return mean + site_mean, variance + site_variance

    @cached_property
    def _of_small(self) -> "Lookup":
        """The draws of the ruptures that a map's exact variance leaves out."""
        assert self.exact is not None
        own: dict[str, Any] = {
            name: getattr(self, name)[self.exact.lacking] for name in ("site", "entry", "weight")
        }
        spread = None if self.spread is None else self.spread[:, self.exact.lacking]
        return replace(self, spread=spread, **own)

    def branch(
        self, imt: int, realization: int | str, backbone: int = 0
    ) -> tuple[np.ndarray, np.ndarray | float]:
        """Return a branch's adjustment, and the epistemic variance to add to its aleatory one.

        The marginal branch adds all of it, and nine branches add what they do not spread over.
        """
        if realization == MARGINAL:
            return self.moments(imt, backbone)
        values = self.realization(imt, int(realization), backbone)
        if not self.table.remainder_in_sigma:
            return values, 0.0
        # Negatively correlated terms can have less variance together than the branches have.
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
    """Return the longitude and latitude of each rupture's closest point, or of its hypocentre."""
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


def look_up(table: Table, context: Any, imts: Sequence[str]) -> Lookup:
    """Find ruptures, given as a record array or a dictionary of arrays with the engine's names."""
    chosen, site = [table.find(imt) for imt in imts], _sites(table, context)
    nodes = _nodes(table, site, context)
    pairs = Stencil(site[:, None] * table.grid.nodes + nodes.node, nodes.weight)
    located = Located(chosen, site, pairs, _coefficients(table, context, len(site)), context)
    addends, spread = table.layout.look_up(located), None
    exact = None
    if table.is_gaussian and (held := table.exact_variance):
        exact = RuptureMoments(table, held, located, addends.means)
    if redivision := table.sigma.redivision:
        addends, spread = redivision.applied_to(addends, located, table.weights)
    if table.site_terms:
        addends = table.site_terms.added_to(addends, located, table.weights)
    entries, values, means, are_deviations, unscaled = addends
    by_entry = values.reshape(len(chosen), -1, table.realizations)
    by_realization = np.ascontiguousarray(by_entry.swapaxes(1, 2))
    return Lookup(
        table,
        chosen,
        site,
        pairs.node[:, 0],
        *entries,
        by_realization,
        means,
        are_deviations,
        unscaled,
        spread,
        exact,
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
