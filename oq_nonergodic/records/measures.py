"""Which columns hold which IMT, in which unit and component."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

from oq_nonergodic import imts
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.io.files import as_list
from oq_nonergodic.records.columns import Columns
from oq_nonergodic.records.headers import components, units
from oq_nonergodic.records.headers.layouts import PLAIN, FlatfileLayout, MotionColumns
from oq_nonergodic.records.reading import Reading

_BARE_PERIOD = re.compile(r"t(\d+)p(\d+)")
#: A period that is the inverse of a printed frequency is rounded, if that moves it less than this.
_ROUNDING = 1e-3


@dataclass(frozen=True)
class Measure:
    """A column of amplitudes or ln residuals, with the unit and component that it states."""

    column: int
    imt: str
    residual: bool = False
    unit: str | None = None
    component: str | None = None


#: By IMT, its columns by their component. That is None where the header names none.
Measures = dict[str, dict[str | None, Measure]]


def _published_imt(motions: MotionColumns, groups: Mapping[str, str]) -> str | None:
    """Return the IMT of a matched header: SA goes by period, Fourier amplitudes by frequency."""
    axis = next((name for name in ("period", "frequency") if name in groups), None)
    if axis is None:
        return motions.family
    value = float(re.sub("[_,]", ".", groups[axis]))
    if value and (axis == "period") != (motions.family == "SA"):
        rounded = float(f"{1 / value:.3g}")
        value = rounded if abs(rounded * value - 1) < _ROUNDING else 1 / value
    return imts.parse(f"{motions.family}({value})")


def measure(
    header: str, column: int = 0, layout: FlatfileLayout = PLAIN, periods: str | None = None
) -> Measure | None:
    """Read a header as an IMT. ``periods`` says if bare periods like T00p200 are SA or EAS."""
    text = header.strip().lower()
    if match := re.fullmatch(r"residual[_ ](.+)", text):
        imt = imts.parse(match[1])
        return Measure(column, imt, residual=True) if imt else None
    text, unit = units.split_unit(text)
    for motions in (*layout.motions, *PLAIN.motions):
        if match := re.fullmatch(motions.pattern, text):
            groups = match.groupdict()
            label, imt = groups.get("component", ""), _published_imt(motions, groups)
            component = layout.component_names.get(label) or components.parse(label)
            known = imt and (component or not label)
            return (
                Measure(column, str(imt), False, unit or motions.unit, component) if known else None
            )
    if periods and (match := _BARE_PERIOD.fullmatch(text)):
        period = float(f"{match[1]}.{match[2]}")
        text = f"eas({1 / period})" if periods == "EAS" and period else f"sa({period})"
    imt = imts.parse(text)
    return Measure(column, imt, False, unit) if imt and units.suits(imt, unit) else None


def _chosen(columns: Columns, reading: Reading) -> dict[str, Measure]:
    """Return the columns that the user names. They keep the unit and component of their header."""
    found = {}
    for name, header in reading.columns.items():
        if named := measure(name):
            column = columns.choice(name, header)
            usual = measure(columns.sheet.headers[column], column, columns.layout)
            unit = units.split_unit(header)[1]
            stated = usual or Measure(
                column, "", unit=unit if units.suits(named.imt, unit) else None
            )
            found[named.imt] = replace(stated, imt=named.imt, residual=named.residual)
    return found


def _one_of(rivals: list[Measure], columns: Columns) -> Measure:
    """Choose among a column's copies in several units: the bare header, else the engine's unit."""
    headers = {one: columns.sheet.headers[one.column] for one in rivals}
    unit = {one: units.split_unit(header)[1] for one, header in headers.items()}
    first = min(rivals, key=lambda one: (unit[one] is not None, unit[one] != imts.unit(one.imt)))
    others = [one for one in rivals if one != first and unit[one] == unit[first]]
    if others:
        raise InputError(
            f"{columns.sheet.path} has {first.imt} twice, as {headers[first]!r} and "
            f"{headers[others[0]]!r}. Remove one, or choose with --column."
        )
    return first


def _recognized(columns: Columns, reading: Reading, chosen: Mapping[str, Measure]) -> Measures:
    """Return the columns whose headers name an IMT, by IMT and component.

    A header with no component, such as PGA, is taken for the user's own choice and hides that IMT's
    other columns. If there is also a RotD50 column, `_one_of` chooses between the two.
    """
    taken = {found.column for found in chosen.values()}
    rivals: dict[tuple[str, str | None], list[Measure]] = {}
    for column, header in enumerate(columns.sheet.headers):
        found = measure(header, column, columns.layout, reading.periods)
        if found and column not in taken and found.imt not in chosen:
            component = None if found.component == components.ROTD50 else found.component
            rivals.setdefault((found.imt, component), []).append(found)
    recognized: Measures = {}
    for found in (_one_of(group, columns) for group in rivals.values()):
        recognized.setdefault(found.imt, {})[found.component] = found
    return {imt: {None: by[None]} if None in by else by for imt, by in recognized.items()}


def is_residual(found: Measure, reading: Reading) -> bool:
    """Tell whether a column holds ln residuals."""
    return found.residual or reading.residuals


def _check_used(found: Measures, reading: Reading, path: str) -> None:
    """Refuse a unit, or a kind of period column, that describes none of a file's motions."""
    every = [one for by_component in found.values() for one in by_component.values()]
    if reading.unit and all(is_residual(one, reading) for one in every):
        raise InputError(
            f"--unit does nothing here: the motions in {path} are read as ln residuals, which have "
            "no unit. Drop it. If they are amplitudes, drop --residuals or the prefix residual_."
        )
    if reading.periods and reading.periods not in map(imts.family, found):
        raise InputError(
            f"--period-columns {reading.periods} does nothing here: {path} has no header like "
            f'T00p200. Drop it, or name a column with --column "{reading.periods}(5)=HEADER".'
        )


def find_measures(columns: Columns, reading: Reading) -> Measures:
    """Return the columns of all the IMTs that a file has."""
    chosen = _chosen(columns, reading)
    found = _recognized(columns, reading, chosen)
    found |= {imt: {one.component: one} for imt, one in chosen.items()}
    if not found:
        raise InputError(
            f"{columns.sheet.path} has no column like EAS(5), SA(0.2) or residual_EAS(5). Name one "
            "with --column 'residual_EAS(5)=HEADER', or use --period-columns for headers like "
            "T00p200."
        )
    _check_used(found, reading, columns.sheet.path)
    return found


def asked_for(found: Measures, reading: Reading, path: str) -> Measures:
    """Return the IMTs that the user asks for: by default, all."""
    names, picked = list(found), {}
    for imt in as_list(reading.imts):
        position = imts.find(imts.standard(imt), names)
        if position is None:
            raise InputError(f"{path} has no column for {imt}; it has {listing(names, 40)}.")
        picked[names[position]] = found[names[position]]
    return picked or found
