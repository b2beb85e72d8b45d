"""HAZ45's hazard curves: the out1, out3 and out6 files. All hold annual exceedance rates."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from oq_nonergodic.errors import InputError
from oq_nonergodic.io.files import PathLike, read_text
from oq_nonergodic.tables.haz45 import fortran_number

_OUT1_HEADER = 8


@dataclass(frozen=True)
class Haz45Curves:
    """``levels``, ``mean``, ``site`` and ``period`` come from out3. ``branches``, with axes
    (branch, level), come from out1 or out6. What the files do not give is None.
    """

    levels: np.ndarray | None = None
    mean: np.ndarray | None = None
    site: tuple[float, float] | None = None
    period: float | None = None
    branches: np.ndarray | None = None


def _floats(cells: Sequence[str]) -> np.ndarray:
    values = np.array([fortran_number(cell) for cell in cells])
    if not np.isfinite(values).all():
        raise ValueError("a rate is not finite")
    return values


def _out3(rows: list[list[str]]) -> dict[str, object]:
    def only(label: str) -> list[str]:
        found = [row for row in rows if row[0].lower() == label.lower()]
        if len(found) != 1:
            raise ValueError(f"it has {len(found)} {label} rows; give one site and one period")
        return found[0]

    levels, mean = _floats(only("AMP:")[4:]), _floats(only("Wt_Total_Events/yr")[4:])
    if len(levels) != len(mean):
        raise ValueError(f"it has {len(levels)} levels and {len(mean)} rates")
    site, period = tuple(_floats(only("SITE")[-2:])), _floats(only("Attenuation:")[-1:])[0]
    return {"levels": levels, "mean": mean, "site": site, "period": period}


def _out6(rows: list[list[str]]) -> dict[str, object]:
    if len({len(row) for row in rows}) != 1:
        raise ValueError("its rows differ in length")
    table = np.array([_floats(row) for row in rows])
    if (table[:, :2] != 1).any() or not np.array_equal(table[:, 2], np.arange(len(table)) + 1):
        raise ValueError("it holds several periods or model sets, or lacks a branch")
    return {"branches": table[:, 3:]}


def _out1(rows: list[list[str]]) -> dict[str, object]:
    cells, total, position = [cell for row in rows for cell in row], None, 0
    while position < len(cells):
        _, _, period, branches, *alternatives, levels = map(
            int, cells[position : position + _OUT1_HEADER]
        )
        if period != 1 or alternatives != [1, 1, 1]:
            raise ValueError(
                "it has several periods or source alternatives, without weights; give out6"
            )
        position += _OUT1_HEADER + branches * levels
        block = _floats(cells[position - branches * levels : position]).reshape(branches, levels)
        total = block if total is None else total + block
    if total is None:
        raise ValueError("it has no curves")
    return {"branches": total}


def read_haz45_curves(paths: Sequence[PathLike]) -> Haz45Curves:
    """Read one run's output files, each known by its title line. Out1 has more digits than out6."""
    readers, found = {"out6": _out6, "out3": _out3, "out1": _out1}, {}
    for path in paths:
        title, *rows = [line.split() for line in read_text(path).split("\n") if line.strip()] or [
            []
        ]
        kind = next((word.lower() for word in title if word.lower() in readers), None)
        if kind is None or kind in found:
            problem = (
                f"is a second {kind} file"
                if kind
                else "has no title line of HAZ45's out1, out3 or out6"
            )
            raise InputError(f"{path} {problem}. Give one run's out3, and its out1 or out6.")
        try:
            found[kind] = readers[kind](rows)
        except (ValueError, IndexError) as error:
            raise InputError(f"Cannot read {path} as HAZ45's {kind}: {error}.") from None
    fields = {name: value for kind in readers for name, value in found.get(kind, {}).items()}
    return Haz45Curves(**fields)  # type: ignore[arg-type]
