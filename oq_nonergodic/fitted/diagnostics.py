"""Warnings about a fitted model: where it rests on its prior, or goes beyond its data."""

import numpy as np

from oq_nonergodic.errors import listing
from oq_nonergodic.fitted.classes import each_class
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.fitted.term_space import faded
from oq_nonergodic.model import covariates, french, magnitudes
from oq_nonergodic.model.sequences import TIME
from oq_nonergodic.model.terms import EVENT
from oq_nonergodic.notices import Notice

#: A correction outside the data's magnitudes is worth a warning from this size, in ln units.
_NOTABLE = 0.1
_HAZARD_MAGNITUDES = np.arange(4.5, 8.01, 0.5)
_HAZARD_DISTANCES = 10.0, 30.0, 100.0
#: With fewer large earthquakes, how sds depend on magnitude is mostly the prior's.
_FEWEST_LARGE = 3


def _fixed_correction(model: Model, imt: str, mag: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """Return the shift in ln median that the model's coefficients give, such as the intercept.

    It is for strike-slip ruptures at 10 km depth, and a site with a Vs30 of 500 m/s. If the
    constants fade, it is what is left of them.
    """
    scenarios = {"mag": mag, "rrup": distance, "rjb": distance}
    typical = {"hypo_depth": 10, "vs30": 500, "rake": 0}
    total = np.zeros(len(mag))
    for term, (mean, _) in model.evidence.coefficients(imt).items():
        total += mean * covariates.evaluate(term.covariate, scenarios | typical, len(mag))
    return total * np.interp(mag, magnitudes.KNOTS, faded.weights_at_knots(model, imt))


def fading_remedy(model: Model) -> str:
    """Return the sentence that ends a warning on constants at large magnitudes, or "" for none.

    There is none if they fade already, nor for the French model, which stays as it was published.
    """
    is_published = model.backbone == french.BACKBONE and "credit" in model.provenance
    if model.structure.fades_constants or is_published:
        return ""
    how = "run `oq-nonergodic refit`" if model.kept else "fit the model with --fade-constants"
    return f" To return to the backbone at large magnitudes, {how}."


def extrapolation_warnings(model: Model) -> list[Notice]:
    """Warn where a fitted magnitude scaling moves the median outside the recorded magnitudes."""
    scaling = [t.name for t in model.structure.terms if "mag" in covariates.needs(t.covariate)]
    given = []
    for imt, fit in model.fits.items():
        if not (scaling and fit.data):
            continue
        recorded = model.network.places[EVENT]["size"].to_numpy()[fit.data.events]
        smallest, largest = recorded.min(), recorded.max()
        beyond = np.abs(_HAZARD_MAGNITUDES - np.clip(_HAZARD_MAGNITUDES, smallest, largest)) > 0.1
        grid = np.meshgrid(_HAZARD_MAGNITUDES[beyond], _HAZARD_DISTANCES)
        mag, distance = grid[0].ravel(), grid[1].ravel()
        shift = _fixed_correction(model, imt, mag, distance)
        if len(mag) and np.abs(shift).max() > _NOTABLE:
            worst = np.abs(shift).argmax()
            text = (
                f"the fixed corrections move the median by {shift[worst]:+.2f} ln at "
                f"M {mag[worst]:g} and {distance[worst]:g} km, outside the data's magnitudes "
                f"({smallest:.1f} to {largest:.1f}). Hold them with --hold "
                f"{' '.join(scaling)} to keep the backbone's scaling."
            )
            text += fading_remedy(model) if mag[worst] > largest else ""
            given.append(Notice("scaling-extrapolated", text, concerns=imt))
    return given


def magnitude_warnings(model: Model) -> list[Notice]:
    """Warn where tau and phi depend on magnitude, but few large earthquakes were recorded."""
    if model.backbones:
        return [one for own in each_class(model).values() for one in magnitude_warnings(own)]
    if not model.structure.tapers:
        return []
    is_large = model.network.places[EVENT]["size"].to_numpy() >= magnitudes.LARGE
    lacking = [imt for imt in model.fits if is_large[model.events_at(imt)].sum() < _FEWEST_LARGE]
    if not lacking:
        return []
    terms_too = model.evidence.terms_follow_magnitude
    others = " So does the size of the repeatable terms." if terms_too else ""
    records = f"{model.structure.tectonic_class} records".strip()
    text = (
        f"The {records} have fewer than {_FEWEST_LARGE} earthquakes of M {magnitudes.LARGE:g} and "
        f"above at {listing(lacking, 4)}. Tau and phi at such magnitudes rest largely on a prior "
        f"from California, Italy and New Zealand.{others}"
    )
    return [Notice("few-large-earthquakes", text)]


def _old_extrapolation(model: Model) -> list[Notice]:
    """Warn of a stored model of paths from before its constants faded. It keeps its numbers."""
    if not model.structure.keeps_records or model.structure.fades_constants:
        return []
    text = (
        "This model of paths extrapolates to large magnitudes in the old way. Its constant terms "
        "apply in full at every magnitude, so two or three large earthquakes can set the median "
        "of all future ones, and its sigma there may be too low. Run `oq-nonergodic refit` on it, "
        "which needs no flatfile, and build its tables again."
    )
    return [Notice("old-extrapolation", text)]


def has_old_hyperparameters(model: Model) -> bool:
    """Tell whether a model of paths has hyperparameters from before sequences and sigma's prior."""
    has_sequences = any(term.by_sequence for term in model.structure.terms)
    has_prior = any(fit.estimate.sigma_log_sd for fit in model.fits.values())
    return model.structure.keeps_records and not (has_sequences or has_prior)


def _old_hyperparameters(model: Model) -> list[Notice]:
    if not (model.structure.fades_constants and has_old_hyperparameters(model)):
        return []
    text = (
        "This model holds the hyperparameters of one that extrapolates in the old way. Its "
        "constants fade, but it has no terms for sequences, and its sigma may be too low at large "
        "magnitudes. Run `oq-nonergodic refit` on it, or on the held model and fit again."
    )
    return [Notice("old-hyperparameters", text)]


def sequence_warnings(model: Model) -> list[Notice]:
    """Warn where a model of paths had to form its sequences without dates."""
    if not (model.kept and model.structure.locates_records):
        return []
    records = model.kept.records
    is_dated = records.reindex(columns=[TIME])[TIME].notna().groupby(records["event_id"]).any()
    if is_dated.all():
        return []
    text = (
        f"The model has no date for {(~is_dated).sum():,} of its {len(is_dated):,} earthquakes, so "
        "they are grouped into sequences by place alone. That can join earthquakes that are years "
        "apart, and keeps what they share in sigma. If you have origin times, fit a flatfile with "
        "them."
    )
    return [Notice("sequences-by-place", text)]


def lasting_warnings(model: Model) -> list[Notice]:
    """Return the warnings that are repeated with every table and prediction from a model."""
    of_age = _old_extrapolation(model) + _old_hyperparameters(model)
    return of_age + model.evidence.lasting_notices() + magnitude_warnings(model)


def _unconstrained(model: Model) -> list[Notice]:
    weak: dict[str, list[str]] = {}
    for imt in model.fits:
        for name in model.evidence.unconstrained(imt):
            if not name.endswith("_ratio"):  # `magnitude_warnings` speaks for those
                weak.setdefault(name, []).append(imt)
    return [
        Notice(
            "unconstrained-by-data",
            f"The data do not constrain {name} at {listing(where, 4)}: it rests on its prior.",
        )
        for name, where in weak.items()
    ]


def warnings(model: Model) -> list[Notice]:
    """Return the warnings that a new fit gives, such as a search that did not converge."""
    text = (
        "the search for the hyperparameters did not converge. Leave weak terms out with --without, "
        "or hold them with --hyperparameters."
    )
    unconverged = [
        Notice("fit-not-converged", text, concerns=imt)
        for imt, fit in model.fits.items()
        if not fit.estimate.converged
    ]
    weak = _unconstrained(model) + sequence_warnings(model) + _old_hyperparameters(model)
    return unconverged + weak + magnitude_warnings(model) + extrapolation_warnings(model)
