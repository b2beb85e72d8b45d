"""The curves of a classical calculation by logic-tree path, and what is known of their origin."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from oq_nonergodic import notices
from oq_nonergodic.errors import InputError, counted, listing
from oq_nonergodic.hazard.contributions import Contributions, weighted_sum
from oq_nonergodic.hazard.metadata import Metadata, with_weight
from oq_nonergodic.imts import find as find_imt
from oq_nonergodic.notices import Notice
from oq_nonergodic.tables.sites import shares_position
from oq_nonergodic.tables.table import Table
from oq_nonergodic.tables.table_file import TableFile

#: The code of the notice that only some branches have the level-dependent site terms.
ROCK_BESIDE_SOIL = "rock-beside-soil"
_PARTLY_EXACT = Notice(
    "mean-partly-exact",
    "Only some of these calculations have an exact mean. The sampling error is estimated as if "
    "none had, and so errs high.",
)


@dataclass(frozen=True)
class SitePaths:
    """The table and realization of each logic-tree path, where site labels have their own trees.

    ``table`` and ``realization`` are as in `Hazard`, with axes (site, path). ``reads`` says whether
    any branch of a site's tree reads a table, with axes (site, table).
    """

    table: np.ndarray
    realization: np.ndarray
    reads: np.ndarray


@dataclass(frozen=True, repr=False)
class Hazard:
    """The hazard curves of a classical calculation on every logic-tree path, from `read_hazard`.

    Attributes
    ----------
    sites : pandas.DataFrame
        The engine's site parameters, such as ``lon`` and ``lat`` in degrees and ``vs30`` in m/s,
        and each one's name in ``site``. With site labels, ``site_label`` names each one's tree.
    imts : tuple of str
        In the order of the IMT axes.
    levels : ndarray
        The ground motions, with axes (IMT, level), in g, or g s for EAS and cm/s for PGV.
        In a job with amplification they are on soil, as all the curves are.
    rates : ndarray
        Annual rates of exceedance, with axes (site, path, IMT, level).
    weights : ndarray
        Of the paths. They add up to 1. Where there are ``varying_weights``, these are only the
        default tree's default weights.
    table, realization : ndarray
        Each path's position in ``tables``, and its realization there, or -1 where there is none.
    tables : tuple
        The tables that the paths read. Each has its ``name``, its ``digest`` and the ``table``.
    ergodic : ndarray or None
        The mean annual rates with the backbones in the tables' place, with axes (site, IMT, level).
    calculations : tuple of dict
        The settings and inputs of each datastore that was read.
    notes : tuple of str
        What a reader of the curves must know. Each is a `Notice`: a string with a ``code`` and a
        ``level``.
    engine_mean : ndarray or None
        The engine's own mean curves, turned into annual rates, with axes (site, IMT, level).
    ruptures : dict of pandas.DataFrame, or None
        For the report: a weighted sample of the ruptures that read each table, by its digest.
    varying_weights : ndarray or None
        The paths' weights with axes (site, path, IMT), if they depend on the site's label or the
        IMT. They add up to 1 over the paths, or to 0 for an IMT that the tree gives no weight.
    site_paths : object or None
        With site labels: ``table`` and ``realization`` with axes (site, path), and ``reads``,
        whether a site's tree reads a table, with axes (site, table).
    group_weights : ndarray or None
        From a datastore that kept its ruptures: the weight of the paths on which a source group
        reads a table, with axes (site, source group, table, IMT).
    group_backbones : dict or None
        Likewise: the backbone with the most weight, by site, source group and table's digest.
    columns : tuple or None
        Likewise: the logic tree's paths and GSIMs, and each site's label.
    contributions : object or None
        For the report: the mean and ergodic rates by magnitude, distance and place.
    exact_mean : ndarray or None
        The mean annual rates that infinitely many realizations would give, with axes (site, IMT,
        level). Where a calculation has them, they are the report's mean. ``mean`` is always that
        of the paths.

    Examples
    --------
    >>> import numpy as np
    >>> import oq_nonergodic as nonergodic
    >>> hazard = nonergodic.read_hazard("site1")
    >>> hazard
    <Hazard: EAS(5) at 30 levels; 1 site, 100 paths>
    >>> bool(np.allclose(hazard.mean, np.average(hazard.rates, axis=1, weights=hazard.weights)))
    True
    """

    sites: pd.DataFrame
    imts: tuple[str, ...]
    levels: np.ndarray
    rates: np.ndarray
    weights: np.ndarray
    table: np.ndarray
    realization: np.ndarray
    tables: tuple[TableFile, ...]
    ergodic: np.ndarray | None
    calculations: tuple[dict[str, Any], ...]
    notes: tuple[Notice, ...] = ()
    engine_mean: np.ndarray | None = None
    ruptures: dict[str, pd.DataFrame] | None = None
    varying_weights: np.ndarray | None = None
    site_paths: SitePaths | None = None
    group_weights: np.ndarray | None = None
    group_backbones: dict[tuple[int, int, str], Any] | None = None
    columns: tuple[Any, np.ndarray] | None = None
    contributions: Contributions | None = None
    exact_mean: np.ndarray | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "notes", notices.restored(self.notes))

    def __repr__(self) -> str:
        sites, paths = counted(len(self.sites), "site"), counted(len(self.weights), "path")
        return (
            f"<Hazard: {listing(self.imts, 4)} at {self.levels.shape[1]} levels; {sites}, {paths}>"
        )

    @property
    def mean(self) -> np.ndarray:
        """The mean annual rate, with axes (site, IMT, level)."""
        if self.varying_weights is None:
            return np.einsum("spml,p->sml", self.rates, self.weights)
        return np.einsum("spml,spm->sml", self.rates, self.varying_weights)

    def with_notes(self, *notes: str) -> "Hazard":
        """Return the same curves with more notes."""
        return replace(self, notes=(*self.notes, *notices.restored(notes)))

    def is_comparable(self, other: "Hazard") -> bool:
        """Tell whether two calculations have the same sites, IMTs and levels."""
        labels = ["lon", "lat"]
        by_vs30 = shares_position(self.sites["lon"], self.sites["lat"]).any()
        if by_vs30 and "vs30" in self.sites and "vs30" in other.sites:
            labels.append("vs30")
        ours, theirs = (hazard.sites[labels].to_numpy() for hazard in (self, other))
        same_shapes = ours.shape == theirs.shape and self.levels.shape == other.levels.shape
        return (
            same_shapes
            and self.imts == other.imts
            and np.allclose(ours, theirs, rtol=0, atol=1e-5)
            and np.allclose(self.levels, other.levels, rtol=1e-6, atol=0)
        )


def reported_mean(hazard: Hazard) -> np.ndarray:
    """Return the exact mean rates, or else the paths' mean, with axes (site, IMT, level)."""
    return hazard.mean if hazard.exact_mean is None else hazard.exact_mean


