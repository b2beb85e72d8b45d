"""A table in words, for `info` and for the report."""

import math
from collections.abc import Sequence

import numpy as np

from oq_nonergodic import imts as names
from oq_nonergodic.errors import listing
from oq_nonergodic.spectra.aleatory import REFERENCE_DISTANCE
from oq_nonergodic.spectra.average import describe_periods
from oq_nonergodic.tables.alternatives import SIGMA, Node
from oq_nonergodic.tables.gsim_texts import on_one_line
from oq_nonergodic.tables.origin import Basis, NearbyStation, Origin
from oq_nonergodic.tables.sigma import BACKBONE, SPLIT, WITHIN
from oq_nonergodic.tables.table import CLOSEST, Table
from oq_nonergodic.tables.text.site_terms import describe_site_terms

_MOST_STATIONS = 30


def _span(values: np.ndarray) -> str:
    low, high = f"{values.min():.3f}", f"{values.max():.3f}"
    return low if low == high else f"{low} to {high}"


def _sigma(table: Table, imt: int, of_class: int | None = None) -> str:
    """Give the range of sigma over magnitudes and sites: the table's own, or one class's."""
    sigma = table.sigma
    if sigma.kind == BACKBONE:
        return "the backbone's"
    tau, phi = sigma.tau[imt], sigma.phi[imt]
    if of_class is not None and sigma.classes:
        on_tau, on_phi = sigma.classes.at([imt], sigma.magnitudes)[:, of_class, 0]
        tau, phi = on_tau * tau, on_phi * phi
    if sigma.kind == WITHIN:
        return f"phi {_span(phi)}, with each backbone's tau"
    total = _span(np.hypot(tau, phi))
    return f"{total} (tau {_span(tau)}, phi {_span(phi)})" if sigma.kind == SPLIT else total


def _sigma_node(table: Table) -> Node | None:
    """Return the alternatives whose branches are the table's classes of sigma, if there are any."""
    if not ((alternatives := table.alternatives) and (classes := table.sigma.classes)):
        return None
    nodes = (node for node in alternatives.nodes if node.kind == SIGMA)
    return next((x for x in nodes if (alternatives.of(x) == classes.of_realization).all()), None)


def _sigma_branches(table: Table, node: Node, shown: list[str]) -> str:
    lines = ["the sigma above is the root mean square of these branches"]
    if table.sigma.is_capped:
        lines[0] += ", each lowered to the backbone's wherever it is above that"
    for number, (name, weight) in enumerate(zip(node.branches, node.weights, strict=True)):
        for imt in shown:
            lines.append(f"{name} ({weight:.4g}), {imt}: {_sigma(table, table.find(imt), number)}")
    return "\n".join(lines)


def _alternatives(table: Table) -> str:
    if (alternatives := table.alternatives) is None:
        return ""
    lines = [f"{node.kind}: {node.describe()}" for node in alternatives.nodes]
    if alternatives.own_model:
        node, branch = alternatives.own_model
        name, count = alternatives.nodes[node].branches[branch], table.served.sum()
        lines.append(f"this table is that of {name}, which {count} of the realizations read")
    return "\n".join(lines)


def _sigma_classes(table: Table, shown: list[str]) -> str:
    """Give the realizations' factors on sigma where they apply in full."""
    if (classes := table.sigma.classes) is None:
        return ""
    if node := _sigma_node(table):
        return _sigma_branches(table, node, shown)
    counts = np.bincount(classes.of_realization, minlength=len(classes.tau))
    first, last = classes.magnitudes[[0, -1]]
    site_term = "" if np.allclose(classes.tau, classes.phi) else ", without the site-specific term,"
    lines = [
        f"{listing(counts.tolist())} realizations multiply tau and phi{site_term} by these from "
        f"M {last:g}, and by 1 up to M {first:g}"
    ]
    for imt in shown:
        lines.append(f"{imt}: {listing(f'{x:.3f}' for x in classes.tau[:, table.find(imt), -1])}")
    return "\n".join(lines)


