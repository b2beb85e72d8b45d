"""The published French model of Sung and Abrahamson (2020): its ergodic median and its prior."""

import csv
from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from oq_nonergodic import imts
from oq_nonergodic.errors import InputError
from oq_nonergodic.interpolation import linear_weights
from oq_nonergodic.resources import GSIM_TABLES

BACKBONE = "SungAbrahamson2020"
#: The authors call the model provisional below this frequency, in Hz.
PROVISIONAL_BELOW = 1.0
#: The transition to surface-wave spreading: its distance in km, and the far slope.
_TRANSITION, _FAR_SLOPE = 50.0, -0.5
_ROUNDING = 1e-6


@cache
def published(name: str = "sung_abrahamson_2020") -> dict[float, dict[str, float]]:
    """Return one of the coefficient tables, by frequency in Hz."""
    with (GSIM_TABLES / f"{name}.csv").open(newline="") as stream:
        rows = [{key: float(value) for key, value in row.items()} for row in csv.DictReader(stream)]
    return {row.pop("frequency"): row for row in rows}


def needs_no_engine(backbone: str, names: Sequence[str]) -> bool:
    """Tell whether a backbone is this model, and its own tables answer for these IMTs."""
    return backbone == BACKBONE and all(imts.family(imt) == "EAS" for imt in names)


def check_frequency(frequency: float) -> None:
    """Refuse a frequency in Hz that the model does not cover."""
    lowest, *_, highest = published()
    if not lowest - _ROUNDING <= frequency <= highest + _ROUNDING:
        raise InputError(
            f"{BACKBONE} covers {lowest:g} to {highest:g} Hz, not {frequency:g} Hz. "
            "Remove that frequency."
        )


def _weighted_rows(frequency: float) -> list[tuple[float, dict[str, float]]]:
    """Return the weights, linear in ln frequency, and coefficients of the nearest table rows."""
    check_frequency(frequency)
    table = published()
    (weights,) = linear_weights(np.log(list(table)), np.log([frequency]), decimals=9)
    return [(weight, row) for weight, row in zip(weights, table.values(), strict=True) if weight]


def _magnitude_term(c: dict[str, float], mag: np.ndarray) -> np.ndarray:
    return c["c1"] + c["c2"] * (mag - 6) + c["c3"] * np.logaddexp(0, c["cn"] * (c["cm"] - mag))


def _path_term(c: dict[str, float], mag: np.ndarray, rrup: np.ndarray) -> np.ndarray:
    saturation = c["c5"] * np.cosh(c["c6"] * np.maximum(mag - c["chm"], 0))
    far = (_FAR_SLOPE - c["c4"]) * np.log(np.hypot(rrup, _TRANSITION))
    return c["c4"] * np.log(rrup + saturation) + far + c["c7"] * rrup


def _site_term(c: dict[str, float], vs30: np.ndarray) -> np.ndarray:
    return c["c8"] * np.log(np.minimum(vs30, 1000) / 1000)


def _depth_term(c: dict[str, float], ztor: np.ndarray) -> np.ndarray:
    return c["c9"] * np.minimum(ztor, 20)


def ln_median(
    frequency: float, mag: ArrayLike, rrup: ArrayLike, vs30: ArrayLike, ztor: ArrayLike
) -> np.ndarray:
    """Return ln EAS in g s (eq. 3), from moment magnitude, km, m/s and km.

    Between tabulated frequencies the predictions are interpolated, not the coefficients.
    """
    mag, rrup, vs30, ztor = (np.asarray(value, dtype=float) for value in (mag, rrup, vs30, ztor))
    weighted = []
    for weight, c in _weighted_rows(frequency):
        source_and_path = _magnitude_term(c, mag) + _path_term(c, mag, rrup)
        weighted.append(weight * (source_and_path + _site_term(c, vs30) + _depth_term(c, ztor)))
    return np.sum(weighted, axis=0)


def coefficient(frequency: float, name: str) -> float:
    """Return ``sigma``, ``tau`` or ``c7``, linear in ln frequency between the table's rows."""
    return float(sum(weight * row[name] for weight, row in _weighted_rows(frequency)))
