"""Who hears the package's log: the terminal, a log file, a Python program, or a table's warnings.

A logger's handlers belong to the whole process, but these listeners belong to one call. So while
any call listens, the logger has one handler, which passes each record to its own thread's.
"""

import logging
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, redirect_stderr, redirect_stdout
from contextvars import ContextVar

from oq_nonergodic import notices

PACKAGE = "oq_nonergodic"
#: The attribute of a record that the engine has shown itself, and that need not be shown again.
SHOWN = "shown_by_engine"

Listeners = tuple[logging.Handler, ...]
#: Those of the innermost block in this thread.
_own: ContextVar[Listeners] = ContextVar("listeners", default=())


def was_shown(record: logging.LogRecord) -> bool:
    """Tell whether the user has seen a record in the engine's own log."""
    return getattr(record, SHOWN, False)


def _copy(logger: logging.Logger) -> logging.Logger:
    copy = logging.Logger(logger.name, logger.getEffectiveLevel())
    copy.handlers, copy.propagate = list(logger.handlers), logger.propagate
    return copy


class _ProgramsHandlers(logging.Handler):
    """The handlers that the program had set up, which the engine may replace during a job."""

    def __init__(self) -> None:
        self.logger = _copy(logging.getLogger(PACKAGE))
        self.logger.parent = _copy(logging.getLogger())
        self.logger.addHandler(logging.NullHandler())  # or Python would print each warning again
        super().__init__(self.logger.level)

    def emit(self, record: logging.LogRecord) -> None:
        if not was_shown(record):
            self.logger.handle(record)


class _Router(logging.Handler):
    """Takes over the package's logger from the start of the first block to the end of the last."""

    def __init__(self) -> None:
        super().__init__()
        self.blocks: list[Listeners] = []
        self.changing = threading.Lock()

    def open(self, listeners: Listeners, with_earlier: bool) -> Listeners:
        """Begin a block, and return all its listeners."""
        logger = logging.getLogger(PACKAGE)
        with self.changing:
            if not self.blocks:
                self.programs = _ProgramsHandlers()
                self.stdout, self.stderr = sys.stdout, sys.stderr
                self.settings = logger.handlers, logger.propagate, logger.level
                logger.handlers, logger.propagate = [self], False
                logger.setLevel(logging.DEBUG)
            if with_earlier:
                listeners += _own.get() or (self.programs,)
            self.blocks.append(listeners)
        return listeners

    def end(self, listeners: Listeners) -> None:
        """End a block. After the last one, the logger is as the program had set it."""
        logger = logging.getLogger(PACKAGE)
        with self.changing:
            self.blocks.remove(listeners)
            if not self.blocks:
                logger.handlers, logger.propagate, level = self.settings
                logger.setLevel(level)

    def emit(self, record: logging.LogRecord) -> None:
        # A thread without a block, such as a worker of the engine's, belongs to the latest one.
        listeners = _own.get() or next(iter(self.blocks[-1:]), ())
        # Python's warnings and some handlers look up their stream, which a quiet job has replaced.
        with redirect_stdout(self.stdout), redirect_stderr(self.stderr):
            for listener in listeners:
                if record.levelno >= listener.level:
                    listener.handle(record)


_router = _Router()


@contextmanager
def _block(listeners: Listeners, with_earlier: bool) -> Iterator[None]:
    listeners = _router.open(listeners, with_earlier)
    token = _own.set(listeners)
    try:
        yield
    finally:
        _own.reset(token)
        _router.end(listeners)


def only(listener: logging.Handler) -> AbstractContextManager[None]:
    """Send a block's whole log to this listener, and to no other."""
    return _block((listener,), with_earlier=False)


def added(*listeners: logging.Handler) -> AbstractContextManager[None]:
    """Send a block's log to these listeners, and to the present ones.

    The program's own handlers go on getting it, even if the engine replaces them meanwhile.
    """
    return _block(listeners, with_earlier=True)


class _Recorder(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.notices: list[notices.Notice] = []

    def emit(self, record: logging.LogRecord) -> None:
        if (notice := notices.of_record(record)) not in self.notices:
            self.notices.append(notice)


@contextmanager
def recorded_warnings() -> Iterator[list[notices.Notice]]:
    """Collect the warnings of a block, once each, as well as giving them."""
    recorder = _Recorder()
    with added(recorder):
        yield recorder.notices
