"""The paths of a calculation's logic tree, and their weights by site label and IMT.

The engine keeps its rates in columns. A column holds those of one GSIM for one set of source
groups, and a path's rates are the sum of its columns. A site label has the same columns and paths
as the default tree, with other GSIMs in the columns and other weights on the paths.
"""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from oq_nonergodic.engine.datastore import datastores
from oq_nonergodic.engine.gsim.nesting import ours_in
from oq_nonergodic.errors import InputError
from oq_nonergodic.tables.table_file import TableFile

#: The engine's names for the tree of the sites without a label, and for a weight without an IMT.
DEFAULT_LABEL, DEFAULT_WEIGHT = "Default", "weight"
#: Weights whose sum is this close to 1 are left as the engine has them, to the last bit.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class TreePaths:
    """A logic tree's paths.

    ``trees`` holds the engine's full tree for each label, the default first. ``weights`` has axes
    (label, path, IMT). ``gsims`` has each label's GSIM for each column, and ``taken`` each column's
    paths. ``column_set`` and ``group_set`` number the set of each column and each source group.
    ``labels`` names the trees, and ``label_of_site`` gives each site's position among them.
    """

    trees: tuple[Any, ...]
    weights: np.ndarray
    gsims: tuple[list[Any], ...]
    taken: list[np.ndarray]
    column_set: np.ndarray
    group_set: np.ndarray
    labels: list[str]
    label_of_site: np.ndarray

    @property
    def default_weights(self) -> np.ndarray:
        """The paths' weights at a site without a label, for an IMT without weights of its own."""
        return self.trees[0].weights[:, -1]

    @property
    def has_imt_weights(self) -> bool:
        """Whether any label's tree has separate weights for some IMTs."""
        return any(len(weight_names(tree.gsim_lt)) > 1 for tree in self.trees)

    @cached_property
    def tables(self) -> tuple[TableFile, ...]:
        """The tables that the columns read, in the order of their first use."""
        return tuple(dict.fromkeys(gsim.table_file for gsim in ours_in(self.gsims)))

    @cached_property
    def reads(self) -> np.ndarray:
        """Whether a column reads a table, with axes (label, column, table)."""
        reads = np.zeros((len(self.trees), len(self.taken), len(self.tables)), dtype=bool)
        for label, gsims in enumerate(self.gsims):
            for column, gsim in enumerate(gsims):
                for ours in ours_in(gsim):
                    reads[label, column, self.tables.index(ours.table_file)] = True
        return reads

    @cached_property
    def membership(self) -> sparse.csr_array:
        """Which columns each path adds up, with axes (path, column)."""
        rows = np.concatenate(self.taken)
        columns = np.repeat(np.arange(len(self.taken)), [len(paths) for paths in self.taken])
        entries = np.ones(len(rows), dtype=np.float32), (rows, columns)
        return sparse.csr_array(entries, shape=(self.weights.shape[1], len(self.taken)))

    @cached_property
    def column_weights(self) -> np.ndarray:
        """The weight of the paths through each column, with axes (label, column, IMT)."""
        return np.array([self.membership.T @ weights for weights in self.weights])

    def add_up(self, by_column: np.ndarray) -> np.ndarray:
        """Turn rates with axes (column, ...) into those with axes (path, ...)."""
        by_path = self.membership @ by_column.reshape(len(by_column), -1)
        return by_path.reshape(-1, *by_column.shape[1:])


def check_label_numbers(name: str, numbers: dict[str, int] | None) -> None:
    """Refuse site labels whose numbers the engine does not follow."""
    if numbers and list(numbers.values()) != list(range(1, len(numbers) + 1)):
        raise InputError(
            f"{name} has site_labels = {numbers}, but the engine gives ilabel 1 the "
            "first label's tree, 2 the second's, and so on, whatever their numbers. Number them "
            "from 1 in the order written, and run the job again."
        )


def _site_labels(store: Any) -> tuple[list[str], np.ndarray]:
    """Return the names of the labels' trees, the default first, and each site's place in them."""
    holder = datastores.rate_holder(store)
    numbers, sites = getattr(holder["oqparam"], "site_labels", None), holder["sitecol"].complete
    if not numbers:
        return [DEFAULT_LABEL], np.zeros(len(sites), dtype=int)
    check_label_numbers(holder.filename, numbers)
    return [DEFAULT_LABEL, *numbers], sites.array["ilabel"].astype(int)


def weight_names(gsim_tree: Any) -> list[str]:
    """Return the IMTs with weights of their own, then the default, as the engine orders them."""
    return sorted({name for branch in gsim_tree.branches for name in branch.weight.dic})


def _by_imt(tree: Any, imts: list[str]) -> np.ndarray:
    """Return the engine's weights, with axes (path, IMT). A sampled path has only one."""
    names = [] if tree.num_samples else weight_names(tree.gsim_lt)
    return tree.weights[:, [names.index(imt) if imt in names else -1 for imt in imts]]


