"""Correlation of the terms between frequencies.

With x the distance in ln frequency, each kind of term has

    rho(x) = w exp(-x / short) + (1 - w) exp(-(x / long)^power),  0 <= w <= 1, 0 < power <= 2,

a sum of two valid kernels, so every matrix that it gives is positive definite. A response
spectrum changes little at high frequencies, so a curve that was fitted to one has a fifth
parameter, and measures x in ln(f / (1 + f / corner)).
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
WITHIN, PATH = "within", "path"


def kind_of(term: Term) -> str:
    """Return the kind of term whose correlation a term takes."""
    if not term.repeatable:
        return WITHIN if term.is_pairwise else "event"
    if term.is_pairwise:
        return PATH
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


def ln_frequency_distances(names: Sequence[str], corner: float = np.inf) -> np.ndarray:
    """Return x between every two IMTs."""
    frequencies = np.array([imts.frequency(imt) for imt in names])
    logs = np.log(frequencies / (1 + frequencies / corner))
    return np.abs(logs[:, None] - logs)


def parameters(own: Mapping[str, list[float]], kind: str) -> list[float]:
    """Return a model's own parameters for a kind of term, or else California's.

    California has no path terms, and gives them its within-site curve.
    """
    return own.get(kind) or _california()[WITHIN if kind == PATH else kind]


def matrix_of(values: Sequence[float], names: Sequence[str]) -> np.ndarray:
    """Return the correlation between IMTs that some parameters give."""
    of_curve, corner = values[: len(PARAMETERS)], values[len(PARAMETERS) :]
    return curve(ln_frequency_distances(names, *corner), *of_curve)


def matrix(own: Mapping[str, list[float]], kind: str, names: Sequence[str]) -> np.ndarray:
    """Return the correlation of a kind of term between IMTs."""
    return matrix_of(parameters(own, kind), names)


def between(own: Mapping[str, list[float]], term: Term, first: str, second: str) -> float:
    """Return a term's correlation between two IMTs."""
    return float(matrix(own, kind_of(term), [first, second])[0, 1])
