"""Step 3, convert: from fitted periods to those between them, and to averages over periods.

With w_i the shares of the two fitted periods around an ordinate, and x_i a part's draws there, of
mean m_i and standard deviation s_i,

    x = sum of w_i m_i + d (sum of w_i s_i) / sd(d),        d = sum of w_i (x_i - m_i).

The two periods are not fully correlated, so d alone would have too little variance, and would
lower the mean hazard. The draws are then stratified as those of a fitted period are. An average
is the plain mean of its ordinates, in each realization.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from oq_nonergodic.building.patches import near_site
from oq_nonergodic.building.plan import Plan
from oq_nonergodic.building.sampling.parts import Sample, site_noise
from oq_nonergodic.building.table_imts import direct
from oq_nonergodic.building.table_imts.direct import Converted
from oq_nonergodic.geometry import great_circle
from oq_nonergodic.hazard import stratification
from oq_nonergodic.model import correlation, covariates
from oq_nonergodic.tables.layouts.parts import TermSamples, reference_rupture
from oq_nonergodic.tables.layouts.patches import ATTENUATION, PatchSamples
from oq_nonergodic.tables.table import Samples

_VALUES_AT_ONCE = 5_000_000
_MEANS = "means/"


def derive_periods(plan: Plan, sample: Sample) -> Converted:
    """Take the route from the fitted periods to the table's IMTs."""
    route, drawn = plan.route, sample.terms
    totals: dict[str, Any] = {
        part: np.zeros((len(plan.imts), *values.shape[1:]), dtype=np.float32)
        for part, values in _parts(drawn).items()
    }
    strata = []
    for ordinate, weights, own in zip(
        route.ordinates, route.averaging.T, _own_site_terms(plan), strict=True
    ):
        terms, ranks = _at_ordinate(plan, sample, ordinate, own)
        strata.append(ranks)
        for imt in np.flatnonzero(weights):
            for part, values in _parts(terms).items():
                totals[part][imt] += np.float32(weights[imt]) * values[0]
    # The strata of an average's periods do not rank its realizations.
    has_strata = sample.strata is not None and not route.averages
    sigma, origin = direct.direct_sigma(plan)
    basis = {imt: _basis(plan, sample, imt) for imt in plan.imts}
    return Converted(
        _with_parts(drawn, totals), sigma, origin, np.array(strata) if has_strata else None, basis
    )


def _parts(terms: Samples) -> dict[str, np.ndarray]:
    """Return the arrays that have an axis of IMTs, by name. Those of the means are "means/NAME"."""
    parts = {name: getattr(terms, name) for name in (*terms.DRAWN, *terms.FIXED, "shift")}
    if isinstance(terms, TermSamples) and terms.means:
        parts |= {_MEANS + name: values for name, values in _parts(terms.means).items()}
    return {name: values for name, values in parts.items() if values is not None}


def _with_parts(terms: Samples, parts: dict[str, Any]) -> Samples:
    own = {name: values for name, values in parts.items() if not name.startswith(_MEANS)}
    if isinstance(terms, TermSamples) and terms.means:
        of_means = {name.removeprefix(_MEANS): parts[name] for name in parts.keys() - own.keys()}
        own["means"] = replace(terms.means, **of_means)
    return replace(terms, **own)


class _OwnSiteTerm(NamedTuple):
    """The user's at one ordinate: by site, and the deviations then by realization."""

    mean: np.ndarray
    sd: np.ndarray
    deviations: np.ndarray


def _own_site_terms(plan: Plan) -> list[_OwnSiteTerm | None]:
    """A file's terms are read at each ordinate: a resonance may lie between the fitted periods."""
    names, terms = plan.route.ordinates, plan.site_terms_at_ordinates
    if terms is None:
        return [None] * len(names)
    mean, sd = terms.at(names)
    deviations = sd[..., None] * site_noise(
        plan, names, np.random.default_rng([plan.options.seed, 1])
    )
    return list(map(_OwnSiteTerm, mean, sd, deviations))


def _add_own_site_term(terms: Samples, own: _OwnSiteTerm) -> None:
    if isinstance(terms, TermSamples):
        terms.site[0, :, 0] += own.mean[:, None] + own.deviations
        if terms.means:
            terms.means.site[0, :, 0, 0] += own.mean
        return
    terms.site[0] += own.deviations[:, None]
    terms.means[0, :, :, :, :ATTENUATION] += own.mean[:, None, None]
    if terms.site_means is not None:
        terms.site_means[0] += own.mean[:, None]


