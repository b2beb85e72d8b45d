"""The prior covariance of records.

Between records i and j, with covariates x, every term but the cells has the covariance

    x_i x_j A[event_i, event_j] B[station_i, station_j].

B is its factor over stations. A is its factor over events, times its covariance in magnitude,
which holds sd^2. The cells have sd^2 times the product of the two rays.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from oq_nonergodic.inference.record_space import loops
from oq_nonergodic.inference.record_space.design import Places, RecordDesign
from oq_nonergodic.model import magnitudes
from oq_nonergodic.model.classes import values_of
from oq_nonergodic.model.fading import IN_FULL, weights_of
from oq_nonergodic.model.terms import (
    ANY,
    CELL,
    NEAR,
    PHI,
    SAME,
    SEQUENCE,
    SITE_REGION,
    STATION,
    Hyperparameters,
    Term,
)


@dataclass(frozen=True)
class Separation:
    """How far each of some events is from each of some others, or likewise of stations."""

    rows: Places
    columns: Places

    @cached_property
    def distances(self) -> np.ndarray:
        return self.rows.distances(self.columns)

    def factor(self, kind: str, index: str, length: float) -> np.ndarray:
        """Return one factor of a term's correlation, with axes (row, column).

        It is 1 for `ANY`, and exp(-distance / length) for `NEAR`. For `SAME`, it is 1 where two
        places have the same level of ``index``, such as one region, and 0 elsewhere.
        """
        if kind == ANY:
            return np.ones((len(self.rows), len(self.columns)))
        if kind == NEAR:
            return np.exp(self.distances * (-1 / length))
        return (self.rows.levels[index][:, None] == self.columns.levels[index]).astype(float)


def event_factor(term: Term, values: Hyperparameters, events: Separation) -> np.ndarray:
    """Return a term's correlation over events, without that over their magnitudes."""
    index = SEQUENCE if term.by_sequence else term.index
    factor = events.factor(term.over_events, index, values.get(term.length, np.inf))
    if term.by_sequence and term.spatial:
        factor *= events.factor(SAME, SEQUENCE, np.inf)
    return factor


def station_factor(term: Term, values: Hyperparameters, stations: Separation) -> np.ndarray:
    """Return B, a term's correlation over stations."""
    index = SITE_REGION if term.index == SITE_REGION else STATION
    return stations.factor(term.over_stations, index, values.get(term.station_length, np.inf))


def sharing_stations(terms: Iterable[Term]) -> list[list[Term]]:
    """Group the terms that have the same covariate x and the same factor B over stations.

    A group's factors A can be added, so that it takes one pass over the records. The cells are left
    out.
    """
    groups: dict[object, list[Term]] = {}
    for term in terms:
        own_factor = term.over_stations == NEAR or term.index == SITE_REGION
        if term.index != CELL:
            key = term.covariate, term.name if own_factor else term.over_stations
            groups.setdefault(key, []).append(term)
    return list(groups.values())


def rows_of(design: RecordDesign, term: Term) -> loops.Rows:
    """Return what the loops read of each record, for a term."""
    x = np.array(design.covariates[term.covariate], dtype=float)
    return loops.Rows(design.event.astype(np.uint32), design.station.astype(np.uint32), x)


def noise_sd(design: RecordDesign, values: Hyperparameters) -> np.ndarray:
    """Return the sd of the part of each record's residual that is independent of all others."""
    sd, knots = np.empty(len(design)), design.row_knots
    for prefix, rows in design.rows_by_class.items():
        own = values_of(prefix, values)
        sd[rows] = own[PHI] * knots[rows] @ magnitudes.taper_at_knots(PHI, own)
    return sd


def variance(
    terms: Iterable[Term], values: Hyperparameters, design: RecordDesign, fading: np.ndarray
) -> np.ndarray:
    """Return the prior variance of a sum of terms at each record, with the constants faded."""
    total = np.zeros(len(design))
    for term in terms:
        squares = design.covariates[term.covariate] ** 2
        if term.index == CELL:
            squares = design.rays.power(2) @ np.ones(design.rays.shape[1])
        knots = design.row_knots * weights_of(term, fading)
        total += squares * ((knots @ magnitudes.knot_covariance(term, values)) * knots).sum(axis=1)
    return total


class Covariance:
    """The prior covariance of a sum of terms, between two designs on one network.

    It takes all rows for one tectonic class. `classes.JointCovariance` serves several.

    ``fading`` has the weights of the constants at the knots, for the rows and for the columns. They
    are 1 on a side of records, and `RecordDesign.fading` on a side of predictions.
    """

    def __init__(
        self,
        terms: Iterable[Term],
        values: Hyperparameters,
        rows: RecordDesign,
        columns: RecordDesign,
        fading: tuple[np.ndarray, np.ndarray] = (IN_FULL, IN_FULL),
    ) -> None:
        self.fading = fading
        self.terms, self.values, self.rows, self.columns = list(terms), values, rows, columns
        self.events = Separation(rows.events, columns.events)
        self.stations = Separation(rows.stations, columns.stations)
        self.cell_variance = sum(values[t.sd] ** 2 for t in self.terms if t.index == CELL)

    def in_magnitude(self, at_knots: np.ndarray) -> np.ndarray:
        """Interpolate a covariance between the magnitude knots to the events' own magnitudes."""
        return self.rows.knots @ at_knots @ self.columns.knots.T

    def over_events(self, group: list[Term]) -> np.ndarray:
        """Return the sum of A over some terms."""
        total = np.zeros((len(self.rows.events), len(self.columns.events)))
        for term in group:
            weights = np.outer(*(weights_of(term, side) for side in self.fading))
            own = self.in_magnitude(weights * magnitudes.knot_covariance(term, self.values))
            if term.over_events != ANY:
                own *= event_factor(term, self.values, self.events)
            total += own
        return total

    def _products(self) -> Iterator[tuple[np.ndarray, np.ndarray, loops.Rows, loops.Rows]]:
        for group in sharing_stations(self.terms):
            a, b = self.over_events(group), station_factor(group[0], self.values, self.stations)
            yield a, b, rows_of(self.rows, group[0]), rows_of(self.columns, group[0])

    def matrix(self, only_lower: bool = False) -> np.ndarray:
        """Return the covariance, with axes (row, column).

        With ``only_lower``, only the lower triangle is computed, and the rest must not be read.
        """
        if self.cell_variance:
            shared = min(self.rows.rays.shape[1], self.columns.rays.shape[1])
            rays = self.cell_variance * self.rows.rays[:, :shared]
            result = (rays @ self.columns.rays[:, :shared].T).toarray()
        else:
            result = np.zeros((len(self.rows), len(self.columns)))
        for product in self._products():
            loops.add_product(result, *product, only_lower)
        return result

    def times(self, vector: np.ndarray) -> np.ndarray:
        """Return the covariance matrix times a vector, without forming the matrix."""
        result = np.zeros(len(self.rows))
        if self.cell_variance:
            shared = min(self.rows.rays.shape[1], self.columns.rays.shape[1])
            by_cell = vector @ self.columns.rays[:, :shared]
            result += self.cell_variance * (self.rows.rays[:, :shared] @ by_cell)
        for product in self._products():
            result += loops.times_vector(*product, vector)
        return result
