"""Logic trees in which tectonic regions share their realizations.

The engine combines the branch sets of two regions independently, so a site would have two site
terms at once. Tied regions draw one realization k, with probability

    w(k) = max_r m_r(k) / sum_k max_r m_r(k),

where m_r(k) is the weight of region r's branches of realization k. Each region then takes one of
those branches, with probability weight / w(k), or else one of its other GSIMs, in proportion to
their weights. Every branch keeps its weight if sum_k max_r m_r(k) <= 1. Regions can be tied if
that holds, and one of them lists all the realizations of the others.

Datastores name `MatchedLogicTree` by this module's path, so it must stay importable from here.
"""

import itertools
import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from openquake.hazardlib import lt
from openquake.hazardlib.gsim_lt import GsimLogicTree

from oq_nonergodic.engine import patches
from oq_nonergodic.engine.gsim.nesting import adjusting_in
from oq_nonergodic.engine.product import ProductLogicTree, check_same_models
from oq_nonergodic.tables.table import MARGINAL

#: By how much hand-rounded weights may overfill the tie, and a share that counts as none.
_ROUNDING, _NEGLIGIBLE = 1e-4, 1e-9

#: A branch for each of some regions, and their joint weight for each of the tree's `_weight_names`.
PartialPath = tuple[dict[str, Any], np.ndarray]


def _weight_names(tree: Any) -> list[str]:
    """Return the IMTs with weights of their own, then "weight", in the engine's order."""
    return sorted({name for branch in tree.branches for name in branch.weight.dic})


