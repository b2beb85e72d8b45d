"""The levels that terms are indexed by, and the design matrices of records on them.

Records are a data frame with ``event_id``, ``event_lon``, ``event_lat``, ``station_id``,
``station_lon``, ``station_lat``, and the covariates' quantities under the engine's names.
A prediction is a design matrix too, on a network extended by the new events and stations.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import cKDTree

from oq_nonergodic.geometry import cartesian, wrap
from oq_nonergodic.model import covariates, rays
from oq_nonergodic.model.closest_points import CLOSEST
from oq_nonergodic.model.terms import (
    CELL,
    CONSTANT,
    EVENT,
    SITE_REGION,
    SOURCE_REGION,
    STATION,
    Block,
    Structure,
)

#: A site is a recording station within this distance in km and this ln ratio of Vs30.
STATION_DISTANCE, STATION_VS30 = 0.1, 0.1
#: Rows with one identifier may place a station or an event this far apart, in km.
SAME_PLACE = {STATION: 2.0, EVENT: 10.0}
#: A station is near a site within this distance in km. So many of the nearest are named.
NEARBY, _MOST_NEARBY = 5.0, 3
#: Starts the identifiers that we make up. Users' identifiers are stripped of white space.
SYNTHETIC = " "
OWNER = {SOURCE_REGION: EVENT, SITE_REGION: STATION}
_PLACE_COLUMNS = ["lon", "lat", "size", "records"]
#: What the ``size`` of a place is.
_SIZE = {EVENT: "mag", STATION: "vs30"}


@dataclass(frozen=True)
class Network:
    """The levels of every index. Extending a network keeps the old levels where they were.

    ``places`` holds a frame for events and one for stations, indexed by identifier: the mean
    ``lon``, ``lat`` and ``size`` (magnitude or Vs30) over their ``records``. ``labels`` holds
    the keys of the cells and the names of the regions.
    """

    places: dict[str, pd.DataFrame]
    labels: dict[str, pd.Index]

    @classmethod
    def empty(cls) -> "Network":
        frame = pd.DataFrame(np.empty((0, 4)), pd.Index([], dtype=object), _PLACE_COLUMNS)
        labels = {index: pd.Index([], dtype=object) for index in OWNER}
        return cls({EVENT: frame, STATION: frame}, {**labels, CELL: pd.Index([], dtype=np.int64)})

    def levels(self, index: str) -> pd.Index:
        """Return the labels of an index's levels, in their order."""
        if index == CONSTANT:
            return pd.Index([0])
        return self.places[index].index if index in self.places else self.labels[index]

    def size(self, index: str) -> int:
        return len(self.levels(index))

    def with_labels(self, index: str, labels: np.ndarray) -> "Network":
        """Append those cells or regions that are new."""
        old = self.labels[index]
        new = pd.Index(pd.unique(labels), dtype=old.dtype).difference(old)
        return Network(self.places, {**self.labels, index: pd.Index([*old, *new], dtype=old.dtype)})

    def _stations_within(self, lon: np.ndarray, lat: np.ndarray, reach: float) -> list[list[int]]:
        """Return the stations within ``reach`` km of each position, the nearest first."""
        stations, points = self.places[STATION], cartesian(lon, lat)
        if not len(stations):
            return [[] for _ in points]
        tree = cKDTree(cartesian(stations["lon"], stations["lat"]))
        return [
            sorted(near, key=lambda level: np.linalg.norm(tree.data[level] - point))
            for point, near in zip(points, tree.query_ball_point(points, reach), strict=True)
        ]

    def stations_at(self, lon: np.ndarray, lat: np.ndarray, vs30: np.ndarray) -> np.ndarray:
        """Return the station that each site coincides with, or -1. The most recorded wins."""
        station_vs30, records = self.places[STATION][["size", "records"]].to_numpy().T
        found = np.full(len(lon), -1)
        for site, near in enumerate(self._stations_within(lon, lat, STATION_DISTANCE)):
            alike = [i for i in near if abs(np.log(station_vs30[i] / vs30[site])) <= STATION_VS30]
            found[site] = max(sorted(alike), key=lambda level: records[level], default=-1)
        return found

    def stations_near(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        """Return rows of (site, station): each site's nearest stations, and its most recorded."""
        records, pairs = self.places[STATION]["records"].to_numpy(), []
        for site, near in enumerate(self._stations_within(lon, lat, NEARBY)):
            most_recorded = sorted(near, key=lambda level: -records[level])[:1]
            pairs += [(site, level) for level in dict.fromkeys(near[:_MOST_NEARBY] + most_recorded)]
        return np.array(pairs, dtype=int).reshape(-1, 2)


def _merged(old: pd.DataFrame, records: pd.DataFrame, index: str, move: bool) -> pd.DataFrame:
    """Add records to the running means, so that the order of the records does not matter."""
    identifiers = records[f"{index}_id"].to_numpy(dtype=object)
    columns = [f"{index}_lon", f"{index}_lat", _SIZE[index]]
    new = pd.DataFrame(records[columns].to_numpy(float), identifiers, _PLACE_COLUMNS[:3])
    new = new.assign(records=1.0)
    if not move:
        new = new[~new.index.isin(old.index)]
    level, names = pd.factorize(np.concatenate([old.index.to_numpy(), new.index.to_numpy()]))
    rows = np.vstack([old.to_numpy(), new.to_numpy()])
    values, weights = rows[:, :3], rows[:, 3]

    # Averaging the offsets from each level's first row works across the antimeridian too.
    _, first_rows = np.unique(level, return_index=True)
    offsets = values - values[first_rows][level]
    offsets[:, 0] = wrap(offsets[:, 0])
    count = np.bincount(level, weights)
    mean_offsets = [np.bincount(level, column * weights) / count for column in offsets.T]
    means = values[first_rows] + np.column_stack(mean_offsets)
    table = np.column_stack([means, count])
    return pd.DataFrame(table, pd.Index(names, dtype=object), _PLACE_COLUMNS)


def positions(records: pd.DataFrame, index: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the longitude and latitude of each record's event or station."""
    return records[f"{index}_lon"].to_numpy(), records[f"{index}_lat"].to_numpy()


def source_positions(records: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Return where each record's path starts: at its closest point if it has one."""
    if CLOSEST[0] not in records:
        return positions(records, EVENT)
    lon, lat = records[CLOSEST].to_numpy().T
    return lon, lat


def region_labels(structure: Structure, index: str, records: pd.DataFrame) -> np.ndarray:
    """Name each record's region.

    An event or station outside them all is a region of its own, with the prior's uncertainty.
    The future events outside share one region, so that their uncertainty does not average out.
    """
    owner, regions = OWNER[index], structure.regions[index]
    lon, lat = positions(records, owner)
    points, inverse = np.unique(lon + 1j * lat, return_inverse=True)
    found = regions.locate(points.real, points.imag)[inverse]
    names = records[f"{owner}_id"].astype(object)
    if owner == EVENT:
        names = names.mask(names.str.startswith(SYNTHETIC), SYNTHETIC)
    outside = "outside: " + names.to_numpy(dtype=object)
    return np.where(found >= 0, np.array(regions.names, dtype=object)[found], outside)


def _entries(
    structure: Structure, index: str, records: pd.DataFrame
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the row, the level's label and the weight of each entry of an index's matrix."""
    if index == CELL:
        source, station = source_positions(records), positions(records, STATION)
        return rays.trace(source, station, records["rrup"].to_numpy(), structure.cell_size)
    if index == CONSTANT:
        labels = np.zeros(len(records), dtype=int)
    elif index in OWNER:
        labels = region_labels(structure, index, records)
    else:
        labels = records[f"{index}_id"].to_numpy(dtype=object)
    return np.arange(len(records)), labels, np.ones(len(records))


def with_places(network: Network, records: pd.DataFrame, move: bool = False) -> Network:
    """Append new events and stations. With ``move``, the records also refine known positions."""
    places = {index: _merged(old, records, index, move) for index, old in network.places.items()}
    return Network(places, network.labels)


def incidence(
    structure: Structure, network: Network, records: pd.DataFrame, move: bool = False
) -> tuple[Network, dict[str, sparse.csr_array]]:
    """Extend a network by records, and return each index's matrix with axes (record, level).

    The entries are ones, or for cells the lengths in km.
    """
    network = with_places(network, records, move)
    matrices = {}
    for index in dict.fromkeys(term.index for term in structure.terms):
        row, labels, weight = _entries(structure, index, records)
        if index in network.labels:
            network = network.with_labels(index, labels)
        column = network.levels(index).get_indexer(labels)
        shape = len(records), network.size(index)
        matrices[index] = sparse.csr_array((weight, (row, column)), shape=shape)
    return network, matrices


def design(
    structure: Structure, network: Network, records: pd.DataFrame, move: bool = False
) -> tuple[Network, dict[Block, sparse.csr_array]]:
    """Like `incidence`, but by block, with each row multiplied by the block's covariate."""
    network, matrices = incidence(structure, network, records, move)
    return network, {
        (index, name): scale_rows(matrices[index], covariates.evaluate(name, records, len(records)))
        for index, name in structure.blocks
    }


def selection(network: Network, index: str, levels: np.ndarray) -> sparse.csr_array:
    """Return a design matrix whose rows each pick one level, such as one station's value."""
    entries = np.ones(len(levels)), (np.arange(len(levels)), levels)
    return sparse.csr_array(entries, shape=(len(levels), network.size(index)))


def scale_rows(matrix: sparse.csr_array, factors: np.ndarray) -> sparse.csr_array:
    """Multiply each row of a sparse matrix by a factor."""
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def block_columns(structure: Structure, network: Network) -> dict[Block, slice]:
    """Return each block's columns in the whole design matrix."""
    ends = np.cumsum([0] + [network.size(index) for index, _ in structure.blocks])
    return {block: slice(ends[i], ends[i + 1]) for i, block in enumerate(structure.blocks)}


def column_count(structure: Structure, network: Network) -> int:
    """Return the width of the whole design matrix."""
    return sum(network.size(index) for index, _ in structure.blocks)


def moved_columns(structure: Structure, old: Network, new: Network) -> tuple[np.ndarray, int]:
    """Return where the design's columns lie on an extended network, and how many it has there."""
    before, after = block_columns(structure, old), block_columns(structure, new)
    moved = [
        after[block].start + np.arange(part.stop - part.start) for block, part in before.items()
    ]
    return np.concatenate(moved), column_count(structure, new)
