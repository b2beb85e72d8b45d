"""How terms depend on magnitude.

A term is linear in magnitude between the `KNOTS`, and constant beyond them. Its values at two
knots k and l have the covariance

    sd^2 c_k c_l exp(-|M_k - M_l| / length),

where the taper c is 1 at M 4 and ``NAME_ratio`` from M 6, with their geometric mean at M 5. At M 3
it is ``NAME_small_ratio``. A table holds the values at the knots, and so loses nothing.
"""

import numpy as np

from oq_nonergodic.interpolation import linear_weights
from oq_nonergodic.model.terms import Hyperparameters, Term

KNOTS = np.array([3.0, 4.0, 5.0, 6.0, 7.0, 8.0])
#: The magnitude at which every taper is 1, and that from which it is its ratio.
SMALL, LARGE = 4.0, 6.0
#: The power of each of a taper's hyperparameters, at each knot.
_POWERS = {
    "ratio": np.clip((KNOTS - SMALL) / (LARGE - SMALL), 0, 1),
    "small_ratio": (KNOTS < SMALL).astype(float),
}


def knot_weights(mag: np.ndarray) -> np.ndarray:
    """Return the weights of linear interpolation, with axes (magnitude, knot)."""
    return linear_weights(KNOTS, np.asarray(mag, dtype=float))


def taper_powers(taper: str) -> dict[str, np.ndarray]:
    """Return the names of a taper's hyperparameters, each with its power at the knots."""
    return {f"{taper}_{name}": powers for name, powers in _POWERS.items()} if taper else {}


def taper_at_knots(taper: str, values: Hyperparameters) -> np.ndarray:
    """Return the factor c on a term's sd at each knot: 1 where the term has no taper."""
    factors = [values.get(name, 1.0) ** powers for name, powers in taper_powers(taper).items()]
    return np.prod([np.ones(len(KNOTS)), *factors], axis=0)


def taper_at(taper: str, values: Hyperparameters, mag: np.ndarray) -> np.ndarray:
    """Return the factor c on a term's sd at any magnitudes."""
    return np.interp(mag, KNOTS, taper_at_knots(taper, values))


def distinct_knots(term: Term) -> int:
    """Return how many of the first knots hold all of a term. Any others repeat the last of them."""
    return int((KNOTS <= LARGE).sum()) if term.flat_when_large else len(KNOTS)


def _gaps(term: Term) -> np.ndarray:
    """Return |M_k - M_l|. For a term that is flat when large, all the large knots are one."""
    knots = np.minimum(KNOTS, LARGE) if term.flat_when_large else KNOTS
    return np.abs(knots[:, None] - knots)


def knot_covariance(term: Term, values: Hyperparameters) -> np.ndarray:
    """Return a term's covariance between the knots, at one event and one station."""
    sds = values[term.sd] * taper_at_knots(term.taper, values)
    length = values[term.magnitude_length] if term.across_magnitudes else np.inf
    return np.outer(sds, sds) * np.exp(-_gaps(term) / length)


def knot_derivatives(term: Term, values: Hyperparameters) -> dict[str, np.ndarray]:
    """Differentiate `knot_covariance` by the logarithm of each hyperparameter that is not held."""
    if term.is_coefficient:
        return {}
    covariance = knot_covariance(term, values)
    derivatives = {term.sd: 2 * covariance}
    if term.across_magnitudes:
        in_lengths = _gaps(term) / values[term.magnitude_length]
        derivatives[term.magnitude_length] = covariance * in_lengths
    for name, powers in taper_powers(term.taper).items():
        derivatives[name] = covariance * (powers[:, None] + powers)
    return derivatives
