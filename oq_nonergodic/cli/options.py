"""Kinds of option that several commands have."""

import argparse
from typing import Any


def pair(text: str) -> tuple[str, str]:
    """Read NAME=VALUE."""
    name, equals, value = text.partition("=")
    if not (equals and name.strip() and value.strip()):
        raise argparse.ArgumentTypeError(f"write NAME=VALUE, not {text!r}")
    return name.strip(), value.strip()


def several(parser: Any, *flags: str, **keywords: Any) -> None:
    """Add an option that takes values after one flag or after many."""
    parser.add_argument(*flags, nargs="+", action="extend", default=[], **keywords)
