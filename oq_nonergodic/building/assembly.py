"""Step 4, assemble: the table in its layout, with the record of how it was made."""

from dataclasses import replace

import numpy as np

from oq_nonergodic.building.budget.without_data import WithoutData, scenarios_of
from oq_nonergodic.building.domain import SimulationDomain
from oq_nonergodic.building.plan import Plan, RvtInputs
from oq_nonergodic.building.reliance.reach import reach_by_imt
from oq_nonergodic.building.sampling.drawn import DrawnTerms
from oq_nonergodic.building.site_terms.covered import covered_levels
from oq_nonergodic.building.stations import describe_nearby
from oq_nonergodic.building.table_imts.carried import AtTableImts
from oq_nonergodic.fitted import diagnostics
from oq_nonergodic.fitted.classes import own_events
from oq_nonergodic.model.terms import EVENT, STATION
from oq_nonergodic.tables.origin import (
    NINE_BRANCHES,
    POSTERIOR_DRAWS,
    ModelIdentity,
    ModelOrigin,
    NearbyStation,
    OwnSiteTerms,
    SiteEffect,
    largest_in_company,
)
from oq_nonergodic.tables.table import Table


def assemble(domain: SimulationDomain, carried: AtTableImts) -> Table:
    """Return the table, as yet without its budget."""
    plan, drawn = domain.plan, carried.drawn
    places = plan.model.network.places | {EVENT: own_events(plan.model)}
    origin = _origin(plan, carried)
    if plan.rvt:
        origin = _with_rvt(origin, plan, plan.rvt)
    table = Table(
        imts=tuple(plan.imts),
        sites=plan.sites,
        weights=plan.weights,
        sigma=carried.sigma,
        backbone=plan.backbone.text,
        backbone_files=plan.backbone.files,
        lookup=plan.lookup,
        remainder_in_sigma=plan.options.nine_branches,
        strata=drawn.strata,
        places={index: frame[["lon", "lat"]].to_numpy() for index, frame in places.items()},
        about=origin.as_json(),
        anchor=carried.anchor,
        site_response=carried.site_response,
        **drawn.terms.for_new_table(),
    )
    return drawn.laid_out(table, domain)


def _origin(plan: Plan, carried: AtTableImts) -> ModelOrigin:
    model, averages = plan.model, plan.route.averages
    names = model.network.levels(STATION)
    periods = {**plan.route.fitted_periods, **{imt: one.periods for imt, one in averages.items()}}
    return ModelOrigin(
        seed=plan.options.seed,
        site_term=plan.site_term,
        max_distance=plan.options.max_distance,
        branches=NINE_BRANCHES if plan.options.nine_branches else POSTERIOR_DRAWS,
        correlates_imts=plan.correlated,
        stations={site: names[level] for site, level in enumerate(plan.stations) if level >= 0},
        nearby_stations=_nearby_stations(plan, carried.drawn),
        follows_ruptures=True,
        model_warnings=tuple(diagnostics.lasting_warnings(model)),
        model=ModelIdentity.of(
            model.structure.preset, model.backbone, model.provenance, plan.model_file
        ),
        sigma=carried.sigma_origin,
        sigma_file=(plan.sigma_branches and plan.sigma_branches.file) or None,
        covered_levels=covered_levels(plan.own_site_terms, plan.route),
        basis=carried.basis,
        reach=reach_by_imt(plan),
        averaging_periods=periods,
        averaging_correlations={imt: one.correlation_name for imt, one in averages.items()},
        recorded_up_to=_recorded_up_to(plan),
        own_site_terms=_own_site_terms(plan, carried.drawn),
        residuals=_residuals(plan) if plan.has_new_residuals else (),
        backbone_as_given=plan.backbone.as_given if plan.backbone.files else None,
    )


def _with_rvt(origin: ModelOrigin, plan: Plan, rvt: RvtInputs) -> ModelOrigin:
    """Add what a table of response spectra from Fourier terms records."""
    origin = replace(origin, spectral_shape=rvt.spectrum_name)
    if plan.is_anchored:
        extremes = np.percentile(plan.constant_weights, [0, 100]).round(3).tolist()
        return replace(origin, constant_weights=tuple(extremes))
    if not rvt.psa_fits:
        return origin
    shifts = {imt: float(np.round(rvt.psa_fits[imt].shift, 4)) for imt in plan.imts}
    return replace(origin, constant_shift=shifts, psa_residuals=rvt.psa_flatfile)


def _recorded_up_to(plan: Plan) -> float | None:
    """Return the magnitude at which the data end, if a few larger earthquakes stand alone."""
    magnitudes = own_events(plan.model)["size"].to_numpy()
    if not len(magnitudes) or (largest := largest_in_company(magnitudes)) == magnitudes.max():
        return None
    return round(largest, 3)


def _own_site_terms(plan: Plan, drawn: DrawnTerms) -> OwnSiteTerms | None:
    """Record any site terms of the user's, for the warnings on counting a response twice."""
    if plan.own_site_terms is None:
        return None
    left = np.array([drawn.exact[imt].site_effect for imt in plan.sampled_imts])
    imt, site = np.unravel_index(np.abs(left).argmax(), left.shape)
    largest = SiteEffect(
        imt=plan.sampled_imts[imt], site=int(site), mean=round(float(left[imt, site]), 3)
    )
    every_site, at = np.arange(len(plan.sites)), scenarios_of(6.0, 30.0, plan.sites.vs30)
    constants = WithoutData(plan, drawn.exact, plan.terms).mean_of_constants(at, every_site)
    return OwnSiteTerms.of(
        plan.own_site_terms.file,
        plan.options.site_terms_replace,
        largest if any(term.is_site_effect for term in plan.terms) else None,
        round(float(constants.flat[np.abs(constants).argmax()]), 3),
    )


def _residuals(plan: Plan) -> tuple[dict[str, tuple[float, ...]], ...]:
    """Return the mean and sd of the residuals at each sampled IMT, for each backbone in order."""
    return tuple(
        {imt: tuple(round(float(x), 3) for x in (one[imt].mean(), one[imt].std())) for imt in one}
        for one in plan.residuals.values()
    )


def _nearby_stations(plan: Plan, drawn: DrawnTerms) -> tuple[NearbyStation, ...]:
    """Describe the stations that sites do not take, at IMTs with records if there are any."""
    by_imt = {imt: exact.at_stations for imt, exact in drawn.exact.items() if exact.at_stations}
    if not by_imt:
        return ()
    recorded = {imt: moments for imt, moments in by_imt.items() if plan.model.records_at(imt)}
    network = plan.model.network
    return describe_nearby(network, plan.sites, drawn.nearby_stations, recorded or by_imt)
