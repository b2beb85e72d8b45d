"""The columns of a file of sigma, and the checks of its units."""

import re

import numpy as np
import pandas as pd

from oq_nonergodic import notices
from oq_nonergodic.building.given_files import columns as given
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.io.sheets import Sheet, simplify

_GREEK = "\N{GREEK SMALL LETTER SIGMA}"
HEADERS = given.by_spelling(
    given.SPELLINGS
    | {
        "sigma": given.in_ln_units(
            "sigma", "sigmass", "totalsigma", "sigmatotal", _GREEK, f"{_GREEK}ss"
        ),
        "tau": given.in_ln_units("tau", "τ"),
        "phi": given.in_ln_units("phi", "phiss", "φ", "φss", "ϕ", "ϕss"),
        "magnitude": ["magnitude", "mag", "m", "mw", "magnitudemw", "momentmagnitude"],
        "region": ["region", "trt", "tectonicregion", "tectonicregiontype"],
    }
)
_SDS = ("sigma", "tau", "phi")
_LIMITS = {
    **given.LIMITS,
    **dict.fromkeys(_SDS, (0, 3, "ln units, and not in percent")),
    "magnitude": (1, 10.5, "moment magnitude"),
}
_OTHER_UNITS = re.compile(r"%|percent|variance|squared|(?:sigma|tau|phi|[στφϕ])\W*[2²]", re.I)
#: Three values that are each rounded to two decimals may disagree by this much.
_ROUNDING = 0.0125
#: Published totals in ln units are 0.4 to 0.9, which is 0.17 to 0.39 in log10 units.
_LOW_TOTAL, _HIGH_TOTAL = 0.35, 1.5


def read_rows(sheet: Sheet) -> pd.DataFrame:
    """Return the rows, each with a ``sigma``. Where that is all, ``tau`` and ``phi`` are NaN."""
    rows = given.read_rows(sheet, _columns(sheet), _LIMITS, (*_SDS, "magnitude"))
    rows = rows.assign(**{name: np.nan for name in (*_SDS, "magnitude") if name not in rows})
    _check_complete(sheet.path, rows)
    _check_agreement(sheet.path, rows)
    rows["sigma"] = np.hypot(rows["tau"], rows["phi"]).fillna(rows["sigma"])
    return rows


def _columns(sheet: Sheet) -> dict[str, int]:
    names = [HEADERS.get(simplify(header)) for header in sheet.headers]
    columns = {name: names.index(name) for name in names if name}
    for header, name in zip(sheet.headers, names, strict=True):
        is_needed = name in _SDS or not ("sigma" in columns or {"tau", "phi"} <= set(columns))
        if given.says_base_ten(header) or (is_needed and _OTHER_UNITS.search(header)):
            raise InputError(
                f"{sheet.path} has the column {header!r}. Give standard deviations in ln units, "
                "under sigma, or tau and phi: multiply log10 units by 2.303, and take the square "
                "root of a variance."
            )
    unclear = [name for name in columns if names.count(name) > 1]
    if ("imt" in columns) == ("period" in columns):
        unclear.append("imt or period")
    if ("tau" in columns) != ("phi" in columns):
        unclear.append("phi" if "tau" in columns else "tau")
    elif "tau" not in columns and "sigma" not in columns:
        unclear.append("sigma")
    if unclear:
        raise InputError(
            f"{sheet.path} needs exactly one column for {listing(unclear)}; its headers are "
            f"{listing(sheet.headers, 20)}. Write, say, period, sigma or period, tau, phi."
        )
    given.warn_of_unused(sheet, given.unknown_headers(sheet, columns))
    return columns


def _check_complete(path: str, rows: pd.DataFrame) -> None:
    sigma, tau, phi = (rows[name].notna() for name in _SDS)
    if len(bad := rows["line"][(tau != phi) | ~(sigma | tau)]):
        raise InputError(f"{path}, line {bad.iloc[0]}: give a sigma, or both tau and phi.")
    for name in ("sigma", "phi"):
        if len(bad := rows["line"][rows[name] == 0]):
            raise InputError(f"{path}, line {bad.iloc[0]}: {name} is 0. It must be positive.")


def _check_agreement(path: str, rows: pd.DataFrame) -> None:
    total = np.hypot(rows["tau"], rows["phi"])
    if len(bad := rows[(total - rows["sigma"]).abs() > _ROUNDING]):
        sigma, tau, phi, line = bad.iloc[0][[*_SDS, "line"]]
        remedy = (
            "They add up as variances do: give their square roots"
            if abs(tau + phi - sigma) <= _ROUNDING
            else "Correct them, or remove the column that does not apply"
        )
        raise InputError(
            f"{path}, line {line:.0f}: sigma is {sigma:g}, but a tau of {tau:g} and a phi of "
            f"{phi:g} give {np.hypot(tau, phi):.3g}. {remedy}."
        )


def warn_of_units(path: str, rows: pd.DataFrame, where: str) -> None:
    """Warn of totals that are unlike any in ln units. An intensity's are in its own degrees."""
    if "imt" in rows:
        rows = rows[~rows["imt"].str.upper().isin(given.INTENSITIES)]
    if len(rows) and (typical := rows["sigma"].median()) < _LOW_TOTAL:
        notices.warn(
            "doubtful-units",
            f"the total sigma{where} is typically {typical:.3g}, which is low for ln units. If the "
            "values are in log10 units, multiply them by 2.303. If they are variances, take their "
            "square roots.",
            path,
        )
    if len(high := rows[rows["sigma"] > _HIGH_TOTAL]):
        notices.warn(
            "doubtful-units",
            f"line {high['line'].iloc[0]} has a total sigma of {high['sigma'].iloc[0]:.3g}, which "
            "is high for ln units. If it is a factor, give its natural logarithm.",
            path,
        )
