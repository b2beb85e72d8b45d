"""The engine's workers: started quickly, and watched while a job waits for them.

The engine spawns its workers, which takes seconds, and does so twice in a job. Here they are forked
once, before the job opens a file. Where that is not safe they are spawned, as the engine would.
Either way they make a `Pool` of ours, so that a job ends when it is told to or loses a worker.
Call `fork` and `watched` only if the feature `WORKERS` is on.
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

import h5py
import zmq
from openquake.baselib import parallel, zeromq
from openquake.commonlib import dbapi

from oq_nonergodic.engine import patches
from oq_nonergodic.engine.workers import delivery
from oq_nonergodic.engine.workers.pool import Pool
from oq_nonergodic.io import signals

#: While a job waits for results, it looks at its workers so often.
_CHECK_EVERY_MS = 200
#: What a worker inherits and must neither use nor close.
_parents: list[Any] = []
_is_watched: ContextVar[bool] = ContextVar("is_watched", default=False)


class _ForkedPool(Pool):
    """Workers that inherit the open tables, so that the job need not copy any for them."""

    def __init__(self, count: int, prepare: Callable[[], None]) -> None:
        delivery.pass_to_forks()
        super().__init__("fork", count, functools.partial(_start_forked_worker, prepare))

    def close(self) -> None:
        delivery.forget_forks()
        super().close()


def _can_fork() -> bool:
    """Tell whether a fork is safe. It would inherit other threads' locks, and open HDF5 files."""
    open_files = h5py.h5f.get_obj_count(types=h5py.h5f.OBJ_FILE)
    return sys.platform == "linux" and threading.active_count() == 1 and not open_files


def _start_forked_worker(as_the_engine_does: Callable[[], None]) -> None:
    """Reset what a forked worker has inherited: sockets, the database, logs and signal handlers."""
    _parents.extend([zeromq.context, dbapi.db.local])
    patches.assign("baselib.zeromq:context", zmq.Context())
    patches.assign("commonlib.dbapi:db.local", threading.local())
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
    if patches.has("baselib.parallel:num_cores"):
        count = parallel.num_cores
    else:  # engine 3.23
        count = min(parallel.Starmap.num_cores, parallel.tot_cores)
    with signals.held_off():  # until the engine knows of the workers, it cannot end them
        pool = kind(count, parallel.init_workers)
        patches.assign("baselib.parallel:Starmap.pool", pool)
        patches.assign("baselib.parallel:Starmap.pids", [one.pid for one in pool.processes])


def start_workers(stock: Callable[..., Any], starmap: type, distribute: str | None) -> Any:
    """Inside `watched`, start a pool of ours where the engine is about to start its own."""
    if _is_watched.get() and _needs_pool(distribute):
        _start_pool(functools.partial(Pool, "spawn"))
    return stock(starmap, distribute)


def receive(stock: Callable[..., Any], socket: Any) -> Iterator[Any]:
    """Yield the results of the engine's tasks, and fail if a worker of ours dies meanwhile."""
    _wait_for_a_result(socket)
    for result in stock(socket):
        yield result
        _wait_for_a_result(socket)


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
    token = _is_watched.set(True)
    try:
        yield
    finally:
        _is_watched.reset(token)
