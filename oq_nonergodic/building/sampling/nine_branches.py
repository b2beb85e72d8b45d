"""Kotha and Traversa's tree: three values of the anelastic term by three of the source term."""

import itertools
from collections.abc import Iterator

import numpy as np

from oq_nonergodic.building.request.routes import Route
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.fitted.term_space.borrowing import ImtGroup
from oq_nonergodic.fitted.term_space.moments import level_moments
from oq_nonergodic.fitted.term_space.sampling import Draws
from oq_nonergodic.model.network import Network
from oq_nonergodic.model.terms import SITE_REGION, SOURCE_REGION, Term

#: Miller and Rice's (1983) three points, as Kotha and Traversa print them: weights by sds.
_THREE_POINTS = {-1.732: 0.167, 0.0: 0.666, 1.732: 0.167}
_BRANCHES = list(itertools.product(_THREE_POINTS, repeat=2))
WEIGHTS = np.array([_THREE_POINTS[path] * _THREE_POINTS[source] for path, source in _BRANCHES])
#: By index, each branch's distance from the mean in sds.
_SCORES = {
    SITE_REGION: np.array([path for path, _ in _BRANCHES]),
    SOURCE_REGION: np.array([source for _, source in _BRANCHES]),
}


def check(terms: tuple[Term, ...], route: Route) -> None:
    """Refuse IMTs at which the model was not fitted, and a model without both regional terms."""
    if route.through_rvt or route.derived:
        raise InputError(
            "--nine-branches needs a model fitted at the table's own IMTs. Fit "
            f"{listing(route.derived or route.imts, 60)}, or use realizations."
        )
    if not set(_SCORES) <= {term.index for term in terms}:
        raise InputError(
            "--nine-branches needs a model with source and site regions (--preset kotha)."
        )


def branch_values(
    model: Model, network: Network, terms: tuple[Term, ...], group: ImtGroup
) -> Iterator[tuple[str, Draws]]:
    """Yield each IMT with the terms' values on the nine branches.

    A regional term is its mean plus the branch's score times its sd. Any other term is its mean.
    """
    levels = {term: np.arange(network.size(term.index)) for term in terms}
    for imt in group.imts:
        values = {}
        for term, moments in level_moments(model, group, imt, network, levels).items():
            scores = _SCORES.get(term.index, np.zeros(len(_BRANCHES)))
            values[term] = moments.total_mean[:, None] + np.outer(moments.total_sd, scores)
        yield imt, values
