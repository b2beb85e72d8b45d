"""Intensity measure types, as text in one spelling: ``EAS(5)``, ``SA(0.2)``, ``PGA``."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from oq_nonergodic.errors import InputError

_WITH_NUMBER = {name.lower(): name for name in ("EAS", "FAS", "SA", "AvgSA")}
_PLAIN = {name.lower(): name for name in ("PGA", "PGV", "PGD", "CAV", "IA")}
_PATTERN = re.compile(r"([a-z]+)\s*(?:\(\s*(\d*[.,]?\d+(?:e-?\d+)?)\.?\s*\))?")
_NUMBER = re.compile(r"\(\s*(\d*\.?\d+(?:e[-+]?\d+)?)")
_FAMILIES_BY_UNIT = {
    "g": ("PGA", "SA", "AvgSA", "Sa_avg2", "Sa_avg3"),
    "g s": ("EAS", "FAS", "CAV"),
    "cm/s": ("PGV", "FIV3"),
    "cm": ("PGD", "SDi"),
    "m/s": ("IA",),
    "s": ("RSD", "RSD575", "RSD595", "RSD2080"),
}
_UNITS = {name: unit for unit, names in _FAMILIES_BY_UNIT.items() for name in names}
#: Two frequencies or periods this close are the same: EAS(6.667) is EAS(6.66667).
TOLERANCE = 5e-4
PGA_FREQUENCY = 100.0
#: Without a period, this is an IMT of jobs and tables, but no column of a flatfile.
AVERAGE = "AvgSA"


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
    """Return the first number in brackets, or 0 where there is none."""
    match = _NUMBER.search(imt)
    return float(match[1]) if match else 0.0


def frequency(imt: str) -> float:
    """Return the frequency in Hz that stands for an IMT: 100 for PGA, 1 for the other scalars."""
    if family(imt) in ("EAS", "FAS", "DRVT"):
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


def is_average(imt: str) -> bool:
    """Tell whether an IMT is average spectral acceleration, with a period or without."""
    return imt == AVERAGE or (family(imt) == AVERAGE and parse(imt) is not None)


def unit(imt: str) -> str:
    """Return the engine's unit for an IMT, or "" if it has none that we know."""
    return _UNITS.get(family(imt), "")


def with_unit(imt: str, qualifier: str = "") -> str:
    """Return a label such as "PGA (g)"."""
    return imt + qualifier + (f" ({unit(imt)})" if unit(imt) else "")


def find(text: str, available: Sequence[str]) -> int | None:
    """Return the position of an IMT in a list of standard spellings, or None.

    An IMT that `parse` does not know, such as MMI, is found by its text.
    """
    imt = parse(text)
    if imt is None:
        texts, wanted = [other.lower() for other in available], text.strip().lower()
        return texts.index(wanted) if wanted in texts else None
    if imt in available:
        return list(available).index(imt)
    for position, other in enumerate(available):
        if family(other) == family(imt) and math.isclose(
            number(other), number(imt), rel_tol=TOLERANCE
        ):
            return position
    return None
