"""From records with residuals to a model."""

import logging
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import sparse

from oq_nonergodic import imts
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.model.added import AddedRecords, record_numbers
from oq_nonergodic.model.borrowing import donor_of
from oq_nonergodic.model.estimation import Estimate, estimate, starting_values
from oq_nonergodic.model.likelihood import Likelihood
from oq_nonergodic.model.model import (
    Fit,
    Model,
    first_step_terms,
    second_step_terms,
    solve_first_step,
)
from oq_nonergodic.model.network import Network, design, with_places
from oq_nonergodic.model.statistics import Statistics
from oq_nonergodic.model.system import check_size
from oq_nonergodic.model.terms import CONSTANT, EVENT, STATION, Hyperparameters, Structure

MIN_RECORDS, MIN_EVENTS = 10, 2
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Method:
    """How to fit. ``held`` gives, by IMT, fits whose hyperparameters are kept as they are."""

    structure: Structure
    backbone: str
    two_step: bool = False
    held: Mapping[str, Fit] = field(default_factory=dict)
    cell_limits: Mapping[str, float] = field(default_factory=dict)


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
) -> tuple[Network, dict[str, Statistics]]:
    """Extend a network by records, and return the statistics of each IMT's residuals on it."""
    network, matrix = _design_matrix(structure, network, records)
    events = network.levels(EVENT).get_indexer(records["event_id"])
    return network, {
        imt: Statistics.of(matrix, residuals[imt].to_numpy(), events) for imt in residuals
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


def _two_steps(
    method: Method, network: Network, data: Statistics, start: Hyperparameters, held: Fit | None
) -> tuple[Estimate, Hyperparameters]:
    """Estimate both regressions. Held kernels still leave the first step's sigmas to find."""
    structure = method.structure
    if held and held.first_step:
        return Estimate(start, {}), {**start, **held.first_step}
    kernel = {name for t in structure.terms if t.spatial for name in (t.sd, t.length)}
    likelihood = Likelihood(structure, network, first_step_terms(structure), data)
    first = estimate(likelihood, start, kernel if held else ())
    if held:
        return Estimate(start, {}, first.converged), first.values
    _, left = solve_first_step(structure, network, data, first.values)
    second = estimate(
        Likelihood(structure, network, second_step_terms(structure), left), first.values
    )
    unconstrained = (
        *(name for name in first.unconstrained if name in kernel),
        *second.unconstrained,
    )
    converged = first.converged and second.converged
    return Estimate(
        second.values, first.log_sd | second.log_sd, converged, unconstrained
    ), first.values


def _fit_one(
    method: Method, network: Network, imt: str, data: Statistics, start: Hyperparameters
) -> Fit:
    structure, held, first_step = method.structure, method.held.get(imt), None
    if held:
        start = _held_values(structure, held, imt)
    elif data.count < MIN_RECORDS or len(data.events) < MIN_EVENTS:
        raise InputError(
            f"{imt} has {data.count} records of {len(data.events)} events; estimating "
            f"hyperparameters takes at least {MIN_RECORDS} of {MIN_EVENTS}. "
            "Choose other IMTs with --imt, or give --hyperparameters."
        )
    if method.two_step:
        found, first_step = _two_steps(method, network, data, start, held)
    elif held:
        found = Estimate(start, {})
    else:
        found = estimate(Likelihood(structure, network, structure.terms, data), start)
    return Fit(found, data, first_step, method.cell_limits.get(imt))


def fit_model(
    method: Method, records: pd.DataFrame, residuals: pd.DataFrame, quiet: bool = False
) -> Model:
    """Fit every column of ``residuals``, which are ln residuals by IMT with NaN for missing."""
    network, statistics = summarize(method.structure, Network.empty(), records, residuals)
    start, fits = starting_values(method.structure), {}
    for imt in sorted(statistics, key=imts.frequency):
        began = time.perf_counter()
        fits[imt] = _fit_one(method, network, imt, statistics[imt], start)
        start = fits[imt].values  # the next frequency's are close
        log.log(
            logging.DEBUG if quiet else logging.INFO,
            "[%d/%d] %s: %d records, tau %.3f, phi %.3f (%.1f s)",
            len(fits),
            len(statistics),
            imt,
            statistics[imt].count,
            fits[imt].tau,
            fits[imt].phi,
            time.perf_counter() - began,
        )
    return Model(method.structure, network, method.backbone, fits)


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
    events, stations = (network.levels(i).get_indexer(records[f"{i}_id"]) for i in (EVENT, STATION))
    borrowing = [imt for imt in residuals if donor_of(model, imt) not in (imt, None)]
    apart = residuals[borrowing].notna().any(axis=1).to_numpy()
    fits, added = dict(model.fits), model.added
    for imt in residuals:
        values = np.where(apart, np.nan, residuals[imt].to_numpy())
        if (new := Statistics.of(matrix, values, events)).count:
            old = fits[imt].data
            fits[imt] = replace(fits[imt], data=old + new if old else new)
    if len(rows := np.flatnonzero(apart)):
        kept = residuals.iloc[rows].dropna(axis=1, how="all").reset_index(drop=True)
        record = record_numbers(events[rows], stations[rows])
        more = AddedRecords(matrix[rows], kept, record, np.ones(len(rows)))
        added = added + more if added else more
    return replace(model, fits=fits, added=added)
