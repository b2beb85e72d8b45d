"""Reading a sample of each site's ruptures from a datastore, as contexts that a GSIM can take."""

from typing import Any

import numpy as np
import pandas as pd

from oq_nonergodic.hazard.disaggregation.sampling import RuptureSample, choose, mean_counts

_POSITIONS = ("clon", "clat", "hypo_lon", "hypo_lat")
_UNUSED = ("probs_occur", "rup_id", "weight")


def _probabilities(dataset: Any, columns: dict[str, np.ndarray]) -> np.ndarray:
    """Return the probabilities of 0, 1, ... occurrences, with axes (row, number of occurrences).

    Reading them is slow. A source group has them for all its ruptures or for none, so its first
    rupture tells whether they are needed.
    """
    rates, firsts = columns["occurrence_rate"], pd.Series(columns["grp_id"]).drop_duplicates().index
    if not (np.isnan(rates).any() or any(len(dataset[first]) for first in firsts)):
        return np.zeros((len(rates), 0))
    rows = dataset[:]
    lengths = np.fromiter(map(len, rows), int)
    padded = np.zeros((len(rows), lengths.max()))
    padded[np.arange(lengths.max()) < lengths[:, None]] = np.concatenate(rows)
    return padded


class DatastoreContexts:
    """The contexts that a datastore keeps: one row for each pair of a rupture and a site.

    ``group_set`` gives the set that each source group belongs to. The groups of a set lie on the
    same logic-tree paths. Everything is read at once, so the datastore may then be closed.
    """

    def __init__(self, store: Any, group_set: np.ndarray) -> None:
        group, self._sites = store["rup"], store["sitecol"].complete.array
        self._years = store["oqparam"].investigation_time
        self._columns = {name: group[name][:] for name in group if name not in _UNUSED}
        self._columns["mag"] = self._columns["mag"].astype(float).round(3)
        self._source_set = group_set[self._columns["grp_id"]]
        self._probabilities = _probabilities(group["probs_occur"], self._columns)

    def most_at_a_site(self) -> int:
        """Return the largest number of ruptures that reach one site."""
        return int(np.bincount(self._columns["sids"], minlength=1).max())

    def _context(self, rows: np.ndarray, site: int) -> np.recarray:
        """Return some rows with their site's parameters, in the types that the engine computed in.

        The datastore has single precision. Positions are restored through their decimal digits, so
        that a point on the edge of a table's cell stays on that edge.
        """
        from openquake.hazardlib.site import site_param_dt

        columns = {name: values[rows] for name, values in self._columns.items()}
        for name, values in columns.items():
            if name in _POSITIONS:
                distinct, position = np.unique(values, return_inverse=True)
                columns[name] = distinct.astype(str).astype(float)[position]
            elif values.dtype.kind == "f":  # the engine stores flags as numbers too
                columns[name] = values.astype(bool if site_param_dt.get(name) is bool else float)
        of_site = self._sites[np.full(len(rows), site)]
        columns |= {name: of_site[name] for name in of_site.dtype.names}
        layout = [(name, values.dtype, values.shape[1:]) for name, values in columns.items()]
        return np.rec.fromarrays(list(columns.values()), dtype=layout)

    def sample(self, site: int, set_weights: np.ndarray, count: int) -> RuptureSample:
        """Return about ``count`` of a site's ruptures, given each set's logic-tree weight."""
        probabilities, weight = self._probabilities, set_weights[self._source_set]
        is_poissonian = ~probabilities.any(axis=1)
        rate = np.where(is_poissonian, self._columns["occurrence_rate"], 1 / self._years)
        expected = rate * mean_counts(probabilities) * weight
        rows = np.flatnonzero((self._columns["sids"] == site) & (expected > 0))
        ruptures = {name: self._columns[name][rows] for name in ("mag", "rrup", "clon", "clat")}
        chosen, stands_for = choose(
            ruptures, self._source_set[rows], expected[rows], self._sites[site], count
        )
        rows = rows[chosen]
        return RuptureSample(
            self._context(rows, site),
            self._source_set[rows],
            rate[rows] * stands_for,
            probabilities[rows],
        )
