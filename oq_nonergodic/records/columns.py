"""Finding a quantity's columns in a sheet, and reading them row by row."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import pandas as pd

from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.io.sheets import Sheet, as_number, is_blank, numbers, simplify
from oq_nonergodic.model.sequences import TIME
from oq_nonergodic.records.headers import layouts, units
from oq_nonergodic.records.headers.layouts import PLAIN, Source
from oq_nonergodic.records.headers.quantities import (
    IDENTIFIERS,
    QUANTITIES,
    Codes,
    meaning,
    public_name,
    quantity,
)

_KNOWN = {simplify(name) for name in QUANTITIES}.union(
    *(layout.headers() for layout in (PLAIN, *layouts.PUBLISHED))
)


def is_known(header: str, chosen: Mapping[str, str]) -> bool:
    """Tell whether a cell looks like one of a flatfile's headers."""
    return simplify(header) in _KNOWN or header in chosen.values()


@dataclass(frozen=True)
class Values:
    """A quantity in every row, indexed by line.

    ``value`` is NaN, or for text None, where there is none. ``origin`` says where each came from,
    and ``unreadable`` has the text of the cells that are not numbers. Both are empty otherwise.
    """

    value: pd.Series
    origin: pd.Series
    unreadable: pd.Series

    @classmethod
    def none(cls, lines: np.ndarray, is_text: bool = False) -> "Values":
        blank = pd.Series("", lines, dtype=object)
        return cls(pd.Series(None, lines, dtype=object if is_text else float), blank, blank)

    @property
    def lacking(self) -> pd.Series:
        """Which rows have an empty cell, which another column or a default may fill.

        A cell with unreadable text is not empty: its row is dropped, so that the mistake is seen.
        """
        return self.value.isna() & (self.unreadable == "")

    def or_else(self, other: pd.Series | float | str, origin: str) -> "Values":
        """Fill the rows that lack a value."""
        filling = self.lacking & pd.notna(other)
        value, origins = self.value.mask(filling, other), self.origin.mask(filling, origin)
        return replace(self, value=value, origin=origins)


