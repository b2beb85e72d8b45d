"""A table in words, for `info` and for the report."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from oq_nonergodic import imts as names
from oq_nonergodic.errors import listing
from oq_nonergodic.io.provenance import describe_inputs
from oq_nonergodic.spectra.average import describe_periods
from oq_nonergodic.tables.gsim_texts import on_one_line
from oq_nonergodic.tables.layouts.parts import TermSamples
from oq_nonergodic.tables.layouts.patches import PatchSamples
from oq_nonergodic.tables.sigma import BACKBONE, SPLIT
from oq_nonergodic.tables.table import CLOSEST, Table

_MOST_STATIONS = 30


def _span(values: np.ndarray) -> str:
    low, high = f"{values.min():.3f}", f"{values.max():.3f}"
    return low if low == high else f"{low} to {high}"


def _sigma(table: Table, imt: int) -> str:
    sigma = table.sigma
    if sigma.kind == BACKBONE:
        return "the backbone's"
    tau, phi = sigma.tau[imt], sigma.phi[imt]
    total = _span(np.hypot(tau, phi))
    return f"{total} (tau {_span(tau)}, phi {_span(phi)})" if sigma.kind == SPLIT else total


def _basis(basis: dict[str, Any]) -> str:
    supported = f"{basis['support']:.0%} supported by data"
    if shares := basis.get("interpolated_from"):
        fitted = " and ".join(f"{imt} ({share:.0%})" for imt, share in shares.items())
        return f"interpolated from {fitted}; {supported}"
    if "interpolated_periods" in basis:
        return (
            f"the mean over its periods, {basis['interpolated_periods']} of them interpolated, "
            f"from {basis['informed_by']}; {supported}"
        )
    if added := basis.get("added"):
        counts = listing((f"{count:,} at {imt}" for imt, count in added.items()), 3)
        borrowed = f"what data at {basis['informed_by']} say and " if basis["informed_by"] else ""
        return f"the published prior, with {borrowed}added records ({counts}); {supported}"
    if basis["records"]:
        return f"fitted to {basis['records']:,} records"
    if not basis["informed_by"]:
        return "prior only, no data"
    own = (
        "no data of its own"
        if "RVT" in basis["informed_by"]
        else "the published prior, with no data of its own"
    )
    return f"{own}; {supported} at {basis['informed_by']}"


def _with_unit(imt: str) -> str:
    return f"{imt} in {names.unit(imt)}" if names.unit(imt) else imt


def _averages(about: dict[str, Any], shown: list[str]) -> str:
    periods, correlations = about.get("averaging_periods", {}), about.get("averaging_rho", {})
    return "\n".join(
        f"{imt}: {describe_periods(periods[imt])}"
        + (f"; corr_func {correlations[imt]}" if imt in correlations else "")
        for imt in shown
        if imt in periods
    )


def _sites(table: Table) -> str:
    sites, stations = table.sites, table.about.get("stations", {})

    def one(i: int) -> str:
        vs30 = "any Vs30" if np.isnan(sites.vs30[i]) else f"Vs30 {sites.vs30[i]:g} m/s"
        station = f", at station {stations[str(i)]}" if str(i) in stations else ""
        return f"{sites.name(i)}, {vs30}{station}"

    if len(sites) <= 10:
        return "\n".join(map(one, range(len(sites))))
    return f"{len(sites):,}, of which {len(stations)} at recording stations; the first is {one(0)}"


def describe_station(table: Table, nearby: dict[str, Any]) -> str:
    """Describe one entry of a table's about["nearby_stations"]."""
    terms = ", ".join(f"{m:+.2f} ± {sd:.2f} at {imt}" for imt, (m, sd) in nearby["terms"].items())
    site = table.sites.name(nearby["site"])
    if len(table.sites.sharing(nearby["site"])) > 1:
        site += f" at {table.sites.vs30[nearby['site']]:g} m/s"
    return (
        f"{nearby['station']}, {1000 * nearby['km']:,.0f} m from {site} "
        f"(Vs30 {nearby['vs30']:g} m/s, {nearby['records']} records, site-specific term {terms})"
    )


