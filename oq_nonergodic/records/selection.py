"""Choosing rows by conditions like ``rrup<300``. The text is matched and never evaluated."""

import operator
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import pandas as pd

from oq_nonergodic.errors import InputError, counted, listing
from oq_nonergodic.io.sheets import as_number, is_blank
from oq_nonergodic.model.sequences import TIME
from oq_nonergodic.records.dates import as_text
from oq_nonergodic.records.fallbacks import Quantities
from oq_nonergodic.records.headers.quantities import (
    ANGLES,
    QUANTITIES,
    Codes,
    meaning,
    quantity,
    quantity_name,
)
from oq_nonergodic.records.ledger import Ledger

_OPERATOR = re.compile(r"<=|>=|==|!=|<|>|=")
_ORDERS: dict[str, Callable[[Any, Any], Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_DATE = r"\d{4}-\d\d(-\d\d([ T]\d\d(:\d\d)*)?)?"


@dataclass(frozen=True)
class Condition:
    """One ``--where``. ``cells`` are the subject's values by line, from the sheet's ``columns``."""

    text: str
    subject: str
    sign: str
    wanted: str
    cells: pd.Series
    columns: Collection[int]
    codes: Codes


def _subject(
    name: str, wanted: str, quantities: Quantities
) -> tuple[pd.Series, list[int], Codes] | None:
    """Return the values on the left of a condition: a known quantity's, or else a column's."""
    columns, own = quantities.columns, quantity_name(name)
    if own == TIME:
        times = quantities.origin_times.found.value
        if times.notna().any() and (re.match(_DATE, wanted) or not columns.named(name)):
            return pd.Series(as_text(times), times.index).where(times.notna()), [], {}
    elif own in QUANTITIES and quantities[own].value.notna().any():
        values = quantities[own].value
        if own in ANGLES:
            values = values.mask(values > 180, values - 360)
        return values, list(columns.sources(own)), quantity(own).codes
    found = columns.named(name)
    if len(found) > 1:
        raise InputError(f"{columns.sheet.path} has {len(found)} columns {name!r}. Rename one.")
    return (columns.text(found[0]), found, {}) if found else None


def parse(text: str, quantities: Quantities) -> Condition:
    """Read a condition. A header may itself hold a sign, so every sign is tried as the divide."""
    signs, sheet = list(_OPERATOR.finditer(text)), quantities.columns.sheet
    for sign in signs:
        name, wanted = (
            part.strip().strip("'\"") for part in (text[: sign.start()], text[sign.end() :])
        )
        if subject := _subject(name, wanted, quantities):
            if _OPERATOR.search(wanted):
                break
            return Condition(text, name, sign[0], wanted, *subject)
    if len(signs) == 1:
        raise InputError(
            f"--where {text!r}: {sheet.path} gives no {text[: signs[0].start()].strip()!r}. Use a "
            f"quantity like mag, rrup or event_depth, or a header: {listing(sheet.headers, 40)}."
        )
    raise InputError(
        f"Cannot read --where {text!r}. Write a column, one of = != < <= > >=, and a value. Give "
        'each condition apart: --where "mag>=4" "mag<7".'
    )


def _numbers(cells: pd.Series) -> pd.Series:
    if cells.dtype.kind == "f":
        return cells
    return cells.map({cell: as_number(cell) for cell in cells.dropna().unique()}).astype(float)


def _dates(cells: pd.Series, length: int) -> pd.Series:
    """Return the first characters of the cells that are dates."""
    text = cells.fillna("").astype(str)
    return text[text.str.match(_DATE)].str[:length].str.replace("T", " ")


def _ordered(condition: Condition, ledger: Ledger) -> pd.Series:
    """Compare numbers, or dates as far as the condition spells them. A blank never passes."""
    cells, wanted, compare = condition.cells, condition.wanted, _ORDERS[condition.sign]
    if re.fullmatch(_DATE, wanted):
        if len(dates := _dates(cells, len(wanted))):
            return compare(dates, wanted.replace("T", " ")).reindex(cells.index, fill_value=False)
    elif pd.notna(limit := as_number(wanted)) and (values := _numbers(cells)).notna().any():
        text = cells[values.isna()].dropna().astype(str)
        if len(text := text[~text.map(is_blank).astype(bool)]):
            ledger.warn(
                "condition-on-text",
                f"--where {condition.text!r} leaves out {counted(len(text), 'row')} whose cell is "
                f"no number, such as {text.iloc[0]!r} on line {text.index[0]}.",
            )
        return compare(values, limit)
    raise InputError(
        f"--where {condition.text!r}: {condition.sign} compares numbers, or dates like 2010-09-04. "
        f"{condition.subject} holds {listing(cells.dropna().unique(), 4) or 'nothing'}."
    )


def _equal(condition: Condition, ledger: Ledger) -> pd.Series:
    """Match any of some values, separated by commas: as numbers, dates, codes or caseless text."""
    cells, wanted = condition.cells, condition.wanted
    text, values = cells.fillna("").astype(str).str.casefold(), _numbers(cells)
    is_one_value = (text == wanted.casefold()).any()
    found = pd.Series(False, cells.index)
    for choice in [wanted] if is_one_value else map(str.strip, wanted.split(",")):
        matches = (text == choice.casefold()) | (values == as_number(choice))
        if re.fullmatch(_DATE, choice):
            dates = _dates(cells, len(choice))
            matches[dates.index[dates == choice.replace("T", " ")]] = True
        if (meant := meaning(choice, condition.codes)) is not None:
            matches |= cells == meant
        if not matches.any():
            present = listing(cells.dropna().unique())
            ledger.warn(
                "condition-unmet",
                f"No row has {condition.subject} {choice!r}; there are {present}.",
            )
        found |= matches
    return found


def select(rows: pd.Index, conditions: Collection[Condition], ledger: Ledger) -> pd.Index:
    """Return the rows that meet every condition."""
    for condition in conditions:
        if condition.sign in _ORDERS:
            passes = _ordered(condition, ledger)
        else:
            matches = _equal(condition, ledger)
            passes = ~matches if condition.sign == "!=" else matches
        rows = ledger.keep(rows, ~passes, f"not selected by --where {condition.text!r}")
    return rows
