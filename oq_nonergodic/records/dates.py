"""Dates as people write them, turned into days since 1970-01-01 UTC.

What one cell leaves open, such as the order in 03/04/2011, is decided from its whole column.
"""

import calendar
import datetime
import math
import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from oq_nonergodic.io.sheets import as_number

_EPOCH = datetime.date(1970, 1, 1).toordinal()
_SECONDS_IN_DAY = 86_400
#: A date outside these years is a placeholder or a mistake.
FIRST_YEAR, LAST_YEAR = 1901, 2099
#: A spreadsheet's numbers for 1970-01-01 and 2100-01-01.
_SERIAL_EPOCH, _SERIAL_END = 25_569, 73_051
#: Seconds since 1970 lie in this range from 1973 to 2030. It holds no date with its year in full.
_UNIX_SECONDS = 1e8, 1.9e9
#: Units since 1970: how many make a second, and what would follow YYMMDD in a number of that size.
_UNIX_UNITS = (1, "seconds", "hhmm"), (1000, "milliseconds", "hhmmss")
#: 2009.366 may be the last day of that year, and 2400 the last time of a day.
_LAST_DAY_OF_YEAR, _LAST_CLOCK = 0.3665, 2400
_DAY_COUNTS = "a spreadsheet's dates", "days since 1970"
_MONTHS = "january february march april may june july august september october november december"

_CLOCK = re.compile(
    r"(?P<hour>\d\d?(?=:)|\d\d)(?::?(?P<minute>\d\d?(?=:)|\d\d)"
    r"(?::?(?P<second>\d\d?(?:[.,]\d*)?))?)? *(?P<half>[ap]m)? *\(?(?:z|utc?|gmt)?\)? *"
    r"(?:(?P<sign>[+-])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)?"
)
_REST = r"(?:(?:t|,? +|[_:-])(?P<clock>\d.*)| *(?:z|utc?|gmt))?"
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)(?:\.0*|[t _.-]?(?P<clock>\d.*)|z)?")
_DIVIDED = re.compile(r"(\d{4}|\d\d?|[a-z]+)[-/. ]+(\d\d?|[a-z]+)[-/., ]+(\d{4}|\d\d?)" + _REST)
#: Where the year, the month and the day stand among three fields.
_YEAR_FIRST, _DAY_FIRST, _MONTH_FIRST = (0, 1, 2), (2, 1, 0), (2, 0, 1)
_ORDERS = _YEAR_FIRST, _DAY_FIRST, _MONTH_FIRST


class UnclearDates(ValueError):
    """A column could be read in more ways than one. The message says how."""


def day_of(year: float, month: float, day: float) -> float:
    """Return the start of a calendar day, or NaN if there is no such day."""
    if not (FIRST_YEAR <= year <= LAST_YEAR and month % 1 == day % 1 == year % 1 == 0):
        return math.nan
    try:
        return datetime.date(int(year), int(month), int(day)).toordinal() - _EPOCH
    except (ValueError, OverflowError):
        return math.nan


def time_of_day(text: str) -> float:
    """Return a time such as "17:24:15.4+12:00" in days from 0:00 UTC of its date, or NaN."""
    if not (found := _CLOCK.fullmatch(text.lower())):
        return math.nan
    hour, minute, second, hours, minutes = (
        as_number(found[name] or "0") for name in ("hour", "minute", "second", "hours", "minutes")
    )
    if hour > (12 if found["half"] else 24) or minute > 59 or second >= 61 or hours > 14:
        return math.nan
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"] == "pm")
    ahead = (hours + minutes / 60) * (-1 if found["sign"] == "-" else 1)
    return (hour - ahead + minute / 60 + second / 3600) / 24


def month_of(text: str) -> float:
    """Return the number of a month from its digits or its English name, or NaN."""
    for number, name in enumerate(_MONTHS.split(), 1):
        if len(text) >= 3 and name.startswith(text.lower()):
            return number
    return as_number(text)


def _year_of(text: str) -> float:
    """Return a year in full. One of two digits is the latest that is not in the future."""
    if len(text) != 2:
        return as_number(text)
    this_year = datetime.date.today().year
    return this_year - (this_year - as_number(text)) % 100


