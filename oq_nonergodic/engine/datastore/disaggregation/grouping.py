"""Finding the GSIMs that can take ruptures of all magnitudes in one call.

The engine gives a GSIM one magnitude at a time, and some rely on that. Most do not, and a sample of
ruptures with a hundred magnitudes then costs them little more than one call.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from oq_nonergodic.engine.gsim.backbone import compute_in_groups


def _takes_any_magnitudes(gsim: Any, ruptures: Any, imts: Sequence[Any]) -> bool:
    """Tell whether the smallest, middle and largest of some ruptures get the same when alone."""
    tried = np.argsort(ruptures.mag)[[0, len(ruptures) // 2, -1]]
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


@dataclass
class _Trials:
    """The ranges of magnitude that a ``gsim`` ``passed``. Holding it keeps its id its own."""

    gsim: Any
    passed: list[tuple[float, float]] = field(default_factory=list)
    has_failed: bool = False


class Grouping:
    """Tries each GSIM on the first ruptures of at least three magnitudes that it is given.

    One that passes may rely on a bin of magnitude, so it is tried again on any wider range.
    """

    def __init__(self) -> None:
        self._tried: dict[int, _Trials] = {}

    def groups(
        self, gsim: Any, context: np.recarray, by_magnitude: Sequence[np.ndarray], imts: Any
    ) -> Sequence[np.ndarray]:
        """Return the rows of each call: all of them, or else those ``by_magnitude``."""
        trials = self._tried.setdefault(id(gsim), _Trials(gsim))
        if len(by_magnitude) < 3 or trials.has_failed:
            return by_magnitude
        ruptures = context.take([rows[0] for rows in by_magnitude])
        least, most = context.mag.min(), context.mag.max()
        if not any(low <= least and most <= high for low, high in trials.passed):
            if not _takes_any_magnitudes(gsim, ruptures, imts):
                trials.has_failed = True
                return by_magnitude
            trials.passed.append((least, most))
        return [np.arange(len(context))]
