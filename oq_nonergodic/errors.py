"""The one exception for mistakes in the input, and the wording of lists in messages."""

from collections.abc import Iterable


class InputError(ValueError):
    """A mistake in a file or an argument. The message names the cause and the remedy.

    Examples
    --------
    >>> import oq_nonergodic as nonergodic
    >>> try:
    ...     nonergodic.read_table("missing.hdf5")
    ... except nonergodic.InputError as error:
    ...     print(error)
    missing.hdf5 does not exist. Check the name and the folder.
    """


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join the first few items for a message, and count the rest."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def counted(count: int, noun: str) -> str:
    """Return "1 site" or "2 sites"."""
    return f"{count:,} {noun}" + ("" if count == 1 else "s")
