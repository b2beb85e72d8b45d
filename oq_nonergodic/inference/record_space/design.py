"""What the covariance needs of each record: its event, station, covariates and ray."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial.distance import cdist

from oq_nonergodic.model import covariates, kernels, magnitudes
from oq_nonergodic.model.network import OWNER, Network, incidence
from oq_nonergodic.model.terms import CELL, EVENT, STATION, Structure


@dataclass(frozen=True)
class Places:
    """Some of a network's events, or of its stations.

    ``points`` has their coordinates. ``levels`` has, by index, each one's row in the network: as an
    event or a station, and as a member of a region if the model has regions.
    """

    points: np.ndarray
    levels: dict[str, np.ndarray]

    def __len__(self) -> int:
        return len(self.points)

    def take(self, chosen: np.ndarray) -> "Places":
        return Places(self.points[chosen], {k: own[chosen] for k, own in self.levels.items()})

    def distances(self, other: "Places") -> np.ndarray:
        return cdist(self.points, other.points)


class Pairs(NamedTuple):
    """Pairs of an ``event`` and a ``station``, by their positions in some places."""

    events: Places
    stations: Places
    event: np.ndarray
    station: np.ndarray


@dataclass(frozen=True)
class RecordDesign:
    """Rows of a structure's design. ``event`` and ``station`` give their positions in the places.

    ``knots`` has the events' weights in magnitude, with axes (event, knot). ``covariates`` has a
    value for each row, by name, and ``rays`` the km in each cell, with axes (row, cell).
    """

    events: Places
    stations: Places
    knots: np.ndarray
    event: np.ndarray
    station: np.ndarray
    covariates: dict[str, np.ndarray]
    rays: sparse.csr_array

    def __len__(self) -> int:
        return len(self.event)

    def take(self, rows: np.ndarray | slice) -> "RecordDesign":
        """Return some rows, with only the places that they use."""
        events, event = np.unique(self.event[rows], return_inverse=True)
        stations, station = np.unique(self.station[rows], return_inverse=True)
        return RecordDesign(
            events=self.events.take(events),
            stations=self.stations.take(stations),
            knots=self.knots[events],
            event=event,
            station=station,
            covariates={name: values[rows] for name, values in self.covariates.items()},
            rays=self.rays[rows],
        )

    @property
    def row_knots(self) -> np.ndarray:
        """The weights in magnitude, with axes (row, knot)."""
        return self.knots[self.event]


def places_of(network: Network, index: str, metric: str) -> Places:
    """Return all of a network's events or stations, without their regions."""
    levels = {index: np.arange(network.size(index))}
    return Places(kernels.coordinates(network, index, metric), levels)


def record_design(
    structure: Structure, network: Network, records: pd.DataFrame
) -> tuple[Network, RecordDesign]:
    """Extend a network by records, and return their design. An event has one magnitude."""
    network, matrices = incidence(structure, network, records)
    places = {index: places_of(network, index, structure.metric) for index in (EVENT, STATION)}
    level = {
        index: network.levels(index).get_indexer(records[f"{index}_id"].to_numpy(dtype=object))
        for index in places
    }
    for index, owner in OWNER.items():
        if index in matrices:
            places[owner].levels[index] = np.full(network.size(owner), -1)
            places[owner].levels[index][level[owner]] = matrices[index].indices
    names = {term.covariate for term in structure.terms}
    design = RecordDesign(
        events=places[EVENT],
        stations=places[STATION],
        knots=magnitudes.knot_weights(network.places[EVENT]["size"].to_numpy()),
        event=level[EVENT],
        station=level[STATION],
        covariates={name: covariates.evaluate(name, records, len(records)) for name in names},
        rays=matrices.get(CELL, sparse.csr_array((len(records), 0))),
    )
    return network, design.take(slice(None))
