"""Adding records to a model."""

from dataclasses import replace

import numpy as np
import pandas as pd

from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.fitted.borrowing import reference_of
from oq_nonergodic.fitted.evidence.later_records import AddedRecords, record_numbers
from oq_nonergodic.fitted.evidence.records import KeptRecords
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.fitted.summaries import design_matrix, tapered_statistics
from oq_nonergodic.model.network import (
    Network,
    incidence,
)
from oq_nonergodic.model.terms import EVENT, STATION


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


def _with_more_records(model: Model, new: KeptRecords) -> Model:
    """Keep more records. The network is the one that a fit of them all would have."""
    assert model.kept is not None
    kept = model.kept + new
    network, _ = incidence(model.structure, Network.empty(), kept.records)
    fits = {imt: replace(fit, data=kept.counts(network, imt)) for imt, fit in model.fits.items()}
    return replace(model, network=network, fits=fits, kept=kept)


def update_model(model: Model, records: pd.DataFrame, residuals: pd.DataFrame) -> Model:
    """Add records to a model. The hyperparameters stay as they are.

    They join the statistics of the fitted IMTs. A record with a value at an IMT that borrows
    from those is kept among the model's added records instead, with all its values.
    """
    _check_new_events(model, records, residuals)
    if model.kept:
        return _with_more_records(model, KeptRecords.of(records, residuals))
    network, matrix = design_matrix(model.structure, model.network, records)
    model = model.on(network)
    events = network.levels(EVENT).get_indexer(records["event_id"])
    stations = network.levels(STATION).get_indexer(records["station_id"])
    borrowers = [imt for imt in residuals if reference_of(model, imt) not in (imt, None)]
    kept_apart = residuals[borrowers].notna().any(axis=1).to_numpy()

    fits = dict(model.fits)
    for imt in residuals:
        joining = np.where(kept_apart, np.nan, residuals[imt].to_numpy())
        old, values = fits[imt].data, fits[imt].values
        new = tapered_statistics(model.structure, network, matrix, records, joining, values)
        if new.count:
            fits[imt] = replace(fits[imt], data=old + new if old else new)

    rows = np.flatnonzero(kept_apart)
    if not len(rows):
        return replace(model, fits=fits)
    apart = residuals.iloc[rows].dropna(axis=1, how="all").reset_index(drop=True)
    record = record_numbers(events[rows], stations[rows])
    added = AddedRecords(matrix[rows], apart, record, np.ones(len(rows)))
    return replace(model, fits=fits, added=model.added + added if model.added else added)
