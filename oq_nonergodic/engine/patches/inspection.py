"""Comparing an entry of the list of patches with the installed engine."""

import hashlib
import importlib
import inspect
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

from oq_nonergodic.engine.patches.entries import ANY, VERIFIED, Kind, Patch

_DIGEST_DIGITS = 10
_MARKS: dict[object, str] = {
    inspect.Parameter.VAR_POSITIONAL: "*",
    inspect.Parameter.VAR_KEYWORD: "**",
    inspect.Parameter.KEYWORD_ONLY: "*, ",
}


def engine_version() -> str:
    """Return the engine's version, which in a git checkout ends with the commit."""
    return str(getattr(importlib.import_module("openquake.baselib"), "__version__", "unknown"))


def is_verified() -> bool:
    """Tell whether the engine is one of those on which the tests run."""
    return engine_version().partition("-")[0] in VERIFIED


def is_at_least(release: str) -> bool:
    """Tell whether the engine is of a release, such as "3.25", or later. An unknown one is."""
    own, other = (list(map(int, re.findall(r"\d+", one))) for one in (engine_version(), release))
    return not own or own >= other


def expectation(patch: Patch) -> str | None:
    """Return what the list expects of this engine, or of the latest verified one before it."""
    if isinstance(patch.expected, str):
        return patch.expected
    reached = [value for release, value in patch.expected.items() if is_at_least(release)]
    return reached[-1] if reached else next(iter(patch.expected.values()))


def awaits_import(patch: Patch) -> bool:
    """Tell whether a patch's module exists, but this process has not finished importing it."""
    if module := sys.modules.get(patch.module):
        return getattr(module.__spec__, "_initializing", False) and not patch.early
    parts = patch.module.split(".")[1:]
    paths = (Path(folder, *parts) for folder in sys.modules["openquake"].__path__)
    return any(path.is_dir() or path.with_suffix(".py").is_file() for path in paths)


def holder(patch: Patch) -> Any:
    """Return the module or the class that has a patch's target as an attribute."""
    found = sys.modules.get(patch.module) or importlib.import_module(patch.module)
    for name in patch.names[:-1]:
        found = getattr(found, name)
    return found


def our_part(patch: Patch) -> Any:
    """Import and return the wrapper or the class that a patch puts in place."""
    module, _, name = patch.by.partition(":")
    return getattr(importlib.import_module(f"oq_nonergodic.engine.{module}"), name)


def _function(member: Any) -> Any:
    """Return the plain function under any method, property, or wrapper such as ours."""
    if isinstance(member, classmethod | staticmethod):
        member = member.__func__
    member = member.fget if isinstance(member, property) else member
    return inspect.unwrap(member) if inspect.isfunction(member) else member


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
        elif isinstance(constant, str):
            yield constant


def _mentions(owner: Any, name: str) -> bool:
    """Tell whether the code of a class, or of a module with its classes, uses a name."""
    if isinstance(owner, ModuleType):
        classes = [one for one in vars(owner).values() if inspect.isclass(one)]
        scopes = [owner, *(one for one in classes if one.__module__ == owner.__name__)]
    else:
        scopes = list(owner.__mro__)
    members = (_function(member) for scope in scopes for member in list(vars(scope).values()))
    return any(name in _names_in(one.__code__) for one in members if inspect.isfunction(one))


def _digest(module: ModuleType) -> str:
    words = Path(inspect.getfile(module)).read_bytes().split()
    return hashlib.sha256(b" ".join(words)).hexdigest()[:_DIGEST_DIGITS]


def _signature(function: Any) -> str:
    parameters = inspect.signature(function).parameters.values()
    return ", ".join(_MARKS.get(one.kind, "") + one.name for one in parameters)


def _accepted(patch: Patch) -> set[str | None]:
    return {patch.expected} if isinstance(patch.expected, str) else set(patch.expected.values())


def _is_set_at_run_time(patch: Patch, owner: Any) -> bool:
    is_attribute = patch.kind is Kind.FIELD or (
        patch.kind is Kind.ASSIGNED and inspect.isclass(owner)
    )
    return is_attribute and _mentions(owner, patch.names[-1])


def observation(patch: Patch) -> str | None:
    """Return what the engine has for a patch, in the form of `expectation`: None if nothing."""
    try:
        owner = holder(patch)
        if patch.kind is Kind.TEXT:
            return _digest(owner)
        if _is_set_at_run_time(patch, owner):
            return ANY
        member = inspect.getattr_static(owner, patch.names[-1])
    except (ModuleNotFoundError, AttributeError):
        return None
    return ANY if ANY in _accepted(patch) else _signature(_function(member))


def _is_bypassed(patch: Patch) -> bool:
    """Tell whether the engine has left only the name: the code that runs would not reach ours."""
    if patch.kind not in (Kind.WRAPPED, Kind.REPLACED, Kind.OVERRIDDEN):
        return False
    name, module = patch.names[-1], sys.modules[patch.module]
    function = _function(inspect.getattr_static(holder(patch), name))
    if not inspect.isfunction(function):
        return False  # as h5py's compiled methods
    has_moved = len(patch.names) == 1 and function.__module__ != patch.module
    is_unused = name.startswith("_") and not name.endswith("_") and not _mentions(module, name)
    return has_moved or function.__name__ != name or is_unused


def difference(patch: Patch) -> str | None:
    """Say how the engine differs from what a patch expects, if it does.

    What any verified engine has is accepted from every engine, since our code handles them all.
    """
    name, found = ".".join([patch.module, *patch.names]), observation(patch)
    if found is None:
        return None if expectation(patch) is None else f"{name} is missing"
    if found not in _accepted(patch):
        if patch.kind is Kind.TEXT:
            return f"the code of {name} has changed (digest {found})"
        known = " or ".join(f"({one})" for one in sorted(filter(None, _accepted(patch))))
        return f"{name} takes ({found}) instead of {known}"
    return f"{name} has moved, or is no longer called" if _is_bypassed(patch) else None
