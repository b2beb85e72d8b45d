"""Finding the GSIMs that can take ruptures of all magnitudes in one call.

The engine gives a GSIM one magnitude at a time, and some rely on that. Most do not, and a sample of
ruptures with a hundred magnitudes then costs them little more than one call.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from oq_nonergodic.engine.gsim.backbone import compute_in_groups


def _takes_any_magnitudes(gsim: Any, ruptures: Any, imts: Sequence[Any]) -> bool:
    """Tell whether the first, middle and last of some ruptures get the same when alone."""
    tried = np.unique([0, len(ruptures) // 2, len(ruptures) - 1])
    alone = compute_in_groups(
        gsim, ruptures.take(tried), list(np.arange(len(tried))[:, None]), imts
    )
    try:
        together = compute_in_groups(gsim, ruptures, [np.arange(len(ruptures))], imts)
    except Exception:  # a GSIM may raise anything at several magnitudes
        return False
    return all(
        own is None or np.allclose(own, np.asarray(other)[..., tried], rtol=1e-9)
        for own, other in zip(alone, together, strict=True)
    )


class Grouping:
    """Tries each GSIM once, on the first ruptures of at least three magnitudes that it is given."""

    def __init__(self) -> None:
        self._tried: dict[int, tuple[Any, bool]] = {}  # holding a GSIM keeps its id its own

    def groups(
        self, gsim: Any, context: np.recarray, by_magnitude: Sequence[np.ndarray], imts: Any
    ) -> Sequence[np.ndarray]:
        """Return the rows of each call: all of them, or else those ``by_magnitude``."""
        if len(by_magnitude) < 3:
            return by_magnitude
        if id(gsim) not in self._tried:
            ruptures = context.take([rows[0] for rows in by_magnitude])
            self._tried[id(gsim)] = gsim, _takes_any_magnitudes(gsim, ruptures, imts)
        return [np.arange(len(context))] if self._tried[id(gsim)][1] else by_magnitude
