"""How far in magnitude the records support a model, and how its constants fade beyond that.

The *constants* are the terms without a position, such as the intercept and the anelastic slope.
They say how a whole region differs from the backbone. Small earthquakes cannot tell that for large
ones, and two or three large ones only tell their own event terms. So the constants are fitted to
every record, but a prediction takes them times a weight that falls from 1 to 0 with magnitude.
Their uncertainty fades with them: at large magnitudes it is that of the backbone's own branches.

The local slopes in distance of the paths preset fade likewise, but only to a half. They vary with
place, and so are the crust's. But in full, their variance at 300 km would put New Zealand's total
sd of PGA 0.24 above the backbone's.
"""

import numpy as np

from oq_nonergodic.model.magnitudes import KNOTS
from oq_nonergodic.model.terms import CONSTANT, FAR_SPREADING, Term

#: With tau = 0.35 and phi = 0.5, so many give their mean residual to about 0.17 ln units:
#: sqrt(tau^2 / events + phi^2 / records).
LEAST_EVENTS, LEAST_RECORDS = 5, 50
#: The constants fade over so many magnitude units. If the records support this magnitude, they
#: hold in full up to it.
_FADE, _SMALL = 1.5, 5.0
_LEAST_OF_LOCAL_SLOPES = 0.5
#: The weights at the knots of what does not fade.
IN_FULL = np.ones(len(KNOTS))


def supported_magnitude(mag: np.ndarray, records: np.ndarray) -> float | None:
    """Return the magnitude up to which some events support a model, or None for none.

    That is the largest M such that the events i of magnitude M_i >= M, with n_i ``records``, have

        sum 1 >= `LEAST_EVENTS`   and   sum n_i >= `LEAST_RECORDS`.
    """
    largest_first = np.argsort(-mag, kind="stable")
    enough = np.cumsum(records[largest_first]) >= LEAST_RECORDS
    enough[: LEAST_EVENTS - 1] = False
    return float(mag[largest_first][enough][0]) if enough.any() else None


def constant_weights(supported: float | None) -> np.ndarray:
    """Return the weight of the constants at each magnitude knot. It is linear between them."""
    supported = KNOTS[0] if supported is None else supported
    start = min(supported, max(_SMALL, supported - _FADE))
    return np.interp(KNOTS, [start, start + _FADE], [1.0, 0.0])


def weights_of(term: Term, fading: np.ndarray) -> np.ndarray:
    """Return a term's weight at each knot, given the `constant_weights`."""
    if term.index == CONSTANT:
        return fading
    return (
        np.maximum(fading, _LEAST_OF_LOCAL_SLOPES) if term.covariate == FAR_SPREADING else IN_FULL
    )
