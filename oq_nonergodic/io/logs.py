"""The copy of the package's log in a results folder.

A record's level says where the command line puts it. DEBUG is for the log alone, INFO is part of
the answer, and WARNING is a warning.
"""

import logging
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from oq_nonergodic import __version__, listeners, notices
from oq_nonergodic.errors import InputError, abridged
from oq_nonergodic.io import signals
from oq_nonergodic.io.files import PathLike, check_output, write_bytes
from oq_nonergodic.io.folders import without_drafts

FILE = "oq-nonergodic.log"
LINE = logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%d %H:%M:%S")
_HEADING = b"Log of oq-nonergodic "


class _LogFile(logging.Handler):
    """Appends to a file, which it opens at the first record.

    What a full disk does not take waits in memory: a log must not stop a job, or hide its error.
    """

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path
        self.stream: BinaryIO | None = None
        self.text, self.written = bytearray(), 0
        self.is_held_back = False

    def emit(self, record: logging.LogRecord) -> None:
        if not self.text:
            self.text += _HEADING + f"{__version__}\n".encode()
        line = without_drafts(abridged(LINE.format(record)))
        self.text += f"{line}\n".encode(errors="backslashreplace")
        if not self.is_held_back:
            self.catch_up()

    @contextmanager
    def held_back(self) -> Iterator[None]:
        """Write nothing unless a block succeeds, so that a refusal leaves the folder as it was."""
        self.is_held_back = True
        yield
        self.is_held_back = False

    def catch_up(self) -> bool:
        """Write the lines that a full disk refused, and tell whether the file is complete."""
        with suppress(OSError):
            while self.written < len(self.text):
                if self.stream is None:
                    self.path.parent.mkdir(parents=True, exist_ok=True)
                    self.stream = self.path.open("ab", buffering=0)
                self.written += self.stream.write(self.text[self.written :])
        return self.written == len(self.text)

    def complete_copy(self) -> Path | None:
        """Return the file, or a temporary one if its disk is full, or None if that is full too."""
        if self.catch_up():
            return self.path
        with suppress(OSError, InputError):
            name = f"{self.path.stem}-{uuid.uuid4().hex[:8]}{self.path.suffix}"
            return write_bytes(Path(tempfile.gettempdir(), name), bytes(self.text))
        return None

    def note_failure(self, error: BaseException) -> None:
        """End the file with an error and its traceback."""
        details = (type(error), error, error.__traceback__)
        self.emit(logging.LogRecord(__name__, logging.ERROR, "", 0, "Stopped.", None, details))

    def close(self) -> None:
        if self.stream:
            with suppress(OSError):
                self.stream.close()
        super().close()


def check_free(folder: PathLike) -> None:
    """Refuse another file with the log's name: it may be an input that is not yet known."""
    path = Path(folder, FILE)
    check_output(path)
    try:
        with path.open("rb") as stream:
            start = stream.read(len(_HEADING))
    except (FileNotFoundError, NotADirectoryError):
        return
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if not _HEADING.startswith(start):
        raise InputError(f"{path} is not a log of oq-nonergodic. Move it, or use another folder.")


@contextmanager
def kept_in(folder: PathLike) -> Iterator[_LogFile]:
    """Write the block's log to a folder, and name that file in any `InputError`.

    An earlier log is replaced only if the block succeeds, since the earlier results stay too.
    A block that fails before it has logged anything leaves no file and no folder.
    """
    check_free(folder)
    file = _LogFile(Path(folder, FILE))
    has_earlier = file.path.exists()
    try:
        with signals.raised_as_stopped(), listeners.added(file):
            yield file
    except BaseException as error:
        if file.text and not file.is_held_back:
            file.note_failure(error)
            path = file.complete_copy()
            if path and isinstance(error, InputError) and FILE not in str(error):
                error.args = (f"{error}\nThe log is in {path}",)
        raise
    else:
        if (path := file.complete_copy()) != file.path:
            where = f" It is all in {path}." if path else ""
            notices.warn(
                "log-cut-short", f"The disk had no room for the end of {file.path}.{where}"
            )
    finally:
        file.close()
    if has_earlier and file.text:
        with suppress(InputError):  # without room for a copy, it follows the earlier one
            write_bytes(file.path, bytes(file.text))
