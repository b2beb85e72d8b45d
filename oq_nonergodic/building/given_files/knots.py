"""Values that a file gives by IMT and along one more axis: magnitude, or ln level.

They are linear along that axis between its knots, and constant beyond them. Between two IMTs they
are linear in ln frequency, and they are never extrapolated to others.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd

from oq_nonergodic import imts
from oq_nonergodic.errors import InputError, listing


def is_fourier(imt: str) -> bool:
    return imts.family(imt) == "EAS"


def along_spectrum(names: Sequence[str], fourier: bool) -> tuple[np.ndarray, list[int]]:
    """Return the rising frequencies in Hz of the EAS, or of PGA and SA, and where those are.

    SA(0.01) takes the place of PGA.
    """
    belongs = is_fourier if fourier else imts.is_response
    in_order = sorted(range(len(names)), key=names.__getitem__)
    rows = {imts.frequency(names[i]): i for i in in_order if belongs(names[i])}
    return np.array(sorted(rows)), [rows[hertz] for hertz in sorted(rows)]


@lru_cache(maxsize=4096)
def neighbours(imt: str, names: tuple[str, ...]) -> tuple[tuple[int, float], ...]:
    """Return the one or two names that give an IMT, as positions and weights, or none."""
    if (own := imts.find(imt, names)) is not None:
        return ((own, 1.0),)
    if not (is_fourier(imt) or imts.is_response(imt)):
        return ()
    hertz, rows = along_spectrum(names, is_fourier(imt))
    wanted, slack = imts.frequency(imt), 1 + imts.TOLERANCE
    if not (len(hertz) and hertz[0] / slack <= wanted <= hertz[-1] * slack):
        return ()
    lower, share = divmod(np.interp(np.log(wanted), np.log(hertz), range(len(hertz))), 1)
    pairs = enumerate((1 - share, share), int(lower))
    return tuple((rows[i], float(weight)) for i, weight in pairs if weight)


def out_of_reach(origin: str, names: Sequence[str], imt: str, what: str) -> InputError:
    """Return the refusal of an IMT that lies beyond a file's. ``what`` is in the plural."""
    ends = names if len(names) <= 8 else (*names[:3], "...", *names[-3:])
    return InputError(
        f"{origin} has {listing(ends) or 'no rows'}, which do not reach {imt}. {what} are never "
        "extrapolated: add a row for it, or leave that IMT out."
    )


@dataclass(frozen=True)
class Knots:
    """Some ``values``, with axes (knot, quantity), at rising ``positions``.

    A lone knot at NaN holds everywhere. One at -inf repeats the next, and says that it holds below.
    """

    positions: np.ndarray
    values: np.ndarray

    @property
    def finite(self) -> np.ndarray:
        """The positions at which the values may bend."""
        return self.positions[np.isfinite(self.positions)]

    @property
    def varies(self) -> bool:
        return bool((self.values != self.values[0]).any())

    def at(self, positions: np.ndarray) -> np.ndarray:
        """Return the values with axes (position, quantity)."""
        if len(self.positions) == 1:
            return np.repeat(self.values, len(positions), axis=0)
        columns = self.values[np.isfinite(self.positions)].T
        return np.column_stack([np.interp(positions, self.finite, one) for one in columns])


def all_positions(knots: Sequence[Knots]) -> np.ndarray:
    """Return the rising positions at which any of some knots lie."""
    return np.unique(np.concatenate([one.finite for one in knots]).round(12))


@dataclass(frozen=True)
class KnotsByImt:
    """The knots at each of ``imts``, one IMT after another. ``origin`` names them in messages.

    Those of the IMT i are the rows from ``starts[i]`` up to ``starts[i + 1]``. Without ``imts``,
    the one row holds at every IMT.
    """

    imts: tuple[str, ...]
    starts: np.ndarray
    positions: np.ndarray
    values: np.ndarray
    origin: str

    @classmethod
    def of(
        cls, names: np.ndarray, positions: np.ndarray, values: np.ndarray, origin: str
    ) -> "KnotsByImt":
        """Gather rows that come in any order."""
        imt, distinct = pd.factorize(names)
        order = np.lexsort((positions, imt))
        starts = np.searchsorted(imt[order], np.arange(len(distinct) + 1))
        return cls(tuple(distinct), starts, positions[order], values[order], origin)

    @property
    def varies(self) -> bool:
        """Whether any value changes along the axis."""
        first = np.repeat(self.starts[:-1], np.diff(self.starts))
        return bool((self.values != self.values[first]).any())

    def has(self, imt: str) -> bool:
        """Tell whether an IMT has rows of its own."""
        return imts.find(imt, self.imts) is not None

    def around(self, imt: str, what: str) -> list[tuple[Knots, float]]:
        """Return the knots of the one or two IMTs that give an IMT, with their weights."""
        found = neighbours(imt, self.imts) if self.imts else ((0, 1.0),)
        if not found:
            raise out_of_reach(self.origin, self.imts, imt, what)
        parts = ((slice(*self.starts[i : i + 2]), weight) for i, weight in found)
        return [(Knots(self.positions[own], self.values[own]), weight) for own, weight in parts]

    def at(self, imt: str, what: str) -> Knots:
        """Return an IMT's knots. Between two IMTs, they lie at the positions of both."""
        around = self.around(imt, what)
        if len(around) == 1:
            return around[0][0]
        positions = all_positions([knots for knots, _ in around])
        positions = positions if len(positions) else np.array([np.nan])
        return Knots(positions, np.sum([w * knots.at(positions) for knots, w in around], axis=0))


def clashing(names: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Return some rows that give one IMT twice at one position, or none. NaN is every position."""
    imt, _ = pd.factorize(names)
    order = np.lexsort((positions, imt))
    clashes = (np.diff(imt[order]) == 0) & ~(np.diff(positions[order]) > 1e-9)
    if not clashes.any():
        return order[:0]
    first = np.minimum(order[:-1], order[1:])[clashes].min()
    same = (imt == imt[first]) & ~(np.abs(positions - positions[first]) > 1e-9)
    return np.flatnonzero(same)
