"""From records with residuals to a model."""

import logging
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import sparse

from oq_nonergodic import imts, progress
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.fitted.added import AddedRecords, record_numbers
from oq_nonergodic.fitted.borrowing import reference_of
from oq_nonergodic.fitted.model import Fit, Model
from oq_nonergodic.inference.estimation import Estimate, estimate, starting_values
from oq_nonergodic.inference.likelihood import Likelihood
from oq_nonergodic.inference.linear_system import check_size
from oq_nonergodic.inference.statistics import SufficientStatistics
from oq_nonergodic.inference.two_step import estimate_both_steps, estimate_first_step
from oq_nonergodic.model.network import Network, design, with_places
from oq_nonergodic.model.terms import CONSTANT, EVENT, STATION, Hyperparameters, Structure

MIN_RECORDS, MIN_EVENTS = 10, 2
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class FitSettings:
    """How to fit. ``held`` gives, by IMT, fits whose hyperparameters are kept as they are.

    With ``cuts_cells``, their limits on the cells are kept too.
    """

    structure: Structure
    backbone: str
    two_step: bool = False
    held: Mapping[str, Fit] = field(default_factory=dict)
    cuts_cells: bool = False


def _design_matrix(
    structure: Structure, network: Network, records: pd.DataFrame
) -> tuple[Network, sparse.csr_array]:
    """Extend a network by records, and return their whole design matrix on it."""
    check_size(structure, with_places(network, records))
    network, blocks = design(structure, network, records, move=True)
    check_size(structure, network)
    return network, sparse.csr_array(sparse.hstack(list(blocks.values())))


def summarize(
    structure: Structure, network: Network, records: pd.DataFrame, residuals: pd.DataFrame
) -> tuple[Network, dict[str, SufficientStatistics]]:
    """Extend a network by records, and return the statistics of each IMT's residuals on it."""
    network, matrix = _design_matrix(structure, network, records)
    events = network.levels(EVENT).get_indexer(records["event_id"])
    return network, {
        imt: SufficientStatistics.of(matrix, residuals[imt].to_numpy(), events) for imt in residuals
    }


def _held_values(structure: Structure, fit: Fit, imt: str) -> Hyperparameters:
    defaults = starting_values(structure)
    constants = {term.sd for term in structure.terms if term.index == CONSTANT}
    if missing := sorted(set(defaults) - set(fit.values) - constants):
        raise InputError(
            f"The --hyperparameters model has no {listing(missing)} at {imt}. "
            "Use the same preset, or leave those terms out with --without."
        )
    return {name: fit.values.get(name) or default for name, default in defaults.items()}


def _held_fit(settings: FitSettings, network: Network, imt: str, data: SufficientStatistics) -> Fit:
    """Take another model's hyperparameters. A first step that it lacks must still be estimated."""
    structure, held = settings.structure, settings.held[imt]
    values = _held_values(structure, held, imt)
    cell_limit = held.cell_limit if settings.cuts_cells else None
    if not settings.two_step:
        return Fit(Estimate(values, {}), data, None, cell_limit)
    if held.first_step:
        return Fit(Estimate(values, {}), data, values | held.first_step, cell_limit)
    first = estimate_first_step(structure, network, data, values)
    return Fit(Estimate(values, {}, first.converged), data, first.values, cell_limit)


def _estimated_fit(
    settings: FitSettings,
    network: Network,
    imt: str,
    data: SufficientStatistics,
    start: Hyperparameters,
) -> Fit:
    structure = settings.structure
    if data.count < MIN_RECORDS or len(data.events) < MIN_EVENTS:
        raise InputError(
            f"{imt} has {data.count} records of {len(data.events)} events; estimating "
            f"hyperparameters takes at least {MIN_RECORDS} of {MIN_EVENTS}. "
            "Choose other IMTs with --imt, or give --hyperparameters."
        )
    if settings.two_step:
        final, first_step = estimate_both_steps(structure, network, data, start)
        return Fit(final, data, first_step)
    return Fit(estimate(Likelihood(structure, network, structure.terms, data), start), data)


def fit_model(
    settings: FitSettings, records: pd.DataFrame, residuals: pd.DataFrame, quiet: bool = False
) -> Model:
    """Fit every column of ``residuals``, which are ln residuals by IMT with NaN for missing.

    With ``quiet``, there is no progress bar.
    """
    network, statistics = summarize(settings.structure, Network.empty(), records, residuals)
    start, fits = starting_values(settings.structure), {}
    names = sorted(statistics, key=imts.frequency)
    for imt in names if quiet else progress.steps(names, "Fitting IMTs"):
        began, data = time.perf_counter(), statistics[imt]
        if imt in settings.held:
            fit = _held_fit(settings, network, imt, data)
        else:
            fit = _estimated_fit(settings, network, imt, data, start)
        fits[imt], start = fit, fit.values  # the next frequency's are close
        log.debug(
            f"[{len(fits)}/{len(names)}] {imt}: {data.count} records, tau {fit.tau:.3f}, "
            f"phi {fit.phi:.3f} ({time.perf_counter() - began:.1f} s)",
        )
    return Model(settings.structure, network, settings.backbone, fits)


def _check_new_events(model: Model, records: pd.DataFrame, residuals: pd.DataFrame) -> None:
    names = model.network.levels(EVENT)
    for imt in residuals:
        offered = records["event_id"][residuals[imt].notna().to_numpy()]
        if twice := sorted(set(names[model.events_at(imt)]) & set(offered)):
            raise InputError(
                f"The model has already counted {len(twice)} of these events at {imt}: "
                f"{listing(twice)}. Remove their rows, or rename them if they are other "
                "earthquakes."
            )


def update_model(model: Model, records: pd.DataFrame, residuals: pd.DataFrame) -> Model:
    """Add records to a model. The hyperparameters stay as they are.

    They join the statistics of the fitted IMTs. A record with a value at an IMT that borrows
    from those is kept among the model's added records instead, with all its values.
    """
    _check_new_events(model, records, residuals)
    network, matrix = _design_matrix(model.structure, model.network, records)
    model = model.on(network)
    events = network.levels(EVENT).get_indexer(records["event_id"])
    stations = network.levels(STATION).get_indexer(records["station_id"])
    borrowers = [imt for imt in residuals if reference_of(model, imt) not in (imt, None)]
    kept_apart = residuals[borrowers].notna().any(axis=1).to_numpy()

    fits = dict(model.fits)
    for imt in residuals:
        joining = np.where(kept_apart, np.nan, residuals[imt].to_numpy())
        old, new = fits[imt].data, SufficientStatistics.of(matrix, joining, events)
        if new.count:
            fits[imt] = replace(fits[imt], data=old + new if old else new)

    rows = np.flatnonzero(kept_apart)
    if not len(rows):
        return replace(model, fits=fits)
    values = residuals.iloc[rows].dropna(axis=1, how="all").reset_index(drop=True)
    record = record_numbers(events[rows], stations[rows])
    added = AddedRecords(matrix[rows], values, record, np.ones(len(rows)))
    return replace(model, fits=fits, added=model.added + added if model.added else added)
