"""One copy of each table and backbone in a process, shared by the branches and their pickles."""

import atexit
import hashlib
import io
import mmap
import os
import platform
import re
import shutil
import tempfile
import threading
import weakref
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from contextvars import ContextVar
from functools import cached_property
from pathlib import Path
from typing import Any

from oq_nonergodic.engine.gsim import backbone as backbones
from oq_nonergodic.engine.gsim.nesting import gsim_text, with_paths
from oq_nonergodic.errors import InputError, MachineError
from oq_nonergodic.io import hdf5
from oq_nonergodic.io.files import read_bytes
from oq_nonergodic.tables.storage import parse_table
from oq_nonergodic.tables.table import Table
from oq_nonergodic.tables.table_file import TableFile

_TAG_DIGITS = 16
#: The bytes of a larger table do not stay in memory beside its arrays.
_MOST_BYTES_KEPT = 50_000_000
_MAPPED_AT_ONCE = 2**26
#: While this is set, it gives what a pickle holds in a file's place, or None for the file's bytes.
reference_to: ContextVar[Callable[["CachedFile"], tuple[Any, ...] | None] | None] = ContextVar(
    "reference_to", default=None
)


class _SetAside:
    """Bytes in a temporary file that has no name, and goes with this object or its process."""

    def __init__(self, data: bytes) -> None:
        with tempfile.TemporaryFile() as file:
            file.write(data)
            file.flush()
            self._descriptor = os.dup(file.fileno())
        weakref.finalize(self, os.close, self._descriptor)

    def __bytes__(self) -> bytes:
        """Read through mappings, since forked workers share the file's position."""
        size, data = os.fstat(self._descriptor).st_size, io.BytesIO()
        for start in range(0, size, _MAPPED_AT_ONCE):
            length = min(_MAPPED_AT_ONCE, size - start)
            with mmap.mmap(self._descriptor, length, access=mmap.ACCESS_READ, offset=start) as part:
                data.write(part)
        return data.getvalue()


