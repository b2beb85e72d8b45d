"""The quantities that a flatfile can give: their units, plausible ranges and usual codes."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field

CRUSTAL, INTERFACE, SLAB, SUBDUCTION = "crustal", "interface", "slab", "subduction"
#: What a usable band is made of.
BAND_LIMITS = (
    *("lowest_frequency", "highest_frequency", "longest_period", "shortest_period"),
    *("highpass", "lowpass"),
)
BASIN_DEPTHS = ("z1pt0", "z2pt5")
#: As a basin depth, this asks the backbone for its own estimate from Vs30, as in a site model.
FROM_VS30 = -999.0

#: What a cell stands for, by a pattern that it matches whole, in any case. The first match holds.
Codes = Mapping[str, float | str]

_MECHANISMS: Codes = {
    "ss|s|strike.?slip": 0,
    "tf|r|rv|reverse|thrust": 90,
    "nf|n|nm|normal": -90,
    "ts|ro|reverse.?oblique": 45,
    "ns|no|normal.?oblique": -45,
    "u|o|unknown": math.nan,
}
_TECTONIC_CLASSES: Codes = {
    "int|.*interface.*": INTERFACE,
    ".*slab.*": SLAB,
    "subduction.*|outer.?rise": SUBDUCTION,
    ".*crust.*|active.*|stable.*|asc|volcanic|geothermal|induced": CRUSTAL,
    ".*": "",
}


@dataclass(frozen=True)
class Quantity:
    """How to read a quantity.

    Where several columns hold it, a row takes the first that it fills, or with ``combine`` the
    "max" or "min" of them. ``remedy`` is the advice for rows that lack it.
    """

    unit: str = ""
    limits: tuple[float, float] | None = None
    is_text: bool = False
    codes: Codes = field(default_factory=dict)
    combine: str = "first"
    remedy: str = ""


_TEXT = Quantity(is_text=True)
_LONGITUDE, _LATITUDE = Quantity("°", (-180, 360)), Quantity("°", (-90, 90))
_DISTANCE = Quantity("km", (0, 3000))
_NO_LIMIT: Codes = {r"\D+": math.nan}  # such as a filter's name
_FREQUENCY, _PERIOD = Quantity("Hz", codes=_NO_LIMIT), Quantity("s", codes=_NO_LIMIT)
_HIGHPASS = Quantity("Hz", codes=_NO_LIMIT, combine="max")
_LOWPASS = Quantity("Hz", codes=_NO_LIMIT, combine="min")
_BASIN = "--set {}=-999 leaves it to the backbone, if that can estimate it from Vs30"

#: Under the engine's names where it has one. Any other that a backbone reads is a plain number.
QUANTITIES = {
    "event_id": _TEXT,
    "event_time": _TEXT,  # records/origin_times.py turns it into days
    "event_lon": _LONGITUDE,
    "event_lat": _LATITUDE,
    "hypo_depth": Quantity("km", (-9, 700)),
    "mag": Quantity("", (-1, 10), remedy="Only moment magnitudes are taken unasked"),
    "mag_type": _TEXT,
    "tectonic_class": Quantity(is_text=True, codes=_TECTONIC_CLASSES),
    "rake": Quantity("°", (-180, 360), codes=_MECHANISMS, remedy="--set rake=0 keeps such rows"),
    "dip": Quantity("°", (0, 90), remedy="--set dip=DEGREES keeps such rows"),
    "strike": Quantity("°", (-180, 360)),
    "ztor": Quantity("km", (-9, 700)),
    "zbot": Quantity("km", (0, 700)),
    "width": Quantity("km", (0, 500), remedy="--set width=KM keeps such rows"),
    "station_id": _TEXT,
    "network_code": _TEXT,
    "location_code": _TEXT,
    "instrument": _TEXT,
    "sensor_depth": Quantity("m", codes={"surface|ground|free.?field": 0, "u|unknown": math.nan}),
    "station_lon": _LONGITUDE,
    "station_lat": _LATITUDE,
    "vs30": Quantity("m/s", (30, 6000)),
    "vs30measured": Quantity(
        "",
        (0, 1),
        codes={"true|measured.*": 1, "false|inferred.*": 0},
        remedy="--set vs30measured=0 keeps such rows",
    ),
    "z1pt0": Quantity("m", (0, 8000), remedy=_BASIN.format("z1pt0")),
    "z2pt5": Quantity("km", (0, 20), remedy=_BASIN.format("z2pt5")),
    "backarc": Quantity("", (0, 2), codes={"true|back.?arc": 1, "false|fore.?arc": 0}),
    "slope": Quantity("m/m", (0, 3)),
    "geology": _TEXT,
    "siteclass": _TEXT,
    "rrup": _DISTANCE,
    "rjb": _DISTANCE,
    "repi": _DISTANCE,
    "rhypo": _DISTANCE,
    "rx": Quantity("km", (-3000, 3000)),
    "ry0": _DISTANCE,
    "rvolc": _DISTANCE,
    "component": _TEXT,
    "damping": Quantity("%"),
    "lowest_frequency": _FREQUENCY,
    "highest_frequency": _FREQUENCY,
    "longest_period": _PERIOD,
    "shortest_period": _PERIOD,
    "highpass": _HIGHPASS,
    "lowpass": _LOWPASS,
    "vertical_highpass": _HIGHPASS,
    "vertical_lowpass": _LOWPASS,
}
#: Files give these from -180 or from 0. Records have them from -180.
ANGLES = ("event_lon", "station_lon", "hypo_lon", "lon", "rake")
IDENTIFIERS = ("event_id", "station_id")
#: What every record has.
BASIC = (
    *IDENTIFIERS,
    *("event_lon", "event_lat", "mag"),
    *("station_lon", "station_lat", "vs30", "rrup"),
)
#: The other numbers that the engine's GSIMs read. Each follows those that it may be derived from.
OF_GSIMS = (
    *("hypo_depth", "hypo_lon", "hypo_lat", "rake", "dip", "strike", "width", "ztor", "zbot"),
    *("repi", "rhypo", "rjb", "rx", "ry0", "rvolc", "azimuth", "rcdpp", "clon", "clat", "in_cshm"),
    *("lon", "lat", "vs30measured", "z1pt0", "z1pt4", "z2pt5", "backarc", "xvf", "region"),
    *("slope", "soiltype", "h800", "f0", "kappa0", "bas", "THV", "PHV"),
)


def quantity(name: str) -> Quantity:
    """Return how to read a quantity."""
    return QUANTITIES.get(name, Quantity())


def meaning(cell: str, codes: Codes) -> float | str | None:
    """Return the value that a code in a cell stands for, or None if the cell is no code."""
    return next((m for code, m in codes.items() if re.fullmatch(code, cell, re.IGNORECASE)), None)


def quantity_name(name: str) -> str:
    """Return the name that records use for a quantity."""
    name = name.strip().lower()
    return "hypo_depth" if name == "event_depth" else name


def public_name(name: str) -> str:
    """Return the name that flatfiles use for a quantity."""
    return "event_depth" if name == "hypo_depth" else name
