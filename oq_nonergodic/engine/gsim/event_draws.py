"""The realization that a marginal branch reads while the engine simulates some events."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from oq_nonergodic.tables.table import MARGINAL, Table

#: The uniform number that chooses the realization of the events now being simulated.
_draw: ContextVar[float | None] = ContextVar("draw", default=None)


def chosen(table: Table, uniform: float | np.ndarray) -> np.ndarray:
    """Return the realizations that uniform numbers select, by the table's weights."""
    return np.searchsorted(np.cumsum(table.weights)[:-1], uniform, side="right")


def realization_now(table: Table) -> int | str:
    """Return what a marginal branch reads: in a simulation, the event's realization."""
    uniform = _draw.get()
    return MARGINAL if uniform is None else int(chosen(table, uniform))


@contextmanager
def drawn(uniform: float) -> Iterator[None]:
    """Make every marginal branch read the realization that a uniform number selects."""
    token = _draw.set(uniform)
    try:
        yield
    finally:
        _draw.reset(token)
