"""Errors and warnings for a Python program, which has parameters where a command has flags.

Each message is written once, with the command line's flags, because files and plain `oq` show it
too. A function marked `public` rewrites those flags as its caller would type them, and gives each
warning as a `NonErgodicWarning`.
"""

import dataclasses
import functools
import inspect
import logging
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import oq_nonergodic as api
from oq_nonergodic import listeners, notices
from oq_nonergodic.errors import InputError

_Signature = ParamSpec("_Signature")
_Result = TypeVar("_Result")

#: The classes whose fields are options.
_OPTIONS = ("TableOptions", "Reading", "Specification")
#: The names in Python, where they are not the flag's own. The called function's is preferred.
_RENAMED = {
    "column": ("columns",),
    "hold": ("without",),
    "imt": ("imts", "imt"),
    "output": ("output", "folder"),
    "param": ("overrides",),
    "period_columns": ("periods",),
    "set": ("defaults",),
    "site": ("sites",),
    "site_index": ("site",),
    "spectral_shape": ("shape",),
    "station": ("stations",),
    "trt": ("regions",),
}
#: The functions' own parameters that have a flag. Finding them would import every workflow.
_PARAMETERS = """
after backbone by compare example folder folds haz45 imt imts least_rate magnitudes model output
overrides psa_residuals regions return_periods shape shift site sites splits study test_from
tolerance train_up_to vs30 weights
"""
#: The flags that stand for a whole argument.
_ARGUMENTS = {
    "by_position": "by_position=True",
    "every_constant": "every_constant=True",
    "keep_settings": "keep_settings=True",
    "mixture": "mixture=True",
    "hc": 'overrides={"hazard_calculation_id": "N"}',
    "marginal": "marginal=True",
    "no_disaggregation": "disaggregation=False",
    "no_ergodic": "ergodic=False",
    "no_fast": "fast=False",
    "no_page": "with_page=False",
    "no_report": "with_report=False",
}
_MAPPINGS, _LISTS = ("columns", "defaults", "overrides"), ("stations", "where", "without")

# What follows a flag is its value if it is quoted, has a sign of comparison or an underscore, is a
# number, begins with a capital as FILE and GSIMs do, or is a choice. Else the sentence goes on.
_CHOICES = """
closest hypocentre net parts whole specific first keep null site sung landwehr kotha paths sequence
"""
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
_VALUE = (
    r""""[^"\n]+"|'[^'\n]+'|[\w()]+[!<>=]+(?:\.\.\.|\S*[^\s.,:;])"""
    rf"|(?:{_NUMBER}|[A-Z]\w+|[a-z]+_\w+|{'|'.join(_CHOICES.split())})\b"
)
#: A whole command in backquotes, which stays as it is, or a flag with its values.
_FLAG = re.compile(
    r"`[^`\n]*`|(?<![^\s(])(?P<flag>--[a-z][a-z0-9-]*|-o)(?![\w=/-]|\.\w)"
    rf"(?P<values>(?: (?:{_VALUE}))*)"
)

#: Whether a command, or an outer public function, has chosen the terms of this call's messages.
_are_settled = ContextVar("terms_are_settled", default=False)


@functools.cache
def _option_fields() -> dict[str, tuple[str, Any]]:
    """Return the class and the default of each option, by its name."""
    return {
        field.name: (owner, field.default)
        for owner in _OPTIONS
        for field in dataclasses.fields(getattr(api, owner))
    }


def _literal(word: str) -> str:
    return word if re.fullmatch(rf"{_NUMBER}|\.\.\.", word) else f'"{word}"'


def _python_value(name: str, words: list[str]) -> str:
    if name in _MAPPINGS:
        literal = '"{}"'.format if name == "overrides" else _literal  # as job.ini has them
        pairs = (word.split("=", 1) for word in words)
        return "{" + ", ".join(f'"{key}": {literal(value)}' for key, value in pairs) + "}"
    listed = ", ".join(map(_literal, words))
    return f"[{listed}]" if len(words) > 1 or name in (*_LISTS, "imts") else listed


