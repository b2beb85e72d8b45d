"""Posterior draws of a model of paths, as means and deviations.

With u a prior draw of the terms, y_u the records that it simulates, and k and V as in
`record_space.posterior`, a posterior draw for the residuals y is

    k V^-1 y + (u - k V^-1 y_u).

The deviation in brackets does not depend on y. So all backbones share it, and differ only in
their means.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from oq_nonergodic import progress
from oq_nonergodic.building.domain import SimulationDomain
from oq_nonergodic.building.patches import near_site
from oq_nonergodic.building.patches.layout import TermSums
from oq_nonergodic.building.patches.prior import PriorDraws, draw_prior
from oq_nonergodic.building.patches.resolution import choose_patches
from oq_nonergodic.building.plan import Plan
from oq_nonergodic.building.sampling.drawn import DrawnTerms, centre, stratify_terms
from oq_nonergodic.building.sampling.exact import Constants, ExactMoments, constant_terms
from oq_nonergodic.building.sampling.own_site_terms import draw_known_site_terms
from oq_nonergodic.building.stations import other_stations_near
from oq_nonergodic.fitted.evidence.records import RecordEvidence
from oq_nonergodic.fitted.evidence.term_levels import term_frame
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.fitted.term_space.moments import Moments
from oq_nonergodic.hazard import stratification
from oq_nonergodic.inference.record_space.design import RecordDesign
from oq_nonergodic.inference.record_space.kriging import kriged
from oq_nonergodic.inference.record_space.posterior import RecordPosterior
from oq_nonergodic.model.magnitudes import LARGE, knot_weights
from oq_nonergodic.model.terms import CELL, STATION
from oq_nonergodic.tables.layouts.patches import ATTENUATION, PatchSamples
from oq_nonergodic.tables.table import FEW_SITES


@dataclass(frozen=True)
class DrawnPatches(DrawnTerms[PatchSamples]):
    """Deviations that all the backbones have in common, and a mean for each backbone."""

    INCLUDES_MEAN = False

    def add_site_term(self, imt: int, mean: np.ndarray, deviations: np.ndarray) -> None:
        self.terms.site[imt] += deviations[:, None]
        self.terms.means[imt, :, :, :, :ATTENUATION] += mean[:, None, None]
        if self.terms.site_means is not None:
            self.terms.site_means[imt] += mean[:, None]

    def average_near_sites(self, plan: Plan, imt: int) -> np.ndarray:
        return near_site.average(plan, self.terms, imt)


def draw_patches(domain: SimulationDomain) -> DrawnPatches:
    """Draw the deviations, work out each backbone's means, and stratify."""
    plan = domain.plan
    coarse, fine = choose_patches(domain)
    evidence = plan.model.evidence
    assert isinstance(evidence, RecordEvidence)
    evidence = evidence.with_residuals(next(iter(plan.residuals.values())))
    generator = np.random.default_rng(plan.options.seed)
    draws = draw_prior(coarse, evidence.design, generator)
    means = TermSums(fine, len(plan.sampled_imts), len(plan.residuals), plan.constant_weights)
    nearby = other_stations_near(plan.model.network, plan.sites, plan.stations)
    exact = _condition(draws, means, evidence, nearby)
    known_mean = plan.known_site_terms[0, :, :, None]
    draws.terms.site += (draw_known_site_terms(plan, generator) - known_mean)[:, :, None]
    means.site += known_mean[..., None]
    terms = _samples(draws.terms, means)
    if plan.realizations < stratification.MIN_REALIZATIONS:
        return DrawnPatches(terms, None, exact, nearby)
    centre(*(getattr(terms, name) for name in terms.DRAWN))
    averages = np.array([near_site.average(plan, terms, imt) for imt in range(len(exact))])
    if plan.is_anchored:
        return DrawnPatches(terms, None, exact, nearby, averages)
    return DrawnPatches(terms, stratify_terms(terms, averages, list(exact.values())), exact, nearby)


