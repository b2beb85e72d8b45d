"""Later records: those that an update brought to frequencies at which a model was not fitted.

Such a frequency borrows from the nearest fitted one. If its new records were made into statistics,
it would count as fitted to those few alone, and it and its neighbours would lose what they had
borrowed. So the records are kept as rows, and `kriging` adds what they say to what is borrowed.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from oq_nonergodic import imts
from oq_nonergodic.inference.statistics import SufficientStatistics
from oq_nonergodic.model.network import Network, block_columns, moved_columns
from oq_nonergodic.model.terms import EVENT, STATION, Structure

#: Directions of a Gram matrix with less than this share of the largest eigenvalue are rounding.
_RANK_TOLERANCE = 1e-12
_STATIONS = 2**32


def record_numbers(events: np.ndarray, stations: np.ndarray) -> np.ndarray:
    """Number recordings by the levels of their event and station."""
    return events.astype(np.int64) * _STATIONS + stations


def levels_of_records(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the levels of the event and station of `record_numbers`."""
    return np.divmod(numbers, _STATIONS)


def gram_root(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return s and V of G = V diag(s)^2 V', without the directions that G lacks."""
    eigenvalues, directions = np.linalg.eigh(gram)
    is_real = eigenvalues > _RANK_TOLERANCE * eigenvalues[-1]
    return np.sqrt(eigenvalues[is_real]), directions[:, is_real]


def _first_block(structure: Structure, network: Network, index: str) -> slice:
    """Return the design's columns of the first block that an index has."""
    columns = block_columns(structure, network)
    return next(columns[block] for block in structure.blocks if block[0] == index)


@dataclass(frozen=True)
class LaterRecords:
    """Rows of the design matrix, and their ``residuals`` by IMT with NaN for missing.

    Usually a row is one recording: ``record`` is its number from `record_numbers`, and ``count`` is
    1. Format version 1 kept only statistics, from which `from_statistics` makes equivalent rows.
    Each of those stands for ``count`` recordings, and ``record`` is a negative number that the rows
    of one set of recordings share.
    """

    design: sparse.csr_array
    residuals: pd.DataFrame
    record: np.ndarray
    count: np.ndarray

    def __add__(self, other: "LaterRecords") -> "LaterRecords":
        return LaterRecords(
            sparse.csr_array(sparse.vstack([self.design, other.design])),
            pd.concat([self.residuals, other.residuals], ignore_index=True),
            np.concatenate([self.record, other.record]),
            np.concatenate([self.count, other.count]),
        )

    def moved(self, structure: Structure, old: Network, new: Network) -> "LaterRecords":
        """Return the same records on an extended network."""
        column, size = moved_columns(structure, old, new)
        entries = self.design.data, column[self.design.indices], self.design.indptr
        return replace(self, design=sparse.csr_array(entries, shape=(len(self.record), size)))

    def rows_at(self, imt: str) -> np.ndarray:
        """Return the rows that have a value at an IMT."""
        return np.flatnonzero(self.residuals[imt].notna() if imt in self.residuals else [])

    def count_at(self, imt: str) -> int:
        return round(self.count[self.rows_at(imt)].sum())

    def events_at(self, imt: str, structure: Structure, network: Network) -> np.ndarray:
        """Return the levels of the events with a value at an IMT."""
        event_columns = _first_block(structure, network, EVENT)
        return np.unique(self.design[self.rows_at(imt)][:, event_columns].indices)

    def among(
        self, data: SufficientStatistics, structure: Structure, network: Network
    ) -> np.ndarray:
        """Tell which rows may be recordings that a fitted IMT's statistics already count.

        The statistics do not list their records, but G = Z'Z is not zero between an event and a
        station that recorded it.
        """
        event, station = levels_of_records(np.maximum(self.record, 0))
        event_column = _first_block(structure, network, EVENT).start + event
        station_column = _first_block(structure, network, STATION).start + station
        was_recorded = np.ravel(data.gram[event_column, station_column]) != 0
        return (self.record < 0) | was_recorded

    def nearest_to(self, imt: str) -> dict[str, np.ndarray]:
        """Choose for each record its frequency nearest to an IMT, and return the rows by those.

        A record's residuals at neighbouring frequencies are almost the same, so only one may count.
        """
        by_imt, unused = {}, np.ones(len(self.record), dtype=bool)
        for name in imts.nearest_first(self.residuals, imt):
            rows = np.flatnonzero(unused & self.residuals[name].notna().to_numpy())
            if len(rows):
                by_imt[name] = rows
                unused &= ~np.isin(self.record, self.record[rows])
        return by_imt


def _equivalent_rows(data: SufficientStatistics) -> tuple[sparse.csr_array, np.ndarray]:
    """Return a design Z and residuals y that have the given Z'Z and Z'y.

    With `gram_root`'s s and V, they are Z = diag(s) V' and y = diag(s)^-1 V' (Z'y).
    """
    touched = np.flatnonzero(data.gram.diagonal() > 0)
    scales, directions = gram_root(data.gram[touched][:, touched].toarray())
    rows = sparse.csr_array((directions * scales).T)
    design = rows.data, touched[rows.indices], rows.indptr
    shape = len(scales), len(data.moment)
    return sparse.csr_array(design, shape=shape), data.moment[touched] @ directions / scales


def _has_records_of(smaller: SufficientStatistics, larger: SufficientStatistics) -> bool:
    shared_events = np.isin(smaller.events, larger.events).mean()
    return bool(2 * smaller.count >= larger.count and shared_events > 0.5)


def from_statistics(statistics: Mapping[str, SufficientStatistics]) -> LaterRecords:
    """Return rows for the statistics that a model of version 1 kept by IMT.

    Which recordings two IMTs share is lost. They are taken to have the same ones if the smaller
    has mostly events of the larger, and at least half as many records.
    """
    distinct_sets: list[SufficientStatistics] = []
    by_imt = []
    for imt, data in sorted(statistics.items(), key=lambda item: -item[1].count):
        matches = [i for i, larger in enumerate(distinct_sets) if _has_records_of(data, larger)]
        if not matches:
            matches = [len(distinct_sets)]
            distinct_sets.append(data)
        design, residuals = _equivalent_rows(data)
        record = np.full(len(residuals), -1 - matches[0])
        count = np.full(len(residuals), data.count / len(residuals))
        by_imt.append(LaterRecords(design, pd.DataFrame({imt: residuals}), record, count))
    return sum(by_imt[1:], by_imt[0])
