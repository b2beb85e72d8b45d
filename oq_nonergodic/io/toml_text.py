"""Writing TOML that a user will edit, and keeping that user's comments when it is written anew."""

import os
import re
import textwrap
import tomllib
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

#: How our own comments begin. Any other is the user's.
OURS = "#:"
_WIDTH = 100
_HEADER, _KEY = re.compile(r"\s*(\[+[\w.\s]+\]+)\s*(#|$)"), re.compile(r"\s*([^#=]+?)\s*=")
#: A line's table, how many tables of that name came before, and its key or "" for the header.
Place = tuple[str, int, str]


def _escaped(character: str) -> str:
    if character.isprintable():
        return character
    is_surrogate = "\ud800" <= character <= "\udfff"  # a byte of a file's name that is not text
    return "\ufffd" if is_surrogate else f"\\U{ord(character):08X}".replace("U0000", "u")


def literal(value: Any) -> str:
    """Return a truth value, a number, text, a path or a sequence of those, on one line."""
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, Real):
        return repr(int(value) if isinstance(value, Integral) else float(value))
    if isinstance(value, str | os.PathLike):
        text = os.fspath(value).replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")
        return f'"{"".join(map(_escaped, text))}"'
    return f"[{', '.join(map(literal, value))}]"


def assignments(values: Mapping[str, Any]) -> list[str]:
    """Return a line for each key with its value."""
    return [
        f"{key if re.fullmatch(r'[A-Za-z0-9_]+', key) else literal(key)} = {literal(value)}"
        for key, value in values.items()
    ]


def comment(text: str) -> list[str]:
    """Return the lines of one of our comments."""
    lines = textwrap.wrap(text, _WIDTH - len(OURS) - 1, break_on_hyphens=False)
    return [f"{OURS} {''.join(map(_escaped, line))}" for line in lines]


def _places(lines: list[str]) -> Iterator[Place | None]:
    """Yield the place of each line that begins a table or sets a key, and None for the others."""
    table, seen = "", Counter[str]()
    for line in lines:
        if header := _HEADER.match(line):
            table = header[1]
            seen[table] += 1
        key = _KEY.match(line)
        yield (table, seen[table], key[1] if key else "") if header or key else None


def _users_comment(lines: list[str], number: int) -> str:
    """Return the user's comment on a line: the end of it that changes nothing in the document."""
    line = lines[number]
    if "#" not in line or line.lstrip().startswith(OURS):
        return ""
    whole = repr(tomllib.loads("\n".join(lines)))
    for start in (match.start() for match in re.finditer("#", line)):
        cut = [*lines[:number], line[:start], *lines[number + 1 :]]
        try:
            if repr(tomllib.loads("\n".join(cut))) == whole:
                return line[start:]
        except tomllib.TOMLDecodeError:  # the sign is inside quotes
            continue
    return ""


def with_comments_of(old: str, new: str) -> str:
    """Return a document with the user's comments from an older one, each above the same key.

    Those whose key has gone come last.
    """
    old_lines, new_lines = old.split("\n"), new.removesuffix("\n").split("\n")
    comments: dict[Place | None, list[str]] = defaultdict(list)
    for number, place in enumerate(_places(old_lines)):
        comments[None] += filter(None, [_users_comment(old_lines, number)])
        if place:
            comments[place] += comments.pop(None)
    lines = []
    for line, place in zip(new_lines, _places(new_lines), strict=True):
        lines += [*(comments.pop(place, []) if place else []), line]
    return "\n".join([*lines, *(line for left in comments.values() for line in left), ""])
