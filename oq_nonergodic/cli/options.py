"""How the parser takes options, so that no value on a command line is lost.

Left to itself, argparse keeps the last value of a repeated option. The actions here refuse a
second value, and an empty one, which an unset shell variable leaves and which would pass for
none. They also collect in ``given`` the names of the options that were on the line.
"""

import argparse
import re
from typing import Any, NamedTuple

#: The name in the `Pair` of a value that was given without one.
DEFAULT = "*"


class Pair(NamedTuple):
    """A NAME=VALUE."""

    name: str
    value: str


def pair(text: str) -> Pair:
    """Read NAME=VALUE."""
    name, equals, value = text.partition("=")
    if not (equals and name.strip() and value.strip()):
        raise argparse.ArgumentTypeError(f"write NAME=VALUE, not {text!r}")
    return Pair(name.strip(), value.strip())


def several(parser: Any, *flags: str, **keywords: Any) -> None:
    """Add an option that takes values after one flag or after many."""
    parser.add_argument(*flags, nargs="+", action="extend", default=[], **keywords)


def _listed(values: Any) -> list[Any]:
    return values if isinstance(values, list) else [values]


class _Option(argparse.Action):
    """An option that notes that it was given."""

    def __call__(self, parser: Any, namespace: Any, values: Any, flag: str | None = None) -> None:
        if any(isinstance(value, str) and not value.strip() for value in _listed(values)):
            raise argparse.ArgumentError(self, "the value is empty. Give one.")
        before, is_repeat = getattr(namespace, self.dest), self.dest in namespace.given
        setattr(namespace, self.dest, self.combine(before, values, is_repeat))
        namespace.given |= {self.dest}

    def combine(self, before: Any, values: Any, is_repeat: bool) -> Any:
        """Return the option's value, from what it was and from what follows its flag."""
        raise NotImplementedError


class _Single(_Option):
    """Takes one value, or one set of them."""

    def combine(self, before: Any, values: Any, is_repeat: bool) -> Any:
        if is_repeat and values != before:
            first, second = (" ".join(map(str, _listed(one))) for one in (before, values))
            raise argparse.ArgumentError(
                self, f"given twice, as {first} and as {second}. Give it once."
            )
        return values


class _Switch(_Option):
    """Takes no value."""

    def __init__(self, **keywords: Any) -> None:
        super().__init__(nargs=0, default=False, **keywords)

    def combine(self, before: Any, values: Any, is_repeat: bool) -> bool:
        return True


class _Extend(_Option):
    """Collects values. A name in any letter case may have only one."""

    def combine(self, before: Any, values: Any, is_repeat: bool) -> list[Any]:
        collected = [*(before or ()), *values]
        first_values: dict[str, str] = {}
        for name, value in (one for one in collected if isinstance(one, Pair)):
            if (first := first_values.setdefault(name.lower(), value)) != value:
                subject = "the default" if name == DEFAULT else name
                raise argparse.ArgumentError(
                    self, f"{subject} is given twice, as {first} and as {value}. Give it once."
                )
        return collected


class _Append(_Extend):
    """Collects one item for each flag."""

    def combine(self, before: Any, values: Any, is_repeat: bool) -> list[Any]:
        return super().combine(before, [values], is_repeat)


class Parser(argparse.ArgumentParser):
    """Takes options only by their full names, so that new ones never break a script."""

    def __init__(self, **keywords: Any) -> None:
        super().__init__(allow_abbrev=False, **keywords)
        self._negative_number_matcher = re.compile(r"^-\.?\d")  # -1e-3 too
        self.set_defaults(given=frozenset())
        actions = {None: _Single, "store_true": _Switch, "extend": _Extend, "append": _Append}
        for name, action in actions.items():
            self.register("action", name, action)
