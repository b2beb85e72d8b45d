"""Changing an attribute or some entries of a mapping for the length of a block.

The engine's own names are replaced only through `patches.replaced`, which checks them first.
"""

from collections.abc import Iterator, MutableMapping
from contextlib import contextmanager
from typing import Any

_ABSENT = object()


@contextmanager
def attribute(owner: object, name: str, value: object) -> Iterator[None]:
    """Replace an attribute. A class gets its descriptor back, or inherits the attribute again."""
    earlier = vars(owner).get(name, _ABSENT)
    setattr(owner, name, value)
    try:
        yield
    finally:
        if earlier is _ABSENT:
            delattr(owner, name)
        else:
            setattr(owner, name, earlier)


@contextmanager
def entries(mapping: MutableMapping[str, Any], **changes: object) -> Iterator[None]:
    """Set some entries of a mapping, such as `os.environ`. The block's own changes end with it."""
    earlier = dict(mapping)
    mapping.update(changes)
    try:
        yield
    finally:
        for key in mapping.keys() - earlier.keys():
            del mapping[key]
        mapping.update(earlier)
