"""The file of `--site-terms`: a mean and an sd by frequency, period or IMT, and by site.

They may also depend on the level of shaking, have an aleatory sd, and come as weighted profiles.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from oq_nonergodic import notices
from oq_nonergodic.building.given_files import columns as given
from oq_nonergodic.building.given_files.branches import ALL, Branches, read_branches
from oq_nonergodic.building.given_files.knots import KnotsByImt, clashing, is_fourier
from oq_nonergodic.building.request.routes import Route
from oq_nonergodic.building.site_terms import engine_amplification, headers, levels, places
from oq_nonergodic.building.site_terms.curves import SiteTerms
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.io.files import PathLike
from oq_nonergodic.io.sheets import Sheet, numbers, read_sheet, simplify
from oq_nonergodic.tables.alternatives import SITE_PROFILE, Node
from oq_nonergodic.tables.sites import Sites

#: The most that the sites with terms of their own, and the branches, may multiply to.
MAX_PROFILES = 20_000
#: Weak motion that is amplified by exp of this at every IMT is more likely a factor than its ln.
_LIKE_A_FACTOR = 0.9


def read_site_terms(
    path: PathLike,
    sites: Sites,
    route: Route,
    in_order: bool,
    codes: engine_amplification.Codes = None,
) -> SiteTerms:
    """Read a CSV or xlsx file, which must have terms for each of a table's sites.

    It may number them only if they are ``in_order``, as the user listed them. If it is the engine's
    amplification, the sites find their rows by their ``codes``.
    """
    sheet = _sheet(path)
    if engine_amplification.is_of_engine(sheet):
        found = engine_amplification.read_profiles(sheet, sites, route.imts, codes)
        terms = SiteTerms.of(*found, sheet.provenance, Node.without_choice(SITE_PROFILE))
    else:
        terms = _read_terms(sheet, sites, route, in_order)
    _check_reach(sheet.path, terms, route)
    return terms


def is_engine_amplification(path: PathLike) -> bool:
    """Tell whether a file of site terms is in the form of the engine's ``amplification_csv``."""
    return engine_amplification.is_of_engine(_sheet(path))


def numbers_rows_otherwise(sites_file: PathLike) -> bool:
    """Tell whether a file of sites numbers them, and not row by row from 0 or from 1."""
    sheet = _sheet(sites_file)
    labels = [i for i, header in enumerate(sheet.headers) if simplify(header) in headers.LABELS]
    steps = numbers(sheet, labels)[0].T - np.arange(len(sheet.lines))
    return any(np.isfinite(one).any() and set(one) not in ({0}, {1}) for one in steps)


def _sheet(path: PathLike) -> Sheet:
    known = {*headers.HEADERS, *engine_amplification.HEADERS}
    return read_sheet(path, lambda cell: simplify(cell) in known)


def _check_reach(path: str, terms: SiteTerms, route: Route) -> None:
    """Refuse, before any sampling, the IMTs that the terms cannot give."""
    through_rvt = route.through_rvt and terms.are_fourier
    if through_rvt and not terms.is_plain:
        raise InputError(
            f"{path} has terms of EAS with levels, branches or an aleatory sd. Those cannot go "
            "through random vibration theory: give them for the table's own PGA and SA."
        )
    if not (terms.is_plain and (route.through_rvt or route.period_weights)):
        terms.tabulated(route)
    elif not through_rvt:
        terms.at(route.ordinates)


def _read_terms(sheet: Sheet, sites: Sites, route: Route, in_order: bool) -> SiteTerms:
    columns = headers.find_columns(sheet)
    rows = given.read_rows(sheet, columns, headers.LIMITS, ["level"])
    rows = rows.assign(level=rows.get("level", np.nan), aleatory_sd=rows.get("aleatory_sd", 0.0))
    if "site" in columns and "lon" not in columns and len(sites) > 1:
        places.check_numbered(sheet, sheet.headers[columns["site"]], in_order)
    names = _imts(sheet, rows, route, route.through_rvt)
    by_site = _BySite.of(sheet, rows, sites)
    terms = by_site.terms(names, route)
    if route.through_rvt and "frequency" in rows and not terms.is_plain:
        names = _imts(sheet, rows, route, through_rvt=False)
        terms = by_site.terms(names, route)
    if terms.is_nonlinear:
        level = rows["level"].to_numpy()
        headers.check_level_unit(sheet, sheet.headers[columns["level"]], set(names[level > 0]))
        levels.check_given(sheet.path, names, level, sheet.lines)
    if not terms.is_plain:
        _warn_of_factors(sheet.path, terms)
    return terms


