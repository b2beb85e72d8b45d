"""What the modules of this package read of a model."""

from typing import Protocol

import numpy as np

from oq_nonergodic.fitted.imt_fit import Fit
from oq_nonergodic.fitted.term_space.later_records import LaterRecords
from oq_nonergodic.inference.posterior import Posterior
from oq_nonergodic.model.network import Network
from oq_nonergodic.model.terms import Structure, Term


class TermModel(Protocol):
    """A `Model`, or its `TermEvidence`. `Model` describes the attributes."""

    @property
    def structure(self) -> Structure: ...

    @property
    def network(self) -> Network: ...

    @property
    def fits(self) -> dict[str, Fit]: ...

    @property
    def correlation(self) -> dict[str, list[float]]: ...

    @property
    def added(self) -> LaterRecords | None: ...

    def fading(self, imt: str) -> np.ndarray: ...

    def posteriors(self, imt: str) -> dict[Term, Posterior]: ...
