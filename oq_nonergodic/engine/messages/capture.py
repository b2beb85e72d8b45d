"""Catching the log, the prints and the warnings of a running job and its workers."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from oq_nonergodic.engine.messages.relay import prints_logged, relayed
from oq_nonergodic.engine.messages.workers import workers_logged


@contextmanager
def captured(quiet: bool) -> Iterator[None]:
    """Bring the output of the engine and its workers into our log. `relayed` explains ``quiet``."""
    with relayed(quiet), workers_logged(), prints_logged() if quiet else nullcontext():
        yield
