"""The ergodic counterpart of a calculation that did not take the fast path."""

import copy
import logging
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from oq_nonergodic.engine import patches, switch
from oq_nonergodic.engine.datastore import datastores
from oq_nonergodic.engine.datastore.curves import read_curves
from oq_nonergodic.engine.datastore.tree_paths import DEFAULT_WEIGHT, weight_names
from oq_nonergodic.engine.gsim.nesting import ERGODIC, edited, ours_in
from oq_nonergodic.engine.jobs.inputs import Inputs
from oq_nonergodic.engine.jobs.parameters import engine_errors, inputs_of, read_parameters
from oq_nonergodic.engine.jobs.running import run_job
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.hazard.metadata import Metadata
from oq_nonergodic.hazard.result import Hazard, metadata_of
from oq_nonergodic.io.places import scratch_folder

#: Parameters that cost time, or need the original tree, and do not change the mean rates.
_LEFT_OUT = (
    "collapse_gsim_logic_tree",
    "exports",
    "hazard_calculation_id",
    "max_hazard_curves",
    "postproc_func",
    "quantile_hazard_curves",
    "quantiles",
)
#: The weight of a branch that only fills a place. At 0, the engine's convolution would fail on it.
_FILLER_WEIGHT = 1e-30
log = logging.getLogger(__name__)


def ergodic_gsim(gsim: Any) -> Any:
    """Return a branch with each table's backbone in that table's place."""
    from openquake.hazardlib import valid

    def to_backbone(arguments: dict[str, Any]) -> None:
        arguments["realization"] = ERGODIC
        arguments.pop("mixture_model", None)

    return valid.gsim(edited(str(gsim), to_backbone)) if ours_in(gsim) else gsim


def _reweighted(branch: Any, gsim: Any, weights: dict[str, float]) -> Any:
    """Return a copy of a branch, with another GSIM and other weights by IMT."""
    other = copy.copy(branch)
    other.gsim, other.weight = gsim, copy.copy(branch.weight)
    other.weight.dic = weights
    gsim.weight = other.weight
    return other


def _by_backbone(tree: Any, region: str) -> dict[Any, list[Any]]:
    """Group a region's branches by the GSIM that they become with the backbones."""
    groups: dict[Any, list[Any]] = {}
    for branch in tree.branches:
        if branch.trt == region:
            groups.setdefault(ergodic_gsim(branch.gsim), []).append(branch)
    return groups


def _merged(groups: dict[Any, list[Any]], sources: dict[str, str], count: int) -> list[Any]:
    """Return ``count`` branches: one for each group with the sum of its weights, then fillers.

    ``sources`` says, for each name of a weight, which of the branches' weights it adds up.
    """
    branches = []
    for gsim, group in groups.items():
        sums = {name: sum(one.weight[source] for one in group) for name, source in sources.items()}
        branches.append(_reweighted(group[0], gsim, sums))
    spare = [one for group in groups.values() for one in group[1:]][: count - len(branches)]
    fillers = [_reweighted(one, one.gsim, dict.fromkeys(sources, _FILLER_WEIGHT)) for one in spare]
    return branches + fillers


def _with_backbones(trees: list[Any], collapsed: Collection[str], is_sampled: bool) -> None:
    """Merge each table's branches into its backbone, in place, in the trees of a job's labels.

    The engine needs the same number of branches in each label's tree, so the shorter ones get
    fillers. In the original job it averaged the ``collapsed`` branch sets with their default
    weights at every IMT, so the backbones take those.
    """
    names = [weight_names(tree) for tree in trees]
    branches: list[list[Any]] = [[] for _ in trees]
    for region in sorted({branch.trt for branch in trees[0].branches}):
        by_tree = [_by_backbone(tree, region) for tree in trees]
        places = [[[one.id for one in group] for group in groups.values()] for groups in by_tree]
        if is_sampled and any(own != places[0] for own in places):
            raise InputError(
                "the tree is sampled, and the site labels' trees have their tables in other places"
            )
        is_collapsed = trees[0].bsetdict.get(region) in collapsed
        for own, listed, groups in zip(branches, names, by_tree, strict=True):
            sources = {name: DEFAULT_WEIGHT if is_collapsed else name for name in listed}
            own += _merged(groups, sources, max(map(len, by_tree)))
    for tree, own in zip(trees, branches, strict=True):
        tree.branches = own
        for region in tree.values:
            tree.values[region] = [branch.gsim for branch in own if branch.trt == region]