def _argument(flag: str, words: list[str], parameters: tuple[str, ...]) -> str | None:
    """Return a flag and its values as an argument, or None if it is no flag of ours."""
    key = "output" if flag == "-o" else flag[2:].replace("-", "_")
    if key in _ARGUMENTS:
        return " ".join([_ARGUMENTS[key], *words])
    names = _RENAMED.get(key, (key,))
    name = next((one for one in names if one in parameters), names[0])
    owner, default = _option_fields().get(name, (None, None))
    # Of the options, only a `Reading` has IMTs, and only where a function takes none itself.
    if name in parameters or (name == "imts" and "reading" not in parameters):
        owner = None
    if name not in (*_option_fields(), *_PARAMETERS.split()):
        return None
    is_whole = all("=" in word for word in words) or name not in _MAPPINGS
    if not (words and is_whole) and default is not False:
        return " ".join([f"{owner}.{name}" if owner else f"`{name}`", *words])
    argument = f"{name}={_python_value(name, words) if words else True}"
    return f"{owner}({argument})" if owner else argument


def in_python_terms(text: str, parameters: tuple[str, ...] = ()) -> str:
    """Rewrite the flags in a message, for the caller of a function with these parameters.

    ``--set rake=0`` becomes ``Reading(defaults={"rake": 0})``.
    """

    def rewrite(match: re.Match[str]) -> str:
        if not match["flag"]:
            return match[0]
        words = [word.strip("\"'") for word in re.findall(_VALUE, match["values"])]
        return _argument(match["flag"], words, parameters) or match[0]

    return re.sub(r"(`\w+`), \1", r"\1", _FLAG.sub(rewrite, text))  # two flags for one parameter


class _AsWarnings(logging.Handler):
    """Gives each of the log's warnings once, from the line that called the package."""

    def __init__(self, parameters: tuple[str, ...], caller: Any) -> None:
        super().__init__(logging.WARNING)
        self.parameters = parameters
        self.file, self.line = caller.f_code.co_filename, caller.f_lineno
        self.module = caller.f_globals.get("__name__", "<unknown>")
        self.show = warnings.showwarning
        self.given: set[str] = set()
        #: The warning that the caller's filters made an error.
        self.raised: Warning | None = None

    def emit(self, record: logging.LogRecord) -> None:
        notice = notices.of_record(record)
        is_engines_own = listeners.was_shown(record) and not hasattr(record, "notice")
        if is_engines_own or notice.gist in self.given or notice.level < notices.WARNING:
            return
        self.given.add(notice.gist)
        text = in_python_terms(notice.text, self.parameters)
        warning = notices.NonErgodicWarning(
            notices.Notice(notice.code, text, notice.level, notice.concerns)
        )
        # A running job sends Python's warnings to the log, from which this one has just come.
        in_job, warnings.showwarning = warnings.showwarning, self.show
        try:
            warnings.warn_explicit(warning, type(warning), self.file, self.line, self.module)
        except notices.NonErgodicWarning:
            self.raised = self.raised or warning
            raise
        finally:
            warnings.showwarning = in_job


@contextmanager
def terms_settled() -> Iterator[None]:
    """Keep the public functions that a block calls from rewriting their messages."""
    token = _are_settled.set(True)
    try:
        yield
    finally:
        _are_settled.reset(token)


def public(function: Callable[_Signature, _Result]) -> Callable[_Signature, _Result]:
    """Mark a function that users' programs call."""
    parameters = tuple(inspect.signature(function).parameters)

    @functools.wraps(function)
    def call(*arguments: _Signature.args, **keywords: _Signature.kwargs) -> _Result:
        if _are_settled.get():
            return function(*arguments, **keywords)
        handler = _AsWarnings(parameters, sys._getframe(1))
        try:
            with terms_settled(), listeners.added(handler):
                return function(*arguments, **keywords)
        except InputError as error:
            error.args = (in_python_terms(str(error), parameters),)
            raise
        finally:
            if handler.raised:  # the engine may have caught it, or made another error of it
                raise handler.raised

    return call
