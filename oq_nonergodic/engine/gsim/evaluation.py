"""Evaluating a backbone and looking up a table, once for all the branches that share them."""

import threading
from collections import deque
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from oq_nonergodic.engine.gsim import backbone as backbones
from oq_nonergodic.engine.gsim.cache import CachedBackbone
from oq_nonergodic.errors import InputError
from oq_nonergodic.hazard.distribution import Prediction, TableBranches
from oq_nonergodic.tables.lookup import look_up
from oq_nonergodic.tables.table import Table

#: Each thread caches its latest evaluations, up to this size and this number.
_CACHE_BYTES, _CACHE_COUNT = 64 * 2**20, 256
_cache = threading.local()


def predict(
    backbone: CachedBackbone,
    context: np.recarray,
    imts: Sequence[Any],
    groups: Sequence[np.ndarray] = (),
) -> Prediction:
    """Evaluate a backbone, and refuse medians that are not finite.

    Many GSIMs take one magnitude at a time. If the context has several, ``groups`` must give the
    rows of each.
    """
    prediction = Prediction(*backbones.compute_in_groups(backbone.gsim, context, groups, imts))
    # Some GSIMs predict a median of zero on purpose, so its logarithm, -inf, is allowed.
    if not (prediction.ln_median < np.inf).all():
        raise InputError(
            f"The backbone {backbone.name} gives non-finite medians. Check the site parameters "
            f"that it reads: {', '.join(sorted(backbone.gsim.REQUIRES_SITES_PARAMETERS))}."
        )
    return prediction


def evaluate(
    table: Table,
    backbone: CachedBackbone,
    context: np.recarray,
    imts: Sequence[Any],
    groups: Sequence[np.ndarray] = (),
    means: int = 0,
) -> TableBranches:
    """Return a table's branches around a backbone.

    ``groups`` is as in `predict`, and ``means`` as in `TableBranches`.
    """
    lookup = look_up(table, context, [imt.string for imt in imts])
    ergodic = predict(backbone, context, imts, groups)
    return TableBranches.around(ergodic, means, lookup, context.mag)


def evaluate_once(
    table: Table, backbone: CachedBackbone, context: np.recarray, imts: Sequence[Any], means: int
) -> TableBranches:
    """Like `evaluate`, but cached: the engine calls each of a table's branches with one context.

    A result is reused only for a context with exactly the same bytes. It is therefore right
    however the engine splits, orders or overwrites its contexts. Those that do not fit in the cache
    are evaluated again for each branch.
    """
    entries = vars(_cache).setdefault("entries", deque(maxlen=_CACHE_COUNT))
    key = context.tobytes(), context.dtype, tuple(imt.string for imt in imts), backbone, means
    for earlier, branches in reversed(entries):
        if branches.lookup.table is table and earlier == key:
            return branches
    branches = evaluate(table, backbone, context, imts, means=means)
    entries.append((key, branches))
    while len(entries) > 1 and _size(entries) > _CACHE_BYTES:
        entries.popleft()
    return branches


def _size(entries: Iterable[tuple[Any, TableBranches]]) -> int:
    """Return the bytes that the cached contexts and table values take."""
    return sum(len(key[0]) + branches.lookup.values.nbytes for key, branches in entries)
