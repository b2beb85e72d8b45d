"""A table in words, for `info` and for the report."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from oq_nonergodic import imts as names
from oq_nonergodic.errors import listing
from oq_nonergodic.model import french
from oq_nonergodic.model.description import describe_sources
from oq_nonergodic.tables.parts import Parts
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
    parts = (
        f" (tau {_span(sigma.tau[imt])}, phi {_span(sigma.phi[imt])})"
        if sigma.kind == SPLIT
        else ""
    )
    return _span(np.hypot(sigma.tau[imt], sigma.phi[imt])) + parts


def _basis(basis: dict[str, Any]) -> str:
    if added := basis.get("added"):
        counts = listing((f"{count:,} at {imt}" for imt, count in added.items()), 3)
        borrowed = f"what data at {basis['informed_by']} say and " if basis["informed_by"] else ""
        return (
            f"the published prior, with {borrowed}added records ({counts}); "
            f"{basis['support']:.0%} supported by data"
        )
    if basis["records"]:
        return f"fitted to {basis['records']:,} records"
    if not basis["informed_by"]:
        return "prior only, no data"
    own = (
        "no data of its own"
        if "RVT" in basis["informed_by"]
        else "the published prior, with no data of its own"
    )
    return f"{own}; {basis['support']:.0%} supported by data at {basis['informed_by']}"


def _sites(table: Table) -> str:
    sites, stations = table.sites, table.about.get("stations", {})

    def one(i: int) -> str:
        vs30 = "any Vs30" if np.isnan(sites.vs30[i]) else f"Vs30 {sites.vs30[i]:g} m/s"
        return f"{sites.name(i)}, {vs30}" + (
            f", at station {stations[str(i)]}" if str(i) in stations else ""
        )

    if len(sites) <= 10:
        return "\n".join(map(one, range(len(sites))))
    return f"{len(sites):,}, of which {len(stations)} at recording stations; the first is {one(0)}"


def _nearby_station(table: Table, nearby: dict[str, Any]) -> str:
    terms = ", ".join(f"{m:+.2f} ± {sd:.2f} at {imt}" for imt, (m, sd) in nearby["terms"].items())
    site = table.sites.name(nearby["site"])
    return (
        f"{nearby['station']}, {1000 * nearby['km']:,.0f} m from {site} "
        f"(Vs30 {nearby['vs30']:g} m/s, {nearby['records']} records, site-specific term {terms})"
    )


def cautions(table: Table) -> list[str]:
    """Return what may make a table's numbers other than its user thinks."""
    about = table.about
    found = list(about.get("model_warnings", ()))
    unused = [
        n for n in about.get("nearby_stations", ()) if str(n["site"]) not in about["stations"]
    ]
    if unused:
        closest = sorted(unused, key=lambda nearby: nearby["km"])
        found.append(
            "The site-specific term is the prior's, not that of a recording station nearby: "
            f"{listing((_nearby_station(table, nearby) for nearby in closest), 5)}. If a site "
            "responds as its station does, rebuild the table with --station NAME."
        )
    if "model" not in about:
        return found
    in_sigma = about["site_term"] == "left in sigma"
    if about["stations"] and about["site_term"] != "sampled":
        found.append(
            f"The site-specific term is {about['site_term']}, so what the recordings at "
            f"{listing(about['stations'].values())} say of it is not used."
        )
    if in_sigma and table.sigma.kind == BACKBONE:
        found.append(
            "The site-specific term is left in the backbone's own sigma. If that is a "
            "single-station sigma, the term is missing: give --sigma as numbers instead."
        )
    if about.get("follows_ruptures"):
        return found
    if about["model"]["preset"] == "sung" or "spectral_shape" in about:
        found.append(
            "This table of version 1 measures a path to the rupture's grid node, not by its "
            "Rrup. That matters most beside long faults with the hypocentre look-up. Rebuild it."
        )
    if in_sigma and about["sigma"].startswith("given") and table.sigma.kind != BACKBONE:
        found.append(
            "This table of version 1 has the site-specific term neither in its branches nor added "
            "to the given sigma. Rebuild it, unless that sigma includes the term."
        )
    if (
        about["model"].get("credit")
        and about["model"]["backbone"] == french.BACKBONE
        and len(about["model"]["flatfiles"]) > 1
    ):
        found.append(
            "This table of version 1 comes from an updated French model. If the update had "
            "frequencies other than 5 Hz, those near them lack the French records. Rebuild it."
        )
    return found


def _grid(table: Table) -> str:
    grid, reach = table.grid, table.about.get("max_distance")
    layout = "sampled parts" if isinstance(table.values, Parts) else "net adjustments"
    text = (
        f"{layout} on {grid.columns} by {grid.rows} nodes, {grid.lon_step:g}° by {grid.lat_step:g}°"
    )
    return text + (f", for a maximum_distance up to {reach:g} km" if reach else "")


def describe_table(table: Table, imts: Sequence[str] = ()) -> dict[str, str]:
    """Return a table's facts by heading, for all its IMTs or some."""
    about, shown = table.about, [table.find(imt) for imt in imts or table.imts]
    point = "closest point to the site" if table.lookup == CLOSEST else "hypocentre"
    magnitudes = table.magnitudes
    facts = {
        "Backbone": table.backbone,
        "IMTs": listing((f"{table.imts[i]} in {names.unit(table.imts[i])}" for i in shown), 60),
        "Sites": _sites(table),
        "Stations nearby": "\n".join(
            _nearby_station(table, nearby)
            for nearby in about.get("nearby_stations", [])[:_MOST_STATIONS]
        ),
        "Realizations": f"{table.realizations} "
        + about.get("branches", "imported from HAZ45 files"),
        "Seed": about.get("seed"),
        "Site-specific term": about.get("site_term"),
        "Sigma (ln units)": "\n".join(
            [*(f"{table.imts[i]}: {_sigma(table, i)}" for i in shown), about.get("sigma", "")]
        ).strip(),
        "Added to sigma": "the epistemic variance that the branches leave"
        if table.remainder_in_sigma
        else None,
        "Basis in data": "\n".join(
            f"{table.imts[i]}: {_basis(about['data'][table.imts[i]])}"
            for i in shown
            if "data" in about
        ),
        "Look-up": f"at the rupture's {point}; {table.interpolation} in space",
        "Grid": _grid(table),
        "Magnitudes": None if magnitudes is None else listing((f"{m:g}" for m in magnitudes), 50),
        "Scales with": listing(table.covariates[1:], 20),
        "Spectral shape": about.get("spectral_shape"),
        "Constant shift": listing(
            (f"{imt} {shift:+.3f}" for imt, shift in about.get("constant_shift", {}).items()), 60
        ),
        "Imported from": describe_sources(about.get("imported", [])),
        "PSA residuals": describe_sources(
            [about["psa_residuals"]] if "psa_residuals" in about else []
        ),
    }
    if model := about.get("model"):
        facts |= {
            "Model": f"{model['preset']} against {model['backbone']}",
            "Model's file": describe_sources([model] if "file" in model else []),
            "Model's data": describe_sources(model.get("flatfiles", [])),
            "Credit": model.get("credit"),
        }
    return {heading: str(text) for heading, text in facts.items() if text not in (None, "")}