class Columns:
    """A sheet with its layout. ``chosen`` gives the user's own headers, by quantity."""

    def __init__(self, sheet: Sheet, chosen: Mapping[str, str]) -> None:
        self.sheet, self.layout = sheet, layouts.recognize(sheet.headers)
        self._whole = [simplify(header) for header in sheet.headers]
        self._stems = [simplify(units.split_unit(header)[0]) for header in sheet.headers]
        ignored = {simplify(header) for header in self.layout.ignored}
        self._ignored = {column for column, text in enumerate(self._whole) if text in ignored}
        self._missing = {*self.layout.missing, *PLAIN.missing}
        self._parsed: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self.chosen = {name: self._choices(name, text) for name, text in chosen.items()}

    def named(self, header: str) -> list[int]:
        """Return the columns with this exact header, or else ignoring case and punctuation."""
        exact = [i for i, text in enumerate(self.sheet.headers) if text == header.strip()]
        return exact or [i for i, text in enumerate(self._whole) if text == simplify(header) != ""]

    def choice(self, name: str, header: str) -> int:
        """Return the column that ``--column NAME=HEADER`` points to."""
        found = self.named(header)
        if len(found) != 1:
            raise InputError(
                f"{self.sheet.path} has {len(found) or 'no'} columns {header!r} for --column "
                f"{name}. Its headers: {listing(self.sheet.headers, 40)}."
            )
        return found[0]

    def _choices(self, name: str, text: str) -> list[int]:
        headers = [text] if text.strip() in self.sheet.headers else text.split("|")
        return [self.choice(public_name(name), header) for header in headers]

    def _find(self, name: str, source: Source) -> int | None:
        """Return the column under the first of a source's headers, with or without a unit."""
        for header in source.headers.split("|"):
            for spellings in (self._whole, self._stems):
                found = {i for i, text in enumerate(spellings) if text == simplify(header)}
                found -= self._ignored
                if self.is_published and len(found) > 1:  # station_id beside their StationID
                    found = {i for i in found if self.sheet.headers[i] == header} or found
                if len(found) > 1:
                    raise InputError(
                        f"{self.sheet.path} has two columns for {public_name(name)}. Remove one, "
                        "or choose with --column."
                    )
                if found:
                    return found.pop()
        return None

    def _present(self, name: str, sources: Iterable[Source]) -> dict[int, Source]:
        found: dict[int, Source] = {}
        for source in sources:
            if (column := self._find(name, source)) is not None:
                found.setdefault(column, source)
        return found

    def sources(self, name: str) -> dict[int, Source]:
        """Return the sources of a quantity by their columns, best first."""
        published = self._present(name, self.layout.sources(name)) if self.is_published else {}
        if name in self.chosen:
            return {column: published.get(column, Source("")) for column in self.chosen[name]}
        own = self._present(name, [Source(f"{name}|{public_name(name)}")])
        if self.is_published and simplify(name) in self.layout.headers():
            # The publisher puts a header like our name to its own use.
            own = {i: source for i, source in own.items() if self.sheet.headers[i] == name}
        found = own | published or self._present(name, PLAIN.sources(name))
        if name == TIME:  # our own header may hold only the time of day
            found |= self._present(name, PLAIN.sources(name))
        return dict(list(found.items())[:1]) if name in IDENTIFIERS else found

    @property
    def is_published(self) -> bool:
        return self.layout is not PLAIN

    def parse(self, columns: Iterable[int]) -> None:
        """Read columns as numbers together, so that they must share one decimal mark."""
        new = [column for column in dict.fromkeys(columns) if column not in self._parsed]
        values, unreadable = numbers(self.sheet, new, self._missing)
        self._parsed |= {column: (values[:, i], unreadable[:, i]) for i, column in enumerate(new)}

    def check_decimal_mark(self, columns: Iterable[int]) -> None:
        """Refuse columns with different decimal marks, though some may have been read already."""
        numbers(self.sheet, list(dict.fromkeys(columns)), self._missing)

    def text(self, column: int) -> pd.Series:
        """Return a column's cells, with None for blanks and the marks of a missing value."""
        cells = pd.Series(self.sheet.cells[:, column], self.sheet.lines, dtype=object)
        marks = ["", *(f"{code:.{digits}f}" for code in self._missing for digits in (0, 1))]
        return cells.mask(cells.isin(marks), None)

    def numbers(self, column: int) -> tuple[pd.Series, pd.Series]:
        """Return a column's numbers, and the text of its cells that are none."""
        self.parse([column])
        values, unreadable = self._parsed[column]
        text = np.where(unreadable, self.sheet.cells[:, column], "")
        return pd.Series(values, self.sheet.lines), pd.Series(text, self.sheet.lines, dtype=object)

    def _decoded(self, column: int, codes: Codes) -> pd.Series:
        """Return the meaning of each cell that holds a code, such as "SS" for a rake of 0."""
        cells = self.text(column).dropna()
        meanings = {cell: meaning(cell, codes) for cell in cells.unique() if not is_blank(cell)}
        meanings = {cell: meant for cell, meant in meanings.items() if meant is not None}
        return cells[cells.isin(meanings)].map(meanings)

    def _column(self, name: str, column: int, source: Source) -> tuple[pd.Series, pd.Series, str]:
        """Return one source's values in the quantity's unit, its unreadable cells, and a label."""
        kind, label = quantity(name), self.sheet.headers[column]
        codes = source.codes or kind.codes
        if kind.is_text:
            value, unreadable = self.text(column), Values.none(self.sheet.lines).unreadable
            if codes:
                value = self._decoded(column, codes).astype(object).reindex(value.index)
            return value.mask(value == "", None), unreadable, label
        value, unreadable = (series.copy() for series in self.numbers(column))
        stated = units.split_unit(label)[1] or source.unit
        if (factor := units.scale(stated, kind.unit)) != 1:
            value, label = value * factor, f"{label}, from {stated} to {kind.unit}"
        if codes:
            decoded = self._decoded(column, codes)
            value[decoded.index], unreadable[decoded.index] = decoded.astype(float), ""
        if source.only_if:
            header, wanted = source.only_if
            switch = self.named(header)
            applies = bool(switch) and self.text(switch[0]).fillna("").map(as_number) == wanted
            value = value.where(pd.Series(applies, value.index))
        return value, unreadable, label

    def each(self, name: str) -> dict[str, pd.Series]:
        """Return the values that each of a quantity's columns gives, by header."""
        read = [self._column(name, *item) for item in self.sources(name).items()]
        return {label: value for value, _, label in read}

    def _strictest_corner(self, name: str) -> Values:
        """Combine the filter corners of several components. A corner of zero means no filter."""
        corners, texts, labels = zip(
            *(self._column(name, *item) for item in self.sources(name).items()), strict=True
        )
        filtered = pd.concat(corners, axis=1).where(lambda frame: frame > 0)
        strictest = filtered.agg(quantity(name).combine, axis=1)
        found = Values.none(self.sheet.lines).or_else(strictest, " and ".join(labels))
        return replace(found, unreadable=reduce(lambda a, b: a.mask(a == "", b), texts))

    def values(self, name: str) -> Values:
        """Return a quantity as the file gives it, each row from the best column that it fills."""
        kind = quantity(name)
        found = Values.none(self.sheet.lines, kind.is_text)
        if kind.combine != "first" and self.sources(name):
            return self._strictest_corner(name)
        for column, source in self.sources(name).items():
            value, unreadable, label = self._column(name, column, source)
            found = found.or_else(value, label)
            found = replace(found, unreadable=found.unreadable.mask(found.lacking, unreadable))
        return found
