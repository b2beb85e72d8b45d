"""Resolving a table's request into its plan: the one place where options are settled.

It reads the inputs, asks the engine about the backbone, chooses what the options leave open, and
refuses what the model cannot give. All that comes before any term is drawn.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from oq_nonergodic import imts
from oq_nonergodic.building.plan import Plan, RvtInputs
from oq_nonergodic.building.request import routes
from oq_nonergodic.building.request.options import (
    MAX_DISTANCE,
    NET,
    PARTS,
    WHOLE,
    DefaultRange,
    TableOptions,
)
from oq_nonergodic.building.request.routes import Route
from oq_nonergodic.building.request.table_request import GivenModel, TableRequest
from oq_nonergodic.building.request.unused import Reasons, check_used, unused_by_model
from oq_nonergodic.building.sampling import nine_branches
from oq_nonergodic.building.stations import station_sites, stations_of
from oq_nonergodic.building.table_imts.psa_residuals import fit_psa_residuals
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.fitted.storage import model_path, parse_model
from oq_nonergodic.io import hdf5
from oq_nonergodic.io.files import as_list, read_bytes
from oq_nonergodic.io.provenance import Provenance, provenance_of
from oq_nonergodic.model.terms import Term
from oq_nonergodic.records.flatfile import FlatfileReader
from oq_nonergodic.records.reading import Reading
from oq_nonergodic.residuals import recordings
from oq_nonergodic.residuals.corrections import residuals_against
from oq_nonergodic.tables.sites import Sites, make_sites
from oq_nonergodic.workflows.tables.backbones import (
    checked_backbone,
    defined_averages,
    ergodic_spectrum,
    fitted_periods,
)
from oq_nonergodic.workflows.tables.classes import for_request
from oq_nonergodic.workflows.tables.given_sigma import given_sigma
from oq_nonergodic.workflows.tables.inputs import describe_site_term, own_site_terms, table_sites

#: The grid's default step in degrees.
_SPACING, _RVT_SPACING = 0.1, 0.2
#: A job's default magnitudes: all those of a shallow earthquake that the engine computes.
_JOB_MAGNITUDES = (2.5, 9.5)
#: A job's default Fourier spectrum, where the engine lacks the model's own backbone.
_JOB_SHAPE = "BA18"


class Planner:
    """Resolves one request.

    It reads the model and chooses the route only once, although a job asks all its planners for
    their `unused_options` before it asks any for its `plan`.
    """

    def __init__(self, request: TableRequest) -> None:
        self.request = request
        model, self.model_file = _read_model(request.model)
        self.model = for_request(model, request)
        self.backbone = request.backbone or self.model.backbone

    def unused_options(self) -> Reasons:
        """Return the options that cannot act on this table, and why."""
        return unused_by_model(self.request, self.model, self._route)

    def plan(self) -> Plan:
        """Return the plan. The order of these lines is that of the refusals and the warnings."""
        request, model = self.request, self.model
        options = _with_the_jobs_choices(request)
        sites, route = _sites(request, model), self._route
        if request.job is None:  # a job needs an option to act on only one of its tables
            check_used(options, request.shape, [self.unused_options()])
        site_terms = own_site_terms(request, sites, route)
        backbone = checked_backbone(self.backbone, route.imts, sites.vs30[0])
        rvt = self._rvt_inputs() if route.through_rvt else None
        residuals, are_new = self._residuals()
        terms = _sampled_terms(model, options)
        if options.nine_branches:
            nine_branches.check(terms, route)
        return Plan(
            options=options,
            model=model,
            model_file=self.model_file,
            backbone=backbone,
            residuals=residuals,
            has_new_residuals=are_new,
            sites=sites,
            route=route,
            rvt=rvt,
            is_anchored=_is_anchored(rvt, options),
            terms=terms,
            weights=realization_weights(options),
            site_term=describe_site_term(options, site_terms, route),
            own_site_terms=site_terms,
            shares_site_terms=bool(request.job and request.job.shares_site_terms),
            sigma_branches=given_sigma(request, backbone, route),
            stations=stations_of(model.network, sites, options.stations),
            radius=options.radius_for(len(sites)),
            spacing=options.spacing or (_RVT_SPACING if rvt else _SPACING),
            lookup=options.lookup_for(len(sites)),
            layout=_layout(model, route, options.layout_for(len(sites))),
            insists_on_net=options.layout == NET and "layout" in options.explicit,
        )

    @cached_property
    def _route(self) -> Route:
        """The table's IMTs, and how the model gives each."""
        request, model = self.request, self.model
        wanted, has_shape = routes.requested(request.imts), request.shape is not None
        lacks_backbone = request.backbone is None and routes.needs_rvt(model, wanted, has_shape)
        averages = defined_averages(
            self.backbone, [] if lacks_backbone else routes.to_average(model, wanted)
        )
        route = routes.choose_route(model, wanted, averages, has_shape)
        if lacks_backbone:
            raise InputError(
                "Response spectra need a PSA backbone: add, say, --backbone AbrahamsonEtAl2014."
            )
        if request.psa_residuals:
            _check_psa_residuals_apply(model, route)
        fitted = [imt for imt in route.imts if imts.is_average(imt) and imt not in averages]
        return replace(route, fitted_periods=fitted_periods(model.backbone, self.backbone, fitted))

    def _spectral_shape(self) -> str:
        """Return the name of the ergodic Fourier spectrum that the terms adjust."""
        request, model = self.request, self.model
        is_all_fourier = all(imts.family(imt) == "EAS" for imt in model.fits)
        if request.job and request.shape is None and is_all_fourier:
            try:
                ergodic_spectrum(model.backbone)
            except InputError:
                return _JOB_SHAPE
        return request.shape or model.backbone

    def _rvt_inputs(self) -> RvtInputs:
        request, model, names = self.request, self.model, self._route.ordinates
        shape = self._spectral_shape()
        spectrum, frequencies = ergodic_spectrum(shape), routes.rvt_frequencies(model, names)
        if not request.psa_residuals:
            return RvtInputs(frequencies, spectrum, shape, {}, None)
        reader = FlatfileReader(request.psa_residuals, _reading_at(names, request.reading))
        flatfile = recordings.residuals(reader, self.backbone, model.structure.needs)
        recordings.report_dropped(flatfile, None)
        records, residuals = flatfile.records, flatfile.values.set_axis(names, axis=1)
        correlated = not request.options.independent_frequencies
        fits = fit_psa_residuals(model, spectrum, frequencies, records, residuals, correlated)
        return RvtInputs(frequencies, spectrum, shape, fits, flatfile.provenance)

    def _residuals(self) -> tuple[Mapping[str, pd.DataFrame], bool]:
        """Return `Plan.residuals`, and whether they were computed anew."""
        model, job, route = self.model, self.request.job, self._route
        if not model.evidence.serves_other_backbones:
            return {}, False
        if route.through_rvt or self.request.options.same_terms:
            _, as_fitted = model.evidence.backbone_records()
            return {model.backbone: as_fitted}, False
        others, zones = (job.backbones, job.attenuation_zones) if job else ((), lambda: None)
        return residuals_against(model, self.backbone, route.own_imts, others, zones), True