@contextmanager
def _reading_backbones(collapsed: Collection[str]) -> Iterator[None]:
    """Make the engine read every ground-motion tree with the backbones in the tables' place."""
    from openquake.commonlib import readinput
    from openquake.hazardlib.gsim_lt import GsimLogicTree

    from oq_nonergodic.engine.product import as_written

    read_tree, read_dict = readinput.get_gsim_lt, GsimLogicTree.read_dict

    def read_labels(*arguments: Any, **keywords: Any) -> dict[str, Any]:
        return {name: as_written(one) for name, one in read_dict(*arguments, **keywords).items()}

    def read_ergodic_labels(*arguments: Any, **keywords: Any) -> dict[str, Any]:
        trees = read_labels(*arguments, **keywords)
        _with_backbones(list(trees.values()), collapsed, is_sampled=False)
        return trees

    def read_ergodic_tree(oq: Any, *arguments: Any, **keywords: Any) -> Any:
        tree, labelled = as_written(read_tree(oq, *arguments, **keywords)), []
        if getattr(oq, "site_labels", None):
            _, *labelled = read_labels(oq.inputs["gsim_logic_tree"], list(tree.values)).values()
        _with_backbones([tree, *labelled], collapsed, bool(oq.number_of_logic_tree_samples))
        return tree

    with (
        switch.stock_engine(),
        patches.replaced("commonlib.readinput:get_gsim_lt", read_ergodic_tree),
        patches.replaced(
            "hazardlib.gsim_lt:GsimLogicTree.read_dict", staticmethod(read_ergodic_labels)
        ),
    ):
        yield


def _same_job(metadata: Metadata) -> dict[str, Any]:
    """Find the job that gave a calculation's rates, with unchanged inputs, and read it."""
    if not all(metadata.origins):
        raise InputError("the calculation has no record of its inputs, to recognize them by")
    origins, problems = [Inputs(**origin) for origin in metadata.origins if origin], []
    overrides = metadata.overrides or {}
    for job, changes in [(metadata.job, overrides), *((origin.job, {}) for origin in origins)]:
        try:
            parameters = read_parameters(job, changes) | {"exports": ""}  # makes no folder
            now = inputs_of(parameters)
        except InputError as error:
            problems.append(str(error))
            continue
        changed = dict.fromkeys(name for origin in origins for name in now.differences(origin))
        if not changed:
            return parameters
        problems.append(f"the calculation had another {listing(changed)} than {job} has now")
    raise InputError(problems[0])


def ergodic_rates(hazard: Hazard) -> np.ndarray:
    """Run a calculation's job again with the backbones, and return the mean annual rates."""
    (metadata,) = metadata_of(hazard)
    parameters = _same_job(metadata)
    log.info("Running the job with the ergodic backbone, for comparison.")
    collapsed = str(parameters.get("collapse_gsim_logic_tree", "")).replace(",", " ").split()
    for name in _LEFT_OUT:
        parameters.pop(name, None)
    with scratch_folder() as folder, _reading_backbones(collapsed):
        changes = {
            "calculation_mode": "classical",
            "export_dir": str(folder),
            "oversampling": "tolerate",
        }
        if metadata.imt_weights:  # the engine refuses use_rates once the first branch has them
            changes |= {"use_rates": "false", "disagg_by_src": "false"}
        datastore = run_job(parameters | changes, quiet=True)
        with datastores.opened(datastore) as store, engine_errors(datastore):
            ergodic, _ = read_curves(store, {})
    if metadata_of(ergodic)[0].amplification != metadata.amplification:
        raise InputError("the job that gave the rates has another amplification than these curves")
    if not ergodic.is_comparable(hazard):
        raise InputError("the job now has other sites or levels")
    return ergodic.mean
