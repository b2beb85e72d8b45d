"""Estimating the correlation between frequencies from a model's own terms."""

import numpy as np
import pandas as pd
from scipy import optimize

from oq_nonergodic import imts
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.model.correlation import WITHIN, curve, ln_frequency_distances
from oq_nonergodic.model.network import design

#: A model needs this many EAS frequencies to estimate its own correlations.
MIN_FREQUENCIES = 8
_MIN_RECORDS_PER_LEVEL, _MIN_LEVELS = 3, 30
_ESTIMATED_FROM = ("source", "site", "station", "cells", "event")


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
            within_site = within_site - blocks[term.block] @ mean
            if term.name in _ESTIMATED_FROM:
                records_by_level = has_value @ (blocks[term.block] != 0)
                enough = records_by_level >= _MIN_RECORDS_PER_LEVEL
                effects.setdefault(term.name, {})[imt] = np.where(enough, mean, np.nan)
        effects.setdefault(WITHIN, {})[imt] = within_site
    return {kind: pd.DataFrame(columns) for kind, columns in effects.items()}


def estimate_correlation(
    model: Model, records: pd.DataFrame, residuals: pd.DataFrame
) -> dict[str, list[float]]:
    """Fit the curve to the correlations between the posterior means at a model's frequencies."""
    names = [imt for imt in residuals if imts.family(imt) == "EAS"]
    if len(names) < MIN_FREQUENCIES:
        return {}
    found, distances = {}, ln_frequency_distances(names)
    for kind, effects in _effects(model, records, residuals[names]).items():
        observed = effects.corr(min_periods=_MIN_LEVELS).to_numpy()
        pairs = np.triu(np.isfinite(observed), 1)
        if pairs.sum() >= 2 * MIN_FREQUENCIES:
            best = optimize.least_squares(
                lambda values, x, y: curve(x, *values) - y,
                [0.3, 0.3, 2.0, 1.2],
                bounds=([0.01, 0.1, 0.3, 0.5], [1.0, 20.0, 20.0, 2.0]),
                args=(distances[pairs], observed[pairs]),
            )
            found[kind] = [round(float(value), 4) for value in best.x]
    return found
