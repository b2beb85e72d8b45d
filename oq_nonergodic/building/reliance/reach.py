"""How far a model's records reach at a table's IMTs: in magnitude, and towards each site."""

import numpy as np
import pandas as pd

from oq_nonergodic import imts
from oq_nonergodic.building.plan import Plan
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.fitted.support import supported_magnitudes
from oq_nonergodic.geometry import great_circle
from oq_nonergodic.model.network import NEARBY
from oq_nonergodic.model.terms import EVENT, STATION
from oq_nonergodic.tables.layouts.terms import reference_rupture
from oq_nonergodic.tables.origin import Reach, SiteRecords
from oq_nonergodic.tables.table import FEW_SITES


def reach_by_imt(plan: Plan) -> dict[str, Reach]:
    """Return the `Reach` of each IMT. One that is made of several has the least of theirs."""
    supported, reach = supported_magnitudes(plan.model), {}
    records = _records(plan.model) if len(plan.sites) <= FEW_SITES else None
    for imt in plan.imts:
        fitted = _fitted_imts(plan, imt)
        magnitudes = [supported[name] or 0.0 for name in fitted]
        reach[imt] = Reach(
            magnitude=round(min(magnitudes), 3),
            sites=() if records is None else _at_sites(plan, _at_imts(plan.model, records, fitted)),
            has_rrup=plan.model.kept is not None,
        )
    return reach


def _fitted_imts(plan: Plan, imt: str) -> list[str]:
    """Return the model's IMTs behind one of the table's.

    Through random vibration theory, an oscillator counts with the nearest frequency with records.
    """
    ordinates = plan.route.ordinates_of(imt)
    if not plan.rvt:
        return [name for ordinate in ordinates for name in plan.route.period_weights[ordinate]]
    recorded = list(filter(plan.model.records_at, plan.sampled_imts)) or plan.sampled_imts
    own, wanted = (np.log(list(map(imts.frequency, names))) for names in (recorded, ordinates))
    return [recorded[nearest] for nearest in np.abs(wanted[:, None] - own).argmin(axis=1)]


def _records(model: Model) -> pd.DataFrame | None:
    """Return each record's event, station and Rrup, or None if the model cannot tell them.

    A model that holds no records still knows which station recorded which event. Its Rrup is then
    that of a point at the reference depth under the epicentre.
    """
    if model.kept:
        own, levels = model.kept.own(model.structure).records, model.network.levels
        places = {
            index: levels(index).get_indexer(own[f"{index}_id"]) for index in (EVENT, STATION)
        }
        return pd.DataFrame(places | {"rrup": own["rrup"]})
    pairs = model.evidence.catalogue().recorded.drop_duplicates()
    if pairs.empty:
        return None
    event, station = (model.network.places[i].iloc[pairs[i]] for i in (EVENT, STATION))
    ends = (place[axis].to_numpy() for place in (event, station) for axis in ("lon", "lat"))
    return pairs.assign(rrup=reference_rupture(great_circle(*ends), np.nan)["rrup"])


def _at_imts(model: Model, records: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Keep the records that have a value at all of some IMTs, as far as the model can tell."""
    if model.kept:
        residuals = model.kept.own(model.structure).residuals
        return records[residuals[list(set(names))].notna().all(axis=1)]
    return records[np.all([records[EVENT].isin(model.events_at(imt)) for imt in names], axis=0)]


def _at_sites(plan: Plan, records: pd.DataFrame) -> tuple[SiteRecords, ...]:
    stations, found = plan.model.network.places[STATION], []
    for lon, lat, taken in zip(plan.sites.lon, plan.sites.lat, plan.stations, strict=True):
        away = great_circle(stations["lon"].to_numpy(), stations["lat"].to_numpy(), lon, lat)
        own = records[records[STATION].isin([taken, *np.flatnonzero(away <= NEARBY)])]
        nearest = round(float(own["rrup"].min()), 1) if len(own) else None
        found.append(SiteRecords(records=len(own), stations=own[STATION].nunique(), km=nearest))
    return tuple(found)
