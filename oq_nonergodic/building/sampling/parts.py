"""Step 2, sample: joint draws of the terms over the domain, with their exact moments."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from oq_nonergodic import progress
from oq_nonergodic.building.domain import AT_SOURCE, SimulationDomain
from oq_nonergodic.building.plan import Plan
from oq_nonergodic.building.sampling import nine_branches
from oq_nonergodic.building.sampling.exact import ExactMoments, LevelMeans, MomentDesigns
from oq_nonergodic.fitted.borrowing import ImtGroup, imt_groups
from oq_nonergodic.fitted.moments import prior_cell
from oq_nonergodic.fitted.sampling import Draws, Sampler, correlated_noise
from oq_nonergodic.hazard import stratification
from oq_nonergodic.model import correlation, covariates
from oq_nonergodic.model.terms import CELL, CONSTANT, Term
from oq_nonergodic.tables.layouts.parts import TermSamples
from oq_nonergodic.tables.table import Samples

_KEPT_BITS, _FLOAT32_BITS = 11, 23
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Sample:
    """The drawn ``terms``, and the ``exact`` moments by sampled IMT.

    ``strata``, with axes (IMT, site, realization), is None for too few realizations.
    ``nearby_stations`` has the rows (site, station) of `ExactMoments.at_stations`. An anchored
    table is stratified later, period by period. For that, ``near_site`` has the deviations'
    average over the sources near each site, with the same axes.
    """

    terms: Samples
    strata: np.ndarray | None
    exact: dict[str, ExactMoments]
    nearby_stations: np.ndarray
    near_site: np.ndarray | None = None


def draw_sample(domain: SimulationDomain) -> Sample:
    """Draw the terms, stratify them if there are enough realizations, and round them."""
    plan, designs = domain.plan, MomentDesigns(domain)
    terms, near_site, exact = _draw(domain, designs)
    sample = Sample(terms, None, exact, designs.nearby_stations)
    if designs.is_stratified and plan.is_anchored:
        centre(near_site, *(getattr(terms, name) for name in terms.DRAWN))
        sample = replace(sample, near_site=near_site)
    elif designs.is_stratified:
        in_order = [exact[imt] for imt in plan.sampled_imts]
        sample = replace(sample, strata=stratify_terms(terms, near_site, in_order))
    _round(terms.source)
    _round(terms.cells)
    return sample


def _draw(
    domain: SimulationDomain, designs: MomentDesigns
) -> tuple[TermSamples, np.ndarray, dict[str, ExactMoments]]:
    """Return the terms' draws, their average over the sources near each site, and the moments.

    A posterior is large and slow to solve, so its draws and its moments are taken in one pass.
    """
    plan = domain.plan
    generator = np.random.default_rng(plan.options.seed)
    draw_group = _source_of_draws(domain, generator)
    known = known_site_terms(plan, generator)
    terms, near_site = _empty_samples(domain, plan.realizations), known.astype(float)
    exact: dict[str, ExactMoments] = {}
    terms.site[:, :, 0] += known
    if plan.keeps_means:
        means = replace(_empty_samples(domain, 1), constant_weights=plan.constant_weights)
        means.site[:, :, 0, 0] += plan.known_site_terms[0]
        terms = replace(terms, means=means)
    with progress.Bar("Sampling IMTs", len(plan.sampled_imts)) as bar:
        for group in imt_groups(plan.model, plan.sampled_imts, plan.correlated):
            level_means = LevelMeans(domain, group) if terms.means else None
            for imt, draws in draw_group(group):
                position = plan.sampled_imts.index(imt)
                by_term = (design @ draws[term] for term, design in designs.near_site.items())
                near_site[position] += sum(by_term)
                _add_imt(domain, terms, imt, draws, level_means.at(imt) if level_means else {})
                log.debug("Sampled %s.", imt)
                bar.advance()
            exact |= zip(group.imts, designs.moments(group), strict=True)
    return terms, near_site, exact


def _add_imt(
    domain: SimulationDomain, terms: TermSamples, imt: str, draws: Draws, means: Draws
) -> None:
    """Add one IMT's draws, and any means, which are already at the domain's own levels.

    An anchored table keeps the deviations, and only what the data add to a cut cell's mean.
    """
    plan, position = domain.plan, domain.plan.sampled_imts.index(imt)
    for term in plan.terms:
        values, mean = draws[term][domain.levels[term.index]], means.get(term, np.zeros(1))
        if plan.is_anchored:
            values = values - mean
            mean = mean - (prior_cell(plan.model.fits[imt], term)[0] if term.index == CELL else 0)
        _add_term(domain, terms, position, term, values)
        if terms.means:
            _add_term(domain, terms.means, position, term, mean)


def centre(*deviations: np.ndarray) -> None:
    """Make n deviations average to zero, in place, and restore their variance by n / (n - 1)."""
    for values in deviations:
        values -= values.mean(axis=-1, keepdims=True)
        values *= np.sqrt(values.shape[-1] / (values.shape[-1] - 1))


def stratify_terms(terms: Samples, near_site: np.ndarray, exact: list[ExactMoments]) -> np.ndarray:
    """Fill in the terms' ``shift``, and return the strata, with axes (IMT, site, realization)."""
    strata = np.zeros(near_site.shape, dtype=np.int16)
    for imt, moments in enumerate(exact):
        assert moments.near_site is not None
        strata[imt], terms.shift[imt] = stratification.stratify(near_site[imt], *moments.near_site)
    return strata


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


def site_noise(plan: Plan, names: list[str], generator: np.random.Generator) -> np.ndarray:
    """Return standard normal draws by (IMT, site, realization), correlated as site terms are."""
    between_imts = np.eye(len(names))
    if plan.correlated:
        between_imts = correlation.matrix(plan.model.correlation, "station", names)
    return correlated_noise(between_imts, (len(plan.sites), plan.realizations), generator)


def known_site_terms(plan: Plan, generator: np.random.Generator) -> np.ndarray:
    """Return draws of the user's site term, or zeros, with axes (IMT, site, realization)."""
    mean, sd = plan.known_site_terms[..., None].astype(np.float32)
    if plan.options.nine_branches:  # its variance goes to sigma, through the exact moments
        return mean.repeat(plan.realizations, axis=-1)
    return mean + sd * site_noise(plan, plan.sampled_imts, generator)


def _empty_samples(domain: SimulationDomain, realizations: int) -> TermSamples:
    plan, coefficients = domain.plan, len(domain.covariates)
    at_source = [domain.coefficient_of(term) for term in plan.terms if term.index in AT_SOURCE]
    source_coefficients = tuple(dict.fromkeys(at_source))

    def zeros(*shape: int) -> np.ndarray:
        return np.zeros((len(plan.sampled_imts), *shape, realizations), dtype=np.float32)

    return TermSamples(
        grid=domain.grid,
        sites=plan.sites,
        covariates=domain.covariates,
        source_coefficients=source_coefficients,
        source=zeros(len(source_coefficients), domain.grid.nodes),
        site=zeros(len(plan.sites), coefficients),
        common=zeros(coefficients),
        shift=zeros(len(plan.sites)),
        box=domain.box,
        cells=zeros(len(domain.levels[CELL]) if domain.box else 0),
    )


def _add_term(
    domain: SimulationDomain, samples: TermSamples, imt: int, term: Term, values: np.ndarray
) -> None:
    """Add a term's values to the array that varies with the same thing as that term."""
    sites, coefficient = domain.plan.sites, domain.coefficient_of(term)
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
