"""Sufficient statistics: all that the inference needs from the records."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from oq_nonergodic.model.network import Network, moved_columns
from oq_nonergodic.model.terms import Structure


@dataclass(frozen=True)
class SufficientStatistics:
    """All that a likelihood or a posterior needs of a design matrix Z and residuals y.

    ``gram`` is G = Z'Z, ``moment`` is Z'y, ``squares`` is y'y and ``count`` is n, the number of
    records. ``events`` lists the levels of the events that were counted.
    """

    gram: sparse.csr_array
    moment: np.ndarray
    squares: float
    count: int
    events: np.ndarray

    @classmethod
    def of(
        cls, design: sparse.csr_array, residuals: np.ndarray, events: np.ndarray
    ) -> "SufficientStatistics":
        """Summarize the records whose residual is not NaN."""
        rows = np.flatnonzero(~np.isnan(residuals))
        used, values = design[rows], residuals[rows]
        gram = sparse.csr_array(used.T @ used)
        return cls(
            gram, used.T @ values, float(values @ values), len(rows), np.unique(events[rows])
        )

    def __add__(self, other: "SufficientStatistics") -> "SufficientStatistics":
        return SufficientStatistics(
            self.gram + other.gram,
            self.moment + other.moment,
            self.squares + other.squares,
            self.count + other.count,
            np.union1d(self.events, other.events),
        )

    def minus(self, effects: np.ndarray) -> "SufficientStatistics":
        """Return the statistics of the residuals that remain after some effects: y - Z effects."""
        explained = self.gram @ effects
        squares = self.squares + float(effects @ (explained - 2 * self.moment))
        return replace(self, moment=self.moment - explained, squares=squares)

    def moved(self, structure: Structure, old: Network, new: Network) -> "SufficientStatistics":
        """Return the same statistics on an extended network."""
        column, size = moved_columns(structure, old, new)
        entries, moment = self.gram.tocoo(), np.zeros(size)
        moment[column] = self.moment
        where = column[entries.row], column[entries.col]
        return replace(
            self, gram=sparse.csr_array((entries.data, where), (size, size)), moment=moment
        )
