"""Step 3, convert: from the sampled IMTs to the table's. This is the direct route.

Where the model has the table's IMTs the draws stay as they are, and only sigma and the basis in
data are left to state. `between_periods` and `response_spectra` are the other routes.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from oq_nonergodic import imts
from oq_nonergodic.building.plan import Plan
from oq_nonergodic.building.sampling.parts import Sample
from oq_nonergodic.fitted import borrowing
from oq_nonergodic.fitted.evidence import kriging
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.model import magnitudes
from oq_nonergodic.tables.response.anchor import Anchor
from oq_nonergodic.tables.response.site_response import SiteResponse
from oq_nonergodic.tables.sigma import ANY_MAGNITUDE, BACKBONE, SPLIT, Sigma
from oq_nonergodic.tables.table import Samples

#: Phi is a root sum of squares of tapered parts. Between these, it is linear within 0.002.
_TAPER_MAGNITUDES = np.arange(magnitudes.KNOTS[0], magnitudes.LARGE + 0.1, 0.25)


@dataclass(frozen=True)
class Converted:
    """A sample at the table's own IMTs.

    ``basis`` says by IMT which data it rests on, and how far. ``about`` is whatever else the
    route has to record. The last two fields are those of a `Table`.
    """

    terms: Samples
    sigma: Sigma
    sigma_origin: str
    strata: np.ndarray | None
    basis: dict[str, dict[str, Any]]
    about: dict[str, Any] = field(default_factory=dict)
    anchor: Anchor | None = None
    site_response: SiteResponse | None = None


def keep_as_drawn(plan: Plan, sample: Sample) -> Converted:
    """Take the direct route."""
    sigma, origin = direct_sigma(plan)
    basis = {imt: basis_of(plan, sample, imt) for imt in sorted(plan.imts, key=imts.frequency)}
    return Converted(sample.terms, sigma, origin, sample.strata, basis)


def direct_sigma(plan: Plan) -> tuple[Sigma, str]:
    """Return the user's sigma or else the model's, and its origin, for a route without RVT."""
    sigma, origin = plan.given_sigma or _models_sigma(plan)
    if not plan.site_term_in_sigma:
        return sigma, origin
    mag = sigma_magnitudes(plan.model)
    site_sd = _at_table_imts(plan, site_specific_sds(plan.model, plan.sampled_imts, mag))
    return with_site_term(sigma, origin, site_sd, mag)


def sigma_magnitudes(model: Model) -> np.ndarray:
    """Return the magnitudes between which a model's sds are linear."""
    return _TAPER_MAGNITUDES if model.structure.tapers else ANY_MAGNITUDE


def site_specific_sds(model: Model, names: list[str], mag: np.ndarray) -> np.ndarray:
    """Return the site-specific term's prior sd, or zeros, with axes (IMT, magnitude)."""
    sds = np.zeros((len(names), len(mag)))
    for term in model.structure.terms:
        for row, imt in enumerate(names if term.site_specific else ()):
            values = model.fits[imt].values
            sds[row] += values[term.sd] * magnitudes.taper_at(term.taper, values, mag)
    return sds


def aleatory_sds(model: Model, names: list[str], mag: np.ndarray) -> np.ndarray:
    """Return tau and phi, with axes (2, IMT, magnitude)."""
    return np.array([model.fits[imt].tau_and_phi(mag) for imt in names]).swapaxes(0, 1)


def with_site_term(sigma: Sigma, origin: str, sd: np.ndarray, mag: np.ndarray) -> tuple[Sigma, str]:
    """Put the site-specific term in sigma, and say so in the words on its origin."""
    relation = "which is taken to hold" if sigma.kind == BACKBONE else "plus"
    return sigma.with_site_term(sd, mag), f"{origin}, {relation} the site-specific term"


def data_support(plan: Plan, sample: Sample, imt: str) -> float:
    """Return how far a sampled IMT rests on data at the table's sites, from 0 to 1."""
    variance_left = sample.exact[imt].variance_left
    return borrowing.data_support(plan.model, imt, plan.correlated, variance_left)


def _at_table_imts(plan: Plan, sds: np.ndarray) -> np.ndarray:
    """Interpolate and average sds with axes (sampled IMT, magnitude), to (IMT, 1, magnitude)."""
    by_ordinate = plan.route.interpolate(dict(zip(plan.sampled_imts, sds, strict=True)))
    return plan.route.sd_by_imt(by_ordinate)[:, None]


def _models_sigma(plan: Plan) -> tuple[Sigma, str]:
    mag = sigma_magnitudes(plan.model)
    tau, phi = (_at_table_imts(plan, sd) for sd in aleatory_sds(plan.model, plan.sampled_imts, mag))
    return Sigma(SPLIT, mag, tau, phi), "the model's tau and phi"


def basis_of(plan: Plan, sample: Sample, imt: str) -> dict[str, Any]:
    """Return which data one of the model's own IMTs rests on, and how far."""
    model = plan.model
    basis: dict[str, Any] = {
        "support": round(data_support(plan, sample, imt), 3),
        "records": model.records_at(imt),
        "informed_by": borrowing.reference_of(model, imt, plan.correlated),
    }
    if model.added and not model.fits[imt].data:
        informing = kriging.informing_rows(model, imt, plan.correlated)
        counts = model.added.count
        basis["added"] = {name: round(counts[rows].sum()) for name, rows in informing.items()}
    return basis
