"""Evidence as the records themselves, which a model of the "paths" preset keeps.

Its terms have a value for each pair of event and station, so no statistics are smaller than the
records. The posterior is solved with a row for each record, in `inference.record_space`.
"""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import h5py
import numpy as np
import pandas as pd
from scipy import sparse

from oq_nonergodic import progress
from oq_nonergodic.errors import InputError
from oq_nonergodic.fitted.evidence.catalogue import Catalogue
from oq_nonergodic.fitted.evidence.interface import MIN_RECORDS_PER_LEVEL, Evidence
from oq_nonergodic.fitted.evidence.term_levels import term_frame
from oq_nonergodic.fitted.imt_fit import Fit
from oq_nonergodic.inference.posterior import Posterior
from oq_nonergodic.inference.record_space.covariance import noise_sd
from oq_nonergodic.inference.record_space.design import RecordDesign, record_design
from oq_nonergodic.inference.record_space.estimation import estimation_blocks
from oq_nonergodic.inference.record_space.posterior import RecordPosterior, Solution
from oq_nonergodic.inference.statistics import SufficientStatistics
from oq_nonergodic.io import hdf5
from oq_nonergodic.model.classes import CLASS
from oq_nonergodic.model.closest_points import CLOSEST, with_closest_points
from oq_nonergodic.model.correlation import WITHIN, kind_of
from oq_nonergodic.model.network import Network, incidence
from oq_nonergodic.model.sequences import main_shocks
from oq_nonergodic.model.terms import CONSTANT, EVENT, SEQUENCE, Structure, Term

_IDENTIFIERS = ["event_id", "station_id"]
_LEVEL_OF_KIND = {
    "source": "event_id",
    "event": "event_id",
    "site": "station_id",
    "station": "station_id",
}
MAX_RECORDS = 50_000


@dataclass(frozen=True)
class KeptRecords:
    """A model's records, as found in `Model.kept`.

    Attributes
    ----------
    records : pandas.DataFrame
        A row for each: ``event_id``, ``station_id``, their positions, and all that a backbone may
        read, under the engine's names and in its units. What is unknown is NaN. ``sequence``
        numbers the sequences, and ``closest_lon`` and ``closest_lat`` are where each path starts.
        A model of several tectonic classes also has each record's ``tectonic_class``.
    residuals : pandas.DataFrame
        Their ln residuals against their backbone, by IMT, with NaN for missing.
    """

    records: pd.DataFrame
    residuals: pd.DataFrame

    @classmethod
    def of(cls, records: pd.DataFrame, residuals: pd.DataFrame) -> "KeptRecords":
        """Number the rows from 0, and refuse too many of them."""
        if len(records) > MAX_RECORDS:
            raise InputError(
                f"The model would have {len(records):,} records; the limit is {MAX_RECORDS:,}. "
                "Choose fewer with --where, or split the region."
            )
        return cls(records.reset_index(drop=True), residuals.reset_index(drop=True))

    @cached_property
    def solutions(self) -> dict[Hashable, list[Solution]]:
        """A cache of solved posteriors, by IMT, terms and hyperparameters. A solve is slow."""
        return {}

    def __add__(self, other: "KeptRecords") -> "KeptRecords":
        records = pd.concat([self.records, other.records])
        return KeptRecords.of(records, pd.concat([self.residuals, other.residuals]))

    def located(self, structure: Structure) -> "KeptRecords":
        """Give the records their sequences and closest points, if the structure has a use for them.

        Both are stored with the records, so that a model's file fixes its numbers.
        """
        if not structure.locates_records:
            return self
        sequence, _ = pd.factorize(main_shocks(self.records), sort=True)
        records = with_closest_points(self.records).assign(**{SEQUENCE: sequence.astype(float)})
        return KeptRecords(records, self.residuals)

    def own(self, structure: Structure) -> "KeptRecords":
        """Return the records of the tectonic class that a structure predicts, under their rows."""
        if not structure.classes:
            return self
        is_own = self.records[CLASS] == structure.tectonic_class
        return KeptRecords(self.records[is_own], self.residuals[is_own])

    def rows_at(self, imt: str) -> np.ndarray:
        """Return the rows that have a value at an IMT."""
        return np.flatnonzero(self.residuals[imt].notna())

    def counts(self, network: Network, imt: str) -> SufficientStatistics:
        """Return an IMT's `Fit.data`, which here holds only the counts of records and events."""
        events = network.levels(EVENT).get_indexer(self.records["event_id"])
        no_columns = sparse.csr_array((len(self.records), 0))
        return SufficientStatistics.of(no_columns, self.residuals[imt].to_numpy(), events)


