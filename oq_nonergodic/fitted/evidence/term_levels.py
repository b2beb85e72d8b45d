"""The terms of the "paths" preset one by one, at their events, stations, cells or magnitudes.

Its solver predicts at records. So each of those levels is given as a made-up record, whose
covariates are 1.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from oq_nonergodic.geometry import wrap
from oq_nonergodic.inference.record_space.design import RecordDesign
from oq_nonergodic.inference.record_space.posterior import RecordPosterior
from oq_nonergodic.model import magnitudes, rays
from oq_nonergodic.model.network import Network
from oq_nonergodic.model.terms import ANY, CELL, CONSTANT, EVENT, STATION, Term


@dataclass(frozen=True)
class Levels:
    """A term's levels, as a ``design`` with one made-up record for each.

    ``frame`` has their ``lon``, ``lat`` and ``mag``, by label.
    """

    design: RecordDesign
    frame: pd.DataFrame


def _first_rows(term: Term, design: RecordDesign) -> np.ndarray:
    """Return one row of a design for each event, station or pair that a term tells apart."""
    event = design.earthquake * (term.over_events != ANY)
    station = design.station * (term.over_stations != ANY)
    return np.unique(event * len(design.stations) + station, return_index=True)[1]


def _with_magnitudes(design: RecordDesign, mag: np.ndarray) -> RecordDesign:
    """Give each row an event of its own, of some magnitude, and covariates of 1."""
    return replace(
        design,
        events=design.events.take(design.event),
        knots=magnitudes.knot_weights(mag),
        event=np.arange(len(design)),
        covariates=dict.fromkeys(design.covariates, np.ones(len(design))),
    )


def _at_places(network: Network, term: Term, rows: RecordDesign) -> pd.DataFrame:
    """Describe the levels of a term that varies by event, by station or by both."""
    places = network.places
    events = places[EVENT].iloc[rows.events.levels[EVENT][rows.event]]
    stations = places[STATION].iloc[rows.stations.levels[STATION][rows.station]]
    if term.index == STATION:
        return stations[["lon", "lat"]].assign(mag=magnitudes.LARGE)
    frame = events[["lon", "lat"]].assign(mag=events["size"])
    if term.is_pairwise:
        frame["lon"] = wrap(frame["lon"] + wrap(stations["lon"].to_numpy() - frame["lon"]) / 2)
        frame["lat"] = (frame["lat"] + stations["lat"].to_numpy()) / 2
        frame.index = events.index + " to " + stations.index
    return frame


def levels_of(network: Network, term: Term, design: RecordDesign, cell_size: float) -> Levels:
    """Return the levels of a term that some records touch.

    A term of an event is taken at that event's magnitude, and that of a station at M 6. A path term
    is placed half way between its event and its station.
    """
    if term.index == CONSTANT:
        mag = magnitudes.KNOTS if term.across_magnitudes else np.array([np.nan])
        labels = [f"M {knot:g}" for knot in mag] if term.across_magnitudes else [""]
        rows = design.take(np.zeros(len(mag), dtype=int))
        frame = pd.DataFrame({"lon": np.nan, "lat": np.nan, "mag": mag}, labels)
    elif term.index == CELL:
        crossed = np.unique(design.rays.indices)
        one_km = sparse.csr_array(sparse.identity(design.rays.shape[1]))[crossed]
        rows = replace(design.take(np.zeros(len(crossed), dtype=int)), rays=one_km)
        keys = network.levels(CELL)[crossed]
        lon, lat = rays.cell_centre(keys.to_numpy(), cell_size)
        frame = pd.DataFrame({"lon": lon, "lat": lat, "mag": np.nan}, keys.astype(str))
    else:
        rows = design.take(_first_rows(term, design))
        frame = _at_places(network, term, rows)
    return Levels(_with_magnitudes(rows, frame["mag"].fillna(magnitudes.LARGE).to_numpy()), frame)


def term_frame(
    network: Network,
    posterior: RecordPosterior,
    term: Term,
    design: RecordDesign,
    with_sd: bool = True,
) -> pd.DataFrame:
    """Return the frame of `levels_of`, with the term's posterior ``mean`` and ``sd``."""
    levels = levels_of(network, term, design, posterior.structure.cell_size)
    sd = np.sqrt(posterior.variance([term], levels.design)) if with_sd else np.nan
    return levels.frame.assign(mean=posterior.mean([term], levels.design), sd=sd)
