"""The exact posterior moments that go with a table's draws."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from oq_nonergodic.building import stratification
from oq_nonergodic.building.domain import SimulationDomain
from oq_nonergodic.building.stations import other_stations_near
from oq_nonergodic.fitted.borrowing import ImtGroup
from oq_nonergodic.fitted.moments import Designs, Moments, Predictor
from oq_nonergodic.model.network import selection


@dataclass
class ExactMoments:
    """What is known exactly at one IMT. What the table does not need is None."""

    #: The mean and variance of each site's adjustment, averaged over the sources near it.
    near_site: tuple[np.ndarray, np.ndarray] | None = None
    #: The share of that variance which the model's added records leave.
    variance_left: float = 1.0
    #: The site-specific term of each of `MomentDesigns.nearby_stations`.
    at_stations: Moments | None = None
    #: The coefficients' mean and covariance, with axes (site and node, coefficient, ...).
    on_grid: tuple[np.ndarray, np.ndarray] | None = None


class MomentDesigns:
    """Where a table needs exact moments. The designs are made once, for all its IMTs."""

    def __init__(self, domain: SimulationDomain) -> None:
        plan, self.domain = domain.plan, domain
        self.is_stratified = plan.realizations >= stratification.MIN_REALIZATIONS
        self.near_site: Designs = {}
        if self.is_stratified or plan.model.added:
            self.near_site = domain.near_site_designs()
        self.on_grid: Designs = {}
        if domain.is_net:
            self.on_grid = domain.coefficient_designs(*domain.grid.nodes_of(domain.site_grids))
        self.nearby_stations = other_stations_near(plan.model.network, plan.sites, plan.stations)
        self.at_stations: Designs = {
            term: selection(domain.network, term.index, self.nearby_stations[:, 1])
            for term in plan.terms
            if term.site_specific and len(self.nearby_stations)
        }

    def moments(self, group: ImtGroup) -> Iterator[ExactMoments]:
        """Yield the moments at each of a group's IMTs."""
        near_site = self._predictor(group, self.near_site)
        on_grid = self._predictor(group, self.on_grid)
        at_stations = self._predictor(group, self.at_stations)
        for imt in group.imts:
            exact = ExactMoments()
            if near_site and self.is_stratified:
                exact.near_site = self._in_total(near_site.at(imt))
            if near_site and self.domain.plan.model.added:
                exact.variance_left = near_site.variance_left(imt)
            if at_stations:
                exact.at_stations = at_stations.at(imt)
            if on_grid:
                exact.on_grid = self._by_coefficient(on_grid.at(imt))
            yield exact

    def _predictor(self, group: ImtGroup, designs: Designs) -> Predictor | None:
        model, network = self.domain.plan.model, self.domain.network
        return Predictor(model, group, network, designs) if designs else None

    def _in_total(self, by_term: Moments) -> tuple[np.ndarray, np.ndarray]:
        """Add up the terms, and the user's site term."""
        plan = self.domain.plan
        mean = by_term.total_mean + plan.known_site_mean
        return mean, by_term.total_variance + plan.known_site_sd**2

    def _by_coefficient(self, by_term: Moments) -> tuple[np.ndarray, np.ndarray]:
        """Add up the terms of each coefficient. The user's site term joins the first."""
        domain = self.domain
        positions = [domain.coefficient_of(term) for term in domain.plan.terms]
        summation = np.eye(len(domain.covariates))[positions]  # axes (term, coefficient)
        mean = by_term.mean.T @ summation
        covariance = summation.T @ by_term.covariance.transpose(2, 0, 1) @ summation
        mean[:, 0] += domain.plan.known_site_mean
        covariance[:, 0, 0] += domain.plan.known_site_sd**2
        return mean.astype(np.float32), covariance.astype(np.float32)
