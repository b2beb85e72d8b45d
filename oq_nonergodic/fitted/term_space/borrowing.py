"""How an IMT that was not fitted borrows strength from its reference: the nearest that was.

With rho a term's correlation between the two, and sd its prior standard deviation at each,

    u(IMT) = slope u(reference) + residual_sd e,
    slope = rho sd(IMT) / sd(reference),    residual_sd = sd(IMT) sqrt(1 - rho^2),

where e is an independent field of unit variance. A fitted IMT is its own reference. Records that
an update adds then refine this: see `kriging`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from oq_nonergodic import imts
from oq_nonergodic.fitted.term_space.inputs import TermModel
from oq_nonergodic.inference.posterior import Posterior
from oq_nonergodic.model import correlation
from oq_nonergodic.model.terms import Term


@dataclass(frozen=True)
class ImtGroup:
    """IMTs that all borrow from one fitted IMT, their ``reference``, and its ``posteriors``.

    The reference is None for IMTs that have only their prior. With ``correlated`` off, no IMT
    learns from another. ``latest_update`` is the cache of `kriging.update_for`.
    """

    reference: str | None
    imts: list[str]
    posteriors: dict[Term, Posterior]
    correlated: bool = True
    latest_update: dict[Any, Any] = field(default_factory=dict)

    @property
    def steps(self) -> dict[Posterior, list[Term]]:
        """The joint posterior, or those of a two-step fit, each with the terms that it gives."""
        steps: dict[Posterior, list[Term]] = {}
        for term, posterior in self.posteriors.items():
            steps.setdefault(posterior, []).append(term)
        return steps


class Regression(NamedTuple):
    """A term at one IMT, as a regression on that term at the reference."""

    slope: float
    residual_sd: float


def reference_of(model: TermModel, imt: str, correlated: bool = True) -> str | None:
    """Return the fitted IMT that informs an IMT: itself, the nearest in frequency, or None."""
    if model.fits[imt].data:
        return imt
    if not correlated:
        return None
    fitted = [name for name, fit in model.fits.items() if fit.data]
    return next(iter(imts.nearest_first(fitted, imt)), None)


def imt_groups(
    model: TermModel, names: Sequence[str], correlated: bool = True
) -> Iterator[ImtGroup]:
    """Group IMTs by their reference, and solve those one at a time: each posterior is large."""
    references = {imt: reference_of(model, imt, correlated) for imt in names}
    for reference in dict.fromkeys(references.values()):
        members = [imt for imt in names if references[imt] == reference]
        posteriors = model.posteriors(reference) if reference else {}
        yield ImtGroup(reference, members, posteriors, correlated)


def group_of(model: TermModel, imt: str) -> ImtGroup:
    """Return the group of one IMT alone."""
    return next(imt_groups(model, [imt]))


def rho(model: TermModel, term: Term, imt: str, reference: str | None) -> float:
    """Return a term's prior correlation between an IMT and its reference."""
    if reference is None or not model.fits[reference].values[term.sd]:
        return 0.0
    if imt == reference:
        return 1.0
    return correlation.between(model.correlation, term, imt, reference)


def regression(model: TermModel, term: Term, imt: str, reference: str | None) -> Regression:
    """Return the slope and the residual sd of the equations above."""
    sd, term_rho = model.fits[imt].values[term.sd], rho(model, term, imt, reference)
    if reference is None or term_rho == 0:
        return Regression(0.0, sd)
    slope = term_rho * sd / model.fits[reference].values[term.sd]
    return Regression(slope, sd * float(np.sqrt(1 - term_rho**2)))


def data_support(
    model: TermModel, imt: str, correlated: bool = True, variance_left: float = 1.0
) -> float:
    """Return how far an IMT rests on data, from 0 for the prior alone to 1 for a fitted IMT.

    It is 1 - (1 - mean rho^2) v, with the mean over the repeatable terms. v is ``variance_left``:
    the share of the epistemic variance near the sites that remains after any later records.
    """
    reference = reference_of(model, imt, correlated)
    if reference == imt:
        return 1.0
    terms = [term for term in model.structure.repeatable if model.fits[imt].values[term.sd]]
    borrowed = float(np.mean([rho(model, term, imt, reference) ** 2 for term in terms]))
    return 1 - (1 - borrowed) * variance_left
