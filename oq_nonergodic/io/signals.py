"""The signals that ask a program to stop: cleaning up after them, and holding them off."""

import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from oq_nonergodic.errors import causes

#: From a scheduler, and from a terminal that closes. Windows has only the first.
TERMINATING = tuple(
    getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)
)
STOPPING = (signal.SIGINT, *TERMINATING)


class Stopped(SystemExit):
    """A signal has asked the program to end. The exit status is the shell's: 128 and its number."""

    def __init__(self, number: int) -> None:
        self.name, self.status = signal.Signals(number).name, 128 + number
        super().__init__(self.status)


@contextmanager
def _handled(numbers: Iterable[int], handler: Callable[[int, Any], None]) -> Iterator[None]:
    """Set a handler for a block. Only the main thread may, and only it is ever interrupted."""
    is_main = threading.current_thread() is threading.main_thread()
    earlier = {number: signal.getsignal(number) for number in numbers if is_main}
    earlier = {number: old for number, old in earlier.items() if old not in (None, signal.SIG_IGN)}
    try:
        for number in earlier:
            signal.signal(number, handler)
        yield
    finally:
        for number, old in earlier.items():
            signal.signal(number, old)


def _stop(number: int, _frame: Any) -> None:
    # `timeout` and some schedulers signal twice, which must not cut short the cleaning up.
    if not any(isinstance(error, Stopped) for error in causes(sys.exception())):
        raise Stopped(number)


@contextmanager
def raised_as_stopped() -> Iterator[None]:
    """Raise `Stopped` at a signal that would otherwise end the process without cleaning up."""
    with _handled((one for one in TERMINATING if signal.getsignal(one) == signal.SIG_DFL), _stop):
        yield


@contextmanager
def held_off() -> Iterator[None]:
    """Let a short block finish, and then act on any signal to stop that came meanwhile."""
    received: list[int] = []
    try:
        with _handled(STOPPING, lambda number, _: received.append(number)):
            yield
    finally:
        for number in dict.fromkeys(received):
            signal.raise_signal(number)
