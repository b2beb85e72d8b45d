"""The package's log, and its copy in a results folder.

A record's level says where the command line puts it. DEBUG is for the log alone, INFO is part of
the answer, and WARNING is a warning.
"""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import BinaryIO

from oq_nonergodic import __version__
from oq_nonergodic.errors import InputError
from oq_nonergodic.io.files import PathLike, check_output, make_folder, write_bytes

FILE = "oq-nonergodic.log"
PACKAGE = "oq_nonergodic"
LINE = logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%d %H:%M:%S")
#: The attribute of a record that the caller has seen already, and that only the file still needs.
FILE_ONLY = "file_only"
_HEADING = b"Log of oq-nonergodic "


def _copy(logger: logging.Logger) -> logging.Logger:
    copy = logging.Logger(logger.name, logger.getEffectiveLevel())
    copy.handlers, copy.propagate = list(logger.handlers), logger.propagate
    return copy


class _Listeners(logging.Handler):
    """Stands for whoever hears the package's log when it is made, at their level."""

    def __init__(self) -> None:
        self.logger = _copy(logging.getLogger(PACKAGE))
        self.logger.parent = _copy(logging.getLogger())
        super().__init__(self.logger.level)
        self.stdout, self.stderr = sys.stdout, sys.stderr

    def emit(self, record: logging.LogRecord) -> None:
        if getattr(record, FILE_ONLY, False):
            for handler in self.logger.handlers:
                if isinstance(handler, _LogFile | _Listeners):
                    handler.handle(record)
        else:
            # Some handlers, like Python's last resort, look up their stream at each record.
            with redirect_stdout(self.stdout), redirect_stderr(self.stderr):
                self.logger.handle(record)


@contextmanager
def sent_to(*handlers: logging.Handler) -> Iterator[None]:
    """Send the package's whole log to these handlers, and to no others."""
    logger = logging.getLogger(PACKAGE)
    earlier_handlers, level, propagates = logger.handlers, logger.level, logger.propagate
    logger.handlers, logger.propagate = list(handlers), False
    logger.setLevel(logging.DEBUG)
    try:
        yield
    finally:
        logger.handlers, logger.propagate = earlier_handlers, propagates
        logger.setLevel(level)


@contextmanager
def also_sent_to(*handlers: logging.Handler) -> Iterator[None]:
    """Add handlers. Those who listen now hear what they did, whatever befalls the root logger."""
    with sent_to(*handlers, _Listeners()):
        yield


class _Recorder(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.texts: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if (text := record.getMessage()) not in self.texts:
            self.texts.append(text)


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Collect the warnings of a block, once each, as well as giving them."""
    recorder = _Recorder()
    with also_sent_to(recorder):
        yield recorder.texts


class _LogFile(logging.Handler):
    """Appends to a file, which it opens at the first record."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path
        self.stream: BinaryIO | None = None

    def emit(self, record: logging.LogRecord) -> None:
        try:
            if self.stream is None:
                make_folder(self.path.parent)
                self.stream = self.path.open("ab", buffering=0)
                self.stream.write(_HEADING + f"{__version__}\n".encode())
            self.stream.write(f"{LINE.format(record)}\n".encode(errors="backslashreplace"))
        except OSError as error:
            raise InputError(f"Cannot write {self.path}: {error.strerror}.") from None

    def note_failure(self, error: BaseException) -> None:
        """End the file with an error and its traceback."""
        details = (type(error), error, error.__traceback__)
        self.emit(logging.LogRecord(PACKAGE, logging.ERROR, "", 0, "Stopped.", None, details))

    def close(self) -> None:
        if self.stream:
            self.stream.close()
        super().close()


def _size_of_earlier_log(path: Path) -> int:
    """Refuse a file that is not a log of ours: it may be an input that is not yet known."""
    check_output(path)
    try:
        with path.open("rb") as stream:
            start = stream.read(len(_HEADING))
    except (FileNotFoundError, NotADirectoryError):
        return 0
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if start not in (b"", _HEADING):
        raise InputError(f"{path} is not a log of oq-nonergodic. Move it, or use another folder.")
    return path.stat().st_size


@contextmanager
def kept_in(folder: PathLike) -> Iterator[None]:
    """Write the block's log to a folder, and name that file in any `InputError`.

    An earlier log is replaced only if the block succeeds, since the earlier results stay too.
    A block that fails before it has logged anything leaves no file and no folder.
    """
    file = _LogFile(Path(folder, FILE))
    earlier = _size_of_earlier_log(file.path)
    try:
        with also_sent_to(file):
            yield
    except BaseException as error:
        if file.stream:
            file.note_failure(error)
            if isinstance(error, InputError) and FILE not in str(error):
                error.args = (f"{error}\nThe log is in {file.path}",)
        raise
    finally:
        file.close()
    if earlier and file.stream:
        write_bytes(file.path, file.path.read_bytes()[earlier:])
