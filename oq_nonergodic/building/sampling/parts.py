"""Sampling into the parts layout: each term is drawn at the domain's nodes, sites or cells."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from oq_nonergodic import progress
from oq_nonergodic.building.coefficients import rupture_covariate
from oq_nonergodic.building.domain import AT_SOURCE, SimulationDomain
from oq_nonergodic.building.plan import Plan
from oq_nonergodic.building.sampling import nine_branches
from oq_nonergodic.building.sampling.drawn import DrawnTerms, arrays_by_imt, centre, stratify_terms
from oq_nonergodic.building.sampling.exact import ExactMoments, LevelMeans, MomentDesigns
from oq_nonergodic.building.sampling.own_site_terms import draw_known_site_terms
from oq_nonergodic.fitted.term_space.borrowing import ImtGroup, imt_groups
from oq_nonergodic.fitted.term_space.moments import prior_cell
from oq_nonergodic.fitted.term_space.sampling import Draws, Sampler
from oq_nonergodic.hazard import stratification
from oq_nonergodic.model import covariates
from oq_nonergodic.model.terms import CELL, CONSTANT, Term
from oq_nonergodic.tables.layouts.parts import TermSamples
from oq_nonergodic.tables.table import Table

_KEPT_BITS, _FLOAT32_BITS = 11, 23
_VALUES_AT_ONCE = 5_000_000
#: Among the `DrawnParts.arrays`, the names of the means' begin with this.
_MEANS = "means/"
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class DrawnParts(DrawnTerms[TermSamples]):
    """Draws of the terms themselves, beside which the exact means may be kept as one more draw."""

    INCLUDES_MEAN = True

    def arrays(self) -> dict[str, np.ndarray]:
        means = arrays_by_imt(self.terms.means) if self.terms.means else {}
        return super().arrays() | {_MEANS + name: values for name, values in means.items()}

    def with_arrays(self, arrays: dict[str, Any]) -> Self:
        own = {name: values for name, values in arrays.items() if not name.startswith(_MEANS)}
        if self.terms.means:
            means = {name.removeprefix(_MEANS): arrays[name] for name in arrays.keys() - own.keys()}
            own["means"] = replace(self.terms.means, **means)
        return super().with_arrays(own)

    def add_site_term(self, imt: int, mean: np.ndarray, deviations: np.ndarray) -> None:
        self.terms.site[imt, :, 0] += mean[:, None] + deviations
        if self.terms.means:
            self.terms.means.site[imt, :, 0, 0] += mean

    def average_near_sites(self, plan: Plan, imt: int) -> np.ndarray:
        terms, sites = self.terms, plan.sites
        sources = stratification.nearby_sources(sites.lon, sites.lat, plan.options.max_distance)
        site = sources.site
        node = terms.grid.nearest_node(site, sources.lon, sources.lat)
        rupture = terms.reference_ruptures(site, node) | {"mag": stratification.MAGNITUDE}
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
            coefficients = terms.at([imt], site[pairs], node[pairs])[0]
            by_source = np.einsum("pc,pcr->pr", weights[pairs], coefficients)
            average[start : start + step] = by_source.reshape(-1, per_site, plan.realizations).sum(
                1
            )
        return average

    def laid_out(self, table: Table, domain: SimulationDomain) -> Table:
        """For net grids, add up the terms around each site, with the exact moments beside them."""
        if not domain.is_net:
            return table
        grid = domain.site_grids
        moments = [on_grid for imt in table.imts if (on_grid := self.exact[imt].on_grid)]
        shape = len(table.imts), len(table.sites), grid.rows, grid.columns, len(table.covariates)
        mean, covariance = map(np.array, zip(*moments, strict=True))
        net = self.terms.as_net(grid, mean.reshape(shape), covariance.reshape(*shape, -1))
        return table.with_layout(net)


def draw_parts(domain: SimulationDomain) -> DrawnParts:
    """Draw the terms, stratify them if there are enough realizations, and round them."""
    plan, designs = domain.plan, MomentDesigns(domain)
    terms, near_site, exact = _draw(domain, designs)
    drawn = DrawnParts(terms, None, exact, designs.nearby_stations)
    if designs.is_stratified and plan.is_anchored:
        centre(near_site, *(getattr(terms, name) for name in terms.DRAWN))
        drawn = replace(drawn, near_site=near_site)
    elif designs.is_stratified:
        in_order = [exact[imt] for imt in plan.sampled_imts]
        drawn = replace(drawn, strata=stratify_terms(terms, near_site, in_order))
    _round(terms.source)
    _round(terms.cells)
    return drawn


def _draw(
    domain: SimulationDomain, designs: MomentDesigns
) -> tuple[TermSamples, np.ndarray, dict[str, ExactMoments]]:
    """Return the terms' draws, their average over the sources near each site, and the moments.

    A posterior is large and slow to solve, so its draws and its moments are taken in one pass.
    """
    plan = domain.plan
    generator = np.random.default_rng(plan.options.seed)
    draw_group = _source_of_draws(domain, generator)
    known = draw_known_site_terms(plan, generator)
    terms, near_site = _empty_samples(domain, plan.realizations), known.astype(float)
    exact: dict[str, ExactMoments] = {}
    terms.site[:, :, 0] += known
    if plan.keeps_means or not plan.rvt:
        means = replace(_empty_samples(domain, 1), constant_weights=plan.constant_weights)
        means.site[:, :, 0, 0] += plan.known_site_terms[0]
        terms = replace(terms, means=means)
    with progress.Bar("Sampling IMTs", len(plan.sampled_imts)) as bar:
        for group in imt_groups(plan.model, plan.sampled_imts, plan.correlated):
            level_means = LevelMeans(domain, group) if terms.means else None
            for imt, draws in draw_group(group):
                position = plan.sampled_imts.index(imt)
                near_site[position] += designs.average_near_sites(draws, imt)
                _add_imt(domain, terms, imt, draws, level_means.at(imt) if level_means else {})
                log.debug("Sampled %s.", imt)
                bar.advance()
            exact |= zip(group.imts, designs.moments(group), strict=True)
    return terms, near_site, exact


def _add_imt(
    domain: SimulationDomain, terms: TermSamples, imt: str, draws: Draws, means: Draws
) -> None:
    """Add one IMT's draws, and its exact ``means`` if the table keeps those.

    The means are at the domain's own nodes, sites and cells already. An anchored table stores the
    draws as deviations from them. It must have the backbone's median where there are no data, so
    the prior mean of the cells, which is not zero if their attenuation is limited, is subtracted.
    """
    plan, position = domain.plan, domain.plan.sampled_imts.index(imt)
    for term in plan.terms:
        values, mean = draws[term][domain.levels[term.index]], means.get(term, np.zeros(1))
        if plan.is_anchored:
            values = values - mean
            mean = mean - (prior_cell(plan.model.fits[imt], term)[0] if term.index == CELL else 0)
        for coefficient, share in domain.coefficients.of_term(term, imt).items():
            _add_term(terms, position, coefficient, term, share * values)
            if terms.means:
                _add_term(terms.means, position, coefficient, term, share * mean)


def _source_of_draws(
    domain: SimulationDomain, generator: np.random.Generator
) -> Callable[[ImtGroup], Iterator[tuple[str, Draws]]]:
    plan = domain.plan
    if plan.options.nine_branches:
        return partial(nine_branches.branch_values, plan.model, domain.network, plan.terms)
    sampler = Sampler(
        plan.model, plan.sampled_imts, domain.network, plan.realizations, generator, plan.correlated
    )
    return sampler.draw


def _empty_samples(domain: SimulationDomain, realizations: int) -> TermSamples:
    plan, names = domain.plan, domain.coefficients.covariates
    at_source = [rupture_covariate(term) for term in plan.terms if term.index in AT_SOURCE]
    source_coefficients, coefficients = (
        tuple(dict.fromkeys(map(names.index, at_source))),
        len(names),
    )

    def zeros(*shape: int) -> np.ndarray:
        return np.zeros((len(plan.sampled_imts), *shape, realizations), dtype=np.float32)

    return TermSamples(
        grid=domain.grid,
        sites=plan.sites,
        covariates=names,
        source_coefficients=source_coefficients,
        source=zeros(len(source_coefficients), domain.grid.nodes),
        site=zeros(len(plan.sites), coefficients),
        common=zeros(coefficients),
        shift=zeros(len(plan.sites)),
        box=domain.box,
        cells=zeros(len(domain.levels[CELL]) if domain.box else 0),
    )


def _add_term(
    samples: TermSamples, imt: int, coefficient: int, term: Term, values: np.ndarray
) -> None:
    """Add a term's values to the array that varies with the same thing as that term."""
    sites = samples.sites
    if term.index == CELL:
        samples.cells[imt] += values
    elif term.index in AT_SOURCE:
        samples.source[imt, samples.source_coefficients.index(coefficient)] += values
    elif "vs30" in covariates.needs(term.covariate):
        covariate = covariates.evaluate(term.covariate, {"vs30": sites.vs30}, len(sites))
        if term.index == CONSTANT and samples.constant_weights is not None:
            covariate = covariate * samples.constant_weights
        samples.site[imt, :, coefficient] += covariate[:, None] * values
    elif term.index == CONSTANT:
        samples.common[imt, coefficient] += values[0]
    else:
        samples.site[imt, :, coefficient] += values


def _round(values: np.ndarray) -> None:
    """Round float32 values in place to 1 part in 4,000, which halves their size when compressed."""
    dropped = _FLOAT32_BITS - _KEPT_BITS
    bits = values.view(np.uint32)
    bits += np.uint32(1 << (dropped - 1))
    bits &= np.uint32(0xFFFFFFFF << dropped & 0xFFFFFFFF)
