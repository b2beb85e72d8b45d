"""Step 2, sample: joint draws of the terms over the domain, with their exact moments."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from oq_nonergodic import progress
from oq_nonergodic.building import nine_branches, stratification
from oq_nonergodic.building.domain import AT_SOURCE, SimulationDomain
from oq_nonergodic.building.exact import ExactMoments, MomentDesigns
from oq_nonergodic.building.plan import Plan
from oq_nonergodic.fitted.borrowing import ImtGroup, imt_groups
from oq_nonergodic.fitted.sampling import Draws, Sampler, correlated_noise
from oq_nonergodic.model import correlation, covariates
from oq_nonergodic.model.terms import CELL, CONSTANT
from oq_nonergodic.tables.samples import TermSamples
from oq_nonergodic.tables.table import Samples

_KEPT_BITS, _FLOAT32_BITS = 11, 23
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Sample:
    """The drawn ``terms``, and the ``exact`` moments by sampled IMT.

    ``strata``, with axes (IMT, site, realization), is None for too few realizations.
    ``nearby_stations`` has the rows (site, station) of `ExactMoments.at_stations`.
    """

    terms: Samples
    strata: np.ndarray | None
    exact: dict[str, ExactMoments]
    nearby_stations: np.ndarray


def draw_sample(domain: SimulationDomain) -> Sample:
    """Draw the terms, stratify them if there are enough realizations, and round them."""
    designs = MomentDesigns(domain)
    terms, near_site, exact = _draw(domain, designs)
    strata = None
    if designs.is_stratified:
        strata = stratify_terms(terms, near_site, [exact[imt] for imt in domain.plan.sampled_imts])
    _round(terms.source)
    _round(terms.cells)
    return Sample(terms, strata, exact, designs.nearby_stations)


def _draw(
    domain: SimulationDomain, designs: MomentDesigns
) -> tuple[TermSamples, np.ndarray, dict[str, ExactMoments]]:
    """Return the terms' draws, their average over the sources near each site, and the moments.

    A posterior is large and slow to solve, so its draws and its moments are taken in one pass.
    """
    plan = domain.plan
    generator = np.random.default_rng(plan.seed)
    draw_group = _source_of_draws(domain, generator)
    known = known_site_terms(plan, generator)
    terms, near_site = _empty_samples(domain), known.astype(float)
    exact: dict[str, ExactMoments] = {}
    terms.site[:, :, 0] += known
    with progress.Bar("Sampling IMTs", len(plan.sampled_imts)) as bar:
        for group in imt_groups(plan.model, plan.sampled_imts, plan.correlated):
            for imt, draws in draw_group(group):
                position = plan.sampled_imts.index(imt)
                _add_draws(domain, terms, position, draws)
                by_term = (design @ draws[term] for term, design in designs.near_site.items())
                near_site[position] += sum(by_term)
                log.debug("Sampled %s.", imt)
                bar.advance()
            exact |= zip(group.imts, designs.moments(group), strict=True)
    return terms, near_site, exact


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
    if plan.nine_branches:
        return partial(nine_branches.branch_values, plan.model, domain.network, plan.terms)
    sampler = Sampler(
        plan.model, plan.sampled_imts, domain.network, plan.realizations, generator, plan.correlated
    )
    return sampler.draw


def known_site_terms(plan: Plan, generator: np.random.Generator) -> np.ndarray:
    """Return draws of the user's site term, or zeros, with axes (IMT, site, realization)."""
    mean, sd = plan.known_site_mean, plan.known_site_sd
    names, shape = plan.sampled_imts, (len(plan.sites), plan.realizations)
    if plan.nine_branches:  # its variance goes to sigma, through the exact moments
        return np.full((len(names), *shape), mean)
    between_imts = np.eye(len(names))
    if plan.correlated:
        between_imts = correlation.matrix(plan.model.correlation, "station", names)
    return mean + sd * correlated_noise(between_imts, shape, generator)


def _empty_samples(domain: SimulationDomain) -> TermSamples:
    plan, coefficients = domain.plan, len(domain.covariates)
    at_source = [domain.coefficient_of(term) for term in plan.terms if term.index in AT_SOURCE]
    source_coefficients = tuple(dict.fromkeys(at_source))

    def zeros(*shape: int) -> np.ndarray:
        return np.zeros((len(plan.sampled_imts), *shape, plan.realizations), dtype=np.float32)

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


def _add_draws(domain: SimulationDomain, samples: TermSamples, imt: int, draws: Draws) -> None:
    """Add each term's draws to the array that varies with the same thing as that term."""
    sites = domain.plan.sites
    for term in domain.plan.terms:
        coefficient, values = domain.coefficient_of(term), draws[term][domain.levels[term.index]]
        if term.index == CELL:
            samples.cells[imt] += values
        elif term.index in AT_SOURCE:
            samples.source[imt, samples.source_coefficients.index(coefficient)] += values
        elif "vs30" in covariates.needs(term.covariate):
            covariate = covariates.evaluate(term.covariate, {"vs30": sites.vs30}, len(sites))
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
