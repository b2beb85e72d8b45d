"""The ruptures in a datastore: reading a sample of each site's, and sorting them into bins."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from oq_nonergodic.engine.datastore.disaggregation import sampling
from oq_nonergodic.geometry import distance_and_azimuth
from oq_nonergodic.hazard.contributions import AZIMUTHS, DISTANCES, MAGNITUDES

_POSITIONS = ("clon", "clat", "hypo_lon", "hypo_lat")
_UNUSED = ("probs_occur", "rup_id", "weight")
SCENARIOS, PLACES = (
    (len(MAGNITUDES) - 1, len(DISTANCES) - 1),
    (len(DISTANCES) - 1, len(AZIMUTHS) - 1),
)


def _bin(edges: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.searchsorted(edges[1:-1], values, side="right")


def scenario_bins(rows: Any) -> np.ndarray:
    """Return each rupture's position among the flattened `SCENARIOS`."""
    return _bin(MAGNITUDES, rows["mag"]) * SCENARIOS[1] + _bin(DISTANCES, rows["rrup"])


def place_bins(rows: Any, site: Any) -> np.ndarray:
    """Return the position of each rupture's closest point among the flattened `PLACES`."""
    distance, azimuth = distance_and_azimuth(site["lon"], site["lat"], rows["clon"], rows["clat"])
    return _bin(DISTANCES, distance) * PLACES[1] + _bin(AZIMUTHS, azimuth)


@dataclass(frozen=True)
class Sample:
    """Some of one site's ruptures, as a GSIM reads them, and each one's set of source groups.

    ``rate`` and ``probabilities`` are as in `exceedance.Ruptures`, and make up for those left out.
    """

    context: np.recarray
    source_set: np.ndarray
    rate: np.ndarray
    probabilities: np.ndarray

    def take(self, rows: np.ndarray) -> "Sample":
        """Return some of the ruptures."""
        return Sample(*(values[rows] for values in vars(self).values()))


class Stored:
    """A datastore's ruptures, with a row for each site that one reaches."""

    def __init__(self, store: Any, group_set: np.ndarray) -> None:
        self._group, self._sites = store["rup"], store["sitecol"].complete.array
        self._years = store["oqparam"].investigation_time
        self._columns = {name: self._group[name][:] for name in self._group if name not in _UNUSED}
        self._columns["mag"] = self._columns["mag"].astype(float).round(3)
        self._source_set = group_set[self._columns["grp_id"]]

    def most_at_a_site(self) -> int:
        """Return the largest number of ruptures that reach one site."""
        return int(np.bincount(self._columns["sids"], minlength=1).max())

    @cached_property
    def _probabilities(self) -> np.ndarray:
        """Those of 0, 1, ... occurrences. A source group has them for all its ruptures or none."""
        rates, stored = self._columns["occurrence_rate"], self._group["probs_occur"]
        firsts = pd.Series(self._columns["grp_id"]).drop_duplicates().index
        if not (np.isnan(rates).any() or any(len(stored[first]) for first in firsts)):
            return np.zeros((len(rates), 0))
        rows = stored[:]
        lengths = np.fromiter(map(len, rows), int)
        padded = np.zeros((len(rows), lengths.max()))
        padded[np.arange(lengths.max()) < lengths[:, None]] = np.concatenate(rows)
        return padded

    def _context(self, rows: np.ndarray, site: int) -> np.recarray:
        from openquake.hazardlib.site import site_param_dt

        columns = {name: values[rows] for name, values in self._columns.items()}
        for name, values in columns.items():
            if name in _POSITIONS:  # by its decimals, a point on a cell's edge stays on that edge
                distinct, position = np.unique(values, return_inverse=True)
                columns[name] = distinct.astype(str).astype(float)[position]
            elif values.dtype.kind == "f":  # the engine stores flags as numbers too
                columns[name] = values.astype(bool if site_param_dt.get(name) is bool else float)
        of_site = self._sites[np.full(len(rows), site)]
        columns |= {name: of_site[name] for name in of_site.dtype.names}
        layout = [(name, values.dtype, values.shape[1:]) for name, values in columns.items()]
        return np.rec.fromarrays(list(columns.values()), dtype=layout)

    def _order(self, rows: np.ndarray, site: int) -> np.ndarray:
        """Sort rows by bin, then by all that the medians depend on most."""
        own = {name: self._columns[name][rows] for name in ("mag", "rrup", "clon", "clat")}
        key = self._source_set[rows] * np.prod(SCENARIOS) + scenario_bins(own)
        key = key * PLACES[1] + place_bins(own, self._sites[site]) % PLACES[1]
        key = key * 2**10 + np.rint(100 * own["mag"]).astype(int)
        return np.argsort(key * 2**18 + (100 * own["rrup"]).astype(int), kind="stable")

    def sample(self, site: int, set_weights: np.ndarray, count: int) -> Sample:
        """Return about ``count`` of a site's ruptures, given the weights of their sets' paths."""
        probabilities, weight = self._probabilities, set_weights[self._source_set]
        is_poissonian = ~probabilities.any(axis=1)
        rate = np.where(is_poissonian, self._columns["occurrence_rate"], 1 / self._years)
        mean_count = np.where(is_poissonian, 1, probabilities @ np.arange(probabilities.shape[1]))
        expected = rate * mean_count * weight
        rows = np.flatnonzero((self._columns["sids"] == site) & (expected > 0))
        stands_for = np.ones(len(rows))
        if len(rows) > count:
            size = self._columns["mag"][rows], self._columns["rrup"][rows]
            shares = sampling.importance(*size, expected[rows])
            chosen, stands_for = sampling.draw(shares, self._order(rows, site), count)
            rows = rows[chosen]
        return Sample(
            self._context(rows, site),
            self._source_set[rows],
            rate[rows] * stands_for,
            probabilities[rows],
        )
