"""Spreading weights on the records to one term's values at many pairs of event and station.

With h_i a record's weights in magnitude and C the term's covariance between the knots, the value at
an event e, a station s and a knot k is

    sum over events e' of A[e, e'] (C h_e')_k  sum over its records i of B[s, s_i] x_i weight_i.

A constant is then faded, as in any prediction.
"""

import numpy as np
import pandas as pd
from scipy import sparse

from oq_nonergodic.inference.record_space.covariance import Separation, event_factor, station_factor
from oq_nonergodic.inference.record_space.design import Pairs, RecordDesign
from oq_nonergodic.model import magnitudes
from oq_nonergodic.model.fading import weights_of
from oq_nonergodic.model.terms import ANY, Hyperparameters, Term

_EVENTS_AT_ONCE = 4096


def kriged(
    term: Term, values: Hyperparameters, design: RecordDesign, weights: np.ndarray, pairs: Pairs
) -> np.ndarray:
    """Return a term's values at some pairs, by the sum above, with axes (pair, knot, column).

    ``weights`` has axes (record, column). With weights V^-1 y, the result is the posterior mean.
    """
    in_magnitude = design.knots @ magnitudes.knot_covariance(term, values)
    in_magnitude *= weights_of(term, design.fading)
    result = np.zeros((len(pairs.event), len(magnitudes.KNOTS), weights.shape[1]), np.float32)
    shape, entries = (len(design.events), len(design)), (design.event, np.arange(len(design)))
    sum_by_event = sparse.csr_array((design.covariate_of(term), entries), shape=shape)
    stations = pairs.station * (term.over_stations != ANY)
    for station, rows in pd.Series(stations).groupby(stations).indices.items():
        to_stations = Separation(pairs.stations.take(np.array([station])), design.stations)
        by_record = station_factor(term, values, to_stations)[0, design.station]
        by_event = (sum_by_event * by_record) @ weights
        telling = np.flatnonzero(by_event.any(axis=1))
        if not len(telling):
            continue
        by_knot = (in_magnitude[telling, :, None] * by_event[telling, None]).astype(np.float32)
        for some in np.split(rows, range(_EVENTS_AT_ONCE, len(rows), _EVENTS_AT_ONCE)):
            to_events = Separation(
                pairs.events.take(pairs.event[some]), design.events.take(telling)
            )
            in_space = event_factor(term, values, to_events).astype(np.float32)
            result[some] = np.tensordot(in_space, by_knot, 1)
    return result
