"""The one exception for mistakes in the input."""

from collections.abc import Iterable


class InputError(ValueError):
    """A mistake in a file or an argument. The message names the cause and the remedy."""


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join the first few items for a message, and count the rest."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
