"""Checks that a flatfile's rows make physical sense."""

from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from oq_nonergodic.errors import InputError
from oq_nonergodic.geometry import great_circle, wrap
from oq_nonergodic.model.network import SAME_PLACE, positions
from oq_nonergodic.model.terms import EVENT, STATION
from oq_nonergodic.records.headers.quantities import BASIN_DEPTHS, FROM_VS30, public_name, quantity
from oq_nonergodic.records.ledger import Ledger

#: When more than this share of the rows fail a check, the file is wrong rather than the rows.
_SYSTEMATIC = 0.2
_SWAPS = {"the events'": (EVENT,), "the stations'": (STATION,), "all": (EVENT, STATION)}

#: Where Vs30 is below this in m/s, rock of 1 km/s is seldom within so many m of the surface.
_SOIL, _THIN = 600.0, 5.0
#: The depth in km that an event may have, if the file gives none.
_CRUST = 30.0
#: The distances that the coordinates bound.
DISTANCES = ("rrup", "rjb", "repi", "rhypo")

#: The rows that fail, their common cause, and each one's reason. The series are by line.
Finding = tuple[pd.Series, str, pd.Series]


def _finding(records: pd.DataFrame, bad: np.ndarray, cause: str, reasons: list[str]) -> Finding:
    return (
        pd.Series(bad, records.index),
        cause,
        pd.Series(reasons, records.index[bad], dtype=object),
    )


def out_of_range(records: pd.DataFrame, path: str) -> Iterator[Finding]:
    """Find impossible values."""
    for name in records:
        if (limits := quantity(name).limits) is None:
            continue
        (low, high), values, label = limits, records[name].to_numpy(), public_name(name)
        bad = (values < low) | (values > high)
        if name in BASIN_DEPTHS:
            bad &= values != FROM_VS30
        allowed = f"{low} to {high} {quantity(name).unit}".replace(" °", "°").strip()
        reasons = [f"{label} is {value:g}, outside {allowed}" for value in values[bad]]
        if bad.sum() > max(_SYSTEMATIC * len(bad), 1):
            swapped = "Longitude and latitude may be swapped."
            hint = swapped if name.endswith("_lat") else "Check the column and its unit."
            raise InputError(f"{path}, line {records.index[bad][0]}: {reasons[0]}. {hint}")
        yield _finding(records, bad, f"an impossible {label}", reasons)


def basin_depths_in_km(records: pd.DataFrame, path: str) -> Iterator[Finding]:
    """Refuse a Z1.0 in km, which is inside its range in m but far too thin for soil."""
    if "z1pt0" in records:
        depths = records["z1pt0"][records["z1pt0"] > 0]
        on_soil = depths[records["vs30"] < _SOIL]
        all_fractions = len(depths) and depths.max() < 1
        if all_fractions or (len(on_soil) and on_soil.median() < _THIN):
            line = (on_soil if len(on_soil) else depths).idxmin()
            raise InputError(
                f"{path}: z1pt0 is in m, but its values look like km: on line {line} it is "
                f"{depths[line]:g}, with a Vs30 of {records['vs30'][line]:g} m/s. Name a column "
                "in m with --column z1pt0=HEADER, or end this one's header in '(km)'."
            )
    yield from ()


def check_depths(ledger: Ledger, depth: pd.Series, repi: pd.Series, rhypo: pd.Series) -> None:
    """Warn where the file's own hypocentral distances contradict its depths."""
    wrong = (np.hypot(repi, depth) - rhypo).abs() > 3 + 0.05 * rhypo
    if wrong.mean() > _SYSTEMATIC:
        line = wrong.idxmax()
        ledger.warn(
            "inconsistent-depth",
            f"event_depth disagrees with the hypocentral distance in {wrong.sum()} rows: on line "
            f"{line} it is {depth[line]:g} km, with repi {repi[line]:.1f} and rhypo "
            f"{rhypo[line]:.1f} km. Check its unit.",
        )


def _epicentral(records: pd.DataFrame, swapped: tuple[str, ...] = ()) -> np.ndarray:
    ends = []
    for end in (EVENT, STATION):
        lon, lat = positions(records, end)
        ends += [lat, lon] if end in swapped else [lon, lat]
    return great_circle(*ends)


def _depths(records: pd.DataFrame, epicentral: np.ndarray) -> np.ndarray:
    """Return each event's depth in km: the file's, or else what most of its rows imply."""
    implied = np.sqrt((records["rrup"] ** 2 - epicentral**2).clip(_CRUST**2, 700.0**2))
    by_event = implied.groupby(records["event_id"])
    agreed = (by_event.transform("size") >= 3) & (by_event.transform("std") < 0.1 * implied)
    assumed = by_event.transform("median").where(agreed, _CRUST)
    return records.get("hypo_depth", assumed).fillna(assumed).to_numpy()


def _reach(mag: np.ndarray) -> np.ndarray:
    """Return how far, in km, a rupture may run from its epicentre.

    That is 1.5 subsurface lengths of Wells and Coppersmith (1994), or twice the surface length of
    their strike-slip faults: Denali's ran 340 km one way at M 7.9.
    """
    return np.maximum(1.5 * 10 ** (0.59 * mag - 2.44), 2 * 10 ** (0.74 * mag - 3.55))


def _distance_misfit(records: pd.DataFrame, name: str, epicentral: np.ndarray) -> np.ndarray:
    """Return how far, in km, a distance lies outside what the coordinates allow."""
    farthest = epicentral
    if name in ("rrup", "rhypo"):
        farthest = np.hypot(epicentral, _depths(records, epicentral))
    stated, nearest = records[name].to_numpy(), epicentral - _reach(records["mag"].to_numpy())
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


def contradicted_distances(
    records: pd.DataFrame, path: str, names: Collection[str] = DISTANCES
) -> Iterator[Finding]:
    """Find distances that the coordinates rule out, and swapped longitude and latitude."""
    epicentral = _epicentral(records)
    for name in [name for name in names if name in records and len(records)]:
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
        yield _finding(records, bad, f"{name} contradicts the coordinates", reasons)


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
        yield _finding(records, bad, f"the {index} has two positions", reasons)


#: The checks on rows, in the order in which they are made.
CHECKS = out_of_range, basin_depths_in_km, contradicted_distances, scattered_places