class CachedFile(TableFile):
    """The bytes of a table, or of a file that a backbone reads.

    ``copies`` holds the files known to have those bytes, each with its `_signature` at the time.
    A large table is in memory only as its arrays: the bytes are set aside once it is parsed.
    A worker may have no bytes at all, and know the file only by its ``source``, the job's copy.
    """

    def __init__(self, digest: str, name: str) -> None:
        self.digest, self.name, self.source = digest, name, ""
        self.copies: dict[str, tuple[int, ...]] = {}
        self._data: bytes | _SetAside | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        refer = reference_to.get()
        return (refer and refer(self)) or (_restore, (self.digest, self.name, self.data))

    def __deepcopy__(self, copied: dict[int, Any]) -> "CachedFile":
        return self

    @property
    def data(self) -> bytes:
        """The bytes, from this process or else from the job's copy."""
        return _fetch(self) if self._data is None else bytes(self._data)

    @data.setter
    def data(self, data: bytes) -> None:
        if self._data is None:
            self._data = data

    @cached_property
    def table(self) -> Table:
        """The table, which is parsed when it is first needed."""
        table = parse_table(self.data, self.name)
        if isinstance(self._data, bytes) and len(self._data) > _MOST_BYTES_KEPT:
            with suppress(OSError):  # without room on the disk, they stay in memory
                self._data = _SetAside(self._data)
        return table

    @property
    def is_at_hand(self) -> bool:
        """Whether this process can get the bytes. A job's copy is gone once that job has ended."""
        return self._data is not None or os.path.exists(self.source)

    @cached_property
    def backbone(self) -> "CachedBackbone":
        """The backbone that the table was built around."""
        return CachedBackbone(self.table.backbone, self.table.backbone_files)

    @property
    def label(self) -> str:
        """A relative path that names these very bytes, for the engine's datastore."""
        return f"{self.digest[:_TAG_DIGITS]}/" + re.sub(r"[^A-Za-z0-9._-]", "_", self.name)

    def path(self) -> str:
        """Return a file that holds the bytes now, writing a temporary one if need be."""
        for path, signature in self.copies.items():
            if _signature(path) == signature:
                return path
        folder = tempfile.mkdtemp(prefix="oq-nonergodic-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        copy = Path(folder, self.name)
        copy.write_bytes(self.data)
        self.copies[str(copy)] = _signature(str(copy))
        return str(copy)


class CachedBackbone:
    """A backbone's text, the contents of the files that it names, and the engine's GSIM."""

    def __init__(self, text: str, files: Mapping[str, bytes]) -> None:
        self.text, self.files = text, files
        self.name, self.arguments = backbones.parsed(text)

    @cached_property
    def gsim(self) -> Any:
        return backbones.instantiate(self.text, self.files)

    @cached_property
    def site_parameters(self) -> set[str]:
        return backbones.site_parameters(self.gsim)


class _ByLabel(Mapping[str, bytes]):
    """Some files' bytes by their labels. A worker reads none until it is asked for."""

    def __init__(self, files: tuple[CachedFile, ...]) -> None:
        self._files = {file.label: file for file in files}

    def __getitem__(self, label: str) -> bytes:
        return self._files[label].data

    def __iter__(self) -> Iterator[str]:
        return iter(self._files)

    def __len__(self) -> int:
        return len(self._files)


class NamedBackbone(CachedBackbone):
    """A backbone that a branch names in place of its table's. Its files go by their labels."""

    def __init__(self, text: str, held: tuple[CachedFile, ...]) -> None:
        super().__init__(text, _ByLabel(held))
        self.held = held

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore_backbone, (self.text, self.held)

    @cached_property
    def gsim(self) -> Any:
        return backbones.build(self.text, dict(self.files))

    def members(self) -> list["NamedBackbone"]:
        """Return the GSIMs whose probabilities the engine averages, for an AvgGMPE or its like."""
        if not hasattr(self.gsim, "weights"):
            return []
        return [
            named_backbone({name: {k: v for k, v in arguments.items() if k != "weight"}})
            for member in self.arguments.values()
            for name, arguments in member.items()
        ]


_lock = threading.RLock()
_by_digest: weakref.WeakValueDictionary[str, CachedFile] = weakref.WeakValueDictionary()
_by_text: weakref.WeakValueDictionary[str, NamedBackbone] = weakref.WeakValueDictionary()
#: These keep the latest files and backbones alive between a worker's tasks.
_latest: deque[CachedFile] = deque(maxlen=4)
_latest_backbones: deque[NamedBackbone] = deque(maxlen=256)


def open_files() -> list[CachedFile]:
    """Return all the files that this process holds."""
    with _lock:
        return list(_by_digest.values())


def _fetch(file: CachedFile) -> bytes:
    """Read the job's copy of a file, and refuse one with another checksum."""
    try:
        data = Path(file.source).read_bytes()
    except OSError as error:
        fault = f"cannot be read there ({error.strerror})"
    else:
        if hashlib.sha256(data).hexdigest() == file.digest:
            return data
        fault = "no longer has its checksum"
    raise MachineError(
        f"A worker on {platform.node()} needs {file.name}, and the job's copy {file.source} "
        f"{fault}. Every worker must be able to read the folder of the job's datastore, under the "
        "same path. Leave the job's files there alone until it ends, and run it again."
    )


def _signature(path: str) -> tuple[int, ...]:
    try:
        status = os.stat(path)
    except OSError:
        return ()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def named_file(digest: str, name: str) -> CachedFile:
    """Return this process's one object for a checksum, which may not have the bytes yet."""
    with _lock:
        file = _by_digest.setdefault(digest, CachedFile(digest, name))
        if file not in _latest:
            _latest.append(file)
        return file


def _restore(digest: str, name: str, data: bytes) -> CachedFile:
    with _lock:
        file = named_file(digest, name)
        file.data, file.source = data, ""
        return file


def _restore_backbone(text: str, held: tuple[CachedFile, ...]) -> NamedBackbone:
    with _lock:
        if (backbone := _by_text.get(text)) is None:
            backbone = _by_text[text] = NamedBackbone(text, held)
            _latest_backbones.append(backbone)
        return backbone


def cached_file(name: str, data: bytes) -> CachedFile:
    """Return the one copy of a file's bytes in this process."""
    return _restore(hashlib.sha256(data).hexdigest(), name, data)


def stored_file(label: str, read: Callable[[], bytes]) -> CachedFile | None:
    """Return the file that a datastore has under a label, or None if it has another label here.

    It is read only if this process lacks it.
    """
    known = (file for file in open_files() if file.label == label and file.is_at_hand)
    file = next(known, None) or cached_file(label.partition("/")[2], read())
    return file if file.label == label else None


def open_file(path: str) -> CachedFile | None:
    """Return the shared copy of a file if there is one, reading it only if it is new or changed."""
    path, signature = os.path.abspath(path), _signature(path)
    with _lock:
        for file in list(_by_digest.values()):
            # The engine rebuilds GSIMs from their text, which holds the label.
            by_label = not signature and Path(path).as_posix().endswith(file.label)
            if by_label or file.copies.get(path) == signature:
                return file
        if not signature:
            return None
        file = cached_file(Path(path).name, read_bytes(path, hdf5.MAX_BYTES))
        unchanged = {copy: was for copy, was in file.copies.items() if _signature(copy) == was}
        file.copies = unchanged | {path: signature}
        return file


def open_table(path: str) -> CachedFile:
    """Like `open_file`, for a table that must exist."""
    if (file := open_file(path)) is None:
        raise InputError(
            f"The table {os.path.abspath(path)} does not exist. adjustment_file is relative to the "
            "logic tree's folder: correct it, or build the table with `oq-nonergodic tables`."
        )
    return file


def named_backbone(gmpe: object, folder: str = "") -> NamedBackbone:
    """Return the backbone of a branch's ``gmpe`` argument, with its files taken from a folder."""
    if isinstance(gmpe, str):
        gmpe = dict([backbones.parsed(gmpe)])
    if not isinstance(gmpe, dict) or [isinstance(one, dict) for one in gmpe.values()] != [True]:
        raise InputError(
            f"A branch names one backbone, as in gmpe.AkkarEtAlRjb2014 = {{}}, not {gmpe!r}."
        )
    ((name, arguments),) = gmpe.items()
    held = []

    def label(path: str) -> str:
        if (file := open_file(os.path.join(folder, path))) is None:
            return path  # it may be inside the engine
        held.append(file)
        return file.label

    text = gsim_text(name, with_paths(arguments, label))
    return _restore_backbone(text if arguments else name, tuple(held))
