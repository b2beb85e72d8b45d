"""The file of `--site-terms`: a mean and an sd by frequency, period or IMT, and by site."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from oq_nonergodic import imts, notices
from oq_nonergodic.building.request.routes import Route
from oq_nonergodic.building.site_terms.curves import Curve, SiteTerms, is_fourier
from oq_nonergodic.errors import InputError, counted, listing
from oq_nonergodic.io.files import PathLike
from oq_nonergodic.io.sheets import Sheet, numbers, read_sheet, simplify
from oq_nonergodic.tables.sites import SAME_SITE, Sites, shares_position

_AXES = ("frequency", "period", "imt")
#: The headers under which a number is a position among the sites, and not a name.
_NUMBERS = ("site", "siteindex")
_SPELLINGS = {
    "frequency": [name + unit for name in ("frequency", "freq", "f") for unit in ("", "hz")],
    "period": [name + unit for name in ("period", "t") for unit in ("", "s", "sec")],
    "imt": ["imt"],
    "mean": ["mean", "meanln", "lnmean", "meanlnunits"],
    "sd": [
        spelling
        for name in ("sd", "sigma", "std", "stdev", "stddev", "standarddeviation")
        for spelling in (name, f"{name}ln", f"ln{name}", f"{name}lnunits")
    ],
    "lon": ["lon", "longitude"],
    "lat": ["lat", "latitude"],
    "vs30": ["vs30", "vs30ms"],
    "site": [*_NUMBERS, "siteid", "sitename", "customsiteid", "station"],
}
_HEADERS = {spelling: name for name, spellings in _SPELLINGS.items() for spelling in spellings}
#: The headers under which a file of sites may number them.
_LABELS = {*_SPELLINGS["site"], "id", "sid", "sids", "index", "name", "no", "number"}
_LIMITS = {
    "frequency": (1e-3, 1e3, "Hz"),
    "period": (0, 1e3, "s, with 0 for PGA"),
    "mean": (-5, 5, "ln units"),
    "sd": (0, 5, "ln units"),
    "lon": (-180, 360, "degrees"),
    "lat": (-90, 90, "degrees"),
    "vs30": (30, 6000, "m/s"),
}


def read_site_terms(path: PathLike, sites: Sites, route: Route, in_order: bool) -> SiteTerms:
    """Read a CSV or xlsx file, which must have terms for each of a table's sites.

    It may number them only if they are ``in_order``, as the user listed them.
    """
    sheet = read_sheet(path, lambda cell: simplify(cell) in _HEADERS)
    columns = _columns(sheet)
    rows = _rows(sheet, columns)
    if "site" in columns and "lon" not in columns and len(sites) > 1:
        _check_numbered(sheet, sheet.headers[columns["site"]], in_order)
    rows["imt"] = _imts(sheet, rows, route)
    group_of_row, group_of_site = _groups(sheet, rows, sites)
    used, curve_of_site = np.unique(group_of_site, return_inverse=True)
    rows_of = rows.groupby(group_of_row).indices
    curves = [_curve(sheet, rows.iloc[rows_of[group]], len(rows_of) > 1) for group in used]
    terms = SiteTerms(curves, curve_of_site, sheet.provenance)
    if not (route.through_rvt and terms.are_fourier):
        terms.at(route.ordinates)  # which refuses, before any sampling, what they do not reach
    return terms


def numbers_rows_otherwise(sites_file: PathLike) -> bool:
    """Tell whether a file of sites numbers them, and not row by row from 0 or from 1."""
    sheet = read_sheet(sites_file, lambda cell: simplify(cell) in _HEADERS)
    labels = [i for i, header in enumerate(sheet.headers) if simplify(header) in _LABELS]
    steps = numbers(sheet, labels)[0].T - np.arange(len(sheet.lines))
    return any(np.isfinite(one).any() and set(one) not in ({0}, {1}) for one in steps)


def _columns(sheet: Sheet) -> dict[str, int]:
    names = [_HEADERS.get(simplify(header)) for header in sheet.headers]
    columns = {name: names.index(name) for name in _SPELLINGS if name in names}
    is_placed = "lon" in columns or "lat" in columns
    repeated = [
        name for name in columns if names.count(name) > 1 and not (is_placed and name == "site")
    ]
    missing = [name for name in ("mean", "sd", *("lon", "lat") * is_placed) if name not in columns]
    if repeated or missing or sum(axis in columns for axis in _AXES) != 1:
        raise InputError(
            f"{sheet.path} needs exactly one column for "
            f"{listing(repeated + missing) or 'frequency, period or imt'}; its headers are "
            f"{listing(sheet.headers, 20)}. Write, say, lon, lat, period, mean, sd, with the last "
            "two in ln units."
        )
    if unknown := [h for h, name in zip(sheet.headers, names, strict=True) if h and not name]:
        notices.warn(
            "unused-columns", f"passing over the columns {listing(map(repr, unknown))}.", sheet.path
        )
    return columns


def _rows(sheet: Sheet, columns: dict[str, int]) -> pd.DataFrame:
    """Return each row's numbers and texts, and its line in the file."""
    texts = {name: sheet.cells[:, column] for name, column in columns.items()}
    numeric = [name for name in columns if name in _LIMITS]
    values, _ = numbers(sheet, [columns[name] for name in numeric])
    rows = pd.DataFrame(texts | dict(zip(numeric, values.T, strict=True))).assign(line=sheet.lines)
    if "period" in rows:
        rows.loc[[text.upper() == "PGA" for text in texts["period"]], "period"] = 0.0
    for name in numeric:
        low, high, unit = _LIMITS[name]
        if len(bad := np.flatnonzero(~rows[name].between(low, high))):
            raise InputError(
                f"{sheet.path}, line {sheet.lines[bad[0]]}: {name} is {texts[name][bad[0]]!r}. It "
                f"must be a number from {low:g} to {high:g}, in {unit}."
            )
    return rows


