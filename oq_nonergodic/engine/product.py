"""Logic trees whose branches stand for all the realizations of a table.

The engine's file format takes 183 branches in a set, and 15 backbones by 100 realizations need
1,500. So the file lists each backbone once, with ``realization = "all"``, and the product is formed
in memory. A path of the tree as written, of weight W, becomes one path for each realization k, of
weight W w(k), on which every region takes that k.

Datastores name `ProductLogicTree` by this module's path, so it must stay importable from here.
"""

import copy
import json
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from openquake.hazardlib import lt, valid
from openquake.hazardlib.gsim_lt import GsimLogicTree

from oq_nonergodic.engine import patches
from oq_nonergodic.engine.gsim.nesting import ALL, adjusting_in, edited, is_ours, ours_in
from oq_nonergodic.engine.numbering import check_branch_count
from oq_nonergodic.errors import InputError, listing

#: The attribute in which a datastore keeps the rows of the tree as written.
_WRITTEN = "written"


def _stands_for_all(gsim: Any) -> bool:
    return any(ours.realization == ALL for ours in ours_in(gsim))


def _realization_weights(tree: Any) -> np.ndarray:
    """Return the weights w(k) of the realizations, which must be the same in all the tables."""
    gsims = ours_in([branch.gsim for branch in tree.branches])
    if any(isinstance(gsim.realization, int) for gsim in adjusting_in(gsims)):
        raise InputError(
            f'{tree.filename} has both realization = "all" and numbered realizations, which could '
            "not share one realization on a path. Use one kind or the other."
        )
    first, *others = dict.fromkeys(gsim.table_file for gsim in gsims if gsim.realization == ALL)
    for other in others:
        if not np.array_equal(other.table.weights, first.table.weights):
            raise InputError(
                f"{listing([first.name, other.name])} differ in their realizations' number or "
                'weights, so they cannot both have realization = "all". Build them alike.'
            )
    return first.table.weights


def _with_realization(gsim: Any, realization: int) -> Any:
    """Copy a branch of ours, which is far quicker than building one from its text."""
    other: Any = object.__new__(type(gsim))
    vars(other).update(vars(gsim), realization=realization, texts={})
    if hasattr(gsim, "gsims"):
        other.gsims = [_with_realization(member, realization) for member in gsim.gsims]
    return other


def _numbered(gsim: Any, realization: int) -> Any:
    def number(arguments: dict[str, Any]) -> None:
        if str(arguments["realization"]).lower() == ALL:
            arguments["realization"] = realization

    if is_ours(gsim):
        return _with_realization(gsim, realization)
    return valid.gsim(edited(str(gsim), number))


def _numbered_branch(branch: Any, realization: int, share: float) -> Any:
    gsim, weight = _numbered(branch.gsim, realization), copy.copy(branch.weight)
    weight.dic = {imt: share * value for imt, value in weight.dic.items()}
    gsim.weight = weight
    return replace(branch, id=f"{branch.id}_{realization}", gsim=gsim, weight=weight)


class _Abbreviation(str):
    """A branch's short name. The engine spells a path with the first item of each."""

    def __getitem__(self, position: Any) -> str:
        return str(self) if position == 0 else str(self)[position]


