"""Changing a job.ini's settings, and leaving its other lines and its comments as they are."""

import configparser
import re
from collections.abc import Iterator, Mapping

_ADDED_SECTION = "nonergodic"
_OPTION = re.compile(r"\s*([^=:]+?)\s*[=:]")


def settings_in(text: str, is_strict: bool = True) -> dict[str, str]:
    """Return the settings of all the sections. If it ``is_strict``, a repeated key is an error."""
    parser = configparser.ConfigParser(interpolation=None, strict=is_strict)
    parser.read_string(text)
    return {key: value for section in parser.sections() for key, value in parser.items(section)}


def _lines(text: str) -> list[str]:
    """Split at CR and LF alone, as the engine does. `str.splitlines` has eight more endings."""
    return re.split(r"\r\n|\r|\n", text.removesuffix("\n"))


def _indent(line: str) -> int:
    return len(line) - len(line.lstrip())


def _owners(lines: list[str]) -> Iterator[str | None]:
    """Yield the setting that each line starts or continues, if any."""
    key, key_indent = None, 0
    for line in lines:
        if not line.strip() or line.strip().startswith(("#", ";")):
            yield None
            continue
        if key is None or _indent(line) <= key_indent:
            option = None if line.strip().startswith("[") else _OPTION.match(line)
            key, key_indent = option[1].lower() if option else None, _indent(line)
        yield key


def _written(key: str, value: str, indent: int = 0) -> list[str]:
    first, *others = _lines(value)
    margin = " " * indent
    return [f"{margin}{key} = {first}", *(f"{margin}    {line}" for line in others if line.strip())]


def edited(text: str, changes: Mapping[str, str | None]) -> str:
    """Return a job with new values for some settings. None removes one."""
    lines, result, placed = _lines(text), [], set()
    for line, key in zip(lines, _owners(lines), strict=True):
        if key is None or key not in changes:
            result.append(line)
        elif key not in placed and (value := changes[key]) is not None:
            result += _written(key, value, _indent(line))
            placed.add(key)
    added = {k: value for k, value in changes.items() if value is not None and k not in placed}
    if added:
        section = _ADDED_SECTION
        while f"[{section}]" in text:
            section += "_"
        result += ["", f"[{section}]"]
        result += [line for key, value in added.items() for line in _written(key, value)]
    return "\n".join([*result, ""])
