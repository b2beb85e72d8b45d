"""The units in which flatfiles give amplitudes."""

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


def factor_to_engine(imt: str, unit: str | None) -> float:
    """Return what turns an amplitude into the engine's unit, which it has if none is named."""
    if not unit:
        return 1.0
    factors = _FOURIER if imts.unit(imt) == "g s" else _UNITS.get(imts.family(imt), {})
    if unit not in factors:
        raise InputError(f"The unit {unit} does not suit {imt}. Leave it out with --imt.")
    return factors[unit]
