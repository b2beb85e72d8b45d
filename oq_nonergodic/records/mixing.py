"""Dropping or warning of records that one model must not mix, such as slab and crustal events.

Each step takes rows, and returns those to keep.
"""

import re
from collections.abc import Collection

import pandas as pd

from oq_nonergodic.errors import InputError, counted, listing
from oq_nonergodic.io.sheets import simplify
from oq_nonergodic.records.fallbacks import Quantities
from oq_nonergodic.records.headers import components
from oq_nonergodic.records.headers.quantities import CRUSTAL, IDENTIFIERS, SUBDUCTION
from oq_nonergodic.records.ledger import Ledger, lines_text
from oq_nonergodic.records.target import Target

#: A sensor deeper than this, in m, is in a borehole. An event deeper, in km, is hardly crustal.
BOREHOLE, _CRUST = 10.0, 40.0
_DAMPING = 5.0
#: Simplified names of moment magnitudes and of the other scales, as headers or as types.
_MOMENT = re.compile(r"w|.*(mw|moment).*")
_OTHER_SCALE = re.compile(r"(ev|event|mag)?m(l.?|s(20)?|b.{0,3}|d|c|h|j(ma)?)|[lsbdj]|.*local.*")
#: The second letter of an accelerometer's SEED code is one of these.
_ACCELEROMETER = r"(.*\.)?[A-Z][NGL]"


def _header(quantities: Quantities, name: str) -> str:
    return quantities.columns.sheet.headers[next(iter(quantities.columns.sources(name)))]


def _counts(values: pd.Series) -> str:
    return listing(f"{name} ({count:,})" for name, count in values.value_counts().items())


def is_selected_on(quantities: Quantities, name: str, selected: Collection[int]) -> bool:
    """Tell whether the user chose rows by a quantity. ``selected`` are the columns of --where."""
    return bool(set(selected) & set(quantities.columns.sources(name)))


def _warn_of_depths(rows: pd.Index, quantities: Quantities, ledger: Ledger) -> None:
    deep = rows[quantities["hypo_depth"].value[rows] > _CRUST]
    if len(deep):
        ledger.warn(
            "deep-events",
            f"Kept, with no tectonic class and a depth over {_CRUST:g} km: "
            f"{counted(len(deep), 'row')} ({lines_text(deep)}). "
            f'--where "event_depth<={_CRUST:g}" leaves them out.',
        )


def _warn_of_disagreement(rows: pd.Index, quantities: Quantities, ledger: Ledger) -> None:
    used = quantities["tectonic_class"]
    for header, classes in quantities.columns.each("tectonic_class").items():
        other = rows[classes[rows].notna() & (classes[rows] != used.value[rows])]
        if len(other):
            ledger.warn(
                "conflicting-classes",
                f"{header} gives {counted(len(other), 'row')} another tectonic class than "
                f"{used.origin[other[0]]}, which holds ({lines_text(other)}). Choose with --where.",
            )


def one_tectonic_class(
    rows: pd.Index, quantities: Quantities, target: Target, is_chosen: bool, ledger: Ledger
) -> pd.Index:
    """Keep the events of the target's class, unless the user has chosen among the classes."""
    classes, wanted = quantities["tectonic_class"].value[rows], target.tectonic_class
    stated, owner = classes.dropna(), target.owner("tectonic_class")
    alike = {wanted, SUBDUCTION} if wanted != CRUSTAL else {wanted}
    other = classes.notna() & ~classes.isin(alike)
    if not wanted:
        if (stated != CRUSTAL).any():
            ledger.warn(
                "mixed-classes",
                f"The events are {_counts(stated)}. Make sure that the backbone suits them.",
            )
    elif other.any() and is_chosen:
        ledger.warn(
            "other-class", f"The {owner} is for {wanted} events; these are {_counts(stated)}."
        )
    elif other.any():
        cause = (
            f"not {wanted} events, which the {owner} is for. "
            f"--where on {_header(quantities, 'tectonic_class')} chooses otherwise"
        )
        rows = ledger.keep(rows, other, cause, "the event is " + classes.fillna(""))
    return rows


def refuse_several_classes(rows: pd.Index, quantities: Quantities) -> None:
    """Refuse a mixture of tectonic classes, where no backbone or user has chosen among them."""
    stated = quantities["tectonic_class"].value[rows].dropna()
    if stated.nunique() > 1:
        raise InputError(
            f"{quantities.columns.sheet.path} mixes tectonic classes: {_counts(stated)}. Choose "
            f'one with --where "tectonic_class={stated.mode()[0]}".'
        )


def warn_of_classes(
    rows: pd.Index, quantities: Quantities, wanted: str | None, ledger: Ledger
) -> None:
    """Name the rows that are kept, though their tectonic class is unknown or in doubt."""
    _warn_of_disagreement(rows, quantities, ledger)
    classes = quantities["tectonic_class"].value
    unstated = rows[classes[rows].isna()]
    if len(unstated) and quantities.has_column("tectonic_class"):
        ledger.warn(
            "unknown-class",
            f"Kept, with no tectonic class that we know: {counted(len(unstated), 'row')} "
            f"({lines_text(unstated)}). Choose with --where.",
        )
    if wanted in (CRUSTAL, None):
        _warn_of_depths(unstated, quantities, ledger)
    elif not quantities.has_column("tectonic_class"):
        ledger.warn("no-class", f"No tectonic class is given, so every event counts as {wanted}.")


