"""Dividing a backbone's variance between sigma and the branches, as a Fourier model does its own.

The backbone's sigma is ergodic: it holds both the aleatory variance and what the model treats as
epistemic. A Fourier model gives the proportion of the two, but its total need not be the
backbone's. Let g be the frequencies' shares of an oscillator's response at the reference distance,
and C and A the epistemic and aleatory covariances of ln EAS where there are no data. Then ln PSA
has the epistemic variance g' C g and the aleatory variance g' A g. Both are multiplied by

    kappa^2 = (the backbone's sigma)^2 / (g' C g + g' A g).

For AvgSA, the branches are the mean of those of its periods, and sigma gets what is left of the
backbone's variance.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from oq_nonergodic import notices
from oq_nonergodic.building.budget.without_data import WithoutData, scenarios_of
from oq_nonergodic.building.plan import Plan
from oq_nonergodic.building.request.routes import Route
from oq_nonergodic.building.sampling.drawn import DrawnTerms
from oq_nonergodic.errors import listing
from oq_nonergodic.spectra.aleatory import REFERENCE_DISTANCE
from oq_nonergodic.spectra.converter import DISTANCES, Converter, at_distances
from oq_nonergodic.tables.response.anchor import Anchor
from oq_nonergodic.tables.sigma import SPLIT, Sigma

#: A table records the strata of the magnitude nearest to this.
TYPICAL_MAGNITUDE = 6.0
#: A backbone's sigma is taken as linear between these. A run follows each rupture's own.
_BACKBONE_MAGNITUDES = np.arange(2.0, 9.6, 0.5)
_LEAST_VARIANCE = 1e-12


class _AtOneVs30(NamedTuple):
    """A `Division`'s arrays, without their axis of classes."""

    tau: np.ndarray
    phi: np.ndarray
    epistemic: np.ndarray
    variance: np.ndarray
    cell_variance: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True)
class Division:
    """How a backbone's variance is divided, by Vs30 class and magnitude.

    The ``anchor`` still lacks what `fit_to_sites` adds. ``tau`` is the between-event part of its
    aleatory sd. ``weights`` holds kappa g at the reference distance, with axes (class, magnitude,
    oscillator, frequency).
    """

    anchor: Anchor
    tau: np.ndarray
    weights: np.ndarray

    def at_magnitudes(self, positions: list[int]) -> "Division":
        """Keep some of the magnitudes."""
        anchor = self.anchor.at_magnitudes(positions)
        return Division(anchor, self.tau[:, :, positions], self.weights[:, positions])

    def sigma(self, converter: Converter, vs30: np.ndarray) -> Sigma:
        """Return the sigma around the table's own backbone, at sites with some Vs30."""
        phi, vs30_class = np.sqrt(self.anchor.aleatory**2 - self.tau**2), converter.class_of(vs30)
        return Sigma(SPLIT, converter.magnitudes, self.tau[:, vs30_class], phi[:, vs30_class])


def divide(plan: Plan, drawn: DrawnTerms, converter: Converter) -> Division:
    """Return the division at each of a converter's Vs30 classes and magnitudes."""
    model = WithoutData.of(plan, drawn.exact)
    backbone = _backbone_sigmas(plan, converter)
    by_class = [
        _divide(model, converter, number, {imt: sd[number] for imt, sd in backbone.items()})
        for number in range(len(converter.vs30))
    ]
    tau, phi, epistemic, variance, cell_variance, weights = map(
        np.array, zip(*by_class, strict=True)
    )
    anchor = Anchor(
        aleatory=np.hypot(tau, phi).swapaxes(0, 1),
        epistemic=epistemic.swapaxes(0, 1),
        variance=variance.astype(np.float32),
        cell_variance=cell_variance.astype(np.float32),
        shift=np.zeros((len(plan.imts), len(plan.sites), 1, plan.realizations), dtype=np.float32),
        added_power=np.zeros((len(plan.imts), len(plan.sites), 1), dtype=np.float32),
        site_magnitudes=np.array([TYPICAL_MAGNITUDE]),
        cell_size=plan.model.structure.cell_size,
        sets_sigma=plan.given_sigma is None,
    )
    return Division(anchor, tau.swapaxes(0, 1), weights)