def _redivision(table: Table, shown: list[str]) -> str:
    """Give the factor on the branches' deviations, at the budget's magnitudes and distance."""
    if (redivision := table.sigma.redivision) is None:
        return ""
    sites = np.arange(redivision.kappa.shape[1])
    site, mag = (axis.ravel() for axis in np.meshgrid(sites, np.arange(5.0, 8.1, 0.5)))
    rrup = np.full(len(site), min(REFERENCE_DISTANCE, table.origin.max_distance))
    kappa = redivision.at([table.find(imt) for imt in shown], site, mag, rrup)
    title = (
        "the model's own far from data. The branches' deviations are multiplied by these, from M 5 "
        f"to 8 at {rrup[0]:g} km"
    )
    return "\n".join([title, *(f"{imt}: {_span(x)}" for imt, x in zip(shown, kappa, strict=True))])


def _basis(basis: Basis, through_rvt: bool) -> str:
    supported, informed_by = f"{basis.support:.0%} supported by data", basis.informed_by
    if shares := basis.interpolated_from:
        fitted = " and ".join(f"{imt} ({share:.0%})" for imt, share in shares.items())
        return f"interpolated from {fitted}; {supported}"
    if basis.interpolated_periods is not None:
        return (
            f"the mean over its periods, {basis.interpolated_periods} of them interpolated, "
            f"from {informed_by}; {supported}"
        )
    if basis.later_records:
        counts = listing((f"{count:,} at {imt}" for imt, count in basis.later_records.items()), 3)
        borrowed = f"what data at {informed_by} say and " if informed_by else ""
        return f"the published prior, with {borrowed}added records ({counts}); {supported}"
    if basis.records:
        return f"fitted to {basis.records:,} records"
    if not informed_by:
        return "prior only, no data"
    prior = "" if through_rvt else "the published prior, with "
    return f"{prior}no data of its own; {supported} at {informed_by}"


def _with_unit(imt: str) -> str:
    return f"{imt} in {names.unit(imt)}" if names.unit(imt) else imt


def _averages(origin: Origin, shown: list[str]) -> str:
    periods, correlations = origin.averaging_periods, origin.averaging_correlations
    return "\n".join(
        f"{imt}: {describe_periods(periods[imt])}"
        + (f"; corr_func {correlations[imt]}" if imt in correlations else "")
        for imt in shown
        if imt in periods
    )


def _sites(table: Table) -> str:
    sites, stations = table.sites, table.origin.stations

    def one(i: int) -> str:
        vs30 = "any Vs30" if np.isnan(sites.vs30[i]) else f"Vs30 {sites.vs30[i]:g} m/s"
        station = f", at station {stations[i]}" if i in stations else ""
        return f"{sites.name(i)}, {vs30}{station}"

    if len(sites) <= 10:
        return "\n".join(map(one, range(len(sites))))
    return f"{len(sites):,}, of which {len(stations)} at recording stations; the first is {one(0)}"


def describe_station(table: Table, nearby: NearbyStation) -> str:
    """Describe a recording station near one of a table's sites, with its site-specific term."""
    terms = ", ".join(f"{m:+.2f} ± {sd:.2f} at {imt}" for imt, (m, sd) in nearby.terms.items())
    site = table.sites.name(nearby.site)
    if len(table.sites.sharing(nearby.site)) > 1:
        site += f" at {table.sites.vs30[nearby.site]:g} m/s"
    return (
        f"{nearby.station}, {1000 * nearby.km:,.0f} m from {site} "
        f"(Vs30 {nearby.vs30:g} m/s, {nearby.records} records, site-specific term {terms})"
    )


def describe_residuals(table: Table) -> list[str]:
    """Return a line on the records' ln residuals against each of the corrected backbones."""
    lines = []
    for backbone, by_imt in zip(table.corrected_backbones, table.origin.residuals, strict=False):
        means, sds = np.array(list(by_imt.values())).T
        lines.append(f"{on_one_line(backbone)}: mean {_span(means)}, sd {_span(sds)}")
    return lines


