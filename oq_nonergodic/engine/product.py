"""Logic trees whose branches stand for all the realizations of a table.

The engine's file format takes 183 branches in a set, and 15 backbones by 100 realizations need
1,500. So the file lists each backbone once, with ``realization = "all"``, and the product is formed
in memory. A path of the tree as written, of weight W, becomes one path for each realization k, of
weight W w(k), on which every region takes that k.

Where a region has several models, each realization belongs to one of them. A branch b of weight
W(b) then stands only for the realizations that its table serves, whose weights add up to M(b).
Given one of those, the region takes that branch with the probability W(b) / M(b). So a path has
only the realizations that all its tables serve, each with the weight w(k) prod_b W(b) / M(b).

Datastores name `ProductLogicTree` by this module's path, so it must stay importable from here.
"""

import copy
import json
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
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
#: By how much a tree's weights of models may differ from those in their tables.
_ROUNDING = 1e-4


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


def _tables(gsim: Any) -> list[Any]:
    """Return the tables of which a branch stands for all the realizations."""
    return [ours.table_file.table for ours in ours_in(gsim) if ours.realization == ALL]


def _reweighted(branch: Any, factor: float) -> Any:
    """Return a copy of a branch, with its weight at every IMT multiplied."""
    weight = copy.copy(branch.weight)
    weight.dic = {imt: factor * value for imt, value in weight.dic.items()}
    return replace(branch, weight=weight)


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
    gsim, weight = _numbered(branch.gsim, realization), _reweighted(branch, share).weight
    gsim.weight = weight
    return replace(branch, id=f"{branch.id}_{realization}", gsim=gsim, weight=weight)


class _Abbreviation(str):
    """A branch's short name. The engine spells a path with the first item of each."""

    def __getitem__(self, position: Any) -> str:
        return str(self) if position == 0 else str(self)[position]


