"""Carrying the exact variance from the sampled IMTs to a table's own, on each route.

A table's IMT is a sum of sampled ones with some weights c. With s their sds and rho their
correlation, its variance is

    sum over i and j of c_i s_i rho_ij c_j s_j.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import cast

import numpy as np

from oq_nonergodic.building.budget.without_data import WithoutData, scenarios_of
from oq_nonergodic.building.domain import SimulationDomain
from oq_nonergodic.building.patches.variance import held_knots
from oq_nonergodic.building.plan import Plan
from oq_nonergodic.building.request.options import PATCHES
from oq_nonergodic.building.sampling.exact import ExactMoments
from oq_nonergodic.building.sampling.own_site_terms import between_site_terms
from oq_nonergodic.building.table_imts.anchoring import typical_site
from oq_nonergodic.building.table_imts.carried import AtTableImts
from oq_nonergodic.building.variance.probes import Probes
from oq_nonergodic.building.variance.routes import has_exact_variance
from oq_nonergodic.geometry import great_circle
from oq_nonergodic.interpolation import Stencil
from oq_nonergodic.model import covariates
from oq_nonergodic.model.magnitudes import KNOTS
from oq_nonergodic.tables.exact_variance import (
    AmongProbes,
    ExactVariance,
    channels_of,
    quadratic_forms,
)
from oq_nonergodic.tables.layouts.terms import reference_rupture
from oq_nonergodic.tables.response.spectra import AnchoredSpectra
from oq_nonergodic.tables.table import Table

_TYPICAL_MAGNITUDE = 6.5
_PROBES_AT_ONCE = 1000
_LEAST_VARIANCE = 1e-12


def with_exact_variance(table: Table, domain: SimulationDomain, carried: AtTableImts) -> Table:
    """Return the table with its exact variance, if its route has one."""
    plan, exact, probes = domain.plan, carried.drawn.exact, Probes(domain)
    if not has_exact_variance(plan):
        return table
    own = _own_variance(plan) if carried.own_variance is None else carried.own_variance
    if domain.is_net:
        return replace(table, exact_variance=ExactVariance.without_probes(own))
    layout, (names, magnitudes, least) = table.layout, _channels(domain)
    if isinstance(layout, AnchoredSpectra):
        names, magnitudes = (covariates.ONE,), layout.converter.magnitudes
        covariance = _anchored(layout, probes, exact)
    else:
        covariance = _direct(probes, exact)
    covariance = covariance.reshape(*own.shape, len(probes), *covariance.shape[2:])
    where = _corners(table, domain), *probes.stencil()
    held = ExactVariance(names, magnitudes, covariance, own, *where, least)
    return replace(table, exact_variance=held)


def _own_variance(plan: Plan) -> np.ndarray:
    """Return that of the user's site terms among the table's draws, by (IMT, site)."""
    route, terms = plan.route, plan.plain_site_terms
    if terms is None:
        return np.zeros((len(plan.imts), len(plan.sites)))
    names, interpolation = plan.sampled_imts, route.interpolation
    if plan.site_terms_at_ordinates:
        names, interpolation = route.ordinates, np.eye(len(route.ordinates))
    sds, rho = terms.at(names)[1].T, between_site_terms(plan, names)[None]
    parts = _effective_weights(route.averaging, interpolation, sds, rho) * sds
    return (parts * _times(rho, parts)).sum(axis=-1)


def _channels(domain: SimulationDomain) -> tuple[tuple[str, ...], np.ndarray, float]:
    """Return the covariates and magnitudes of `ExactMoments.at_probes`, and the least it serves."""
    if domain.plan.layout != PATCHES:
        return domain.coefficients.covariates, np.array([_TYPICAL_MAGNITUDE]), 0.0
    knots = held_knots(domain.plan)
    return domain.covariates, KNOTS[knots], float(KNOTS[knots[0]]) if knots[0] else 0.0


def _corners(table: Table, domain: SimulationDomain) -> np.ndarray:
    site, windows = np.arange(len(table.sites)), domain.site_grids
    node = table.grid.nearest_node(site, windows.west, windows.south)
    return np.column_stack(np.divmod(node, table.grid.columns)).astype(np.int32)


def _ruptures(probes: Probes, some: slice, mag: float) -> AmongProbes:
    """Return a reference rupture at some probes. All the sites' probes count as one site's."""
    (site, node), domain = (one[some] for one in probes.pairs), probes.domain
    sites, (names, magnitudes, _) = domain.plan.sites, _channels(domain)
    epicentral = great_circle(*domain.grid.position(site, node), sites.lon[site], sites.lat[site])
    channels = channels_of(names, magnitudes, reference_rupture(epicentral, mag), len(site))
    return AmongProbes(0 * site, Stencil.of_one(np.arange(len(site))), channels)


def _at_probes(plan: Plan, exact: Mapping[str, ExactMoments], some: slice) -> np.ndarray:
    """Return some probes' covariances, with axes (sampled IMT, probe, channel, diagonal)."""
    return np.array([cast(np.ndarray, exact[imt].at_probes)[some] for imt in plan.sampled_imts])


