"""The user's switches for a job with our branches: the fast path, and the tying of regions."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

from oq_nonergodic.engine import replacing
from oq_nonergodic.errors import InputError

VARIABLE, STOCK = "OQ_NONERGODIC", "stock"
_fast: ContextVar[bool] = ContextVar("fast", default=True)


def is_stock() -> bool:
    """Tell whether the user has asked for the engine as it is."""
    value = os.environ.get(VARIABLE, "").strip().lower()
    if value not in ("", STOCK):
        raise InputError(f"{VARIABLE} is {value!r}. Set it to {STOCK}, or leave it unset.")
    return value == STOCK


def stock_engine() -> AbstractContextManager[None]:
    """Run the jobs inside a block as if the user had asked for the engine as it is."""
    return replacing.entries(os.environ, **{VARIABLE: STOCK})


def is_fast() -> bool:
    """Tell whether the fast path is turned on."""
    return _fast.get() and not is_stock()


@contextmanager
def fast_path(on: bool) -> Iterator[None]:
    """Turn the fast path alone on or off, for the jobs that run inside."""
    token = _fast.set(on)
    try:
        yield
    finally:
        _fast.reset(token)
