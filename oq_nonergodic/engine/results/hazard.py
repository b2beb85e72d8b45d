"""The curves of a classical calculation by logic-tree path, and what is known of their origin."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from oq_nonergodic.errors import InputError, counted, listing
from oq_nonergodic.tables.sites import shares_position

#: The one note that is no warning.
TIED = "The tectonic regions take the same realization on every path."


@dataclass(frozen=True, repr=False)
class Hazard:
    """The hazard curves of a classical calculation on every logic-tree path, from `read_hazard`.

    Attributes
    ----------
    sites : pandas.DataFrame
        The engine's site parameters, such as ``lon`` and ``lat`` in degrees and ``vs30`` in m/s,
        and each one's name in ``site``.
    imts : tuple of str
        In the order of the IMT axes.
    levels : ndarray
        The ground motions, with axes (IMT, level), in g, or g s for EAS and cm/s for PGV.
    rates : ndarray
        Annual rates of exceedance, with axes (site, path, IMT, level).
    weights : ndarray
        Of the paths. They add up to 1.
    table, realization : ndarray
        Each path's position in ``tables``, and its realization there, or -1 where there is none.
    tables : tuple
        The tables that the paths read. Each has its ``name``, its ``digest`` and the ``table``.
    ergodic : ndarray or None
        The mean annual rates with the backbones in the tables' place, with axes (site, IMT, level).
    calculations : tuple of dict
        The settings and inputs of each datastore that was read.
    notes : tuple of str
        What a reader of the curves must know.
    engine_mean : ndarray or None
        The engine's own mean curves, turned into annual rates, with axes (site, IMT, level).
    ruptures : dict of pandas.DataFrame, or None
        For the report: a weighted sample of the ruptures that read each table, by its digest.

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
    tables: tuple[Any, ...]
    ergodic: np.ndarray | None
    calculations: tuple[dict[str, Any], ...]
    notes: tuple[str, ...] = ()
    engine_mean: np.ndarray | None = None
    ruptures: dict[str, pd.DataFrame] | None = None

    def __repr__(self) -> str:
        sites, paths = counted(len(self.sites), "site"), counted(len(self.weights), "path")
        return (
            f"<Hazard: {listing(self.imts, 4)} at {self.levels.shape[1]} levels; {sites}, {paths}>"
        )

    @property
    def mean(self) -> np.ndarray:
        """The mean annual rate, with axes (site, IMT, level)."""
        return np.einsum("spml,p->sml", self.rates, self.weights)

    def with_notes(self, *notes: str) -> "Hazard":
        """Return the same curves with more notes."""
        return replace(self, notes=(*self.notes, *notes))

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


def combine(hazards: Sequence[Hazard], weights: np.ndarray) -> Hazard:
    """Join calculations of the same sites and levels as alternatives with the given weights."""
    first = hazards[0]
    for other in hazards[1:]:
        if not other.is_comparable(first):
            raise InputError(
                f"{other.calculations[0]['datastore']} and {first.calculations[0]['datastore']} "
                "differ in their sites, IMTs or levels. Combine only calculations that share them."
            )
    if len(hazards) == 1:
        return first
    tables = tuple(dict.fromkeys(table for one in hazards for table in one.tables))
    # The last entry keeps a path without a table at -1.
    renumbered = [np.array([*map(tables.index, one.tables), -1])[one.table] for one in hazards]
    weighted = list(zip(hazards, weights, strict=True))
    ergodic = [weight * one.ergodic for one, weight in weighted if one.ergodic is not None]
    ruptures: dict[str, pd.DataFrame] = {}
    for one in reversed(hazards):  # a table's are those of the first calculation that reads it
        ruptures |= one.ruptures or {}
    return replace(
        first,
        rates=np.concatenate([one.rates for one in hazards], axis=1),
        weights=np.concatenate([weight * one.weights for one, weight in weighted]),
        table=np.concatenate(renumbered),
        realization=np.concatenate([one.realization for one in hazards]),
        tables=tables,
        ergodic=np.sum(ergodic, axis=0) if len(ergodic) == len(hazards) else None,
        calculations=tuple(one.calculations[0] | {"weight": float(w)} for one, w in weighted),
        notes=tuple(dict.fromkeys(note for one in hazards for note in one.notes)),
        engine_mean=None,
        ruptures=ruptures,
    )
