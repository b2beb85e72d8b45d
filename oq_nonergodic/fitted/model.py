"""A fitted model: a structure, a network, and for each IMT hyperparameters and statistics."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from oq_nonergodic import imts
from oq_nonergodic.errors import InputError, counted, listing
from oq_nonergodic.fitted.evidence.later_records import AddedRecords
from oq_nonergodic.fitted.evidence.records import KeptRecords
from oq_nonergodic.inference.estimation import Estimate
from oq_nonergodic.inference.posterior import Posterior
from oq_nonergodic.inference.statistics import SufficientStatistics
from oq_nonergodic.inference.two_step import second_step_terms, solve_first_step
from oq_nonergodic.model import magnitudes, presets
from oq_nonergodic.model.network import Network
from oq_nonergodic.model.terms import EVENT, PHI, STATION, TAU, Hyperparameters, Structure, Term


@dataclass(frozen=True)
class Fit:
    """A model at one IMT, as found in `Model.fits`.

    Attributes
    ----------
    estimate : Estimate
        The hyperparameters' ``values``. For those that were estimated, ``log_sd`` gives the sd of
        their natural logarithm.
    data : SufficientStatistics or None
        What is kept of the records; ``count`` is their number. With None, the hyperparameters are
        only a prior.
    first_step : dict of float, or None
        The hyperparameters of the first regression of a two-step fit.
    cell_limit : float or None
        Minus the backbone's anelastic coefficient in 1/km, where that is known. A cell's term is
        cut there, so that no cell amplifies.

    Examples
    --------
    >>> import oq_nonergodic as nonergodic
    >>> fit = nonergodic.read_model("france").fits["EAS(5)"]
    >>> fit.tau, fit.phi, fit.values["source_sd"], fit.data.count
    (0.337, 0.486, 0.372, 5992)
    """

    estimate: Estimate
    data: SufficientStatistics | None = None
    first_step: Hyperparameters | None = None
    cell_limit: float | None = None

    @property
    def values(self) -> Hyperparameters:
        """The hyperparameters by name, in the units that `hyperparameters` lists."""
        return self.estimate.values

    @property
    def tau(self) -> float:
        """The between-event sd in ln units: at M 4, if it depends on magnitude."""
        return self.values.get("event_sd", 0.0)

    @property
    def phi(self) -> float:
        """The within-site sd, likewise. It includes the correlated within-event terms."""
        return float(self.tau_and_phi(np.array(magnitudes.SMALL))[1])

    def tau_and_phi(self, mag: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return both at some moment magnitudes."""

        def sd(name: str, taper: str) -> np.ndarray:
            return self.values.get(name, 0.0) * magnitudes.taper_at(taper, self.values, mag)

        phi = sd(PHI, PHI)
        for term in presets.WITHIN_EVENT:
            phi = np.hypot(phi, sd(term.sd, term.taper))
        return sd(presets.BETWEEN_EVENT.sd, TAU), phi


@dataclass(frozen=True, repr=False)
class Model:
    """A non-ergodic model of the residuals against a backbone. `read_model` and `fit` return it.

    `model_terms` and `hyperparameters` give its numbers as data frames.

    Attributes
    ----------
    structure : Structure
        Its ``preset``, its ``terms``, the ``metric`` of its correlation lengths ("km" or
        "degrees") and its ``cell_size`` in degrees.
    network : Network
        The events, stations, cells and regions of its records. ``places["event"]`` and
        ``places["station"]`` are data frames, by identifier, of ``lon`` and ``lat`` in degrees,
        ``size`` (the magnitude, or Vs30 in m/s) and the number of ``records``.
    backbone : str
        The ergodic GSIM, as written in a logic tree.
    fits : dict of Fit
        By IMT.
    correlation : dict
        Its own parameters of the correlation between frequencies, by kind of term. Where it has
        none, California's hold.
    provenance : dict
        The flatfiles with their checksums, and the credit for a shipped model's data.
    added : AddedRecords or None
        The records that updates brought to IMTs that were not fitted.
    kept : KeptRecords or None
        All the records of a model of the "paths" preset.

    Examples
    --------
    >>> import oq_nonergodic as nonergodic
    >>> model = nonergodic.read_model("france")
    >>> model
    <Model: sung against SungAbrahamson2020; 52 IMTs, 463 events, 377 stations>
    >>> [term.name for term in model.structure.terms]
    ['intercept', 'source', 'event', 'site', 'station', 'vs30_slope', 'cells']
    >>> model.records_at("EAS(5)"), model.records_at("EAS(1)")
    (5992, 0)
    """

    structure: Structure
    network: Network
    backbone: str
    fits: dict[str, Fit]
    correlation: dict[str, list[float]] = field(default_factory=dict)
    provenance: dict[str, Any] = field(default_factory=dict)
    added: AddedRecords | None = None
    kept: KeptRecords | None = None

    def __repr__(self) -> str:
        events, stations = self.network.size(EVENT), self.network.size(STATION)
        return (
            f"<Model: {self.structure.preset} against {' '.join(self.backbone.split())}; "
            f"{counted(len(self.fits), 'IMT')}, {events} events, {stations} stations>"
        )

    def find(self, imt: str) -> str:
        """Return the model's own spelling of an IMT: its key in ``fits``."""
        names = list(self.fits)
        position = imts.find(imts.standard(imt), names)
        if position is None:
            raise InputError(f"The model has no {imt}. Choose from {listing(names, 60)}.")
        return names[position]

    def records_at(self, imt: str) -> int:
        """Return the number of records that have a value at an IMT."""
        data = self.fits[imt].data
        fitted = data.count if data else 0
        return fitted + (self.added.count_at(imt) if self.added else 0)

    def events_at(self, imt: str) -> np.ndarray:
        """Return the levels of those records' events: their rows in ``network.places``."""
        data = self.fits[imt].data
        events = data.events if data else np.empty(0, dtype=int)
        if self.added is None:
            return events
        return np.union1d(events, self.added.events_at(imt, self.structure, self.network))

    def on(self, network: Network) -> "Model":
        """Return the same model on an extended network."""
        if self.kept:
            return replace(self, network=network)
        change = self.structure, self.network, network
        fits = {
            imt: replace(fit, data=fit.data.moved(*change)) if fit.data else fit
            for imt, fit in self.fits.items()
        }
        added = self.added.moved(*change) if self.added else None
        return replace(self, network=network, fits=fits, added=added)

    def posteriors(self, imt: str) -> dict[Term, Posterior]:
        """Solve one IMT that has data. Returns, for each term, the posterior that holds it."""
        structure, network, fit = self.structure, self.network, self.fits[imt]
        assert fit.data is not None and self.kept is None
        if fit.first_step is None:
            joint = Posterior.of(structure, network, structure.terms, fit.data, fit.values)
            return dict.fromkeys(structure.terms, joint)
        first, remainder = solve_first_step(structure, network, fit.data, fit.first_step)
        later_terms = second_step_terms(structure)
        second = Posterior.of(structure, network, later_terms, remainder, fit.values)
        return dict.fromkeys(structure.terms, first) | dict.fromkeys(later_terms, second)
