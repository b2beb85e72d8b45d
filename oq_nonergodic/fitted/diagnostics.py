"""What a user should know about a model."""

import logging

import numpy as np

from oq_nonergodic.errors import listing
from oq_nonergodic.fitted.borrowing import group_of
from oq_nonergodic.fitted.evidence.record_posterior import posterior_at
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.fitted.moments import level_moments
from oq_nonergodic.inference.linear_system import Unknowns
from oq_nonergodic.model import covariates, magnitudes
from oq_nonergodic.model.terms import EVENT, Term

#: A correction outside the data's magnitudes is worth a warning from this size, in ln units.
_NOTABLE = 0.1
_HAZARD_MAGNITUDES = np.arange(4.5, 8.01, 0.5)
_HAZARD_DISTANCES = 10.0, 30.0, 100.0
#: With fewer large earthquakes, how sds depend on magnitude is mostly the prior's.
_FEWEST_LARGE = 3
log = logging.getLogger(__name__)


def coefficients(model: Model, imt: str) -> dict[Term, tuple[float, float]]:
    """Return the posterior mean and sd of the terms that are constants."""
    if model.kept:
        return posterior_at(model, imt).solution.coefficients
    levels = {term: np.zeros(1, int) for term in model.structure.terms if term.is_coefficient}
    by_term = level_moments(model, group_of(model, imt), imt, model.network, levels)
    return {
        term: (float(moments.total_mean[0]), float(moments.total_sd[0]))
        for term, moments in by_term.items()
    }


def _fixed_correction(model: Model, imt: str, mag: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """Return the sum of the constants' terms for strike-slip ruptures and a typical site."""
    scenarios = {"mag": mag, "rrup": distance, "rjb": distance}
    typical = {"hypo_depth": 10, "vs30": 500, "rake": 0}
    total = np.zeros(len(mag))
    for term, (mean, _) in coefficients(model, imt).items():
        total += mean * covariates.evaluate(term.covariate, scenarios | typical, len(mag))
    return total


def extrapolation_warnings(model: Model) -> list[str]:
    """Say where corrections to the magnitude scaling move predictions that no data support."""
    scaling = [t.name for t in model.structure.terms if "mag" in covariates.needs(t.covariate)]
    messages = []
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
            messages.append(
                f"{imt}: the fixed corrections move the median by {shift[worst]:+.2f} ln at "
                f"M {mag[worst]:g} and {distance[worst]:g} km, outside the data's magnitudes "
                f"({smallest:.1f} to {largest:.1f}). Hold them with --hold "
                f"{' '.join(scaling)} to keep the backbone's scaling."
            )
    return messages


def overlap_warnings(model: Model) -> list[str]:
    """Say where added records cannot be told from those that the model has at other IMTs."""
    if (added := model.added) is None:
        return []
    fitted = {imt: fit.data for imt, fit in model.fits.items() if fit.data}
    if (added.record < 0).any():
        events = [model.events_at(imt) for imt in {*fitted, *added.residuals}]
        if len(np.unique(np.concatenate(events))) == sum(map(len, events)):
            return []
        return [
            "The model was updated in format version 1, which did not keep which records its "
            "frequencies share. Some may count twice, or not at all, away from their own "
            "frequency. Repeat that update with its flatfile."
        ]
    return [
        f"{twice:,} added records were already counted at {imt}. At their new frequencies they "
        "count as independent of that, which understates the uncertainty a little."
        for imt, data in fitted.items()
        if (twice := added.among(data, model.structure, model.network).sum())
    ]


def magnitude_warnings(model: Model) -> list[str]:
    """Say where sds depend on magnitude, and too few large earthquakes tell how."""
    if not model.structure.tapers:
        return []
    is_large = model.network.places[EVENT]["size"].to_numpy() >= magnitudes.LARGE
    lacking = [imt for imt in model.fits if is_large[model.events_at(imt)].sum() < _FEWEST_LARGE]
    if not lacking:
        return []
    others = " So does the size of the repeatable terms." if model.kept else ""
    return [
        f"The records have fewer than {_FEWEST_LARGE} earthquakes of M {magnitudes.LARGE:g} and "
        f"above at {listing(lacking, 4)}. Tau and phi at such magnitudes rest largely on a prior "
        f"from California, Italy and New Zealand.{others}"
    ]


def lasting_warnings(model: Model) -> list[str]:
    """Return the warnings that go with whatever is made from a model."""
    return overlap_warnings(model) + magnitude_warnings(model)


def _unconstrained(model: Model) -> list[str]:
    weak: dict[str, list[str]] = {}
    for imt, fit in model.fits.items():
        if fit.data:
            unknowns = Unknowns.of(model.structure, model.network, model.structure.terms, fit.data)
            unseen = [term.name for term in model.structure.terms if term not in unknowns.terms]
            for name in (*fit.estimate.unconstrained, *unseen):
                if not name.endswith("_ratio"):  # `magnitude_warnings` speaks for those
                    weak.setdefault(name, []).append(imt)
    return [
        f"The data do not constrain {name} at {listing(where, 4)}: it rests on its prior."
        for name, where in weak.items()
    ]


def warnings(model: Model) -> list[str]:
    """Say where the search did not converge, and what the data do not constrain.

    The terms of paths overlap by design, so it is no fault that some are weak. `info` marks them.
    """
    unconverged = [
        f"{imt}: the search for the hyperparameters did not converge. Leave weak terms "
        "out with --without, or hold them with --hyperparameters."
        for imt, fit in model.fits.items()
        if not fit.estimate.converged
    ]
    weak = [] if model.kept else _unconstrained(model)
    return unconverged + weak + magnitude_warnings(model) + extrapolation_warnings(model)
