"""Estimating the correlation between frequencies from a model's own terms."""

import numpy as np
import pandas as pd
from scipy import optimize

from oq_nonergodic import imts, progress
from oq_nonergodic.fitted.evidence.record_posterior import block_posteriors, kept_design
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.inference.record_space.covariance import noise_sd
from oq_nonergodic.inference.record_space.posterior import RecordPosterior
from oq_nonergodic.model import magnitudes
from oq_nonergodic.model.correlation import PARAMETERS, WITHIN, kind_of, matrix_of
from oq_nonergodic.model.network import design
from oq_nonergodic.model.terms import CONSTANT, Term

#: A model needs this many EAS frequencies to estimate its own correlations.
MIN_FREQUENCIES = 8
_MIN_RECORDS_PER_LEVEL, _MIN_LEVELS = 3, 30
_ESTIMATED_FROM = ("source", "site", "station", "cells", "event")
_LEVEL_OF_KIND = {
    "source": "event_id",
    "event": "event_id",
    "site": "station_id",
    "station": "station_id",
}
#: Where the search for each parameter starts, and its bounds. The last is the corner in Hz.
_SEARCH = np.array([[0.3, 0.3, 2.0, 1.2, 10.0], [0.01, 0.1, 0.3, 0.5, 1.0], [1, 20, 20, 2, 1000.0]])


def _effects(
    model: Model, records: pd.DataFrame, residuals: pd.DataFrame
) -> dict[str, pd.DataFrame]:
    """Return each kind's posterior means, with axes (level, IMT), NaN where few records tell."""
    network, blocks = design(model.structure, model.network, records)
    effects: dict[str, dict[str, np.ndarray]] = {}
    for imt in residuals:
        within_site = residuals[imt].to_numpy()
        has_value = (~np.isnan(within_site)).astype(float)
        for term, posterior in model.posteriors(imt).items():
            mean = posterior.mean(term, network)
            taper = magnitudes.taper_at(term.taper, posterior.values, records["mag"].to_numpy())
            within_site = within_site - taper * (blocks[term.block] @ mean)
            if term.name in _ESTIMATED_FROM:
                records_by_level = has_value @ (blocks[term.block] != 0)
                enough = records_by_level >= _MIN_RECORDS_PER_LEVEL
                effects.setdefault(term.name, {})[imt] = np.where(enough, mean, np.nan)
        effects.setdefault(WITHIN, {})[imt] = within_site
    return {kind: pd.DataFrame(columns) for kind, columns in effects.items()}


def _means_by_kind(
    posterior: RecordPosterior, by_kind: dict[str, list[Term]]
) -> dict[str, np.ndarray]:
    """Return the means at a posterior's own records. The within-event kind has the remainder."""
    means = {kind: posterior.mean(terms, posterior.design) for kind, terms in by_kind.items()}
    remainder = noise_sd(posterior.design, posterior.values) ** 2 * posterior.solution.weights
    return means | {WITHIN: means.get(WITHIN, 0) + remainder}


def _effects_at_records(model: Model, names: list[str]) -> dict[str, pd.DataFrame]:
    """Likewise for a model of paths, with a row for each record, event or station.

    Its terms overlap, so each kind is the sum of all its terms. The coefficients are left out.
    """
    assert model.kept is not None
    records, every_record = model.kept.records, kept_design(model)
    by_kind: dict[str, list[Term]] = {}
    for term in model.structure.terms:
        if term.index != CONSTANT:
            by_kind.setdefault(kind_of(term), []).append(term)
    effects = {kind: pd.DataFrame(np.nan, records.index, names) for kind in (*by_kind, WITHIN)}
    for imt in progress.steps(names, "Correlating IMTs"):
        for rows, posterior in block_posteriors(model, imt, every_record):
            for kind, mean in _means_by_kind(posterior, by_kind).items():
                effects[kind].loc[rows, imt] = mean
    for kind in _LEVEL_OF_KIND.keys() & effects.keys():
        by_level = effects[kind].groupby(records[_LEVEL_OF_KIND[kind]])
        effects[kind] = by_level.mean().where(by_level.count() >= _MIN_RECORDS_PER_LEVEL)
    return effects


def _fitted_curve(effects: pd.DataFrame, has_corner: bool) -> list[float] | None:
    observed = effects.corr(min_periods=_MIN_LEVELS).to_numpy()
    pairs = np.triu(np.isfinite(observed), 1)
    if pairs.sum() < 2 * MIN_FREQUENCIES:
        return None
    start, lowest, highest = _SEARCH[:, : len(PARAMETERS) + has_corner]
    best = optimize.least_squares(
        lambda values: (matrix_of(values, list(effects)) - observed)[pairs],
        start,
        bounds=(lowest, highest),
    )
    return [round(float(value), 4) for value in best.x]


def estimate_correlation(
    model: Model, records: pd.DataFrame, residuals: pd.DataFrame
) -> dict[str, list[float]]:
    """Fit the curve to the correlations between the posterior means at a model's frequencies.

    Those are of EAS, or of the response spectrum in a model of paths that has too few of EAS.
    """
    names = [imt for imt in residuals if imts.family(imt) == "EAS"]
    is_response = len(names) < MIN_FREQUENCIES and model.kept is not None
    if is_response:
        names = [imt for imt in residuals if imts.is_response(imt)]
    if len(names) < MIN_FREQUENCIES:
        return {}
    if model.kept:
        by_kind = _effects_at_records(model, names)
    else:
        by_kind = _effects(model, records, residuals[names])
    curves = {kind: _fitted_curve(effects, is_response) for kind, effects in by_kind.items()}
    return {kind: values for kind, values in curves.items() if values}
