"""The route from fitted periods to those between them, and to averages over periods.

With w_i the weights of the two fitted periods around an ordinate, and x_i a term's draws there,
of mean m_i and standard deviation s_i,

    x = sum of w_i m_i + d (sum of w_i s_i) / sd(d),        d = sum of w_i (x_i - m_i).

The two periods are not fully correlated, so d alone would have too little variance, and would
lower the mean hazard. The draws are then stratified as those of a fitted period are. An average
is the plain mean of its ordinates, in each realization.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from oq_nonergodic.building.plan import Plan
from oq_nonergodic.building.sampling.drawn import DrawnTerms
from oq_nonergodic.building.sampling.own_site_terms import repeatable_deviations
from oq_nonergodic.building.table_imts import direct
from oq_nonergodic.building.table_imts.carried import AtTableImts, data_support
from oq_nonergodic.hazard import stratification
from oq_nonergodic.model import correlation
from oq_nonergodic.tables.layouts.terms import VALUES_AT_ONCE
from oq_nonergodic.tables.origin import Basis


def derive_periods(plan: Plan, drawn: DrawnTerms) -> AtTableImts:
    """Take the route from the fitted periods to the table's IMTs."""
    route = plan.route
    totals = {
        name: np.zeros((len(plan.imts), *values.shape[1:]), dtype=np.float32)
        for name, values in drawn.arrays().items()
    }
    strata = []
    for ordinate, weights, own in zip(
        route.ordinates, route.averaging.T, _own_site_terms(plan), strict=True
    ):
        at_ordinate, ranks = _at_ordinate(plan, drawn, ordinate, own)
        strata.append(ranks)
        for imt in np.flatnonzero(weights):
            for name, values in at_ordinate.arrays().items():
                totals[name][imt] += np.float32(weights[imt]) * values[0]
    # The strata of an average's periods do not rank its realizations.
    has_strata = drawn.strata is not None and not route.averages
    derived = replace(drawn.with_arrays(totals), strata=np.array(strata) if has_strata else None)
    sigma, origin = direct.direct_sigma(plan)
    return AtTableImts(derived, sigma, origin, {imt: _basis(plan, drawn, imt) for imt in plan.imts})


class _OwnSiteTerm(NamedTuple):
    """The user's site term at one ordinate: by site, and its deviations by realization too."""

    mean: np.ndarray
    sd: np.ndarray
    deviations: np.ndarray


def _own_site_terms(plan: Plan) -> list[_OwnSiteTerm | None]:
    """Draw a file's site terms at each ordinate, since a resonance may lie between periods."""
    names, terms = plan.route.ordinates, plan.site_terms_at_ordinates
    if terms is None:
        return [None] * len(names)
    mean, sd = terms.at(names)
    return list(map(_OwnSiteTerm, mean, sd, repeatable_deviations(plan, names)))


def interpolate_draws(draws: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return x of the equation above, from draws with axes (fitted period, ..., realization)."""
    if draws.size > VALUES_AT_ONCE and draws.ndim > 2 and draws.shape[1] > 1:
        halves = np.array_split(draws, 2, axis=1)
        return np.concatenate([interpolate_draws(half, weights) for half in halves])
    means = draws.mean(axis=-1, keepdims=True, dtype=float)
    deviations = np.tensordot(weights, draws - means, 1)
    wanted_sd = np.tensordot(weights, draws.std(axis=-1, keepdims=True, dtype=float), 1)
    sd = deviations.std(axis=-1, keepdims=True)
    scale = np.divide(wanted_sd, sd, out=np.ones_like(sd), where=sd > 0)
    return (np.tensordot(weights, means, 1) + scale * deviations).astype(np.float32)


def _at_ordinate(
    plan: Plan, drawn: DrawnTerms, ordinate: str, own: _OwnSiteTerm | None
) -> tuple[DrawnTerms, np.ndarray | None]:
    """Return the terms at one ordinate alone, and their strata with axes (site, realization)."""
    by_imt = plan.route.period_weights[ordinate]
    rows = [plan.sampled_imts.index(imt) for imt in by_imt]
    arrays = {name: values[rows] for name, values in drawn.arrays().items()}
    if len(rows) == 1 and own is None:
        return drawn.with_arrays(arrays), None if drawn.strata is None else drawn.strata[rows[0]]
    weights = np.array(list(by_imt.values()))
    for name, values in arrays.items():
        is_random = name in drawn.terms.DRAWN
        arrays[name] = (
            interpolate_draws(values, weights) if is_random else np.tensordot(weights, values, 1)
        )[None]
    one = drawn.with_arrays(arrays | {"shift": np.zeros_like(drawn.terms.shift[:1])})
    if own:
        one.add_site_term(0, own.mean, own.deviations)
    if drawn.strata is None:
        return one, None
    means, variances = np.array([drawn.exact[imt].near_site for imt in by_imt]).swapaxes(0, 1)
    mean, variance = weights @ means, (weights @ np.sqrt(variances)) ** 2
    if own:
        mean = mean + own.mean if drawn.INCLUDES_MEAN else mean
        covariance = sum(weight * drawn.exact[imt].with_own_term for imt, weight in by_imt.items())
        variance = np.maximum(variance + own.sd**2 + 2 * covariance, 0)
    near_site = one.average_near_sites(plan, 0)
    strata, one.terms.shift[0] = stratification.stratify(near_site, mean, variance)
    return one, strata.astype(drawn.strata.dtype)


def _basis(plan: Plan, drawn: DrawnTerms, imt: str) -> Basis:
    route = plan.route
    if imt not in route.derived:
        return direct.basis_of(plan, drawn, imt)
    ordinates = route.ordinates_of(imt)
    used = {own for ordinate in ordinates for own in route.period_weights[ordinate]}
    basis = Basis(
        support=round(float(np.mean([_support(plan, drawn, name) for name in ordinates])), 3),
        records=0,
        informed_by=", ".join(own for own in plan.sampled_imts if own in used),
    )
    if imt in route.averages:
        interpolated = sum(len(route.period_weights[ordinate]) > 1 for ordinate in ordinates)
        return replace(basis, interpolated_periods=interpolated)
    weights = {own: round(weight, 6) for own, weight in route.period_weights[imt].items()}
    return replace(basis, interpolated_from=weights)


def _support(plan: Plan, drawn: DrawnTerms, ordinate: str) -> float:
    """Return how far an interpolated ordinate rests on data, from 0 to 1.

    That is the fitted periods' support times rho^2, on average over the terms, where rho is the
    correlation between a term's true and interpolated values. With r its prior correlations with
    the fitted periods, R theirs with each other, and w their weights, rho^2 = (w' r)^2 / (w' R w).
    """
    by_imt = plan.route.period_weights[ordinate]
    weights, squares = np.array(list(by_imt.values())), []
    for term in plan.model.structure.repeatable:
        kind = correlation.kind_of(term)
        rho = correlation.matrix(plan.model.correlation, kind, [ordinate, *by_imt])
        squares.append((weights @ rho[0, 1:]) ** 2 / (weights @ rho[1:, 1:] @ weights))
    fitted = [data_support(plan, drawn, imt) for imt in by_imt]
    return float(weights @ fitted * np.mean(squares))
