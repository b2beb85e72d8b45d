"""The curves of a classical calculation by logic-tree path, and what is known of their origin."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from oq_nonergodic.errors import InputError

#: The one note that is no warning.
TIED = "The tectonic regions take the same realization on every path."


@dataclass(frozen=True)
class Hazard:
    """Annual exceedance rates, with axes (site, path, IMT, level); ``levels`` has (IMT, level).

    ``realization`` is each path's realization of ``tables[table]``, or -1 where there is none.
    ``ergodic`` is the mean rate with the backbones in the tables' place, where it is known.
    ``tables`` holds `SharedTable` objects, and ``calculations`` describes each datastore read.
    ``engine_mean`` is the engine's own mean curve, turned into annual rates. ``ruptures`` holds
    a weighted sample of those that read each table, by its digest, once they have been read.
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

    @property
    def mean(self) -> np.ndarray:
        """The mean rate, with axes (site, IMT, level)."""
        return np.einsum("spml,p->sml", self.rates, self.weights)

    def with_notes(self, *notes: str) -> "Hazard":
        return replace(self, notes=(*self.notes, *notes))

    def is_comparable(self, other: "Hazard") -> bool:
        """Tell whether two calculations have the same sites, IMTs and levels."""
        ours, theirs = (hazard.sites[["lon", "lat"]].to_numpy() for hazard in (self, other))
        return (
            (ours.shape, self.imts, self.levels.shape)
            == (theirs.shape, other.imts, other.levels.shape)
            and np.allclose(ours, theirs, rtol=0, atol=1e-5)
            and np.allclose(self.levels, other.levels, rtol=1e-6, atol=0)
        )


def combine(parts: Sequence[Hazard], weights: np.ndarray) -> Hazard:
    """Join calculations of the same sites and levels as alternatives with the given weights."""
    first, tables = parts[0], tuple(dict.fromkeys(table for part in parts for table in part.tables))
    for part in parts[1:]:
        if not part.is_comparable(first):
            raise InputError(
                f"{part.calculations[0]['datastore']} and {first.calculations[0]['datastore']} "
                "differ in their sites, IMTs or levels. Combine only calculations that share them."
            )
    if len(parts) == 1:
        return first
    weighted = list(zip(parts, weights, strict=True))
    renumbered = [np.array([*map(tables.index, part.tables), -1])[part.table] for part in parts]
    known = [weight * part.ergodic for part, weight in weighted if part.ergodic is not None]
    return replace(
        first,
        rates=np.concatenate([part.rates for part in parts], axis=1),
        weights=np.concatenate([weight * part.weights for part, weight in weighted]),
        table=np.concatenate(renumbered),
        realization=np.concatenate([part.realization for part in parts]),
        tables=tables,
        ergodic=np.sum(known, axis=0) if len(known) == len(parts) else None,
        calculations=tuple(
            part.calculations[0] | {"weight": float(weight)} for part, weight in weighted
        ),
        notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
        engine_mean=None,
        ruptures={key: rows for p in reversed(parts) for key, rows in (p.ruptures or {}).items()},
    )
