"""Versioned HDF5 files. Each names its format, keeps its description as JSON, and is sealed."""

import io
import json
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import h5py
import numpy as np

from oq_nonergodic import __version__
from oq_nonergodic.errors import InputError
from oq_nonergodic.io import seal, unsealed
from oq_nonergodic.io.files import PathLike, atomic

TABLE, MODEL, RESULTS = "oq-nonergodic table", "oq-nonergodic model", "oq-nonergodic result"
#: The newest version of each format that this release reads, and the one it writes.
VERSIONS = {TABLE: 9, MODEL: 6, RESULTS: 6}
_FIRST_SEALED = {TABLE: 6, MODEL: 4, RESULTS: 4}
MAX_BYTES = 10**9
_MAX_ARRAY_BYTES, MAX_RESULTS_BYTES = 4 * MAX_BYTES, 8 * MAX_BYTES
_CHUNK_BYTES = 2**19
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
#: What h5py, and the code that interprets its arrays, raise for a damaged file.
_FAILURES = OSError, KeyError, ValueError, TypeError, RuntimeError, IndexError, ArithmeticError
_REMEDIES = {
    TABLE: "Make a table with `oq-nonergodic tables` or `oq-nonergodic import-haz45`.",
    MODEL: "Make a model with `oq-nonergodic fit`.",
    RESULTS: "Make a results folder with `oq-nonergodic run`.",
}


@contextmanager
def create(path: PathLike, kind: str, description: Mapping[str, Any]) -> Iterator[h5py.File]:
    """Open a new file that appears at ``path`` only once it is complete.

    The file is built in memory and then written, because libhdf5 crashes when a write fails,
    as it does on a full disk. That takes as much memory as reading the file back.
    """
    image = io.BytesIO()
    with atomic(path) as scratch:
        with h5py.File(image, "w", libver=("v108", "v110")) as file:
            file.attrs.update(format=kind, format_version=VERSIONS[kind], written_by=__version__)
            put(file, "seal", np.array(seal.BLANK), "")
            put(file, "description", np.array(json.dumps(description, indent=1).encode()), "")
            yield file
        seal.fill(image.getbuffer())
        # Not a view: Python 3.13 prints a BufferError if a failed write's traceback keeps one.
        scratch.write_bytes(image.getvalue())


def _chunks(values: np.ndarray) -> tuple[int, ...]:
    """Cut a large array into runs of its memory. h5py's own chunks pad it by up to a fifth."""
    axis = next(i for i in range(values.ndim) if values[(0,) * (i + 1)].nbytes <= _CHUNK_BYTES)
    parts = math.ceil(values[(0,) * axis].nbytes / _CHUNK_BYTES)
    return *[1] * axis, math.ceil(values.shape[axis] / parts), *values.shape[axis + 1 :]


def put(group: h5py.Group, name: str, values: np.ndarray, axes: str, pack: bool = False) -> None:
    """Store an array with a checksum and the names of its axes; ``pack`` compresses it."""
    if values.dtype.kind in "UO":
        values = np.array([str(text).encode() for text in values], dtype=bytes)
    options: dict[str, Any] = {}
    if values.ndim and values.size:
        options = {"fletcher32": True, "shuffle": pack, "compression": "gzip" if pack else None}
    if values.nbytes > _CHUNK_BYTES and values.dtype.kind != "S":
        options["chunks"] = _chunks(values)
    group.create_dataset(name, data=values, track_times=False, **options).attrs["axes"] = axes


def get(group: h5py.Group, name: str) -> np.ndarray:
    """Read an array stored by `put`."""
    dataset = group[name]
    if dataset.nbytes > _MAX_ARRAY_BYTES:
        raise ValueError(f"{name} is larger than {_MAX_ARRAY_BYTES / 1e9:.0f} GB")
    values = dataset[()]
    if dataset.dtype.kind == "S" and dataset.ndim:
        return np.array([text.decode() for text in values], dtype=object)
    return values


def optional(group: h5py.Group, name: str) -> np.ndarray | None:
    """Read an array that a file may lack."""
    return get(group, name) if name in group else None


def _declared(file: h5py.File, data: bytes) -> tuple[str | None, int]:
    """Return an open file's format and version. A format that is sealed must have its seal."""
    if not {"format", "format_version"} <= set(file.attrs):
        return None, 0
    if seal.is_on(data):
        return str(file.attrs["format"]), int(file.attrs["format_version"])
    unsealed.check_heap(data)
    kind, version = str(file.attrs["format"]), int(file.attrs["format_version"])
    is_known = version <= VERSIONS.get(kind, 0)  # a later release may seal in another way
    if is_known and ("seal" in file or version >= _FIRST_SEALED[kind]):
        raise ValueError("its seal is missing")
    return kind, version


def _open(data: bytes) -> h5py.File:
    """Hand a file to libhdf5, unless its seal is broken: damage can crash or hang that library."""
    if seal.is_broken(data):
        raise ValueError("it has changed since it was written, and no longer matches its SHA-256")
    return h5py.File(io.BytesIO(data), "r")


def declared(data: bytes) -> tuple[str | None, int]:
    """Return the format and version that a file declares, or None and 0 if it cannot be read."""
    try:
        with _open(data) as file:
            return _declared(file, data)
    except _FAILURES:
        return None, 0


def _check_format(found: str | None, version: int, name: PathLike, kind: str) -> None:
    if found != kind:
        what = f"an {found}" if found in VERSIONS else "an HDF5 file of another program"
        raise InputError(f"{name} is {what}, not an {kind}. {_REMEDIES[kind]}")
    if version > VERSIONS[kind]:
        raise InputError(
            f"{name} has format version {version}, newer than this release reads "
            f"({VERSIONS[kind]}). Upgrade oq-nonergodic."
        )


@contextmanager
def opened(data: bytes, name: PathLike, kind: str) -> Iterator[tuple[h5py.File, dict[str, Any]]]:
    """Yield a checked file and its description. Any failure to read it becomes an `InputError`."""
    if not data.startswith(_SIGNATURE):
        raise InputError(f"{name} is not an HDF5 file, so not an {kind}. {_REMEDIES[kind]}")
    try:
        with _open(data) as file:
            _check_format(*_declared(file, data), name, kind)
            if not seal.is_on(data):
                unsealed.check_chunks(file, data)
            yield file, json.loads(file["description"][()])
    except InputError:
        raise
    except _FAILURES as error:
        raise InputError(
            f"{name} is truncated or damaged ({error}). Copy it again, or rebuild it."
        ) from None
