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
from oq_nonergodic.building.patches import near_site, site_response
from oq_nonergodic.building.patches.layout import TermSums
from oq_nonergodic.building.patches.prior import PriorDraws, draw_prior
from oq_nonergodic.building.patches.resolution import choose_patches
from oq_nonergodic.building.patches.variance import PathsAtProbes
from oq_nonergodic.building.plan import Plan
from oq_nonergodic.building.sampling.drawn import DrawnTerms, centre, stratify_terms
from oq_nonergodic.building.sampling.exact import Constants, ExactMoments, constant_terms
from oq_nonergodic.building.sampling.own_site_terms import draw_known_site_terms
from oq_nonergodic.building.stations import other_stations_near
from oq_nonergodic.building.variance.probes import Probes
from oq_nonergodic.building.variance.routes import has_exact_variance
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.fitted.evidence.records import RecordEvidence
from oq_nonergodic.fitted.evidence.term_levels import term_frame
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.fitted.term_space.moments import Moments
from oq_nonergodic.hazard import stratification
from oq_nonergodic.inference.record_space.constants import with_own_constants
from oq_nonergodic.inference.record_space.design import RecordDesign
from oq_nonergodic.inference.record_space.kriging import kriged
from oq_nonergodic.inference.record_space.posterior import RecordPosterior
from oq_nonergodic.model.magnitudes import LARGE, knot_weights
from oq_nonergodic.model.terms import CELL, STATION
from oq_nonergodic.tables.layouts.patches import SPREADINGS, PatchSamples
from oq_nonergodic.tables.table import FEW_SITES


@dataclass(frozen=True)
class DrawnPatches(DrawnTerms[PatchSamples]):
    """Deviations that all the backbones have in common, and a mean for each backbone."""

    INCLUDES_MEAN = False

    def add_site_term(self, imt: int, mean: np.ndarray, deviations: np.ndarray) -> None:
        self.terms.site[imt] += deviations[:, None]
        for means in (self.terms.level_means, self.terms.site_means):
            if means is not None:
                means[imt] += mean[:, None]

    def average_near_sites(self, plan: Plan, imt: int) -> np.ndarray:
        return near_site.average(plan, self.terms, imt)


def draw_patches(domain: SimulationDomain) -> DrawnPatches:
    """Draw the deviations, work out each backbone's means, and stratify."""
    plan = domain.plan
    _check_recorded(plan)
    coarse, fine = choose_patches(domain)
    evidence = plan.model.evidence
    assert isinstance(evidence, RecordEvidence)
    generator = np.random.default_rng(plan.options.seed)
    draws = draw_prior(coarse, evidence, generator)
    own_site_terms = draw_known_site_terms(plan, generator)
    means = TermSums(fine, len(plan.sampled_imts), len(plan.residuals), plan.constant_weights)
    nearby = other_stations_near(plan.model.network, plan.sites, plan.stations)
    exact = _Conditioning(draws, means, evidence, own_site_terms, nearby).at_every_imt()
    known_mean = plan.known_site_terms[0, :, :, None]
    draws.terms.site += (own_site_terms - known_mean)[:, :, None]
    means.site += known_mean[..., None]
    terms = _samples(draws.terms, means)
    if plan.realizations < stratification.MIN_REALIZATIONS:
        return DrawnPatches(terms, None, exact, nearby)
    centre(*terms.drawn.values())
    averages = np.array([near_site.average(plan, terms, imt) for imt in range(len(exact))])
    if plan.is_anchored:
        return DrawnPatches(terms, None, exact, nearby, averages)
    return DrawnPatches(terms, stratify_terms(terms, averages, list(exact.values())), exact, nearby)


def _check_recorded(plan: Plan) -> None:
    """Refuse an IMT that only other tectonic classes have, where this one's sigma is a guess."""
    name = plan.model.structure.tectonic_class
    if name and (lacking := [imt for imt in plan.sampled_imts if not plan.model.records_at(imt)]):
        raise InputError(
            f"The model has no {name} record at {listing(lacking)}. Leave out the IMTs that need "
            f"that, or do not use the model for {name} events."
        )


