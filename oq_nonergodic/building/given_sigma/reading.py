"""The file of `--sigma`: sigma, or tau and phi, by IMT, magnitude, region and branch."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from oq_nonergodic import notices
from oq_nonergodic.building.given_files.branches import ALL, Branches, distinct_names, read_branches
from oq_nonergodic.building.given_files.columns import name_key, named_imts, of_period
from oq_nonergodic.building.given_files.knots import Knots, KnotsByImt, all_positions, clashing
from oq_nonergodic.building.given_sigma.branches import SigmaBranches
from oq_nonergodic.building.given_sigma.rows import HEADERS, read_rows, warn_of_units
from oq_nonergodic.building.request.routes import Route
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.io.files import PathLike
from oq_nonergodic.io.provenance import Provenance
from oq_nonergodic.io.sheets import is_blank, read_sheet, simplify
from oq_nonergodic.tables.alternatives import SIGMA, Node
from oq_nonergodic.tables.sigma import ANY_MAGNITUDE, SPLIT, TOTAL, Sigma

MAX_ROWS, MAX_REGIONS, MAX_MAGNITUDES = 100_000, 100, 200


@dataclass(frozen=True)
class _Region:
    """The ``rows`` of one region, as positions in the file, and the words that name it."""

    rows: np.ndarray
    node: Node
    kind: str
    where: str


@dataclass(frozen=True)
class SigmaFile:
    """A file of sigma. ``regions`` are those that it names, as it spells them."""

    path: str
    file: Provenance
    regions: tuple[str, ...]
    _rows: pd.DataFrame
    _branches: Branches
    #: By `name_key`. The rows without a region are under "".
    _by_region: Mapping[str, _Region]

    def covers(self, region: str | None) -> bool:
        """Tell whether some rows hold for a region. For None, `branches` says if it is unclear."""
        return region is None or "" in self._by_region or name_key(region) in self._by_region

    def check_regions(self, known: Sequence[str]) -> None:
        """Refuse a region that a job lacks, since a misprint would leave its rows unused."""
        keys = set(map(name_key, known))
        for name in self.regions:
            if name_key(name) not in keys:
                raise InputError(
                    f"{self.path}, line {self._first_line(name)}: the job has no region {name!r}. "
                    f"It has {listing(map(repr, known), 20)}. Correct the name, or remove its rows."
                )
        if self.regions and "" in self._by_region and keys <= set(self._by_region):
            notices.warn(
                "unused-sigma",
                f"the rows without a region, from line {self._first_line('')}, are not used, "
                "since each of the job's regions has rows of its own.",
                self.path,
            )

    def branches(self, region: str | None, route: Route) -> SigmaBranches:
        """Return a region's sigmas at the route's IMTs. None is the only region of the file."""
        own = self._region(region)
        by_branch = [_at_imts(one, route) for one in self._knots(own, route.imts)]
        magnitudes = all_positions([one for by_imt in by_branch for one in by_imt.values()])
        magnitudes = magnitudes if len(magnitudes) else ANY_MAGNITUDE
        sigmas = tuple(_sigma(own.kind, by_imt, magnitudes, route) for by_imt in by_branch)
        origin = f"given in {self.file['file']}{own.where}"
        return SigmaBranches(own.node, sigmas, origin, self.file)

    def _first_line(self, region: str) -> int:
        return int(self._rows["line"].iloc[self._by_region[name_key(region)].rows[0]])

    def _region(self, region: str | None) -> _Region:
        if region is None and len(self._by_region) > 1:
            raise InputError(
                f"{self.path} has sigmas for several regions, among them "
                f"{listing(map(repr, self.regions))}, and a table by itself has no region. Keep "
                "the rows of one, or use `oq-nonergodic convert`."
            )
        if region is None:
            return next(iter(self._by_region.values()))
        if not self.covers(region):
            raise InputError(
                f"{self.path} has no rows for the region {region!r}, only for "
                f"{listing(map(repr, self.regions))}. Add some, or rows with an empty region."
            )
        return self._by_region.get(name_key(region)) or self._by_region[""]

    def _knots(self, region: _Region, wanted: Sequence[str]) -> list[KnotsByImt]:
        """Return each branch's tau and phi by IMT and magnitude. A total is held in phi."""
        rows, found = self._rows, []
        names = np.array(_imts(self.path, rows, wanted), dtype=object)
        magnitudes, lines = rows["magnitude"].to_numpy(), rows["line"].to_numpy()
        values = np.column_stack([rows["tau"].fillna(0), rows["phi"].fillna(rows["sigma"])])
        for branch in self._branches.among(region.rows):
            own = self._branches.rows_of(branch, region.rows)
            origin = f"{self.path}{region.where}{self._branches.label(branch)}"
            if len(same := own[clashing(names[own], magnitudes[own])]):
                raise InputError(
                    f"{self.path}, lines {listing(lines[same], 4)}: {names[same[0]]} is given more "
                    "than once. Keep one row, or tell them apart by magnitude, region or branch. "
                    "An empty magnitude or branch holds for all."
                )
            found.append(KnotsByImt.of(names[own], magnitudes[own], values[own], origin))
        return found


