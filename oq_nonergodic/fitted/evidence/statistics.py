"""Evidence as sufficient statistics, which give the exact posterior without the records.

Each fitted IMT has its own, in `Fit.data`. Records that an update brings to other IMTs cannot join
those, and are kept beside them: see `term_space.later_records`.
"""

import itertools
from dataclasses import dataclass, replace
from typing import Any, Self

import h5py
import numpy as np
import pandas as pd
from scipy import sparse

from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.fitted.evidence.catalogue import Catalogue
from oq_nonergodic.fitted.evidence.terms import TermEvidence
from oq_nonergodic.fitted.imt_fit import Fit
from oq_nonergodic.fitted.term_space.borrowing import reference_of
from oq_nonergodic.fitted.term_space.kriging import informing_rows
from oq_nonergodic.fitted.term_space.later_records import (
    LaterRecords,
    from_statistics,
    levels_of_records,
    record_numbers,
)
from oq_nonergodic.fitted.term_space.summaries import design_matrix, tapered_statistics
from oq_nonergodic.inference.linear_system import Unknowns
from oq_nonergodic.inference.posterior import Posterior
from oq_nonergodic.inference.statistics import SufficientStatistics
from oq_nonergodic.inference.two_step import second_step_terms, solve_first_step
from oq_nonergodic.io import hdf5
from oq_nonergodic.model import covariates
from oq_nonergodic.model.network import Network, block_columns, column_count
from oq_nonergodic.model.terms import EVENT, STATION, Structure, Term
from oq_nonergodic.notices import Notice

#: A smaller entry of Z'Z is rounding.
_ZERO = 1e-6


