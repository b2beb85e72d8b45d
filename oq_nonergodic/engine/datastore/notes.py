"""What the reader of a calculation's curves must know about its trees, weights and parent."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from oq_nonergodic import notices
from oq_nonergodic.engine.datastore import datastores
from oq_nonergodic.engine.datastore.metadata import inputs_by_generation
from oq_nonergodic.engine.datastore.tree_paths import DEFAULT_WEIGHT, TreePaths, weight_names
from oq_nonergodic.engine.gsim.nesting import is_ours, ours_in
from oq_nonergodic.errors import counted, listing
from oq_nonergodic.hazard.metadata import Metadata
from oq_nonergodic.notices import Notice

_TIED = Notice(
    notices.REGIONS_TIED,
    "The tectonic regions take the same realization on every path.",
    notices.REMARK,
)
_SAMPLED_APART = Notice(
    notices.REGIONS_NOT_TIED,
    "The tectonic regions could not be tied, because the stock engine sampled them independently. "
    "These fractiles are too narrow: run the job again, without OQ_NONERGODIC=stock.",
)
_MISWEIGHTED = Notice(
    "engine-misweights-imts",
    "The engine's exported statistics differ from this report's. Where one branch set has weights "
    "for an IMT and another has none, the engine gives each branch of the other a weight of 1. "
    "This report gives them their default weights. List the IMT on every branch, and the two "
    "agree.",
)


def _wrapper_notes(gsim_tree: Any) -> Iterator[Notice]:
    gsims = (branch.gsim for branch in gsim_tree.branches)
    if wrappers := {type(gsim).__name__ for gsim in gsims if ours_in(gsim) and not is_ours(gsim)}:
        yield Notice(
            "wrapped-branches",
            f"Branches of a table stand inside {listing(sorted(wrappers))}, which can change "
            "their medians and sigmas from the table's. The ergodic curves have the backbone "
            "inside it too.",
        )


def _weight_notes(tree: Any, weights: np.ndarray, imts: list[str]) -> Iterator[Notice]:
    """Say what is special about one label's weights, which have axes (path, IMT)."""
    listed = [] if tree.num_samples else weight_names(tree.gsim_lt)[:-1]
    if own := [imt for imt in imts if imt in listed]:
        yield Notice("weights-by-imt", f"The logic tree has separate weights for {listing(own)}.")
    has_weight = weights.any(axis=0)
    if not has_weight.all():
        left_out = listing(np.array(imts)[~has_weight].tolist())
        yield Notice(
            "imt-without-weight",
            f"No path has any weight for {left_out}, so there are no statistics of it.",
        )
    if (with_zeros := has_weight & ~weights.all(axis=0)).any():
        yield Notice(
            "paths-without-weight",
            f"Some paths have no weight for {listing(np.array(imts)[with_zeros].tolist())}. They "
            "do not count in the mean, but the engine's fractiles, and so these, are interpolated "
            "towards them. That can put a low fractile far below every path that has weight: "
            "check such fractiles in a job without those branches.",
        )


def _tree_notes(paths: TreePaths, label: int, imts: list[str]) -> Iterator[Notice]:
    """Yield the notes on one site label's tree. Those that hold for it alone bear its name."""
    # These import the engine, which a report from a results folder does without.
    from oq_nonergodic.engine.matched import MatchedLogicTree, ties
    from oq_nonergodic.engine.trees.backbone_notices import are_tied, backbone_warnings
    from oq_nonergodic.engine.trees.independent_regions import UNLIKE_LABELS, untied_notes

    tree = paths.trees[label]

    def named(notes: Iterable[Notice]) -> Iterator[Notice]:
        for note in notes:
            yield note.concerning(paths.labels[label]) if len(paths.labels) > 1 else note

    untied, can_be_tied = untied_notes(tree.gsim_lt), bool(ties(tree.gsim_lt))
    yield from named(untied)
    if can_be_tied and not isinstance(tree.gsim_lt, MatchedLogicTree):
        yield from (named([_SAMPLED_APART]) if tree.num_samples else [UNLIKE_LABELS])
    elif (can_be_tied or are_tied(tree.gsim_lt)) and not untied:
        yield _TIED
    yield from named(backbone_warnings(tree.gsim_lt))
    yield from named(_wrapper_notes(tree.gsim_lt))
    yield from named(_weight_notes(tree, paths.weights[label], imts))


def _label_notes(paths: TreePaths) -> Iterator[Notice]:
    labels = paths.labels
    counts = np.bincount(paths.label_of_site, minlength=len(labels))
    used = [f"{name} ({counted(n, 'site')})" for name, n in zip(labels, counts, strict=True) if n]
    yield Notice(
        "site-labels",
        f"Each site takes the ground-motion logic tree of its label: {listing(used)}.",
    )
    default = paths.trees[0]
    if default.num_samples and default.sampling_method.startswith("early"):
        weights = [[b.weight[DEFAULT_WEIGHT] for b in one.gsim_lt.branches] for one in paths.trees]
        if ignored := [labels[i] for i in np.flatnonzero(counts) if weights[i] != weights[0]]:
            yield Notice(
                "label-weights-unused",
                f"The engine sampled every label's paths by the default tree's weights, so those "
                f"of {listing(ignored)} were not used. Enumerate the tree, or use late_weights.",
            )


def _amplification_notes(metadata: Metadata) -> Iterator[Notice]:
    for method, name in metadata.amplification.items():
        yield Notice(
            "amplified-curves",
            f"The curves are amplified, by the engine's {method} method with {name}. Levels and "
            "motions are on soil, for any ergodic curves too. A site's Vs30, and any table's "
            "adjustments, are those of the rock.",
        )


def _parent_note(store: Any, pointer: dict[str, Any]) -> Notice:
    """Say what a child calculation takes from its parent, and which of its own files it ignores."""
    own, *_, oldest = inputs_by_generation(store, pointer)
    taken = "sites, sources and logic trees" if datastores.rate_holder(store) is store else "rates"
    note = f"This calculation takes its {taken} from {Path(store.parent.filename).name}."
    if own and oldest:
        unused = [name for name in own.differences(oldest) if name in own.files]
        if unused:
            note += f" Its own {listing(unused)} differ from that one's, and were not used."
    return Notice("child-calculation", note)


def notes_on(
    store: Any, paths: TreePaths, metadata: Metadata, pointer: dict[str, Any], same_weights: bool
) -> list[Notice]:
    """Return the notes on an open datastore, once each.

    ``same_weights`` says whether the engine's own statistics follow the weights of ``paths``.
    """
    notes, imts = list(_amplification_notes(metadata)), list(store["oqparam"].imtls)
    if len(paths.labels) > 1:
        notes += _label_notes(paths)
    for label in np.unique(paths.label_of_site):
        notes += _tree_notes(paths, label, imts)
    if not same_weights:
        notes.append(_MISWEIGHTED)
    if len(datastores.lineage(store)) > 1:
        notes.append(_parent_note(store, pointer))
    return list(dict.fromkeys(notes))