def read_sigma_file(path: PathLike) -> SigmaFile:
    """Read a CSV or xlsx file of sigma."""
    sheet = read_sheet(path, lambda cell: simplify(cell) in HEADERS)
    _check_count(sheet.path, len(sheet.lines), "rows", MAX_ROWS)
    rows = read_rows(sheet)
    _check_count(sheet.path, rows["magnitude"].nunique(), "magnitudes", MAX_MAGNITUDES)
    texts = [text if not is_blank(text) else "" for text in rows.get("region", [""] * len(rows))]
    names, of_row = distinct_names(sheet.path, "region", np.array(texts, dtype=object), sheet.lines)
    _check_count(sheet.path, len(names), "regions", MAX_REGIONS)
    branches = read_branches(sheet.path, rows)
    positions = {"" if i == ALL else names[i]: np.flatnonzero(of_row == i) for i in set(of_row)}
    _check_ties(branches, positions)
    regions = {
        name_key(name): _region(rows, branches, name, own) for name, own in positions.items()
    }
    return SigmaFile(sheet.path, sheet.provenance, names, rows, branches, regions)


def _check_count(path: str, count: int, what: str, limit: int) -> None:
    if count > limit:
        raise InputError(f"{path} has {count:,} {what}; the limit is {limit:,}. Keep fewer.")


def _check_ties(branches: Branches, rows_by_region: Mapping[str, np.ndarray]) -> None:
    """Refuse two regions that share only some of their branches."""
    sets = {name: set(branches.among(rows)) - {ALL} for name, rows in rows_by_region.items()}
    for first, second in combinations(sets, 2):
        if (shared := sets[first] & sets[second]) and (odd := sets[first] ^ sets[second]):
            regions = (repr(name) if name else "the empty region" for name in (first, second))
            raise InputError(
                f"{branches.path}: {' and '.join(regions)} share the branch "
                f"{branches.names[min(shared)]!r}, but not {branches.names[min(odd)]!r}. A name "
                "ties a branch across regions. Give both the same branches, or different names."
            )


def _region(rows: pd.DataFrame, branches: Branches, name: str, own: np.ndarray) -> _Region:
    where, rows = f" for {name}" if name else "", rows.iloc[own]
    is_split = rows["tau"].notna()
    if is_split.nunique() > 1:
        raise InputError(
            f"{branches.path}: line {rows['line'][is_split].iloc[0]} has tau and phi, and line "
            f"{rows['line'][~is_split].iloc[0]} only a total. Give all the rows of a region in "
            "one way."
        )
    node = branches.node(SIGMA, branches.among(own), where)
    warn_of_units(branches.path, rows, where)
    return _Region(own, node, SPLIT if is_split.all() else TOTAL, where)


def _imts(path: str, rows: pd.DataFrame, wanted: Sequence[str]) -> list[str]:
    return named_imts(path, rows, wanted) if "imt" in rows else list(map(of_period, rows["period"]))


def _at_imts(given: KnotsByImt, route: Route) -> dict[str, Knots]:
    """Return the knots of each IMT, or of its ordinates if it is an average without rows."""
    needed = ([imt] if given.has(imt) else route.ordinates_of(imt) for imt in route.imts)
    return {name: given.at(name, "Sigmas") for names in needed for name in names}


def _sigma(kind: str, by_imt: Mapping[str, Knots], magnitudes: np.ndarray, route: Route) -> Sigma:
    def at(imt: str) -> np.ndarray:
        if imt in by_imt:
            return by_imt[imt].at(magnitudes)
        return route.averages[imt].sd(np.array([at(name) for name in route.ordinates_of(imt)]))

    tau, phi = np.array([at(imt) for imt in route.imts]).transpose(2, 0, 1)[:, :, None].copy()
    return Sigma(kind, magnitudes, tau, phi)
