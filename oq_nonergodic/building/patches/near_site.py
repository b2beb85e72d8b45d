"""The adjustment averaged over the sources near a site, by which patches are stratified."""

import numpy as np

from oq_nonergodic.building.domain import reference_records
from oq_nonergodic.building.patches.layout import Patches
from oq_nonergodic.building.plan import Plan
from oq_nonergodic.geometry import great_circle
from oq_nonergodic.hazard import stratification
from oq_nonergodic.inference.record_space.design import RecordDesign, record_design
from oq_nonergodic.inference.record_space.posterior import RecordPosterior
from oq_nonergodic.model import magnitudes
from oq_nonergodic.model.terms import CONSTANT
from oq_nonergodic.tables.grid import Grid
from oq_nonergodic.tables.layouts.patches import PatchSamples
from oq_nonergodic.tables.layouts.terms import reference_rupture

#: Hazard comes from large earthquakes, whose terms differ from those of small ones.
_MAGNITUDE = 6.5


def _ruptures(plan: Plan, grid: Grid) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the ruptures near the sites.

    That is each one's site, its node in that site's grid, and its Rrup in km; and then their
    typical shares of the hazard, which are the same at every site.
    """
    sites = plan.sites
    site, lon, lat, shares = stratification.nearby_sources(
        sites.lon, sites.lat, plan.options.max_distance
    )
    epicentral = great_circle(lon, lat, sites.lon[site], sites.lat[site])
    rrup = reference_rupture(epicentral, _MAGNITUDE)["rrup"]
    return site, grid.nearest_node(site, lon, lat), rrup, shares[site == 0]


def design(patches: Patches) -> RecordDesign:
    """Return the design of the ruptures, each at the node that stands for its patch."""
    domain, plan = patches.domain, patches.domain.plan
    site, node, rrup, _ = _ruptures(plan, domain.site_grids)
    records = reference_records(plan, domain.grid, site, patches.node[site, patches.patch[node]])
    _, rings = record_design(plan.model.structure, domain.network, records.assign(rrup=rrup))
    return rings.at_magnitude_knots(magnitudes.knot_weights(np.array([_MAGNITUDE]))[0])


def variance(
    plan: Plan, imt: int, posterior: RecordPosterior, ruptures: RecordDesign
) -> np.ndarray:
    """Return the exact variance of each site's average, given the ruptures' `design`."""
    known_sd = plan.known_site_terms[1, imt]
    return posterior.variance_of_averages(plan.terms, ruptures, _shares(plan)) + known_sd**2


def with_records(plan: Plan, posterior: RecordPosterior, ruptures: RecordDesign) -> np.ndarray:
    """Return the prior covariance of each site's average with the records."""
    return posterior.averages_with_records(plan.terms, ruptures, _shares(plan))


def explained(plan: Plan, posterior: RecordPosterior, ruptures: RecordDesign) -> np.ndarray:
    """Return `ExactMoments.explained`. A model of paths has no later records."""
    fields = [term for term in plan.terms if term.index != CONSTANT]
    return np.outer([1, 0], posterior.explained_of_averages(fields, ruptures, _shares(plan)))


def _shares(plan: Plan) -> np.ndarray:
    return stratification.nearby_sources(np.zeros(1), np.zeros(1), plan.options.max_distance).weight


def average(plan: Plan, terms: PatchSamples, imt: int) -> np.ndarray:
    """Return the deviations' average, with axes (site, realization)."""
    site, node, rrup, shares = _ruptures(plan, terms.grid)
    averages = []
    for rows in np.split(np.arange(len(site)), len(plan.sites)):
        values = terms.deviations_at(
            imt, site[rows], node[rows], np.array([_MAGNITUDE]), rrup[rows]
        )
        averages.append(shares @ values[:, 0])
    return np.array(averages)
