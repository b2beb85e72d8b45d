"""Resolving the request for a table of the site alone, as `planning` does a fitted model's."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from oq_nonergodic import imts, notices
from oq_nonergodic.building.alternatives.dealing import combinations
from oq_nonergodic.building.alternatives.site_only import SitePlan
from oq_nonergodic.building.given_sigma.branches import SigmaBranches
from oq_nonergodic.building.plan import TableBackbone
from oq_nonergodic.building.request import routes
from oq_nonergodic.building.request.options import WHOLE, TableOptions
from oq_nonergodic.building.request.routes import Route
from oq_nonergodic.building.request.table_request import TableRequest
from oq_nonergodic.building.site_terms.curves import SiteTerms
from oq_nonergodic.engine.gsim import backbone as backbones
from oq_nonergodic.engine.gsim.single_station import is_single_station
from oq_nonergodic.engine.gsim.typical_sigma import typical_sigmas
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.tables.alternatives import Node
from oq_nonergodic.tables.origin import SITE_TERM_UNKNOWN
from oq_nonergodic.tables.sigma import BACKBONE
from oq_nonergodic.tables.sites import Sites
from oq_nonergodic.workflows.tables import given_sigma
from oq_nonergodic.workflows.tables.backbones import defined_averages, embedded_backbone
from oq_nonergodic.workflows.tables.inputs import describe_site_term, own_site_terms, table_sites

#: A site study's default realizations, by the most combinations of alternatives that they serve.
#: With fewer, the 5 and 95% fractiles can be off by over 5%.
_REALIZATIONS = {1: 100, 3: 200, 30: 300, 60: 600, math.inf: 1000}
#: The ruptures at which sigma is set beside the backbones': their magnitudes, and distance in km.
_MAGNITUDES, _DISTANCE = np.arange(5.0, 8.1, 0.5), 30.0


def default_realizations(nodes: Sequence[Node], options: TableOptions) -> int:
    """Return how many realizations a job takes that has no fitted model."""
    if "realizations" in options.asked_for:
        return options.realizations
    return next(count for most, count in _REALIZATIONS.items() if combinations(nodes) <= most)


def plan_site_only(request: TableRequest) -> SitePlan:
    """Return the plan. If the job shares the user's site terms, it is yet to take them."""
    options = request.options
    if request.backbone is None:
        raise InputError("--model site has no backbone of its own. Give one with --backbone.")
    wanted, sites = routes.requested(request.imts), _sites(request)
    averages = defined_averages(request.backbone, [x for x in wanted if imts.is_average(x)])
    route, backbone = Route(wanted, False, averages, {}), embedded_backbone(request.backbone)
    is_shared = request.job and request.job.shares_site_terms
    terms = None if is_shared else own_site_terms(request, sites, route)
    sigma = _sigma(request, backbone, route)
    plan = SitePlan(options, backbone, sites, route, SITE_TERM_UNKNOWN, None, sigma)
    if not options.has_own_site_terms:
        _warn_of_no_variance(request, sigma, route, sites)
        return plan
    _warn_of_ergodic_sigma(request, sigma)
    if terms and terms.file and sigma.sigmas[0].kind != BACKBONE:
        _warn_of_certain_terms(terms, route)
    return with_site_terms(plan, terms) if terms else plan


def with_site_terms(plan: SitePlan, terms: SiteTerms) -> SitePlan:
    """Return the plan with the user's terms, as the whole site effect."""
    as_whole = replace(plan.options, site_terms_replace=WHOLE)
    site_term = describe_site_term(as_whole, terms, plan.route)
    return replace(plan, own_site_terms=terms, site_term=site_term)


def _sites(request: TableRequest) -> Sites:
    """Return the sites. A job's need no Vs30, and may lie anywhere."""
    return Sites(*np.asarray(request.sites).T) if request.job else table_sites(request)