class ProductLogicTree(GsimLogicTree):
    """The engine's tree with every realization of each "all" branch.

    ``written`` is the tree as its file has it, and ``numbered`` gives by identifier the branches
    that each of its "all" branches stands for.
    """

    branches: list[Any]
    shortener: dict[str, str]

    def _expand(self) -> None:
        self.written = object.__new__(GsimLogicTree)
        vars(self.written).update(vars(self))
        del self.written.written
        self.shares = _realization_weights(self.written)
        regions = [branch.trt for branch in self.written.branches if _stands_for_all(branch.gsim)]
        check_branch_count(max(Counter(regions).values()) * len(self.shares))
        self.numbered = {
            branch.id: [_numbered_branch(branch, k, share) for k, share in enumerate(self.shares)]
            for branch in self.written.branches
            if _stands_for_all(branch.gsim)
        }
        self.branches = [
            one for branch in self.branches for one in self.numbered.get(branch.id, [branch])
        ]
        self.values = defaultdict(list, {region: [] for region in self.written.values})
        for branch in self.branches:
            self.values[branch.trt].append(branch.gsim)
        self.shortener = {}
        for name, short in self.written.shortener.items():
            numbered = enumerate(self.numbered.get(name, ()))
            self.shortener |= {b.id: _Abbreviation(f"{short[0]}{k}") for k, b in numbered} or {
                name: short
            }

    def _path(self, written: Any, k: int, weight: np.ndarray, number: int) -> Any:
        """Return a path of the tree as written, with one realization."""
        gsims, names = list(written.value), list(written.lt_path)
        for position, name in enumerate(names):
            if name in self.numbered:
                branch = self.numbered[name][k]
                gsims[position], names[position] = branch.gsim, branch.id
        return lt.Realization(tuple(gsims), weight, number, tuple(names))

    def __iter__(self) -> Iterator[Any]:
        number = 0
        for written in self._as_written():
            shares = np.ones(1) if self.numbered.keys().isdisjoint(written.lt_path) else self.shares
            for k, weight in enumerate(np.outer(shares, written.weight)):
                yield self._path(written, k, weight, number)
                number += 1

    def _as_written(self) -> Any:
        """Return the tree as written, with the changes that the engine has since made to this."""
        common = {name: vars(self)[name] for name in ("wget", "bsetdict") if name in vars(self)}
        vars(self.written).update(common)
        for branch in self.written.branches:
            if branch.id in self.numbered:  # a sampled tree loses its weights by IMT
                kept = self.numbered[branch.id][0].weight.dic
                branch.weight.dic = {imt: branch.weight.dic[imt] for imt in kept}
        return self.written

    def sample(self, n: int, seed: int, sampling_method: str = "early_weights") -> list[Any]:
        """Sample the tree as written as the engine does, and deal out the realizations evenly.

        The samples are sorted by their backbones. Each run of as many samples as there are
        realizations then takes every one of them, by its weight, in a random order.
        """
        written, count = self.written.sample(n, seed, sampling_method), len(self.shares)
        generator = np.random.default_rng(seed)
        runs = np.tile(np.arange(count), (-(-n // count), 1))
        strata = generator.permuted(runs, axis=1) + generator.random((len(runs), 1))
        dealt = np.searchsorted(np.cumsum(self.shares)[:-1], strata.ravel()[:n] / count)
        backbones = [[name for name in path.lt_path if name in self.numbered] for path in written]
        by_backbones = sorted(generator.permutation(n), key=backbones.__getitem__)
        taken = dict(zip(by_backbones, dealt, strict=True))
        return [self._path(path, taken[i], path.weight, i) for i, path in enumerate(written)]

    def get_num_paths(self) -> int:
        ergodic = 1
        for region in self.written.values:
            of_region = (branch for branch in self.written.branches if branch.trt == region)
            ergodic *= sum(branch.id not in self.numbered for branch in of_region)
        return ergodic + (self.written.get_num_paths() - ergodic) * len(self.shares)

    def reduce(self, trts: Any) -> Any:
        return expand(self._as_written().reduce(trts))

    def collapse(self, branchset_ids: Any) -> Any:
        raise InputError(
            'collapse_gsim_logic_tree does not go with realization = "all". Remove it, or for the '
            'mean hazard alone use realization = "marginal".'
        )

    def __toh5__(self) -> Any:
        """Store every branch, for the engine's exports, and the tree as written, to read back."""
        written, _ = self._as_written().__toh5__()
        branches, attributes = super().__toh5__()
        return branches, attributes | {_WRITTEN: json.dumps(written.tolist())}

    def __fromh5__(self, array: Any, attributes: Any) -> None:
        rows = [tuple(row) for row in json.loads(attributes[_WRITTEN])]
        super().__fromh5__(np.array(rows, dtype=array.dtype), attributes)
        self._expand()


def as_written(tree: Any) -> Any:
    """Return a tree as its file has it, with each "all" branch not yet expanded."""
    return tree._as_written() if isinstance(tree, ProductLogicTree) else tree


def expand(tree: Any) -> Any:
    """Replace each "all" branch of a tree by one for each realization, in place."""
    if any(_stands_for_all(branch.gsim) for branch in tree.branches):
        patches.swap_class(tree, ProductLogicTree)
        tree._expand()
    return tree