@dataclass(frozen=True, repr=False)
class StatisticsEvidence(TermEvidence):
    """The evidence of the "sung", "landwehr" and "kotha" presets."""

    @property
    def statistics(self) -> dict[str, SufficientStatistics]:
        """The statistics of the IMTs that were fitted."""
        return {imt: fit.data for imt, fit in self.fits.items() if fit.data}

    def posteriors(self, imt: str) -> dict[Term, Posterior]:
        structure, network, fit = self.structure, self.network, self.fits[imt]
        if fit.data is None:
            raise InputError(
                f"The model was not fitted at {imt}, so it has no posterior of its own there. "
                "Use model_terms or predict, which give what it borrows from other IMTs."
            )
        if fit.first_step is None:
            joint = Posterior.of(structure, network, structure.terms, fit.data, fit.values)
            return dict.fromkeys(structure.terms, joint)
        first, remainder = solve_first_step(structure, network, fit.data, fit.first_step)
        second_terms = second_step_terms(structure)
        second = Posterior.of(structure, network, second_terms, remainder, fit.values)
        return dict.fromkeys(structure.terms, first) | dict.fromkeys(second_terms, second)

    def records_at(self, imt: str) -> int:
        return super().records_at(imt) + (self.added.count_at(imt) if self.added else 0)

    def events_at(self, imt: str) -> np.ndarray:
        events = super().events_at(imt)
        if self.added is None:
            return events
        return np.union1d(events, self.added.events_at(imt, self.structure, self.network))

    @property
    def has_later_records(self) -> bool:
        return self.added is not None

    def later_counts(self, imt: str, correlated: bool) -> dict[str, int]:
        if self.added is None:
            return {}
        informing = informing_rows(self, imt, correlated)
        return {name: round(self.added.count[rows].sum()) for name, rows in informing.items()}

    def catalogue(self) -> Catalogue:
        """Statistics tell which station recorded which event. Only later records have residuals."""
        recorded, residuals = self._recorded_pairs(), pd.DataFrame()
        if later := self.added:
            is_one_record = later.record >= 0
            event, station = levels_of_records(later.record[is_one_record])
            with_motions = pd.DataFrame({EVENT: event, STATION: station})
            recorded = pd.concat([with_motions, recorded], ignore_index=True)
            residuals = later.residuals[is_one_record].reset_index(drop=True)
        return Catalogue(self.network, recorded, residuals.reindex(recorded.index))

    def _recorded_pairs(self) -> pd.DataFrame:
        """Return the events and stations between which Z'Z is not zero: those with a record.

        A model without any term of events, or of stations, has none.
        """
        grams = [data.gram for data in self.statistics.values()]
        if self.added:
            grams.append(self.added.design.T @ self.added.design)
        blocks = block_columns(self.structure, self.network)
        of_events, of_stations = (
            [columns for (index, _), columns in blocks.items() if index == wanted]
            for wanted in (EVENT, STATION)
        )
        linked = sparse.csr_array((self.network.size(EVENT), self.network.size(STATION)))
        for gram, rows, columns in itertools.product(grams, of_events, of_stations):
            linked += abs(sparse.csr_array(gram)[rows, columns])
        event, station = (linked > _ZERO).nonzero()
        return pd.DataFrame({EVENT: event, STATION: station})

    def on(self, network: Network) -> Self:
        change = self.structure, self.network, network
        fits = {
            imt: replace(fit, data=fit.data.moved(*change)) if fit.data else fit
            for imt, fit in self.fits.items()
        }
        later = self.added.moved(*change) if self.added else None
        return replace(self, network=network, fits=fits, added=later)

    def updated(self, records: pd.DataFrame, residuals: pd.DataFrame) -> Self:
        """Add records to the statistics of the fitted IMTs.

        A record that has a value at an IMT which borrows from those goes to the later records
        instead, with all its values, so that it counts once.
        """
        network, matrix = design_matrix(self.structure, self.network, records)
        old = self.on(network)
        borrowers = [imt for imt in residuals if reference_of(old, imt) not in (imt, None)]
        is_later = residuals[borrowers].notna().any(axis=1).to_numpy()

        fits = dict(old.fits)
        for imt in residuals:
            joining = np.where(is_later, np.nan, residuals[imt].to_numpy())
            data, values = fits[imt].data, fits[imt].values
            new = tapered_statistics(self.structure, network, matrix, records, joining, values)
            if new.count:
                fits[imt] = replace(fits[imt], data=data + new if data else new)

        rows = np.flatnonzero(is_later)
        if not len(rows):
            return replace(old, fits=fits)
        events = network.levels(EVENT).get_indexer(records["event_id"])
        stations = network.levels(STATION).get_indexer(records["station_id"])
        by_imt = residuals.iloc[rows].dropna(axis=1, how="all").reset_index(drop=True)
        record = record_numbers(events[rows], stations[rows])
        later = LaterRecords(matrix[rows], by_imt, record, np.ones(len(rows)))
        return replace(old, fits=fits, added=old.added + later if old.added else later)

    def facts(self) -> dict[str, str]:
        counts = {imt: self.added.count_at(imt) for imt in self.fits} if self.added else {}
        by_imt = [f"{count:,} records at {imt}" for imt, count in counts.items() if count]
        return {"Added by updates": listing(by_imt, 60)}

    def lasting_notices(self) -> list[Notice]:
        """Warn where later records may be ones that the model has counted at another IMT."""
        if (later := self.added) is None:
            return []
        if (later.record < 0).any():
            events = [self.events_at(imt) for imt in {*self.statistics, *later.residuals}]
            if len(np.unique(np.concatenate(events))) == sum(map(len, events)):
                return []
            text = (
                "The model was updated in format version 1, which did not keep which records its "
                "frequencies share. Some may count twice, or not at all, away from their own "
                "frequency. Repeat that update with its flatfile."
            )
            return [Notice("update-of-format-1", text)]
        return [
            Notice(
                "records-counted-twice",
                f"{twice:,} added records were already counted at {imt}. At their new frequencies "
                "they count as independent of that, which understates the uncertainty a little.",
            )
            for imt, data in self.statistics.items()
            if (twice := later.among(data, self.structure, self.network).sum())
        ]

    def unconstrained(self, imt: str) -> list[str]:
        fit, terms = self.fits[imt], self.structure.terms
        if fit.data is None:
            return []
        unknowns = Unknowns.of(self.structure, self.network, terms, fit.data)
        unrecorded = [term.name for term in terms if term not in unknowns.terms]
        return [*fit.estimate.unconstrained, *unrecorded]

    def write(self, file: h5py.File) -> None:
        for imt, data in self.statistics.items():
            _put_statistics(file.create_group(f"statistics/{imt}"), data)
        if self.added:
            _put_later(file.create_group("added"), self.added)

    @classmethod
    def read(
        cls,
        file: h5py.File,
        description: dict[str, Any],
        structure: Structure,
        network: Network,
        fits: dict[str, Fit],
    ) -> Self:
        size, fits = column_count(structure, network), dict(fits)
        later = _get_later(file["added"], size) if "added" in file else None
        for imt, totals in description["imts"].items():
            if count := totals["count"]:
                data = _get_statistics(file[f"statistics/{imt}"], size, totals["squares"], count)
                fits[imt] = replace(fits[imt], data=data)
        return cls(structure, network, fits, description["correlation"], later)

    def from_format(self, version: int) -> Self:
        """Make later records of what updates of version 1 brought to French frequencies.

        Version 1 stored those as if frequencies that had only a prior had been fitted to them
        alone. Such frequencies are the only ones whose intercept has an sd of zero.
        """
        updated = {
            imt: data
            for imt, data in self.statistics.items()
            if self.fits[imt].values.get("intercept_sd") == 0
        }
        if version != 1 or not updated:
            return self
        fits = self.fits | {imt: replace(self.fits[imt], data=None) for imt in updated}
        return replace(self, fits=fits, added=from_statistics(updated))

    def has_imts_of(self, file: h5py.File) -> bool:
        later = set(self.added.residuals if self.added else ())
        return set(file.get("statistics", ())) == set(self.statistics) and later <= set(self.fits)

    def has_right_counts(self) -> bool:
        """Compare each count with Z'Z, whose diagonal counts the records of each station."""
        stations = block_columns(self.structure, self.network).get((STATION, covariates.ONE))
        if not stations or self.structure.tapers_phi:  # the rows are then weighted
            return True
        return all(
            round(data.gram.diagonal()[stations].sum()) == data.count
            for data in self.statistics.values()
        )


