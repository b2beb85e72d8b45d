"""The engine's amplification CSV, as site terms.

Its factor over the reference rock gives the mean, ln factor, and its sigma the aleatory sd. The
engine takes both as linear in the level, and site terms are linear in ln level. So knots are added
between the file's levels until the two agree.
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from oq_nonergodic import notices
from oq_nonergodic.building.given_files import columns as given
from oq_nonergodic.building.given_files.knots import KnotsByImt, clashing
from oq_nonergodic.building.site_terms import levels
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.io.sheets import Sheet, simplify
from oq_nonergodic.tables.sites import Sites

#: Its headers, other than the IMTs and their sigmas.
HEADERS = {"ampcode": "ampcode", "level": "level", "frommag": "from_mag", "fromrrup": "from_rrup"}
_LIMITS = {
    "level": (0, 1e5, "the IMT's unit"),
    "from_mag": (0, 11, "moment magnitude"),
    "from_rrup": (0, 1e5, "km"),
}
_FACTOR, _SIGMA = (0.001, 100, "the ratio of soil to rock, and not its ln"), (0, 5, "ln units")
_REFERENCE = re.compile(r"vs30[_ ]?ref\s*[=:]\s*(\d+(?:[.,]\d+)?(?:e\+?\d+)?)", re.IGNORECASE)
_OF_SIGMA = re.compile(r"sigma[_ ]*(.+)", re.IGNORECASE)
#: An unknown header like these is a misprint, or a column that would change the result.
_NEARLY = re.compile(r"^(?:sa|pg|eas|avgsa|sig|sd|std|from)|level|branch|weight|mean|aleator|vs30")
#: The relative error of the factor and of sigma in the middle of a step. A sigma under
#: `_SMALL_SIGMA` may err as much as that one.
_TOLERANCE, _SMALL_SIGMA = 0.0015, 0.05

#: Each site's ``ampcode``, or None where it has none.
Codes = Sequence[str | bytes | None] | None


def is_of_engine(sheet: Sheet) -> bool:
    """Tell the engine's file, which has a column for each IMT, from a file of site terms."""
    has_imts = any(given.imt_of(header, ()) for header in sheet.headers)
    return has_imts and "ampcode" in map(simplify, sheet.headers)


def read_profiles(
    sheet: Sheet, sites: Sites, wanted: Sequence[str], codes: Codes
) -> tuple[list[list[KnotsByImt]], np.ndarray]:
    """Return the one profile of each code in use, and each site's position among those."""
    _check_reference(sheet, sites)
    columns, names = _columns(sheet, wanted)
    limits = _LIMITS | dict.fromkeys(names, _FACTOR) | {f"sigma_{imt}": _SIGMA for imt in names}
    rows = given.read_rows(sheet, columns, limits)
    rows_of = rows.groupby("ampcode", sort=False).indices
    if "" in rows_of and len(rows_of) > 1:
        raise InputError(f"{sheet.path}, line {sheet.lines[rows_of[''][0]]}: give an ampcode.")
    curve_of_site, used = pd.factorize(_codes_of_sites(sheet.path, list(rows_of), sites, codes))
    profiles = [_profile(sheet.path, rows.iloc[rows_of[code]], names) for code in used]
    if any(one.varies for one in profiles):
        each = np.repeat(np.array(names, dtype=object), len(rows))
        level, line = (np.tile(rows[name], len(names)) for name in ("level", "line"))
        levels.check_given(sheet.path, each, level, line)
    return [[one] for one in profiles], curve_of_site


def _check_reference(sheet: Sheet, sites: Sites) -> None:
    references = [float(text.replace(",", ".")) for text in _REFERENCE.findall(sheet.remarks)]
    if not references:
        raise InputError(
            f"{sheet.path} does not say which rock its factors refer to. Begin it with a line "
            "such as #,vs30_ref=760."
        )
    for reference in references:
        if len(other := np.flatnonzero(~sites.accepts(np.arange(len(sites)), reference))):
            raise InputError(
                f"{sheet.path} has factors over rock of vs30_ref={reference:g} m/s, but the site "
                f"{sites.name(other[0])} has a Vs30 of {sites.vs30[other[0]]:g} m/s. The backbone "
                f"must give the motion on that rock: set the site's Vs30 to {reference:g}."
            )


