"""What all the realizations of a table around one backbone have in common for some ruptures."""

import threading
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from oq_nonergodic.engine.gsim import backbone as backbones
from oq_nonergodic.engine.gsim.cache import SharedBackbone
from oq_nonergodic.errors import InputError
from oq_nonergodic.tables.lookup import Lookup, look_up
from oq_nonergodic.tables.table import Table

#: Evaluations are kept for the next branch while they take less than this.
_REMEMBERED_BYTES, _REMEMBERED_COUNT = 64 * 2**20, 256
_recent = threading.local()


@dataclass(frozen=True)
class Evaluation:
    """``ergodic`` holds the backbone's mean, sigma, tau and phi, with axes (4, IMT, rupture).

    ``sigma``, ``tau`` and ``phi`` are the table's around it, with axes (IMT, rupture).
    ``returned`` is what the backbone's ``compute`` gave back, by rupture.
    """

    ergodic: np.ndarray
    lookup: Lookup
    sigma: np.ndarray
    tau: np.ndarray
    phi: np.ndarray
    returned: np.ndarray | None = None


def predict(
    backbone: SharedBackbone,
    context: np.recarray,
    imts: Sequence[Any],
    groups: Sequence[np.ndarray] = (),
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return an evaluation's ``ergodic`` and ``returned``. ``groups`` splits rows by magnitude."""
    groups = groups or [np.arange(len(context))]
    ergodic, returned = backbones.compute_in_groups(backbone.gsim, context, groups, imts)
    # A median of zero, whose logarithm is -inf, is one that some GSIMs mean.
    if not (ergodic[0] < np.inf).all():
        raise InputError(
            f"The backbone {backbone.name} gives non-finite medians. Check the site parameters "
            f"that it reads: {', '.join(sorted(backbone.gsim.REQUIRES_SITES_PARAMETERS))}."
        )
    return ergodic, returned


def evaluate(
    table: Table,
    backbone: SharedBackbone,
    context: np.recarray,
    imts: Sequence[Any],
    groups: Sequence[np.ndarray] = (),
    lookup: Lookup | None = None,
) -> Evaluation:
    """Evaluate the backbone and the look-up. ``groups`` splits the rows by magnitude.

    A ``lookup`` of the same table and rows, around any backbone, saves making it again.
    """
    lookup = lookup or look_up(table, context, [imt.string for imt in imts])
    ergodic, returned = predict(backbone, context, imts, groups)
    sigmas, spread = table.around(ergodic[1:], lookup.imts, lookup.site, context.mag)
    return Evaluation(ergodic, replace(lookup, spread=spread), *sigmas, returned)


def evaluate_once(
    table: Table, backbone: SharedBackbone, context: np.recarray, imts: Sequence[Any]
) -> Evaluation:
    """Like `evaluate`, but reuse the result for a context with exactly the same contents."""
    recent = vars(_recent).setdefault("entries", deque(maxlen=_REMEMBERED_COUNT))
    key = context.tobytes(), context.dtype, tuple(imt.string for imt in imts), backbone
    for earlier, evaluation in reversed(recent):
        if evaluation.lookup.table is table and earlier == key:
            return evaluation
    evaluation = evaluate(table, backbone, context, imts)
    recent.append((key, evaluation))
    while len(recent) > 1 and _size(recent) > _REMEMBERED_BYTES:
        recent.popleft()
    return evaluation


def _size(recent: Iterable[tuple[Any, Evaluation]]) -> int:
    """Return the bytes that remembered evaluations and their contexts take."""
    return sum(len(key[0]) + found.lookup.values.nbytes for key, found in recent)
