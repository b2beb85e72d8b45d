"""Progress bars. They are drawn only inside `shown_on`, which the command line enters."""

import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, TextIO, TypeVar

_Item = TypeVar("_Item")
_COUNTED = "{desc} {percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} [{elapsed}<{remaining}]"
_PERCENT = "{desc} {percentage:3.0f}%|{bar}| [{elapsed}<{remaining}]"
_terminal: ContextVar[TextIO | None] = ContextVar("terminal", default=None)


def _tqdm() -> Any:
    """Return tqdm's class of bars, or None after an installation without it."""
    try:
        from tqdm import tqdm
    except ImportError:
        return None
    tqdm.monitor_interval = 0  # its thread would keep the engine's workers from being forked
    return tqdm


@contextmanager
def shown_on(stream: TextIO) -> Iterator[None]:
    """Draw the bars of this block on a stream, if it is a terminal that can move its cursor."""
    can_draw = stream.isatty() and os.environ.get("TERM") != "dumb" and _tqdm()
    token = _terminal.set(stream if can_draw else None)
    try:
        yield
    finally:
        _terminal.reset(token)


def write_line(text: str, stream: TextIO) -> None:
    """Write a line above the bars."""
    with _tqdm().external_write_mode(stream) if _terminal.get() else nullcontext():
        print(text, file=stream, flush=True)


class Bar:
    """A bar of ``total`` steps, or of percent without one. It is erased when its block ends."""

    def __init__(self, title: str, total: int | None = None) -> None:
        self._drawn = None
        if terminal := _terminal.get():
            columns, lines = os.get_terminal_size(terminal.fileno())  # zeros if it does not know
            self._drawn = _tqdm()(
                desc=title,
                total=100 if total is None else total,
                bar_format=_PERCENT if total is None else _COUNTED,
                file=terminal,
                ncols=min(columns or 80, 100) - 1,
                nrows=lines or 24,
                leave=False,
                mininterval=0,
                miniters=1,
            )

    def __enter__(self) -> "Bar":
        return self

    def __exit__(self, *_: object) -> None:
        if self._drawn is not None:
            self._drawn.close()

    def advance(self) -> None:
        """Count one more step as done."""
        if self._drawn is not None:
            self._drawn.update()

    def move_to(self, done: int) -> None:
        """Say how many steps, or percent, are done."""
        if self._drawn is not None:
            self._drawn.update(done - self._drawn.n)

    def restart(self, title: str) -> None:
        """Start again from nothing, under another title."""
        if self._drawn is not None:
            self._drawn.set_description_str(title, refresh=False)
            self._drawn.reset()


def steps(items: Collection[_Item], title: str) -> Iterator[_Item]:
    """Yield the items under a bar. Write it in the ``for`` line, so that an error erases it."""
    with Bar(title, len(items)) as bar:
        for item in items:
            yield item
            bar.advance()
