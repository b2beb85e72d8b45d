"""The units in which flatfiles give amplitudes and lengths, and reading them off a header."""

import re

from oq_nonergodic import imts
from oq_nonergodic.errors import InputError

#: Factors to the engine's units: g, g s for Fourier amplitudes, and cm/s for PGV.
_ACCELERATION = {
    "g": 1.0,
    "%g": 0.01,
    "m/s2": 1 / 9.80665,
    "cm/s2": 1 / 980.665,
    "gal": 1 / 980.665,
}
_FOURIER = _ACCELERATION | {"g.s": 1.0, "m/s": 1 / 9.80665, "cm/s": 1 / 980.665}
_VELOCITY = {
    "g": 1.0,
    "%g": 1.0,
    "cm/s2": 1.0,
    "gal": 1.0,
    "cm/s": 1.0,
    "m/s2": 100.0,
    "m/s": 100.0,
}
_UNITS = {"SA": _ACCELERATION, "PGA": _ACCELERATION, "AvgSA": _ACCELERATION, "PGV": _VELOCITY}
#: By the unit that a header states and the one that a quantity has.
_SCALES = {("m", "km"): 1e-3, ("km", "m"): 1e3, ("km/s", "m/s"): 1e3}
_UNIT = r"%?g|g\.s|gal|[ck]?m(?:/s(?:ec)?(?:/s(?:ec)?|\^?2|²)?)?"
_IN_BRACKETS = re.compile(rf"\s*[(\[]\s*({_UNIT})\s*[)\]]", re.IGNORECASE)
_AT_THE_END = re.compile(rf"[\s_](?:in[\s_])?({_UNIT})$", re.IGNORECASE)


def split_unit(header: str) -> tuple[str, str | None]:
    """Return a header without its unit, and the unit: ``Z1 (m)`` and ``z1_m`` give Z1 and m."""
    match = _IN_BRACKETS.search(header) or _AT_THE_END.search(header)
    if match is None:
        return header, None
    unit = re.sub(r"/s(/s|\^2|²)", "/s2", match[1].lower().replace("sec", "s"))
    return header[: match.start()] + header[match.end() :], unit


def scale(stated: str | None, wanted: str) -> float:
    """Return what turns a length or a velocity from a stated unit into the wanted one."""
    return _SCALES.get((stated or wanted, wanted), 1.0)


def _factors(imt: str) -> dict[str, float]:
    others = _FOURIER if imts.unit(imt) == "g s" else _UNITS.get(imts.family(imt), {})
    return others | {imts.unit(imt): 1.0}


def suits(imt: str, unit: str | None) -> bool:
    """Tell whether an IMT can be in a unit. None suits all."""
    return unit is None or unit in _factors(imt)


def amplitude_unit(imt: str, given: str | None, stated: str | None) -> str:
    """Return the unit of a column: the user's, else the file's, else the engine's.

    A unit of acceleration that the user gives does not overrule the file's for a velocity.
    """
    if imt == "PGV" and stated and given in _ACCELERATION:
        return stated
    return given or stated or imts.unit(imt)


def factor_to_engine(imt: str, unit: str) -> float:
    """Return what turns an amplitude into the engine's unit."""
    if not suits(imt, unit):
        raise InputError(f"The unit {unit} does not suit {imt}. Leave it out with --imt.")
    return _factors(imt)[unit]
