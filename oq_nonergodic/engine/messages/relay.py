"""Passing the engine's log, prints and Python warnings on to the package's log."""

import io
import logging
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from typing import Any

from oq_nonergodic import listeners
from oq_nonergodic.engine import replacing
from oq_nonergodic.engine.messages.levels import describe_warning, level_of_message

log = logging.getLogger(__name__)


class _Relay(logging.Filter):
    """Copies the root logger's records. It is a filter because the engine removes handlers."""

    def __init__(self, quiet: bool) -> None:
        super().__init__()
        self.quiet = quiet
        self.said: set[str] = set()

    def filter(self, record: logging.LogRecord) -> bool:
        if notice := getattr(record, "notice", None):  # ours, from inside a job
            text, level = str(notice), notice.level
        else:
            text = record.getMessage()
            is_engine = record.name.partition(".")[0] in ("root", "openquake")
            level = level_of_message(text, record.levelno) if is_engine else logging.DEBUG
        if text in self.said:
            level = logging.DEBUG
        elif level > logging.DEBUG:
            self.said.add(text)
        # The copy keeps the name of the engine's level, for the file.
        changes = {"name": log.name, "levelno": level, listeners.SHOWN: not self.quiet}
        wording = {"msg": text, "args": None}
        log.handle(logging.makeLogRecord(vars(record) | changes | wording))
        return True


class _OtherLoggers(logging.Handler):
    """Takes the records of named loggers, which pass none of the root logger's filters."""

    def __init__(self, relay: _Relay) -> None:
        super().__init__()
        self.relay = relay

    def emit(self, record: logging.LogRecord) -> None:
        if record.name != "root":
            self.relay.filter(record)


def log_at_root(level: int, text: str) -> None:
    """Log as the engine does, whatever the root logger's level is."""
    logging.getLogger().handle(logging.LogRecord("root", level, "", 0, text, None, None))


def log_warning(
    message: Warning | str, category: type[Warning], filename: str, line: int, *_: Any
) -> None:
    """Stand in for `warnings.showwarning`."""
    log_at_root(*describe_warning(message, category, filename, line))


@contextmanager
def relayed(quiet: bool = True) -> Iterator[None]:
    """Copy the engine's log to ours.

    With ``quiet``, the engine shows nothing itself, and the caller gets each warning that matters
    once, through our log. Without, the engine logs as usual, and the copy goes only to the file.
    """
    root = logging.getLogger()
    if any(isinstance(one, _Relay) and one.quiet == quiet for one in root.filters):
        yield
        return
    relay = _Relay(quiet)
    others = [one for one in root.filters if not isinstance(one, _Relay)]
    with ExitStack() as stack:
        stack.enter_context(listeners.added())
        stack.enter_context(replacing.attribute(root, "filters", [*others, relay]))
        if quiet:
            stack.enter_context(replacing.attribute(root, "handlers", [_OtherLoggers(relay)]))
            stack.enter_context(replacing.attribute(warnings, "showwarning", log_warning))
        yield


class _LoggedLines(io.StringIO):
    """A stream that logs each line when it is complete."""

    unfinished = ""

    def write(self, text: str) -> int:
        *lines, self.unfinished = (self.unfinished + text).split("\n")
        for line in filter(str.strip, lines):
            log_at_root(logging.INFO, line)
        return len(text)


@contextmanager
def prints_logged() -> Iterator[None]:
    """Log whatever this process prints. It belongs inside `relayed`."""
    stream = _LoggedLines()
    try:
        with redirect_stdout(stream), redirect_stderr(stream):
            yield
    finally:
        stream.write("\n")