class _Conditioning:
    """Turns prior ``draws`` into deviations and fills in the ``means``, both in place."""

    def __init__(
        self,
        draws: PriorDraws,
        means: TermSums,
        evidence: RecordEvidence,
        own_site_terms: np.ndarray,
        nearby: np.ndarray,
    ) -> None:
        self.draws, self.means, self.evidence, self.nearby = draws, means, evidence, nearby
        self.plan = plan = means.patches.domain.plan
        self.cell_means = np.zeros((*draws.cells.shape[:2], len(plan.residuals)))
        self.rings = near_site.design(draws.terms.patches)
        self.probes = (
            PathsAtProbes(Probes(means.patches.domain)) if has_exact_variance(plan) else None
        )
        self.measured_terms = site_response.measured_terms(plan)
        if self.measured_terms:
            self.sites = site_response.design(means.patches.domain)
            self.measurements = site_response.measurements(plan, own_site_terms)

    def at_every_imt(self) -> dict[str, ExactMoments]:
        """Condition, and return the exact moments."""
        names = progress.steps(self.plan.sampled_imts, "Conditioning IMTs")
        exact = {imt: self._at(position, imt) for position, imt in enumerate(names)}
        if self.plan.model.structure.has_cells:
            self.draws.terms.add_cells(self.draws.cells)
            self.means.add_cells(self.cell_means)
        return exact

    def _at(self, position: int, imt: str) -> ExactMoments:
        plan, draws, rings = self.plan, self.draws, self.rings
        fitted, rows = self.evidence.posterior(imt), self.evidence.kept.rows_at(imt)
        by_backbone = self.evidence.observed(plan.residuals.values(), imt)
        observed, shifts = with_own_constants(fitted, by_backbone)
        shifts *= fitted.design.fading[:, None]
        posterior = fitted.with_residuals(observed[0])
        of_means = posterior.factor.solve(observed).T
        of_draws = posterior.factor.solve(-draws.residuals[position, rows].T).T
        variance = near_site.variance(plan, position, posterior, rings)
        with_own_term, measured = np.zeros(len(variance)), None
        if self.measured_terms:
            effects = site_response.SiteEffects(posterior, self.measured_terms, self.sites)
            mean, sd, deviations = (one[position] for one in self.measurements)
            measured = effects, sd
            of_means = effects.conditioned(of_means, mean[:, None])
            of_draws = effects.conditioned(of_draws, deviations - draws.site_effects[position])
            others = near_site.with_records(plan, posterior, rings)
            change, with_own_term = effects.change_of_variance(others, sd)
            variance = variance + change
            if not plan.site_terms_at_ordinates:  # it already holds the variance of the user's term
                variance, with_own_term = variance + 2 * with_own_term, 0 * with_own_term
        _add_kriged(draws.terms, draws.cells, position, posterior, of_draws)
        _add_kriged(self.means, self.cell_means, position, posterior, of_means)
        for term, shift in zip(constant_terms(plan.model), shifts, strict=True):
            if term in plan.terms:
                self.means.add(term, position, shift[None])
        return ExactMoments(
            explained=near_site.explained(plan, posterior, rings) if plan.is_anchored else None,
            constants=_constants(plan.model, posterior, shifts[..., 0]),
            site_effect=(knot_weights(np.array([LARGE])) @ self.means.site[position])[:, 0, 0],
            near_site=(np.zeros(len(variance)), np.maximum(variance, 0)),
            with_own_term=with_own_term,
            at_probes=self.probes.covariance(posterior, measured) if self.probes else None,
            at_stations=_at_stations(plan.model, posterior, self.evidence.design, self.nearby)
            if plan.options.samples_site_term
            else None,
        )


def _add_kriged(
    sums: TermSums, cells: np.ndarray, imt: int, posterior: RecordPosterior, weights: np.ndarray
) -> None:
    """Add k V^-1 y to each term at one IMT, where ``weights`` is V^-1 y for some residuals y."""
    design, values = posterior.design, posterior.values
    for term in sums.patches.domain.plan.terms:
        if term.index == CELL:
            by_cell = design.rays.T @ (design.takes(term)[:, None] * weights)
            cells[imt, : design.rays.shape[1]] += values[term.sd] ** 2 * by_cell
            continue
        for sites in sums.patches.blocks() if term.is_pairwise else [slice(None)]:
            pairs, knots = sums.patches.pairs(term, sites), sums.knots_of(term)
            sums.add(term, imt, kriged(term, values, design, weights, pairs, knots), sites=sites)


def _constants(model: Model, posterior: RecordPosterior, shift: np.ndarray) -> Constants:
    if not (terms := constant_terms(model)):
        return Constants()
    mean, covariance = posterior.constants(terms)
    return Constants(terms, mean.reshape(len(terms), -1) + shift, covariance)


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
    if means.anelastic is not None:
        components["anelastic_means"] = means.anelastic
    used = {term.covariate for term in plan.model.structure.terms}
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
        spreading_covariate=next((name for name in SPREADINGS if name in used), SPREADINGS[0]),
        means=np.moveaxis(means.of_places(), -1, 1),
        level_means=np.moveaxis(means.of_sites(), -1, 1),
        spreading_means=np.moveaxis(means.spreading, -1, 1),
        site_spreading_means=np.moveaxis(means.site_spreading, -1, 1),
        **{name: np.moveaxis(values, -1, 1) for name, values in components.items()},
    )