def _normalized(tree: Any, imts: list[str]) -> np.ndarray:
    """Return weights, with axes (path, IMT), that add up to 1, or to 0 for an IMT left out."""
    weights = _by_imt(tree, imts)
    totals = weights.sum(axis=0)
    return weights / np.where((totals > 0) & (np.abs(totals - 1) > _ROUNDING), totals, 1)


def _with_gsims(tree: Any, gsim_tree: Any) -> Any:
    """Return a full tree with the same source models and another ground-motion tree."""
    other = copy.copy(tree)  # the engine's copy leaves behind all that it derived
    other.gsim_lt = gsim_tree
    return other.init()


def _source_sets(store: Any) -> tuple[Any, np.ndarray]:
    """Return the engine's sets of source groups, and each source group's set."""
    from openquake.hazardlib import contexts

    sets = store["trt_smrs"][:]
    if hasattr(contexts, "get_unique_inverse"):  # from engine 3.24
        return contexts.get_unique_inverse(sets)
    return sets, np.arange(len(sets))


def _in_place_of(default: Any, labelled: Any, regions: list[str], gsims: list[Any]) -> list[Any]:
    """Return the GSIMs that a label's tree has where the default tree has ``gsims``."""
    counterpart = {
        (region, gsim): other
        for region, own in default.values.items()
        for gsim, other in zip(own, labelled.values[region], strict=True)
    }
    return [counterpart[key] for key in zip(regions, gsims, strict=True)]


def _paths(
    store: Any,
    trees: list[Any],
    labelling: tuple[list[str], np.ndarray],
    as_run: TreePaths | None = None,
) -> TreePaths:
    """Return the paths of each label's tree, over the stored columns of ``as_run`` if given."""
    default, (sets, group_set) = trees[0], _source_sets(store)
    by_set = [default.get_rlzs_by_gsim(one) for one in sets]
    if as_run is None:
        column_set = np.repeat(np.arange(len(sets)), [len(columns) for columns in by_set])
        own = [gsim for columns in by_set for gsim in columns]
        regions = [default.trt_by(sets[number][0]) for number in column_set]
        labelled = (_in_place_of(default.gsim_lt, one.gsim_lt, regions, own) for one in trees[1:])
        gsims = (own, *labelled)
    else:
        column_set, gsims = as_run.column_set, as_run.gsims
    taken = [
        np.asarray(by_set[number].get(gsim, ()), dtype=int)
        for number, gsim in zip(column_set, gsims[0], strict=True)
    ]
    imts = list(store["oqparam"].imtls)
    weights = np.array([_normalized(tree, imts) for tree in trees])
    return TreePaths(tuple(trees), weights, gsims, taken, column_set, group_set, *labelling)


def read_paths(store: Any) -> tuple[TreePaths, TreePaths]:
    """Return the paths as the engine ran them, and as a report takes them.

    The stock engine combines the regions' realizations independently. If it enumerated them, the
    report keeps only the paths on which they agree. Otherwise the two results are one object.
    """
    from oq_nonergodic.engine.matched import MatchedLogicTree, match_together

    labels, _ = labelling = _site_labels(store)
    default = datastores.stored_tree(store).init()
    trees = [default, *(_with_gsims(default, store[f"gsim_lt{name}"]) for name in labels[1:])]
    as_run = _paths(store, trees, labelling)
    if default.num_samples or isinstance(default.gsim_lt, MatchedLogicTree):
        return as_run, as_run
    tied = [copy.copy(tree.gsim_lt) for tree in trees]
    match_together(tied)
    if not isinstance(tied[0], MatchedLogicTree):
        return as_run, as_run
    return as_run, _paths(store, [_with_gsims(default, one) for one in tied], labelling, as_run)


def _without_repeated_weights(gsim_tree: Any) -> Any:
    """Return a copy in which no branch set lists an IMT that has its default weights."""
    differing = {
        (branch.trt, name)
        for branch in gsim_tree.branches
        for name, weight in branch.weight.dic.items()
        if name == DEFAULT_WEIGHT or weight != branch.weight[DEFAULT_WEIGHT]
    }
    other = copy.copy(gsim_tree)
    other.branches = [copy.copy(branch) for branch in gsim_tree.branches]
    for branch in other.branches:
        listed, branch.weight = branch.weight.dic, copy.copy(branch.weight)
        branch.weight.dic = {
            name: w for name, w in listed.items() if (branch.trt, name) in differing
        }
    return other


def weights_with_unlisted_imts(paths: TreePaths, imts: list[str]) -> np.ndarray:
    """Return the engine's weights, with axes (label, path, IMT), if some sets listed no IMT.

    Where one branch set lists an IMT and another does not, the engine's statistics take 1 for each
    branch of the other. The stored tree has the default weights filled in, so only those statistics
    show the mistake. It does not affect the labels' trees, which the engine reads from there.
    """
    default = _with_gsims(paths.trees[0], _without_repeated_weights(paths.trees[0].gsim_lt))
    return np.array([_by_imt(default, imts), *paths.weights[1:]])
