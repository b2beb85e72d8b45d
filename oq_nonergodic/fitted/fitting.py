"""Fitting a model to records with residuals: its hyperparameters and evidence at each IMT."""

import logging
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import pandas as pd

from oq_nonergodic import imts, progress
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.fitted.evidence.records import KeptRecords
from oq_nonergodic.fitted.model import Fit, Model
from oq_nonergodic.fitted.term_space.summaries import design_matrix, summarize, tapered_statistics
from oq_nonergodic.inference.estimation import Estimate, estimate
from oq_nonergodic.inference.likelihood import Likelihood
from oq_nonergodic.inference.priors import starting_values
from oq_nonergodic.inference.record_space.design import record_design
from oq_nonergodic.inference.record_space.estimation import estimate_from_records
from oq_nonergodic.inference.statistics import SufficientStatistics
from oq_nonergodic.inference.two_step import estimate_both_steps, estimate_first_step
from oq_nonergodic.model.network import Network, incidence
from oq_nonergodic.model.terms import Hyperparameters, Structure

MIN_RECORDS, MIN_EVENTS = 10, 2
#: Fits one IMT, from some hyperparameters at which to start.
_ImtFitter = Callable[[str, Hyperparameters], Fit]
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class FitSettings:
    """What to fit, and how.

    At the IMTs in ``held``, the hyperparameters are those of the given fit, and are not estimated.
    With ``cuts_cells``, the model also takes those fits' `Fit.cell_limit`. ``backbones`` has the
    GSIM of each of the structure's tectonic classes, if it has several.
    """

    structure: Structure
    backbone: str
    two_step: bool = False
    held: Mapping[str, Fit] = field(default_factory=dict)
    cuts_cells: bool = False
    backbones: Mapping[str, str] = field(default_factory=dict)


def _held_values(structure: Structure, fit: Fit, imt: str) -> Hyperparameters:
    """Return a held fit's hyperparameters. A constant that it lacks takes its usual prior sd."""
    defaults = starting_values(structure)
    constants = {term.sd for term in structure.terms if term.is_coefficient}
    if missing := sorted(set(defaults) - set(fit.values) - constants):
        raise InputError(
            f"The --hyperparameters model has no {listing(missing)} at {imt}. "
            "Use the same preset, or leave those terms out with --without."
        )
    return {name: fit.values.get(name) or default for name, default in defaults.items()}


def _held_fit(settings: FitSettings, network: Network, imt: str, data: SufficientStatistics) -> Fit:
    """Return a fit with another model's hyperparameters.

    A two-step fit also needs those of its first regression. If the other model was fitted jointly
    it has none, so they are estimated, with its spatial terms' sds and lengths held.
    """
    structure, held = settings.structure, settings.held[imt]
    values = _held_values(structure, held, imt)
    cell_limit = held.cell_limit if settings.cuts_cells else None
    if not settings.two_step:
        return Fit(Estimate(values, {}), data, None, cell_limit)
    if held.first_step:
        return Fit(Estimate(values, {}), data, values | held.first_step, cell_limit)
    first = estimate_first_step(structure, network, data, values)
    return Fit(Estimate(values, {}, first.converged), data, first.values, cell_limit)


def _check_enough(imt: str, data: SufficientStatistics) -> None:
    if data.count < MIN_RECORDS or len(data.events) < MIN_EVENTS:
        raise InputError(
            f"{imt} has {data.count} records of {len(data.events)} events; estimating "
            f"hyperparameters takes at least {MIN_RECORDS} of {MIN_EVENTS}. "
            "Choose other IMTs with --imt, or give --hyperparameters."
        )


def _estimated_fit(
    settings: FitSettings,
    network: Network,
    imt: str,
    data: SufficientStatistics,
    start: Hyperparameters,
) -> Fit:
    structure = settings.structure
    _check_enough(imt, data)
    if settings.two_step:
        final, first_step = estimate_both_steps(structure, network, data, start)
        return Fit(final, data, first_step)
    return Fit(estimate(Likelihood(structure, network, structure.terms, data), start), data)


def _in_term_space(
    settings: FitSettings, records: pd.DataFrame, residuals: pd.DataFrame
) -> tuple[Model, _ImtFitter]:
    """Return a model without fits, and a function that fits an IMT from sufficient statistics."""
    network, statistics = summarize(settings.structure, Network.empty(), records, residuals)

    def fit(imt: str, start: Hyperparameters) -> Fit:
        if imt in settings.held:
            return _held_fit(settings, network, imt, statistics[imt])
        return _estimated_fit(settings, network, imt, statistics[imt], start)

    return Model(settings.structure, network, settings.backbone, {}), fit


def _in_record_space(
    settings: FitSettings, records: pd.DataFrame, residuals: pd.DataFrame
) -> tuple[Model, _ImtFitter]:
    """Return a model without fits, and a function that fits an IMT from the records themselves.

    Where sds depend on magnitude, each trial of the hyperparameters weights the records anew, so no
    fixed statistics serve the search. Once it ends the weights are known, and every preset but
    "paths" keeps only the statistics of the weighted records.
    """
    structure = settings.structure
    kept = KeptRecords.of(records, residuals).located(structure)
    records = kept.records
    if structure.keeps_records:
        network, matrix = incidence(structure, Network.empty(), records)[0], None
    else:
        network, matrix = design_matrix(structure, Network.empty(), records)
    _, every_record = record_design(structure, network, records)

    def fit(imt: str, start: Hyperparameters) -> Fit:
        column, rows, data = residuals[imt].to_numpy(), kept.rows_at(imt), kept.counts(network, imt)
        if imt in settings.held and data.count:
            held = settings.held[imt]
            values = _held_values(structure, held, imt)
            by_class = {name: held.estimate.sigma_log_sds[name] for name in structure.classes}
            estimated = Estimate(
                values, {}, sigma_log_sd=held.estimate.sigma_log_sd, sigma_log_sds=by_class
            )
        else:
            _check_enough(imt, data)
            own = every_record.take(rows)
            estimated = estimate_from_records(structure, own, column[rows], start, imt)
        if matrix is not None:
            data = tapered_statistics(structure, network, matrix, records, column, estimated.values)
        return Fit(estimated, data)

    model = Model(structure, network, settings.backbone, {}, backbones=dict(settings.backbones))
    return replace(model, kept=kept) if structure.keeps_records else model, fit


def fit_model(
    settings: FitSettings, records: pd.DataFrame, residuals: pd.DataFrame, quiet: bool = False
) -> Model:
    """Fit every column of ``residuals``, which are ln residuals by IMT with NaN for missing.

    With ``quiet``, there is no progress bar.
    """
    structure = settings.structure
    prepare = _in_record_space if structure.tapers or structure.classes else _in_term_space
    model, fit_imt = prepare(settings, records, residuals)
    start, fits = starting_values(structure), {}
    names = sorted(residuals, key=imts.frequency)
    for imt in names if quiet else progress.steps(names, "Fitting IMTs"):
        began = time.perf_counter()
        fits[imt] = fit = fit_imt(imt, start)
        start = fit.values  # the next frequency's are close
        log.debug(
            f"[{len(fits)}/{len(names)}] {imt}: {residuals[imt].count()} records, tau "
            f"{fit.tau:.3f}, phi {fit.phi:.3f} ({time.perf_counter() - began:.1f} s)",
        )
    return replace(model, fits=fits)