def moment_magnitudes(rows: pd.Index, quantities: Quantities, ledger: Ledger) -> pd.Index:
    """Drop magnitudes on another scale, or warn of them if the user named the column."""
    origin = quantities["mag"].origin[rows]
    scales = quantities["mag_type"].value[rows].fillna("").astype(str)
    for header in origin.unique():
        if _MOMENT.fullmatch(simplify(header)) or _OTHER_SCALE.fullmatch(simplify(header)):
            scales[origin == header] = header
    simple = scales.map({scale: simplify(scale) for scale in scales.unique()}).astype(str)
    other = simple.str.fullmatch(_OTHER_SCALE.pattern)
    unstated = ~other & ~simple.str.fullmatch(_MOMENT.pattern)
    if quantities.has_column("mag_type") and unstated.any():
        ledger.warn(
            "unknown-magnitude-type",
            f"Taken for moment magnitudes, with no type that we know: "
            f"{counted(unstated.sum(), 'row')} ({lines_text(rows[unstated])}).",
        )
    if not other.any():
        return rows
    if "mag" in quantities.columns.chosen:
        ledger.warn(
            "unconverted-magnitudes",
            f"These count as moment magnitudes, unconverted: {_counts(scales[other])}.",
        )
        return rows
    cause = f'not a moment magnitude. --column "mag={origin[other].iloc[0]}" takes it for one'
    return ledger.keep(rows, other, cause, "the magnitude is " + scales)


def surface_sensors(rows: pd.Index, quantities: Quantities, ledger: Ledger) -> pd.Index:
    """Drop the sensors in boreholes, unless there are no others."""
    depth = quantities["sensor_depth"].value[rows].abs()
    buried = depth > BOREHOLE
    if len(rows) and buried.all():
        ledger.warn(
            "borehole-sensors",
            "Every sensor is in a borehole: the model will not be one of the surface.",
        )
        return rows
    reasons = depth.map("the sensor is {:g} m down".format)
    return ledger.keep(rows, buried, f"a borehole sensor, over {BOREHOLE:g} m down", reasons)


def check_damping(rows: pd.Index, quantities: Quantities) -> None:
    """Refuse response spectra that are not damped at 5%, whether stated so or as 0.05."""
    damping = quantities["damping"].value[rows].dropna()
    if len(other := damping[~damping.isin([_DAMPING, _DAMPING / 100])]):
        raise InputError(
            f"{quantities.columns.sheet.path}, line {other.index[0]}: the damping is "
            f"{other.iloc[0]:g}, and backbones predict {_DAMPING:g}%. Use the publisher's file "
            f'for that, or choose its rows with --where "damping={_DAMPING:g}".'
        )


def one_component(rows: pd.Index, quantities: Quantities, is_chosen: bool) -> str | None:
    """Return the component that a column gives the rows, if any. Refuse several."""
    stated = quantities["component"].value[rows].dropna()
    found = {components.parse(text) or text for text in stated.unique()}
    if len(found) > 1 and (not is_chosen or components.VERTICAL in found):
        raise InputError(
            f"{quantities.columns.sheet.path} mixes components: {_counts(stated)}. Choose one "
            f'with --where "{_header(quantities, "component")}={stated.iloc[0]}".'
        )
    return " and ".join(sorted(found)) or None


def one_instrument(rows: pd.Index, quantities: Quantities, ledger: Ledger) -> pd.Index:
    """Keep each station's most recorded location, and there one instrument for each event.

    An accelerometer goes before a seismometer, which may clip; then the first in the file.
    """
    names = (*IDENTIFIERS, "location_code", "instrument")
    frame = pd.DataFrame({name: quantities[name].value[rows].fillna("") for name in names})
    location = frame["location_code"].astype(str).str.lstrip("0-")  # blank, 00 and -- are one
    recorded = location.groupby([frame["station_id"], location]).transform("size")
    ranked = pd.DataFrame({"recorded": -recorded, "code": location}).sort_values(
        ["recorded", "code"]
    )
    main = ranked["code"].groupby(frame["station_id"]).transform("first")[rows]
    cause = "a second instrument at the station. To use it, give --repeats keep"
    reasons = "its location code is " + frame["location_code"].astype(str).replace("", "blank")
    rows = ledger.keep(rows, location != main, cause, reasons)

    frame = frame.loc[rows].astype(str)
    may_clip = ~frame["instrument"].str.fullmatch(_ACCELEROMETER, case=False)
    ranked = frame.assign(line=rows).loc[may_clip.sort_values(kind="stable").index]
    kept = ranked.groupby(list(IDENTIFIERS))[["instrument", "line"]].transform("first").loc[rows]
    reasons = "line " + kept["line"].astype(str) + " has the same event and station"
    return ledger.keep(rows, frame["instrument"] != kept["instrument"], cause, reasons)


def without_repeats(frame: pd.DataFrame, policy: str, ledger: Ledger) -> pd.Index:
    """Drop the rows that repeat an earlier one: wholly, or with "first" in event and station."""
    rows = frame.index
    if policy != "keep":
        keys = list(IDENTIFIERS) if policy == "first" else list(frame)
        group = frame.groupby(keys, dropna=False, sort=False).ngroup()
        first = rows.to_series().groupby(group).transform("first")
        rows = ledger.keep(rows, first != rows, "a repeat", "repeats line " + first.astype(str))
    if pairs := frame.loc[rows].duplicated(list(IDENTIFIERS)).sum():
        ledger.warn(
            "repeated-records",
            f"Rows that repeat an event and station ({pairs}) count as records of their own. "
            "--repeats first keeps one of each.",
        )
    return rows
