"""Carrying the exact variance from the sampled IMTs to a table's own, on each route."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from oq_nonergodic.building.domain import SimulationDomain
from oq_nonergodic.building.patches.variance import held_knots
from oq_nonergodic.building.plan import Plan
from oq_nonergodic.building.request.options import PATCHES
from oq_nonergodic.building.sampling.exact import ExactMoments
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
        typical = _typical_ruptures(probes, names, magnitudes)
        by_period = (plan.route.period_weights[imt] for imt in plan.imts)
        covariance = np.array([_interpolated(weights, exact, typical) for weights in by_period])
    covariance = covariance.reshape(*own.shape, len(probes), *covariance.shape[2:])
    where = _corners(table, domain), *probes.stencil()
    held = ExactVariance(names, magnitudes, covariance, own, *where, least)
    return replace(table, exact_variance=held)


def _own_variance(plan: Plan) -> np.ndarray:
    """Return that of the user's site terms among the table's draws, by (IMT, site)."""
    terms = plan.plain_site_terms
    return terms.at(plan.imts)[1] ** 2 if terms else np.zeros((len(plan.imts), len(plan.sites)))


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


def _typical_ruptures(
    probes: Probes, names: tuple[str, ...], magnitudes: np.ndarray
) -> AmongProbes:
    """Return a rupture at each probe. All the sites' probes count as those of one site."""
    (site, node), sites = probes.pairs, probes.domain.plan.sites
    lon, lat = probes.domain.grid.position(site, node)
    epicentral = great_circle(lon, lat, sites.lon[site], sites.lat[site])
    ruptures = reference_rupture(epicentral, _TYPICAL_MAGNITUDE)
    channels = channels_of(names, magnitudes, ruptures, len(site))
    return AmongProbes(0 * site, Stencil.of_one(np.arange(len(site))), channels)


def _interpolated(
    weights: Mapping[str, float], exact: Mapping[str, ExactMoments], typical: AmongProbes
) -> np.ndarray:
    """Return the covariance at a period whose sd is s = sum of w_i s_i, over fitted periods i.

    That is the sum of w_i (s / s_i) C_i. The ratios are those of a ``typical`` rupture. The error
    for another is of the second order in the change of its ratios.
    """
    by_period = np.array([exact[imt].at_probes for imt in weights])
    if len(weights) == 1:
        return by_period[0]
    shares = np.array(list(weights.values()))
    sds = np.sqrt(np.maximum([quadratic_forms(one[None], typical)[0] for one in by_period], 1e-12))
    covariance = np.einsum("k,kp,kpij->pij", shares, shares @ sds / sds, by_period)
    covariance[..., -1] = np.tensordot(shares, by_period[..., -1], 1)
    return covariance.astype(np.float32)


def _anchored(
    layout: AnchoredSpectra, probes: Probes, exact: Mapping[str, ExactMoments]
) -> np.ndarray:
    """Return the covariance of anchored factors, with axes (IMT, probe, channel, diagonal).

    A factor's sd is taken as linear in magnitude, as the anchor's own is.
    """
    terms, magnitudes = layout.terms, layout.converter.magnitudes
    groups = [one.between_frequencies for one in exact.values() if one.between_frequencies]
    sds = np.zeros((layout.converter.imt_count, len(probes.pairs[0]), len(magnitudes) + 1), "f")
    for start in range(0, sds.shape[1], _PROBES_AT_ONCE):
        some = slice(start, start + _PROBES_AT_ONCE)
        site, node = (one[some] for one in probes.pairs)
        ruptures = terms.reference_ruptures(site, node)
        weights = layout.anchor.weights(terms, site, node, ruptures)
        for position, mag in enumerate(magnitudes):
            at = weights[:, position], some, ruptures | {"mag": mag}
            sds[:, some, position] = np.sqrt(sum(group.variance(*at) for group in groups)).T
    own, following = sds[..., :-1], sds[..., 1:]
    return np.stack([own**2, own * following, 0 * own], axis=-1)
