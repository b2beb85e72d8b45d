"""Each row's origin time, from a column of dates or from year, month and day. No row is dropped."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd

from oq_nonergodic.errors import InputError, counted, listing
from oq_nonergodic.io.sheets import as_number, is_blank, simplify
from oq_nonergodic.model.sequences import TIME
from oq_nonergodic.records import dates
from oq_nonergodic.records.columns import Columns, Values
from oq_nonergodic.records.ledger import Ledger, lines_text

#: The parts of a date, by their headers. Those may begin with one of `_PREFIXES`.
_YEAR, _MONTH, _DAY, _MONTH_DAY = "year|yr|yyyy", "month|mo|mon", "day|dy", "mody|mmdd"
_HOUR, _MINUTE, _SECOND, _HOUR_MINUTE = "hour|hr", "minute|min|mn", "second|sec", "hrmn|hhmm"
_PREFIXES = "", "event", "ev", "eq", "earthquake", "origin"
#: The rows of one earthquake agree on its time within so many days, whatever their time zones.
_SAME_TIME = 1.5
_REMEDY = "Write dates as 2013-07-01, or name another column with --column event_time=HEADER."


@dataclass(frozen=True)
class OriginTimes:
    """What a sheet says of when its earthquakes happened. The series are by line.

    ``found`` has days since 1970-01-01 UTC, and ``years`` the year of rows that give only that.
    ``faults`` say why a whole column was passed over, and ``conflicts`` where two sources differ.
    """

    found: Values
    years: pd.Series
    faults: tuple[str, ...]
    conflicts: tuple[str, ...]

    def of_records(self, event_ids: pd.Series, ledger: Ledger) -> pd.Series:
        """Return the records' times, and warn of those that the file has and we cannot use.

        A row without a time takes that of its earthquake's other rows.
        """
        times = self.found.value[event_ids.index]
        by_event = times.groupby(event_ids)
        differs = by_event.transform("max") - by_event.transform("min") > _SAME_TIME
        times = times.fillna(by_event.transform("median"))
        for fault in self.faults if times.isna().any() else ():
            ledger.warn("dates-not-read", f"{fault} {_REMEDY}")
        for conflict in self.conflicts:
            ledger.warn("event-with-two-dates", conflict)
        texts = self.found.unreadable[times.index[times.isna()]]
        if len(texts := texts[texts != ""]):
            ledger.warn(
                "dates-not-read",
                f"No origin time can be read in {counted(len(texts), 'row')}, such as "
                f"{texts.iloc[0]!r} ({lines_text(texts.index)}). They stay, undated. {_REMEDY}",
            )
        if differs.any():
            ledger.warn(
                "event-with-two-dates",
                f"The rows of these earthquakes differ in their date, so they count as undated: "
                f"{listing(event_ids[differs].unique())}. Give each earthquake one origin time.",
            )
        return times.mask(differs)


def _cells(columns: Columns, column: int) -> pd.Series:
    cells = columns.text(column)
    return cells.mask(cells.fillna("").map(is_blank).astype(bool), None)


def _part(columns: Columns, headers: str) -> int | None:
    spellings = (prefix + header for header in headers.split("|") for prefix in _PREFIXES)
    return next((found[0] for text in spellings if len(found := columns.named(text)) == 1), None)


def _numbers(columns: Columns, headers: str) -> pd.Series:
    """Return a part of the date in every row, or NaN. A month may be given by name."""
    if (column := _part(columns, headers)) is None:
        return pd.Series(np.nan, columns.sheet.lines)
    read = dates.month_of if headers == _MONTH else as_number
    return _cells(columns, column).map(read, na_action="ignore").astype(float)


def _time_of_day(columns: Columns) -> pd.Series:
    """Return the time of day in days, from the columns that hold no date, or else 0."""
    hour, minute = divmod(_numbers(columns, _HOUR_MINUTE), 100)
    hour, minute = hour.fillna(_numbers(columns, _HOUR)), minute.fillna(_numbers(columns, _MINUTE))
    days = (hour + minute.fillna(0) / 60 + _numbers(columns, _SECOND).fillna(0) / 3600) / 24
    days = days.where(days.between(0, 1))
    if (column := _part(columns, "time|time utc")) is not None:
        cells = _cells(columns, column).fillna("")
        days = days.fillna(cells[cells.str.contains(":")].map(dates.time_of_day).astype(float))
    return days.fillna(0)


def _from_parts(columns: Columns) -> Values:
    """Return the dates that columns of year, month and day give. A month or day of 0 is unknown."""
    month, day = divmod(_numbers(columns, _MONTH_DAY), 100)
    month, day = month.fillna(_numbers(columns, _MONTH)), day.fillna(_numbers(columns, _DAY))
    parts = pd.concat([_numbers(columns, _YEAR), month, day], axis=1)
    parts = parts[(parts > 0).all(axis=1)]
    days = pd.Series([dates.day_of(*row) for row in parts.to_numpy()], parts.index, dtype=float)
    used = (_part(columns, headers) for headers in (_YEAR, _MONTH_DAY, _MONTH, _DAY))
    origin = " and ".join(columns.sheet.headers[column] for column in used if column is not None)
    found = Values.none(columns.sheet.lines).or_else(days.reindex(month.index), origin)
    unreadable = found.unreadable.copy()
    for line in days.index[days.isna()]:
        unreadable[line] = "-".join(f"{part:g}" for part in parts.loc[line])
    return Values(found.value, found.origin, unreadable)


def _from_column(columns: Columns, column: int) -> Values:
    """Return a column's dates. Under a bare "time", numbers may be anything, so they are none."""
    cells, header = _cells(columns, column), columns.sheet.headers[column]
    is_vague = simplify(header) == "time" and TIME not in columns.chosen
    times, form = dates.read_with_form(cells, not is_vague, counts_from_1970=header == TIME)
    texts = cells.fillna("")
    is_part = is_vague | (texts.str.fullmatch(r"\d\d?:\d\d.*") & (TIME not in columns.chosen))
    is_part |= texts.str.fullmatch(r"\d{4}(\.0*)?")
    found = Values.none(columns.sheet.lines).or_else(
        times, f"{header}, as {form}" if form else header
    )
    return Values(found.value, found.origin, texts.where(times.isna() & ~is_part, ""))


