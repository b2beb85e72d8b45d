"""Dividing the earthquakes once, into those to fit and those to score: by magnitude or by date."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import pandas as pd

from oq_nonergodic.errors import InputError, counted
from oq_nonergodic.fitted.fitting import MIN_EVENTS, MIN_RECORDS


class Split(ABC):
    """A training side and a test side. An event is on one of them whole, or on neither."""

    @property
    @abstractmethod
    def names(self) -> tuple[str, str]:
        """The two sides, in words that follow "the events"."""

    @abstractmethod
    def sides(self, records: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Tell which records train and which test."""

    @abstractmethod
    def remedies(self, records: pd.DataFrame) -> tuple[str, str]:
        """Say how to give each side more of these records."""

    def shortage(self, records: pd.DataFrame, residuals: pd.Series) -> str | None:
        """Say which side has too few records at an IMT, with the remedy. None if neither has."""
        present = residuals.notna().to_numpy()
        sides, remedies = self.sides(records), self.remedies(records[present])
        for number, purpose in enumerate(("train", "test")):
            events = records["event_id"][sides[number] & present]
            if len(events) < MIN_RECORDS or events.nunique() < MIN_EVENTS:
                where = self.names[number].replace("of M", "at M")
                return (
                    f"{residuals.name} has {counted(len(events), 'record')} of "
                    f"{counted(events.nunique(), 'event')} to {purpose} on, {where}; that takes "
                    f"at least {MIN_RECORDS} of {MIN_EVENTS}. {remedies[number]}"
                )
        return None


@dataclass(frozen=True)
class MagnitudeSplit(Split):
    """Train on M <= ``train_up_to`` and test on M >= ``test_from``, by an event's median M.

    A side without its limit takes all the events that the other leaves.
    """

    train_up_to: float | None
    test_from: float | None

    def __post_init__(self) -> None:
        limits = [limit for limit in (self.train_up_to, self.test_from) if limit is not None]
        if not (limits and np.isfinite(limits).all()):
            raise InputError("--train-up-to and --test-from take a magnitude, such as 5.5.")
        if len(limits) == 2 and limits[0] >= limits[1]:
            raise InputError(
                f"--test-from {limits[1]:g} is not above --train-up-to {limits[0]:g}, so an event "
                "could be on both sides. Raise it, or give only one of the two."
            )

    @property
    def names(self) -> tuple[str, str]:
        up_to, start = self.train_up_to, self.test_from
        return (
            f"of M below {start:g}" if up_to is None else f"of M {up_to:g} and below",
            f"of M above {up_to:g}" if start is None else f"of M {start:g} and above",
        )

    def sides(self, records: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        magnitude = records.groupby("event_id")["mag"].transform("median").to_numpy()
        up_to, start = self.train_up_to, self.test_from
        return (
            magnitude < start if up_to is None else magnitude <= up_to,
            magnitude > up_to if start is None else magnitude >= start,
        )

    def remedies(self, records: pd.DataFrame) -> tuple[str, str]:
        raised = "--test-from" if self.train_up_to is None else "--train-up-to"
        lowered = "--train-up-to" if self.test_from is None else "--test-from"
        span = f"the records span M {records['mag'].min():g} to {records['mag'].max():g}."
        return f"Raise {raised}: {span}", f"Lower {lowered}: {span}"


@dataclass(frozen=True)
class DateSplit(Split):
    """Train on the events before ``start``, and test on those from then on.

    ``earliest`` and ``latest`` bound the origin time of each record's event, with NaN for unknown.
    They differ where only its year is known. All three are in days since 1970-01-01 UTC.
    """

    start: float
    earliest: pd.Series
    latest: pd.Series

    @property
    def names(self) -> tuple[str, str]:
        date = _in_words(self.start).removesuffix(" 00:00:00")
        return f"before {date}", f"from {date} on"

    def sides(self, records: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        earliest, latest = (ends[records.index].to_numpy() for ends in (self.earliest, self.latest))
        return latest < self.start, earliest >= self.start

    def remedies(self, records: pd.DataFrame) -> tuple[str, str]:
        ends = self.earliest[records.index].min(), self.latest[records.index].max()
        first, last = (_in_words(end)[:10] for end in ends)
        span = "none has a date." if np.isnan(ends[0]) else f"the records span {first} to {last}."
        return f"Give --after a later date: {span}", f"Give --after an earlier date: {span}"


def _in_words(days: float) -> str:
    return str(pd.to_datetime(np.round(days * 86_400), unit="s"))
