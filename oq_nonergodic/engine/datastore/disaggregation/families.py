"""A site's ground-motion branches with their weights, grouped by table and backbone."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from oq_nonergodic.engine.datastore.tree_paths import TreePaths
from oq_nonergodic.engine.gsim.nesting import ERGODIC, is_ours
from oq_nonergodic.engine.gsim.weights import averaged_gsims, imts_left_out


@dataclass(frozen=True)
class TableFamily:
    """Branches of a table that differ only in their realization. ``gsim`` is the first of them.

    ``weights`` holds the total weight of the logic-tree paths through each realization, with axes
    (set of source groups, IMT).
    """

    gsim: Any
    weights: dict[int | str, np.ndarray]

    @property
    def weight(self) -> np.ndarray:
        """The weight of all the branches together, with the same axes."""
        return np.sum(list(self.weights.values()), axis=0)


@dataclass(frozen=True)
class SingleGsim:
    """A GSIM that is not itself a table's branch, and its weight as in `TableFamily`."""

    gsim: Any
    weight: np.ndarray


@dataclass(frozen=True)
class RegionBranches:
    """Sets of source groups that have the same GSIMs, as a tectonic region's do, and the GSIMs."""

    source_sets: list[int]
    families: list[TableFamily | SingleGsim]


def _families(
    gsims: Sequence[Any], weights: np.ndarray, imts: Sequence[str]
) -> list[TableFamily | SingleGsim]:
    """Group GSIMs whose weights have axes (GSIM, set of source groups, IMT)."""
    families: dict[object, Any] = {}
    for branch, weight in zip(gsims, weights, strict=True):
        left_out = imts_left_out(branch)
        weight = weight * [imt not in left_out for imt in imts]
        for gsim, share in averaged_gsims(branch) if weight.any() else ():
            if is_ours(gsim) and gsim.realization != ERGODIC:
                key = gsim.table_file, gsim.backbone, str(getattr(gsim, "mixture_model", ""))
                so_far = families.setdefault(key, TableFamily(gsim, {})).weights
                so_far[gsim.realization] = so_far.get(gsim.realization, 0) + share * weight
            else:
                earlier = families[id(gsim)].weight if id(gsim) in families else 0
                families[id(gsim)] = SingleGsim(gsim, earlier + share * weight)
    return list(families.values())


def regions_of(paths: TreePaths, label: int, imts: Sequence[str]) -> list[RegionBranches]:
    """Return the branches of each region, in the logic tree of one site label."""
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
        regions.append(RegionBranches(numbers, _families(gsims, weights, imts)))
    return regions