def _imts(sheet: Sheet, rows: pd.DataFrame, route: Route) -> list[str]:
    """Return each row's IMT. A frequency is EAS's and a period SA's, if the table can use those."""
    if "imt" in rows:
        names = [_imt(sheet, text, line, route) for text, line in rows[["imt", "line"]].to_numpy()]
        if route.through_rvt and len(set(map(is_fourier, names))) > 1:
            raise InputError(f"{sheet.path} has both EAS and other IMTs. Keep one kind.")
        return names
    takes_fourier = route.through_rvt or any(map(is_fourier, route.imts))
    takes_response = not all(map(is_fourier, route.imts))
    if "frequency" in rows and takes_fourier:
        return [f"EAS({hertz:.6g})" for hertz in rows["frequency"]]
    if "frequency" in rows:
        notices.warn(
            "site-terms-as-sa",
            f"Taking the frequencies in {sheet.path} for those of SA's oscillators.",
        )
        return [f"SA({1 / hertz:.6g})" for hertz in rows["frequency"]]
    if takes_response:
        return [f"SA({period:.6g})" if period else "PGA" for period in rows["period"]]
    notices.warn(
        "site-terms-as-eas",
        f"Taking the terms in {sheet.path} for those of EAS, at 1 over each period.",
    )
    return [f"EAS({1 / period:.6g})" if period else "PGA" for period in rows["period"]]


def _imt(sheet: Sheet, text: str, line: int, route: Route) -> str:
    """Return a row's IMT. A misprint is refused, since that IMT would silently be interpolated."""
    own = imts.find(text, route.imts)
    try:
        return imts.standard(text) if own is None else route.imts[own]
    except InputError as error:
        raise InputError(f"{sheet.path}, line {line}: {error}") from None


def _curve(sheet: Sheet, rows: pd.DataFrame, is_one_of_many: bool) -> Curve:
    if (repeats := rows["imt"].duplicated(keep=False)).any():
        same = rows[rows["imt"] == rows["imt"][repeats].iloc[0]]
        raise InputError(
            f"{sheet.path}, lines {listing(same['line'], 4)}: one site has "
            f"{same['imt'].iloc[0]} more than once. Keep one row, or tell the sites apart by lon, "
            "lat and vs30."
        )
    origin = sheet.path + (f", from line {rows['line'].iloc[0]}," if is_one_of_many else "")
    return Curve(tuple(rows["imt"]), rows[["mean", "sd"]].to_numpy(float), origin)


def _groups(sheet: Sheet, rows: pd.DataFrame, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
    """Number the file's sites, and return those of its rows and of the table's sites."""
    keys = [name for name in ("lon", "lat", "vs30") if name in rows]
    if "site" in rows and "lon" not in rows:
        return _by_number(sheet, rows, sites)
    if not keys:
        return np.zeros(len(rows), dtype=int), np.zeros(len(sites), dtype=int)
    group = rows.groupby(keys, sort=False).ngroup().to_numpy()
    return group, _by_place(sheet, rows[keys].drop_duplicates(), sites)


def _check_numbered(sheet: Sheet, header: str, in_order: bool) -> None:
    if not (in_order and simplify(header) in _NUMBERS):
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
