"""What a user should know about a fit or an update."""

import logging
from collections.abc import Sequence

import numpy as np
import pandas as pd

from oq_nonergodic.errors import listing
from oq_nonergodic.model import covariates
from oq_nonergodic.model.borrowing import families
from oq_nonergodic.model.model import Model
from oq_nonergodic.model.moments import Moments, level_moments
from oq_nonergodic.model.network import Network, incidence
from oq_nonergodic.model.system import Layout
from oq_nonergodic.model.terms import CELL, CONSTANT, EVENT, Term

#: A correction outside the data's magnitudes is worth a warning from this size, in ln units.
_NOTABLE = 0.1
_HAZARD_MAGNITUDES = np.arange(4.5, 8.01, 0.5)
log = logging.getLogger(__name__)


def _level_moments(
    model: Model, imt: str, network: Network, levels: dict[Term, np.ndarray]
) -> dict[Term, Moments]:
    return level_moments(model, next(families(model, [imt])), imt, network, levels)


def coefficients(model: Model, imt: str) -> dict[Term, tuple[float, float]]:
    """Return the posterior mean and sd of the terms that are constants."""
    levels = {term: np.zeros(1, int) for term in model.structure.terms if term.index == CONSTANT}
    found = _level_moments(model, imt, model.network, levels)
    return {
        t: (float(m.total_mean[0]), float(m.total_variance[0] ** 0.5)) for t, m in found.items()
    }


def extrapolation_warnings(model: Model) -> list[str]:
    """Say where corrections to the magnitude scaling move predictions that no data support."""
    terms = [t for t in model.structure.terms if "mag" in covariates.needs(t.covariate)]
    messages = []
    for imt, fit in model.fits.items():
        if not (terms and fit.data):
            continue
        seen = model.network.places[EVENT]["size"].to_numpy()[fit.data.events]
        outside = _HAZARD_MAGNITUDES[
            np.abs(_HAZARD_MAGNITUDES - np.clip(_HAZARD_MAGNITUDES, seen.min(), seen.max())) > 0.1
        ]
        mag, distance = (axis.ravel() for axis in np.meshgrid(outside, [10.0, 30.0, 100.0]))
        at = {
            "mag": mag,
            "rrup": distance,
            "rjb": distance,
            "hypo_depth": 10,
            "vs30": 500,
            "rake": 0,
        }
        shift = np.zeros(len(mag))
        for term, (mean, _) in coefficients(model, imt).items():
            shift += mean * covariates.evaluate(term.covariate, at, len(mag))
        if len(mag) and np.abs(shift).max() > _NOTABLE:
            worst = np.abs(shift).argmax()
            messages.append(
                f"{imt}: the fixed corrections move the median by {shift[worst]:+.2f} ln at "
                f"M {mag[worst]:g} and {distance[worst]:g} km, outside the data's magnitudes "
                f"({seen.min():.1f} to {seen.max():.1f}). Hold them with --hold "
                f"{' '.join(term.name for term in terms)} to keep the backbone's scaling."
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
            seen = Layout.of(model.structure, model.network, model.structure.terms, fit.data).terms
            unseen = [term.name for term in model.structure.terms if term not in seen]
            for name in (*fit.estimate.unconstrained, *unseen):
                weak.setdefault(name, []).append(imt)
    for name, where in weak.items():
        messages.append(
            f"The data do not constrain {name} at {listing(where, 4)}: it rests on its prior."
        )
    return messages + extrapolation_warnings(model)


def changes(old: Model, new: Model, records: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Compare two models at the levels that some records touch.

    For each IMT and term: the number of ``levels``, the ``rms_shift`` and ``largest_shift`` of
    the mean and ``where`` it is, and the mean sd before and after. Cells are per 100 km.
    """
    network, matrices = incidence(new.structure, new.network, records)
    touched = {term: np.unique(matrices[term.index].indices) for term in new.structure.repeatable}
    rows, earlier = [], old.on(new.network)
    for number, imt in enumerate(names, 1):
        log.log(
            logging.INFO if len(names) > 4 else logging.DEBUG, "[%d/%d] %s", number, len(names), imt
        )
        before, after = (_level_moments(model, imt, network, touched) for model in (earlier, new))
        for term, levels in touched.items():
            unit = 100.0 if term.index == CELL else 1.0
            shift = unit * (after[term].total_mean - before[term].total_mean)
            worst = np.abs(shift).argmax()
            named = term.index not in (CELL, CONSTANT)
            rows.append(
                {
                    "imt": imt,
                    "term": term.name,
                    "levels": len(levels),
                    "rms_shift": np.sqrt(np.mean(shift**2)),
                    "largest_shift": shift[worst],
                    "where": network.levels(term.index)[levels[worst]] if named else "",
                    "sd_before": unit * np.sqrt(before[term].total_variance).mean(),
                    "sd_after": unit * np.sqrt(after[term].total_variance).mean(),
                }
            )
    return pd.DataFrame(rows)
