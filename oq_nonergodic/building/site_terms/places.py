"""Which rows of a file of site terms belong to each of a table's sites."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from oq_nonergodic import notices
from oq_nonergodic.errors import InputError, counted, listing
from oq_nonergodic.io.sheets import Sheet, simplify
from oq_nonergodic.tables.sites import SAME_SITE, Sites, shares_position

#: The headers under which a number is a position among the sites, and not a name.
NUMBERS = ("site", "siteindex")


def groups(sheet: Sheet, rows: pd.DataFrame, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
    """Number the file's sites, and return those of its rows and of the table's sites."""
    keys = [name for name in ("lon", "lat", "vs30") if name in rows]
    if "site" in rows and "lon" not in rows:
        return _by_number(sheet, rows, sites)
    if not keys:
        return np.zeros(len(rows), dtype=int), np.zeros(len(sites), dtype=int)
    group = rows.groupby(keys, sort=False).ngroup().to_numpy()
    return group, _by_place(sheet, rows[keys].drop_duplicates(), sites)


def check_numbered(sheet: Sheet, header: str, in_order: bool) -> None:
    """Refuse a column of sites that cannot be their positions in the table."""
    if not (in_order and simplify(header) in NUMBERS):
        raise InputError(
            f"{sheet.path} tells its sites apart by {header!r}, but a table's sites have no names, "
            "and a job or a file of sites can have an order of its own. "
            "Add the columns lon and lat."
        )


def _by_number(sheet: Sheet, rows: pd.DataFrame, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
    """Match sites by number. A table's sites have no names, so a name serves only a lone site."""
    group, labels = pd.factorize(rows["site"].to_numpy())
    order = [0] if len(labels) == len(sites) == 1 else _in_order(list(labels), len(sites))
    if order is None:
        raise InputError(
            f"{sheet.path} has the sites {listing(map(repr, labels))}, and the table "
            f"{counted(len(sites), 'site')}. Number them all in the table's order, or add the "
            "columns lon and lat."
        )
    if "vs30" in rows:
        site = np.argsort(order)[group]
        _check_found(sheet, sites, site[~sites.accepts(site, rows["vs30"].to_numpy())])
    return group, np.array(order)


def _in_order(labels: Sequence[str], count: int) -> list[int] | None:
    """Return where each site is among labels that number them all, from 0 or from 1."""
    for first in (0, 1):
        wanted = [str(first + site) for site in range(count)]
        if sorted(labels) == sorted(wanted):
            return pd.Index(labels).get_indexer(wanted).tolist()
    return None


def _by_place(sheet: Sheet, places: pd.DataFrame, sites: Sites) -> np.ndarray:
    """Find each site by its position, its Vs30 or both, as a job's sites are found in a table."""
    is_placed, anywhere = "lon" in places, np.zeros(len(places))
    lon, lat = places[["lon", "lat"]].to_numpy().T if is_placed else (anywhere, anywhere)
    own = Sites(lon, lat, places["vs30"].to_numpy() if "vs30" in places else anywhere + np.nan)
    if "vs30" not in places and shares_position(sites.lon, sites.lat).any():
        raise InputError(f"Some sites differ only in Vs30. Add a column vs30 to {sheet.path}.")
    distance, place = own.closest(sites.lon * is_placed, sites.lat * is_placed, sites.vs30)
    _check_found(
        sheet, sites, np.flatnonzero((distance > SAME_SITE) | ~own.accepts(place, sites.vs30))
    )
    if unused := len(places) - len(set(place)):
        notices.warn(
            "unused-site-terms", f"The table leaves out {counted(unused, 'site')} of {sheet.path}."
        )
    return place


def _check_found(sheet: Sheet, sites: Sites, missing: np.ndarray) -> None:
    if len(missing):
        named = (f"{sites.name(site)} at {sites.vs30[site]:g} m/s" for site in np.unique(missing))
        raise InputError(
            f"{sheet.path} has no terms for the site {listing(named, 3)}. Every site of a table "
            "needs them: correct its lon, lat and vs30 there, or give it a table of its own."
        )