def _has_bare_numbers(columns: Columns, column: int) -> bool:
    """Tell whether most of a column's cells are numbers that are no dates written as digits."""
    texts = _cells(columns, column).dropna().unique()
    bare = sum(np.isfinite(as_number(text)) and not dates.is_written(text) for text in texts)
    return bool(bare > len(texts) / 2)


def _first_of(found: Values, other: Values) -> Values:
    lacks = found.value.isna()
    return Values(
        found.value.fillna(other.value),
        found.origin.mask(lacks, other.origin),
        found.unreadable.mask(found.lacking, other.unreadable),
    )


def _conflicts(found: Values, sources: Sequence[Values]) -> Iterator[str]:
    """Yield a sentence for each source whose dates are not those that were taken."""
    for other in sources:
        if len(lines := other.value.index[(other.value - found.value).abs() > _SAME_TIME]):
            taken, left = (
                f"{dates.as_text([one.value[lines[0]]], 'D')[0]} ({one.origin[lines[0]]})"
                for one in (found, other)
            )
            yield (
                f"Two dates differ by over {_SAME_TIME:g} days in {counted(len(lines), 'row')} "
                f"({lines_text(lines)}), such as {taken} and {left}. The first is used. If it is "
                "not the earthquake's, name the right column with --column event_time=HEADER."
            )


def _read_columns(columns: Columns, sources: Sequence[int]) -> tuple[list[Values], list[str]]:
    """Return the dates of the columns that are clear, and a sentence on each of the others."""
    found, faults = [], []
    for column in sources:
        try:
            found.append(_from_column(columns, column))
        except dates.UnclearDates as why:
            faults.append(f"The dates under {columns.sheet.headers[column]!r} are not used: {why}.")
    return found, faults


def read_origin_times(columns: Columns) -> OriginTimes:
    """Return each row's time from the first column that gives one, or else from its parts.

    Beside written dates, a column of bare numbers is passed over: it is often the time of day.
    """
    none, faults = Values.none(columns.sheet.lines), []
    try:
        sources = list(columns.sources(TIME))
    except InputError:
        sources = []
        faults.append("Two columns have the header of the origin time, so neither is read.")
    takes_parts = TIME not in columns.chosen or _part(columns, _YEAR) in sources
    years = _numbers(columns, _YEAR) if takes_parts else none.value
    for column in sources:
        numbers = _cells(columns, column).map(as_number, na_action="ignore").astype(float)
        if dates.are_years(numbers):
            years = years.fillna(numbers)
    bare = [column for column in sources if _has_bare_numbers(columns, column)]
    written, unclear = _read_columns(columns, [one for one in sources if one not in bare])
    written += [_from_parts(columns)] if takes_parts else []
    counts, unclear_counts = _read_columns(columns, bare)
    found, faults = reduce(_first_of, written, none), faults + unclear
    if not faults and found.value.isna().all():
        found, faults = reduce(_first_of, [*counts, found], none), unclear_counts
    conflicts = tuple(_conflicts(found, written + counts))
    times = found.value
    if not (times % 1 > 0).any():
        times = times + _time_of_day(columns)
    years = years.where(years.between(dates.FIRST_YEAR, dates.LAST_YEAR) & times.isna())
    found = Values(times, found.origin, found.unreadable)
    return OriginTimes(found, years, tuple(faults), conflicts)
