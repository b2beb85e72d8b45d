"""The exact posterior moments that go with a table's draws."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from oq_nonergodic.building.domain import SimulationDomain
from oq_nonergodic.building.stations import other_stations_near
from oq_nonergodic.building.variance.between_frequencies import BetweenFrequencies
from oq_nonergodic.building.variance.probes import Probes
from oq_nonergodic.building.variance.routes import has_exact_variance, has_one_posterior
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.fitted.term_space import faded
from oq_nonergodic.fitted.term_space.borrowing import ImtGroup
from oq_nonergodic.fitted.term_space.moments import Designs, Moments, Predictor
from oq_nonergodic.fitted.term_space.sampling import Draws
from oq_nonergodic.hazard import stratification
from oq_nonergodic.model.magnitudes import KNOTS
from oq_nonergodic.model.network import selection
from oq_nonergodic.model.terms import CONSTANT, Term
from oq_nonergodic.tables.exact_variance import diagonals


@dataclass(frozen=True)
class Constants:
    """The posterior of a model's constant ``terms``, which apply even far from all data.

    ``mean`` has axes (term, magnitude knot), and ``covariance`` is that of its flattened values.
    They are as a prediction takes them, and so have faded if the model's constants do.
    """

    terms: tuple[Term, ...] = ()
    mean: np.ndarray = field(default_factory=lambda: np.zeros((0, len(KNOTS))))
    covariance: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))


def constant_terms(model: Model) -> tuple[Term, ...]:
    return tuple(term for term in model.structure.terms if term.index == CONSTANT)


@dataclass
class ExactMoments:
    """The posterior moments at one IMT, in closed form and so without sampling error.

    Those that the table does not need are None.
    """

    constants: Constants = field(default_factory=Constants)
    #: The mean and variance of each site's adjustment, averaged over the sources near it.
    near_site: tuple[np.ndarray, np.ndarray] | None = None
    #: That average's covariance with a site term of the user's which step 3 is still to add.
    with_own_term: np.ndarray | float = 0.0
    #: For an anchored table: how much data have lowered the spatial terms' part of that variance,
    #: with axes (2, site). First come the fitted records, and then those of any later update.
    explained: np.ndarray | None = None
    #: The mean, at each site, of the model's site terms that the user's own do not replace.
    site_effect: np.ndarray | None = None
    #: The share of the variance near the sites that is left after the records of later updates.
    variance_left: float = 1.0
    #: The site-specific term of each of `MomentDesigns.nearby_stations`.
    at_stations: Moments | None = None
    #: The coefficients' mean and covariance, with axes (site and node, coefficient, ...).
    on_grid: tuple[np.ndarray, np.ndarray] | None = None
    #: `ExactVariance.covariance`, with axes (site and probe, channel, diagonal).
    at_probes: np.ndarray | None = None
    #: In its place for an anchored table that `has_one_posterior`, at the first IMT of each group.
    between_frequencies: BetweenFrequencies | None = None


class MomentDesigns:
    """Where a table needs exact moments. The designs are made once, for all its IMTs."""

    def __init__(self, domain: SimulationDomain) -> None:
        plan, self.domain = domain.plan, domain
        self.is_stratified = plan.realizations >= stratification.MIN_REALIZATIONS
        self.near_site: Designs = {}
        self.has_later_records = plan.model.evidence.has_later_records
        if self.is_stratified or self.has_later_records or plan.own_site_terms or plan.is_anchored:
            self.near_site = domain.near_site_designs()
        self.on_grid: Designs = {}
        if domain.is_net:
            self.on_grid = domain.coefficient_designs(*domain.grid.nodes_of(domain.site_grids))
        self.at_probes: Designs = {}
        if has_exact_variance(plan) and not domain.is_net:
            self.at_probes = domain.coefficient_designs(*Probes(domain).pairs)
        self.nearby_stations = other_stations_near(plan.model.network, plan.sites, plan.stations)
        self.at_stations: Designs = {
            term: selection(domain.network, term.index, self.nearby_stations[:, 1])
            for term in plan.terms
            if term.site_specific and len(self.nearby_stations)
        }
        only_level = selection(domain.network, CONSTANT, np.zeros(1, dtype=int))
        self.constants: Designs = dict.fromkeys(constant_terms(plan.model), only_level)

    def moments(self, group: ImtGroup) -> Iterator[ExactMoments]:
        """Yield the moments at each of a group's IMTs."""
        near_site = self._predictor(group, self.near_site, stratification.MAGNITUDE)
        on_grid = self._predictor(group, self.on_grid)
        at_probes, plan = self._predictor(group, self.at_probes), self.domain.plan
        at_stations = self._predictor(group, self.at_stations)
        constants = self._predictor(group, self.constants)
        for imt in group.imts:
            exact = self._near_site(near_site, imt) if near_site else ExactMoments()
            if constants:
                exact.constants = self._at_every_knot(constants.at(imt), imt)
            if at_stations:
                exact.at_stations = at_stations.at(imt)
            if on_grid:
                exact.on_grid = self._by_coefficient(on_grid.at(imt), imt)
            if at_probes and not (plan.rvt and has_one_posterior(plan)):
                exact.at_probes = self._of_channels(at_probes.at(imt), imt)
            elif at_probes and imt == group.imts[0]:
                exact.between_frequencies = BetweenFrequencies.of(plan, at_probes)
            yield exact

    def average_near_sites(self, draws: Draws, imt: str) -> np.ndarray | float:
        """Return the draws of which `ExactMoments.near_site` has the moments, by site."""
        plan, designs = self.domain.plan, self.near_site
        weights = faded.term_weights(
            plan.model, designs, imt, stratification.MAGNITUDE, plan.correlated
        )
        return sum(w * (designs[t] @ draws[t]) for t, w in zip(designs, weights, strict=True))

    def _predictor(
        self, group: ImtGroup, designs: Designs, mag: float | None = None
    ) -> Predictor | None:
        model, network = self.domain.plan.model, self.domain.network
        return Predictor(model, group, network, designs, mag=mag) if designs else None

    def _known(self, imt: str) -> np.ndarray:
        """Return the mean and sd of the user's site term, with axes (2, site)."""
        plan = self.domain.plan
        return plan.known_site_terms[:, plan.sampled_imts.index(imt)]

    def _near_site(self, predictor: Predictor, imt: str) -> ExactMoments:
        """Return the moments near each site of the model's terms plus the user's site term."""
        plan, by_term = self.domain.plan, predictor.at(imt)
        is_site_effect = np.array([term.is_site_effect for term in self.near_site])
        exact, (mean, sd) = (
            ExactMoments(site_effect=is_site_effect @ by_term.mean),
            self._known(imt),
        )
        if self.is_stratified:
            exact.near_site = by_term.total_mean + mean, by_term.total_variance + sd**2
        if self.has_later_records:
            exact.variance_left = predictor.variance_left(imt)
        if plan.is_anchored:
            exact.explained = predictor.variance_explained(imt)
        return exact

    def _at_every_knot(self, by_term: Moments, imt: str) -> Constants:
        """Return the constants, each of which is one number, times their weight at each knot."""
        plan = self.domain.plan
        weights = faded.weights_at_knots(plan.model, imt, plan.correlated)
        covariance = np.kron(by_term.covariance[..., 0], np.outer(weights, weights))
        return Constants(tuple(self.constants), by_term.mean * weights, covariance)

    def _of_channels(self, by_term: Moments, imt: str) -> np.ndarray:
        """Return `ExactMoments.at_probes`. The user's site term is independent of the model's."""
        coefficients = self.domain.coefficients
        summation = coefficients.summation(imt)
        matrices = summation.T @ by_term.covariance.transpose(2, 0, 1) @ summation
        return diagonals(np.pad(matrices, ((0, 0), (0, 0), (0, 1))), coefficients.covariates, 1)

    def _by_coefficient(self, by_term: Moments, imt: str) -> tuple[np.ndarray, np.ndarray]:
        """Add up the terms of each coefficient. The user's site term joins the first."""
        domain = self.domain
        summation = domain.coefficients.summation(imt)
        mean = by_term.mean.T @ summation
        covariance = summation.T @ by_term.covariance.transpose(2, 0, 1) @ summation
        known_mean, known_sd = self._known(imt).repeat(domain.site_grids.nodes, axis=1)
        mean[:, 0] += known_mean
        covariance[:, 0, 0] += known_sd**2
        return mean.astype(np.float32), covariance.astype(np.float32)


class LevelMeans:
    """Each term's posterior mean at a domain's own nodes, sites or cells, for a group of IMTs."""

    def __init__(self, domain: SimulationDomain, group: ImtGroup) -> None:
        model, network = domain.plan.model, domain.network
        designs = {
            t: selection(network, t.index, domain.levels[t.index]) for t in domain.plan.terms
        }
        self.predictors = {
            term: Predictor(model, group, network, {term: design}, means_only=True)
            for term, design in designs.items()
        }

    def at(self, imt: str) -> dict[Term, np.ndarray]:
        """Return each term's means at one IMT, with axes (node or site or cell, 1)."""
        return {term: one.at(imt).total_mean[:, None] for term, one in self.predictors.items()}
