"""Intensity measure types, as text in one spelling: ``EAS(5)``, ``SA(0.2)``, ``PGA``."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from oq_nonergodic.errors import InputError

_WITH_NUMBER = {name.lower(): name for name in ("EAS", "FAS", "SA", "AvgSA")}
_PLAIN = {name.lower(): name for name in ("PGA", "PGV", "PGD", "CAV", "IA")}
_PATTERN = re.compile(r"([a-z]+)\s*(?:\(\s*(\d*[.,]?\d+(?:e-?\d+)?)\.?\s*\))?")
_UNITS = {"EAS": "g s", "FAS": "g s", "PGV": "cm/s", "PGD": "cm", "CAV": "g s", "IA": "m/s"}
#: Two frequencies or periods this close are the same: EAS(6.667) is EAS(6.66667).
_TOLERANCE = 5e-4
PGA_FREQUENCY = 100.0


def parse(text: str) -> str | None:
    """Return the standard spelling of an IMT, or None if the text is not one."""
    match = _PATTERN.fullmatch(text.strip().lower())
    if match is None:
        return None
    name, digits = match.groups()
    if digits is None:
        return _PLAIN.get(name)
    value = float(digits.replace(",", "."))
    return f"{_WITH_NUMBER[name]}({value:.6g})" if name in _WITH_NUMBER and value > 0 else None


def standard(text: str) -> str:
    """Return the standard spelling of an IMT, or raise."""
    imt = parse(text)
    if imt is None:
        raise InputError(
            f"Unknown IMT {text!r}. Write EAS(frequency in Hz), SA(period in s), PGA or PGV."
        )
    return imt


def family(imt: str) -> str:
    """Return the name without its number: ``EAS`` for ``EAS(5)``."""
    return imt.partition("(")[0]


def number(imt: str) -> float:
    """Return the number in brackets, or 0 where there is none."""
    return float(imt.partition("(")[2].rstrip(")") or 0)


def frequency(imt: str) -> float:
    """Return the frequency in Hz that stands for an IMT: 100 for PGA, 1 for the other scalars."""
    if family(imt) in ("EAS", "FAS"):
        return number(imt)
    if imt == "PGA":
        return PGA_FREQUENCY
    return 1 / (number(imt) or 1.0)


def period(imt: str) -> float:
    """Return the period in s that stands for an IMT: 0.01 for PGA."""
    return 1 / frequency(imt)


def nearest_first(names: Iterable[str], imt: str) -> list[str]:
    """Return those IMTs that are of an IMT's own family, by their distance in ln frequency."""
    alike = [name for name in names if family(name) == family(imt)]
    return sorted(alike, key=lambda name: abs(np.log(frequency(name) / frequency(imt))))


def is_response(imt: str) -> bool:
    """Tell whether an IMT is a point of the response spectrum."""
    return family(imt) in ("SA", "PGA")


def unit(imt: str) -> str:
    """Return the engine's unit for an IMT."""
    return _UNITS.get(family(imt), "g")


def find(text: str, available: Sequence[str]) -> int | None:
    """Return the position of an IMT in a list of standard spellings, or None."""
    imt = parse(text)
    if imt is None:
        return None
    if imt in available:
        return list(available).index(imt)
    for position, other in enumerate(available):
        if family(other) == family(imt) and math.isclose(
            number(other), number(imt), rel_tol=_TOLERANCE
        ):
            return position
    return None
