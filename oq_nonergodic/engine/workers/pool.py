"""A pool of worker processes that notices when one dies, and can always be ended.

The workers of `multiprocessing.Pool` share a lock. One that is killed while it holds the lock makes
`terminate` wait for ever, and one that is killed at work loses its task in silence. Here each
worker has a pipe of its own, and there are no locks. The methods are those of that class.
"""

import multiprocessing
import os
import queue
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection, wait
from typing import Any

from oq_nonergodic.errors import MachineError
from oq_nonergodic.io import signals

_Task = tuple[Future[Any], Callable[..., Any], Sequence[Any]]


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _answer(function: Callable[..., Any], arguments: Sequence[Any]) -> tuple[Any, Exception | None]:
    try:
        return function(*arguments), None
    except Exception as error:
        return None, error


def _work(pipe: Connection, prepare: Callable[[], None]) -> None:
    """In a worker: answer each task with its result and its error, one of which is None."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which ends us
    threading.Thread(target=_end_with_parent, daemon=True).start()
    prepare()
    with suppress(EOFError, ConnectionError):
        while True:
            pipe.send(_answer(*pipe.recv()))


@contextmanager
def _deaf_to_ctrl_c() -> Iterator[None]:
    """Keep Ctrl-C from the workers that start in a block, which may take seconds to import."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    earlier = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, earlier)


def _death(process: Any) -> MachineError:
    """Say what ended a worker."""
    process.join()
    status = process.exitcode or 0
    names = {-number.value: number.name for number in signal.Signals}
    how = f"was killed by {names[status]}" if status in names else f"ended with status {status}"
    text = f"A worker (process {process.pid}) {how}, so the job cannot finish."
    if names.get(status) == "SIGKILL":
        text += (
            " The system does that when memory runs out. Give the job more memory, or fewer "
            "workers with OQ_NUM_CORES."
        )
    return MachineError(text)


class Pool:
    """Workers that are started by ``method``, "fork" or "spawn", and first call ``prepare``."""

    def __init__(self, method: str, count: int, prepare: Callable[[], None]) -> None:
        context: Any = multiprocessing.get_context(method)
        self.processes: list[Any] = []
        self._tasks: queue.SimpleQueue[_Task | None] = queue.SimpleQueue()
        self._errors: list[BaseException] = []
        pipes = [self._start(context, prepare) for _ in range(count)]
        self._feeders = [threading.Thread(target=self._feed, args=[p], daemon=True) for p in pipes]
        for feeder in self._feeders:  # not before, as a fork must find no other thread
            feeder.start()

    def _start(self, context: Any, prepare: Callable[[], None]) -> Connection:
        ours, theirs = context.Pipe()
        process = context.Process(target=_work, args=(theirs, prepare), daemon=True)
        with theirs, _deaf_to_ctrl_c():
            process.start()
        self.processes.append(process)
        return ours

    def _feed(self, pipe: Connection) -> None:
        """In a thread: hand the waiting tasks to one worker, each when it has finished the last."""
        with pipe:
            while task := self._tasks.get():
                future, function, arguments = task
                try:
                    pipe.send((function, arguments))
                    result, error = pipe.recv()
                except (EOFError, OSError) as lost:  # `check` tells what became of the worker
                    # The traceback holds a view of the unsent bytes, in a cycle of references.
                    # Python 3.13 prints a BufferError when it collects that.
                    future.set_exception(lost.with_traceback(None))
                    return
                except Exception as unpicklable:
                    result, error = None, unpicklable
                if error is None:
                    future.set_result(result)
                else:
                    self._errors.append(error)
                    future.set_exception(error)
                del task, arguments

    def apply_async(self, function: Callable[..., Any], arguments: Sequence[Any]) -> Future[Any]:
        """Queue a call for the next free worker."""
        future: Future[Any] = Future()
        self._tasks.put((future, function, arguments))
        return future

    def apply(self, function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
        """Call a function in a worker, and wait for its result."""
        return self.apply_async(function, arguments).result()

    def check(self) -> None:
        """Raise an error if a worker has died or a task has failed."""
        ended = wait([process.sentinel for process in self.processes], timeout=0)
        for process in self.processes:
            if process.sentinel in ended:
                raise _death(process)
        if self._errors:
            raise self._errors[0]

    def close(self) -> None:
        """Let the threads end once no task is left."""
        for _ in self._feeders:
            self._tasks.put(None)

    def terminate(self) -> None:
        """End the workers now, whatever they are doing."""
        with signals.held_off():
            self.close()
            for process in self.processes:
                process.kill()

    def join(self) -> None:
        """Wait until the workers and the threads have ended."""
        for one in (*self.processes, *self._feeders):
            one.join()
