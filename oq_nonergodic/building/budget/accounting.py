"""Step 5, account: a table's budget at its sites, and what it would be there without data."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from oq_nonergodic import notices
from oq_nonergodic.building.budget.without_data import (
    AZIMUTHS,
    Scatter,
    Scenarios,
    WithoutData,
    around,
    scenarios_of,
)
from oq_nonergodic.building.plan import BackboneSigmas, Plan
from oq_nonergodic.building.sampling.exact import ExactMoments
from oq_nonergodic.fitted import diagnostics
from oq_nonergodic.interpolation import brackets, linear_weights
from oq_nonergodic.spectra import aleatory
from oq_nonergodic.spectra.converter import Converter
from oq_nonergodic.tables.budget import Budget
from oq_nonergodic.tables.layouts.terms import REFERENCE_DEPTH
from oq_nonergodic.tables.lookup import look_up
from oq_nonergodic.tables.sigma import BACKBONE
from oq_nonergodic.tables.table import FEW_SITES, Table

_MAGNITUDES = np.array([5.0, 6.0, 7.0, 8.0])
_DISTANCES = np.array([REFERENCE_DEPTH, 30.0, 100.0, 200.0, 300.0])
#: In ln units: an extrapolated effect of the constants that is worth a warning.
_NOTABLE_CONSTANTS = 0.25


def typical_sites(table: Table) -> np.ndarray:
    """Return all of a few sites, or of many, a few that span the Vs30s."""
    if len(table.sites) <= FEW_SITES:
        return np.arange(len(table.sites))
    ranks = np.linspace(0, len(table.sites) - 1, FEW_SITES).round().astype(int)
    return np.sort(np.argsort(table.sites.vs30, kind="stable")[ranks])


def _axes(table: Table) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a budget's sites, magnitudes and distances."""
    sites, mag = typical_sites(table), _MAGNITUDES
    if table.magnitudes is not None and not table.clamp_magnitudes:
        mag = np.unique(np.clip(mag, *table.magnitudes[[0, -1]]))
    reach = max(table.origin.max_distance, REFERENCE_DEPTH)
    return sites, mag, np.unique(np.minimum(_DISTANCES, reach))


def scenarios_on(table: Table, axes: tuple[np.ndarray, ...]) -> tuple[np.ndarray, Scenarios]:
    """Return every combination of some sites, magnitudes and distances, each with its site."""
    site, mag, rrup = (axis.ravel() for axis in np.meshgrid(*axes, indexing="ij"))
    return site, scenarios_of(mag, rrup, np.nan_to_num(table.sites.vs30, nan=760.0)[site])


