"""Earthquake sequences: main shocks with their foreshocks and aftershocks.

The earthquakes of one sequence share a fault, a state of stress and often their stations. So they
are one piece of evidence on future earthquakes, however many they are.

The windows are those of Gardner and Knopoff (1974), in km and days:

    distance = 10^(0.1238 M + 0.983),
    duration = 10^(0.5409 M - 0.547) below M 6.5, and 10^(0.032 M + 2.7389) from there.

A long rupture's aftershocks reach farther than that from its epicentre. So the distance is at least
its length, 10^(0.59 M - 2.44) of Wells and Coppersmith (1994), which is the larger from M 7.35.
"""

import numpy as np
import pandas as pd

from oq_nonergodic.geometry import cartesian

#: The records' optional column of origin times, in days since 1970-01-01 UTC, with NaN for unknown.
TIME = "event_time"
#: Without dates, a window holds every earthquake of all time. It is narrowed by this factor, so
#: that it takes a main shock's close aftershocks without joining a whole region.
_UNDATED = 0.6


def _distance_window(mag: float) -> float:
    return max(10 ** (0.1238 * mag + 0.983), 10 ** (0.59 * mag - 2.44))


def _time_window(mag: float) -> float:
    return 10 ** (0.032 * mag + 2.7389 if mag >= 6.5 else 0.5409 * mag - 0.547)


def main_shocks(records: pd.DataFrame) -> pd.Series:
    """Return each record's sequence, as the ``event_id`` of its largest earthquake.

    From the largest down, an earthquake takes into its sequence the smaller ones that are still
    free and lie within its distance and duration, before or after it. An aftershock does so too.
    Where either has no date, only a main shock takes others, by its narrowed distance alone.
    """
    columns = ["event_lon", "event_lat", "mag", TIME]
    by_event = records.reindex(columns=columns).astype(float).groupby(records["event_id"])
    events = by_event.quantile(0.5, interpolation="lower")
    events = events.sort_values("mag", ascending=False, kind="stable")
    points, time = cartesian(events["event_lon"], events["event_lat"]), events[TIME].to_numpy()
    main = np.full(len(events), -1)
    for event, mag in enumerate(events["mag"]):
        if is_main := main[event] < 0:
            main[event] = event
        free = np.flatnonzero(main < 0)
        in_windows = np.linalg.norm(points[free] - points[event], axis=1) / _distance_window(mag)
        days = np.abs(time[free] - time[event])
        by_place = is_main & (in_windows <= _UNDATED)
        by_time = (in_windows <= 1) & (days <= _time_window(mag))
        main[free[np.where(np.isnan(days), by_place, by_time)]] = main[event]
    names = pd.Series(events.index[main], events.index)
    return records["event_id"].map(names).rename("sequence_id")
