"""The columns of a file of site terms."""

import re

from oq_nonergodic import imts
from oq_nonergodic.building.given_files import columns as given
from oq_nonergodic.building.site_terms.places import NUMBERS
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.io.sheets import Sheet, simplify

_AXES = ("frequency", "period", "imt")
_SD = ("sd", "sigma", "std", "stdev", "stddev", "standarddeviation")
_LEVEL = ("levels", "level", "rocklevel", "iml")
#: The units that a header of levels may state. They must be the IMT's.
_LEVEL_UNITS = ("", "g", "gs", "cms", "cm", "ms")
_ALEATORY = [one for name in ("", *_SD) for one in (f"aleatory{name}", f"{name}aleatory")]

_SPELLINGS = {
    "frequency": [name + unit for name in ("frequency", "freq", "f") for unit in ("", "hz")],
    "period": given.SPELLINGS["period"],
    "imt": given.SPELLINGS["imt"],
    "mean": given.in_ln_units("mean"),
    "sd": given.in_ln_units(*_SD, "epistemicsd"),
    "lon": ["lon", "longitude"],
    "lat": ["lat", "latitude"],
    "vs30": ["vs30", "vs30ms"],
    "site": [*NUMBERS, "siteid", "sitename", "customsiteid", "station"],
    "level": [name + unit for name in _LEVEL for unit in _LEVEL_UNITS],
    "aleatory_sd": given.in_ln_units(*_ALEATORY),
    "branch": given.SPELLINGS["branch"],
    "weight": given.SPELLINGS["weight"],
}
HEADERS = given.by_spelling(_SPELLINGS)
#: The headers under which a file of sites may number them.
LABELS = {*_SPELLINGS["site"], "id", "sid", "sids", "index", "name", "no", "number"}
LIMITS = {
    "frequency": (1e-3, 1e3, "Hz"),
    **given.LIMITS,
    "mean": (-5, 5, "ln units"),
    "sd": (0, 5, "ln units"),
    "lon": (-180, 360, "degrees"),
    "lat": (-90, 90, "degrees"),
    "vs30": (30, 6000, "m/s"),
    "level": (1e-12, 1e5, "the IMT's unit: a positive motion, and not its logarithm"),
    "aleatory_sd": (0, 2, "ln units"),
}
#: Beside weights, these name the branches.
_PROFILES = ("profile", "soilprofile", "siteprofile")
_FACTOR = re.compile(r"amp|factor|ratio|^(?:mean|median)?s?af$")
#: A column that begins so would change the result, and must not be passed over.
_NEARLY = re.compile(
    r"(?:ln|log|log10)(?:rock)?level|(?:rock)?levels?(?:in)?(?:ln|log|c?ms|ga?l?$|mg|perc)|.*aleator"
)


def find_columns(sheet: Sheet) -> dict[str, int]:
    """Return the position of each column that is read."""
    names = [HEADERS.get(simplify(header)) for header in sheet.headers]
    if "weight" in names and "branch" not in names:
        is_profile = (simplify(header) in _PROFILES for header in sheet.headers)
        names = ["branch" if one else name for one, name in zip(is_profile, names, strict=True)]
    columns = {name: names.index(name) for name in _SPELLINGS if name in names}
    unknown = [h for h, name in zip(sheet.headers, names, strict=True) if h and not name]
    is_placed = "lon" in columns or "lat" in columns
    repeated = [
        name for name in columns if names.count(name) > 1 and not (is_placed and name == "site")
    ]
    missing = [name for name in ("mean", "sd", *("lon", "lat") * is_placed) if name not in columns]
    if repeated or missing or sum(axis in columns for axis in _AXES) != 1:
        raise InputError(
            f"{sheet.path} needs exactly one column for "
            f"{listing(repeated + missing) or 'frequency, period or imt'}; its headers are "
            f"{listing(sheet.headers, 20)}. Write, say, lon, lat, period, mean, sd, with the last "
            f"two in ln units.{_advice(unknown) if missing else ''}"
        )
    _check_near_misses(sheet, columns, unknown)
    given.warn_of_unused(sheet, unknown)
    return columns


def _advice(unknown: list[str]) -> str:
    if any(map(given.says_base_ten, unknown)):
        return " Multiply log10 units by 2.303."
    if any(_FACTOR.search(simplify(header)) for header in unknown):
        return " The mean is the ln of an amplification factor, and not the factor."
    return ""


def _check_near_misses(sheet: Sheet, columns: dict[str, int], unknown: list[str]) -> None:
    stated = [sheet.headers[columns["level"]]] if "level" in columns else []
    for header in [*unknown, *(one for one in stated if "%" in one)]:
        is_aleatory = "aleator" in simplify(header)
        is_needed = header in stated or ("aleatory_sd" if is_aleatory else "level") not in columns
        if is_needed and _NEARLY.match(simplify(header)):
            wanted = "aleatory_sd, in ln units" if is_aleatory else "level, in the IMT's own unit"
            raise InputError(
                f"{sheet.path} has the column {header!r}, which cannot be read as it is. Give "
                f"{wanted}, or remove it. Accelerations are in g, and PGV is in cm/s."
            )


def check_level_unit(sheet: Sheet, header: str, names: set[str]) -> None:
    """Refuse a header of levels that states another unit than that of their IMTs."""
    stated = re.sub("|".join(_LEVEL), "", simplify(header), count=1)
    for imt in sorted(names):
        if stated and stated != simplify(imts.unit(imt)):
            raise InputError(
                f"{sheet.path} has the column {header!r}, but the levels of {imt} must be in "
                f"{imts.unit(imt) or 'its own unit'}. Give each row's level as the motion of that "
                "row's IMT, under the header level."
            )