def _columns(sheet: Sheet, wanted: Sequence[str]) -> tuple[dict[str, int], list[str]]:
    """Return the columns by their names, and the IMTs among those."""
    columns: dict[str, int] = {}
    for position, header in enumerate(sheet.headers):
        of_sigma = _OF_SIGMA.fullmatch(header)
        imt = given.imt_of(of_sigma[1] if of_sigma else header, wanted)
        name = f"sigma_{imt}" if imt and of_sigma else imt or HEADERS.get(simplify(header))
        if name in columns or (name is None and _NEARLY.search(simplify(header))):
            raise InputError(
                f"{sheet.path} has the {'repeated' if name else 'unknown'} column {header!r}. The "
                "engine's amplification has ampcode, level, and pairs such as PGA and sigma_PGA."
            )
        columns |= {name: position} if name else {}
    given.warn_of_unused(sheet, given.unknown_headers(sheet, columns))
    names = [name for name in columns if given.imt_of(name, wanted)]
    with_sigma = [name.removeprefix("sigma_") for name in columns if name.startswith("sigma_")]
    if lone := [imt for imt in with_sigma if imt not in names]:
        raise InputError(f"{sheet.path} has sigma_{lone[0]}, but no column {lone[0]}. Add it.")
    if with_sigma and (without := [imt for imt in names if imt not in with_sigma]):
        text = f"{listing(without)} has no column of sigma, and takes an aleatory sd of 0."
        notices.warn("no-aleatory-sd", text, sheet.path)
    return columns, names


def _codes_of_sites(path: str, known: list[str], sites: Sites, codes: Codes) -> np.ndarray:
    given_codes = [None] * len(sites) if codes is None else codes
    own = [(one.decode() if isinstance(one, bytes) else one or "").strip() for one in given_codes]
    if len(known) == 1:
        if others := sorted(set(own) - {"", *known}):
            text = f"its only ampcode, {known[0]!r}, also serves the sites of {listing(others)}."
            notices.warn("one-ampcode", text, path)
        return np.full(len(sites), known[0], dtype=object)
    for site, code in enumerate(own):
        if code not in known:
            raise InputError(
                f"{path} has the ampcodes {listing(map(repr, known))}, and the site "
                f"{sites.name(site)} has {repr(code) if code else 'none'}. Give each site one of "
                "them in the job's site model, or keep only the rows of one ampcode."
            )
    return np.array(own, dtype=object)


def _profile(path: str, rows: pd.DataFrame, names: list[str]) -> KnotsByImt:
    """Return the terms of one code's rows."""
    code, lines = rows["ampcode"].iloc[0], rows["line"].to_numpy()
    for name in ("from_mag", "from_rrup"):
        if name in rows and rows[name].nunique() > 1:
            raise InputError(
                f"{path}, line {lines[rows[name] != rows[name].iloc[0]][0]}: the ampcode {code!r} "
                f"has several values of {name}. Site terms do not depend on magnitude or distance: "
                "keep the rows of the scenario that controls the hazard."
            )
    level = rows["level"].to_numpy() if "level" in rows else np.full(len(rows), np.nan)
    if len(same := clashing(np.zeros(len(rows)), level)):
        raise InputError(
            f"{path}, lines {listing(lines[same], 4)}: the ampcode {code!r} has one level more "
            "than once. Keep one row for each level."
        )
    origin, order = f"{path}, for the ampcode {code!r},", np.argsort(level)
    levels.check_count(origin, len(rows))
    sigmas = [rows.get(f"sigma_{imt}", np.zeros(len(rows))) for imt in names]
    pairs = (np.column_stack([rows[imt], sd])[order] for imt, sd in zip(names, sigmas, strict=True))
    knots = [_knots(level[order], *pair.T) for pair in pairs]
    imt_of_knot = np.repeat(np.array(names, dtype=object), [len(one) for one in knots])
    joined = np.concatenate(knots)
    return KnotsByImt.of(imt_of_knot, joined[:, 0], joined[:, 1:], origin)


def _knots(level: np.ndarray, factor: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Return rows of ln level, mean, sd and aleatory sd, from rising levels."""
    if len(level) == 1:
        return np.array([[np.nan, np.log(factor[0]), 0, sigma[0]]])

    def exact(ln_level: np.ndarray) -> np.ndarray:
        ratio, sd = (np.interp(np.exp(ln_level), level, one) for one in (factor, sigma))
        return np.column_stack([np.log(ratio), np.zeros(len(sd)), sd])

    knots = np.log(level[level > 0])
    while level[0] == 0 and _differ(exact(knots[:1]), exact(np.array([-np.inf])))[0]:
        knots = np.append(knots[0] - 1, knots)
    while True:
        middles, values = (knots[:-1] + knots[1:]) / 2, exact(knots)
        is_coarse = _differ((values[:-1] + values[1:]) / 2, exact(middles))
        if not is_coarse.any():
            break
        knots = np.union1d(knots, middles[is_coarse])
    rows = np.column_stack([knots, values])
    return np.vstack([[-np.inf, *values[0]], rows]) if level[0] == 0 else rows


def _differ(values: np.ndarray, exact: np.ndarray) -> np.ndarray:
    """Tell which rows of mean, sd and aleatory sd are too far from the exact ones."""
    mean, _, sigma = np.abs(values - exact).T
    return np.maximum(mean, sigma / np.maximum(exact[:, 2], _SMALL_SIGMA)) > _TOLERANCE
