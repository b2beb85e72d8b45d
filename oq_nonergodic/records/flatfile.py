"""Reading a flatfile into records, with a reason for every row that is left out."""

import logging
from collections.abc import Collection
from dataclasses import dataclass
from itertools import compress

import numpy as np
import pandas as pd

from oq_nonergodic import imts
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.geometry import great_circle, wrap
from oq_nonergodic.io.files import PathLike, as_list
from oq_nonergodic.io.provenance import Provenance
from oq_nonergodic.io.sheets import Sheet, numbers, read_sheet
from oq_nonergodic.model.network import positions
from oq_nonergodic.model.terms import EVENT, STATION
from oq_nonergodic.records import headers, screening
from oq_nonergodic.records.headers import Measure, public_name, quantity_name
from oq_nonergodic.records.reading import Reading
from oq_nonergodic.records.units import factor_to_engine

IDENTIFIERS = ("event_id", "station_id")
BASIC = (
    *IDENTIFIERS,
    "event_lon",
    "event_lat",
    "mag",
    "station_lon",
    "station_lat",
    "vs30",
    "rrup",
)
_WORDS = {
    "rake": {"nf": "-90", "tf": "90", "ss": "0", "ns": "-45", "ts": "45", "u": "", "o": ""},
    "vs30measured": {"true": "1", "measured": "1", "false": "0", "inferred": "0"},
    "backarc": {"true": "1", "false": "0"},
}
_SAME_AS = {
    "hypo_lon": "event_lon",
    "hypo_lat": "event_lat",
    "lon": "station_lon",
    "lat": "station_lat",
}
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Flatfile:
    """The usable rows of a flatfile, indexed by line.

    ``values`` holds, by IMT, ln residuals, or ln amplitudes in the engine's unit for those in
    ``amplitudes``. ``dropped`` has ``line``, ``imt`` and ``reason``. ``provenance`` identifies the
    file, and gives the ranges that its records cover.
    """

    records: pd.DataFrame
    values: pd.DataFrame
    amplitudes: tuple[str, ...]
    dropped: pd.DataFrame
    provenance: Provenance


