"""Checks for the files of earlier releases, which have no seal. Each raises `ValueError`.

Such a file has checksums on its headers and on each chunk of an array. It has none on the index
of those chunks, on the heap of its text attributes, or on its description.
"""

import itertools
import math
import struct
from collections.abc import Iterator, Mapping
from typing import Any

import h5py

#: The first byte of a part of a file, and the one after its last.
Extent = tuple[int, int]
#: A heap's size, and an entry's number and size, where the HDF5 specification puts them.
_HEAP, _HEAP_ENTRY = struct.Struct("<8xQ"), struct.Struct("<H6xQ")
#: A leaf of an index is a header, then room for so many keys and addresses, and a last key.
_LEAF_SIGNATURE, _LEAF_HEADER_BYTES, _LEAF_ENTRIES = b"TREE\x01\x00", 24, 64
_FLETCHER_BYTES = 4


def _first_heap(data: bytes) -> Extent:
    """Return the heap that holds the root's attributes. It is empty if it has no signature."""
    start = data.find(b"GCOL")
    if not 0 <= start <= len(data) - _HEAP.size:
        return 0, 0
    return start, start + _HEAP.unpack_from(data, start)[0]


def check_heap(data: bytes) -> None:
    """Check that the entries of the first heap fill it. If not, libhdf5 may loop for ever."""
    start, end = _first_heap(data)
    position = start + _HEAP.size
    while position + _HEAP_ENTRY.size <= min(end, len(data)):
        number, size = _HEAP_ENTRY.unpack_from(data, position)
        is_free_space = number == 0  # which comes last, and counts its own header
        if is_free_space and position + size != end:
            break
        position += size if is_free_space else _HEAP_ENTRY.size + 8 * math.ceil(size / 8)
    if not 0 <= end - position < _HEAP_ENTRY.size:
        raise ValueError("the heap of its attributes is broken")


def _has_every_chunk(dataset: h5py.Dataset, chunks: list[Any], file_size: int) -> bool:
    """Tell whether the index lists each chunk once, whole, and with every filter applied."""
    corners = itertools.product(*map(range, itertools.repeat(0), dataset.shape, dataset.chunks))
    plain_size = math.prod(dataset.chunks) * dataset.dtype.itemsize + _FLETCHER_BYTES
    return [chunk.chunk_offset for chunk in chunks] == list(corners) and all(
        chunk.filter_mask == 0
        and _FLETCHER_BYTES < chunk.size <= file_size - chunk.byte_offset
        and (dataset.compression or chunk.size == plain_size)
        for chunk in chunks
    )


def _is_found(dataset: h5py.Dataset, chunk: Any, data: bytes) -> bool:
    """Tell whether a search of the index finds a listed chunk. If not, libhdf5 reads zeros."""
    _, found = dataset.id.read_direct_chunk(chunk.chunk_offset)
    return data.startswith(found, chunk.byte_offset)


def _leaves(data: bytes, chunks: list[Extent], rank_at: Mapping[int, int]) -> Iterator[Extent]:
    """Yield the indices' leaves, which lie between the chunks and are mostly unused zeros.

    A leaf's size follows from its array's rank. ``rank_at`` gives that by each chunk's address.
    """
    ranks = set(rank_at.values())
    for (_, gap_start), (gap_end, _) in itertools.pairwise([(0, 0), *chunks, (len(data), 0)]):
        start = gap_start - 1
        while (start := data.find(_LEAF_SIGNATURE, start + 1, gap_end)) >= 0:
            for rank in ranks:
                key_bytes = 8 * (rank + 2)
                first = start + _LEAF_HEADER_BYTES + key_bytes
                if rank_at.get(int.from_bytes(data[first : first + 8], "little")) == rank:
                    yield start, first + _LEAF_ENTRIES * (8 + key_bytes)


def check_chunks(file: h5py.File, data: bytes) -> None:
    """Check the index of every array's chunks, before any of them is read."""
    names: list[str] = []
    file.visit(names.append)
    extents: list[Extent] = []
    rank_at: dict[int, int] = {}
    for name in names:
        if not isinstance(dataset := file[name], h5py.Dataset) or not dataset.fletcher32:
            continue
        chunks: list[Any] = []
        dataset.id.chunk_iter(chunks.append)
        is_listed = _has_every_chunk(dataset, chunks, len(data))
        if not (is_listed and all(_is_found(dataset, chunk, data) for chunk in chunks)):
            raise ValueError(f"the index of {name} is broken")
        extents += [(chunk.byte_offset, chunk.byte_offset + chunk.size) for chunk in chunks]
        rank_at |= {chunk.byte_offset: dataset.ndim for chunk in chunks}
    # An address that strays into another part's zeros passes Fletcher's checksum, which is 0 there.
    extents += [_first_heap(data), *_leaves(data, sorted(extents), rank_at)]
    if any(start < end for (_, end), (start, _) in itertools.pairwise(sorted(extents))):
        raise ValueError("an array overlaps another part of it")


def _has_known_keys(stored: Any, rewritten: Any) -> bool:
    """Tell whether every key of a description, at any depth, survives reading and rewriting it.

    A damaged key is otherwise passed over, and its setting takes the default.
    """
    if not isinstance(stored, dict):
        return True
    return all(key in rewritten and _has_known_keys(stored[key], rewritten[key]) for key in stored)


def check_description(stored: Any, rewritten: Any, cross_checks: Mapping[str, bool]) -> None:
    """Check a description against the one that would be written now, and by ``cross_checks``."""
    checks = {"a key's name": _has_known_keys(stored, rewritten), **cross_checks}
    for what, passed in checks.items():
        if not passed:
            raise ValueError(f"its description is wrong about {what}")
