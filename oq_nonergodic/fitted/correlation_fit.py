"""Estimating the correlation between frequencies from a model's own terms."""

import numpy as np
import pandas as pd
from scipy import optimize

from oq_nonergodic import imts
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.model.correlation import PARAMETERS, matrix_of

#: A model needs this many EAS frequencies to estimate its own correlations.
MIN_FREQUENCIES = 8
_MIN_LEVELS = 30
#: Where the search for each parameter starts, and its bounds. The last is the corner in Hz.
_SEARCH = np.array([[0.3, 0.3, 2.0, 1.2, 10.0], [0.01, 0.1, 0.3, 0.5, 1.0], [1, 20, 20, 2, 1000.0]])


def _fitted_curve(effects: pd.DataFrame, has_corner: bool) -> list[float] | None:
    """Return the parameters of `model.correlation`'s curve that best match the effects' own.

    ``effects`` has a column for each IMT. With too few pairs of IMTs that share enough rows, there
    is no estimate.
    """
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
    """Estimate how each kind of term is correlated between frequencies.

    A curve is fitted to the correlations of the terms' posterior means between the model's EAS
    frequencies. A model of the "paths" preset with too few of those uses its PGA and SA instead. A
    kind that has no estimate is left out, and keeps California's correlation.
    """
    evidence, names = model.evidence, [imt for imt in residuals if imts.family(imt) == "EAS"]
    is_response = len(names) < MIN_FREQUENCIES and evidence.correlates_response_spectra
    if is_response:
        names = [imt for imt in residuals if imts.is_response(imt)]
    if len(names) < MIN_FREQUENCIES:
        return {}
    by_kind = evidence.effects(records, residuals[names])
    curves = {kind: _fitted_curve(effects, is_response) for kind, effects in by_kind.items()}
    return {kind: values for kind, values in curves.items() if values}