@dataclass(frozen=True, repr=False)
class RecordEvidence(Evidence):
    """The evidence of the "paths" preset.

    Every IMT is fitted, and none borrows from another. The terms overlap by design, so it is no
    fault that some are weak, and none is warned of as unconstrained.
    """

    kept: KeptRecords

    solver = "records"
    serves_other_backbones = True
    terms_follow_magnitude = True
    follows_own_records = True
    correlates_response_spectra = True

    @cached_property
    def design(self) -> RecordDesign:
        """The design of all its records, whichever IMTs they have."""
        return record_design(self.structure, self.network, self.kept.records)[1]

    def _design_of(self, records: pd.DataFrame) -> RecordDesign:
        """Return the design of rows to predict, which are placed as the model's own records are."""
        if self.structure.locates_records and CLOSEST[0] not in records:
            records = with_closest_points(records)
        return record_design(self.structure, self.network, records)[1]

    def posterior(self, imt: str) -> RecordPosterior:
        """Return the posterior of all the terms at one IMT."""
        rows, values = self.kept.rows_at(imt), self.fits[imt].values
        residuals = self.kept.residuals[imt].to_numpy()[rows]
        solved = self.kept.solutions.setdefault((imt, self.structure.terms, *values.items()), [])
        design = replace(self.design.take(rows), fading=self.fading(imt))
        return RecordPosterior(self.structure, values, design, residuals, solved)

    def posteriors(self, imt: str) -> dict[Term, Posterior]:
        raise InputError(
            f"A model of the {self.structure.preset} preset is solved for its records, and has no "
            "posterior for each term. Use model_terms for the terms' means and sds, or predict for "
            "those of their sum."
        )

    @property
    def records_in_file(self) -> int:
        return len(self.kept.records)

    def backbone_records(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        own = self.kept.own(self.structure)
        return own.records, own.residuals

    def observed(self, by_backbone: Iterable[pd.DataFrame], imt: str) -> np.ndarray:
        """Return the residuals of `posterior`'s records, with axes (backbone, record).

        Each frame has those of `backbone_records`. Any other tectonic class keeps its own.
        """
        as_fitted, rows = self.kept.residuals[imt], self.kept.rows_at(imt)
        return np.array([one[imt].combine_first(as_fitted).to_numpy()[rows] for one in by_backbone])

    def own_events_at(self, imt: str) -> np.ndarray:
        if not self.structure.classes:
            return self.events_at(imt)
        records, residuals = self.backbone_records()
        names = records["event_id"][residuals[imt].notna()]
        return np.unique(self.network.levels(EVENT).get_indexer(names))

    def catalogue(self) -> Catalogue:
        return Catalogue.of_records(self.kept.records, self.kept.residuals)

    def means(self, records: pd.DataFrame, names: Sequence[str], correlated: bool) -> np.ndarray:
        target, terms = self._design_of(records), self.structure.repeatable
        return np.array([self.posterior(imt).mean(terms, target) for imt in names])

    def mean_and_sd(self, records: pd.DataFrame, imt: str) -> tuple[np.ndarray, np.ndarray]:
        target, terms = self._design_of(records), self.structure.repeatable
        posterior = self.posterior(imt)
        variance = posterior.variance(terms, target)
        return posterior.mean(terms, target), np.sqrt(variance)

    def terms(self, imt: str, means_only: bool = False) -> dict[Term, pd.DataFrame]:
        posterior = self.posterior(imt).as_fitted()
        return {
            term: term_frame(self.network, posterior, term, rows, not means_only)
            for term, rows in _rows_with(self.structure.terms, self.design)
        }

    def terms_at(self, records: pd.DataFrame, imt: str) -> dict[Term, pd.DataFrame]:
        touched, posterior = self._design_of(records), self.posterior(imt).as_fitted()
        by_term = _rows_with(self.structure.repeatable, touched)
        return {term: term_frame(self.network, posterior, term, rows) for term, rows in by_term}

    def coefficients(self, imt: str) -> dict[Term, tuple[float, float]]:
        return self.posterior(imt).solution.coefficients

    def effects(self, records: pd.DataFrame, residuals: pd.DataFrame) -> dict[str, pd.DataFrame]:
        """Since the terms overlap, each kind is the sum of its terms. Constants are left out."""
        records, names = self.kept.records, list(residuals)  # the same records, numbered from 0
        by_kind: dict[str, list[Term]] = {}
        for term in self.structure.terms:
            if term.index != CONSTANT:
                by_kind.setdefault(kind_of(term), []).append(term)
        effects = {kind: pd.DataFrame(np.nan, records.index, names) for kind in (*by_kind, WITHIN)}
        for imt in progress.steps(names, "Correlating IMTs"):
            for rows, posterior in self._block_posteriors(imt):
                for kind, mean in _means_by_kind(posterior, by_kind).items():
                    effects[kind].loc[rows, imt] = mean
        for kind in _LEVEL_OF_KIND.keys() & effects.keys():
            by_level = effects[kind].groupby(records[_LEVEL_OF_KIND[kind]])
            effects[kind] = by_level.mean().where(by_level.count() >= MIN_RECORDS_PER_LEVEL)
        return effects

    def _block_posteriors(self, imt: str) -> Iterator[tuple[np.ndarray, RecordPosterior]]:
        """Yield the rows of each block of records, and the posterior from that block alone.

        That spares a large network the dense solution. It is good enough to estimate a correlation,
        and is never used to predict.
        """
        whole, rows = self.posterior(imt), self.kept.rows_at(imt)
        blocks = estimation_blocks(whole.design)
        if len(blocks) == 1:
            yield rows, whole
            return
        for block in blocks:
            design, residuals = whole.design.take(block), whole.residuals[block]
            yield rows[block], RecordPosterior(self.structure, whole.values, design, residuals)

    def on(self, network: Network) -> Self:
        return replace(self, network=network)

    def updated(self, records: pd.DataFrame, residuals: pd.DataFrame) -> Self:
        """Keep the new records too. The network becomes that of a fit to all the records."""
        kept = (self.kept + KeptRecords.of(records, residuals)).located(self.structure)
        network, _ = incidence(self.structure, Network.empty(), kept.records)
        fits = {imt: replace(fit, data=kept.counts(network, imt)) for imt, fit in self.fits.items()}
        return replace(self, network=network, fits=fits, kept=kept)

    def facts(self) -> dict[str, str]:
        return {
            "Holds": f"The {self.records_in_file:,} records themselves, with their names, "
            "positions and residuals. Share this file only as you would share that data."
        }

    def write(self, file: h5py.File) -> None:
        _put_kept(file.create_group("records"), self.kept, self.structure)

    @classmethod
    def read(
        cls,
        file: h5py.File,
        description: dict[str, Any],
        structure: Structure,
        network: Network,
        fits: dict[str, Fit],
    ) -> Self:
        kept = _get_kept(file["records"], structure, network)
        counted = {}
        for imt, fit in fits.items():
            # Added up anew, the squares would differ in their last bit between processors.
            data = replace(kept.counts(network, imt), squares=description["imts"][imt]["squares"])
            counted[imt] = replace(fit, data=data)
        return cls(structure, network, counted, description["correlation"], kept)

    def has_imts_of(self, file: h5py.File) -> bool:
        return set(self.kept.residuals) == set(self.fits)


def _rows_with(terms: Iterable[Term], design: RecordDesign) -> Iterator[tuple[Term, RecordDesign]]:
    """Yield each term with the rows that have it, unless all are of other tectonic classes."""
    for term in terms:
        if len(rows := np.flatnonzero(design.takes(term))):
            yield term, design.take(rows)


def _means_by_kind(
    posterior: RecordPosterior, by_kind: dict[str, list[Term]]
) -> dict[str, np.ndarray]:
    """Return the means at a posterior's own records. The within-event kind has the remainder."""
    means = {kind: posterior.mean(terms, posterior.design) for kind, terms in by_kind.items()}
    remainder = noise_sd(posterior.design, posterior.values) ** 2 * posterior.solution.weights
    return means | {WITHIN: means.get(WITHIN, 0) + remainder}


def _text_columns(structure: Structure) -> list[str]:
    return [*_IDENTIFIERS, CLASS] if structure.classes else _IDENTIFIERS


def _put_kept(group: h5py.Group, kept: KeptRecords, structure: Structure) -> None:
    for name in _text_columns(structure):
        hdf5.put(group, name, kept.records[name].to_numpy(dtype=object), "record", pack=True)
    quantities = kept.records.drop(columns=_IDENTIFIERS)
    numbers = quantities.select_dtypes(["number", "bool"])
    hdf5.put(group, "quantities", numbers.columns.to_numpy(dtype=object), "quantity")
    hdf5.put(group, "values", numbers.to_numpy(dtype=float), "record, quantity", pack=True)
    hdf5.put(group, "imts", kept.residuals.columns.to_numpy(dtype=object), "imt")
    hdf5.put(group, "residuals", kept.residuals.to_numpy(dtype=float), "record, imt", pack=True)


def _get_kept(group: h5py.Group, structure: Structure, network: Network) -> KeptRecords:
    identifiers = pd.DataFrame({name: hdf5.get(group, name) for name in _text_columns(structure)})
    numbers = pd.DataFrame(hdf5.get(group, "values"), columns=hdf5.get(group, "quantities"))
    residuals = pd.DataFrame(hdf5.get(group, "residuals"), columns=hdf5.get(group, "imts"))
    needed = [f"{index}_{axis}" for index in network.places for axis in ("lon", "lat")]
    needed += [SEQUENCE, *CLOSEST] if structure.locates_records else []
    is_whole = (
        len(identifiers) == len(numbers) == len(residuals)
        and all(identifiers[f"{i}_id"].isin(network.levels(i)).all() for i in network.places)
        and set(identifiers.get(CLASS, ())) == set(structure.classes)
        and np.isfinite(numbers[[*needed, *structure.needs]].to_numpy()).all()
    )
    if not is_whole or np.isinf(residuals.to_numpy()).any():
        raise ValueError("its records are incomplete or not finite")
    return KeptRecords.of(identifiers.join(numbers), residuals)
