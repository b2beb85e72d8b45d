"""The interface of every kind of evidence.

A new kind is a subclass in a module of its own. `Model.evidence` makes it from the model's fields,
and `storage` chooses it for a file. If it gives a posterior of each term, it derives from
`TermEvidence`, and predictions and tables then follow from that one method.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Literal, Self

import h5py
import numpy as np
import pandas as pd

from oq_nonergodic.fitted.evidence.catalogue import Catalogue
from oq_nonergodic.fitted.imt_fit import Fit
from oq_nonergodic.inference.posterior import Posterior
from oq_nonergodic.model.fading import IN_FULL, constant_weights, supported_magnitude
from oq_nonergodic.model.network import Network
from oq_nonergodic.model.terms import EVENT, Structure, Term
from oq_nonergodic.notices import Notice

#: What the linear system has a row for: each value of a term, or each record.
Solver = Literal["terms", "records"]
#: An event, station or cell needs so many records to count in a correlation between frequencies.
MIN_RECORDS_PER_LEVEL = 3


@dataclass(frozen=True, repr=False)
class Evidence(ABC):
    """What a model knows from data, with the prior that turns it into a posterior.

    Its fields, and those that a kind adds, are the fields of `Model` that have the same names.
    Means and sds are in ln units, relative to the backbone. ``records`` are data frames with the
    columns of a flatfile's records, and ``residuals`` have the same rows and a column for each IMT.
    """

    structure: Structure
    network: Network
    fits: dict[str, Fit]
    correlation: dict[str, list[float]]

    #: Which solver gives its posterior. Each has its own way of drawing a table.
    solver: ClassVar[Solver]
    #: Whether it can give the terms against other backbones than the fitted one. That takes the
    #: records, with every quantity that a GSIM may read: see `backbone_records`.
    serves_other_backbones: ClassVar[bool] = False
    #: Whether the repeatable terms at one place differ between magnitudes.
    terms_follow_magnitude: ClassVar[bool] = False
    #: Whether it predicts its own records much better than new ones, so that the scatter which it
    #: leaves in them is less than sigma.
    follows_own_records: ClassVar[bool] = False
    #: Whether a fit without enough EAS estimates the correlation between periods from PGA and SA.
    correlates_response_spectra: ClassVar[bool] = False

    @property
    def model_fields(self) -> dict[str, Any]:
        """The arguments of `Model` that hold this evidence."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    # Its data

    def records_at(self, imt: str) -> int:
        """Return the number of records that have a value at an IMT."""
        data = self.fits[imt].data
        return data.count if data else 0

    def events_at(self, imt: str) -> np.ndarray:
        """Return the events that have a record at an IMT, as rows of ``network.places``."""
        data = self.fits[imt].data
        return data.events if data else np.empty(0, dtype=int)

    def own_events_at(self, imt: str) -> np.ndarray:
        """Return those of `events_at` that are of the tectonic class that it predicts."""
        return self.events_at(imt)

    def fading(self, imt: str) -> np.ndarray:
        """Return the weight at each magnitude knot with which predictions take the constants."""
        if not self.structure.fades_constants:
            return IN_FULL
        events = self.network.places[EVENT][["size", "records"]].to_numpy()
        return constant_weights(supported_magnitude(*events[self.own_events_at(imt)].T))

    @property
    def records_in_file(self) -> int:
        """The number of records that anyone who has the model's file can read from it."""
        return 0

    @property
    def has_later_records(self) -> bool:
        """Whether an update brought records to IMTs that were not fitted."""
        return False

    def later_counts(self, imt: str, correlated: bool) -> dict[str, int]:
        """Return how many such records inform an IMT, by the IMT at which they have their value."""
        return {}

    def backbone_records(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return its backbone's records and their residuals, if it `serves_other_backbones`."""
        raise NotImplementedError(f"{type(self).__name__} does not hold its records.")

    @abstractmethod
    def catalogue(self) -> Catalogue:
        """Return which station recorded which event, with the residuals where they are known."""

    # Predictions

    @abstractmethod
    def means(self, records: pd.DataFrame, names: Sequence[str], correlated: bool) -> np.ndarray:
        """Return the mean of the sum of the repeatable terms, with axes (IMT, record).

        Unless they are ``correlated``, no IMT learns from the data at another.
        """

    @abstractmethod
    def mean_and_sd(self, records: pd.DataFrame, imt: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the epistemic sd of the sum of the repeatable terms, by record."""

    # Terms

    @abstractmethod
    def terms(self, imt: str, means_only: bool = False) -> dict[Term, pd.DataFrame]:
        """Return each term's ``lon``, ``lat``, ``mean`` and ``sd``, by event, station or cell.

        With ``means_only``, which is much faster, ``sd`` must not be used.
        """

    @abstractmethod
    def terms_at(self, records: pd.DataFrame, imt: str) -> dict[Term, pd.DataFrame]:
        """Return each repeatable term's ``mean`` and ``sd``, where some records touch it."""

    @abstractmethod
    def coefficients(self, imt: str) -> dict[Term, tuple[float, float]]:
        """Return the mean and sd of each term that is one number, such as the intercept."""

    @abstractmethod
    def posteriors(self, imt: str) -> dict[Term, Posterior]:
        """Return for each term the posterior that holds it, or raise `InputError` if none does."""

    @abstractmethod
    def effects(self, records: pd.DataFrame, residuals: pd.DataFrame) -> dict[str, pd.DataFrame]:
        """Split the fitted residuals into the parts whose correlation between IMTs is estimated.

        The keys are the kinds of `model.correlation`. A frame has a column for each IMT, and a row
        for each event, station, cell or record, with NaN where too few records tell.
        """

    # Updates

    @abstractmethod
    def on(self, network: Network) -> Self:
        """Return the same evidence on a network that extends its own."""

    @abstractmethod
    def updated(self, records: pd.DataFrame, residuals: pd.DataFrame) -> Self:
        """Return the evidence with the records of new events, and the same hyperparameters."""

    # What a user is told

    def facts(self) -> dict[str, str]:
        """Return what `info` says of this kind of evidence, by heading."""
        return {}

    def lasting_notices(self) -> list[Notice]:
        """Return the warnings that go with every table and prediction that is made from it."""
        return []

    def unconstrained(self, imt: str) -> list[str]:
        """Return the hyperparameters and terms to warn of, since they rest on their prior."""
        return []

    # Its part of the model's file

    @abstractmethod
    def write(self, file: h5py.File) -> None:
        """Write its arrays."""

    @classmethod
    @abstractmethod
    def read(
        cls,
        file: h5py.File,
        description: dict[str, Any],
        structure: Structure,
        network: Network,
        fits: dict[str, Fit],
    ) -> Self:
        """Read its arrays, and give the ``fits`` their data. Damage raises ValueError."""

    def from_format(self, version: int) -> Self:
        """Return what was read from a file of some format version, in the newest one's form."""
        return self

    def has_imts_of(self, file: h5py.File) -> bool:
        """Tell whether a file's arrays are at the IMTs that its description says."""
        return True

    def has_right_counts(self) -> bool:
        """Tell whether the numbers of records in a file's description agree with its arrays."""
        return True
