"""A model in words and numbers, for `info` and `fit`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from oq_nonergodic.errors import listing
from oq_nonergodic.model import diagnostics
from oq_nonergodic.model.model import Model
from oq_nonergodic.model.terms import CELL, CONSTANT, EVENT, PHI, STATION

#: The constants take a solve for each IMT, so they are shown for models with few.
_MOST_SOLVED = 4


def describe_sources(sources: Sequence[Mapping[str, Any]]) -> str:
    """Return a line for each input file, with its ranges if it is a flatfile, and its checksum."""

    def one(source: Mapping[str, Any]) -> str:
        held = ""
        if "records" in source:
            (low, high), far = source["mag"], source["rrup"][1]
            held = f" {source['records']:,} records, M {low:g} to {high:g}, up to {far:.0f} km;"
        return f"{source['file']}:{held} SHA-256 {source['sha256']}"

    return "\n".join(map(one, sources))


def _hyperparameters(model: Model, imt: str, with_constants: bool) -> str:
    fit, structure = model.fits[imt], model.structure
    assert fit.data is not None
    units = {term.length: f" {structure.metric}" for term in structure.terms}
    units |= {term.sd: " /km" for term in structure.terms if term.index == CELL}
    varying = [t for t in structure.terms if t.index != CONSTANT]
    lines = [
        f"{fit.data.count:,} records of {len(fit.data.events)} events; sigma "
        f"{np.hypot(fit.tau, fit.phi):.3f}"
    ]
    for name in [name for t in varying for name in (t.sd, t.length) if name in fit.values] + [PHI]:
        value, spread = fit.values[name], fit.estimate.log_sd.get(name)
        interval = "held"
        if spread is not None:
            factor = np.exp(1.645 * spread)
            interval = f"90%: {value / factor:.3g} to {value * factor:.3g}"
        weak = "; not constrained by the data" if name in fit.estimate.unconstrained else ""
        lines.append(f"{name} = {value:.3g}{units.get(name, '')} ({interval}{weak})")
    for term, (mean, sd) in diagnostics.coefficients(model, imt).items() if with_constants else ():
        lines.append(f"{term.name} = {mean:+.3f} ± {sd:.3f}")
    return "\n".join(lines + ["The search did not converge."] * (not fit.estimate.converged))


def describe_model(model: Model) -> dict[str, str]:
    """Return a model's facts by heading."""
    structure, network = model.structure, model.network
    fitted = [imt for imt, fit in model.fits.items() if fit.data]
    distances = {term.covariate.partition("@")[2] for term in structure.terms} - {""}
    two_steps = any(fit.first_step for fit in model.fits.values())
    added = {imt: model.added.count_at(imt) for imt in model.fits} if model.added else {}
    facts = {
        "Backbone": model.backbone,
        "Terms": f"{structure.preset}, {'two steps' if two_steps else 'joint'}: "
        + listing((t.name for t in structure.terms), 30),
        "Distance": listing(distances),
        "Network": f"{network.size(EVENT):,} events, {network.size(STATION):,} stations"
        + (
            f", {network.size(CELL):,} cells of {structure.cell_size:g}°"
            if structure.has_cells
            else ""
        ),
        "Regions": listing(
            f"{len(regions.names)} for {index}" for index, regions in structure.regions.items()
        ),
        "Data": describe_sources(model.provenance.get("flatfiles", [])),
        "Credit": model.provenance.get("credit", ""),
        "Added by updates": listing(
            (f"{n:,} records at {imt}" for imt, n in added.items() if n), 60
        ),
        "Warnings": "\n".join(diagnostics.overlap_warnings(model)),
        "Prior only, no data": listing(
            (imt for imt in model.fits if not model.records_at(imt)), 60
        ),
    }
    facts |= {imt: _hyperparameters(model, imt, len(fitted) <= _MOST_SOLVED) for imt in fitted}
    return {heading: text for heading, text in facts.items() if text}
