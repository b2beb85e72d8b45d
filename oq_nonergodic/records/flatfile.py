"""Reading a flatfile into records, with a reason for every row that is left out."""

import copy
import logging
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import pandas as pd

from oq_nonergodic import imts, notices
from oq_nonergodic.errors import InputError, counted, listing
from oq_nonergodic.geometry import wrap
from oq_nonergodic.io.files import PathLike, as_list
from oq_nonergodic.io.provenance import Provenance
from oq_nonergodic.io.sheets import read_sheet
from oq_nonergodic.model.sequences import TIME
from oq_nonergodic.records import mixing, optional, screening, selection, usable
from oq_nonergodic.records.columns import Columns, is_known
from oq_nonergodic.records.fallbacks import FINITE_FAULT, POINT_SOURCE, Quantities
from oq_nonergodic.records.headers import components
from oq_nonergodic.records.headers.quantities import (
    ANGLES,
    BAND_LIMITS,
    BASIC,
    OF_GSIMS,
    public_name,
    quantity,
    quantity_name,
)
from oq_nonergodic.records.ledger import Ledger
from oq_nonergodic.records.measures import Measures, asked_for, find_measures, is_residual, measure
from oq_nonergodic.records.motions import MotionReader
from oq_nonergodic.records.reading import ROW_FLAGS, Reading
from oq_nonergodic.records.target import Target

_SOUNDS_VERTICAL = re.compile(r"(?<![a-z])vert(ical)?(?![a-z])|_z$", re.IGNORECASE)
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Flatfile:
    """The usable rows of a flatfile, indexed by line.

    ``values`` holds, by IMT, ln residuals, or ln amplitudes in the engine's unit for those in
    ``amplitudes``. ``origins`` says where each row's quantities, motions and limits came from.
    ``source`` identifies the file, its layout and the user's choices. ``years`` has the year of
    the rows that give no more of their date.
    """

    records: pd.DataFrame
    values: pd.DataFrame
    amplitudes: tuple[str, ...]
    origins: pd.DataFrame
    ledger: Ledger
    source: Provenance
    years: pd.Series

    def with_values(self, values: pd.DataFrame) -> "Flatfile":
        """Return a copy with other amplitudes or residuals, without the records that have none."""
        values = values.dropna(how="all")
        if values.empty:
            raise self.ledger.nothing_left("value")
        rows, amplitudes = values.index, tuple(imt for imt in self.amplitudes if imt in values)
        kept = {name: getattr(self, name).loc[rows] for name in ("records", "origins", "years")}
        return replace(self, values=values, amplitudes=amplitudes, **kept)

    @property
    def provenance(self) -> Provenance:
        """What a model records of it: the file, how it was read, and the ranges that it covers."""
        counts = {name: text[text != ""].value_counts() for name, text in self.origins.items()}
        ranges = self.records[["mag", "rrup"]].agg(["min", "max"]).to_dict("list")
        return self.source | {
            "records": len(self.records),
            **ranges,
            "origins": {name: list(by.to_dict().items()) for name, by in counts.items() if len(by)},
            "dropped": self.ledger.summary(),
            "warnings": list(self.ledger.warnings),
        }


def _refuse_synonyms(flag: str, given: Mapping[str, object]) -> None:
    """Refuse two spellings of one quantity or IMT, of which only the last would count."""
    first_names: dict[str, str] = {}
    for name, value in given.items():
        named = measure(name)
        first = first_names.setdefault(named.imt if named else quantity_name(name), name)
        if given[first] != value:
            raise InputError(f"{flag} names the same thing as {first} and as {name}. Give one.")


