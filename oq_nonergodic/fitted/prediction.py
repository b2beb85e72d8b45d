"""Predictions for records: the adjustment, and its epistemic and aleatory spread."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.fitted.classes import split_by_class
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.geometry import great_circle
from oq_nonergodic.model.closest_points import with_closest_points
from oq_nonergodic.model.network import SAME_PLACE, SYNTHETIC, positions
from oq_nonergodic.model.terms import STATION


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
    """Rename the records' stations that are one of the model's under another name.

    They are recognized by position and Vs30, and then share that station's site-specific term.
    """
    check_places(model, records, STATION)
    known, names = model.network.levels(STATION), records["station_id"].to_numpy(dtype=object)
    match = model.network.stations_at(*positions(records, STATION), records["vs30"].to_numpy())
    renamed = (match >= 0) & (known.get_indexer(names) < 0)
    return records.assign(station_id=np.where(renamed, known.to_numpy()[match], names))


def _as_new_events(model: Model, records: pd.DataFrame) -> pd.DataFrame:
    """Rename the records' events, so that none is taken for an earthquake of the model.

    A prediction is for a future earthquake. Rows with the same epicentre become one event, unless
    their magnitudes differ and the model's terms depend on magnitude. Large ruptures are placed
    before that, since two that start at one epicentre may run different ways.
    """
    what_differs = ["event_lon", "event_lat"] + ["mag"] * model.evidence.terms_follow_magnitude
    numbers = records.groupby(what_differs, sort=False).ngroup()
    new_events = [f"{SYNTHETIC}{number}" for number in numbers]
    if model.structure.locates_records:
        records = with_closest_points(records.assign(event_id=records.get("event_id", new_events)))
    return with_known_stations(model, records).assign(event_id=new_events)


def mean_adjustments(
    model: Model, records: pd.DataFrame, names: Sequence[str], correlated: bool = True
) -> np.ndarray:
    """Return the posterior mean adjustment of records, with axes (IMT, record).

    Unless they are ``correlated``, the IMTs borrow nothing from each other.
    """
    means = np.empty((len(names), len(records)))
    for own, rows in split_by_class(model, records):
        new_events = _as_new_events(own, records.iloc[rows])
        means[:, rows] = own.evidence.means(new_events, names, correlated)
    return means


def predict_records(model: Model, records: pd.DataFrame, imt: str) -> pd.DataFrame:
    """Predict records of new events, in ln units relative to their backbone."""
    imt, (mean, sd, aleatory_sd) = model.find(imt), np.empty((3, len(records)))
    for own, rows in split_by_class(model, records):
        new_events = _as_new_events(own, records.iloc[rows])
        mean[rows], sd[rows] = own.evidence.mean_and_sd(new_events, imt)
        aleatory_sd[rows] = np.hypot(*own.fits[imt].tau_and_phi(new_events["mag"].to_numpy()))
    columns = {"adjustment": mean, "epistemic_sd": sd, "aleatory_sd": aleatory_sd}
    return pd.DataFrame(columns, index=records.index)