class ProductLogicTree(GsimLogicTree):
    """The engine's tree with every realization of each "all" branch.

    ``written`` is the tree as its file has it, and ``shares`` holds w(k). By the identifier of each
    of its "all" branches, ``served`` tells which realizations that stands for, ``masses`` holds
    M(b), and ``numbered`` gives the branch for each of those realizations.
    """

    branches: list[Any]
    shortener: dict[str, str]

    def _expand(self) -> None:
        self.written = object.__new__(GsimLogicTree)
        vars(self.written).update(vars(self))
        del self.written.written
        self.shares = _realization_weights(self.written)
        for_all = [branch for branch in self.written.branches if _stands_for_all(branch.gsim)]
        self.served = {
            branch.id: np.all([table.served for table in _tables(branch.gsim)], axis=0)
            for branch in for_all
        }
        self.masses = {
            name: 1.0 if served.all() else float(self.shares[served].sum())
            for name, served in self.served.items()
        }
        for region in dict.fromkeys(branch.trt for branch in for_all):
            of_region = [branch for branch in for_all if branch.trt == region]
            check_branch_count(sum(int(self.served[branch.id].sum()) for branch in of_region))
            self._check_models(region, of_region)
        self.numbered = {branch.id: self._numbered_branches(branch) for branch in for_all}
        self._list_branches()

    def _check_models(self, region: str, branches: list[Any]) -> None:
        """Refuse a region's "all" branches unless their weight is the same given every realization.

        Otherwise the tree weighs the models differently than their realizations were dealt.
        """
        names = sorted({name for branch in branches for name in branch.weight.dic})
        weights = np.array([[branch.weight[name] for name in names] for branch in branches])
        masses = np.array([self.masses[branch.id] for branch in branches])
        served = np.array([self.served[branch.id] for branch in branches])
        if masses.all():
            given = served.T @ (weights / masses[:, None])
            if np.allclose(given, weights.sum(axis=0), rtol=_ROUNDING, atol=0):
                return
        files = dict.fromkeys(ours.table_file for ours in ours_in([b.gsim for b in branches]))
        built = (
            f"{file.table.weights[file.table.served].sum():.4g} for {file.name}"
            for file in files
            if not file.table.served.all()
        )
        raise InputError(
            f"In {region}, the weights in {self.filename} disagree with those that the models' "
            f"tables were built with: {listing(built)}. Each model needs branches of its own, "
            "with that share of the weight. To change a model's weight or leave it out, edit "
            "study.toml and run `oq-nonergodic convert --study`."
        )

    def _numbered_branches(self, branch: Any) -> dict[int, Any]:
        shares = self.shares / self.masses[branch.id]
        served = np.flatnonzero(self.served[branch.id]).tolist()
        return {k: _numbered_branch(branch, k, shares[k]) for k in served}

    def _list_branches(self) -> None:
        """Put the numbered branches in the place of the written ones, in the engine's lists."""
        self.branches, self.shortener = [], {}
        for branch in self.written.branches:
            self.branches += self.numbered.get(branch.id, {0: branch}).values()
        self.values = defaultdict(list, {region: [] for region in self.written.values})
        for branch in self.branches:
            self.values[branch.trt].append(branch.gsim)
        for name, short in self.written.shortener.items():
            numbered = self.numbered.get(name, {}).items()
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

    def _realizations_on(self, written: Any) -> tuple[list[int], np.ndarray]:
        """Return the realizations of a path as written, and the factors on its weight."""
        if not (names := [name for name in written.lt_path if name in self.served]):
            return [0], np.ones(1)
        served = np.all([self.served[name] for name in names], axis=0)
        mass = math.prod(self.masses[name] for name in names)
        return np.flatnonzero(served).tolist(), self.shares[served] / mass

    def __iter__(self) -> Iterator[Any]:
        number = 0
        for written in self._as_written():
            realizations, shares = self._realizations_on(written)
            for k, weight in zip(realizations, np.outer(shares, written.weight), strict=True):
                yield self._path(written, k, weight, number)
                number += 1

    def _as_written(self) -> Any:
        """Return the tree as written, with the changes that the engine has since made to this."""
        common = {name: vars(self)[name] for name in ("wget", "bsetdict") if name in vars(self)}
        vars(self.written).update(common)
        for branch in self.written.branches:
            if branch.id in self.numbered:  # a sampled tree loses its weights by IMT
                kept = next(iter(self.numbered[branch.id].values())).weight.dic
                branch.weight.dic = {imt: branch.weight.dic[imt] for imt in kept}
        return self.written

    def _by_models(self) -> tuple[list[Any], np.ndarray]:
        """Return a tree for each choice of models, and each realization's position among them.

        Such a tree has the written branches that go with those models, with their weights given
        the choice. Without several models, the one tree is that as written.
        """
        served = np.array(list(self.served.values()))
        _, first, choice = np.unique(served, axis=1, return_index=True, return_inverse=True)
        trees = []
        for k in first:
            trees.append(copy.copy(self.written))
            trees[-1].branches = [
                _reweighted(branch, 1 / self.masses.get(branch.id, 1.0))
                for branch in self.written.branches
                if branch.id not in self.served or self.served[branch.id][k]
            ]
        return trees, choice.ravel()

    def _deal(self, n: int, generator: np.random.Generator) -> np.ndarray:
        """Return n realizations. Each run of as many as there are takes them all by weight.

        With weighted alternatives the runs' offsets are evenly spaced too, so that whole runs take
        each realization n w(k) times, to within one. Other tables keep independent offsets, because
        a stored calculation is sampled again whenever it is read.
        """
        count = len(self.shares)
        runs = generator.permuted(np.tile(np.arange(count), (-(-n // count), 1)), axis=1)
        offsets = generator.random((len(runs), 1))
        if any(table.alternatives for table in _tables([b.gsim for b in self.written.branches])):
            offsets = (generator.permutation(len(runs))[:, None] + offsets[0]) / len(runs)
        return np.searchsorted(np.cumsum(self.shares)[:-1], (runs + offsets).ravel()[:n] / count)

    def sample(self, n: int, seed: int, sampling_method: str = "early_weights") -> list[Any]:
        """Sample the backbones as the engine does, and deal out the realizations evenly.

        The samples are sorted by their backbones before the deal. A sample's realization then
        decides its models. Realizations go by weight, so they add no late weight.
        """
        trees, choice = self._by_models()
        sampled = [tree.sample(n, seed, sampling_method) for tree in trees]
        # Late weights draw a tree's paths alike, so each counts for more in a tree that has more.
        sizes = [tree.get_num_paths() / trees[0].get_num_paths() for tree in trees]
        generator = np.random.default_rng(seed)
        dealt = self._deal(n, generator).tolist()
        backbones = [[name for name in path.lt_path if name in self.served] for path in sampled[0]]
        by_backbones = sorted(generator.permutation(n).tolist(), key=backbones.__getitem__)
        paths = []
        for number, k in sorted(zip(by_backbones, dealt, strict=True)):
            path = sampled[choice[k]][number]
            paths.append(self._path(path, k, path.weight * sizes[choice[k]], number))
        return paths

    def get_num_paths(self) -> int:
        others = Counter(b.trt for b in self.written.branches if b.id not in self.served)
        ergodic = math.prod(others[region] for region in self.written.values)
        trees, choice = self._by_models()
        counts = zip(trees, np.bincount(choice).tolist(), strict=True)
        return ergodic + sum((tree.get_num_paths() - ergodic) * count for tree, count in counts)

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


def check_same_models(trees: Sequence[Any]) -> None:
    """Refuse site labels whose trees have several models, and not in the same places.

    The engine applies the default tree's paths to every label.
    """
    places = [
        {name: one.tolist() for name, one in getattr(tree, "served", {}).items() if not one.all()}
        for tree in trees
    ]
    if any(own != places[0] for own in places):
        raise InputError(
            f"In {trees[0].filename}, the site labels' trees do not list the same models in the "
            "same places, and the engine gives them all the same paths. List the branches alike."
        )


def expand(tree: Any) -> Any:
    """Replace each "all" branch of a tree by one for each realization, in place."""
    if any(_stands_for_all(branch.gsim) for branch in tree.branches):
        patches.swap_class(tree, ProductLogicTree)
        tree._expand()
    return tree
