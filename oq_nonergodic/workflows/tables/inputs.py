"""A table's sites and the user's site terms, whatever its model."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from oq_nonergodic import imts
from oq_nonergodic.building.request.options import WHOLE, TableOptions
from oq_nonergodic.building.request.routes import Route
from oq_nonergodic.building.request.table_request import TableRequest
from oq_nonergodic.building.site_terms.curves import SiteTerms
from oq_nonergodic.building.site_terms.reading import numbers_rows_otherwise, read_site_terms
from oq_nonergodic.errors import InputError
from oq_nonergodic.tables.origin import (
    SITE_TERM_IN_SIGMA,
    SITE_TERM_SAMPLED,
    given_site_term,
    known_site_term,
)
from oq_nonergodic.tables.sites import Sites, make_sites, read_sites


def _is_for_the_engine(sites: object) -> bool:
    """Tell whether sites are given as a job or a site model."""
    is_file = isinstance(sites, str | os.PathLike)
    return is_file and Path(str(sites)).suffix.lower() in (".ini", ".xml", ".zip")


def table_sites(request: TableRequest) -> Sites:
    """Read and check the sites that a request gives."""
    sites = request.sites
    if sites is None:
        raise InputError("Give the sites, with --site, --sites or --station.")
    if isinstance(sites, Sites):
        return make_sites(np.column_stack([sites.lon, sites.lat, sites.vs30]))
    if isinstance(sites, Sequence | np.ndarray) and not isinstance(sites, str):
        return make_sites(sites)
    if not isinstance(sites, str | os.PathLike):  # a data frame's columns may be in any order
        raise InputError(
            f"Give the sites as rows of (lon, lat, vs30) or as a file, not as a "
            f"{type(sites).__name__}. Of a data frame, give frame[['lon', 'lat', 'vs30']].values."
        )
    if _is_for_the_engine(sites):
        from oq_nonergodic.engine.jobs.sites import job_sites

        return make_sites(job_sites(sites))
    return read_sites(sites)


def _can_be_numbered(request: TableRequest) -> bool:
    """Tell whether the number of a site can mean only its position among those given."""
    sites = request.sites
    if request.job or _is_for_the_engine(sites):
        return False
    return not (isinstance(sites, str | os.PathLike) and numbers_rows_otherwise(sites))


def own_site_terms(request: TableRequest, sites: Sites, route: Route) -> SiteTerms | None:
    """Return the user's site terms, if there are any. They must cover a job's levels."""
    options, job = request.options, request.job
    if options.known_site_term:
        return SiteTerms.constant(*options.known_site_term, len(sites))
    if not options.site_terms:
        return None
    codes = job.amplification_codes if job else None
    terms = read_site_terms(options.site_terms, sites, route, _can_be_numbered(request), codes)
    if terms.is_nonlinear and "MMI" in route.imts:
        raise InputError("MMI is not a logarithm, so its site terms cannot depend on its level.")
    if terms.is_nonlinear and job:
        job.check_nonlinear_terms(str(options.site_terms))
        spelled = {imts.find(name, route.imts): levels for name, levels in job.levels.items()}
        terms.check_levels({route.imts[i]: one for i, one in spelled.items() if i is not None})
    return terms


def describe_site_term(options: TableOptions, terms: SiteTerms | None, route: Route) -> str:
    """Say where the site-specific term goes, in the words that a table stores."""
    is_whole = options.site_terms_replace == WHOLE
    if options.known_site_term:
        return known_site_term(*options.known_site_term, is_whole)
    if terms:
        through_rvt = route.through_rvt and terms.are_fourier
        return given_site_term(terms.file["file"], through_rvt, is_whole)
    return SITE_TERM_IN_SIGMA if options.aleatory_site_term else SITE_TERM_SAMPLED
