"""Stopping the engine just before its disk is full.

libhdf5 cannot recover from a write that fails: it crashes then, or when the file is closed. So each
of the engine's writes is refused beforehand unless it leaves room for all that libhdf5 has cached.
"""

import errno
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from oq_nonergodic.engine import patches
from oq_nonergodic.engine.patches import catalogue
from oq_nonergodic.errors import InputError
from oq_nonergodic.io.places import cannot_write, lack_of_room, written_file

#: The room that must remain after a write.
RESERVE_BYTES = 16 * 10**6
#: A disk does not tell of a user's quota, so the reserve is allocated on trial at this interval.
_TRIAL_SECONDS = 5.0
#: Inside `guarded`: the time of the last trial, by folder.
_trials: ContextVar[dict[Path, float] | None] = ContextVar("trials", default=None)


def remedy_for(path: Path) -> str:
    """Return how to give the engine another place for a file or a folder."""
    from openquake.commonlib.datastore import get_datadir

    variable = "OQ_DATADIR" if path.is_relative_to(get_datadir()) else "TMPDIR"
    return f"set {variable} to another folder"


def _check_size_limit(path: Path, needed: int) -> None:
    """Refuse to grow a file past `ulimit -f`."""
    if sys.platform != "win32":
        import resource

        limit, _ = resource.getrlimit(resource.RLIMIT_FSIZE)
        if limit != resource.RLIM_INFINITY and needed + _size(path) > limit:
            raise OSError(errno.EFBIG, os.strerror(errno.EFBIG))


def _size(path: Path) -> int:
    return path.stat().st_size if path.is_file() else 0


def _check_quota(folder: Path, trials: dict[Path, float]) -> None:
    is_due = time.monotonic() - trials.get(folder, -np.inf) > _TRIAL_SECONDS
    if is_due and hasattr(os, "posix_fallocate"):
        trials[folder] = time.monotonic()
        try:
            with tempfile.TemporaryFile(dir=folder) as trial:
                os.posix_fallocate(trial.fileno(), 0, RESERVE_BYTES)
        except OSError as error:
            if lack_of_room(error):  # some file systems do not allocate at all
                raise


def check_room(path: Path, size: int = 0) -> None:
    """Raise `OSError`, as a full disk does, unless a file can grow by ``size`` and the reserve."""
    needed, trials = size + RESERVE_BYTES, _trials.get()
    try:
        _check_size_limit(path, needed)
        if shutil.disk_usage(path.parent).free < needed:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        _check_quota(path.parent, {} if trials is None else trials)
    except OSError as error:
        if lack_of_room(error):
            error.filename = str(path)
            raise


def _bytes_in(values: Any) -> int:
    return int(getattr(values, "nbytes", 0)) or sys.getsizeof(values)


def _check_write(owner: Any, size: Callable[[], int]) -> None:
    if _trials.get() is not None:
        path = Path(os.fsdecode(h5py.h5f.get_name(getattr(owner, "id", None) or owner._id)))
        if path.is_file():  # others are in memory
            check_room(path, size())


def create_dataset(stock: Callable[..., Any], group: Any, *arguments: Any, **keywords: Any) -> Any:
    """Check for room before h5py creates a dataset, whose data are its fourth argument."""
    _check_write(group, lambda: _bytes_in(arguments[3]))
    return stock(group, *arguments, **keywords)


def write_values(stock: Callable[..., Any], dataset: Any, where: Any, values: Any) -> Any:
    """Check for room before h5py writes into a dataset.

    The first write to a dataset without chunks allocates all of it, and one number may fill any.
    """

    def size() -> int:
        is_whole = not (dataset.chunks or dataset.id.get_storage_size()) or np.isscalar(values)
        unwritten = dataset.nbytes - dataset.id.get_storage_size() if is_whole else 0
        return max(_bytes_in(values), unwritten)

    _check_write(dataset, size)
    return stock(dataset, where, values)


def create_attribute(
    stock: Callable[..., Any],
    attributes: Any,
    name: Any,
    data: Any,
    *arguments: Any,
    **keywords: Any,
) -> Any:
    """Check for room before h5py creates an attribute."""
    _check_write(attributes, lambda: _bytes_in(data))
    return stock(attributes, name, data, *arguments, **keywords)


@contextmanager
def guarded() -> Iterator[None]:
    """Check this block's HDF5 writes, and turn a disk that is full into an `InputError`."""
    patches.is_on(catalogue.DISK_ROOM)
    token = _trials.set(_trials.get() or {})
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # the engine wraps errors in others, with all that it was writing
        if (cause := lack_of_room(error)) and (name := written_file(cause)):
            raise cannot_write(name, cause, remedy_for(Path(name))) from None
        raise
    finally:
        _trials.reset(token)
