"""What the reader of a result must know about its logic trees, and about how it was run."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from oq_nonergodic.engine.datastore import datastores
from oq_nonergodic.engine.datastore.tree_paths import DEFAULT_WEIGHT, TreePaths, weight_names
from oq_nonergodic.engine.gsim.nesting import adjusting_in, is_ours, ours_in
from oq_nonergodic.engine.jobs import run_notices
from oq_nonergodic.engine.jobs.collapsing import advice_on_settings
from oq_nonergodic.engine.matched import MatchedLogicTree, ties
from oq_nonergodic.engine.trees.backbone_notices import are_tied, backbone_warnings
from oq_nonergodic.engine.trees.independent_regions import UNLIKE_LABELS, untied_notes
from oq_nonergodic.errors import counted, listing
from oq_nonergodic.hazard.result import TIED

#: The engine's codes of the sources that have point ruptures.
_POINT_CODES = [b"P", b"p", b"A", b"M"]


def tree_notes(tree: Any, is_sampled: bool) -> list[str]:
    """Return the notes on a tree whose paths a report uses."""
    notes, can_be_tied = untied_notes(tree), bool(ties(tree))
    if can_be_tied and not isinstance(tree, MatchedLogicTree):
        notes.append(
            f"The tectonic regions {run_notices.NOT_TIED}, because the stock engine sampled "
            "them independently. These fractiles are too narrow: run the job again, without "
            "OQ_NONERGODIC=stock."
            if is_sampled
            else UNLIKE_LABELS
        )
    elif (can_be_tied or are_tied(tree)) and not notes:
        notes.append(TIED)
    notes += backbone_warnings(tree)
    gsims = (branch.gsim for branch in tree.branches)
    if wrappers := {type(gsim).__name__ for gsim in gsims if ours_in(gsim) and not is_ours(gsim)}:
        notes.append(
            f"Branches of a table stand inside {listing(sorted(wrappers))}, which can change "
            "their medians and sigmas from the table's. The ergodic curves have the backbone "
            "inside it too."
        )
    return notes


def _label_notes(paths: TreePaths, labels: list[str], label_of_site: np.ndarray) -> Iterator[str]:
    counts = np.bincount(label_of_site, minlength=len(labels))
    used = [f"{name} ({counted(n, 'site')})" for name, n in zip(labels, counts, strict=True) if n]
    yield f"Each site takes the ground-motion logic tree of its label: {listing(used)}."
    default = paths.trees[0]
    if default.num_samples and default.sampling_method.startswith("early"):
        weights = [[b.weight[DEFAULT_WEIGHT] for b in one.gsim_lt.branches] for one in paths.trees]
        if ignored := [labels[i] for i in np.flatnonzero(counts) if weights[i] != weights[0]]:
            yield (
                f"The engine sampled every label's paths by the default tree's weights, so those "
                f"of {listing(ignored)} were not used. Enumerate the tree, or use late_weights."
            )


def _weight_notes(tree: Any, weights: np.ndarray, imts: list[str]) -> Iterator[str]:
    """Say what is special about one label's weights, which have axes (path, IMT)."""
    listed = [] if tree.num_samples else weight_names(tree.gsim_lt)[:-1]
    if own := [imt for imt in imts if imt in listed]:
        yield f"The logic tree has separate weights for {listing(own)}."
    has_weight = weights.any(axis=0)
    if not has_weight.all():
        left_out = listing(np.array(imts)[~has_weight].tolist())
        yield f"No path has any weight for {left_out}, so there are no statistics of it."
    if (with_zeros := has_weight & ~weights.all(axis=0)).any():
        yield (
            f"Some paths have no weight for {listing(np.array(imts)[with_zeros].tolist())}. They "
            "do not count in the mean, but the engine's fractiles, and so these, are interpolated "
            "towards them. That can put a low fractile far below every path that has weight: "
            "check such fractiles in a job without those branches."
        )


def path_notes(
    paths: TreePaths, labels: list[str], label_of_site: np.ndarray, imts: list[str]
) -> list[str]:
    """Return the notes on the trees that the sites take, and on their weights."""
    notes = list(_label_notes(paths, labels, label_of_site)) if len(labels) > 1 else []
    for label in np.unique(label_of_site):
        tree = paths.trees[label]
        own = tree_notes(tree.gsim_lt, bool(tree.num_samples))
        own += _weight_notes(tree, paths.weights[label], imts)
        named = f"{labels[label]}: " if len(labels) > 1 else ""
        notes += [note if note in (TIED, UNLIKE_LABELS) else named + note for note in own]
    return list(dict.fromkeys(notes))


def _largest_magnitudes(store: Any, branches: list[Any]) -> dict[str, float]:
    """Return the largest magnitude of the sources in the regions of each table, by its digest."""
    if "source_mags" not in store:
        return {}
    by_region, found = store["source_mags"], dict[str, set[str]]()
    for branch in branches:
        regions = [name for name in by_region if branch.trt in (name, "*")]
        for ours, region in itertools.product(adjusting_in(branch.gsim), regions):
            found.setdefault(ours.shared.digest, set()).add(region)
    magnitudes = {name: [float(mag) for mag in by_region[name][:]] for name in by_region}
    return {
        digest: max((mag for name in regions for mag in magnitudes[name]), default=0.0)
        for digest, regions in found.items()
    }


def describe_run(store: Any, paths: TreePaths) -> dict[str, Any]:
    """Return the ``warnings`` that a datastore can tell of, and facts about its sources."""
    holder = datastores.rate_holder(store)
    branches = [branch for tree in paths.trees for branch in tree.gsim_lt.branches]
    modelled = list(dict.fromkeys(one.trt for one in branches if adjusting_in(one.gsim)))
    has_points = (
        "source_info" in store and np.isin(store["source_info"]["code"], _POINT_CODES).any()
    )
    advice = advice_on_settings(holder["oqparam"], modelled) if has_points and modelled else ()
    return {
        "warnings": [*run_notices.recorded(holder.hdf5), *advice],
        "has_engine_warnings": False,
        "has_mutex_sources": "src_mutex" in store,
        "largest_magnitudes": _largest_magnitudes(store, branches),
    }