def _share(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return part / np.where(whole > 0, whole, 1)


def _realization_and_table(gsim: Any) -> tuple[int | str | None, str | None]:
    """Return the realization and the table's digest that a GSIM reads, if it reads just one."""
    read = {(ours.realization, ours.table_file.digest) for ours in adjusting_in(gsim)}
    return read.pop() if len(read) == 1 else (None, None)


@dataclass(frozen=True)
class BranchSet:
    """One region's branches. ``weights`` has axes (branch, weight name).

    ``draws`` says which realization each branch reads, or None for any other GSIM.
    """

    region: str
    branches: list[Any]
    weights: np.ndarray
    draws: list[Hashable | None]

    @classmethod
    def of(cls, tree: Any, region: str, by_table: bool = False) -> "BranchSet":
        """Return a region's set. With ``by_table``, each table's realizations are distinct."""
        branches = [branch for branch in tree.branches if branch.trt == region]
        read = [_realization_and_table(branch.gsim) for branch in branches]
        any_numbered = any(isinstance(realization, int) for realization, _ in read)
        draws: list[Hashable | None] = []
        for realization, table in read:
            # Beside numbered branches, a marginal one counts as another GSIM.
            is_draw = isinstance(realization, int) or (realization == MARGINAL and not any_numbered)
            draws.append((realization, table if by_table else None) if is_draw else None)
        names = _weight_names(tree)
        weights = np.array([[branch.weight[name] for name in names] for branch in branches])
        return cls(region, branches, weights, draws)

    @cached_property
    def tables(self) -> list[Any]:
        gsims = adjusting_in([branch.gsim for branch in self.branches])
        return list(dict.fromkeys(gsim.table_file for gsim in gsims))

    def rows(self, draw: Hashable | None) -> list[int]:
        return [row for row, own in enumerate(self.draws) if own == draw]

    def mass(self, draw: Hashable | None) -> np.ndarray:
        """Return m_r(k), or with None the weight of the other GSIMs."""
        return self.weights[self.rows(draw)].sum(axis=0)

    def given(self, draw: Hashable, probability: np.ndarray) -> list[PartialPath]:
        """Return the branches that go with a draw k, and their probabilities given it.

        Its own branches share m_r(k) / w(k), and the other GSIMs share the rest.
        """
        own_mass, other_mass = self.mass(draw), self.mass(None)
        rest = np.where(other_mass > 0, np.maximum(1 - _share(own_mass, probability), 0), 0)
        chances = {row: (1 - rest) * _share(self.weights[row], own_mass) for row in self.rows(draw)}
        if rest.max() > _NEGLIGIBLE:
            chances |= {
                row: rest * _share(self.weights[row], other_mass) for row in self.rows(None)
            }
        return [({self.region: self.branches[row]}, chance) for row, chance in chances.items()]

    def paths(self) -> list[PartialPath]:
        """Return each branch alone, for a region that is not tied."""
        weighted = zip(self.branches, self.weights, strict=True)
        return [({self.region: branch}, weight) for branch, weight in weighted]

    def count(self) -> int:
        return len(self.branches)


def _product(choices: Sequence[list[PartialPath]]) -> Iterator[PartialPath]:
    for combination in itertools.product(*choices):
        branches = {region: b for taken, _ in combination for region, b in taken.items()}
        yield branches, np.prod([weight for _, weight in combination], axis=0)


def _pick(probabilities: np.ndarray, uniform: float) -> tuple[int, float]:
    """Return the position that a uniform number selects, and a new uniform from what is left."""
    edges = np.cumsum(probabilities) / probabilities.sum()
    position = min(int(np.searchsorted(edges, uniform)), len(edges) - 1)
    lower = edges[position - 1] if position else 0.0
    return position, (uniform - lower) / (edges[position] - lower)


@dataclass(frozen=True)
class Tie:
    """Regions that draw one realization between them."""

    sets: tuple[BranchSet, ...]

    @property
    def regions(self) -> list[str]:
        return [one.region for one in self.sets]

    @cached_property
    def draws(self) -> list[Hashable]:
        return list(dict.fromkeys(d for one in self.sets for d in one.draws if d is not None))

    @cached_property
    def _largest_masses(self) -> np.ndarray:
        return np.array([[one.mass(draw) for draw in self.draws] for one in self.sets]).max(axis=0)

    @property
    def possible(self) -> bool:
        counts = [len(set(one.draws) - {None}) for one in self.sets]
        share_draws = min(counts) > 0 and max(counts) == len(self.draws)
        return share_draws and bool((self._largest_masses.sum(axis=0) <= 1 + _ROUNDING).all())

    @cached_property
    def _probabilities(self) -> np.ndarray:
        """w(k), with axes (draw, weight name). Where no draw has any weight, they are equal."""
        masses = self._largest_masses + ~self._largest_masses.any(axis=0)
        return masses / masses.sum(axis=0)

    @cached_property
    def _choices(self) -> list[list[list[PartialPath]]]:
        """For each draw and each region, the branches that go with it."""
        return [
            [one.given(draw, probability) for one in self.sets]
            for draw, probability in zip(self.draws, self._probabilities, strict=True)
        ]

    def paths(self) -> list[PartialPath]:
        """Return the regions' joint paths. A path with none of our branches occurs only once."""
        merged: dict[tuple[str, ...], PartialPath] = {}
        for probability, choices in zip(self._probabilities, self._choices, strict=True):
            for branches, chance in _product(choices):
                key = tuple(branch.id for branch in branches.values())
                earlier = merged[key][1] if key in merged else 0
                merged[key] = branches, earlier + probability * chance
        return list(merged.values())

    def pattern(self) -> list[list[str]]:
        """Return, for each draw, the identifiers of the branches that go with it."""
        return [
            [branch.id for choice in choices for taken, _ in choice for branch in taken.values()]
            for choices in self._choices
        ]

    def count(self) -> int:
        """Return the number of `paths` without listing them: a sampled tree may have millions."""
        through_tables = through_others = 0
        for draw, choices in zip(self.draws, self._choices, strict=True):
            sizes = [len(choice) for choice in choices]
            others = math.prod(n - len(s.rows(draw)) for n, s in zip(sizes, self.sets, strict=True))
            through_tables += math.prod(sizes) - others
            through_others = max(through_others, others)
        return through_tables + through_others

    def sample(self, uniforms: np.ndarray) -> dict[str, Any]:
        """Return a branch for each region, drawn by weight from a uniform number for each."""
        draw, unused = _pick(self._probabilities[:, -1], uniforms[0])
        branches: dict[str, Any] = {}
        for choice, uniform in zip(self._choices[draw], [unused, *uniforms[1:]], strict=True):
            position, _ = _pick(np.array([chance[-1] for _, chance in choice]), uniform)
            taken, _ = choice[position]
            branches |= taken
        return branches


def groups(tree: Any) -> list[Tie]:
    """Sort the regions that have our branches into groups, each of which can be tied."""
    found: list[Tie] = []
    for branch_set in (BranchSet.of(tree, region) for region in tree.values):
        if not branch_set.tables:
            continue
        for position, tie in enumerate(found):
            if (larger := Tie((*tie.sets, branch_set))).possible:
                found[position] = larger
                break
        else:
            found.append(Tie((branch_set,)))
    return [_by_table_too(tree, tie) for tie in found]


def _by_table_too(tree: Any, tie: Tie) -> Tie:
    """Make regions with the same several tables agree on the table too, if weights allow."""
    tables = [set(one.tables) for one in tie.sets]
    if len(tables[0]) == 1 or any(other != tables[0] for other in tables):
        return tie
    finer = Tie(tuple(BranchSet.of(tree, region, by_table=True) for region in tie.regions))
    return finer if finer.possible else tie


def ties(tree: Any) -> list[Tie]:
    """Return the groups in which tying changes the paths. A `ProductLogicTree` needs none."""
    if isinstance(tree, ProductLogicTree):
        return []
    return [tie for tie in groups(tree) if len(tie.sets) > 1 and len(tie.draws) > 1]


class MatchedLogicTree(GsimLogicTree):
    """The engine's tree, with only the paths on which tied regions agree."""

    def _factors(self) -> list[Tie | BranchSet]:
        """Return what the paths combine independently, in the order of the regions."""
        tie_of = {region: tie for tie in ties(self) for region in tie.regions}
        return [
            tie_of.get(region) or BranchSet.of(self, region)
            for region in self.values
            if region not in tie_of or region == tie_of[region].regions[0]
        ]

    def _realization(self, number: int, branches: dict[str, Any], weight: np.ndarray) -> Any:
        taken = [branches[region] for region in self.values]
        gsims, names = tuple(b.gsim for b in taken), tuple(b.id for b in taken)
        return lt.Realization(gsims, weight, number, names)

    def __iter__(self) -> Iterator[Any]:
        choices = [factor.paths() for factor in self._factors()]
        for number, (branches, weight) in enumerate(_product(choices)):
            yield self._realization(number, branches, weight)

    def sample(self, n: int, seed: int, sampling_method: str = "early_weights") -> list[Any]:
        """Sample as the engine does. Tied regions go by weight, so they add no late weight."""
        regions, factors, found = list(self.values), self._factors(), []
        for number, uniforms in enumerate(lt.random((n, len(regions)), seed, sampling_method)):
            branches: dict[str, Any] = {}
            weight = np.ones(1)
            for factor in factors:
                if isinstance(factor, Tie):
                    branches |= factor.sample(uniforms[[regions.index(r) for r in factor.regions]])
                else:
                    uniform = uniforms[regions.index(factor.region)]
                    (branch,) = lt.sample(factor.branches, [uniform], sampling_method)
                    branches[factor.region], weight = branch, weight * branch.weight["weight"]
            found.append(self._realization(number, branches, weight))
        return found

    def get_num_paths(self) -> int:
        return math.prod(factor.count() for factor in self._factors())


def match(tree: Any) -> Any:
    """Tie a tree's regions, in place, if any can be tied."""
    if ties(tree):
        patches.swap_class(tree, MatchedLogicTree)
    return tree


def match_together(trees: Sequence[Any]) -> bool:
    """Tie the regions in all the trees of a job's site labels or in none. Return True if all.

    The engine applies the default tree's paths to every label, so they must all have the same.
    """
    check_same_models(trees)
    patterns = [[tie.pattern() for tie in ties(tree)] for tree in trees]
    if any(pattern != patterns[0] for pattern in patterns):
        return False
    for tree in trees:
        match(tree)
    return True
