"""The prior covariance of weighted averages over the sources around a site.

Each average is over ``len(shares)`` consecutive rows of a design, all at one station and of the
predicted tectonic class. Its rows so have the same factor B over stations, and only the factor A
over events needs averaging. The terms are those of a prediction, with faded constants.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from oq_nonergodic.inference.record_space import loops
from oq_nonergodic.inference.record_space.covariance import Separation, station_factor
from oq_nonergodic.inference.record_space.design import RecordDesign
from oq_nonergodic.model.fading import weights_of
from oq_nonergodic.model.magnitudes import knot_covariance
from oq_nonergodic.model.terms import ANY, CELL, NEAR, Hyperparameters, Term


def _averaging(target: RecordDesign, shares: np.ndarray) -> sparse.csr_array:
    """Return the weights, with axes (average, row)."""
    return sparse.csr_array(sparse.kron(sparse.eye(len(target) // len(shares)), shares[None]))


def _over_events(term: Term, values: Hyperparameters, distances: np.ndarray) -> np.ndarray:
    assert term.over_events == NEAR and not term.by_sequence, "the others are aleatory"
    return np.exp(distances * (-1 / values[term.length]))


def prior_variance(
    terms: Sequence[Term],
    values: Hyperparameters,
    target: RecordDesign,
    shares: np.ndarray,
    fading: np.ndarray,
) -> np.ndarray:
    """Return the variance of each average of a sum of terms."""
    rows = np.arange(len(target)).reshape(-1, len(shares))
    points = target.events.points[target.event[rows]]
    distances = np.linalg.norm(points[:, :, None] - points[:, None], axis=-1)
    total = np.zeros(len(rows))
    for term in terms:
        if term.index == CELL:
            rays = _averaging(target, shares) @ target.rays
            total += values[term.sd] ** 2 * rays.power(2).sum(axis=1)
            continue
        loads = target.row_knots[rows] * weights_of(term, fading)
        loads *= (shares * target.covariates[term.covariate][rows])[..., None]
        covariance = loads @ knot_covariance(term, values) @ loads.swapaxes(1, 2)
        if term.over_events != ANY:
            covariance *= _over_events(term, values, distances)
        total += covariance.sum(axis=(1, 2))
    return total


def with_records(
    terms: Sequence[Term],
    values: Hyperparameters,
    target: RecordDesign,
    shares: np.ndarray,
    records: RecordDesign,
) -> np.ndarray:
    """Return the covariance k, with axes (average, record). The rows must have one magnitude."""
    assert (target.knots == target.knots[0]).all()
    averaging = _averaging(target, shares)
    stations = Separation(target.stations.take(target.station[:: len(shares)]), records.stations)
    points, recorded = (
        (one.events.points - records.events.points[0]).astype(np.float32)
        for one in (target, records)
    )
    total = np.zeros((averaging.shape[0], len(records)))
    for term in terms:
        if term.index == CELL:
            shared = min(target.rays.shape[1], records.rays.shape[1])
            products = (averaging @ target.rays[:, :shared]) @ records.rays[:, :shared].T
            total += values[term.sd] ** 2 * products.toarray() * records.takes(term)
            continue
        own = averaging * target.covariates[term.covariate]
        if term.over_events == ANY:
            in_space = own.sum(axis=1)[:, None]
        else:
            length = np.float32(values[term.length])
            decay = loops.minus_distances(
                points[target.event] / length, (recorded / length).T.copy()
            )
            in_space = (own.astype(np.float32) @ np.exp(decay, out=decay))[:, records.event]
        at_knots = (
            target.knots[0] * weights_of(term, records.fading) @ knot_covariance(term, values)
        )
        by_record = records.row_knots @ at_knots * records.covariate_of(term)
        total += in_space * by_record * station_factor(term, values, stations)[:, records.station]
    return total