def describe_residuals(table: Table) -> list[str]:
    """Return a line on the ln residuals against each backbone that has means of its own."""
    lines, reworked = [], table.about.get("reworked", ())
    for backbone, by_imt in zip(table.corrected_backbones, reworked, strict=False):
        means, sds = np.array(list(by_imt.values())).T
        lines.append(f"{on_one_line(backbone)}: mean {_span(means)}, sd {_span(sds)}")
    return lines


def _grid(table: Table) -> str:
    grid, reach = table.grid, table.about.get("max_distance")
    layout = "sampled parts" if isinstance(table.values, TermSamples) else "net adjustments"
    if isinstance(table.values, PatchSamples):
        layout = f"{table.values.path.shape[2]:,} patches"
    text = (
        f"{layout} on {grid.columns} by {grid.rows} nodes, {grid.lon_step:g}° by {grid.lat_step:g}°"
    )
    return text + (f", for a maximum_distance up to {reach:g} km" if reach else "")


def _variance(table: Table) -> str:
    """Say how response spectra from Fourier terms are scaled."""
    if table.anchor is None:
        return "as RVT gives it from the Fourier model" if "spectral_shape" in table.about else ""
    scaled = "sigma and the branches divide" if table.anchor.sets_sigma else "the branches share"
    low, high = table.about["constant_weights"]
    constants = f"{low:.0%}" if low == high else f"{low:.0%} to {high:.0%}"
    return (
        f"with no data, {scaled} each backbone's own, and the mean factor is 0; the sites take "
        f"{constants} of the model's constants"
    )


def _adjustments(table: Table, shown: list[str]) -> dict[str, object]:
    about = table.about
    nearby = about.get("nearby_stations", [])[:_MOST_STATIONS]
    sigmas = [f"{imt}: {_sigma(table, table.find(imt))}" for imt in shown]
    bases = [f"{imt}: {_basis(about['data'][imt])}" for imt in shown] if "data" in about else []
    remainder = "the epistemic variance that the branches leave" if table.remainder_in_sigma else ""
    point = "closest point to the site" if table.lookup == CLOSEST else "hypocentre"
    magnitudes = [] if table.magnitudes is None else [f"{mag:g}" for mag in table.magnitudes]
    shifts = [f"{imt} {shift:+.3f}" for imt, shift in about.get("constant_shift", {}).items()]
    branches = about.get("branches", "imported from HAZ45 files")
    return {
        "Backbone": table.backbone,
        "Residuals against": "\n".join(describe_residuals(table)),
        "IMTs": listing(map(_with_unit, shown), 60),
        "Averaged over": _averages(about, shown),
        "Sites": _sites(table),
        "Stations nearby": "\n".join(describe_station(table, station) for station in nearby),
        "Realizations": f"{table.realizations} {branches}",
        "Seed": about.get("seed"),
        "Site-specific term": about.get("site_term"),
        "Sigma (ln units)": "\n".join([*sigmas, about.get("sigma", "")]).strip(),
        "Added to sigma": remainder,
        "Basis in data": "\n".join(bases),
        "Look-up": f"at the rupture's {point}; {table.interpolation} in space",
        "Grid": _grid(table),
        "Magnitudes": listing(magnitudes, 50),
        "Scales with": listing(table.covariates[1:], 20),
        "Spectral shape": about.get("spectral_shape"),
        "Variance": _variance(table),
        "Constant shift": listing(shifts, 60),
    }


def _inputs(about: dict[str, Any]) -> dict[str, object]:
    facts: dict[str, object] = {"Imported from": describe_inputs(about.get("imported", []))}
    if "file" in about.get("own_site_terms", {}):
        facts["Site terms"] = describe_inputs([about["own_site_terms"]])
    if "psa_residuals" in about:
        facts["PSA residuals"] = describe_inputs([about["psa_residuals"]])
    if model := about.get("model"):
        facts["Model"] = f"{model['preset']} against {model['backbone']}"
        facts["Model's file"] = describe_inputs([model]) if "file" in model else ""
        facts["Model's data"] = describe_inputs(model.get("flatfiles", []))
        facts["Credit"] = model.get("credit")
    return facts


def describe_table(table: Table, imts: Sequence[str] = ()) -> dict[str, str]:
    """Return a table's facts by heading, for all its IMTs or some."""
    shown = [table.imts[table.find(imt)] for imt in imts or table.imts]
    facts = _adjustments(table, shown) | _inputs(table.about)
    return {heading: str(text) for heading, text in facts.items() if text not in (None, "")}
