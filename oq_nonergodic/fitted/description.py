"""A model in words and numbers, for `info` and `fit`."""

import numpy as np

from oq_nonergodic import progress
from oq_nonergodic.errors import listing
from oq_nonergodic.fitted import diagnostics
from oq_nonergodic.fitted.model import Fit, Model
from oq_nonergodic.io.provenance import describe_inputs, describe_reading
from oq_nonergodic.model import magnitudes
from oq_nonergodic.model.terms import CELL, EVENT, PHI, STATION

#: The constants take a solve for each IMT, so they are shown for models with few.
_MOST_SOLVED = 4
_SDS_FOR_90_PERCENT = 1.645


def _hyperparameter(fit: Fit, name: str, unit: str) -> str:
    value, interval = fit.values[name], "held"
    if name in fit.estimate.log_sd:
        factor = np.exp(_SDS_FOR_90_PERCENT * fit.estimate.log_sd[name])
        interval = f"90%: {value / factor:.3g} to {value * factor:.3g}"
    weak = "; not constrained by the data" if name in fit.estimate.unconstrained else ""
    return f"{name} = {value:.3g}{unit} ({interval}{weak})"


def _sigma(model: Model, fit: Fit) -> str:
    if not model.structure.tapers:
        return f"sigma {np.hypot(fit.tau, fit.phi):.3f}"
    small, large = np.hypot(*fit.tau_and_phi(np.array([magnitudes.SMALL, magnitudes.LARGE])))
    return (
        f"sigma {small:.3f} at M {magnitudes.SMALL:g}, and {large:.3f} from M {magnitudes.LARGE:g}"
    )


def _fit(model: Model, imt: str, with_constants: bool) -> str:
    fit, structure = model.fits[imt], model.structure
    assert fit.data is not None
    lines = [f"{fit.data.count:,} records of {len(fit.data.events)} events; {_sigma(model, fit)}"]
    for term in structure.terms:
        if not term.is_coefficient:
            lines.append(_hyperparameter(fit, term.sd, " /km" if term.index == CELL else ""))
        for name in term.lengths:
            unit = "magnitude units" if name == term.magnitude_length else structure.metric
            lines.append(_hyperparameter(fit, name, f" {unit}"))
    ratios = [name for taper in structure.tapers for name in magnitudes.taper_powers(taper)]
    lines += [_hyperparameter(fit, name, "") for name in (PHI, *ratios)]
    if with_constants:
        for term, (mean, sd) in model.evidence.coefficients(imt).items():
            lines.append(f"{term.name} = {mean:+.3f} ± {sd:.3f}")
    if not fit.estimate.converged:
        lines.append("The search did not converge.")
    return "\n".join(lines)


def _network(model: Model) -> str:
    network = model.network
    text = f"{network.size(EVENT):,} events, {network.size(STATION):,} stations"
    if model.structure.has_cells:
        text += f", {network.size(CELL):,} cells of {model.structure.cell_size:g}°"
    return text


def describe_model(model: Model, every_constant: bool = False) -> dict[str, str]:
    """Return a model's facts by heading. With many IMTs, the constants only if asked for."""
    structure = model.structure
    steps = "two steps" if any(fit.first_step for fit in model.fits.values()) else "joint"
    terms = listing((term.name for term in structure.terms), 30)
    distances = {term.covariate.partition("@")[2] for term in structure.terms} - {""}
    regions = [f"{len(found.names)} for {index}" for index, found in structure.regions.items()]
    without_data = [imt for imt in model.fits if not model.records_at(imt)]
    facts = {
        "Backbone": model.backbone,
        "Terms": f"{structure.preset}, {steps}: {terms}",
        "Distance": listing(distances),
        "Network": _network(model),
        "Regions": listing(regions),
        "Data": describe_inputs(model.provenance.get("flatfiles", [])),
        **describe_reading(model.provenance.get("flatfiles", [])),
        "Credit": model.provenance.get("credit", ""),
        **model.evidence.facts(),
        "Warnings": "\n".join(diagnostics.lasting_warnings(model)),
        "Prior only, no data": listing(without_data, 60),
    }
    fitted = [imt for imt, fit in model.fits.items() if fit.data]
    with_constants = every_constant or len(fitted) <= _MOST_SOLVED
    is_slow = with_constants and model.evidence.solver == "records"
    solving = progress.steps(fitted, "Solving IMTs") if is_slow else fitted
    facts |= {imt: _fit(model, imt, with_constants) for imt in solving}
    return {heading: text for heading, text in facts.items() if text}
