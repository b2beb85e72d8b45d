"""HAZ45's hazard curves: the out1, out3 and out6 files. All hold annual exceedance rates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from oq_nonergodic.errors import InputError
from oq_nonergodic.haz45.adjustments import fortran_number
from oq_nonergodic.io.files import PathLike, as_list, read_text
from oq_nonergodic.python_terms import public

_OUT1_HEADER = 8


@dataclass(frozen=True)
class Haz45Curves:
    """One HAZ45 run's hazard curves. What its files do not give is None.

    Attributes
    ----------
    levels : ndarray or None
        The ground motions, in g, or g s for EAS. From out3.
    mean : ndarray or None
        The mean annual rate of exceedance of each level. From out3.
    site : (float, float) or None
        Longitude and latitude, in degrees. From out3.
    period : float or None
        In s. From out3.
    branches : ndarray or None
        Annual rates, with axes (branch, level). From out1 or out6.

    Examples
    --------
    >>> import oq_nonergodic as nonergodic
    >>> curves = nonergodic.read_haz45_curves("demo_jobs/verification/points_gr/haz45/nonerg.out3")
    >>> curves.mean.shape == curves.levels.shape, curves.branches
    (True, None)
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
        labelled = [row for row in rows if row[0].lower() == label.lower()]
        if len(labelled) != 1:
            raise ValueError(f"it has {len(labelled)} {label} rows; give one site and one period")
        return labelled[0]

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


#: A later file's curves replace an earlier one's: out1 has more digits than out6.
_READERS = {"out6": _out6, "out3": _out3, "out1": _out1}


@public
def read_haz45_curves(paths: PathLike | Sequence[PathLike]) -> Haz45Curves:
    """Read the hazard curves of one HAZ45 run, of one site and period.

    Parameters
    ----------
    paths : str or path, or a sequence of them
        Its out3 file for the mean, and its out1 or out6 for the branches. Each is known by its
        title line.

    Returns
    -------
    Haz45Curves

    Examples
    --------
    >>> import oq_nonergodic as nonergodic
    >>> run = "demo_jobs/verification/points_gr/haz45/nonerg"
    >>> curves = nonergodic.read_haz45_curves([f"{run}.out3", f"{run}.out1"])
    >>> float(curves.period), curves.branches.shape
    (0.25, (4, 15))
    """
    by_kind: dict[str, dict[str, Any]] = {}
    for path in as_list(paths):
        rows = [line.split() for line in read_text(path).split("\n") if line.strip()]
        title = [word.lower() for word in rows[0]] if rows else []
        kind = next((word for word in title if word in _READERS), None)
        remedy = "Give one run's out3, and its out1 or out6."
        if kind is None:
            raise InputError(f"{path} has no title line of HAZ45's out1, out3 or out6. {remedy}")
        if kind in by_kind:
            raise InputError(f"{path} is a second {kind} file. {remedy}")
        try:
            by_kind[kind] = _READERS[kind](rows[1:])
        except (ValueError, IndexError) as error:
            raise InputError(f"Cannot read {path} as HAZ45's {kind}: {error}.") from None
    fields: dict[str, Any] = {}
    for kind in _READERS:
        fields |= by_kind.get(kind, {})
    return Haz45Curves(**fields)
