"""One copy of each table in a process, shared by its branches and carried in their pickles."""

import atexit
import hashlib
import os
import re
import shutil
import tempfile
import threading
import weakref
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from oq_nonergodic.engine import backbone as backbones
from oq_nonergodic.errors import InputError
from oq_nonergodic.io import hdf5
from oq_nonergodic.io.files import read_bytes
from oq_nonergodic.tables.lookup import Lookup, look_up
from oq_nonergodic.tables.storage import parse_table
from oq_nonergodic.tables.table import Table

#: Evaluations are kept for the next branch while their contexts take less than this.
_REMEMBERED_BYTES, _REMEMBERED_COUNT = 64 * 2**20, 256
_TAG_DIGITS = 16


@dataclass(frozen=True)
class Evaluation:
    """What all the branches of a table have in common for some ruptures.

    ``ergodic`` holds the backbone's mean, sigma, tau and phi, with axes (4, IMT, rupture).
    ``sigma``, ``tau`` and ``phi`` are the table's, with axes (IMT, rupture). ``returned`` is what
    the backbone's ``compute`` gave back.
    """

    ergodic: np.ndarray
    lookup: Lookup
    sigma: np.ndarray
    tau: np.ndarray
    phi: np.ndarray
    returned: Any = None


class SharedTable:
    """A table's bytes, what they parse to, and its backbone.

    ``copies`` holds the files known to have those bytes, each with its `_signature` at the time.
    """

    def __init__(self, digest: str, name: str, data: bytes) -> None:
        self.digest, self.name, self.data = digest, name, data
        self.copies: dict[str, tuple[int, ...]] = {}
        self._recent = threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self.digest, self.name, self.data)

    @cached_property
    def table(self) -> Table:
        return parse_table(self.data, self.name)

    @cached_property
    def backbone(self) -> Any:
        return backbones.instantiate(self.table.backbone, self.table.backbone_files)

    @cached_property
    def site_parameters(self) -> set[str]:
        return backbones.site_parameters(self.backbone)

    @property
    def label(self) -> str:
        """A relative path that names these very bytes, for the engine's datastore."""
        return f"{self.digest[:_TAG_DIGITS]}/" + re.sub(r"[^A-Za-z0-9._-]", "_", self.name)

    def path(self) -> str:
        """Return a file that holds the table now, writing a temporary one if need be."""
        for path, signature in self.copies.items():
            if _signature(path) == signature:
                return path
        folder = tempfile.mkdtemp(prefix="oq-nonergodic-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        copy = Path(folder, self.name)
        copy.write_bytes(self.data)
        self.copies[str(copy)] = _signature(str(copy))
        return str(copy)

    def evaluate(
        self, context: np.recarray, imts: Sequence[Any], groups: Sequence[np.ndarray] = ()
    ) -> Evaluation:
        """Evaluate the backbone and the look-up. ``groups`` splits the rows by magnitude."""
        table, ergodic, returned = self.table, np.zeros((4, len(imts), len(context))), None
        lookup = look_up(table, context, [imt.string for imt in imts])
        for rows in groups or [np.arange(len(context))]:
            ergodic[:, :, rows], returned = backbones.compute(self.backbone, context, rows, imts)
        if not np.isfinite(ergodic[0]).all():
            raise InputError(
                f"The backbone of {table.name} gives non-finite medians. Check the site "
                "parameters that it reads: "
                f"{', '.join(sorted(self.backbone.REQUIRES_SITES_PARAMETERS))}."
            )
        sigmas = table.sigma.around(ergodic[1:], lookup.imts, lookup.site, context.mag)
        return Evaluation(ergodic, lookup, *sigmas, returned)

    def evaluate_once(self, context: np.recarray, imts: Sequence[Any]) -> Evaluation:
        """Like `evaluate`, but reuse the result for a context with exactly the same contents."""
        recent = vars(self._recent).setdefault("entries", deque(maxlen=_REMEMBERED_COUNT))
        key = context.tobytes(), context.dtype, tuple(imt.string for imt in imts)
        for earlier, evaluation in reversed(recent):
            if earlier == key:
                return evaluation
        evaluation = self.evaluate(context, imts)
        recent.append((key, evaluation))
        while len(recent) > 1 and _size(recent) > _REMEMBERED_BYTES:
            recent.popleft()
        return evaluation


def _size(recent: Iterable[tuple[Any, Evaluation]]) -> int:
    """Return the bytes that remembered evaluations and their contexts take."""
    return sum(len(context) + found.lookup.values.nbytes for (context, _, _), found in recent)


_lock = threading.RLock()
_by_digest: weakref.WeakValueDictionary[str, SharedTable] = weakref.WeakValueDictionary()
#: Keeps the latest tables alive between a worker's tasks.
_latest: deque[SharedTable] = deque(maxlen=4)


def _signature(path: str) -> tuple[int, ...]:
    try:
        status = os.stat(path)
    except OSError:
        return ()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _restore(digest: str, name: str, data: bytes) -> SharedTable:
    with _lock:
        shared = _by_digest.setdefault(digest, SharedTable(digest, name, data))
        if shared not in _latest:
            _latest.append(shared)
        return shared


def share(name: str, data: bytes) -> SharedTable:
    """Return the one copy of a table's bytes in this process."""
    return _restore(hashlib.sha256(data).hexdigest(), name, data)


def open_table(path: str) -> SharedTable:
    """Return the shared copy of a table, reading its file only if it is new or has changed."""
    path, signature = os.path.abspath(path), _signature(path)
    with _lock:
        for shared in list(_by_digest.values()):
            # The engine rebuilds GSIMs from their text, which holds the label.
            by_label = not signature and Path(path).as_posix().endswith(shared.label)
            if by_label or shared.copies.get(path) == signature:
                return shared
        if not signature:
            raise InputError(
                f"The table {path} does not exist. adjustment_file is relative to the logic "
                "tree's folder: correct it, or build the table with `oq-nonergodic tables`."
            )
        shared = share(Path(path).name, read_bytes(path, hdf5.MAX_BYTES))
        unchanged = {copy: was for copy, was in shared.copies.items() if _signature(copy) == was}
        shared.copies = unchanged | {path: signature}
        return shared
