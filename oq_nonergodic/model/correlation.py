"""Correlation of the terms between frequencies.

With x the distance in ln frequency, each kind of term has

    rho(x) = w exp(-x / short) + (1 - w) exp(-(x / long)^power),  0 <= w <= 1, 0 < power <= 2,

a sum of two valid kernels, so every matrix that it gives is positive definite.
"""

import csv
from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np

from oq_nonergodic import imts
from oq_nonergodic.model.terms import CELL, SITE_REGION, STATION, Term
from oq_nonergodic.resources import GSIM_TABLES

CALIFORNIA = GSIM_TABLES / "interfrequency_correlation.csv"
PARAMETERS = ("weight", "short", "long", "power")
WITHIN = "within"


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


def ln_frequency_distances(names: Sequence[str]) -> np.ndarray:
    """Return x between every two IMTs."""
    logs = np.log([imts.frequency(imt) for imt in names])
    return np.abs(logs[:, None] - logs)


def parameters(own: Mapping[str, list[float]], kind: str) -> list[float]:
    """Return a model's own parameters for a kind of term, or else California's."""
    return own.get(kind) or _california()[kind]


def matrix(own: Mapping[str, list[float]], kind: str, names: Sequence[str]) -> np.ndarray:
    """Return the correlation of a kind of term between IMTs."""
    return curve(ln_frequency_distances(names), *parameters(own, kind))


def between(own: Mapping[str, list[float]], term: Term, first: str, second: str) -> float:
    """Return a term's correlation between two IMTs."""
    return float(matrix(own, kind_of(term), [first, second])[0, 1])
