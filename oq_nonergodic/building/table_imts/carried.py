"""What step 3 gives on every route, and what the routes have in common."""

from dataclasses import dataclass

import numpy as np

from oq_nonergodic.building.plan import Plan
from oq_nonergodic.building.sampling.drawn import DrawnTerms
from oq_nonergodic.fitted.term_space import borrowing
from oq_nonergodic.tables.origin import Basis
from oq_nonergodic.tables.response.anchor import Anchor
from oq_nonergodic.tables.response.site_response import SiteResponse
from oq_nonergodic.tables.sigma import BACKBONE, Sigma


@dataclass(frozen=True)
class AtTableImts:
    """The ``drawn`` terms, their strata and sigma, at the table's own IMTs.

    ``basis`` says which data each IMT rests on, and how far. ``anchor`` and ``site_response``
    are those of a `Table`, and ``own_variance`` is the latter's exact variance, by (IMT, site).
    """

    drawn: DrawnTerms
    sigma: Sigma
    sigma_origin: str
    basis: dict[str, Basis]
    anchor: Anchor | None = None
    site_response: SiteResponse | None = None
    own_variance: np.ndarray | None = None


def with_site_term(sigma: Sigma, origin: str, sd: np.ndarray, mag: np.ndarray) -> tuple[Sigma, str]:
    """Add the site-specific term's sd to sigma, and say so in the words on sigma's origin."""
    relation = "which is taken to hold" if sigma.kind == BACKBONE else "plus"
    return sigma.with_site_term(sd, mag), f"{origin}, {relation} the site-specific term"


def data_support(plan: Plan, drawn: DrawnTerms, imt: str) -> float:
    """Return how far a sampled IMT rests on data at the table's sites, from 0 to 1."""
    variance_left = drawn.exact[imt].variance_left
    return borrowing.data_support(plan.model, imt, plan.correlated, variance_left)
