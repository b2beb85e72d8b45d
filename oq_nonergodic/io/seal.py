"""The seal: a SHA-256 of a whole file, kept inside that file.

It is a line of text near the file's start: a marker, then 64 hexadecimal digits. They are the
SHA-256 of all the bytes before and after them. So it is checked without parsing the file.
"""

import hashlib

_MARKER = b"SHA-256 of the rest of this file: "
_DIGITS = 64
#: The marker lies within so many bytes of the start.
_REACH = 8192
#: What a file holds in the seal's place until it is complete.
BLANK = _MARKER + b"0" * _DIGITS


def _place(data: bytes | memoryview) -> slice | None:
    """Return where the digits are, or None without a marker."""
    head, marker, _ = bytes(data[:_REACH]).partition(_MARKER)
    start = len(head) + len(marker)
    return slice(start, start + _DIGITS) if marker else None


def _digits(data: memoryview, place: slice) -> bytes:
    digest = hashlib.sha256(data[: place.start])
    digest.update(data[place.stop :])
    return digest.hexdigest().encode()


def fill(data: memoryview) -> None:
    """Replace `BLANK` by the seal, in a complete file's bytes."""
    place = _place(data)
    assert place is not None
    data[place] = _digits(data, place)


def is_on(data: bytes) -> bool:
    """Tell whether a file has a seal's marker."""
    return _place(data) is not None


def is_broken(data: bytes) -> bool:
    """Tell whether a file has a seal that does not match its other bytes."""
    place = _place(data)
    return place is not None and data[place] != _digits(memoryview(data), place)