def is_mean_exact(hazard: Hazard) -> bool:
    """Tell whether the `reported_mean` is free of the realizations' sampling error."""
    return hazard.exact_mean is not None and not notices.has(hazard.notes, _PARTLY_EXACT.code)


def metadata_of(hazard: Hazard) -> list[Metadata]:
    """Return the settings and inputs of each calculation behind some curves."""
    return [Metadata.from_dict(entries) for entries in hazard.calculations]


def _datastore(hazard: Hazard) -> Path:
    return metadata_of(hazard)[0].datastore


def weights_of(hazard: Hazard) -> np.ndarray:
    """Return the paths' weights with axes (site, path, IMT), whether or not they vary."""
    if hazard.varying_weights is not None:
        return hazard.varying_weights
    return np.broadcast_to(hazard.weights[:, None], hazard.rates.shape[:3])


def imts_in(table: Table, imts: Sequence[str]) -> dict[str, str]:
    """Return a table's own spelling of each of a job's IMTs that it has.

    It may lack some if its branches stand inside another GSIM. A GenericGmpeAvgSA, for one, reads
    it at the periods that it averages.
    """
    positions = {imt: find_imt(imt, table.imts) for imt in imts}
    return {imt: table.imts[at] for imt, at in positions.items() if at is not None}


def is_modelled(table: Table) -> bool:
    """Tell whether a table has terms for the source or the path: a fitted or an imported one."""
    return not (table.is_null or table.is_site_only)


def has_site_terms_alone(hazard: Hazard) -> bool:
    """Tell whether some tables adjust the motions, and none of them has more than a site term."""
    tables = [file.table for file in hazard.tables]
    return any(table.is_site_only for table in tables) and not any(map(is_modelled, tables))


def depends_on_level(hazard: Hazard) -> bool:
    """Tell whether any table's site terms depend on the level of shaking."""
    return any(file.table.is_nonlinear for file in hazard.tables)


def is_on_soil(hazard: Hazard) -> bool:
    """Tell whether every path has such terms, in all its regions."""
    paths, on_soil = paths_of(hazard), [file.table.is_nonlinear for file in hazard.tables]
    is_mixed = notices.has(hazard.notes, ROCK_BESIDE_SOIL)
    return not is_mixed and bool(
        np.array([*on_soil, False])[paths.table][:, hazard.weights > 0].all()
    )


