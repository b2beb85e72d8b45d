"""A site's ground-motion branches, gathered by what they share, with their weights."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from oq_nonergodic.engine.datastore.tree_paths import TreePaths
from oq_nonergodic.engine.fast.branches import imts_left_out
from oq_nonergodic.engine.gsim.nesting import ERGODIC, is_ours


@dataclass(frozen=True)
class Family:
    """Branches of a table that differ only in their realization, or else one GSIM.

    ``gsim`` is one of them. ``weights`` holds the weight of each realization's paths, with axes
    (set of source groups, IMT); a GSIM that is no branch of a table has the realization None.
    """

    gsim: Any
    weights: dict[int | str | None, np.ndarray] = field(default_factory=dict)

    @property
    def reads_a_table(self) -> bool:
        """Whether the GSIM itself is a branch of a table, as opposed to holding one."""
        return None not in self.weights

    @property
    def weight(self) -> np.ndarray:
        """That of all the branches, with axes (set of source groups, IMT)."""
        return np.sum(list(self.weights.values()), axis=0)


@dataclass(frozen=True)
class Region:
    """The sets of source groups that have the same GSIMs, and the families of those."""

    source_sets: list[int]
    families: list[Family]


def _members(gsim: Any) -> Iterator[tuple[Any, float]]:
    """Yield the GSIMs whose probabilities the engine averages for a branch, with their shares."""
    if not hasattr(gsim, "weights"):
        yield gsim, 1.0
        return
    for member, share in zip(gsim.gsims, gsim.weights, strict=True):
        yield from ((one, share * inner) for one, inner in _members(member))


def _families(gsims: Sequence[Any], weights: np.ndarray, imts: Sequence[str]) -> list[Family]:
    """Gather GSIMs whose weights have axes (GSIM, set of source groups, IMT)."""
    found: dict[object, Family] = {}
    for branch, weight in zip(gsims, weights, strict=True):
        left_out = imts_left_out(branch)
        weight = weight * [imt not in left_out for imt in imts]
        for gsim, share in _members(branch) if weight.any() else ():
            key: object = id(gsim)
            realization = None
            if is_ours(gsim) and gsim.realization != ERGODIC:
                mixture = str(getattr(gsim, "mixture_model", ""))
                key, realization = (gsim.shared, gsim.backbone, mixture), gsim.realization
            by_realization = found.setdefault(key, Family(gsim)).weights
            by_realization[realization] = by_realization.get(realization, 0) + share * weight
    return list(found.values())


def regions_of(paths: TreePaths, label: int, imts: Sequence[str]) -> list[Region]:
    """Return the branches of one site label's tree."""
    count = paths.group_set.max() + 1
    columns = [np.flatnonzero(paths.column_set == number) for number in range(count)]
    alike: dict[tuple[Any, ...], list[int]] = {}
    for number, own in enumerate(columns):
        alike.setdefault(tuple(paths.gsims[label][column] for column in own), []).append(number)
    regions = []
    for gsims, numbers in alike.items():
        weights = np.zeros((len(gsims), count, len(imts)))
        for number in numbers:
            weights[:, number] = paths.column_weights[label, columns[number]]
        regions.append(Region(numbers, _families(gsims, weights, imts)))
    return regions
