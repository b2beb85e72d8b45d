"""The covariance of records of several tectonic classes.

It is that of the shared site terms between all records, plus, within each class c, that of the
other terms with the hyperparameters of c:

    K = K_site + blockdiag(K_c).
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from oq_nonergodic.inference.record_space.covariance import Covariance
from oq_nonergodic.inference.record_space.design import RecordDesign
from oq_nonergodic.model.classes import values_of
from oq_nonergodic.model.fading import IN_FULL
from oq_nonergodic.model.terms import Hyperparameters, Term


class ClassBlock(NamedTuple):
    """One class's ``prefix``, its ``rows`` and ``columns`` in K, and K_c as its ``covariance``."""

    prefix: str
    rows: np.ndarray
    columns: np.ndarray
    covariance: Covariance


class JointCovariance:
    """Like `Covariance`, for designs whose rows may be of several classes."""

    def __init__(
        self,
        terms: Iterable[Term],
        values: Hyperparameters,
        rows: RecordDesign,
        columns: RecordDesign,
        fading: tuple[np.ndarray, np.ndarray] = (IN_FULL, IN_FULL),
    ) -> None:
        terms = list(terms)
        is_mixed = rows.has_other_classes or columns.has_other_classes
        separate = [term for term in terms if is_mixed and not term.is_shared]
        common = [term for term in terms if term not in separate]
        #: Of the terms that reach every pair of records: with only one class, all the terms.
        self.common = Covariance(common, values, rows, columns, fading)
        self.blocks = list(self._blocks(separate)) if is_mixed else []

    def _blocks(self, terms: list[Term]) -> Iterator[ClassBlock]:
        whole = self.common
        by_column = whole.columns.rows_by_class
        for prefix, rows in whole.rows.rows_by_class.items():
            if (columns := by_column.get(prefix)) is not None:
                designs = whole.rows.take(rows), whole.columns.take(columns)
                own = Covariance(terms, values_of(prefix, whole.values), *designs, whole.fading)
                yield ClassBlock(prefix, rows, columns, own)

    def matrix(self, only_lower: bool = False) -> np.ndarray:
        """Return K, as `Covariance.matrix` does."""
        result = self.common.matrix(only_lower)
        for _, rows, columns, covariance in self.blocks:
            result[np.ix_(rows, columns)] += covariance.matrix(only_lower)
        return result

    def times(self, vector: np.ndarray) -> np.ndarray:
        """Return K times a vector, without forming K."""
        result = self.common.times(vector)
        for _, rows, columns, covariance in self.blocks:
            result[rows] += covariance.times(vector[columns])
        return result
