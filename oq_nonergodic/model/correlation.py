"""Correlation of the terms between frequencies.

With x the distance in ln frequency, each kind of term has

    rho(x) = w exp(-x / short) + (1 - w) exp(-(x / long)^power),  0 <= w <= 1, 0 < power <= 2,

a sum of two valid kernels, so every matrix that it gives is positive definite.
"""

import csv
from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np
import pandas as pd
from scipy import optimize

from oq_nonergodic import imts
from oq_nonergodic.model.model import Model
from oq_nonergodic.model.network import design
from oq_nonergodic.model.terms import CELL, SITE_REGION, STATION, Term
from oq_nonergodic.resources import GSIM_TABLES

CALIFORNIA = GSIM_TABLES / "interfrequency_correlation.csv"
PARAMETERS = ("weight", "short", "long", "power")
WITHIN = "within"
#: A model needs this many EAS frequencies to estimate its own correlations.
MIN_FREQUENCIES = 8
_MIN_RECORDS_PER_LEVEL, _MIN_LEVELS = 3, 30
_ESTIMATED_FROM = ("source", "site", "station", "cells", "event")


def kind_of(term: Term) -> str:
    """Return the kind of term whose correlation a term takes."""
    if not term.repeatable:
        return "event"
    if term.index == STATION:
        return "site" if term.spatial else "station"
    return "cells" if term.index in (CELL, SITE_REGION) else "source"


@cache
def _california() -> dict[str, list[float]]:
    with CALIFORNIA.open(newline="") as stream:
        return {row["term"]: [float(row[p]) for p in PARAMETERS] for row in csv.DictReader(stream)}


def curve(
    distance: np.ndarray, weight: float, short: float, long: float, power: float
) -> np.ndarray:
    """Return the correlation at distances in ln frequency."""
    return weight * np.exp(-distance / short) + (1 - weight) * np.exp(-((distance / long) ** power))


def _distances(names: Sequence[str]) -> np.ndarray:
    logs = np.log([imts.frequency(imt) for imt in names])
    return np.abs(logs[:, None] - logs)


def parameters(own: Mapping[str, list[float]], kind: str) -> list[float]:
    """Return a model's own parameters for a kind of term, or else California's."""
    return own.get(kind) or _california()[kind]


def matrix(own: Mapping[str, list[float]], kind: str, names: Sequence[str]) -> np.ndarray:
    """Return the correlation of a kind of term between IMTs."""
    return curve(_distances(names), *parameters(own, kind))


def _effects(
    model: Model, records: pd.DataFrame, residuals: pd.DataFrame
) -> dict[str, pd.DataFrame]:
    """Return each kind's posterior means, with axes (level, IMT), NaN where few records tell."""
    network, blocks = design(model.structure, model.network, records)
    found: dict[str, dict[str, np.ndarray]] = {}
    for imt in residuals:
        left = residuals[imt].to_numpy()
        present = 1.0 * ~np.isnan(left)
        for term, posterior in model.posteriors(imt).items():
            mean = posterior.mean(term, network)
            left = left - blocks[term.block] @ mean
            if term.name in _ESTIMATED_FROM:
                enough = present @ (blocks[term.block] != 0) >= _MIN_RECORDS_PER_LEVEL
                found.setdefault(term.name, {})[imt] = np.where(enough, mean, np.nan)
        found.setdefault(WITHIN, {})[imt] = left
    return {kind: pd.DataFrame(columns) for kind, columns in found.items()}


def estimate_correlation(
    model: Model, records: pd.DataFrame, residuals: pd.DataFrame
) -> dict[str, list[float]]:
    """Fit the curve to the correlations between the posterior means at a model's frequencies."""
    names = [imt for imt in residuals if imts.family(imt) == "EAS"]
    if len(names) < MIN_FREQUENCIES:
        return {}
    found, distances = {}, _distances(names)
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