def _condition(
    draws: PriorDraws, means: TermSums, evidence: RecordEvidence, nearby: np.ndarray
) -> dict[str, ExactMoments]:
    """Turn prior draws into deviations, fill in the means, and return the exact moments."""
    plan = means.patches.domain.plan
    model, design = plan.model, evidence.design
    cell_means = np.zeros((*draws.cells.shape[:2], len(plan.residuals)))
    rings, exact = near_site.design(draws.terms.patches), {}
    for position, imt in enumerate(progress.steps(plan.sampled_imts, "Conditioning IMTs")):
        posterior, rows = evidence.posterior(imt), evidence.kept.rows_at(imt)
        observed = np.array([one[imt].to_numpy()[rows] for one in plan.residuals.values()])
        simulated = draws.residuals[position, rows].T
        for sums, cells, residuals in (
            (draws.terms, draws.cells, -simulated),
            (means, cell_means, observed),
        ):
            _add_kriged(sums, cells, position, posterior, posterior.factor.solve(residuals).T)
        variance = near_site.variance(plan, position, posterior, rings)
        exact[imt] = ExactMoments(
            explained=near_site.explained(plan, posterior, rings) if plan.is_anchored else None,
            constants=_constants(model, posterior),
            site_effect=(knot_weights(np.array([LARGE])) @ means.site[position])[:, 0, 0],
            near_site=(np.zeros(len(variance)), variance),
            at_stations=_at_stations(model, posterior, design, nearby)
            if plan.options.samples_site_term
            else None,
        )
    if plan.model.structure.has_cells:
        draws.terms.add_cells(draws.cells)
        means.add_cells(cell_means)
    return exact


def _add_kriged(
    sums: TermSums, cells: np.ndarray, imt: int, posterior: RecordPosterior, weights: np.ndarray
) -> None:
    """Add k V^-1 y to each term at one IMT, where ``weights`` is V^-1 y for some residuals y."""
    design, values = posterior.design, posterior.values
    for term in sums.patches.domain.plan.terms:
        if term.index == CELL:
            cells[imt, : design.rays.shape[1]] += values[term.sd] ** 2 * (design.rays.T @ weights)
        else:
            sums.add(term, imt, kriged(term, values, design, weights, sums.patches.pairs(term)))


def _constants(model: Model, posterior: RecordPosterior) -> Constants:
    if not (terms := constant_terms(model)):
        return Constants()
    mean, covariance = posterior.constants(terms)
    return Constants(terms, mean.reshape(len(terms), -1), covariance)


def _at_stations(
    model: Model, posterior: RecordPosterior, design: RecordDesign, nearby: np.ndarray
) -> Moments | None:
    """Return the site-specific term of rows of (site, station)."""
    terms = [term for term in model.structure.terms if term.site_specific]
    if not (terms and len(nearby)):
        return None
    is_nearby = np.isin(design.stations.levels[STATION][design.station], nearby[:, 1])
    frame = term_frame(model.network, posterior, terms[0], design.take(np.flatnonzero(is_nearby)))
    mean, sd = frame.loc[model.network.levels(STATION)[nearby[:, 1]], ["mean", "sd"]].to_numpy().T
    return Moments(mean[None], sd[None, None] ** 2)


def _samples(deviations: TermSums, means: TermSums) -> PatchSamples:
    patches, plan = deviations.patches, deviations.patches.domain.plan
    components: dict[str, Any] = {}
    if plan.keeps_means and len(plan.sites) <= FEW_SITES:
        components = {"path_means": means.path, "site_means": means.site}
    return PatchSamples(
        grid=patches.domain.site_grids,
        sites=plan.sites,
        patch=patches.patch,
        source_point=patches.source_point,
        **{name: getattr(deviations, name) for name in PatchSamples.DRAWN},
        shift=np.zeros_like(deviations.site[:, :, 0]),
        mean_patch=means.patches.patch,
        mean_point=means.patches.source_point,
        backbones=tuple(plan.residuals),
        means=np.moveaxis(means.net(), -1, 1),
        spreading_means=np.moveaxis(means.spreading, -1, 1),
        site_spreading_means=np.moveaxis(means.site_spreading, -1, 1),
        **{name: np.moveaxis(values, -1, 1) for name, values in components.items()},
    )
