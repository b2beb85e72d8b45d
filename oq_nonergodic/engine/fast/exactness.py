"""Whether a logic tree's mean hazard is a sample of one that can be computed exactly."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from oq_nonergodic.engine.gsim.nesting import is_ours
from oq_nonergodic.engine.gsim.weights import imts_left_out

#: By how much a tree's file may round the weights of the realizations.
_ROUNDING = 1e-3


def family_of(gsim: Any) -> Hashable:
    """Return what a branch of ours has in common with those of the other realizations."""
    mixture = str(getattr(gsim, "mixture_model", ""))
    return gsim.table_file, gsim.backbone, mixture, imts_left_out(gsim)


def _has_every_realization(branches: Sequence[Any]) -> bool:
    """Tell whether a family takes all its table's realizations, with their weights at every IMT."""
    table = branches[0].gsim.table_file.table
    if not all(isinstance(branch.gsim.realization, int) for branch in branches):
        return False
    names = sorted({name for branch in branches for name in branch.weight.dic})
    weights = np.zeros((table.realizations, len(names)))
    for branch in branches:
        weights[branch.gsim.realization] += [branch.weight[name] for name in names]
    shares = table.weights * table.served
    expected = np.outer(shares / shares.sum(), weights.sum(axis=0))
    return np.allclose(weights, expected, rtol=_ROUNDING, atol=0)


def has_exact_mean(trees: Sequence[Any], regions: set[str]) -> bool:
    """Tell whether some regions adjust motions only by all the realizations of Gaussian tables.

    A tree with a choice among the realizations, or with a marginal branch, asks for another mean.
    """
    families = defaultdict(list)
    for position, tree in enumerate(trees):
        for branch in tree.branches:
            is_used = bool(regions & {branch.trt, "*"}) or branch.trt == "*"
            if is_used and is_ours(branch.gsim) and not branch.gsim.table_file.table.is_null:
                families[position, branch.trt, family_of(branch.gsim)].append(branch)
    return bool(families) and all(
        branches[0].gsim.table_file.table.is_gaussian and _has_every_realization(branches)
        for branches in families.values()
    )