def _sds(covariances: np.ndarray, ruptures: AmongProbes) -> np.ndarray:
    """Return s, with axes (probe, sampled IMT)."""
    variances = [quadratic_forms(one[None], ruptures)[0] for one in covariances]
    return np.sqrt(np.maximum(variances, _LEAST_VARIANCE)).T


def _prior_correlation(probes: Probes, exact: Mapping[str, ExactMoments], mag: float) -> np.ndarray:
    """Return rho at the probes of a typical site, with axes (probe, sampled IMT, sampled IMT)."""
    plan, rrup = probes.domain.plan, reference_rupture(probes.distances, mag)["rrup"]
    scenarios = scenarios_of(mag, rrup, np.median(plan.sites.vs30))
    scatter = WithoutData(plan, exact, plan.terms).epistemic(scenarios, *typical_site(plan))
    covariance = scatter.covariance()
    sds = np.sqrt(np.maximum(np.einsum("pii->pi", covariance), _LEAST_VARIANCE))
    return covariance / (sds[:, :, None] * sds[:, None])


def _times(rho: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Multiply values with axes (sum, site and probe, IMT) by a rho that all the sites share."""
    by_site = values.reshape(-1, len(rho), values.shape[-1]).swapaxes(0, 1)
    return (by_site @ rho).swapaxes(0, 1).reshape(values.shape)


def _effective_weights(
    averaging: np.ndarray, interpolation: np.ndarray, sds: np.ndarray, rho: np.ndarray
) -> np.ndarray:
    """Return c, with axes (IMT, probe, sampled IMT), for averages of interpolated ordinates.

    As in `between_periods`, an ordinate's draws are scaled so that its sd is interpolated.
    """
    parts = interpolation[:, None] * sds
    drawn_sd = np.sqrt(np.maximum((parts * _times(rho, parts)).sum(axis=-1), _LEAST_VARIANCE))
    return np.einsum("ao,op,oi->api", averaging, parts.sum(axis=-1) / drawn_sd, interpolation)


def _direct(probes: Probes, exact: Mapping[str, ExactMoments]) -> np.ndarray:
    """Return the covariance without Fourier terms, with axes (IMT, probe, channel, diagonal).

    It is a sum of the sampled IMTs' own, with the factors c_i (rho c s)_i / s_i of a typical
    rupture. Another rupture's ratios between the sds differ, which has little effect.
    """
    plan, every = probes.domain.plan, slice(None)
    route, covariances = plan.route, _at_probes(plan, exact, every)
    if not route.derived:
        return covariances
    sds = _sds(covariances, _ruptures(probes, every, _TYPICAL_MAGNITUDE))
    rho = np.ones((1, len(covariances), len(covariances)))  # it cancels, except in an average
    if route.averages:
        rho = _prior_correlation(probes, exact, _TYPICAL_MAGNITUDE)
    weights = _effective_weights(route.averaging, route.interpolation, sds, rho)
    factors = weights * _times(rho, weights * sds) / sds
    covariance = np.einsum("api,ipcd->apcd", factors, covariances)
    covariance[..., -1] = np.einsum("api,ipc->apc", weights, covariances[..., -1])
    return covariance.astype(np.float32)


def _anchored(
    layout: AnchoredSpectra, probes: Probes, exact: Mapping[str, ExactMoments]
) -> np.ndarray:
    """Return the covariance of anchored factors, with axes (IMT, probe, channel, diagonal).

    A factor's sd is taken as linear in magnitude, as the anchor's own is.
    """
    plan, terms, magnitudes = probes.domain.plan, layout.terms, layout.converter.magnitudes
    groups = [one.between_frequencies for one in exact.values() if one.between_frequencies]
    rho = [] if groups else [_prior_correlation(probes, exact, mag) for mag in magnitudes]
    variances = np.zeros((len(plan.imts), len(probes.pairs[0]), len(magnitudes) + 1), np.float32)
    step = len(probes) * max(1, _PROBES_AT_ONCE // len(probes))
    for start in range(0, variances.shape[1], step):
        some = slice(start, start + step)
        site, node = (one[some] for one in probes.pairs)
        ruptures = terms.reference_ruptures(site, node)
        weights = layout.anchor.weights(terms, site, node, ruptures)
        for position, mag in enumerate(magnitudes):
            if groups:
                at = weights[:, position], some, ruptures | {"mag": mag}
                variances[:, some, position] = sum(group.variance(*at).T for group in groups)
            else:
                sds = _sds(_at_probes(plan, exact, some), _ruptures(probes, some, mag))
                parts = weights[:, position].swapaxes(0, 1) * sds
                variances[:, some, position] = (parts * _times(rho[position], parts)).sum(axis=-1)
    own, following = np.maximum(variances[..., :-1], 0), np.maximum(variances[..., 1:], 0)
    return np.stack([own, np.sqrt(own * following), 0 * own], axis=-1)