def _around_backbone(
    table: Table,
    backbone: np.ndarray,
    site: np.ndarray,
    mag: np.ndarray,
    tau: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the aleatory sd and the look-up's spread, with axes (IMT, scenario)."""
    ergodic = np.array([backbone, np.zeros_like(backbone) if tau is None else tau, backbone])
    by_class = table.around_by_class(ergodic, range(len(table.imts)), site, mag)
    (sigma, _, _), spread = next(by_class)
    if table.site_terms and table.site_terms.fills_sigma and table.sigma.classes:
        # Each branch of sigma leaves its own variance to the site, which may be none.
        squares = np.array([[sigmas[0], own] for sigmas, own in by_class]) ** 2
        weights = np.bincount(table.sigma_classes[1], table.weights)
        sigma, spread = np.sqrt(np.tensordot(weights, squares, 1))
    is_backbones = table.sigma.kind == BACKBONE and not table.site_terms
    return backbone if is_backbones else sigma, spread


def _moments(
    table: Table, site: np.ndarray, scenarios: Scenarios, spread: np.ndarray | None
) -> np.ndarray:
    """Return the adjustment's mean and sd, with axes (2, IMT, scenario), over the azimuths.

    They are NaN at a distance that an imported grid does not reach.
    """
    sites = table.sites
    lon, lat = (x.ravel() for x in around(sites.lon[site], sites.lat[site], scenarios["rjb"]))
    scenario = np.repeat(np.arange(len(site)), len(AZIMUTHS))
    inside = table.grid.contains(*table.grid.steps(site[scenario], lon, lat))
    scenario, lon, lat = scenario[inside], lon[inside], lat[inside]
    if not len(scenario):
        return np.full((2, len(table.imts), len(site)), np.nan)
    given = scenarios | {"lon": sites.lon[site], "lat": sites.lat[site]}
    context = {name: np.broadcast_to(x, len(site))[scenario] for name, x in given.items()}
    context |= {"clon": lon, "clat": lat, "hypo_lon": lon, "hypo_lat": lat}
    lookup = look_up(table, context, table.imts)
    if spread is not None:
        lookup = replace(lookup, spread=spread[:, scenario])
    count = np.bincount(scenario, minlength=len(site))
    sums = [
        [np.bincount(scenario, values, len(site)) for values in lookup.moments(imt)]
        for imt in range(len(table.imts))
    ]
    mean, variance = np.swapaxes(sums, 0, 1) / np.where(count, count, np.nan)
    return np.array([mean, np.sqrt(variance)])


def budget_at_sites(
    table: Table, sigmas: BackboneSigmas, taus: BackboneSigmas | None = None
) -> Budget:
    """Return all of a budget that the table alone can give, without its model.

    A table that keeps its backbone's tau needs ``taus``, which gives that as ``sigmas`` does sigma.
    """
    axes = _axes(table)
    site, scenarios = scenarios_on(table, axes)
    ruptures = table.imts, scenarios["mag"], scenarios["rrup"], scenarios["vs30"]
    backbone, tau = sigmas(*ruptures), taus(*ruptures) if taus else None
    sigma, spread = _around_backbone(table, backbone, site, scenarios["mag"], tau)
    arrays = backbone, sigma, *_moments(table, site, scenarios, spread)
    return Budget(*axes, *(array.reshape(-1, *map(len, axes)) for array in arrays))


def with_budget(table: Table, plan: Plan, exact: Mapping[str, ExactMoments]) -> Table:
    """Return the table with its whole budget."""
    budget = budget_at_sites(table, plan.backbone.sigmas)
    site, scenarios = scenarios_on(table, (budget.sites, budget.magnitudes, budget.distances))
    mag, converter = scenarios["mag"], table.layout.converter
    if converter and (fixed := table.layout.epistemic_without_data(site, mag)) is not None:
        _, spread = _around_backbone(table, budget.backbone.reshape(len(table.imts), -1), site, mag)
        moments = np.array([np.zeros_like(fixed), spread * fixed])
        constants = WithoutData(plan, exact, plan.terms).mean_of_constants(scenarios, site)
        _warn_of_extrapolation(table, plan, converter, constants, scenarios)
    elif converter:
        at_frequencies = _without_data(table, plan, exact, site, scenarios)
        moments = _through_rvt(converter, *at_frequencies, scenarios)
    else:
        moments = direct_without_data(table, plan, exact, site, scenarios)
    if redivision := table.sigma.redivision:
        moments[1] *= redivision.at(list(range(len(table.imts))), site, mag, scenarios["rrup"])
    mean, sd = (array.reshape(budget.mean.shape) for array in moments)
    return replace(table, budget=replace(budget, mean_without_data=mean, epistemic_without_data=sd))


def _without_data(
    table: Table,
    plan: Plan,
    exact: Mapping[str, ExactMoments],
    site: np.ndarray,
    scenarios: Scenarios,
) -> tuple[np.ndarray, Scatter]:
    """Return the model's mean and epistemic scatter far from data, at the sampled IMTs."""
    model = WithoutData.of(plan, exact)
    scatter = model.epistemic(scenarios, table.sites.lon[site], table.sites.lat[site])
    return model.mean(scenarios), scatter


def direct_without_data(
    table: Table,
    plan: Plan,
    exact: Mapping[str, ExactMoments],
    site: np.ndarray,
    scenarios: Scenarios,
) -> np.ndarray:
    """Return the model's mean and epistemic sd far from data, with axes (2, IMT, scenario).

    It serves the routes without random vibration theory.
    """
    return _between_periods(plan, *_without_data(table, plan, exact, site, scenarios))


def _warn_of_extrapolation(
    table: Table, plan: Plan, converter: Converter, constants: np.ndarray, scenarios: Scenarios
) -> None:
    """Warn if the constants move the motion much beyond the records' magnitudes and distances.

    Near its stations, an anchored table applies them to every rupture.
    """
    if (ranges := table.origin.recorded_ranges) is None:
        return
    mag, rrup = scenarios["mag"], scenarios["rrup"]
    by_magnitude = converter.factors(constants.T[..., None, None], rrup, scenarios["vs30"])[..., 0]
    factors = np.einsum("isk,sk->is", by_magnitude, linear_weights(converter.magnitudes, mag))
    factors *= ranges.exclude(mag, rrup).any(axis=0)
    imt, worst = np.unravel_index(np.abs(factors).argmax(), factors.shape)
    if abs(factor := factors[imt, worst]) > _NOTABLE_CONSTANTS:
        remedy = diagnostics.fading_remedy(plan.model) if mag[worst] > ranges.mag[1] else ""
        notices.warn(
            "constants-extrapolated",
            "Beyond the magnitudes and distances of its records, the model's constants are "
            f"extrapolated. They move {table.imts[imt]} by {factor:+.2f} ln at M {mag[worst]:g} "
            f"and {rrup[worst]:g} km, or {np.exp(factor):.2g} times the motion. "
            f"See whether your hazard comes from there.{remedy}",
        )


def _through_rvt(
    converter: Converter, mean: np.ndarray, scatter: Scatter, scenarios: Scenarios
) -> np.ndarray:
    """Return the mean and sd of the ln factors on PSA, with axes (2, IMT, scenario).

    They are taken over many Fourier spectra, drawn from a normal distribution with the given
    moments.
    """
    moments, by_magnitude = [], brackets(converter.magnitudes, scenarios["mag"])
    for row, covariance in enumerate(scatter.covariance()):
        spectra = mean[row, :, None] + aleatory.normal_spectra(covariance)
        at = (scenarios[name][row : row + 1] for name in ("rrup", "vs30"))
        either = converter.at_magnitudes(by_magnitude.node[row].tolist())
        factors = by_magnitude.weight[row] @ either.factors(spectra[:, None, None], *at)[:, 0]
        moments.append([factors.mean(axis=-1), factors.std(axis=-1)])
    return np.moveaxis(np.array(moments), 0, -1)


def _between_periods(plan: Plan, mean: np.ndarray, scatter: Scatter) -> np.ndarray:
    """Interpolate and average as `between_periods` does, to axes (2, IMT, scenario)."""
    route, one_each = plan.route, np.eye(len(plan.sampled_imts))
    shares = route.interpolation

    def sd(weights: np.ndarray) -> np.ndarray:
        return np.sqrt(scatter.variance(np.broadcast_to(weights, (len(mean), *weights.shape[-2:]))))

    scale = sd(one_each) @ shares.T / np.maximum(sd(shares), 1e-12)
    epistemic = sd(route.averaging @ (scale[..., None] * shares))
    return np.array([route.averaging @ shares @ mean.T, epistemic.T])
