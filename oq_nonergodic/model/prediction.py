"""Predictions for records: the adjustment, and its epistemic and aleatory spread."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.geometry import great_circle
from oq_nonergodic.model.borrowing import families
from oq_nonergodic.model.model import Model
from oq_nonergodic.model.moments import Predictor
from oq_nonergodic.model.network import SYNTHETIC, Network, design
from oq_nonergodic.model.terms import EVENT, STATION, Term

#: Rows with one identifier may place a station or an event this far apart, in km.
SAME_PLACE = {STATION: 2.0, EVENT: 10.0}


def check_places(model: Model, records: pd.DataFrame, index: str) -> None:
    """Refuse records that use one of the model's identifiers for another place."""
    known = model.network.places[index].reindex(records[f"{index}_id"].to_numpy(dtype=object))
    lon, lat = (records[f"{index}_{axis}"].to_numpy() for axis in ("lon", "lat"))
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
    columns = (records[name].to_numpy() for name in ("station_lon", "station_lat", "vs30"))
    match = model.network.stations_at(*columns)
    renamed = (match >= 0) & (known.get_indexer(names) < 0)
    return records.assign(station_id=np.where(renamed, known.to_numpy()[match], names))


def _new_event_design(
    model: Model, records: pd.DataFrame
) -> tuple[Network, dict[Term, sparse.csr_array]]:
    epicentre = pd.factorize(
        records["event_lon"].to_numpy() + 1j * records["event_lat"].to_numpy()
    )[0]
    records = with_known_stations(model, records).assign(
        event_id=[f"{SYNTHETIC}{i}" for i in epicentre]
    )
    network, blocks = design(model.structure, model.network, records)
    return network, {term: blocks[term.block] for term in model.structure.repeatable}


def mean_adjustments(model: Model, records: pd.DataFrame, names: Sequence[str]) -> np.ndarray:
    """Return the posterior mean adjustment of records, with axes (IMT, record)."""
    network, designs = _new_event_design(model, records)
    means: dict[str, np.ndarray] = {}
    for family in families(model, names):
        predictor = Predictor(model, family, network, designs, means_only=True)
        means |= {imt: predictor.at(imt).total_mean for imt in family.members}
    return np.array([means[imt] for imt in names])


def predict_records(model: Model, records: pd.DataFrame, imt: str) -> pd.DataFrame:
    """Predict records of new events, in ln units relative to the backbone."""
    imt = model.find(imt)
    network, designs = _new_event_design(model, records)
    moments = Predictor(model, next(families(model, [imt])), network, designs).at(imt)
    columns = {
        "adjustment": moments.total_mean,
        "epistemic_sd": np.sqrt(moments.total_variance),
        "aleatory_sd": np.hypot(model.fits[imt].tau, model.fits[imt].phi),
    }
    return pd.DataFrame(columns, index=records.index)
