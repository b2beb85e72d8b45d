"""The ways in which `validate` keeps records from a model, and what it says of each."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from oq_nonergodic.errors import InputError, counted, listing
from oq_nonergodic.fitted.cross_validation.scoring import IN_FIT, NEW_SEQUENCES, SEQUENCE
from oq_nonergodic.fitted.cross_validation.splits import DateSplit, Split
from oq_nonergodic.model.sequences import TIME
from oq_nonergodic.records import dates
from oq_nonergodic.records.flatfile import Flatfile
from oq_nonergodic.records.reading import Reading

_OF_FOLDS, _OF_MAGNITUDES = {"by", "folds", "splits"}, {"train_up_to", "test_from"}
_NO_FOLDS = "Drop --by, --folds and --splits."
_BY_PLACE = (
    " Place alone can split a long rupture's aftershocks from their main shock, which flatters the "
    "scores. Give the dates in a column event_time."
)
_SECOND = 1 / 86_400


def refuse_contradictions(given: Collection[str]) -> None:
    """Refuse options of two ways together. ``given`` has the names of parameters and fields."""
    names = set(given)
    if "model" in names and (others := sorted(names - {"model"})):
        flags = listing(f"--{name.replace('_', '-')}" for name in others)
        hint = ' To score only later events, use --where "event_time>=2013-07-01".'
        raise InputError(
            "--model scores a model as it stands on all new records, and fits nothing. "
            f"Drop {flags}.{hint if 'after' in others else ''}"
        )
    if "after" in names and names & _OF_MAGNITUDES:
        raise InputError(
            "--after splits the events by date, and --train-up-to and --test-from split them by "
            "magnitude. Choose one way. A split by date is also scored by magnitude."
        )
    if "after" in names and names & _OF_FOLDS:
        raise InputError(f"--after splits the events once, by date. {_NO_FOLDS}")
    if names & _OF_MAGNITUDES and names & _OF_FOLDS:
        raise InputError(
            f"--train-up-to and --test-from split the events once, by magnitude. {_NO_FOLDS}"
        )


def start_of(after: object) -> float:
    """Return the moment that ``--after`` names, in days. A year or a month means its start."""
    text = str(after).strip()
    if re.fullmatch(r"\d{4}(-\d\d)?", text):
        text = f"{text}-01-01"[:10]
    start = dates.read(pd.Series([text]), False).item() if re.match(r"\d{4}", text) else np.nan
    if np.isnan(start):
        raise InputError(
            f"--after takes a date with the year first, such as 2013-07-01, and not {str(after)!r}."
        )
    return float(start)


def date_split(start: float, data: Flatfile) -> DateSplit:
    """Split the events at a moment, and warn of those that cannot be put on either side."""
    events = data.records["event_id"]
    times = data.records.reindex(columns=[TIME])[TIME].groupby(events).transform("median")
    years = data.years.groupby(events)
    first = years.transform("min").map(lambda year: dates.day_of(year, 1, 1))
    last = years.transform("max").map(lambda year: dates.day_of(year, 12, 31) + 1 - _SECOND)
    split = DateSplit(start, times.fillna(first), times.fillna(last))
    if split.earliest.isna().all():
        raise InputError(
            f"--after needs the earthquakes' dates, and {data.ledger.path} gives none that can be "
            "read. Name their column with --column event_time=HEADER, or use --by sequence."
        )
    if len(neither := events[~np.logical_or(*split.sides(data.records))]):
        data.ledger.warn(
            "events-without-date",
            f"Neither fitted nor scored: {counted(len(neither), 'record')} of "
            f"{counted(neither.nunique(), 'event')} with no date, or with only the year in which "
            f"the split falls ({listing(neither.unique(), 5)}).",
        )
    return split


def with_both_sides(data: Flatfile, split: Split, reading: Reading) -> Flatfile:
    """Leave out the IMTs that have too few records to train on, or to test on.

    That is an error if the user named the IMTs, or if none would be left.
    """
    shortages = {imt: split.shortage(data.records, data.values[imt]) for imt in data.values}
    short = [imt for imt, shortage in shortages.items() if shortage]
    if not short:
        return data
    if reading.imts or len(short) == len(shortages):
        raise InputError(f"{data.ledger.path}: {shortages[short[0]]}")
    text = f"Left out, with too few records to train or to test on: {listing(short)}."
    data.ledger.warn("imts-left-out", text)
    return data.with_values(data.values.drop(columns=short))


def describe_sequences(records: pd.DataFrame, sequences: pd.Series) -> str:
    """Say how the sequences were formed, how many there are, and how large the largest is."""
    events = records.reindex(columns=[TIME])[TIME].groupby(records["event_id"]).count()
    undated, how = (events == 0).sum(), "by time and place"
    if undated == len(events):
        how = "by place alone, since there are no dates"
    elif undated:
        how += f", or by place alone for the {undated} without a date"
    sizes = sequences.value_counts()
    return (
        f"The {counted(len(events), 'event')} form {counted(len(sizes), 'sequence')}, {how}. The "
        f"largest, that of {sizes.index[0]}, has {sizes.iloc[0] / len(records):.0%} of the records."
        f"{_BY_PLACE if undated else ''}"
    )


def warn_of_shared_sequences(data: Flatfile, errors: pd.DataFrame, remedy: str) -> None:
    """Warn where scored records were predicted from other earthquakes of their own sequence."""
    by_record = errors.groupby(level=0).agg({IN_FIT: "any", SEQUENCE: "first"})
    if len(shared := by_record[SEQUENCE][by_record[IN_FIT]]):
        data.ledger.warn(
            "sequences-on-both-sides",
            f"{len(shared):,} of the {len(by_record):,} scored records share a sequence with "
            "earthquakes in the fit, as aftershocks do with their main shock (the sequences of "
            f"{listing(shared.value_counts().index, 3)}). Their scores are likely to be better "
            f"than those of a new earthquake. {remedy}",
        )


def about_new_sequences(errors: pd.DataFrame) -> str:
    """Say where to find the scores of the records that share no sequence with the fit."""
    if errors[IN_FIT].all():
        return "No other record was scored."
    return f"The class {NEW_SEQUENCES!r} scores the other records."
