"""How a frequency that was not fitted borrows from the nearest one that was.

A term at such a frequency is rho (its sd / the donor's sd) times the donor's term, plus an
independent field with the remaining 1 - rho^2 of its prior variance. Records that an update
adds there then correct it: see `correction`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from oq_nonergodic import imts
from oq_nonergodic.model import correlation
from oq_nonergodic.model.model import Model
from oq_nonergodic.model.posterior import Posterior
from oq_nonergodic.model.terms import Term


@dataclass(frozen=True)
class Family:
    """IMTs that rest on the data of one ``donor``, which may be among them, or on none.

    With ``coherent`` off, no IMT learns from another. ``latest`` is `correction_for`'s cache.
    """

    donor: str | None
    members: list[str]
    posteriors: dict[Term, Posterior]
    coherent: bool = True
    latest: dict[Any, Any] = field(default_factory=dict)


def donor_of(model: Model, imt: str, coherent: bool = True) -> str | None:
    """Return the IMT whose data inform an IMT: itself, the nearest with data, or None."""
    if model.fits[imt].data:
        return imt
    candidates = [
        other
        for other, fit in model.fits.items()
        if coherent and fit.data and imts.family(other) == imts.family(imt)
    ]
    return min(
        candidates,
        key=lambda other: abs(np.log(imts.frequency(other) / imts.frequency(imt))),
        default=None,
    )


def families(model: Model, names: Sequence[str], coherent: bool = True) -> Iterator[Family]:
    """Solve the donors one at a time, since each posterior is large."""
    donors = {imt: donor_of(model, imt, coherent) for imt in names}
    for donor in dict.fromkeys(donors.values()):
        members = [imt for imt in names if donors[imt] == donor]
        yield Family(donor, members, model.posteriors(donor) if donor else {}, coherent)


def rho(model: Model, term: Term, imt: str, donor: str | None) -> float:
    """Return a term's prior correlation between an IMT and its donor."""
    if donor is None or not model.fits[donor].values[term.sd]:
        return 0.0
    if imt == donor:
        return 1.0
    return float(
        correlation.matrix(model.correlation, correlation.kind_of(term), [imt, donor])[0, 1]
    )


def shares(model: Model, term: Term, imt: str, donor: str | None) -> tuple[float, float]:
    """Return the factor on the donor's term, and the sd of the independent field."""
    sd, link = model.fits[imt].values[term.sd], rho(model, term, imt, donor)
    factor = link * sd / model.fits[donor].values[term.sd] if donor and link else 0.0
    return factor, sd * float(np.sqrt(1 - link**2))


def data_support(model: Model, imt: str, coherent: bool = True, left: float = 1.0) -> float:
    """Return how far an IMT rests on data: 1 if it was fitted, else 1 - (1 - mean rho^2) left.

    ``left`` is the share of the epistemic variance that added records leave where it matters.
    """
    donor = donor_of(model, imt, coherent)
    if donor == imt:
        return 1.0
    terms = [term for term in model.structure.repeatable if model.fits[imt].values[term.sd]]
    borrowed = float(np.mean([rho(model, term, imt, donor) ** 2 for term in terms]))
    return 1 - (1 - borrowed) * left
