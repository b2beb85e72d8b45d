"""GSIMs inside other GSIMs, as objects and as text."""

import os
from collections.abc import Callable, Iterator
from typing import Any

import toml

OUR_NAME = "NonErgodicGMPE"
TABLE_ARGUMENT, BACKBONE_ARGUMENT = "adjustment_file", "gmpe"
#: Two values of ``realization``: one branch for each of the table's, and the backbone unadjusted.
ALL, ERGODIC = "all", "ergodic"
#: The engine takes an argument with one of these endings for a path.
_FILE_ENDINGS = ("_file", "_table")


def is_ours(gsim: Any) -> bool:
    """Tell whether a GSIM is itself a NonErgodicGMPE."""
    return type(gsim).__name__ == OUR_NAME


def nested_gsims(holder: Any) -> Iterator[Any]:
    """Yield a GSIM and all those that it holds, at any depth, but no backbone of our branches."""
    from openquake.hazardlib.gsim.base import GMPE

    seen, pending = set(), [holder]
    while pending:
        item = pending.pop()
        if id(item) in seen:
            continue
        seen.add(id(item))
        if isinstance(item, GMPE):
            yield item
            pending += [] if is_ours(item) else reversed(vars(item).values())
        elif isinstance(item, dict):
            pending += reversed(item.values())
        elif isinstance(item, list | tuple):
            pending += reversed(item)


def ours_in(holder: Any) -> list[Any]:
    """Return the NonErgodicGMPEs in a GSIM or a list of them, wrapped or not."""
    return [gsim for gsim in nested_gsims(holder) if is_ours(gsim)]


def adjusting_in(holder: Any) -> list[Any]:
    """Like `ours_in`, but without the branches of a table that changes nothing."""
    return [gsim for gsim in ours_in(holder) if not gsim.table_file.table.is_null]


def modelled_in(holder: Any) -> list[Any]:
    """Like `adjusting_in`, but only the branches whose medians depend on where a rupture lies."""
    return [gsim for gsim in adjusting_in(holder) if not gsim.table_file.table.is_site_only]


def names_a_table(text: str) -> bool:
    """Tell whether a GSIM's text has one of our branches in it."""
    return OUR_NAME in text and TABLE_ARGUMENT in text


def _sections(table: dict[str, Any], path: tuple[str, ...]) -> Iterator[str]:
    inner = {key: value for key, value in table.items() if isinstance(value, dict)}
    own = {key: value for key, value in table.items() if key not in inner}
    if own or not inner or len(path) == 1:
        for key in reversed(path):
            own = {key: own}
        yield toml.dumps(own).strip()
    for key, value in inner.items():
        yield from _sections(value, (*path, key))


def gsim_text(name: str, arguments: dict[str, Any]) -> str:
    """Return a GSIM's TOML, with its tables in their order.

    ModifiableGMPE applies its changes in that order, which ``toml.dumps`` does not keep.
    """
    return "\n".join(_sections(arguments, (name,)))


def with_paths(arguments: dict[str, Any], rename: Callable[[str], str]) -> dict[str, Any]:
    """Return a copy of a GSIM's arguments, with its files renamed at any depth."""

    def changed(key: str, value: Any) -> Any:
        if isinstance(value, dict):
            return with_paths(value, rename)
        is_path = isinstance(value, str) and key.endswith(_FILE_ENDINGS)
        return rename(value) if is_path else value

    return {key: changed(key, value) for key, value in arguments.items()}


def paths_in(arguments: dict[str, Any]) -> list[str]:
    """Return the files that a GSIM's arguments name, at any depth."""
    found: list[str] = []

    def note(path: str) -> str:
        found.append(path)
        return path

    with_paths(arguments, note)
    return found


def _our_arguments(node: Any) -> Iterator[dict[str, Any]]:
    if isinstance(node, dict):
        if TABLE_ARGUMENT in node:
            yield node
        for value in node.values():
            yield from _our_arguments(value)


def our_arguments(text: str) -> Iterator[dict[str, Any]]:
    """Yield the arguments of each branch of ours in a GSIM's TOML."""
    return _our_arguments(toml.loads(text))


def edited(text: str, edit: Callable[[dict[str, Any]], object]) -> str:
    """Return a GSIM's TOML after ``edit`` has changed the arguments of each branch of ours."""
    ((name, outermost),) = toml.loads(text).items()
    for arguments in _our_arguments(outermost):
        edit(arguments)
    return gsim_text(name, outermost)


def table_paths(text: str, folder: str) -> list[str]:
    """Return the tables that a GSIM's TOML names, and their backbones' files, from ``folder``."""
    return [
        os.path.abspath(os.path.join(folder, path))
        for arguments in our_arguments(text)
        for path in paths_in(arguments)
    ]
