"""Whether a folder can be written to, and what to tell a user when it cannot."""

import errno
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from oq_nonergodic.errors import MachineError, causes
from oq_nonergodic.io import signals

#: The remedy where an error does not tell which disk is full.
ANY_DISK = "move whichever is full of the output folder, TMPDIR and OQ_DATADIR"
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
#: A disk without room for so many bytes counts as full.
_TRIAL_BYTES = 4096


def cannot_write(place: object, error: OSError, instead: str = "write elsewhere") -> MachineError:
    """Return the error for a file or folder that could not be written. ``instead`` is a remedy."""
    cause = os.strerror(error.errno) if error.errno else str(error)
    remedy = "Make room on its disk" if error.errno in _FULL else "Check its path and permissions"
    return MachineError(f"Cannot write {place}: {cause}. {remedy}, or {instead}.")


def write_failure(folder: Path) -> OSError | None:
    """Try to write in a folder, or where it would be created, and leave nothing there."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    try:
        with tempfile.TemporaryFile(dir=existing) as trial:
            trial.write(os.urandom(_TRIAL_BYTES))  # zeros may take no room
    except OSError as error:
        return error
    return None


def check_writable(folder: Path, instead: str = "write elsewhere") -> None:
    """Refuse a folder that is read-only or full, or that cannot be created."""
    if error := write_failure(folder):
        raise cannot_write(f"in {folder}", error, instead)


def lack_of_room(error: BaseException) -> OSError | None:
    """Return the failure to write on a full disk that lies behind an error, if one does."""
    full = (one for one in causes(error) if isinstance(one, OSError) and one.errno in _FULL)
    return next(full, None)


def written_file(error: OSError) -> str | None:
    """Return the file that an error names as being written. A copy names its source first."""
    return error.filename2 or error.filename


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """Yield a temporary folder, which SIGTERM also removes. A full disk is an `InputError`."""
    instead = "set TMPDIR to another folder"
    try:
        parent = tempfile.gettempdir()
    except OSError as error:  # Python has tried them all
        raise cannot_write("in any temporary folder", OSError(error.strerror), instead) from None
    check_writable(Path(parent), instead)
    try:
        with (
            signals.raised_as_stopped(),
            tempfile.TemporaryDirectory("", "oq-nonergodic-", ignore_cleanup_errors=True) as path,
        ):
            yield Path(path)
    except OSError as error:
        if cause := lack_of_room(error):
            raise cannot_write(f"in {parent}", cause, instead) from error
        raise
