"""The exception for all that a user can mend, and the wording of messages."""

from collections.abc import Iterable, Iterator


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


class MachineError(InputError):
    """The machine could not do the work: a disk is full or read-only, or a worker was killed.

    Nothing is wrong with the job, so no step may take this for a reason to go on with less.
    """


class SpecificationError(InputError):
    """A model cannot be fitted as specified: a term must be left out, or its variance held."""


def causes(error: BaseException | None) -> Iterator[BaseException]:
    """Yield an error, the one that led to it, and so on."""
    while error is not None:
        yield error
        error = error.__context__


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join the first few items for a message, and count the rest."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def counted(count: int, noun: str) -> str:
    """Return "1 site" or "2 sites"."""
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def abridged(text: str, longest_line: int = 2000) -> str:
    """Cut the middle out of a message's overlong lines, as when the engine quotes a whole file."""

    def cut(line: str) -> str:
        return line if len(line) <= longest_line else f"{line[:200]} [...] {line[-200:]}"

    return "\n".join(map(cut, text.split("\n")))
