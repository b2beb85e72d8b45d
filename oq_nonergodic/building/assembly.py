"""Step 4, assemble: the table in its layout, with the record of how it was made."""

from typing import Any

import numpy as np

from oq_nonergodic.building.budget.without_data import WithoutData, scenarios_of
from oq_nonergodic.building.domain import SimulationDomain
from oq_nonergodic.building.plan import Plan
from oq_nonergodic.building.request.routes import Route
from oq_nonergodic.building.sampling.drawn import DrawnTerms
from oq_nonergodic.building.stations import describe_nearby
from oq_nonergodic.building.table_imts.carried import AtTableImts
from oq_nonergodic.fitted import diagnostics
from oq_nonergodic.model import covariates
from oq_nonergodic.model.terms import EVENT, STATION
from oq_nonergodic.tables.coverage import largest_in_company
from oq_nonergodic.tables.table import (
    POSTERIOR_DRAWS,
    Table,
)


def assemble(domain: SimulationDomain, carried: AtTableImts) -> Table:
    """Return the table."""
    plan, drawn, terms = domain.plan, carried.drawn, carried.drawn.terms
    places = plan.model.network.places
    table = Table(
        imts=tuple(plan.imts),
        sites=plan.sites,
        grid=domain.grid,
        values=terms,
        weights=plan.weights,
        sigma=carried.sigma,
        backbone=plan.backbone.text,
        backbone_files=plan.backbone.files,
        lookup=plan.lookup,
        magnitudes=terms.converter.magnitudes if terms.converter else None,
        covariates=(covariates.ONE,) if terms.converter else terms.covariates,
        remainder_in_sigma=plan.options.nine_branches,
        strata=drawn.strata,
        places={index: frame[["lon", "lat"]].to_numpy() for index, frame in places.items()},
        about=_about(plan, drawn, carried),
        anchor=carried.anchor,
        site_response=carried.site_response,
    )
    return drawn.laid_out(table, domain)


def _about(plan: Plan, drawn: DrawnTerms, carried: AtTableImts) -> dict[str, Any]:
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
        "nearby_stations": _nearby_stations(plan, drawn),
        "follows_ruptures": True,
        "model_warnings": diagnostics.lasting_warnings(model),
        "model": identity | model.provenance | plan.model_file,
        "sigma": carried.sigma_origin,
        "data": carried.basis,
        **carried.about,
        **_averages(plan.route),
        **_without_isolated_events(plan),
        **({"own_site_terms": _own_site_terms(plan, drawn)} if plan.own_site_terms else {}),
        **({"reworked": _residuals(plan)} if plan.has_new_residuals else {}),
        **({"backbone_as_given": plan.backbone.as_given} if plan.backbone.files else {}),
    }


def _without_isolated_events(plan: Plan) -> dict[str, float]:
    """Record where the magnitudes end, if the largest earthquakes stand alone."""
    magnitudes = plan.model.network.places[EVENT]["size"].to_numpy()
    if not len(magnitudes) or (largest := largest_in_company(magnitudes)) == magnitudes.max():
        return {}
    return {"recorded_up_to": round(largest, 3)}


def _own_site_terms(plan: Plan, drawn: DrawnTerms) -> dict[str, Any]:
    """Record the user's site terms, for the warnings on counting a site's response twice.

    That is their file, what they were said to replace, and the largest site effect and constant of
    the model's that stay beside them.
    """
    assert plan.own_site_terms is not None
    left = np.array([drawn.exact[imt].site_effect for imt in plan.sampled_imts])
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
    constants = WithoutData(plan, drawn.exact, plan.terms).mean_of_constants(at, every_site)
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


def _nearby_stations(plan: Plan, drawn: DrawnTerms) -> list[dict[str, Any]]:
    """Describe the stations that sites do not take, at IMTs with records if there are any."""
    by_imt = {imt: exact.at_stations for imt, exact in drawn.exact.items() if exact.at_stations}
    if not by_imt:
        return []
    recorded = {imt: moments for imt, moments in by_imt.items() if plan.model.records_at(imt)}
    network = plan.model.network
    return describe_nearby(network, plan.sites, drawn.nearby_stations, recorded or by_imt)
