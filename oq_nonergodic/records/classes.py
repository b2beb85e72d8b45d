"""Dividing a flatfile's rows among tectonic classes, and joining them again once they are read."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import pandas as pd

from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.model.classes import BY_CLASS, CLASS
from oq_nonergodic.records import screening
from oq_nonergodic.records.flatfile import Flatfile, FlatfileReader

#: What a class's provenance leaves to that of the whole file.
_OF_WHOLE_FILE = ("dropped", "warnings", "origins")


def rows_by_class(
    reader: FlatfileReader, names: Collection[str], if_unknown: str | None = None
) -> dict[str, pd.Index]:
    """Return the selected rows of each of some classes that has any, and drop the others.

    Rows of no known class are dropped too, unless ``if_unknown`` gives them one.
    """
    if not reader.quantities.has_column(CLASS):
        raise InputError(
            f"{reader.path} gives no tectonic class, and each of {listing(names)} has its own "
            f"backbone. Name the column of classes with --column {CLASS}=HEADER."
        )
    rows, _ = reader.selected_rows()
    classes, ledger = reader.quantities[CLASS].value, reader.ledger
    if if_unknown:
        classes = classes.astype(object).where(classes.notna(), if_unknown)
    rows = ledger.keep(rows, classes.isna(), "no tectonic class that we know")
    for name in classes[rows].unique():
        if name not in names:
            rows = ledger.keep(rows, classes == name, f"{name} events, which have no backbone")
    if not len(rows):
        raise ledger.nothing_left()
    return {name: own for name in names if len(own := rows[classes[rows] == name])}


def _check_one_class_each(records: pd.DataFrame, path: str) -> None:
    first = records.groupby("event_id")[CLASS].transform("first")
    if len(lines := records.index[records[CLASS] != first]):
        event, own = records.loc[lines[0], ["event_id", CLASS]]
        raise InputError(
            f"{path}, line {lines[0]}: the event {event} is {own} here, and {first[lines[0]]} in "
            "an earlier row. Give it one tectonic class, or each event a name of its own."
        )


def _in_one_place(data: Flatfile) -> Flatfile:
    """Drop the rows that put a station elsewhere than the other classes' rows do."""
    rows = data.records.index
    for bad, cause, reasons in screening.scattered_places(data.records, data.ledger.path):
        rows = data.ledger.keep(rows, bad, cause, reasons)
    return data if len(rows) == len(data.records) else data.with_values(data.values.loc[rows])


def joined(parts: Mapping[str, Flatfile]) -> Flatfile:
    """Join the classes' records in the order of their lines. Each record names its class."""
    each = list(parts.values())
    records = pd.concat(part.records.assign(**{CLASS: name}) for name, part in parts.items())
    source = {key: value for part in each for key, value in part.source.items()}
    source |= {
        "tectonic_classes": sorted(parts),
        "components": sorted({one for part in each for one in part.source.get("components", ())}),
        BY_CLASS: {name: _own_provenance(part) for name, part in parts.items()},
    }
    data = replace(
        each[0],
        records=records.sort_index(),
        values=pd.concat(part.values for part in each).sort_index(),
        origins=pd.concat(part.origins for part in each).sort_index().fillna(""),
        years=pd.concat(part.years for part in each).sort_index(),
        source={k: v for k, v in source.items() if k not in ("components_by_imt", "point_sources")},
    )
    if data.values.columns.empty:  # rows to predict are not evidence, and need not agree
        return data
    _check_one_class_each(data.records, data.ledger.path)
    return _in_one_place(data)


def _own_provenance(part: Flatfile) -> dict[str, object]:
    return {key: value for key, value in part.provenance.items() if key not in _OF_WHOLE_FILE}