def paths_of(hazard: Hazard) -> SitePaths:
    """Return each path's table and realization at each site, with or without site labels."""
    if hazard.site_paths is not None:
        return hazard.site_paths
    shape = hazard.rates.shape[:2]
    return SitePaths(
        np.broadcast_to(hazard.table, shape),
        np.broadcast_to(hazard.realization, shape),
        np.ones((len(hazard.sites), len(hazard.tables)), dtype=bool),
    )


def _check_weighted_imts(hazards: Sequence[Hazard]) -> None:
    has_weight = np.array([weights_of(one).any(axis=1) for one in hazards])
    if len(lacking := np.argwhere(has_weight.any(axis=0) & ~has_weight)):
        calculation, _, imt = lacking[0]
        raise InputError(
            f"{_datastore(hazards[calculation])} gives {hazards[0].imts[imt]} no "
            "weight, and another calculation does. Combine only calculations that share their IMTs."
        )


def _joined_weights(hazards: Sequence[Hazard], weights: np.ndarray) -> np.ndarray | None:
    if all(one.varying_weights is None for one in hazards):
        return None
    weighted = [weight * weights_of(one) for one, weight in zip(hazards, weights, strict=True)]
    return np.concatenate(weighted, axis=1)


def _positions(hazard: Hazard, tables: tuple[TableFile, ...]) -> np.ndarray:
    """Return the positions of a calculation's tables in ``tables``, and then -1 for no table."""
    return np.array([*map(tables.index, hazard.tables), -1])


def _joined_paths(hazards: Sequence[Hazard], tables: tuple[TableFile, ...]) -> SitePaths | None:
    if all(one.site_paths is None for one in hazards):
        return None
    table, realization = [], []
    reads = np.zeros((len(hazards[0].sites), len(tables)), dtype=bool)
    for one in hazards:
        paths, positions = paths_of(one), _positions(one, tables)
        table.append(positions[paths.table])
        realization.append(paths.realization)
        reads[:, positions[:-1]] |= paths.reads
    return SitePaths(np.hstack(table), np.hstack(realization), reads)


def uses_own_backbone(hazard: Hazard, digest: str) -> bool:
    """Tell whether some branch of a table takes the table's backbone, instead of naming one."""
    return any(digest not in one.only_named_backbones for one in metadata_of(hazard))


def check_combinable(hazards: Sequence[Hazard]) -> None:
    """Refuse calculations that cannot be alternatives of each other."""
    first = hazards[0]
    for other in hazards[1:]:
        if not other.is_comparable(first):
            raise InputError(
                f"{_datastore(other)} and {_datastore(first)} "
                "differ in their sites, IMTs or levels. Combine only calculations that share them."
            )
    _check_weighted_imts(hazards)


def combine(hazards: Sequence[Hazard], weights: np.ndarray) -> Hazard:
    """Join calculations of the same sites and levels as alternatives with the given weights."""
    first = hazards[0]
    if len(hazards) == 1:
        return first
    check_combinable(hazards)
    tables = tuple(dict.fromkeys(file for one in hazards for file in one.tables))
    renumbered = [_positions(one, tables)[one.table] for one in hazards]
    weighted = list(zip(hazards, weights, strict=True))
    ergodic = [weight * one.ergodic for one, weight in weighted if one.ergodic is not None]
    ruptures: dict[str, pd.DataFrame] = {}
    for one in reversed(hazards):  # a table's are those of the first calculation that reads it
        ruptures |= one.ruptures or {}
    parts = [one.contributions for one in hazards if one.contributions is not None]
    notes, exact_mean = [note for one in hazards for note in one.notes], None
    if any(one.exact_mean is not None for one in hazards):
        exact_mean = np.sum([weight * reported_mean(one) for one, weight in weighted], axis=0)
        notes += [_PARTLY_EXACT for one in hazards if one.tables and one.exact_mean is None]
    return Hazard(
        sites=first.sites,
        imts=first.imts,
        levels=first.levels,
        rates=np.concatenate([one.rates for one in hazards], axis=1),
        weights=np.concatenate([weight * one.weights for one, weight in weighted]),
        table=np.concatenate(renumbered),
        realization=np.concatenate([one.realization for one in hazards]),
        tables=tables,
        ergodic=np.sum(ergodic, axis=0) if len(ergodic) == len(hazards) else None,
        calculations=tuple(with_weight(one.calculations[0], w) for one, w in weighted),
        notes=tuple(dict.fromkeys(notes)),
        ruptures=ruptures,
        varying_weights=_joined_weights(hazards, weights),
        site_paths=_joined_paths(hazards, tables),
        contributions=weighted_sum(parts, weights) if len(parts) == len(hazards) else None,
        exact_mean=exact_mean,
    )
