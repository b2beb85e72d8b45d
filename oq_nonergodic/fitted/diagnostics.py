"""What a user should know about a fit or an update."""

import logging
from collections.abc import Sequence

import numpy as np
import pandas as pd

from oq_nonergodic import progress
from oq_nonergodic.errors import listing
from oq_nonergodic.fitted.borrowing import group_of
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.fitted.moments import Moments, level_moments
from oq_nonergodic.inference.linear_system import Unknowns
from oq_nonergodic.model import covariates
from oq_nonergodic.model.network import incidence
from oq_nonergodic.model.terms import CELL, CONSTANT, EVENT, Term

#: A correction outside the data's magnitudes is worth a warning from this size, in ln units.
_NOTABLE = 0.1
_HAZARD_MAGNITUDES = np.arange(4.5, 8.01, 0.5)
_HAZARD_DISTANCES = 10.0, 30.0, 100.0
log = logging.getLogger(__name__)


def coefficients(model: Model, imt: str) -> dict[Term, tuple[float, float]]:
    """Return the posterior mean and sd of the terms that are constants."""
    levels = {term: np.zeros(1, int) for term in model.structure.terms if term.index == CONSTANT}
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


def warnings(model: Model) -> list[str]:
    """Say where the search did not converge, and what the data do not constrain."""
    messages = []
    weak: dict[str, list[str]] = {}
    for imt, fit in model.fits.items():
        if not fit.estimate.converged:
            messages.append(
                f"{imt}: the search for the hyperparameters did not converge. Leave weak terms "
                "out with --without, or hold them with --hyperparameters."
            )
        if fit.data:
            unknowns = Unknowns.of(model.structure, model.network, model.structure.terms, fit.data)
            unseen = [term.name for term in model.structure.terms if term not in unknowns.terms]
            for name in (*fit.estimate.unconstrained, *unseen):
                weak.setdefault(name, []).append(imt)
    for name, where in weak.items():
        messages.append(
            f"The data do not constrain {name} at {listing(where, 4)}: it rests on its prior."
        )
    return messages + extrapolation_warnings(model)


def _change(term: Term, labels: pd.Index, before: Moments, after: Moments) -> dict[str, object]:
    unit = covariates.RAY_UNIT if term.index == CELL else 1.0
    shift = unit * (after.total_mean - before.total_mean)
    worst = np.abs(shift).argmax()
    return {
        "term": term.name,
        "levels": len(labels),
        "rms_shift": np.sqrt(np.mean(shift**2)),
        "largest_shift": shift[worst],
        "where": "" if term.index in (CELL, CONSTANT) else labels[worst],
        "sd_before": unit * before.total_sd.mean(),
        "sd_after": unit * after.total_sd.mean(),
    }


def changes(old: Model, new: Model, records: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Compare two models at the levels that some records touch, as `update` returns it."""
    network, matrices = incidence(new.structure, new.network, records)
    touched = {term: np.unique(matrices[term.index].indices) for term in new.structure.repeatable}
    rows, old = [], old.on(new.network)
    for imt in progress.steps(names, "Comparing"):
        before = level_moments(old, group_of(old, imt), imt, network, touched)
        after = level_moments(new, group_of(new, imt), imt, network, touched)
        for term, levels in touched.items():
            labels = network.levels(term.index)[levels]
            rows.append({"imt": imt} | _change(term, labels, before[term], after[term]))
    return pd.DataFrame(rows)
