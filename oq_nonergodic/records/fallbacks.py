"""Each quantity of each row: from the file, else from the user, else from the other quantities."""

from collections.abc import Collection, Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.geometry import great_circle
from oq_nonergodic.io.sheets import simplify
from oq_nonergodic.model.sequences import TIME
from oq_nonergodic.records.columns import Columns, Values
from oq_nonergodic.records.headers.quantities import BASIN_DEPTHS, QUANTITIES, public_name, quantity
from oq_nonergodic.records.origin_times import OriginTimes, read_origin_times

#: The origins of values that no column gave.
POINT_SOURCE, _SET, _COORDINATES = "a point source", "--set", "the coordinates"
FINITE_FAULT = ("rrup", "rjb", "rx", "ry0", "ztor")
_SAME_AS = {
    "hypo_lon": "event_lon",
    "hypo_lat": "event_lat",
    "lon": "station_lon",
    "lat": "station_lat",
}
_RY0_NEEDS = ("rjb", "rx", "dip", "width")
_HYPOCENTRE, _PLANE = "repi and event_depth", "rjb, rx, dip and width"
#: What a fallback rests on, by the quantity and its origin.
DERIVED_FROM = {
    ("rhypo", _HYPOCENTRE): ("repi", "hypo_depth"),
    ("ry0", _PLANE): _RY0_NEEDS,
    ("ztor", POINT_SOURCE): ("hypo_depth",),
    ("rjb", POINT_SOURCE): ("repi",),
    ("rx", POINT_SOURCE): ("rjb",),
}


def off_the_ends(rjb: pd.Series, rx: pd.Series, dip: pd.Series, width: pd.Series) -> pd.Series:
    """Return Ry0, the distance off the ends of a plane rupture, along its strike.

    Ry0^2 = Rjb^2 - x^2, where x is the distance across strike to the rupture's surface
    projection, which spans 0 <= Rx <= W cos(dip).
    """
    across = np.maximum(np.maximum(-rx, rx - width * np.cos(np.radians(dip))), 0)
    return np.sqrt(np.maximum(rjb**2 - across**2, 0))