def _sigma(request: TableRequest, backbone: TableBackbone, route: Route) -> SigmaBranches:
    options = request.options
    is_given = options.sigma is not None and not options.has_published_sigma
    if not is_given:
        sigma = given_sigma.default_sigma(request, backbone, route)
        if options.nine_branches or options.realizations < len(sigma.node):
            sigma = given_sigma.without_branches(sigma)
    elif found := given_sigma.given_sigma(request, backbone, route):
        sigma = found
    else:
        assert request.job is not None
        raise InputError(
            f"{options.sigma_file} has no sigma for {listing(request.job.regions)}, where the site "
            "term applies too. Add rows for that region, or rows with no region for all the others."
        )
    if options.has_own_site_terms or (is_given and not options.has_single_station_sigma):
        return sigma
    # A site's own sigma cannot be above the ergodic one that includes it.
    capped = tuple(replace(one, is_capped=True) for one in sigma.sigmas)
    return replace(sigma, sigmas=capped, origin=f"{sigma.origin}, and at most the backbone's own")


def _backbones(request: TableRequest) -> list[tuple[str, dict[str, bytes]]]:
    texts = request.job.backbones if request.job else [str(request.backbone)]
    return [backbones.embed(text) for text in dict.fromkeys(texts)]


def _warn_of_ergodic_sigma(request: TableRequest, sigma: SigmaBranches) -> None:
    if sigma.sigmas[0].kind != BACKBONE:
        return
    ergodic = (x for x in _backbones(request) if not is_single_station(backbones.build(*x)))
    if names := list(dict.fromkeys(backbones.name_of(text) for text, _ in ergodic)):
        notices.warn(
            "site-variance-twice",
            f"With --sigma backbone, {listing(names)} keeps its own sigma. Unless that is a "
            "single-station one, the site's variance counts twice: there and in your site terms. "
            "Drop --sigma, or give a single-station sigma.",
        )


def _warn_of_certain_terms(terms: SiteTerms, route: Route) -> None:
    _, _, sd, _ = terms.tabulated(route)
    if len(terms.node) == 1 and not sd.any():
        notices.warn(
            "site-terms-certain",
            f"{terms.file['file']} gives the site's response no epistemic uncertainty, and sigma "
            "no longer holds the site-to-site variance. So the mean hazard is too low, and the "
            "fractiles too narrow, unless that response is known exactly. Give terms with an sd or "
            "several profiles, or keep the ergodic sigma with --sigma backbone.",
        )


def _warn_of_no_variance(
    request: TableRequest, sigma: SigmaBranches, route: Route, sites: Sites
) -> None:
    """Warn where the heaviest branch of sigma leaves nothing of a backbone's for the site term."""
    own = sigma.sigmas[int(np.argmax(sigma.node.weights))]
    size, vs30 = len(_MAGNITUDES), np.nan_to_num(sites.vs30[0], nan=760.0)
    ruptures = _MAGNITUDES, np.full(size, _DISTANCE), np.full(size, vs30)
    embedded = _backbones(request)
    ergodic = np.array([typical_sigmas(*one, route.imts, *ruptures) for one in embedded])
    unsplit = np.array([ergodic[0], 0 * ergodic[0], ergodic[0]])
    total, _, _ = own.around(unsplit, range(len(route.imts)), np.zeros(size, int), _MAGNITUDES)
    excess = np.nan_to_num(total - ergodic, nan=-1.0)
    if excess.max() < 0:
        return
    at = backbone, imt, mag = np.unravel_index(excess.argmax(), excess.shape)
    affected = _MAGNITUDES[(excess >= 0).any(axis=(0, 1))]
    outcome = (
        "There the backbone's own sigma is used, so the mean hazard is still the ergodic one."
        if own.is_capped or own.kind == BACKBONE
        else "Your sigma is kept, so the mean hazard from there is above the ergodic one."
    )
    notices.warn(
        "no-site-variance",
        f"At M {listing(f'{x:g}' for x in affected)}, sigma is not below that of every backbone. "
        f"For {route.imts[imt]} at M {_MAGNITUDES[mag]:g} it is {total[imt, mag]:.2f}, against "
        f"{ergodic[at]:.2f} for {backbones.name_of(embedded[backbone][0])}. That leaves no "
        f"variance for the site term, and narrows the fractiles. {outcome} To state the site's "
        "uncertainty yourself, give --site-terms or --known-site-term.",
    )