def _readings(text: str) -> list[float]:
    """Return a cell's time under each of `_ORDERS`, with NaN where that makes no date."""
    text = text.lower()
    if not (found := _COMPACT.fullmatch(text) or _DIVIDED.fullmatch(text)):
        return [math.nan] * len(_ORDERS)
    fields, clock = found.groups()[:3], time_of_day(found["clock"]) if found["clock"] else 0
    times = [
        day_of(_year_of(fields[year]), month_of(fields[month]), as_number(fields[day])) + clock
        for year, month, day in _ORDERS
    ]
    is_plain = len(fields[0]) == 4 or (len(fields[2]) == 4 and not "".join(fields).isdigit())
    return [float(np.fmax.reduce(times))] * len(_ORDERS) if is_plain else times


def is_written(text: str) -> bool:
    """Tell whether a cell spells out a date, in any order of its day and month."""
    return bool(np.isfinite(_readings(text)).any())


def _in_one_order(cells: Sequence[str], readings: np.ndarray) -> np.ndarray:
    """Return the times under the order that makes a date of every cell that can be one.

    ``readings`` has axes (cell, order).
    """
    is_date = np.isfinite(readings)
    fits = (is_date == is_date.any(axis=1, keepdims=True)).all(axis=0)
    if not fits.any():
        usual = is_date.sum(axis=0).argmax()
        odd = np.flatnonzero(is_date.any(axis=1) & ~is_date[:, usual])[0]
        other = np.flatnonzero(is_date[:, usual] & ~is_date[:, is_date[odd].argmax()])[0]
        raise UnclearDates(
            f"{cells[other]!r} and {cells[odd]!r} have the day and the month in different orders"
        )
    times = readings[:, fits]
    if len(unclear := np.flatnonzero(np.ptp(times, axis=1) > 0)):
        ways = " or ".join(as_text(np.unique(times[unclear[0]]), "D"))
        raise UnclearDates(f"{cells[unclear[0]]!r} may be {ways}, and no other row settles it")
    return times[:, 0]


def _decimal_year(value: float) -> float:
    year = math.floor(value)
    return day_of(year, 1, 1) + (value - year) * (365 + calendar.isleap(year))


def are_years(numbers: Collection[float]) -> bool:
    """Tell whether most of some numbers are whole years, and none is a fraction."""
    values = np.array(numbers, dtype=float)
    values = values[np.isfinite(values)]
    is_whole = len(values) > 0 and not (values % 1).any()
    return is_whole and bool(FIRST_YEAR <= np.median(values) <= LAST_YEAR)


