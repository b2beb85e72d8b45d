"""What a command shows on stderr while it works."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import TextIO

from oq_nonergodic import listeners, notices, progress
from oq_nonergodic.engine.messages.relay import relayed
from oq_nonergodic.errors import abridged
from oq_nonergodic.io.folders import without_drafts


class _Screen(logging.Handler):
    """Shows information and warnings once each, or else the whole log."""

    def __init__(self, stream: TextIO, verbose: bool) -> None:
        super().__init__(logging.DEBUG if verbose else logging.INFO)
        self.stream, self.verbose = stream, verbose
        self.shown: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        label = "warning: " if record.levelno >= logging.WARNING else ""
        text, gist = (
            label + without_drafts(abridged(words))
            for words in (record.getMessage(), notices.of_record(record).gist)
        )
        if not listeners.was_shown(record) and (self.verbose or gist not in self.shown):
            self.shown.add(gist)
            with suppress(OSError):  # a closed pager or a full disk must not stop the job
                progress.write_line(text, self.stream)


@contextmanager
def terminal(verbose: bool) -> Iterator[None]:
    """Show progress bars, information and warnings, or with ``verbose`` the whole log."""
    bars = nullcontext() if verbose else progress.shown_on(sys.stderr)
    with bars, listeners.only(_Screen(sys.stderr, verbose)), relayed():
        yield
