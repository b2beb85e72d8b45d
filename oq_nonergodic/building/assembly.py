"""Step 4, assemble: the table in its layout, with the record of how it was made."""

from dataclasses import replace
from typing import Any

import numpy as np

from oq_nonergodic.building.budget.without_data import WithoutData, scenarios_of
from oq_nonergodic.building.domain import SimulationDomain
from oq_nonergodic.building.plan import Plan
from oq_nonergodic.building.request.routes import Route
from oq_nonergodic.building.sampling.parts import Sample
from oq_nonergodic.building.stations import describe_nearby
from oq_nonergodic.building.table_imts.direct import Converted
from oq_nonergodic.fitted import diagnostics
from oq_nonergodic.model import covariates
from oq_nonergodic.model.magnitudes import KNOTS
from oq_nonergodic.model.terms import EVENT, STATION
from oq_nonergodic.tables.coverage import largest_in_company
from oq_nonergodic.tables.layouts.parts import TermSamples
from oq_nonergodic.tables.layouts.patches import PatchSamples
from oq_nonergodic.tables.table import (
    COMPONENT_STRIDE,
    COMPONENTS,
    POSTERIOR_DRAWS,
    Table,
)


def assemble(domain: SimulationDomain, sample: Sample, converted: Converted) -> Table:
    """Return the table."""
    plan, terms = domain.plan, converted.terms
    places = plan.model.network.places
    table = Table(
        imts=tuple(plan.imts),
        sites=plan.sites,
        grid=domain.grid,
        values=terms,
        weights=plan.weights,
        sigma=converted.sigma,
        backbone=plan.backbone.text,
        backbone_files=plan.backbone.files,
        lookup=plan.lookup,
        magnitudes=terms.converter.magnitudes if terms.converter else None,
        covariates=(covariates.ONE,) if terms.converter else terms.covariates,
        remainder_in_sigma=plan.options.nine_branches,
        strata=converted.strata,
        places={index: frame[["lon", "lat"]].to_numpy() for index, frame in places.items()},
        about=_about(plan, sample, converted),
        anchor=converted.anchor,
        site_response=converted.site_response,
    )
    if isinstance(terms, PatchSamples):
        return _in_patches(table, terms)
    return _with_net_grids(table, domain, sample) if domain.is_net else table


def _in_patches(table: Table, terms: PatchSamples) -> Table:
    """Give each site its own grid. Beyond the outer knots, the model itself is constant."""
    table = replace(table, grid=terms.grid, values=terms.packed())
    return table if terms.converter else replace(table, magnitudes=KNOTS, clamp_magnitudes=True)


def _with_net_grids(table: Table, domain: SimulationDomain, sample: Sample) -> Table:
    """Add up the sampled terms on a grid for each site, and put the exact moments beside it."""
    terms, grid = sample.terms, domain.site_grids
    assert isinstance(terms, TermSamples)
    coarse, means = grid.thinned(COMPONENT_STRIDE), terms.means
    component_means = [means.only(name).net(grid) for name in COMPONENTS if means]
    moments = [on_grid for imt in table.imts if (on_grid := sample.exact[imt].on_grid)]
    shape = len(table.imts), len(table.sites), grid.rows, grid.columns, len(table.covariates)
    return replace(
        table,
        grid=grid,
        values=terms.net(grid),
        components=np.array([terms.only(name).net(coarse) for name in COMPONENTS]),
        component_means=np.array(component_means) if component_means else None,
        mean=np.array([mean for mean, _ in moments]).reshape(shape),
        covariance=np.array([covariance for _, covariance in moments]).reshape(*shape, -1),
    )


def _about(plan: Plan, sample: Sample, converted: Converted) -> dict[str, Any]:
    model, station_names = plan.model, plan.model.network.levels(STATION)
    identity = {"preset": model.structure.preset, "backbone": model.backbone}
    return {
        "seed": plan.options.seed,
        "site_term": plan.site_term,
        "max_distance": plan.options.max_distance,
        "branches": "nine-point quadrature" if plan.options.nine_branches else POSTERIOR_DRAWS,
        "coherent_across_frequency": plan.correlated,
        "stations": {
            str(site): station_names[station]
            for site, station in enumerate(plan.stations)
            if station >= 0
        },
        "nearby_stations": _nearby_stations(plan, sample),
        "follows_ruptures": True,
        "model_warnings": diagnostics.lasting_warnings(model),
        "model": identity | model.provenance | plan.model_file,
        "sigma": converted.sigma_origin,
        "data": converted.basis,
        **converted.about,
        **_averages(plan.route),
        **_without_isolated_events(plan),
        **({"own_site_terms": _own_site_terms(plan, sample)} if plan.own_site_terms else {}),
        **({"reworked": _residuals(plan)} if plan.has_new_residuals else {}),
        **({"backbone_as_given": plan.backbone.as_given} if plan.backbone.files else {}),
    }


def _without_isolated_events(plan: Plan) -> dict[str, float]:
    """Record where the magnitudes end, if the largest earthquakes stand alone."""
    magnitudes = plan.model.network.places[EVENT]["size"].to_numpy()
    if not len(magnitudes) or (largest := largest_in_company(magnitudes)) == magnitudes.max():
        return {}
    return {"recorded_up_to": round(largest, 3)}


def _own_site_terms(plan: Plan, sample: Sample) -> dict[str, Any]:
    """Record their file, what they were said to replace, and the most that is left beside them."""
    assert plan.own_site_terms is not None
    left = np.array([sample.exact[imt].site_effect for imt in plan.sampled_imts])
    imt, site = np.unravel_index(np.abs(left).argmax(), left.shape)
    largest = {
        "imt": plan.sampled_imts[imt],
        "site": int(site),
        "mean": round(float(left[imt, site]), 3),
    }
    is_left = any(term.is_site_effect for term in plan.terms)
    record: dict[str, Any] = {
        "replace": plan.options.site_terms_replace,
        "largest_left": largest if is_left else None,
    }
    every_site, at = np.arange(len(plan.sites)), scenarios_of(6.0, 30.0, plan.sites.vs30)
    constants = WithoutData(plan, sample.exact, plan.terms).mean_of_constants(at, every_site)
    record["constants_left"] = round(float(constants.flat[np.abs(constants).argmax()]), 3)
    return plan.own_site_terms.file | record


def _residuals(plan: Plan) -> list[dict[str, list[float]]]:
    """Return the mean and sd of the residuals at each sampled IMT, for each backbone in order."""
    return [
        {imt: [round(float(x), 3) for x in (one[imt].mean(), one[imt].std())] for imt in one}
        for one in plan.residuals.values()
    ]


def _averages(route: Route) -> dict[str, Any]:
    """Record the periods of each AvgSA, and the correlation of those that were averaged here."""
    periods = {**route.fitted_periods, **{imt: own.periods for imt, own in route.averages.items()}}
    record = {
        "averaging_periods": {imt: list(own) for imt, own in periods.items()},
        "averaging_rho": {imt: own.correlation_name for imt, own in route.averages.items()},
    }
    return {key: by_imt for key, by_imt in record.items() if by_imt}


def _nearby_stations(plan: Plan, sample: Sample) -> list[dict[str, Any]]:
    """Describe the stations that sites do not take, at IMTs with records if there are any."""
    by_imt = {imt: exact.at_stations for imt, exact in sample.exact.items() if exact.at_stations}
    if not by_imt:
        return []
    recorded = {imt: moments for imt, moments in by_imt.items() if plan.model.records_at(imt)}
    network = plan.model.network
    return describe_nearby(network, plan.sites, sample.nearby_stations, recorded or by_imt)
