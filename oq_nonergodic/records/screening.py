"""Checks that a flatfile's rows make physical sense."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from oq_nonergodic.errors import InputError
from oq_nonergodic.geometry import great_circle, wrap
from oq_nonergodic.model.network import SAME_PLACE, positions
from oq_nonergodic.model.terms import EVENT, STATION
from oq_nonergodic.records.headers import public_name

RANGES = {
    "event_lon": (-180, 360),
    "station_lon": (-180, 360),
    "event_lat": (-90, 90),
    "station_lat": (-90, 90),
    "hypo_depth": (-9, 700),
    "mag": (-1, 10),
    "vs30": (30, 6000),
    "rrup": (0, 3000),
    "rjb": (0, 3000),
    "rake": (-180, 360),
}
#: When more than this share of the rows fail a check, the file is wrong rather than the rows.
_SYSTEMATIC = 0.2
#: A mean ln residual beyond this suggests a unit; m/s2 taken for g gives 2.3.
_UNIT_OFFSET = 1.8
_UNIT_FACTORS = {"cm/s2": 980.665, "m/s2": 9.80665, "%g or cm for m": 100.0}
_SWAPS = {"the events'": (EVENT,), "the stations'": (STATION,), "all": (EVENT, STATION)}

#: A mask of rows, and the reason to drop each of them.
Finding = tuple[np.ndarray, list[str]]


def out_of_range(records: pd.DataFrame, path: str) -> Iterator[Finding]:
    """Find impossible values."""
    for name in [name for name in RANGES if name in records]:
        (low, high), values = RANGES[name], records[name].to_numpy()
        bad = (values < low) | (values > high)
        reasons = [f"{public_name(name)} is {v:g}, outside {low} to {high}" for v in values[bad]]
        if bad.sum() > max(_SYSTEMATIC * len(bad), 1):
            swapped = "Longitude and latitude may be swapped."
            hint = swapped if name.endswith("_lat") else "Check the column and its unit."
            raise InputError(f"{path}, line {records.index[bad][0]}: {reasons[0]}. {hint}")
        yield bad, reasons


def _epicentral(records: pd.DataFrame, swapped: tuple[str, ...] = ()) -> np.ndarray:
    ends = []
    for end in (EVENT, STATION):
        lon, lat = positions(records, end)
        ends += [lat, lon] if end in swapped else [lon, lat]
    return great_circle(*ends)


def _distance_misfit(records: pd.DataFrame, name: str, epicentral: np.ndarray) -> np.ndarray:
    """Return how far, in km, a distance lies outside what the coordinates allow."""
    depth = records.get("hypo_depth", pd.Series(np.nan, records.index)).fillna(30).to_numpy()
    farthest = np.hypot(epicentral, depth) if name == "rrup" else epicentral
    rupture_length = 10 ** (0.59 * records["mag"].to_numpy() - 2.44)  # Wells and Coppersmith 1994
    stated = records[name].to_numpy()
    nearest = epicentral - 1.5 * rupture_length
    return np.maximum(np.maximum(stated - farthest, nearest - stated), 0)


def _refuse_swapped(records: pd.DataFrame, name: str, misfit: float, path: str) -> None:
    others = {
        who: _distance_misfit(records, name, _epicentral(records, ends)).mean()
        for who, ends in _SWAPS.items()
    }
    whose = min(others, key=others.__getitem__)
    if others[whose] < misfit / 5:
        raise InputError(
            f"{path}: {name} fits the coordinates only with {whose} longitude and latitude "
            "swapped. Swap those columns, or name them with --column."
        )


def contradicted_distances(records: pd.DataFrame, path: str) -> Iterator[Finding]:
    """Find distances that the coordinates rule out, and swapped longitude and latitude."""
    epicentral = _epicentral(records)
    for name in [name for name in ("rrup", "rjb") if name in records and len(records)]:
        misfit = _distance_misfit(records, name, epicentral)
        if (misfit > 1).sum() > max(_SYSTEMATIC * len(misfit), 5):
            _refuse_swapped(records, name, misfit.mean(), path)
        bad = misfit > 15 + 0.05 * epicentral
        reasons = [
            f"{name} is {stated:g} km, but the epicentre is {true:.1f} km from the station"
            for stated, true in zip(records[name][bad], epicentral[bad], strict=True)
        ]
        if bad.sum() > max(_SYSTEMATIC * len(bad), 1):
            raise InputError(
                f"{path}: {bad.sum()} distances contradict the coordinates; on line "
                f"{records.index[bad][0]}, {reasons[0]}. Check the columns and their units."
            )
        yield bad, reasons


def scattered_places(records: pd.DataFrame, path: str) -> Iterator[Finding]:
    """Find rows that put an event or a station far from where its other rows do."""
    for index, limit in SAME_PLACE.items():
        names, lon, lat = (records[f"{index}_{part}"] for part in ("id", "lon", "lat"))
        first = lon.groupby(names).transform("first")
        middle = first + pd.Series(wrap(lon - first), lon.index).groupby(names).transform("median")
        offset = great_circle(lon, lat, middle, lat.groupby(names).transform("median"))
        bad = offset > limit / 2
        reasons = [
            f"{index} {name} is {km:.1f} km from the middle of its rows"
            for name, km in zip(names[bad], offset[bad], strict=True)
        ]
        if bad.sum() > max(_SYSTEMATIC * len(bad), 2):
            raise InputError(f"{path}: {reasons[0]}. Give each {index} an identifier of its own.")
        yield bad, reasons


#: The checks on rows, in the order in which they are made.
CHECKS = out_of_range, contradicted_distances, scattered_places


def check_offset(residuals: pd.DataFrame, path: str) -> None:
    """Refuse residuals so far from zero that the unit or the logarithm must be wrong."""
    for imt, mean in residuals.mean().items():
        if abs(mean) > _UNIT_OFFSET:
            likely = min(
                _UNIT_FACTORS, key=lambda unit: abs(np.log(_UNIT_FACTORS[unit]) - abs(mean))
            )
            raise InputError(
                f"{path}: the ln residuals of {imt} average {mean:+.2f}. That suggests a wrong "
                f"unit ({likely} gives {np.log(_UNIT_FACTORS[likely]):.1f}). Give the amplitudes' "
                "unit with --unit, or --allow-offset if the backbone really is that far off."
            )
