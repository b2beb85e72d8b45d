"""The records that a model of paths keeps."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from oq_nonergodic.errors import InputError
from oq_nonergodic.inference.record_space.posterior import Solution
from oq_nonergodic.inference.statistics import SufficientStatistics
from oq_nonergodic.model.network import Network
from oq_nonergodic.model.terms import EVENT

MAX_RECORDS = 50_000


@dataclass(frozen=True)
class KeptRecords:
    """A model's records, as found in `Model.kept`.

    Attributes
    ----------
    records : pandas.DataFrame
        A row for each: ``event_id``, ``station_id``, their positions, and all that a backbone may
        read, under the engine's names and in its units. What is unknown is NaN.
    residuals : pandas.DataFrame
        Their ln residuals against the model's backbone, by IMT, with NaN for missing.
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
        """What has been solved for so far, by IMT, terms and hyperparameters."""
        return {}

    def __add__(self, other: "KeptRecords") -> "KeptRecords":
        records = pd.concat([self.records, other.records])
        return KeptRecords.of(records, pd.concat([self.residuals, other.residuals]))

    def rows_at(self, imt: str) -> np.ndarray:
        """Return the rows that have a value at an IMT."""
        return np.flatnonzero(self.residuals[imt].notna())

    def counts(self, network: Network, imt: str) -> SufficientStatistics:
        """Return an IMT's numbers of records and events, as the statistics of no unknowns."""
        events = network.levels(EVENT).get_indexer(self.records["event_id"])
        no_columns = sparse.csr_array((len(self.records), 0))
        return SufficientStatistics.of(no_columns, self.residuals[imt].to_numpy(), events)
