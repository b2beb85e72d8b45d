"""Whole files: bounded reading, decoding, checksums and atomic writing."""

import codecs
import hashlib
import os
import re
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from oq_nonergodic import notices
from oq_nonergodic.errors import InputError
from oq_nonergodic.io.places import cannot_write, check_writable

PathLike = str | os.PathLike[str]
MAX_TEXT_BYTES = 500 * 10**6
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def as_list(names: Any) -> list[Any]:
    """Return one name or path, or several, as a list."""
    return [names] if isinstance(names, str | int | os.PathLike) else list(names)


def read_bytes(path: PathLike, limit: int = MAX_TEXT_BYTES) -> bytes:
    """Read a file of at most ``limit`` bytes."""
    try:
        size = os.stat(path).st_size
        if size > limit:
            raise InputError(
                f"{path} holds {size / 1e6:.0f} MB; the limit is {limit / 1e6:.0f} MB. Split it."
            )
        return Path(path).read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the name and the folder.") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:400]
    if head.count(0) > len(head) // 3:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8"


def decode(data: bytes, path: PathLike) -> str:
    """Decode text saved as UTF-8, UTF-16, UTF-32 or Windows-1252, with any line ending."""
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"{path} is not valid {encoding} text. Save it as UTF-8.") from None
        notices.warn("guessed-encoding", f"{path} is not UTF-8: reading its names as Windows-1252.")
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as UTF-8 text.")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def read_text(path: PathLike) -> str:
    """Read and decode a user's text file."""
    return decode(read_bytes(path), path)


def checksum(path: PathLike) -> str:
    """Return a file's SHA-256, in hexadecimal."""
    with open(path, "rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def begins_as(path: Path, pattern: bytes) -> bool:
    """Tell whether a file can be read, and a regular expression matches its first 64 KB."""
    if not path.is_file():
        return False
    with suppress(OSError), path.open("rb") as stream:
        return bool(re.match(pattern, stream.read(2**16)))
    return False


def is_among(path: PathLike, others: Iterable[PathLike | None]) -> bool:
    """Tell whether a file exists and is one of some others, under any name."""
    existing = (other for other in others if other is not None and os.path.exists(other))
    return os.path.exists(path) and any(os.path.samefile(other, path) for other in existing)


def check_replaceable(output: PathLike, inputs: Iterable[PathLike | None] = ()) -> None:
    """Refuse an output that is a folder, a device or one of the inputs."""
    if os.path.isdir(output):
        raise InputError(f"{output} is a folder. Give a file name.")
    if os.path.exists(output) and not os.path.isfile(output):
        raise InputError(f"{output} is a device or a pipe. Give the name of a plain file.")
    if is_among(output, inputs):
        raise InputError(f"{output} is also an input. Choose another name for the output.")


def check_output(output: PathLike, inputs: Iterable[PathLike | None] = ()) -> None:
    """Refuse, before any work is done, an output that cannot or must not be written."""
    check_replaceable(output, inputs)
    check_writable(Path(output).parent)


def make_folder(path: PathLike) -> Path:
    """Create an output folder, with its parents."""
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise cannot_write(f"the folder {path}", error) from None
    return Path(path)


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that replaces ``path`` only if the block succeeds."""
    check_replaceable(path)
    scratch = make_folder(Path(path).parent) / f".{uuid.uuid4().hex}{Path(path).suffix}"
    try:
        yield scratch
        os.replace(scratch, path)
    except OSError as error:
        raise cannot_write(path, error) from None
    finally:
        with suppress(OSError):  # a read-only disk refuses even to remove what is not there
            scratch.unlink()


def write_bytes(path: PathLike, data: bytes) -> Path:
    """Write a file atomically."""
    with atomic(path) as scratch:
        scratch.write_bytes(data)
    return Path(path)


def write_text(path: PathLike, text: str) -> Path:
    """Write UTF-8 text atomically."""
    return write_bytes(path, text.encode())