class FlatfileReader:
    """An open flatfile, which can say what it holds before its rows are read."""

    def __init__(self, path: PathLike, reading: Reading) -> None:
        self.path, self.reading, self.ledger = str(path), reading, Ledger(str(path))
        _refuse_synonyms("--column", reading.columns)
        _refuse_synonyms("--set", reading.defaults)
        self.sheet = read_sheet(
            path, lambda cell: is_known(cell, reading.columns), reading.sheet, "--sheet"
        )
        chosen = {quantity_name(n): h for n, h in reading.columns.items() if not measure(n)}
        defaults = {quantity_name(name): value for name, value in reading.defaults.items()}
        self.columns = Columns(self.sheet, chosen)
        self.quantities = Quantities(self.columns, defaults, reading.point_source_up_to)
        self._left_out: set[str] = set()
        self._rows, self._whose = pd.Index(self.sheet.lines), ""
        self._components: list[str] = []
        self._components_by_imt: dict[str, list[str]] = {}
        if self.columns.is_published:
            log.info("%s has the layout of %s.", path, self.columns.layout.name)

    def of_rows(self, rows: pd.Index, tectonic_class: str) -> "FlatfileReader":
        """Return a reader of one class's rows, which notes what it drops in the same ledger."""
        reader = copy.copy(self)
        reader._rows, reader._left_out = rows, set(self._left_out)
        reader._whose = f" for {tectonic_class} events"
        return reader

    def selected_rows(self) -> tuple[pd.Index, set[int]]:
        """Return the rows that meet the user's conditions, and the columns that those read."""
        where = as_list(self.reading.where)
        conditions = [selection.parse(text, self.quantities) for text in where]
        selected_on = {column for condition in conditions for column in condition.columns}
        return selection.select(self._rows, conditions, self.ledger), selected_on

    def has(self, name: str) -> bool:
        """Tell whether some row gives a quantity."""
        return bool(self.columns.values(name).value.notna().any())

    @cached_property
    def _all_measures(self) -> Measures:
        return find_measures(self.columns, self.reading)

    def measures(self) -> Measures:
        """Return the columns of the IMTs to read."""
        asked = asked_for(self._all_measures, self.reading, self.path)
        return {imt: found for imt, found in asked.items() if imt not in self._left_out}

    def amplitudes(self) -> tuple[str, ...]:
        """Return the IMTs whose residuals a backbone has to give."""
        return tuple(
            imt
            for imt, found in self.measures().items()
            if not any(is_residual(one, self.reading) for one in found.values())
        )

    def leave_out(self, names: Collection[str], why: str) -> None:
        """Skip some IMTs with a warning, unless the user named IMTs or no others would remain.

        In those two cases the IMTs stay, and the later step that cannot use them raises the error.
        """
        if names and not self.reading.imts and len(names) < len(self.measures()):
            self._left_out |= set(names)
            self.ledger.warn("imts-left-out", f"Left out{self._whose}, as {why}: {listing(names)}.")

    def read(
        self,
        needs: Collection[str] = (),
        with_values: bool = True,
        target: Target | None = None,
        also_named: Collection[str] = (),
    ) -> Flatfile:
        """Read the rows that have the basic quantities and ``needs``, for a backbone's target.

        The user's options may name the quantities in ``also_named`` too, which are read later.
        """
        target, needed = target or Target(), list(dict.fromkeys([*BASIC, *sorted(needs)]))
        measures = self.measures() if with_values else {}
        if not with_values:
            self._warn_of_motion_options()
        self.quantities.check(needed, also_named)
        self._parse(needed, measures)

        rows, selected_on = self._chosen_rows(target, with_values)
        has_spectra = any(map(imts.number, measures))
        guards = ["sensor_depth", *(BAND_LIMITS if has_spectra else ())]
        rows = self._complete_rows(self._readable_rows(rows, [*needed, *guards]), needed)
        rows = mixing.moment_magnitudes(rows, self.quantities, self.ledger)
        records = self._plausible_records(rows, needed)
        values = pd.DataFrame(index=records.index)
        origins: dict[str, pd.Series] = {}
        if with_values:
            values, origins = self._motions(measures, records.index, target, selected_on)
            values = values.loc[self._distinct_rows(records.loc[values.index].join(values))]
        rows = values.index
        self._warn_of_point_sources(rows, needed)
        mixing.warn_of_classes(rows, self.quantities, target.tectonic_class, self.ledger)

        origins = {public_name(name): self.quantities[name].origin for name in needed} | origins
        angles = {name: wrap(records[name]) for name in ANGLES if name in records}
        records, when = records.assign(**angles).loc[rows], self.quantities.origin_times
        if with_values and (times := when.of_records(records["event_id"], self.ledger)).count():
            records[TIME], origins[TIME] = times, when.found.origin
        return Flatfile(
            records=records,
            values=values,
            amplitudes=tuple(imt for imt in values if imt in self.amplitudes()),
            origins=pd.DataFrame({name: origin[rows] for name, origin in origins.items()}),
            ledger=self.ledger,
            source=self._source(rows),
            years=when.years[rows],
        )

    def with_every_quantity(self, data: Flatfile) -> Flatfile:
        """Add the optional quantities, such as dip and Z1.0, that another backbone may need later.

        No record is dropped or changed. The flatfile's ``source`` gains ``components_by_imt``, and
        ``point_sources``: for each new quantity, how many records took it from the hypocentre.
        """
        added = optional.read(OF_GSIMS, data.records, self.quantities)
        points = {
            name: int((self.quantities[name].origin[values.dropna().index] == POINT_SOURCE).sum())
            for name, values in added.items()
        }
        facts = {
            "components_by_imt": self._components_by_imt,
            "point_sources": {name: count for name, count in points.items() if count},
        }
        return replace(data, records=data.records.join(added), source=data.source | facts)

    def _warn_of_motion_options(self) -> None:
        """Name the options for motions where none are read. They may be those of a fit."""
        unused = [flag for flag in self.reading.flags if flag not in ROW_FLAGS]
        unused += [f"--column {name}" for name in self.reading.columns if measure(name)]
        if unused:
            notices.warn(
                "unused-option", f"No motions are read here, so nothing uses {listing(unused)}."
            )

    def _parse(self, needed: list[str], measures: Measures) -> None:
        numeric = [name for name in needed if not quantity(name).is_text]
        columns = [column for name in numeric for column in self.columns.sources(name)]
        motions = [one.column for found in measures.values() for one in found.values()]
        self.columns.parse(columns + motions)

    def _chosen_rows(self, target: Target, to_fit: bool) -> tuple[pd.Index, set[int]]:
        """Return the rows of the wanted kind, and the columns by which the user chose."""
        quantities, ledger = self.quantities, self.ledger
        rows, selected_on = self.selected_rows()
        by_class = mixing.is_selected_on(quantities, "tectonic_class", selected_on)
        if to_fit and not (target.tectonic_class or by_class):
            mixing.refuse_several_classes(rows, quantities)
        rows = mixing.one_tectonic_class(rows, quantities, target, by_class, ledger)
        return mixing.surface_sensors(rows, quantities, ledger), selected_on

    def _readable_rows(self, rows: pd.Index, names: list[str]) -> pd.Index:
        """Drop the rows that have something other than a number for a quantity."""
        for name in names:
            text, cause = self.quantities[name].unreadable, f"{public_name(name)} is not a number"
            rows = self.ledger.keep(rows, text != "", cause, f"{cause}: " + text.map(repr))
        return rows

    def _complete_rows(self, rows: pd.Index, needed: list[str]) -> pd.Index:
        """Drop the rows that lack a needed quantity."""
        for name in needed:
            found, label = self.quantities[name], public_name(name)
            limit = self.quantities.point_source_up_to
            if self.quantities.allows_point_source(name):
                too_large = found.lacking & (self.quantities["mag"].value > limit)
                cause = f"no {label}, and too large for a point source"
                remedy = f"--point-source-up-to raises the limit of M {limit:g}"
                rows = self.ledger.keep(rows, too_large, f"{cause}. {remedy}", cause)
            elif name in FINITE_FAULT and limit > Reading.point_source_up_to:
                self._refuse_gaps(name, rows)
            cause = ". ".join(filter(None, [f"no {label}", quantity(name).remedy]))
            rows = self.ledger.keep(rows, found.lacking, cause, f"no {label}")
        return rows

    def _refuse_gaps(self, name: str, rows: pd.Index) -> None:
        """Refuse --point-source-up-to where it cannot fill the missing quantity in these rows."""
        quantities = self.quantities
        is_small = quantities["mag"].value[rows] <= quantities.point_source_up_to
        if count := (quantities[name].lacking[rows] & is_small).sum():
            raise InputError(
                f"--point-source-up-to cannot give {name} to {counted(count, 'row')} of "
                f"{self.path}. That takes a publisher's layout or a column of repi or rhypo, and "
                f"no --column {name}. Provide for that, or drop the option."
            )

    def _plausible_records(self, rows: pd.Index, needed: list[str]) -> pd.DataFrame:
        """Return the records that pass every check. A depth is checked even if it is not needed."""
        names = [*needed, "hypo_depth"] if self.quantities.has_column("hypo_depth") else needed
        records = pd.DataFrame({name: self.quantities[name].value[rows] for name in names})
        for check in screening.CHECKS:
            for bad, cause, reasons in check(records.loc[rows], self.path):
                rows = self.ledger.keep(rows, bad, cause, reasons)
        if not len(rows):
            raise self.ledger.nothing_left()
        is_top = "ztor" in needed and (self.quantities["ztor"].origin[rows] == POINT_SOURCE).any()
        if (is_top or "hypo_depth" in needed) and self.has("rhypo"):
            given = (self.quantities[name].value[rows] for name in ("hypo_depth", "repi", "rhypo"))
            screening.check_depths(self.ledger, *given)
        return records.loc[rows]

    def _component(self, rows: pd.Index, target: Target, selected_on: set[int]) -> str | None:
        """Return the component of the columns whose headers name none, if the file states it."""
        is_chosen = mixing.is_selected_on(self.quantities, "component", selected_on)
        stated = mixing.one_component(rows, self.quantities, is_chosen)
        stated = self.columns.layout.component or stated
        name = self.sheet.name or Path(self.path).stem
        is_open = not (stated or self.reading.component) and target.component != components.VERTICAL
        if is_open and _SOUNDS_VERTICAL.search(name):
            self.ledger.warn(
                "vertical-motions",
                f"The name {name!r} suggests vertical motions, yet they count as the backbone's "
                "component. State theirs with --component.",
            )
        return stated

    def _motions(
        self, measures: Measures, rows: pd.Index, target: Target, selected_on: set[int]
    ) -> tuple[pd.DataFrame, dict[str, pd.Series]]:
        """Return the values inside their usable band, of the rows that have any, and origins."""
        component = self._component(rows, target, selected_on)
        motions = MotionReader(self.columns, self.reading, target, component, self.ledger)
        if any(imts.family(imt) == "SA" for imt in measures):
            mixing.check_damping(rows, self.quantities)
            motions.check_accelerations(self._all_measures, rows)
        values, origins = motions.read(measures, rows)
        self._components, self._components_by_imt = sorted(motions.components), motions.by_imt
        is_vertical = target.component == components.VERTICAL
        if self.reading.usable_factor:
            usable.check_corners(self.quantities, measures, is_vertical)
        band = usable.Band.of(self.quantities, self.reading.usable_factor, is_vertical)
        outside = usable.outside_band(values, band, self.ledger)
        motions.explain_missing(measures, values.isna() & ~outside)
        values = values.mask(outside)
        if empty := [imt for imt in measures if imt not in values or values[imt].isna().all()]:
            if self.reading.imts or len(empty) == len(measures):
                why = f"all lie {usable.OUTSIDE}" if empty[0] in values else "check the column"
                raise InputError(f"{self.path} has no usable value of {listing(empty)}: {why}.")
            self.ledger.warn(
                "imts-left-out", f"Left out{self._whose}, with no usable value: {listing(empty)}."
            )
        values = values.dropna(axis=1, how="all").dropna(how="all")
        return values, origins | band.origins(values.columns)

    def _distinct_rows(self, frame: pd.DataFrame) -> pd.Index:
        if self.reading.repeats != "keep":
            frame = frame.loc[mixing.one_instrument(frame.index, self.quantities, self.ledger)]
        return mixing.without_repeats(frame, self.reading.repeats, self.ledger)

    def _warn_of_point_sources(self, rows: pd.Index, needed: list[str]) -> None:
        finite = [name for name in FINITE_FAULT if name in needed]
        points = pd.DataFrame({n: self.quantities[n].origin[rows] == POINT_SOURCE for n in finite})
        if (any_point := points.any(axis=1)).any():
            largest = self.quantities["mag"].value[rows][any_point].max()
            self.ledger.warn(
                "point-source-distances",
                f"A point at the hypocentre gives {listing(points.columns[points.any()])} in "
                f"{counted(any_point.sum(), 'row')}, up to M {largest:g}.",
            )

    def _source(self, rows: pd.Index) -> Provenance:
        facts = {
            "layout": self.columns.layout.name,
            "rows": len(self.sheet.lines),
            "sheet": self.sheet.name,
            "where": as_list(self.reading.where),
            "components": self._components,
            "tectonic_classes": sorted(
                self.quantities["tectonic_class"].value[rows].dropna().unique()
            ),
        }
        return self.sheet.provenance | {name: fact for name, fact in facts.items() if fact}
