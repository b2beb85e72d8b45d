"""Predictions from any evidence that gives a posterior of each term at its fitted IMTs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from oq_nonergodic.fitted.evidence.interface import MIN_RECORDS_PER_LEVEL, Evidence
from oq_nonergodic.fitted.term_space.borrowing import group_of, imt_groups
from oq_nonergodic.fitted.term_space.later_records import LaterRecords
from oq_nonergodic.fitted.term_space.moments import Designs, Moments, Predictor, level_moments
from oq_nonergodic.model import magnitudes, rays
from oq_nonergodic.model.correlation import WITHIN
from oq_nonergodic.model.network import Network, design, incidence
from oq_nonergodic.model.terms import CELL, CONSTANT, Term

_CORRELATED_TERMS = ("source", "site", "station", "cells", "event")


@dataclass(frozen=True, repr=False)
class TermEvidence(Evidence):
    """Evidence whose `posteriors` are all that its predictions need.

    An IMT counts as fitted if its `Fit.data` is not None, even if that holds only counts. Any other
    IMT borrows from the nearest fitted one, and learns from the later records in ``added``.
    """

    added: LaterRecords | None = None

    solver = "terms"

    def means(self, records: pd.DataFrame, names: Sequence[str], correlated: bool) -> np.ndarray:
        network, designs = self._designs(records)
        mag = records["mag"].to_numpy(dtype=float)
        means: dict[str, np.ndarray] = {}
        for group in imt_groups(self, names, correlated):
            predictor = Predictor(self, group, network, designs, means_only=True, mag=mag)
            means |= {imt: predictor.at(imt).total_mean for imt in group.imts}
        return np.array([means[imt] for imt in names])

    def mean_and_sd(self, records: pd.DataFrame, imt: str) -> tuple[np.ndarray, np.ndarray]:
        mag = records["mag"].to_numpy(dtype=float)
        moments = Predictor(self, group_of(self, imt), *self._designs(records), mag=mag).at(imt)
        return moments.total_mean, moments.total_sd

    def terms(self, imt: str, means_only: bool = False) -> dict[Term, pd.DataFrame]:
        network = self.network
        levels = {term: np.arange(network.size(term.index)) for term in self.structure.terms}
        by_term = level_moments(self, group_of(self, imt), imt, network, levels, means_only)
        return {term: self._term_frame(term, moments) for term, moments in by_term.items()}

    def terms_at(self, records: pd.DataFrame, imt: str) -> dict[Term, pd.DataFrame]:
        structure = self.structure
        network, matrices = incidence(structure, self.network, records)
        levels = {term: np.unique(matrices[term.index].indices) for term in structure.repeatable}
        by_term = level_moments(self, group_of(self, imt), imt, network, levels)
        return {
            term: pd.DataFrame(
                {"mean": moments.total_mean, "sd": moments.total_sd},
                network.levels(term.index)[levels[term]],
            )
            for term, moments in by_term.items()
        }

    def coefficients(self, imt: str) -> dict[Term, tuple[float, float]]:
        levels = {term: np.zeros(1, int) for term in self.structure.terms if term.is_coefficient}
        by_term = level_moments(self, group_of(self, imt), imt, self.network, levels)
        return {
            term: (float(moments.total_mean[0]), float(moments.total_sd[0]))
            for term, moments in by_term.items()
        }

    def effects(self, records: pd.DataFrame, residuals: pd.DataFrame) -> dict[str, pd.DataFrame]:
        network, blocks = design(self.structure, self.network, records)
        effects: dict[str, dict[str, np.ndarray]] = {}
        for imt in residuals:
            within_site = residuals[imt].to_numpy()
            has_value = (~np.isnan(within_site)).astype(float)
            for term, posterior in self.posteriors(imt).items():
                mean = posterior.mean(term, network)
                taper = magnitudes.taper_at(term.taper, posterior.values, records["mag"].to_numpy())
                within_site = within_site - taper * (blocks[term.block] @ mean)
                if term.name in _CORRELATED_TERMS:
                    records_by_level = has_value @ (blocks[term.block] != 0)
                    enough = records_by_level >= MIN_RECORDS_PER_LEVEL
                    effects.setdefault(term.name, {})[imt] = np.where(enough, mean, np.nan)
            effects.setdefault(WITHIN, {})[imt] = within_site
        return {kind: pd.DataFrame(columns) for kind, columns in effects.items()}

    def _designs(self, records: pd.DataFrame) -> tuple[Network, Designs]:
        """Return the network extended by some records, and the repeatable terms' designs on it."""
        network, blocks = design(self.structure, self.network, records)
        return network, {term: blocks[term.block] for term in self.structure.repeatable}

    def _term_frame(self, term: Term, moments: Moments) -> pd.DataFrame:
        labels = self.network.levels(term.index)
        lon = lat = np.full(len(labels), np.nan)
        if term.index == CELL:
            lon, lat = rays.cell_centre(labels.to_numpy(), self.structure.cell_size)
        elif term.index in self.network.places:
            lon, lat = self.network.places[term.index][["lon", "lat"]].to_numpy().T
        columns = {"lon": lon, "lat": lat, "mean": moments.total_mean, "sd": moments.total_sd}
        return pd.DataFrame(columns, index=[""] if term.index == CONSTANT else labels.astype(str))