def interpolate_draws(draws: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return x of the equation above, from draws with axes (fitted period, ..., realization)."""
    means = draws.mean(axis=-1, keepdims=True, dtype=float)
    deviations = np.tensordot(shares, draws - means, 1)
    wanted_sd = np.tensordot(shares, draws.std(axis=-1, keepdims=True, dtype=float), 1)
    sd = deviations.std(axis=-1, keepdims=True)
    scale = np.divide(wanted_sd, sd, out=np.ones_like(sd), where=sd > 0)
    return (np.tensordot(shares, means, 1) + scale * deviations).astype(np.float32)


def _at_ordinate(
    plan: Plan, sample: Sample, ordinate: str, own: _OwnSiteTerm | None
) -> tuple[Samples, np.ndarray | None]:
    """Return the terms at one ordinate alone, and their strata with axes (site, realization)."""
    drawn, by_imt = sample.terms, plan.route.shares[ordinate]
    rows = [plan.sampled_imts.index(imt) for imt in by_imt]
    parts = {part: values[rows] for part, values in _parts(drawn).items()}
    if len(rows) == 1 and own is None:
        strata = None if sample.strata is None else sample.strata[rows[0]]
        return _with_parts(drawn, parts), strata
    shares = np.array(list(by_imt.values()))
    for part, values in parts.items():
        is_drawn = part in drawn.DRAWN
        at_ordinate = (
            interpolate_draws(values, shares) if is_drawn else np.tensordot(shares, values, 1)
        )
        parts[part] = at_ordinate[None]
    terms = _with_parts(drawn, parts | {"shift": np.zeros_like(drawn.shift[:1])})
    if own:
        _add_own_site_term(terms, own)
    if sample.strata is None:
        return terms, None
    means, variances = np.array([sample.exact[imt].near_site for imt in by_imt]).swapaxes(0, 1)
    mean, variance = shares @ means, (shares @ np.sqrt(variances)) ** 2
    if own:  # patches are stratified as deviations, apart from their means
        mean = mean if isinstance(terms, PatchSamples) else mean + own.mean
        variance += own.sd**2
    strata, terms.shift[0] = stratification.stratify(_near_site(plan, terms), mean, variance)
    return terms, strata.astype(sample.strata.dtype)


def _near_site(plan: Plan, terms: Samples) -> np.ndarray:
    """Return the adjustment averaged over the sources near each site: (site, realization)."""
    if isinstance(terms, PatchSamples):
        return near_site.average(plan, terms, 0)
    sites = plan.sites
    sources = stratification.nearby_sources(sites.lon, sites.lat, plan.options.max_distance)
    site = sources.site
    node = terms.grid.nearest_node(site, sources.lon, sources.lat)
    epicentral = great_circle(*terms.grid.position(site, node), sites.lon[site], sites.lat[site])
    rupture = reference_rupture(epicentral, stratification.MAGNITUDE)
    weights = np.column_stack(
        [
            sources.weight * covariates.evaluate(name, rupture, len(site))
            for name in terms.covariates
        ]
    )
    average = np.empty((len(sites), plan.realizations))
    per_site = len(site) // len(sites)
    step = max(1, _VALUES_AT_ONCE // (per_site * terms.common.size))
    for start in range(0, len(sites), step):
        pairs = slice(start * per_site, (start + step) * per_site)
        coefficients = terms.at([0], site[pairs], node[pairs])[0]
        by_source = np.einsum("pc,pcr->pr", weights[pairs], coefficients)
        average[start : start + step] = by_source.reshape(-1, per_site, plan.realizations).sum(1)
    return average


def _basis(plan: Plan, sample: Sample, imt: str) -> dict[str, Any]:
    route = plan.route
    if imt not in route.derived:
        return direct.basis_of(plan, sample, imt)
    ordinates = route.ordinates_of(imt)
    used = {own for ordinate in ordinates for own in route.shares[ordinate]}
    basis: dict[str, Any] = {
        "support": round(float(np.mean([_support(plan, sample, name) for name in ordinates])), 3),
        "records": 0,
        "informed_by": ", ".join(own for own in plan.sampled_imts if own in used),
    }
    if imt in route.averages:
        interpolated = sum(len(route.shares[ordinate]) > 1 for ordinate in ordinates)
        return basis | {"interpolated_periods": interpolated}
    shares = {own: round(share, 6) for own, share in route.shares[imt].items()}
    return basis | {"interpolated_from": shares}


def _support(plan: Plan, sample: Sample, ordinate: str) -> float:
    """Return the fitted periods' support, times the terms' mean rho^2 with what is interpolated.

    A term at the ordinate has the prior correlations r with the fitted periods, which have R
    between them. So rho^2 = (w' r)^2 / (w' R w).
    """
    by_imt = plan.route.shares[ordinate]
    shares, squares = np.array(list(by_imt.values())), []
    for term in plan.model.structure.repeatable:
        kind = correlation.kind_of(term)
        rho = correlation.matrix(plan.model.correlation, kind, [ordinate, *by_imt])
        squares.append((shares @ rho[0, 1:]) ** 2 / (shares @ rho[1:, 1:] @ shares))
    fitted = [direct.data_support(plan, sample, imt) for imt in by_imt]
    return float(shares @ fitted * np.mean(squares))