def _grid(table: Table) -> str:
    grid, reach = table.grid, table.origin.max_distance
    nodes = f"{grid.columns} by {grid.rows} nodes, {grid.lon_step:g}° by {grid.lat_step:g}°"
    serves = f", for a maximum_distance up to {reach:g} km" if math.isfinite(reach) else ""
    return f"{table.layout.describe()} on {nodes}{serves}"


def _variance(table: Table) -> str:
    """Say how response spectra from Fourier terms are scaled."""
    origin = table.origin
    if not (table.layout.divides_sigma and origin.constant_weights):
        return "as RVT gives it from the Fourier model" if origin.spectral_shape else ""
    scaled = "sigma and the branches divide" if table.layout.sets_sigma else "the branches share"
    low, high = origin.constant_weights
    constants = f"{low:.0%}" if low == high else f"{low:.0%} to {high:.0%}"
    return (
        f"with no data, {scaled} each backbone's own, and the mean factor is 0; the sites take "
        f"{constants} of the model's constants"
    )


def _adjustments(table: Table, shown: list[str]) -> dict[str, object]:
    origin, through_rvt = table.origin, bool(table.origin.spectral_shape)
    nearby = origin.nearby_stations[:_MOST_STATIONS]
    sigmas = [f"{imt}: {_sigma(table, table.find(imt))}" for imt in shown]
    bases = [f"{imt}: {_basis(origin.basis[imt], through_rvt)}" for imt in shown if origin.basis]
    remainder = "the epistemic variance that the branches leave" if table.remainder_in_sigma else ""
    point = "closest point to the site" if table.lookup == CLOSEST else "hypocentre"
    magnitudes = [] if table.magnitudes is None else [f"{mag:g}" for mag in table.magnitudes]
    shifts = [f"{imt} {shift:+.3f}" for imt, shift in origin.constant_shift.items()]
    branches = origin.branches or "imported from HAZ45 files"
    if table.alternatives and np.ptp(table.weights) > 1e-9:
        branches += f", with weights from {table.weights.min():.3g} to {table.weights.max():.3g}"
    look_up = f"at the rupture's {point}; {table.interpolation} in space"
    return {
        "Backbone": table.backbone,
        "Residuals against": "\n".join(describe_residuals(table)),
        "IMTs": listing(map(_with_unit, shown), 60),
        "Averaged over": _averages(origin, shown),
        "Sites": _sites(table),
        "Stations nearby": "\n".join(describe_station(table, station) for station in nearby),
        "Realizations": f"{table.realizations} {branches}",
        "Seed": origin.seed,
        "Alternatives": _alternatives(table),
        "Site term" if table.is_site_only else "Site-specific term": origin.site_term,
        "Site terms (ln units)": describe_site_terms(table, shown),
        "Sigma (ln units)": "\n".join([*sigmas, origin.sigma or ""]).strip(),
        "Sigma's uncertainty": _sigma_classes(table, shown),
        "Total variance": _redivision(table, shown),
        "Added to sigma": remainder,
        "Basis in data": "\n".join(bases),
        "Look-up": "" if table.is_site_only else look_up,
        "Grid": "" if table.is_site_only else _grid(table),
        "Magnitudes": listing(magnitudes, 50),
        "Scales with": listing(table.covariates[1:], 20),
        "Spectral shape": origin.spectral_shape,
        "Variance": _variance(table),
        "Constant shift": listing(shifts, 60),
    }


def describe_table(table: Table, imts: Sequence[str] = ()) -> dict[str, str]:
    """Return a table's facts by heading, for all its IMTs or some."""
    shown = [table.imts[table.find(imt)] for imt in imts or table.imts]
    facts = _adjustments(table, shown) | table.origin.describe_inputs()
    return {heading: str(text) for heading, text in facts.items() if text not in (None, "")}
