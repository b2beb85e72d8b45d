"""The sites of a table."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.spatial import cKDTree

from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.geometry import cartesian, wrap
from oq_nonergodic.io.files import PathLike
from oq_nonergodic.io.sheets import numbers, read_sheet, simplify

MAX_SITES = 20_000
#: A job's site is the table's within this distance in km, and this relative difference of Vs30.
SAME_SITE, SAME_VS30 = 0.015, 1e-3
#: The engine rounds coordinates to five decimals, about a metre. Those that round alike are one.
_STEPS_PER_DEGREE = 100_000
_LIMITS = {"lon": (-180, 360), "lat": (-80, 80), "vs30": (30, 6000)}
#: The Vs30 with which a site model leaves a site to the job's override_vs30.
_TO_OVERRIDE = -999
_HEADERS = {"lon": "lon", "longitude": "lon", "lat": "lat", "latitude": "lat", "vs30": "vs30"}


def _rounded(lon: ArrayLike, lat: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Return coordinates as whole steps, with longitudes from 0 to 360 degrees."""
    east, north = (np.rint(np.asarray(x, dtype=float) * _STEPS_PER_DEGREE) for x in (lon, lat))
    return east % (360 * _STEPS_PER_DEGREE), north


def _rounded_points(lon: ArrayLike, lat: ArrayLike) -> np.ndarray:
    east, north = _rounded(lon, lat)
    return cartesian(east / _STEPS_PER_DEGREE, north / _STEPS_PER_DEGREE)


def position_numbers(lon: ArrayLike, lat: ArrayLike) -> np.ndarray:
    """Number the distinct positions of sites in order. Several Vs30 may share a position."""
    east, north = _rounded(lon, lat)
    return pd.factorize(east + 1j * north)[0]


def shares_position(lon: ArrayLike, lat: ArrayLike) -> np.ndarray:
    """Tell which sites have the same position as another."""
    position = position_numbers(lon, lat)
    return np.bincount(position)[position] > 1


def _keys(position: np.ndarray, vs30: ArrayLike) -> np.ndarray:
    """Return keys with axes (site, 1), in which position counts for more than any gap in Vs30."""
    highest = _LIMITS["vs30"][1]
    fraction = np.clip(np.nan_to_num(np.asarray(vs30, dtype=float)), 0, highest) / (4 * highest)
    return (position + fraction)[:, None]