def _put_sparse(group: h5py.Group, name: str, matrix: sparse.csr_array, row_axis: str) -> None:
    hdf5.put(group, f"{name}_values", matrix.data, "entry", pack=True)
    hdf5.put(group, f"{name}_columns", matrix.indices, "entry", pack=True)
    hdf5.put(group, f"{name}_row_starts", matrix.indptr, f"{row_axis} + 1", pack=True)


def _get_sparse(group: h5py.Group, name: str, shape: tuple[int, int]) -> sparse.csr_array:
    arrays = [hdf5.get(group, f"{name}_{part}") for part in ("values", "columns", "row_starts")]
    matrix = sparse.csr_array(tuple(arrays), shape=shape)
    matrix.check_format()
    return matrix


def _put_statistics(group: h5py.Group, data: SufficientStatistics) -> None:
    _put_sparse(group, "gram", sparse.csr_array(sparse.triu(data.gram)), "unknown")
    hdf5.put(group, "moment", data.moment, "unknown", pack=True)
    hdf5.put(group, "events", data.events, "counted event", pack=True)


def _put_later(group: h5py.Group, later: LaterRecords) -> None:
    _put_sparse(group, "design", later.design, "row")
    hdf5.put(group, "imts", later.residuals.columns.to_numpy(dtype=object), "imt")
    hdf5.put(group, "residuals", later.residuals.to_numpy(dtype=float), "row, imt", pack=True)
    hdf5.put(group, "record", later.record, "row", pack=True)
    hdf5.put(group, "count", later.count, "row", pack=True)


def _get_statistics(
    group: h5py.Group, size: int, squares: float, count: int
) -> SufficientStatistics:
    upper, moment = _get_sparse(group, "gram", (size, size)), hdf5.get(group, "moment")
    if not (np.isfinite(upper.data).all() and np.isfinite(moment).all() and len(moment) == size):
        raise ValueError("its statistics are incomplete or not finite")
    gram = sparse.csr_array(upper + sparse.triu(upper, 1).T)
    return SufficientStatistics(gram, moment, squares, count, hdf5.get(group, "events"))


def _get_later(group: h5py.Group, size: int) -> LaterRecords:
    residuals = pd.DataFrame(hdf5.get(group, "residuals"), columns=hdf5.get(group, "imts"))
    design = _get_sparse(group, "design", (len(residuals), size))
    if not np.isfinite(design.data).all() or np.isinf(residuals.to_numpy()).any():
        raise ValueError("its added records are not finite")
    return LaterRecords(design, residuals, hdf5.get(group, "record"), hdf5.get(group, "count"))
