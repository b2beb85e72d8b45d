"""Predictions for records: the adjustment, and its epistemic and aleatory spread."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.fitted.borrowing import group_of, imt_groups
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.fitted.moments import Designs, Predictor
from oq_nonergodic.geometry import great_circle
from oq_nonergodic.model.network import SAME_PLACE, SYNTHETIC, Network, design, positions
from oq_nonergodic.model.terms import EVENT, STATION


def check_places(model: Model, records: pd.DataFrame, index: str) -> None:
    """Refuse records that use one of the model's identifiers for another place."""
    known = model.network.places[index].reindex(records[f"{index}_id"].to_numpy(dtype=object))
    lon, lat = positions(records, index)
    moved = great_circle(known["lon"].to_numpy(), known["lat"].to_numpy(), lon, lat)
    if len(names := known.index[moved > SAME_PLACE[index]].unique()):
        raise InputError(
            f"The model has the {index} {listing(names)} up to {np.nanmax(moved):.0f} km from "
            f"where these rows put it. Correct the position, or rename the {index}."
        )


def with_known_stations(model: Model, records: pd.DataFrame) -> pd.DataFrame:
    """Give the model's identifier to stations that stand, under another name, on one of its own."""
    check_places(model, records, STATION)
    known, names = model.network.levels(STATION), records["station_id"].to_numpy(dtype=object)
    match = model.network.stations_at(*positions(records, STATION), records["vs30"].to_numpy())
    renamed = (match >= 0) & (known.get_indexer(names) < 0)
    return records.assign(station_id=np.where(renamed, known.to_numpy()[match], names))


def _new_event_design(model: Model, records: pd.DataFrame) -> tuple[Network, Designs]:
    """Return the repeatable terms' designs, with every epicentre taken for a new event."""
    lon, lat = positions(records, EVENT)
    epicentre, _ = pd.factorize(lon + 1j * lat)
    new_events = [f"{SYNTHETIC}{number}" for number in epicentre]
    records = with_known_stations(model, records).assign(event_id=new_events)
    network, blocks = design(model.structure, model.network, records)
    return network, {term: blocks[term.block] for term in model.structure.repeatable}


def mean_adjustments(model: Model, records: pd.DataFrame, names: Sequence[str]) -> np.ndarray:
    """Return the posterior mean adjustment of records, with axes (IMT, record)."""
    network, designs = _new_event_design(model, records)
    means: dict[str, np.ndarray] = {}
    for group in imt_groups(model, names):
        predictor = Predictor(model, group, network, designs, means_only=True)
        means |= {imt: predictor.at(imt).total_mean for imt in group.imts}
    return np.array([means[imt] for imt in names])


def predict_records(model: Model, records: pd.DataFrame, imt: str) -> pd.DataFrame:
    """Predict records of new events, in ln units relative to the backbone."""
    imt = model.find(imt)
    network, designs = _new_event_design(model, records)
    moments = Predictor(model, group_of(model, imt), network, designs).at(imt)
    columns = {
        "adjustment": moments.total_mean,
        "epistemic_sd": moments.total_sd,
        "aleatory_sd": np.hypot(model.fits[imt].tau, model.fits[imt].phi),
    }
    return pd.DataFrame(columns, index=records.index)