def _spell_dates(numbers: np.ndarray, clock_fields: int) -> np.ndarray:
    """Tell which numbers could be YYMMDD, followed by so many of hh, mm and ss."""
    month, day, *clock = (numbers // 100**place % 100 for place in range(clock_fields + 1, -1, -1))
    is_date = (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31) & (numbers % 1 == 0)
    for field, end in zip(clock, (24, 60, 60), strict=False):
        is_date &= field < end
    return is_date


def _from_numbers(numbers: np.ndarray, counts_from_1970: bool) -> tuple[np.ndarray, str]:
    """Return the times that numbers count, and in words what they were taken for.

    Placeholders such as -999 have no say in whether the others are unclear.
    """
    middle, latest = np.median(numbers), np.quantile(numbers, 0.95, method="lower")
    example, none = f"{np.quantile(numbers, 0.5, method='higher'):.15g}", numbers * np.nan
    if are_years(numbers):
        return none, ""
    if FIRST_YEAR <= middle <= LAST_YEAR:
        years = numbers[(numbers >= FIRST_YEAR) & (numbers < LAST_YEAR + 1)]
        if (years % 1 < _LAST_DAY_OF_YEAR).all():
            raise UnclearDates(f"{example} may be a decimal year, or a year and its month or day")
        return np.array([_decimal_year(value) for value in numbers]), "decimal years"
    for per_second, unit, digits in _UNIX_UNITS:
        if _UNIX_SECONDS[0] <= middle / per_second < _UNIX_SECONDS[1]:
            if _spell_dates(numbers, len(digits) // 2).mean() > 0.5:
                raise UnclearDates(f"{example} may be {unit} since 1970, or YYMMDD{digits}")
            return numbers / per_second / _SECONDS_IN_DAY, f"{unit} since 1970"
    is_serial = _SERIAL_EPOCH <= latest < _SERIAL_END
    if not (is_serial or (counts_from_1970 and latest < _SERIAL_EPOCH)):
        return none, ""
    form = _DAY_COUNTS[0 if is_serial else 1]
    if latest <= _LAST_CLOCK:
        raise UnclearDates(f"numbers like {example} may be {form}, or times of day")
    return numbers - _SERIAL_EPOCH * is_serial, form


def _refuse_misreading(numbers: np.ndarray, times: np.ndarray, form: str) -> None:
    """Refuse numbers that may all be YYMMDD, or give dates to come, as Modified Julian days do."""
    days = numbers[np.isfinite(times) & (numbers > LAST_YEAR + 1) & (numbers < _SERIAL_END)]
    if form in _DAY_COUNTS and len(days) and _spell_dates(days, 0).all():
        raise UnclearDates(f"numbers like {days[0]:.15g} may be {form}, or YYMMDD")
    is_ahead = times > datetime.date.today().toordinal() - _EPOCH + 2
    if len(ahead := np.flatnonzero(is_ahead & (times < day_of(LAST_YEAR, 12, 31)))):
        raise UnclearDates(
            f"if its numbers are {form}, {numbers[ahead[0]]:.15g} is "
            f"{as_text(times[ahead[:1]], 'D')[0]}, which lies in the future"
        )


def read(cells: pd.Series, takes_numbers: bool = True, counts_from_1970: bool = False) -> pd.Series:
    """Return the times of `read_with_form` alone."""
    return read_with_form(cells, takes_numbers, counts_from_1970)[0]


def read_with_form(
    cells: pd.Series, takes_numbers: bool, counts_from_1970: bool
) -> tuple[pd.Series, str]:
    """Return a column's times, with NaN for no date, and what any bare numbers were taken for.

    Without ``takes_numbers``, a count of days or seconds is no date. With ``counts_from_1970``,
    numbers too small for a spreadsheet's dates since 1970 are days since then.
    """
    texts = list(cells.dropna().unique())
    readings = np.array([_readings(text) for text in texts]).reshape(-1, len(_ORDERS))
    times, numbers = _in_one_order(texts, readings), np.array([as_number(text) for text in texts])
    is_number, form = np.isfinite(numbers), ""
    is_compact = np.isfinite(times[is_number]).sum() > is_number.sum() / 2
    if takes_numbers and is_number.any() and not is_compact:
        times[is_number], form = _from_numbers(numbers[is_number], counts_from_1970)
        needs_order = np.isfinite(readings).any(axis=1) & (np.ptp(readings, axis=1) != 0)
        if needs_order.any() and np.isfinite(times[is_number]).any():
            raise UnclearDates(
                f"it has both numbers and dates like {texts[needs_order.argmax()]!r}, as when a "
                "spreadsheet has taken days for months"
            )
        _refuse_misreading(numbers[is_number], times[is_number], form)
    times[(times < day_of(FIRST_YEAR, 1, 1)) | (times >= day_of(LAST_YEAR, 12, 31) + 1)] = np.nan
    return cells.map(dict(zip(texts, times, strict=True))).astype(float), form


def as_text(times: Collection[float], unit: str = "s") -> list[str]:
    """Return times as 2013-07-01T05:30:00, or with the unit "D" as 2013-07-01. NaN gives ""."""
    seconds = np.round(np.array(times, dtype=float) * _SECONDS_IN_DAY, 3)
    moments = np.floor(np.nan_to_num(seconds)).astype("int64").astype("datetime64[s]")
    texts = moments.astype(f"datetime64[{unit}]").astype(str)
    return np.where(np.isnan(seconds), "", texts).tolist()
