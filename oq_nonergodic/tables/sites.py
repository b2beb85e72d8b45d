"""The sites of a table."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import cKDTree

from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.geometry import cartesian, wrap
from oq_nonergodic.io.files import PathLike
from oq_nonergodic.io.sheets import numbers, read_sheet, simplify

MAX_SITES = 20_000
#: A job's site is the table's within this distance in km, and this relative difference of Vs30.
SAME_SITE, SAME_VS30 = 0.015, 1e-3
_LIMITS = {"lon": (-180, 360), "lat": (-80, 80), "vs30": (30, 6000)}
_HEADERS = {"lon": "lon", "longitude": "lon", "lat": "lat", "latitude": "lat", "vs30": "vs30"}


@dataclass(frozen=True)
class Sites:
    """A table's sites, as found in `Table.sites`. `build_tables` takes them too.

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

    def name(self, site: int) -> str:
        """Return a site's coordinates as text."""
        return f"({self.lon[site]:.5f}, {self.lat[site]:.5f})"

    def nearest(self, lon: ArrayLike, lat: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Return the distance in km from each position to the nearest site, and that site."""
        return self.tree.query(cartesian(lon, lat))

    def match(self, lon: np.ndarray, lat: np.ndarray, table: str) -> np.ndarray:
        """Return the site at each position. ``table`` is named if there is none."""
        distance, site = self.nearest(lon, lat)
        if (distance > SAME_SITE).any():
            i = distance.argmax()
            raise InputError(
                f"The site ({lon[i]:.5f}, {lat[i]:.5f}) is not in {table}; the nearest is "
                f"{self.name(site[i])}, {distance[i]:.2f} km away. Use the table's coordinates in "
                "the job, or build a table for this site with `oq-nonergodic tables`."
            )
        return site

    def find(self, lon: np.ndarray, lat: np.ndarray, vs30: np.ndarray, table: str) -> np.ndarray:
        """Like `match`, but check each site's Vs30 too."""
        site = self.match(lon, lat, table)
        expected = self.vs30[site]
        accepted = (np.abs(vs30 - expected) <= SAME_VS30 * expected) | np.isnan(expected)
        if not accepted.all():
            i = accepted.argmin()
            raise InputError(
                f"The job gives the site {self.name(site[i])} a Vs30 of {vs30[i]:g} m/s, but "
                f"{table} was built for {expected[i]:g} m/s. Correct the job's Vs30, or rebuild "
                "the table."
            )
        return site


def make_sites(rows: Sequence[Sequence[float]] | np.ndarray, places: Sequence[str] = ()) -> Sites:
    """Check rows of (lon, lat, vs30). ``places`` says where each row came from, for messages."""
    values = np.array(rows, dtype=float, ndmin=2)
    if values.shape[1] != 3 or not 0 < len(values) <= MAX_SITES:
        raise InputError(
            f"Give 1 to {MAX_SITES:,} sites as longitude, latitude and Vs30, not {len(values):,} "
            f"rows of {values.shape[1]} numbers."
        )
    places = places or [f"Site {i + 1}" for i in range(len(values))]
    for column, (name, (low, high)) in zip(values.T, _LIMITS.items(), strict=True):
        if len(bad := np.flatnonzero(~((column >= low) & (column <= high)))):
            value = "missing or not a number" if np.isnan(column[bad[0]]) else f"{column[bad[0]]:g}"
            raise InputError(
                f"{places[bad[0]]}: {name} is {value}. It must be from {low} to {high}, in "
                "degrees or m/s, with longitude before latitude."
            )
    sites = Sites(wrap(values[:, 0]), values[:, 1], values[:, 2])
    distance, nearest = sites.tree.query(sites.tree.data, 2)
    if len(twins := np.flatnonzero(distance[:, 1] <= 2 * SAME_SITE)):
        first, second = sorted(nearest[twins[0]])
        raise InputError(
            f"{places[first]} and {places[second]} are within {2000 * SAME_SITE:.0f} m of each "
            "other. Remove one, or give each a table of its own."
        )
    return sites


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
