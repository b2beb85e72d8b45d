"""What the covariance needs of each record: its event, station, covariates and ray."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial.distance import cdist

from oq_nonergodic.model import covariates, kernels, magnitudes
from oq_nonergodic.model.classes import CLASS, prefixes
from oq_nonergodic.model.closest_points import CLOSEST
from oq_nonergodic.model.fading import IN_FULL
from oq_nonergodic.model.network import OWNER, Network, incidence
from oq_nonergodic.model.terms import CELL, EVENT, SEQUENCE, STATION, Structure, Term


@dataclass(frozen=True)
class Places:
    """Some of a network's events, or of its stations.

    ``points`` has their coordinates. ``levels`` has, by index, each one's row in the network: as an
    event or a station, and as a member of a region or a sequence if the model has those. A large
    earthquake may be among the events several times, once for each of its records' closest points.
    """

    points: np.ndarray
    levels: dict[str, np.ndarray]

    def __len__(self) -> int:
        return len(self.points)

    def take(self, chosen: np.ndarray) -> "Places":
        return Places(self.points[chosen], {k: own[chosen] for k, own in self.levels.items()})

    def followed_by(self, other: "Places") -> "Places":
        """Return both sets of places as one, with the levels that both have."""
        shared = self.levels.keys() & other.levels.keys()
        levels = {index: np.r_[self.levels[index], other.levels[index]] for index in shared}
        return Places(np.vstack([self.points, other.points]), levels)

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
    ``fading`` is the weight at each knot with which predictions from these rows take the constants.
    ``prefix`` has that of each row's tectonic class, or is None if all are of the predicted class.
    """

    events: Places
    stations: Places
    knots: np.ndarray
    event: np.ndarray
    station: np.ndarray
    covariates: dict[str, np.ndarray]
    rays: sparse.csr_array
    fading: np.ndarray = field(default_factory=IN_FULL.copy)
    prefix: np.ndarray | None = None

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
            fading=self.fading,
            prefix=None if self.prefix is None else self.prefix[rows],
        )

    @property
    def has_other_classes(self) -> bool:
        """Whether any row is of another tectonic class than the predicted one."""
        return self.prefix is not None and bool((self.prefix != "").any())

    @property
    def rows_by_class(self) -> dict[str, np.ndarray]:
        """The rows of each tectonic class that has any, by its prefix."""
        if self.prefix is None:
            return {"": np.arange(len(self))}
        return {str(one): np.flatnonzero(self.prefix == one) for one in np.unique(self.prefix)}

    def takes(self, term: Term, prefix: str = "") -> np.ndarray:
        """Tell which rows have a term of the class with some prefix: by default, the predicted."""
        if term.is_shared:
            return np.ones(len(self), dtype=bool)
        return np.full(len(self), not prefix) if self.prefix is None else self.prefix == prefix

    def covariate_of(self, term: Term, prefix: str = "") -> np.ndarray:
        """Return what that class's term multiplies in each row: zero in the rows that lack it."""
        return self.covariates[term.covariate] * self.takes(term, prefix)

    def at_magnitude_knots(self, weights: np.ndarray) -> "RecordDesign":
        """Return the rows with all their events at one magnitude, given by its knots' weights."""
        return replace(self, knots=np.tile(weights, (len(self.events), 1)))

    @property
    def earthquake(self) -> np.ndarray:
        """Each row's event in the network, whichever of its points the row starts from."""
        return self.events.levels[EVENT][self.event]

    @property
    def row_knots(self) -> np.ndarray:
        """The weights in magnitude, with axes (row, knot)."""
        return self.knots[self.event]


def places_of(network: Network, index: str, metric: str) -> Places:
    """Return all of a network's events or stations, without their regions."""
    levels = {index: np.arange(network.size(index))}
    return Places(kernels.coordinates(network, index, metric), levels)


def _at_closest_points(
    events: Places, event: np.ndarray, records: pd.DataFrame, metric: str
) -> tuple[Places, np.ndarray]:
    """Add a place for each closest point that is no epicentre, and return each record's place."""
    closest = records[CLOSEST].to_numpy()
    moved = (closest != records[["event_lon", "event_lat"]].to_numpy()).any(axis=1)
    distinct, point = np.unique(np.c_[event, closest][moved], axis=0, return_inverse=True)
    points = kernels.coordinates_of(distinct[:, 1], distinct[:, 2], metric, events.points[0, 0])
    added = Places(points, events.take(distinct[:, 0].astype(int)).levels)
    place = event.copy()
    place[moved] = len(events) + point.ravel()
    return events.followed_by(added), place


def _prefix(structure: Structure, records: pd.DataFrame) -> np.ndarray | None:
    """Return `RecordDesign.prefix`. Records that name no class are of the predicted one."""
    if not (structure.classes and CLASS in records):
        return None
    by_class = prefixes(structure)
    return np.array([by_class[name] for name in records[CLASS]], dtype=str)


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
    if SEQUENCE in records:
        places[EVENT].levels[SEQUENCE] = np.full(network.size(EVENT), -1)
        places[EVENT].levels[SEQUENCE][level[EVENT]] = records[SEQUENCE]
    if CLOSEST[0] in records:
        places[EVENT], level[EVENT] = _at_closest_points(
            places[EVENT], level[EVENT], records, structure.metric
        )
    mag = network.places[EVENT]["size"].to_numpy()[places[EVENT].levels[EVENT]]
    names = {term.covariate for term in structure.terms}
    design = RecordDesign(
        events=places[EVENT],
        stations=places[STATION],
        knots=magnitudes.knot_weights(mag),
        event=level[EVENT],
        station=level[STATION],
        covariates={name: covariates.evaluate(name, records, len(records)) for name in names},
        rays=matrices.get(CELL, sparse.csr_array((len(records), 0))),
        prefix=_prefix(structure, records),
    )
    return network, design.take(slice(None))
