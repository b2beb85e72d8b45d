"""The engine's workers: started quickly, and watched while a job waits for them.

The engine spawns its workers, which takes seconds, and does so twice in a job. Here they are forked
once, before the job opens a file. Where that is not safe they are spawned, as the engine would.
Either way they make a `Pool` of ours, so that a job ends when it is told to or loses a worker.
"""

import functools
import logging
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any
from unittest import mock

import h5py
import zmq
from openquake.baselib import parallel, zeromq
from openquake.commonlib import dbapi

from oq_nonergodic.engine.fast.pool import Pool
from oq_nonergodic.engine.gsim import cache
from oq_nonergodic.io import signals

#: While a job waits for results, it looks at its workers so often.
_CHECK_EVERY_MS = 200
#: What a worker inherits and must neither use nor close.
_parents: list[Any] = []
_is_watched: ContextVar[bool] = ContextVar("is_watched", default=False)


class _ForkedPool(Pool):
    """Its workers hold the tables that were open when they started, which tasks need not carry."""

    def __init__(self, count: int, prepare: Callable[[], None]) -> None:
        cache.pass_to_forks()
        super().__init__("fork", count, functools.partial(_start_forked_worker, prepare))

    def close(self) -> None:
        cache.forget_forks()
        super().close()


def _can_fork() -> bool:
    """A fork would inherit the locks of other threads, and the state of open HDF5 files."""
    open_files = h5py.h5f.get_obj_count(types=h5py.h5f.OBJ_FILE)
    return sys.platform == "linux" and threading.active_count() == 1 and not open_files


def _start_forked_worker(as_the_engine_does: Callable[[], None]) -> None:
    """Leave a forked worker with what a spawned one has."""
    _parents.extend([zeromq.context, dbapi.db.local])
    zeromq.context, dbapi.db.local = zmq.Context(), threading.local()
    for logger in (logging.root, logging.getLogger("oq_nonergodic")):
        logger.handlers, logger.filters, logger.propagate = [], [], True
    logging.root.setLevel(logging.WARNING)
    sys.stdout, sys.stderr = sys.__stdout__, sys.__stderr__
    for number in (*signals.TERMINATING, signal.SIGCHLD):
        if callable(signal.getsignal(number)):  # one that is ignored, as under nohup, stays so
            signal.signal(number, signal.SIG_DFL)
    as_the_engine_does()


def _needs_pool(distribute: str | None = None) -> bool:
    distribute = distribute or parallel.oq_distribute()
    return distribute == "processpool" and not hasattr(parallel.Starmap, "pool")


def _start_pool(kind: Callable[[int, Callable[[], None]], Pool]) -> None:
    """Give the engine a pool of as many workers as it would start."""
    _add_hooks()
    starmap = parallel.Starmap
    # Engine 3.23 keeps the number in its class.
    count = getattr(parallel, "num_cores", None) or min(starmap.num_cores, parallel.tot_cores)
    with signals.held_off():  # until the engine knows of the workers, it cannot end them
        starmap.pool = kind(count, parallel.init_workers)
        starmap.pids = [process.pid for process in starmap.pool.processes]


@functools.cache
def _add_hooks() -> None:
    """Have the engine start our pool inside `watched`, and check on ours wherever it waits."""
    start, receive = parallel.Starmap.init.__func__, zeromq.Socket.__iter__

    def init(starmap: Any, distribute: str | None = None) -> None:
        if _is_watched.get() and _needs_pool(distribute):
            _start_pool(functools.partial(Pool, "spawn"))
        start(starmap, distribute)

    def receive_or_fail(socket: Any) -> Iterator[Any]:
        _wait_for_a_result(socket)
        for result in receive(socket):
            yield result
            _wait_for_a_result(socket)

    parallel.Starmap.init = classmethod(init)
    zeromq.Socket.__iter__ = receive_or_fail


def _wait_for_a_result(socket: Any) -> None:
    pool = getattr(parallel.Starmap, "pool", None)
    if isinstance(pool, Pool) and socket.socket_type == zmq.PULL:
        pool.check()
        while not socket.zsocket.poll(_CHECK_EVERY_MS):
            pool.check()


def fork() -> None:
    """Start the engine's pool now, if it is to have one."""
    if _needs_pool() and _can_fork():
        _start_pool(_ForkedPool)


@contextmanager
def watched() -> Iterator[None]:
    """Make ours any pool that the engine starts in this block."""
    _add_hooks()
    token = _is_watched.set(True)
    try:
        yield
    finally:
        _is_watched.reset(token)


@contextmanager
def kept() -> Iterator[None]:
    """Keep the engine from discarding its workers once it has read the sources."""
    with mock.patch.object(parallel.Starmap, "shutdown", lambda: None):
        yield
