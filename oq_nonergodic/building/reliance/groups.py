"""The sequences and stations that can be left out of a model, and the choice of a few of them."""

import numpy as np
import pandas as pd

from oq_nonergodic.model.sequences import TIME, main_shocks
from oq_nonergodic.tables.influence import SEQUENCE, STATION, Group

#: A table keeps so many groups of each kind, at each IMT and site.
KEPT = {SEQUENCE: 12, STATION: 6}
#: The choice aims to have, for every scenario, the so many groups that move it most.
_LEADERS = 3


def groups_of(records: pd.DataFrame) -> dict[Group, np.ndarray]:
    """Return every sequence and every station, each with the rows of its records."""
    events, found = records["event_id"].to_numpy(), {}
    shocks = records.reindex(columns=["mag", TIME]).astype(float).groupby(events).median()
    for name, rows in records.groupby(main_shocks(records)).indices.items():
        mag, days = shocks.loc[name]
        date = "" if np.isnan(days) else str(np.datetime64(int(np.floor(days)), "D"))
        counts = len(set(events[rows])), len(rows)
        found[Group(SEQUENCE, str(name), round(float(mag), 2), date, *counts)] = rows
    for name, rows in records.groupby("station_id").indices.items():
        found[Group(STATION, str(name), events=len(set(events[rows])), records=len(rows))] = rows
    return found


def choose(effects: np.ndarray, count: int) -> list[int]:
    """Choose groups by the sizes of their ``effects``, which have axes (scenario, group).

    The hazard's scenarios are not known yet. So each group in turn is the one that adds most to
    the scenarios' `_LEADERS` among those already chosen, by the fourth power of its effects. A
    group that rules a few scenarios then comes before one that is a little felt in all.
    """
    powers, chosen = effects.astype(float) ** 4, list[int]()
    leading = np.zeros((len(effects), _LEADERS))
    for _ in range(min(count, effects.shape[1])):
        gain = np.maximum(powers - leading[:, :1], 0).sum(axis=0)
        gain[chosen] = -1
        chosen.append(int(gain.argmax()))
        leading = np.sort(np.column_stack([leading, powers[:, chosen[-1]]]), axis=1)[:, 1:]
    return chosen