@dataclass(frozen=True)
class Sites:
    """A table's sites, as found in `Table.sites`. `build_tables` takes them too.

    A site is a position and a Vs30, so several may share a position.

    Attributes
    ----------
    lon, lat : ndarray
        In degrees.
    vs30 : ndarray
        In m/s. It is NaN where an imported table accepts any.

    Examples
    --------
    >>> import oq_nonergodic as nonergodic
    >>> sites = nonergodic.read_table("site1.hdf5").sites
    >>> len(sites), sites.name(0), sites.vs30
    (1, '(5.76640, 43.67480)', array([2100.]))
    """

    lon: np.ndarray
    lat: np.ndarray
    vs30: np.ndarray

    def __len__(self) -> int:
        return len(self.lon)

    @cached_property
    def tree(self) -> cKDTree:
        return cKDTree(cartesian(self.lon, self.lat))

    @cached_property
    def position(self) -> np.ndarray:
        """Each site's number among the distinct positions."""
        return position_numbers(self.lon, self.lat)

    @cached_property
    def _position_tree(self) -> cKDTree:
        _, first = np.unique(self.position, return_index=True)
        return cKDTree(_rounded_points(self.lon[first], self.lat[first]))

    @cached_property
    def _key_tree(self) -> cKDTree:
        return cKDTree(_keys(self.position, self.vs30))

    def name(self, site: int) -> str:
        """Return a site's coordinates as text."""
        return f"({self.lon[site]:.5f}, {self.lat[site]:.5f})"

    def sharing(self, site: int) -> np.ndarray:
        """Return the sites at a site's position, itself among them."""
        return np.flatnonzero(self.position == self.position[site])

    def nearest(self, lon: ArrayLike, lat: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Return the distance in km from each position to the nearest site, and one site there."""
        return self.tree.query(cartesian(lon, lat))

    def closest(
        self, lon: ArrayLike, lat: ArrayLike, vs30: ArrayLike
    ) -> tuple[np.ndarray, np.ndarray]:
        """Like `nearest`, but of the sites at the nearest position, take the closest in Vs30.

        The position comes first, so that a wrong Vs30 never selects a neighbour.
        """
        _, position = self._position_tree.query(_rounded_points(lon, lat))
        _, site = self._key_tree.query(_keys(position, vs30))
        return np.linalg.norm(self.tree.data[site] - cartesian(lon, lat), axis=-1), site

    def accepts(self, site: np.ndarray, vs30: ArrayLike) -> np.ndarray:
        """Tell whether some sites were built for these Vs30."""
        expected = self.vs30[site]
        return (np.abs(np.asarray(vs30) - expected) <= SAME_VS30 * expected) | np.isnan(expected)

    def match(self, lon: np.ndarray, lat: np.ndarray, table: str) -> np.ndarray:
        """Return the one site at each position. ``table`` is named if there are none or several."""
        site = self._within_reach(lon, lat, np.zeros(len(lon)), table)
        if len(ambiguous := site[shares_position(self.lon, self.lat)[site]]):
            raise InputError(
                f"{table} has several sites at {self.name(ambiguous[0])}, with a Vs30 of "
                f"{self._vs30_at(ambiguous[0])} m/s. Give the Vs30 too, or the site's number."
            )
        return site

    def find(self, lon: np.ndarray, lat: np.ndarray, vs30: np.ndarray, table: str) -> np.ndarray:
        """Return the site with each position and Vs30. ``table`` is named if there is none."""
        site = self._within_reach(lon, lat, vs30, table)
        if not (accepted := self.accepts(site, vs30)).all():
            i = accepted.argmin()
            raise InputError(
                f"The job gives the site {self.name(site[i])} a Vs30 of {vs30[i]:g} m/s, but "
                f"{table} was built for {self._vs30_at(site[i])} m/s. Correct the job's Vs30, or "
                "rebuild the table."
            )
        return site

    def _within_reach(
        self, lon: np.ndarray, lat: np.ndarray, vs30: np.ndarray, table: str
    ) -> np.ndarray:
        distance, site = self.closest(lon, lat, vs30)
        if (distance > SAME_SITE).any():
            i = distance.argmax()
            raise InputError(
                f"The site ({lon[i]:.5f}, {lat[i]:.5f}) is not in {table}; the nearest is "
                f"{self.name(site[i])}, {distance[i]:.2f} km away. Use the table's coordinates in "
                "the job, or build a table for this site with `oq-nonergodic tables`."
            )
        return site

    def _vs30_at(self, site: int) -> str:
        return listing(f"{vs30:g}" for vs30 in self.vs30[self.sharing(site)])


def make_sites(rows: Sequence[Sequence[float]] | np.ndarray, places: Sequence[str] = ()) -> Sites:
    """Check rows of (lon, lat, vs30). ``places`` says where each row came from, for messages."""
    values = np.array(rows, dtype=float, ndmin=2)
    if values.shape[1] != 3 or not 0 < len(values) <= MAX_SITES:
        raise InputError(
            f"Give 1 to {MAX_SITES:,} sites as longitude, latitude and Vs30, not {len(values):,} "
            f"rows of {values.shape[1]} numbers."
        )
    places = places or [f"Site {i + 1}" for i in range(len(values))]
    if len(unset := np.flatnonzero(values[:, 2] == _TO_OVERRIDE)):
        raise InputError(
            f"{places[unset[0]]}: vs30 is {_TO_OVERRIDE}. Give a Vs30 in m/s, or give the job.ini "
            "whose override_vs30 fills it in."
        )
    for column, (name, (low, high)) in zip(values.T, _LIMITS.items(), strict=True):
        if len(bad := np.flatnonzero(~((column >= low) & (column <= high)))):
            value = "missing or not a number" if np.isnan(column[bad[0]]) else f"{column[bad[0]]:g}"
            raise InputError(
                f"{places[bad[0]]}: {name} is {value}. It must be from {low} to {high}, in "
                "degrees or m/s, with longitude before latitude."
            )
    sites = Sites(wrap(values[:, 0]), values[:, 1], values[:, 2])
    _check_distinct(sites, places)
    return sites


def _check_distinct(sites: Sites, places: Sequence[str]) -> None:
    order = np.lexsort((sites.vs30, sites.position))
    lower, upper = order[:-1], order[1:]
    same = (sites.position[lower] == sites.position[upper]) & sites.accepts(
        lower, sites.vs30[upper]
    )
    if same.any():
        first, second = sorted([lower[same][0], upper[same][0]])
        raise InputError(
            f"{places[first]} and {places[second]} are the same site: {sites.name(first)}, with "
            f"a Vs30 of {sites.vs30[first]:g} m/s. Remove one."
        )


def read_sites(path: PathLike) -> Sites:
    """Read a CSV or xlsx file with the columns lon, lat and vs30, like the engine's site model."""
    sheet = read_sheet(path, lambda cell: simplify(cell) in _HEADERS)
    names = [_HEADERS.get(simplify(header)) for header in sheet.headers]
    if unclear := [name for name in _LIMITS if names.count(name) != 1]:
        raise InputError(
            f"{path} needs exactly one column for {listing(unclear)}; its headers are "
            f"{listing(sheet.headers)}."
        )
    values, _ = numbers(sheet, [names.index(name) for name in _LIMITS])
    return make_sites(values, [f"{path}, line {line}" for line in sheet.lines])
