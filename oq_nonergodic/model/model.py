"""A fitted model: a structure, a network, and for each IMT hyperparameters and statistics."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from oq_nonergodic import imts
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.model.added import AddedRecords
from oq_nonergodic.model.estimation import Estimate
from oq_nonergodic.model.network import Network, offsets
from oq_nonergodic.model.posterior import Posterior
from oq_nonergodic.model.statistics import Statistics
from oq_nonergodic.model.system import Layout
from oq_nonergodic.model.terms import CELL, PHI, Hyperparameters, Structure, Term


@dataclass(frozen=True)
class Fit:
    """The model at one IMT. Without ``data``, the hyperparameters are only a prior.

    ``first_step`` holds the first regression's hyperparameters of a two-step fit.
    ``cell_limit`` is minus the backbone's anelastic coefficient in 1/km, where that is known:
    a cell's term is cut there, so that no cell amplifies.
    """

    estimate: Estimate
    data: Statistics | None = None
    first_step: Hyperparameters | None = None
    cell_limit: float | None = None

    @property
    def values(self) -> Hyperparameters:
        return self.estimate.values

    @property
    def tau(self) -> float:
        return self.values.get("event_sd", 0.0)

    @property
    def phi(self) -> float:
        return self.values[PHI]


@dataclass(frozen=True)
class Model:
    """A non-ergodic model of the residuals against ``backbone``.

    ``correlation`` holds the model's own inter-frequency correlations, where it has them.
    ``added`` holds the records that updates brought to IMTs whose fits have no data.
    """

    structure: Structure
    network: Network
    backbone: str
    fits: dict[str, Fit]
    correlation: dict[str, list[float]] = field(default_factory=dict)
    provenance: dict[str, Any] = field(default_factory=dict)
    added: AddedRecords | None = None

    def records_at(self, imt: str) -> int:
        """Return the number of records that have a value at an IMT."""
        data = self.fits[imt].data
        return (data.count if data else 0) + (self.added.count_at(imt) if self.added else 0)

    def events_at(self, imt: str) -> np.ndarray:
        """Return the levels of those records' events."""
        data = self.fits[imt].data
        events = data.events if data else np.empty(0, dtype=int)
        if self.added is None:
            return events
        return np.union1d(events, self.added.events_at(imt, self.structure, self.network))

    def on(self, network: Network) -> "Model":
        """Return the same model on an extended network."""
        change = self.structure, self.network, network
        fits = {
            imt: replace(fit, data=fit.data and fit.data.moved(*change))
            for imt, fit in self.fits.items()
        }
        added = self.added and self.added.moved(*change)
        return replace(self, network=network, fits=fits, added=added)

    def find(self, imt: str) -> str:
        """Return the model's own spelling of an IMT."""
        names = list(self.fits)
        position = imts.find(imts.standard(imt), names)
        if position is None:
            raise InputError(f"The model has no {imt}. Choose from {listing(names, 60)}.")
        return names[position]

    def posteriors(self, imt: str) -> dict[Term, Posterior]:
        """Solve one IMT that has data. Returns, for each term, the posterior that holds it."""
        fit = self.fits[imt]
        assert fit.data is not None
        terms, data, found = self.structure.terms, fit.data, {}
        if fit.first_step is not None:
            first, data = solve_first_step(self.structure, self.network, data, fit.first_step)
            found = dict.fromkeys(terms, first)
            terms = second_step_terms(self.structure)
        last = solve(self.structure, self.network, terms, data, fit.values)
        return found | dict.fromkeys(terms, last)


def solve(
    structure: Structure,
    network: Network,
    terms: tuple[Term, ...],
    data: Statistics,
    values: Hyperparameters,
) -> Posterior:
    """Return the joint posterior of some terms. One whose sd is zero stays at zero."""
    present = tuple(term for term in terms if values[term.sd] > 0)
    return Posterior.solve(Layout.of(structure, network, present, data), data, values)


def _is_path(term: Term) -> bool:
    return term.index == CELL or term.covariate == "ray_length"


def first_step_terms(structure: Structure) -> tuple[Term, ...]:
    """The terms of Sung and Abrahamson's first regression (eq. 9)."""
    return tuple(term for term in structure.terms if not _is_path(term))


def second_step_terms(structure: Structure) -> tuple[Term, ...]:
    """The terms of their second regression (eq. 18)."""
    return tuple(t for t in structure.terms if _is_path(t) or t.site_specific or not t.repeatable)


def solve_first_step(
    structure: Structure, network: Network, data: Statistics, values: Hyperparameters
) -> tuple[Posterior, Statistics]:
    """Return the first posterior, and the statistics of the residuals that it leaves (eq. 17)."""
    posterior = solve(structure, network, first_step_terms(structure), data, values)
    effects, columns = np.zeros(len(data.moment)), offsets(structure, network)
    for term in posterior.layout.terms:
        if term not in second_step_terms(structure):
            effects[columns[term.block]] += posterior.mean(term, network)
    return posterior, data.minus(effects)
