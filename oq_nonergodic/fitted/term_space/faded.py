"""The weight with which a prediction takes each term, in a model whose constants fade.

`model.fading` says why. The posterior is that of a model that does not fade. A prediction at
magnitude M is

    w(M) (sum of the constants) + (sum of the other repeatable terms),

so the constants' mean, their variance and their covariance with the other terms all fade.
"""

from collections.abc import Iterable

import numpy as np

from oq_nonergodic.fitted.term_space.borrowing import reference_of
from oq_nonergodic.fitted.term_space.inputs import TermModel
from oq_nonergodic.model.magnitudes import KNOTS
from oq_nonergodic.model.terms import CONSTANT, Term


def weights_at_knots(model: TermModel, imt: str, correlated: bool = True) -> np.ndarray:
    """Return w at the magnitude knots. It is 1 throughout if the model's constants do not fade.

    An IMT that borrows its constants from a reference has that one's supported magnitude.
    """
    return model.fading(reference_of(model, imt, correlated) or imt)


def term_weights(
    model: TermModel,
    terms: Iterable[Term],
    imt: str,
    mag: np.ndarray | float,
    correlated: bool = True,
) -> np.ndarray:
    """Return w(M) for each constant and 1 for any other term, with axes (term, magnitude)."""
    weight = np.interp(np.atleast_1d(mag), KNOTS, weights_at_knots(model, imt, correlated))
    is_constant = np.array([term.index == CONSTANT for term in terms], dtype=bool)
    return np.where(is_constant[:, None], weight, 1.0)