def realization_weights(options: TableOptions) -> np.ndarray:
    """Return the logic-tree weight of each realization that a fitted model's table will have."""
    if options.nine_branches:
        return nine_branches.WEIGHTS
    return np.full(options.realizations, 1 / options.realizations)


def _read_model(model: GivenModel) -> tuple[Model, Provenance]:
    if isinstance(model, Model):
        return model, {}
    path = model_path(model)
    data = read_bytes(path, hdf5.MAX_BYTES)
    return parse_model(data, path), provenance_of(path, data)


def _with_the_jobs_choices(request: TableRequest) -> TableOptions:
    """Return the options, with a job's distance and with all the magnitudes that it may have."""
    options, job = request.options, request.job
    if job is None:
        return options
    if job.max_distance > MAX_DISTANCE:
        raise InputError(
            f"The job's maximum_distance is {job.max_distance:g} km, and a table reaches "
            f"{MAX_DISTANCE:g}. Lower it in the job, or with --param maximum_distance=KM."
        )
    is_default = isinstance(options.magnitude_range, DefaultRange)
    return replace(
        options,
        max_distance=max(job.max_distance, 1.0),
        magnitude_range=_JOB_MAGNITUDES if is_default else options.magnitude_range,
    )


def _sites(request: TableRequest, model: Model) -> Sites:
    if request.sites is None and (stations := request.options.stations):
        return make_sites(station_sites(model.network, stations), stations)
    return table_sites(request)


def _sampled_terms(model: Model, options: TableOptions) -> tuple[Term, ...]:
    terms = model.structure.repeatable
    if not options.samples_site_term:
        terms = tuple(term for term in terms if not term.site_specific)
    if options.site_terms_replace == WHOLE:
        terms = tuple(term for term in terms if not term.is_site_effect)
    if not terms:
        raise InputError(
            "The model has only a site-specific term or site effect, which these options remove."
        )
    return terms


def _layout(model: Model, route: Route, preferred: str) -> str:
    """Net grids need parts that are at the table's own IMTs."""
    layout = routes.own_layout(model)
    return preferred if layout == PARTS and not (route.through_rvt or route.derived) else layout


def _check_psa_residuals_apply(model: Model, route: Route) -> None:
    if not route.through_rvt:
        raise InputError("--psa-residuals is for PGA and SA from an EAS model. Drop it.")
    if model.evidence.follows_own_records:
        raise InputError(
            "--psa-residuals would give too small a sigma, since a model of paths follows its own "
            "records closely. Fit paths to the PSA flatfile itself, or give --sigma."
        )
    if route.averages:
        raise InputError(
            f"--psa-residuals fits PGA and SA, not {listing(route.averages)}. Build a table of its "
            "own for that, with --sigma."
        )


def _reading_at(names: list[str], reading: Reading | None) -> Reading:
    """Return how to read the flatfile of PSA residuals, which is needed at all the table's IMTs."""
    reading = reading or Reading()
    chosen = [imts.standard(imt) for imt in as_list(reading.imts)]
    if chosen and (others := [imt for imt in names if imts.find(imt, chosen) is None]):
        raise InputError(
            f"The reading's imts leave out {listing(others)}, and psa_residuals are fitted at each "
            "of the table's IMTs. Drop them from the reading."
        )
    return replace(reading, imts=names)


def _is_anchored(rvt: RvtInputs | None, options: TableOptions) -> bool:
    """Tell whether response spectra from Fourier terms are to keep their backbone's variance.

    A published sigma, or one fitted to PSA residuals, is the scatter around the factors as random
    vibration theory gives them. So either of those turns the anchoring off.
    """
    as_published = options.fourier_variance or options.has_published_sigma
    return rvt is not None and not (as_published or rvt.psa_fits)