class FlatfileReader:
    """An open flatfile, which can say what it holds before its rows are read."""

    def __init__(self, path: PathLike, reading: Reading) -> None:
        self.path, self.reading = str(path), reading
        self.sheet: Sheet = read_sheet(path, lambda cell: headers.is_known(cell, reading.columns))
        self.defaults = {quantity_name(name): value for name, value in reading.defaults.items()}
        self.chosen = {
            quantity_name(name): headers.chosen_column(self.sheet, name, header)
            for name, header in reading.columns.items()
            if not headers.measure(name, 0)
        }
        self._dropped: list[pd.DataFrame] = []

    def column(self, name: str) -> int | None:
        """Return the column of a quantity: the user's choice, else that of a usual header."""
        if name in self.chosen:
            return self.chosen[name]
        return headers.quantity_column(self.sheet, name)

    def has(self, name: str) -> bool:
        """Tell whether some row gives a quantity."""
        if (column := self.column(name)) is None:
            return False
        values, _ = numbers(self.sheet, [column])
        return bool(np.isfinite(values).any())

    def measures(self) -> dict[str, Measure]:
        """Return the IMT columns that are asked for: by default, all."""
        found = headers.measures(self.sheet, self.reading.columns, self.reading.periods)
        if not found:
            raise InputError(
                f"{self.path} has no column like EAS(5), SA(0.2) or residual_EAS(5). Name one with "
                "--column 'residual_EAS(5)=HEADER', or use --period-columns for headers like "
                "T00p200."
            )
        names, picked = list(found), {}
        for imt in as_list(self.reading.imts):
            position = imts.find(imts.standard(imt), names)
            if position is None:
                raise InputError(
                    f"{self.path} has no column for {imt}; it has {listing(names, 40)}."
                )
            picked[names[position]] = found[names[position]]
        return picked or found

    def amplitudes(self) -> tuple[str, ...]:
        """Return the IMTs whose residuals a backbone has to give."""
        found = self.measures()
        return tuple(imt for imt in found if not (found[imt].residual or self.reading.residuals))

    def _drop(self, lines: Collection[int], reasons: list[str] | str, imt: str = "") -> None:
        if len(lines):
            self._dropped.append(pd.DataFrame({"line": list(lines), "imt": imt, "reason": reasons}))

    def _locate(self, needed: list[str]) -> dict[str, int]:
        located = {name: self.column(name) for name in [*needed, "hypo_depth"]}
        if unknown := sorted({*self.chosen, *self.defaults} - {*headers.ALIASES, *needed}):
            raise InputError(
                f"--column or --set names {listing(unknown)}, which nothing here reads. "
                f"Use an IMT or one of {listing(map(public_name, needed), 30)}."
            )
        derived = {*self.defaults, "repi", "rhypo", *_SAME_AS}
        if missing := [public_name(n) for n in needed if located[n] is None and n not in derived]:
            raise InputError(
                f"{self.path} has no column for {listing(missing, 20)}. Name it with --column "
                f"{missing[0]}=HEADER, or give every row a value with --set {missing[0]}=VALUE."
            )
        return {name: column for name, column in located.items() if column is not None}

    def _identifiers(self, name: str, column: int) -> np.ndarray:
        text = pd.Series(self.sheet.cells[:, column], dtype=object)
        text = text.mask(text.isin(["-999", "-999.0"]), "")
        network = self.column("network_code")
        if name == "station_id" and network is not None and name not in self.chosen:
            text = text.mask(text != "", self.sheet.cells[:, network] + "." + text)
        return text.mask(text == "", None).to_numpy(dtype=object)

    def _frames(
        self, needed: list[str], measures: dict[str, Measure]
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the numbers, NaN where there is none, and the text of the unreadable cells."""
        sheet, located = self.sheet, self._locate(needed)
        names = {n: self._identifiers(n, located.pop(n)) for n in IDENTIFIERS if n in located}
        for name in _WORDS.keys() & located.keys():
            cells = sheet.cells[:, located[name]]
            cells[:] = [_WORDS[name].get(cell.lower(), cell) for cell in cells]
        located |= {imt: found.column for imt, found in measures.items()}
        values, unreadable = numbers(sheet, list(located.values()))
        text = np.where(unreadable, sheet.cells[:, list(located.values())], "")
        frame = pd.DataFrame(values, sheet.lines, list(located))
        for name, value in self.defaults.items():
            if name in needed:
                frame[name] = frame[name].fillna(value) if name in frame else value
        for name in IDENTIFIERS:
            given = names.get(name, str(self.defaults.get(name)))
            frame[name] = pd.Series(given, sheet.lines, dtype=object)
        return frame, pd.DataFrame(text, sheet.lines, list(located), dtype=object)

    def _complete_rows(
        self, frame: pd.DataFrame, unreadable: pd.DataFrame, needed: list[str]
    ) -> pd.DataFrame:
        """Drop the rows that lack a needed quantity."""
        for name in [name for name in needed if name in frame]:
            text = unreadable.get(name, pd.Series("", frame.index))[frame.index]
            bad, label = frame[name].isna() | (text != ""), public_name(name)
            reasons = [
                f"{label} is not a number: {cell!r}" if cell else f"no {label}"
                for cell in text[bad]
            ]
            self._drop(frame.index[bad], reasons)
            frame = frame[~bad]
        return frame

    def _plausible_rows(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Drop the rows that fail a check, each for its first reason."""
        for check in screening.CHECKS:
            keep = np.ones(len(frame), dtype=bool)
            for bad, reasons in check(frame, self.path):
                first_reasons = list(compress(reasons, keep[bad]))
                self._drop(frame.index[bad & keep], first_reasons)
                keep &= ~bad
            frame = frame[keep]
        return frame

    def _logarithms(self, values: pd.Series, found: Measure) -> pd.Series:
        """Return ln amplitudes in the engine's unit."""
        factor = factor_to_engine(found.imt, self.reading.unit or found.unit)
        bad = values <= 0
        if bad.sum() > max(0.05 * values.count(), 1):
            raise InputError(
                f"{self.path}: {bad.sum()} amplitudes of {found.imt} are not positive. If the "
                f"column holds ln residuals, give --residuals or name it residual_{found.imt}."
            )
        self._drop(values.index[bad], "the amplitude is not positive", found.imt)
        return np.log(values.mask(bad) * factor)

    def _values(self, frame: pd.DataFrame, text: pd.DataFrame) -> pd.DataFrame:
        measures, amplitudes = self.measures(), self.amplitudes()
        values = frame[list(measures)].copy()
        for imt, found in measures.items():
            cells = text[imt][values.index[values[imt].isna()]]
            self._drop(
                cells.index, [f"not a number: {c!r}" if c else "no value" for c in cells], imt
            )
            if imt in amplitudes:
                values[imt] = self._logarithms(values[imt], found)
        if empty := [imt for imt in values if values[imt].isna().all()]:
            if self.reading.imts or len(empty) == len(measures):
                raise InputError(
                    f"{self.path} has no usable value of {listing(empty)}. Check the column."
                )
            log.warning("%s has no usable value of %s: left out.", self.path, listing(empty))
        return values.drop(columns=empty).dropna(how="all")

    def _without_repeats(self, frame: pd.DataFrame) -> pd.DataFrame:
        policy = self.reading.repeats
        if policy != "keep":
            keys = list(IDENTIFIERS) if policy == "first" else list(frame)
            group = frame.groupby(keys, dropna=False, sort=False).ngroup()
            first = frame.index.to_series().groupby(group).transform("first")
            again = first != frame.index
            self._drop(frame.index[again], [f"repeats line {line}" for line in first[again]])
            frame = frame[~again]
        if pairs := frame.duplicated(list(IDENTIFIERS)).sum():
            log.warning(
                "%s: rows that repeat an event and station (%d) count as records of their own. "
                "--repeats first keeps one of each.",
                self.path,
                pairs,
            )
        return frame

    def _derive(self, frame: pd.DataFrame, needed: list[str]) -> pd.DataFrame:
        """Wrap the angles, and add the needed quantities that follow from the others."""
        angles = [name for name in ("event_lon", "station_lon", "rake") if name in frame]
        frame = frame.assign(**{name: wrap(frame[name]) for name in angles})
        known = {new: frame[old] for new, old in _SAME_AS.items()}
        known["repi"] = great_circle(*positions(frame, EVENT), *positions(frame, STATION))
        if "hypo_depth" in frame:
            known["rhypo"] = np.hypot(known["repi"], frame["hypo_depth"])
        return frame.assign(**{name: known[name] for name in needed if name not in frame})

    def read(self, needs: Collection[str] = (), with_values: bool = True) -> Flatfile:
        """Read the rows that have the basic quantities and ``needs``."""
        extra = {*needs, "hypo_depth"} if "rhypo" in needs else needs
        needed, self._dropped = list(dict.fromkeys([*BASIC, *sorted(extra)])), []
        measures = self.measures() if with_values else {}
        frame, text = self._frames(needed, measures)
        frame = self._plausible_rows(self._complete_rows(frame, text, needed))
        if frame.empty:
            line, _, reason = self._dropped[0].iloc[0]
            raise InputError(f"{self.path} has no usable row; on line {line}: {reason}.")
        values = pd.DataFrame(index=frame.index)
        if with_values:
            values = self._values(self._without_repeats(frame), text)
        records = self._derive(frame.loc[values.index].drop(columns=list(measures)), needed)
        dropped = pd.concat(self._dropped or [pd.DataFrame(columns=["line", "imt", "reason"])])
        amplitudes = tuple(imt for imt in self.amplitudes() if imt in values) if with_values else ()
        ranges = {name: [records[name].min(), records[name].max()] for name in ("mag", "rrup")}
        provenance = self.sheet.provenance | {"records": len(records)} | ranges
        dropped = dropped.sort_values("line", kind="stable")
        return Flatfile(records, values, amplitudes, dropped, provenance)
