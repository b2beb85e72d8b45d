"""A model far from its records, to compare with its backbone.

There the spatial terms have their prior, and only the constants have learnt from the data.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from oq_nonergodic.building import model_sigma
from oq_nonergodic.building.plan import Plan
from oq_nonergodic.building.sampling.exact import ExactMoments
from oq_nonergodic.fitted.term_space.moments import prior_cell
from oq_nonergodic.geometry import KM_PER_DEGREE
from oq_nonergodic.model import correlation, covariates, magnitudes, rays
from oq_nonergodic.model.fading import weights_of
from oq_nonergodic.model.terms import CELL, CONSTANT, Term
from oq_nonergodic.tables.layouts.terms import REFERENCE_DEPTH, reference_rupture

#: Of the ruptures around a site, in radians from north. None runs along the edge of a cell.
AZIMUTHS = 2 * np.pi * (np.arange(12) + 0.25) / 12

#: Arrays with one value for each scenario, under the engine's names.
Scenarios = dict[str, Any]


def scenarios_of(mag: Any, rrup: Any, vs30: Any) -> Scenarios:
    """Return strike-slip point ruptures, from values that are broadcast and then flattened."""
    mag, rrup, vs30 = (np.ravel(axis) for axis in np.broadcast_arrays(mag, rrup, vs30))
    epicentral = np.sqrt(np.maximum(rrup**2 - REFERENCE_DEPTH**2, 0))
    return reference_rupture(epicentral, mag) | {"rrup": rrup, "vs30": vs30}


def around(lon: Any, lat: Any, epicentral: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return positions so many km from some others, with the `AZIMUTHS` on a new last axis."""
    lon, lat, degrees = (np.asarray(x)[..., None] for x in (lon, lat, epicentral / KM_PER_DEGREE))
    far_lat = lat + degrees * np.cos(AZIMUTHS)
    return lon + degrees * np.sin(AZIMUTHS) / np.cos(np.radians((lat + far_lat) / 2)), far_lat


def squared_lengths(lon: Any, lat: Any, scenarios: Scenarios, cell_size: float) -> np.ndarray:
    """Return the sum over cells of a ray's squared length in each, in km^2.

    The cells are independent, so a ray's variance is proportional to it. It is averaged over the
    azimuths around each site.
    """
    start = around(lon, lat, scenarios["rjb"])
    *end, length = (
        np.broadcast_to(np.asarray(x)[..., None], start[0].shape).ravel()
        for x in (lon, lat, scenarios["rrup"])
    )
    squares = rays.squared_lengths(
        (start[0].ravel(), start[1].ravel()), (end[0], end[1]), length, cell_size
    )
    return squares.reshape(-1, len(AZIMUTHS)).mean(axis=1)


@dataclass(frozen=True)
class Scatter:
    """A covariance between the sampled IMTs, as a sum of independent parts.

    Each part has its sds, with axes (scenario, IMT), and its correlation between the IMTs.
    """

    parts: Sequence[tuple[np.ndarray, np.ndarray]]

    def __add__(self, other: "Scatter") -> "Scatter":
        return Scatter([*self.parts, *other.parts])

    def variance(self, weights: np.ndarray) -> np.ndarray:
        """Return the variance of weighted sums over the IMTs, with axes (scenario, sum).

        ``weights`` has axes (scenario, sum, IMT).
        """
        total = np.zeros(weights.shape[:2])
        for sds, rho in self.parts:
            weighted = weights * sds[:, None]
            total += np.einsum("soi,soi->so", weighted @ rho, weighted)
        return total

    def covariance(self) -> np.ndarray:
        """Return the covariance, with axes (scenario, IMT, IMT)."""
        return np.sum([sds[:, :, None] * sds[:, None] * rho for sds, rho in self.parts], axis=0)


