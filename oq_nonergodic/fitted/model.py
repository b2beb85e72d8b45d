"""A fitted model: its terms, its network, its hyperparameters by IMT, and its evidence."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from oq_nonergodic import imts
from oq_nonergodic.errors import InputError, counted, listing
from oq_nonergodic.fitted.evidence.interface import Evidence
from oq_nonergodic.fitted.evidence.records import KeptRecords, RecordEvidence
from oq_nonergodic.fitted.evidence.statistics import StatisticsEvidence
from oq_nonergodic.fitted.imt_fit import Fit
from oq_nonergodic.fitted.term_space.later_records import LaterRecords
from oq_nonergodic.inference.posterior import Posterior
from oq_nonergodic.model.network import Network
from oq_nonergodic.model.terms import EVENT, STATION, Structure, Term

__all__ = ["Fit", "Model", "evidence_kind", "with_evidence"]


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
    added : LaterRecords or None
        The later records: those that updates brought to IMTs that were not fitted.
    kept : KeptRecords or None
        All the records of a model of the "paths" preset.
    backbones : dict of str
        For a model of several tectonic classes: each one's GSIM, by "crustal", "interface" or
        "slab". ``backbone``, and the tau and phi of ``fits``, are then the first class's.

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
    added: LaterRecords | None = None
    kept: KeptRecords | None = None
    backbones: dict[str, str] = field(default_factory=dict)

    def __repr__(self) -> str:
        events, stations = self.network.size(EVENT), self.network.size(STATION)
        backbones = ", ".join(self.backbones.values()) or self.backbone
        return (
            f"<Model: {self.structure.preset} against {' '.join(backbones.split())}; "
            f"{counted(len(self.fits), 'IMT')}, {events} events, {stations} stations>"
        )

    def find(self, imt: str) -> str:
        """Return the model's own spelling of an IMT: its key in ``fits``."""
        names = list(self.fits)
        position = imts.find(imts.standard(imt), names)
        if position is None:
            raise InputError(f"The model has no {imt}. Choose from {listing(names, 60)}.")
        return names[position]

    @property
    def evidence(self) -> Evidence:
        """What it knows from data, whichever form that has. It is for the package's own use."""
        common = self.structure, self.network, self.fits, self.correlation
        if self.kept:
            return RecordEvidence(*common, self.kept)
        return StatisticsEvidence(*common, self.added)

    def records_at(self, imt: str) -> int:
        """Return the number of records that have a value at an IMT."""
        return self.evidence.records_at(imt)

    def events_at(self, imt: str) -> np.ndarray:
        """Return the events that have a record at an IMT, as rows of ``network.places``."""
        return self.evidence.events_at(imt)

    def fading(self, imt: str) -> np.ndarray:
        """Return the weights at M 3, 4, ... 8 with which a fitted IMT takes its constants."""
        return self.evidence.fading(imt)

    def on(self, network: Network) -> "Model":
        """Return the same model on a network that extends its own by events, stations or cells."""
        return with_evidence(self, self.evidence.on(network))

    def posteriors(self, imt: str) -> dict[Term, Posterior]:
        """Solve one IMT that was fitted, and return for each term the posterior that holds it.

        A model of the "paths" preset has no such posteriors, and raises `InputError`.
        `model_terms` and `predict` serve every model at every IMT.
        """
        return self.evidence.posteriors(imt)


def with_evidence(model: Model, evidence: Evidence) -> Model:
    """Return a model with other evidence, and the same backbone and provenance."""
    return replace(model, **evidence.model_fields)


def evidence_kind(structure: Structure) -> type[Evidence]:
    """Return the kind of evidence that fitting a structure gives."""
    return RecordEvidence if structure.keeps_records else StatisticsEvidence