def _backbone_sigmas(plan: Plan, converter: Converter) -> dict[str, np.ndarray]:
    """Return the backbone's sigma at each IMT and ordinate, with axes (Vs30 class, magnitude).

    It is NaN where the backbone has none. Past the magnitudes that it covers, its last values hold.
    """
    names, mag = list(dict.fromkeys([*plan.imts, *plan.route.ordinates])), converter.magnitudes
    knots = np.unique(np.clip(_BACKBONE_MAGNITUDES, mag[0], mag[-1]))
    at = scenarios_of(knots, REFERENCE_DISTANCE, converter.vs30[:, None])
    at_knots = plan.backbone.sigmas(names, at["mag"], at["rrup"], at["vs30"]).reshape(
        -1, len(knots)
    )
    sigmas = np.full((len(at_knots), len(mag)), np.nan)
    for row, values in enumerate(at_knots):
        if (known := np.isfinite(values)).any():
            sigmas[row] = np.interp(mag, knots[known], values[known])
    by_name = dict(zip(names, sigmas.reshape(len(names), -1, len(mag)), strict=True))
    if lacking := [imt for imt in plan.imts if np.isnan(by_name[imt]).any()]:
        notices.warn(
            "backbone-without-sigma",
            f"{plan.backbone.name} gives no sigma of {listing(lacking)} for a typical rupture, so "
            "the table's maps and budget show the Fourier model's variance. A run keeps the "
            "backbone's wherever it has one.",
        )
    return by_name


def _reference_shares(converter: Converter, vs30_class: int) -> np.ndarray:
    """Return g at the reference distance, with axes (magnitude, oscillator, frequency)."""
    distance = np.array([REFERENCE_DISTANCE])
    (weights,) = at_distances(converter.weights, np.array([vs30_class]), distance)
    return weights[:, :, 0].swapaxes(1, 2).astype(float)


def typical_site(plan: Plan) -> tuple[float, float]:
    """Return the position of the site of median latitude, whose rays stand for every site's."""
    site = np.argsort(plan.sites.lat)[len(plan.sites) // 2]
    return plan.sites.lon[site], plan.sites.lat[site]


def _divide(
    model: WithoutData, converter: Converter, vs30_class: int, backbone: dict[str, np.ndarray]
) -> _AtOneVs30:
    route, mag, vs30 = model.plan.route, converter.magnitudes, converter.vs30[vs30_class]
    shares = _reference_shares(converter, vs30_class)
    scatter = model.epistemic(
        scenarios_of(mag, REFERENCE_DISTANCE, vs30), *typical_site(model.plan)
    )
    # These have the axes (oscillator, magnitude).
    tau, phi = (np.sqrt(part.variance(shares)).T for part in model.aleatory(mag))
    epistemic = np.sqrt(np.maximum(scatter.variance(shares), _LEAST_VARIANCE)).T

    def by_imt(kappa: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        averaged = np.sqrt(scatter.variance(route.averaging @ (kappa.T[..., None] * shares))).T
        return route.sd_by_imt(kappa * tau), route.sd_by_imt(kappa * phi), averaged

    total = np.array([backbone[imt] for imt in route.imts])
    of_ordinates = np.array([backbone[imt] for imt in route.ordinates])
    kappa = _kappa(
        route,
        of_ordinates / np.linalg.norm([tau, phi, epistemic], axis=0),
        total / np.linalg.norm(by_imt(np.ones_like(tau)), axis=0),
    )
    own_tau, own_phi, own_epistemic = by_imt(kappa)
    # This is 1 but for an average, whose sigma takes what its branches leave.
    rest = np.nan_to_num((total**2 - own_epistemic**2) / (own_tau**2 + own_phi**2), nan=1)
    rest = np.sqrt(np.maximum(rest, 0.25))
    others, cells = _by_distance(model, converter, vs30_class) / (kappa * epistemic).T ** 2
    weights = kappa.T[..., None] * shares
    return _AtOneVs30(rest * own_tau, rest * own_phi, own_epistemic, others, cells, weights)


def _kappa(route: Route, of_ordinates: np.ndarray, of_imts: np.ndarray) -> np.ndarray:
    """Return kappa by ordinate. One without a backbone's sigma takes its AvgSA's, or else 1."""
    of_averages = of_imts[route.averaging.argmax(axis=0)]
    return np.nan_to_num(np.where(np.isnan(of_ordinates), of_averages, of_ordinates), nan=1)


def _by_distance(model: WithoutData, converter: Converter, vs30_class: int) -> np.ndarray:
    """Return the epistemic variance g' C g, with axes (2, distance, magnitude, period).

    The first is that of all the terms but the cells, and the second that of 1 km in one cell.
    """
    shares = converter.weights[vs30_class][:, :, :, 0].swapaxes(2, 3)
    by_scenario = shares.reshape(-1, *shares.shape[2:])
    at = scenarios_of(converter.magnitudes, DISTANCES[:, None], converter.vs30[vs30_class])
    others = np.maximum(model.apart_from_cells(at).variance(by_scenario), _LEAST_VARIANCE)
    cells = model.cells(np.ones(len(by_scenario))).variance(by_scenario)
    return np.array([others, cells]).reshape(2, *shares.shape[:3])
