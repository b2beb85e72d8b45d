"""The engine's pool of workers, started without importing the engine again in each.

The engine spawns its workers, which takes seconds, and does so twice in a job. Here they are forked
once, before the job opens a file. Where that is not safe, the engine starts them in its own way.
"""

import logging
import multiprocessing
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any
from unittest import mock

import h5py
import zmq
from openquake.baselib import parallel, zeromq
from openquake.commonlib import dbapi

from oq_nonergodic.engine import shared

#: What a worker inherits and must neither use nor close.
_parents: list[Any] = []


def _can_fork() -> bool:
    """A fork would inherit the locks of other threads, and the state of open HDF5 files."""
    open_files = h5py.h5f.get_obj_count(types=h5py.h5f.OBJ_FILE)
    return sys.platform == "linux" and threading.active_count() == 1 and not open_files


def _start_worker(as_the_engine_does: Callable[[], None]) -> None:
    """Leave a forked worker with what a spawned one has."""
    _parents.extend([zeromq.context, dbapi.db.local])
    zeromq.context, dbapi.db.local = zmq.Context(), threading.local()
    for logger in (logging.root, logging.getLogger("oq_nonergodic")):
        logger.handlers, logger.filters, logger.propagate = [], [], True
    logging.root.setLevel(logging.WARNING)
    sys.stdout, sys.stderr = sys.__stdout__, sys.__stderr__
    for number in (signal.SIGTERM, signal.SIGHUP, signal.SIGCHLD):
        if callable(signal.getsignal(number)):  # one that is ignored, as under nohup, stays so
            signal.signal(number, signal.SIG_DFL)
    as_the_engine_does()


def fork() -> None:
    """Start the engine's pool now, if it is to have one."""
    starmap = parallel.Starmap
    if parallel.oq_distribute() != "processpool" or hasattr(starmap, "pool") or not _can_fork():
        return
    shared.pass_to_forks()
    context, start = multiprocessing.get_context("fork"), parallel.init_workers
    with mock.patch.multiple(
        parallel, mp_context=context, init_workers=partial(_start_worker, start)
    ):
        starmap.init()
    close = starmap.pool.close

    def close_and_forget() -> None:
        shared.forget_forks()
        close()

    starmap.pool.close = close_and_forget


@contextmanager
def kept() -> Iterator[None]:
    """Keep the engine from discarding its workers once it has read the sources."""
    with mock.patch.object(parallel.Starmap, "shutdown", lambda: None):
        yield