class Quantities:
    """The quantities of a flatfile's rows, by name.

    ``defaults`` fill what the file lacks. Up to the magnitude ``point_source_up_to``, a rupture
    that still has no geometry is a point at its hypocentre.
    """

    def __init__(
        self, columns: Columns, defaults: Mapping[str, float], point_source_up_to: float
    ) -> None:
        self.columns, self.defaults, self.point_source_up_to = columns, defaults, point_source_up_to
        self._found: dict[str, Values] = {}

    def __getitem__(self, name: str) -> Values:
        if name not in self._found:
            self._found[name] = self._estimated(name, self._given(name))
        return self._found[name]

    @cached_property
    def origin_times(self) -> OriginTimes:
        return read_origin_times(self.columns)

    def has_column(self, name: str) -> bool:
        return bool(self.columns.sources(name))

    def _given(self, name: str) -> Values:
        found = self.columns.values(name)
        chosen = self.columns.chosen
        if name == "station_id" and (name not in chosen or "network_code" in chosen):
            found = self._with_network(found)
        if name == "vs30measured" and name not in chosen:
            found = self._of_the_vs30_in_use(found)
        if name not in self.defaults:
            return found
        value = self.defaults[name]
        return found.or_else(str(value) if quantity(name).is_text else value, _SET)

    def _with_network(self, stations: Values) -> Values:
        """Join the network's code to the station's, which is unique only within it."""
        if not (columns := list(self.columns.sources("network_code"))):
            return stations
        sheet, named = self.columns.sheet, stations.value.notna()
        joined = sheet.cells[:, columns[0]] + "." + stations.value.fillna("")
        origin = f"{sheet.headers[columns[0]]} and " + stations.origin
        return Values(joined.where(named, None), origin.where(named, ""), stations.unreadable)

    def _of_the_vs30_in_use(self, flags: Values) -> Values:
        """Return whether each row's Vs30 was measured, for the Vs30 that the row really takes.

        Some publishers give measured and inferred Vs30 in separate columns. The flag then follows
        the column that supplied the value. A Vs30 from --set counts as inferred.
        """
        origin, vs30_headers = self["vs30"].origin, self.columns.layout.headers("vs30")
        found = Values.none(self.columns.sheet.lines)
        for header, flag in self.columns.each("vs30measured").items():
            applies = (origin == header) | (simplify(header) not in vs30_headers)
            found = found.or_else(flag.where(applies), header)
        found = found.or_else(pd.Series(0.0, origin.index).where(origin == _SET), _SET)
        return Values(found.value, found.origin, flags.unreadable)

    def _estimated(self, name: str, found: Values) -> Values:
        if name in _SAME_AS:
            return found.or_else(self[_SAME_AS[name]].value, _SAME_AS[name])
        if name == "repi":
            ends = ("event_lon", "event_lat", "station_lon", "station_lat")
            repi = great_circle(*(self[end].value.to_numpy() for end in ends))
            return found.or_else(pd.Series(repi, found.value.index), _COORDINATES)
        if name == "rhypo":
            rhypo = np.hypot(self["repi"].value, self["hypo_depth"].value)
            return found.or_else(rhypo, _HYPOCENTRE)
        if name == "ry0" and name not in self.columns.chosen:
            plane = (self._given(need).value for need in _RY0_NEEDS)
            found = found.or_else(off_the_ends(*plane), _PLANE)
        if self.allows_point_source(name) and found.lacking.any():
            small = self["mag"].value <= self.point_source_up_to
            return found.or_else(self._point_source(name).where(small), POINT_SOURCE)
        return found

    def allows_point_source(self, name: str) -> bool:
        """Tell whether a missing fault quantity, such as Rrup, may be taken from the hypocentre.

        That needs a publisher's layout, or a column of Repi or Rhypo. In any other file the
        quantity may well be there, under a header that we do not know.
        """
        offered = self.columns.is_published or self.has_column("repi") or self.has_column("rhypo")
        return name in FINITE_FAULT and name not in self.columns.chosen and offered

    def _point_source(self, name: str) -> pd.Series:
        """Return a point's geometry. It has no hanging wall, and Rjb never exceeds Rrup."""
        if name == "rrup":
            return self["rhypo"].value
        if name == "ztor":
            return self["hypo_depth"].value.clip(lower=0)
        if name == "rjb":
            return np.minimum(self["repi"].value, self["rrup"].value.fillna(np.inf))
        return -self["rjb"].value if name == "rx" else 0 * self["rjb"].value

    def _can_give(self, name: str) -> bool:
        if self.has_column(name) or name in (*self.defaults, *_SAME_AS, "repi"):
            return True
        if name == "ry0" and all(map(self.has_column, _RY0_NEEDS)):
            return True
        if name != "rhypo" and not self.allows_point_source(name):
            return False
        needs_depth = name in ("rhypo", "ztor") or (name == "rrup" and not self.has_column("rhypo"))
        return not needs_depth or self._can_give("hypo_depth")

    def check(self, needed: list[str], optional: Collection[str] = ()) -> None:
        """Refuse names that nothing reads, and needed quantities that nothing gives."""
        read = {*QUANTITIES, *needed, *optional}
        if unknown := sorted({*self.columns.chosen, *self.defaults} - read):
            raise InputError(
                f"--column or --set names {listing(unknown)}, which nothing here reads. "
                f"Use an IMT or one of {listing(map(public_name, needed), 30)}."
            )
        if TIME in self.defaults:
            raise InputError(
                f"--set cannot give {TIME}: each earthquake has its own. Name the column of dates "
                f"with --column {TIME}=HEADER."
            )
        lacking = [name for name in needed if not self._can_give(name)]
        missing = [public_name("hypo_depth" if name == "rhypo" else name) for name in lacking]
        if missing := list(dict.fromkeys(missing)):
            basins = "".join(f" {quantity(n).remedy}." for n in BASIN_DEPTHS if n in missing)
            raise InputError(
                f"{self.columns.sheet.path} has no column for {listing(missing, 20)}. Name it with "
                f"--column {missing[0]}=HEADER, or give every row a value with --set "
                f"{missing[0]}=VALUE.{basins}"
            )