@dataclass(frozen=True)
class WithoutData:
    """The mean and scatter of some of a model's ``terms`` far from data, at the sampled IMTs."""

    plan: Plan
    exact: Mapping[str, ExactMoments]
    terms: Sequence[Term]

    @classmethod
    def of(cls, plan: Plan, exact: Mapping[str, ExactMoments]) -> "WithoutData":
        """Take all the repeatable terms that are not in sigma, even any that the user replaces."""
        repeatable = plan.model.structure.repeatable
        in_sigma = [term for term in repeatable if term.site_specific and plan.site_term_in_sigma]
        return cls(plan, exact, [term for term in repeatable if term not in in_sigma])

    def _aleatory_rho(self, kind: str) -> np.ndarray:
        """The records' scatter stays correlated between IMTs, even if the terms are drawn apart."""
        return correlation.matrix(self.plan.model.correlation, kind, self.plan.sampled_imts)

    def _constants(self, scenarios: Scenarios) -> np.ndarray:
        """Return the mean and variance of the constants' sum, with axes (2, scenario, IMT)."""
        size, moments = len(scenarios["mag"]), []
        knots = magnitudes.knot_weights(scenarios["mag"])
        for imt in self.plan.sampled_imts:
            constants = self.exact[imt].constants
            design = np.zeros((size, *constants.mean.shape))
            for position, term in enumerate(constants.terms):
                if term in self.terms:
                    covariate = covariates.evaluate(term.covariate, scenarios, size)
                    design[:, position] = covariate[:, None] * knots
            design = design.reshape(size, -1)
            variance = np.einsum("si,si->s", design @ constants.covariance, design)
            moments.append([design @ constants.mean.ravel(), np.maximum(variance, 0)])
        return np.moveaxis(np.array(moments), 0, -1)

    def _cell_moments(self) -> np.ndarray:
        """Return the prior mean and variance of 1 km in a cell, with axes (2, IMT)."""
        fits = [self.plan.model.fits[imt] for imt in self.plan.sampled_imts]
        moments = [[prior_cell(fit, t) for fit in fits] for t in self.terms if t.index == CELL]
        return np.sum(moments, axis=0).T if moments else np.zeros((2, len(fits)))

    def mean(self, scenarios: Scenarios) -> np.ndarray:
        """Return the mean adjustment, with axes (scenario, IMT).

        It comes from the constants, and from the cells if a limit on their attenuation cuts their
        prior.
        """
        return self._constants(scenarios)[0] + np.outer(scenarios["rrup"], self._cell_moments()[0])

    def mean_of_constants(self, scenarios: Scenarios, site: np.ndarray) -> np.ndarray:
        """Return the constants' mean, as far as each scenario's site takes it: (scenario, IMT)."""
        return self._constants(scenarios)[0] * self.plan.constant_weights[site, None]

    def apart_from_cells(self, scenarios: Scenarios) -> Scatter:
        """Return the epistemic scatter of the constants and of the fields."""
        plan, size = self.plan, len(scenarios["mag"])
        knots = magnitudes.knot_weights(scenarios["mag"])
        constant_weights = [plan.model.fading(imt) for imt in plan.sampled_imts]
        variances = {"source": self._constants(scenarios)[1]}
        for term in (term for term in self.terms if term.index not in (CONSTANT, CELL)):
            values = (plan.model.fits[imt].values for imt in plan.sampled_imts)
            by_knot = np.array([magnitudes.knot_covariance(term, own) for own in values])
            fading = np.array([weights_of(term, one) for one in constant_weights])
            by_knot *= fading[:, :, None] * fading[:, None]
            squares = covariates.evaluate(term.covariate, scenarios, size)[:, None] ** 2
            variance = squares * np.einsum("isl,sl->si", knots @ by_knot, knots)
            kind = correlation.kind_of(term)
            variances[kind] = variances.get(kind, 0) + variance
        return Scatter([(np.sqrt(v), plan.between_imts(k)) for k, v in variances.items()])

    def cells(self, squared_lengths: np.ndarray) -> Scatter:
        """Return the cells' epistemic scatter along rays, given each one's `squared_lengths`."""
        sds = np.sqrt(np.outer(squared_lengths, self._cell_moments()[1]))
        return Scatter([(sds, self.plan.between_imts("cells"))])

    def epistemic(self, scenarios: Scenarios, lon: Any, lat: Any) -> Scatter:
        """Return all the epistemic scatter, on average over the azimuths around some sites."""
        squares = squared_lengths(lon, lat, scenarios, self.plan.model.structure.cell_size)
        return self.apart_from_cells(scenarios) + self.cells(squares)

    def aleatory(self, mag: np.ndarray) -> tuple[Scatter, Scatter]:
        """Return the between-event and the within-event scatter."""
        model, names = self.plan.model, self.plan.sampled_imts
        tau, phi = model_sigma.aleatory_sds(model, names, mag)
        within_event = [(phi.T, self._aleatory_rho(correlation.WITHIN))]
        if self.plan.site_term_in_sigma:
            site_specific = model_sigma.site_specific_sds(model, names, mag)
            within_event.append((site_specific.T, self._aleatory_rho("station")))
        return Scatter([(tau.T, self._aleatory_rho("event"))]), Scatter(within_event)
