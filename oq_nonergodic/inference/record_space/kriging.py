"""Spreading weights on the records to one term's values at many pairs of event and station.

With h_e an event's weights on the magnitude knots and C the term's covariance between those, the
value at an event e, a station s and a knot k is

    sum over knots l of C_lk  sum over events e' of A[e, e'] h_e'l  w[s, e'],
    w[s, e'] = sum over the records i of e' of B[s, s_i] x_i weight_i.

An event weighs on two knots at most, so the middle sum is hardly longer than the list of events.
A constant is then faded, as in any prediction.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from oq_nonergodic.inference.record_space import loops
from oq_nonergodic.inference.record_space.covariance import Separation, station_factor
from oq_nonergodic.inference.record_space.design import Pairs, RecordDesign
from oq_nonergodic.model import magnitudes
from oq_nonergodic.model.fading import weights_of
from oq_nonergodic.model.terms import ANY, NEAR, Hyperparameters, Term

_EVENTS_AT_ONCE = 256
#: A record whose station is less correlated than this with a site adds nothing in single precision.
_NEGLIGIBLE = 1e-8


@dataclass(frozen=True)
class _Loads:
    """The products h_el x_i that are not zero, with a row for each ``knot`` l and ``event`` e.

    ``of_records`` has axes (row, record), and its rows are in the order of the knots. ``to_knots``
    is C, in which knots that the term cannot tell apart are one l.
    """

    knot: np.ndarray
    event: np.ndarray
    of_records: sparse.csr_array
    to_knots: np.ndarray

    @classmethod
    def of(cls, term: Term, values: Hyperparameters, design: RecordDesign, knots: int) -> Self:
        covariance = magnitudes.knot_covariance(term, values) * weights_of(term, design.fading)
        to_knots, alike = np.unique(covariance[:, :knots], axis=0, return_inverse=True)
        in_magnitude = design.row_knots @ np.eye(len(to_knots))[alike.ravel()]
        products = in_magnitude * design.covariate_of(term)[:, None]
        record, knot = np.nonzero(products)
        keys, row = np.unique(knot * len(design.events) + design.event[record], return_inverse=True)
        entries = products[record, knot].astype(np.float32), (row, record)
        of_records = sparse.csr_array(entries, shape=(len(keys), len(design)))
        return cls(*np.divmod(keys, len(design.events)), of_records, to_knots.astype(np.float32))

    def summed(self, correlation: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows that tell of a station, and their h w, given its B with each record."""
        loads = self.of_records.copy()
        loads.data *= np.where(correlation < _NEGLIGIBLE, 0, correlation)[loads.indices]
        loads.eliminate_zeros()
        telling = np.flatnonzero(np.diff(loads.indptr))
        return telling, (loads @ weights)[telling]


def _of_stations(
    term: Term, values: Hyperparameters, design: RecordDesign, weights: np.ndarray, pairs: Pairs
) -> np.ndarray:
    """Krige a term that is the same for all events, to the axes (pair, knot, column)."""
    covariance = magnitudes.knot_covariance(term, values) * weights_of(term, design.fading)
    at_knots = design.row_knots @ covariance * design.covariate_of(term)[:, None]
    entries, shape = (design.station, np.arange(len(design))), (len(design.stations), len(design))
    by_station = [sparse.csr_array((knot, entries), shape) @ weights for knot in at_knots.T]
    to_stations = Separation(pairs.stations.take(pairs.station), design.stations)
    kriged = station_factor(term, values, to_stations) @ np.array(by_station)
    return kriged.swapaxes(0, 1).astype(np.float32)


def _over_events(
    points: np.ndarray, others: np.ndarray, knot: np.ndarray, sums: np.ndarray, knots: int
) -> np.ndarray:
    """Return the middle sum at some ``points``, with axes (knot l, column, point).

    The ``sums`` h w belong to events at the ``others``. Positions are in correlation lengths.
    """
    result = np.empty((knots, sums.shape[1], len(points)), np.float32)
    ends, others = np.searchsorted(knot, np.arange(knots + 1)), np.ascontiguousarray(others.T)
    for start in range(0, len(points), _EVENTS_AT_ONCE):
        some = slice(start, start + _EVENTS_AT_ONCE)
        correlation = loops.minus_distances(points[some], others)
        np.exp(correlation, out=correlation)
        for number, own in enumerate(map(slice, ends, ends[1:])):
            result[number, :, some] = (correlation[:, own] @ sums[own]).T
    return result


def kriged(
    term: Term,
    values: Hyperparameters,
    design: RecordDesign,
    weights: np.ndarray,
    pairs: Pairs,
    knots: int = len(magnitudes.KNOTS),
) -> np.ndarray:
    """Return a term's values at some pairs and the first ``knots``: (pair, knot, column).

    ``weights`` has axes (record, column). With weights V^-1 y, the result is the posterior mean.
    """
    if term.over_events == ANY:
        return _of_stations(term, values, design, weights, pairs)[:, :knots]
    assert term.over_events == NEAR and not term.by_sequence, "the others are aleatory"
    loads, weights = _Loads.of(term, values, design, knots), weights.astype(np.float32, order="C")
    targets, recorded = (
        ((points - design.events.points[0]) / values[term.length]).astype(np.float32)
        for points in (pairs.events.points, design.events.points[loads.event])
    )
    result = np.zeros((knots, weights.shape[1], len(pairs.event)), np.float32)
    stations = pairs.station * (term.over_stations != ANY)
    for station, rows in pd.Series(stations).groupby(stations).indices.items():
        to_stations = Separation(pairs.stations.take(np.array([station])), design.stations)
        correlation = station_factor(term, values, to_stations)[0, design.station]
        if correlation.max() >= _NEGLIGIBLE:
            telling, sums = loads.summed(correlation, weights)
            where = targets[pairs.event[rows]], recorded[telling], loads.knot[telling]
            by_knot = _over_events(*where, sums, len(loads.to_knots))
            result[..., rows] = np.tensordot(loads.to_knots, by_knot, (0, 0))
    return np.moveaxis(result, -1, 0)
