"""Comparing GSIMs by what their texts mean, without the engine."""

import os
import tomllib
from typing import Any

#: These give the SA of the GSIM that ``gmpe_name`` names, or its average over periods.
_AVERAGING = ("GenericGmpeAvgSA", "GmpeIndirectAvgSA")
_OF_AVERAGING = ("gmpe_name", "avg_periods", "corr_func", "t_low", "t_high", "n_per", "max_num_per")
_FILE_ARGUMENTS = ("_file", "_table")


def on_one_line(text: str) -> str:
    """Return a GSIM's text for a message."""
    return " ".join(text.replace("\\n", "\n").split())


def same_gsim(first: str, second: str, *, compare_files: bool = True) -> bool:
    """Tell whether two texts name one GSIM with the same arguments, or its average over periods.

    An alias, or an argument that only repeats its default, counts as a difference.
    """
    return _meaning(first, compare_files) == _meaning(second, compare_files)


def _meaning(text: str, compare_files: bool) -> object:
    text = text.replace("\\n", "\n").strip()
    try:
        gsim = tomllib.loads(text if text.startswith("[") else f"[{text}]")
    except ValueError:  # a model may name a backbone in any words
        return on_one_line(text)
    return _normalized(gsim, compare_files)


def _normalized(table: dict[str, Any], compare_files: bool) -> dict[str, Any]:
    result: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, dict):
            name, arguments = inside_average(key, value)
            result[name] = _normalized(arguments, compare_files)
            if name == "ModifiableGMPE":  # it applies its changes in the order written
                result[name] = result[name], [change for change in arguments if change != "gmpe"]
        elif key.endswith(_FILE_ARGUMENTS):
            result[key] = os.path.normpath(str(value)) if compare_files else None
        else:
            result[key] = value
    return result


def inside_average(name: str, arguments: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """Return the name and arguments of the GSIM inside an average over periods.

    Those of a GSIM that is no such average come back as they are.
    """
    if name not in _AVERAGING or "gmpe_name" not in arguments:
        return name, arguments
    passed_on = {key: value for key, value in arguments.items() if key not in _OF_AVERAGING}
    return str(arguments["gmpe_name"]), passed_on
