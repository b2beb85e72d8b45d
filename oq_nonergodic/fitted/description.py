"""A model in words and numbers, for `info` and `fit`."""

import numpy as np

from oq_nonergodic import progress
from oq_nonergodic.errors import listing
from oq_nonergodic.fitted import diagnostics
from oq_nonergodic.fitted.classes import each_class, labelled, own_events
from oq_nonergodic.fitted.model import Fit, Model
from oq_nonergodic.io.provenance import describe_inputs, describe_reading
from oq_nonergodic.model import magnitudes
from oq_nonergodic.model.terms import CELL, EVENT, PHI, SEQUENCE, STATION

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
    sd = f" ± {large * fit.estimate.sigma_log_sd:.3f}" if fit.estimate.sigma_log_sd else ""
    return (
        f"sigma {small:.3f} at M {magnitudes.SMALL:g}, "
        f"and {large:.3f}{sd} from M {magnitudes.LARGE:g}"
    )


def _counts(model: Model, imt: str) -> str:
    fit = model.fits[imt]
    assert fit.data is not None
    return f"{fit.data.count:,} records of {len(fit.data.events)} events; {_sigma(model, fit)}"


def _constants(model: Model, imt: str) -> list[str]:
    by_term = model.evidence.coefficients(imt)
    return [f"{term.name} = {mean:+.3f} ± {sd:.3f}" for term, (mean, sd) in by_term.items()]


def _in_one_line(model: Model, imt: str, constants: list[str]) -> str:
    """Give an IMT's counts and sigma, its first constant, and any failure to converge."""
    fit = model.fits[imt]
    tau, phi = fit.tau_and_phi(np.array(magnitudes.LARGE))  # of the sigma that `_counts` ends with
    parts = [f"{_counts(model, imt)} (tau {tau:.3f}, phi {phi:.3f})", *constants[:1]]
    return "; ".join(parts if fit.estimate.converged else [*parts, "did not converge"])


def _in_full(model: Model, imt: str, constants: list[str]) -> str:
    fit, structure = model.fits[imt], model.structure
    lines = [_counts(model, imt)]
    for term in structure.terms:
        if not term.is_coefficient:
            lines.append(_hyperparameter(fit, term.sd, " /km" if term.index == CELL else ""))
        for name in term.lengths:
            unit = "magnitude units" if name == term.magnitude_length else structure.metric
            lines.append(_hyperparameter(fit, name, f" {unit}"))
    ratios = [name for taper in structure.tapers for name in magnitudes.taper_powers(taper)]
    lines += [_hyperparameter(fit, name, "") for name in (PHI, *ratios)]
    lines += constants
    if not fit.estimate.converged:
        lines.append("The search did not converge.")
    return "\n".join(lines)


def _network(model: Model) -> str:
    network = model.network
    text = f"{network.size(EVENT):,} events, {network.size(STATION):,} stations"
    if model.kept and model.structure.locates_records:
        text += f", {model.kept.records[SEQUENCE].nunique():,} sequences"
    if model.structure.has_cells:
        text += f", {network.size(CELL):,} cells of {model.structure.cell_size:g}°"
    return text


def _fading(model: Model) -> str:
    """Say with which weights predictions take the constants, at the IMT with most records."""
    if not model.structure.fades_constants:
        return ""
    if model.backbones:
        return "\n".join(f"{name}: {_fading(own)}" for name, own in each_class(model).items())
    imt = max(model.fits, key=model.records_at)
    pairs = zip(model.evidence.fading(imt), magnitudes.KNOTS, strict=True)
    weights = ", ".join(f"{weight:.2g} at M {knot:g}" for weight, knot in pairs)
    return f"They fade with magnitude. At {imt}, a prediction takes them times {weights}."


def _classes(model: Model) -> str:
    """Count each tectonic class's records, and say which terms the classes share."""
    if not (model.kept and model.backbones):
        return ""
    counts = [
        f"{name}: {len(model.kept.own(own.structure).records):,} records of "
        f"{len(own_events(own)):,} events"
        for name, own in each_class(model).items()
    ]
    shared = listing(term.name for term in model.structure.terms if term.is_shared) or "none"
    return "\n".join([*counts, f"Shared terms: {shared}. Each class has its own of the others."])


def describe_model(
    model: Model, every_constant: bool = False, in_full: bool = True
) -> dict[str, str]:
    """Return a model's facts by heading, and then each fitted IMT's estimates by that IMT.

    The constants take a solve for each IMT, so a model with many IMTs shows them only with
    ``every_constant``. Unless ``in_full``, each IMT takes one line. A model of several tectonic
    classes has each IMT once for each class, as in "PGA, slab".
    """
    structure = model.structure
    steps = "two steps" if any(fit.first_step for fit in model.fits.values()) else "joint"
    terms = listing((term.name for term in structure.terms), 30)
    distances = {term.covariate.partition("@")[2] for term in structure.terms} - {""}
    regions = [f"{len(own.names)} for {index}" for index, own in structure.regions.items()]
    without_data = [imt for imt in model.fits if not model.records_at(imt)]
    facts = {
        "Backbone": "\n".join(map(": ".join, model.backbones.items())) or model.backbone,
        "Tectonic classes": _classes(model),
        "Terms": f"{structure.preset}, {steps}: {terms}",
        "Distance": listing(distances),
        "Network": _network(model),
        "Constants": _fading(model),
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
    describe = _in_full if in_full else _in_one_line
    classes = each_class(model)
    for imt in solving:
        for name, own in classes.items():
            if own.records_at(imt):
                constants = _constants(own, imt) if with_constants else []
                facts[labelled(imt, name)] = describe(own, imt, constants)
    return {heading: text for heading, text in facts.items() if text}
