"""The columns of a user's file: finding them, and reading their numbers and IMTs."""

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from oq_nonergodic import imts, notices
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.io.sheets import Sheet, is_blank, numbers

#: A column's lowest and highest value, and its unit.
Limits = Mapping[str, tuple[float, float, str]]

SPELLINGS = {
    "period": [name + unit for name in ("period", "t") for unit in ("", "s", "sec")],
    "imt": ["imt"],
    "branch": ["branch", "branchname", "branchid"],
    "weight": ["weight", "weights", "branchweight", "wt"],
}
LIMITS = {"period": (0, 1e3, "s, with 0 for PGA")}
#: The IMTs whose motions are not logarithms.
INTENSITIES = ("MMI", "JMA")
#: The engine's measures of shaking that `imts.parse` does not know.
_OTHER_FAMILIES = "AvgSA DRVT FIV3 JMA MMI RSD RSD2080 RSD575 RSD595 SDi Sa_avg2 Sa_avg3"
_FAMILIES = {name.lower(): name for name in _OTHER_FAMILIES.split()}
_WITH_NUMBERS = ("DRVT", "FIV3", "SDi", "Sa_avg2", "Sa_avg3")
_OTHER_IMT = re.compile(r"(\w+)(?:\((\d*\.?\d+(?:,\d*\.?\d+)?)\))?")
_BASE_TEN = re.compile(r"log[\s_(]*(?:base\s*)?10(?!\d)|log₁₀|base[\s-]*10(?!\d)", re.IGNORECASE)


def in_ln_units(*names: str) -> list[str]:
    """Return the simplified headers of a quantity, with and without its unit."""
    return [one for name in names for one in (name, f"{name}ln", f"ln{name}", f"{name}lnunits")]


def by_spelling(spellings: Mapping[str, Sequence[str]]) -> dict[str, str]:
    """Return the column that each simplified header stands for."""
    return {spelling: name for name, own in spellings.items() for spelling in own}


def says_base_ten(text: str) -> bool:
    """Tell whether a header or a title speaks of base-10 logarithms."""
    return _BASE_TEN.search(text) is not None


def unknown_headers(sheet: Sheet, columns: Mapping[str, int]) -> list[str]:
    """Return the headers of the columns that are not read."""
    return [text for i, text in enumerate(sheet.headers) if text and i not in columns.values()]


def warn_of_unused(sheet: Sheet, unknown: Sequence[str]) -> None:
    """Name the columns that are passed over, and a title that gives another unit than ours."""
    if unknown:
        notices.warn(
            "unused-columns", f"passing over the columns {listing(map(repr, unknown))}.", sheet.path
        )
    if says_base_ten(sheet.remarks):
        notices.warn(
            "doubtful-units",
            "a title or a comment speaks of log10, but the values are read as natural "
            "logarithms. If they are in log10 units, multiply them by 2.303.",
            sheet.path,
        )


def read_rows(
    sheet: Sheet, columns: Mapping[str, int], limits: Limits, optional: Collection[str] = ()
) -> pd.DataFrame:
    """Return each row's numbers and texts, and its line in the file.

    The columns in ``limits`` hold numbers. An empty cell is NaN in the ``optional`` ones.
    """
    texts = {name: sheet.cells[:, column] for name, column in columns.items()}
    numeric = [name for name in columns if name in limits]
    values, _ = numbers(sheet, [columns[name] for name in numeric])
    rows = pd.DataFrame(texts | dict(zip(numeric, values.T, strict=True))).assign(line=sheet.lines)
    if "period" in rows:
        rows.loc[[text.upper() == "PGA" for text in texts["period"]], "period"] = 0.0
    for name in numeric:
        low, high, unit = limits[name]
        for row in np.flatnonzero(~rows[name].between(low, high)):
            if not (name in optional and is_blank(texts[name][row])):
                raise InputError(
                    f"{sheet.path}, line {sheet.lines[row]}: {name} is {texts[name][row]!r}. It "
                    f"must be a number from {low:g} to {high:g}, in {unit}."
                )
    return rows


def name_key(name: str) -> str:
    """Return what is compared of the name of a branch or a region: not its case, nor its spaces."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())


def of_period(period: float) -> str:
    """Return the IMT of a period in s."""
    return f"SA({period:.6g})" if period else "PGA"


def _other_imt(text: str) -> str | None:
    """Return one spelling for an IMT such as MMI or Sa_avg2(1.0), or None for other text."""
    match = _OTHER_IMT.fullmatch(name_key(text))
    name = _FAMILIES.get(match[1]) if match else None
    if not (match and name) or (name in _WITH_NUMBERS) != bool(match[2]):
        return None
    arguments = match[2] and ",".join(f"{float(one):.6g}" for one in match[2].split(","))
    return f"{name}({arguments})" if arguments else name


def imt_of(text: str, wanted: Sequence[str]) -> str | None:
    """Return the IMT that a text names, spelled as among the ``wanted`` if it is one of them."""
    text = unicodedata.normalize("NFKC", text)
    if (own := imts.find(text, wanted)) is not None:
        return wanted[own]
    if other := _other_imt(text):
        return next((imt for imt in wanted if _other_imt(imt) == other), other)
    return imts.parse(text)


def named_imts(path: str, rows: pd.DataFrame, wanted: Sequence[str]) -> list[str]:
    """Return each row's IMT. A misprint is refused, since that IMT would be interpolated unseen."""
    names = {}
    for text, line in rows.drop_duplicates("imt")[["imt", "line"]].to_numpy():
        try:
            names[text] = imt_of(text, wanted) or imts.standard(text)
        except InputError as error:
            raise InputError(f"{path}, line {line}: {error}") from None
    return [names[text] for text in rows["imt"]]