@dataclass(frozen=True)
class _BySite:
    """A file's rows, sorted by site. ``numeric`` has each one's ln level, mean, sd and aleatory sd.

    ``rows_of_curve`` is for the sites that the table has, of ``site_count`` in the file.
    """

    sheet: Sheet
    numeric: np.ndarray
    branches: Branches
    node: Node
    rows_of_curve: list[np.ndarray]
    curve_of_site: np.ndarray
    site_count: int

    @classmethod
    def of(cls, sheet: Sheet, rows: pd.DataFrame, sites: Sites) -> "_BySite":
        branches = read_branches(sheet.path, rows)
        node = branches.node(SITE_PROFILE, branches.among(np.arange(len(rows))))
        group_of_row, group_of_site = places.groups(sheet, rows, sites)
        used, curve_of_site = np.unique(group_of_site, return_inverse=True)
        if len(used) * len(node) > MAX_PROFILES:
            raise InputError(
                f"{sheet.path} has {len(node)} branches at each of {len(used):,} sites; the limit "
                f"is {MAX_PROFILES:,} in all. Divide the sites among several jobs."
            )
        rows_of = rows.groupby(group_of_row).indices
        numeric = np.column_stack([np.log(rows["level"]), rows[["mean", "sd", "aleatory_sd"]]])
        in_use = [rows_of[group] for group in used]
        return cls(sheet, numeric, branches, node, in_use, curve_of_site, len(rows_of))

    def terms(self, names: np.ndarray, route: Route) -> SiteTerms:
        """Return the terms, given the IMT of each row."""
        by_curve = [self._profiles(names, rows) for rows in self.rows_of_curve]
        wanted = [*route.imts, *route.ordinates]
        return SiteTerms.of(by_curve, self.curve_of_site, self.sheet.provenance, self.node, wanted)

    def _profiles(self, names: np.ndarray, rows: np.ndarray) -> list[KnotsByImt]:
        """Return the profiles in one site's rows. These name all the branches, or none."""
        start = f", from line {self.sheet.lines[rows[0]]}," if self.site_count > 1 else ""
        site, named = self.sheet.path + start, self.branches.among(rows)
        if named == (ALL,):
            return [self._profile(names, rows, site)] * len(self.node)
        if absent := [name for i, name in enumerate(self.branches.names) if i not in named]:
            raise InputError(
                f"{site} has a site with no rows of the branch {listing(map(repr, absent))}. Add "
                "them. A site whose terms are the same in all branches leaves the branch empty."
            )
        origins = (site.removesuffix(",") + self.branches.label(branch) for branch in named)
        own_rows = (self.branches.rows_of(branch, rows) for branch in named)
        return [self._profile(names, *one) for one in zip(own_rows, origins, strict=True)]

    def _profile(self, names: np.ndarray, rows: np.ndarray, origin: str) -> KnotsByImt:
        ln_levels, values = self.numeric[rows, 0], self.numeric[rows, 1:]
        if len(same := rows[clashing(names[rows], ln_levels)]):
            raise InputError(
                f"{self.sheet.path}, lines {listing(self.sheet.lines[same], 4)}: one site has "
                f"{names[same[0]]} more than once. Keep one row, or tell the sites apart by lon, "
                "lat and vs30. Rows may also differ in level or in branch, where an empty cell "
                "holds for all."
            )
        profile = KnotsByImt.of(names[rows], ln_levels, values, origin)
        levels.check_count(origin, np.diff(profile.starts).max())
        return profile


def _imts(sheet: Sheet, rows: pd.DataFrame, route: Route, through_rvt: bool) -> np.ndarray:
    """Return each row's IMT. A frequency is EAS's and a period SA's, if the table can use those."""
    if "imt" in rows:
        names = given.named_imts(sheet.path, rows, route.imts)
        if through_rvt and len(set(map(is_fourier, names))) > 1:
            raise InputError(f"{sheet.path} has both EAS and other IMTs. Keep one kind.")
    elif "frequency" in rows:
        names = _by_frequency(sheet, rows, through_rvt or any(map(is_fourier, route.imts)))
    else:
        names = _by_period(sheet, rows, not all(map(is_fourier, route.imts)))
    return np.array(names, dtype=object)


def _by_frequency(sheet: Sheet, rows: pd.DataFrame, takes_fourier: bool) -> list[str]:
    if takes_fourier:
        return [f"EAS({hertz:.6g})" for hertz in rows["frequency"]]
    notices.warn(
        "site-terms-as-sa", f"Taking the frequencies in {sheet.path} for those of SA's oscillators."
    )
    return [f"SA({1 / hertz:.6g})" for hertz in rows["frequency"]]


def _by_period(sheet: Sheet, rows: pd.DataFrame, takes_response: bool) -> list[str]:
    if takes_response:
        return [given.of_period(period) for period in rows["period"]]
    notices.warn(
        "site-terms-as-eas",
        f"Taking the terms in {sheet.path} for those of EAS, at 1 over each period.",
    )
    return [f"EAS({1 / period:.6g})" if period else "PGA" for period in rows["period"]]


def _warn_of_factors(path: str, terms: SiteTerms) -> None:
    """Warn of means that look like factors: never negative, and about 1 or more in weak motion."""
    profiles = [one for own in terms.profiles for one in own]
    weak = np.concatenate([one.values[one.starts[:-1], 0] for one in profiles])
    if weak.min() >= _LIKE_A_FACTOR and all((one.values[:, 0] > 0).all() for one in profiles):
        notices.warn(
            "doubtful-units",
            f"every mean for weak motion is {weak.min():g} or more, a factor of "
            f"{np.exp(weak.min()):.2g}. If these are amplification factors, give their natural "
            "logarithms.",
            path,
        )
