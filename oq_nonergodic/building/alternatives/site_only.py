"""The table of `--model site`: each backbone's own median, a site term, and a sigma without it."""

from dataclasses import dataclass, replace

import numpy as np

from oq_nonergodic.building.alternatives.drafts import Draft, UndrawnSiteTerms
from oq_nonergodic.building.given_sigma.branches import SigmaBranches
from oq_nonergodic.building.given_sigma.classes import root_mean_square
from oq_nonergodic.building.plan import TableBackbone
from oq_nonergodic.building.request.options import TableOptions
from oq_nonergodic.building.request.routes import Route
from oq_nonergodic.building.site_terms.covered import covered_levels
from oq_nonergodic.building.site_terms.curves import SiteTerms
from oq_nonergodic.tables.exact_variance import ExactVariance
from oq_nonergodic.tables.grid import Grid
from oq_nonergodic.tables.layouts.interface import COMPONENTS
from oq_nonergodic.tables.origin import SiteOrigin
from oq_nonergodic.tables.site_terms import DrawnSiteTerms
from oq_nonergodic.tables.sites import Sites
from oq_nonergodic.tables.table import HYPOCENTRE, Table


@dataclass(frozen=True)
class SitePlan:
    """What to build. Its fields are those of a fitted model's `Plan`.

    ``own_site_terms`` is None where the site's response is unknown.
    """

    options: TableOptions
    backbone: TableBackbone
    sites: Sites
    route: Route
    site_term: str
    own_site_terms: SiteTerms | None
    given_sigma: SigmaBranches


def undrawn_terms(terms: SiteTerms, route: Route) -> UndrawnSiteTerms:
    """Return the user's terms at a table's IMTs."""
    return UndrawnSiteTerms(terms.tabulated(route), terms.curve_of_site, terms.node)


def _unknown_site(plan: SitePlan) -> UndrawnSiteTerms:
    curves = np.zeros((4, 1, len(plan.route.imts), 1, 1))
    curves[2] = 1
    return UndrawnSiteTerms(curves, np.zeros(len(plan.sites), int), fills_sigma=True)


def site_only_draft(plan: SitePlan, weights: np.ndarray, drawn: DrawnSiteTerms | None) -> Draft:
    """Return the table, for realizations of these weights.

    ``drawn`` holds the site terms if a fitted model's table has drawn them already. The grid is one
    node for the whole globe, and holds zeros. It is read at the hypocentre, which costs nothing.
    """
    sites, terms, route = plan.sites, plan.own_site_terms, plan.route
    shape = len(route.imts), len(sites), 1, 1, 1, len(weights)
    origin = SiteOrigin(
        seed=plan.options.seed,
        site_term=plan.site_term,
        sigma=plan.given_sigma.origin,
        sigma_file=plan.given_sigma.file or None,
        site_terms_file=(terms and terms.file) or None,
        covered_levels=covered_levels(terms, route),
        averaging_periods={imt: one.periods for imt, one in route.averages.items()},
    )
    table = Table(
        imts=tuple(route.imts),
        sites=sites,
        grid=Grid(np.zeros(len(sites)), np.zeros(len(sites)), 360.0, 180.0, 1, 1),
        values=np.zeros(shape, np.float32),
        components=np.zeros((len(COMPONENTS), *shape), np.float32),
        weights=weights,
        sigma=root_mean_square(plan.given_sigma),
        backbone=plan.backbone.text,
        backbone_files=plan.backbone.files,
        lookup=HYPOCENTRE,
        about=origin.as_json(),
        exact_variance=ExactVariance.without_probes(np.zeros(shape[:2])),
    )
    if drawn:
        return Draft(replace(table, site_terms=drawn), plan.given_sigma)
    return Draft(
        table, plan.given_sigma, undrawn_terms(terms, route) if terms else _unknown_site(plan)
    )
