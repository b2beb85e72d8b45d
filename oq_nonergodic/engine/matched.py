"""Logic trees in which tectonic regions share their realizations.

The engine combines the branch sets of two regions independently, so a site would have two
site terms at once. Here, sets that list the same realizations with the same weights are
tied: a path takes the same realization in all of them.
"""

import copy
from collections.abc import Iterator
from typing import Any

from openquake.hazardlib.gsim_lt import GsimLogicTree


def is_ours(gsim: Any) -> bool:
    """Tell whether a GSIM is a NonErgodicGMPE."""
    return type(gsim).__name__ == "NonErgodicGMPE"


def leaders(tree: Any) -> dict[str, str]:
    """Return, for each region that is tied to an earlier one, that earlier region."""
    first: dict[tuple[object, ...], str] = {}
    found = {}
    for region in tree.values:
        branches = [branch for branch in tree.branches if branch.trt == region]
        if len(branches) > 1 and all(is_ours(branch.gsim) for branch in branches):
            several = len({branch.gsim.shared for branch in branches}) > 1
            key = tuple(
                (
                    b.gsim.realization,
                    several and b.gsim.shared.digest,
                    *sorted(b.weight.dic.items()),
                )
                for b in branches
            )
            if first.setdefault(key, region) != region:
                found[region] = first[key]
    return found


class MatchedLogicTree(GsimLogicTree):
    """The engine's tree, with only the paths on which tied regions agree."""

    def _untied(self) -> Any:
        """Return a stock tree in which each following region has one branch, of weight 1."""
        tree, followers = copy.copy(self), leaders(self)
        tree.__class__, tree.branches = (
            GsimLogicTree,
            [b for b in self.branches if b.trt not in followers],
        )
        for region in followers:
            branch = copy.copy(next(branch for branch in self.branches if branch.trt == region))
            branch.weight = copy.copy(branch.weight)
            branch.weight.dic = dict.fromkeys(branch.weight.dic, 1.0)
            tree.branches.append(branch)
        return tree

    def _completed(self, paths: Any) -> Iterator[Any]:
        regions, followers = list(self.values), leaders(self)
        sets = {
            region: [branch for branch in self.branches if branch.trt == region]
            for region in regions
        }
        for path in paths:
            gsims, names = list(path.value), list(path.lt_path)
            for region, leader in followers.items():
                taken = gsims[regions.index(leader)]
                branch = sets[region][
                    next(i for i, b in enumerate(sets[leader]) if b.gsim is taken)
                ]
                gsims[regions.index(region)], names[regions.index(region)] = branch.gsim, branch.id
            path.value, path.lt_path = tuple(gsims), tuple(names)
            yield path

    def __iter__(self) -> Iterator[Any]:
        return self._completed(self._untied())

    def sample(self, *arguments: Any, **keywords: Any) -> list[Any]:
        return list(self._completed(self._untied().sample(*arguments, **keywords)))

    def get_num_paths(self) -> int:
        return self._untied().get_num_paths()


def match(tree: Any) -> Any:
    """Tie a tree's regions, in place, if any can be tied."""
    if leaders(tree):
        tree.__class__ = MatchedLogicTree
    return tree
