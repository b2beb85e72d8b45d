"""Frozen dataclasses that a file holds as JSON objects."""

from collections.abc import Callable, Mapping
from dataclasses import MISSING, Field, dataclass, field, fields
from typing import Any, ClassVar, Self

#: What reading raises for a value that is not of its field's type.
_MISFITS = TypeError, ValueError, AttributeError


def entry(
    default: Any = MISSING,
    *,
    key: str | None = None,
    read: Callable[[Any], Any] | None = None,
    write: Callable[[Any], Any] | None = None,
) -> Any:
    """Declare a field with another ``key`` than its name, or a type that JSON does not have."""
    metadata = {"key": key, "read": read, "write": write}
    if isinstance(default, dict):
        return field(default_factory=default.copy, metadata=metadata)
    return field(default=default, metadata=metadata)


def _key(one: Field) -> str:
    return one.metadata.get("key") or one.name


def _default(one: Field) -> Any:
    return one.default if one.default_factory is MISSING else one.default_factory()


def _plain(value: Any) -> Any:
    if isinstance(value, JsonRecord):
        return value.as_json()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    return list(map(_plain, value)) if isinstance(value, list | tuple) else value


@dataclass(frozen=True, kw_only=True)
class JsonRecord:
    """A record whose fields are the entries of a JSON object.

    One that was read remembers that object as its ``source``. It is written back with the same
    order of keys, and with the entries that it does not know, which a later release or a user may
    have put there. A new one has the keys of `ORDER` first, and then its other fields in turn.
    A field at its default is left out, unless its key is among `ALWAYS`.
    """

    source: Mapping[str, Any] | None = field(default=None, repr=False, compare=False)

    ORDER: ClassVar[tuple[str, ...]] = ()
    ALWAYS: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def _fields(cls) -> dict[str, Field]:
        by_key = {_key(one): one for one in fields(cls) if one.name != "source"}
        return {key: by_key[key] for key in cls.ORDER} | by_key

    @classmethod
    def _values_in(cls, source: Mapping[str, Any]) -> dict[str, Any]:
        """Return the fields' values by name. An entry of another type counts as an unknown one."""
        values = {}
        for key, one in cls._fields().items():
            if key in source:
                read = one.metadata.get("read")
                try:
                    values[one.name] = read(source[key]) if read else source[key]
                except _MISFITS:
                    continue
        return values

    @classmethod
    def from_json(cls, source: Mapping[str, Any]) -> Self:
        """Read a JSON object. It is a TypeError if that lacks a field that has no default."""
        return cls(source=source, **cls._values_in(source))

    def as_json(self) -> dict[str, Any]:
        """Return the JSON object."""
        written = dict(self.source or {})
        as_read, always = self._values_in(written), self.ALWAYS if self.source is None else ()
        for key, one in self._fields().items():
            value, default = getattr(self, one.name), _default(one)
            if key not in always and value == as_read.get(one.name, default):
                continue
            if value == default and key not in self.ALWAYS:
                del written[key]
            else:
                written[key] = (one.metadata.get("write") or _plain)(value)
        return written
