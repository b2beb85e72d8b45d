"""A calculation's mean and ergodic curves, split by where their rates come from."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

#: The edges of the bins: of magnitude, of distance in km, and of azimuth in degrees east of north.
#: A bin holds its lower edge, and the outermost ones all that lies beyond them.
MAGNITUDES = np.arange(0, 10.1, 0.5)
DISTANCES = np.array(
    [0, 5, 10, 15, 20, 30, 40, 50, 60, 80, 100, 125, 150, 200, 250, 300, 400, 500, 700, 1e3, 20e3]
)
AZIMUTHS = np.arange(0, 361, 15.0)
#: The two curves, in the order of the curve axis.
CURVES = ("ergodic", "mean")
#: What multiplies each rupture's rate of exceedance in `Contributions.moments`.
MOMENTS = ("one", "magnitude", "distance", "epsilon")
#: Which ruptures count in `Contributions.coverage`: those that a model adjusts, and those of them
#: that lie outside the magnitudes, the distances, or either, of its records.
COVERAGE = ("adjusted", "beyond_magnitudes", "beyond_distances", "beyond_data")
#: The curves between the ergodic one and the mean, in `Contributions.stages`. The first has the
#: table's sigma, and each of the others adds the mean of one more kind of term to the median.
STAGES = ("sigma", "source", "path", "site")

#: The step between ln levels, and how far they reach past the job's.
LEVEL_STEP, _MARGIN = 0.1, 1.0
#: Sums agree with a curve within this share of its rate, at a motion within this share of its own.
RATE_TOLERANCE, MOTION_TOLERANCE = 0.02, 0.005


@dataclass(frozen=True)
class Contributions:
    """Annual rates of exceedance at ``ln_levels``, which have axes (IMT, level).

    The other arrays' axes begin with (site, IMT, level), and go on with:

    ``by_scenario``: curve, magnitude, rupture distance.
    ``by_place``: curve, and the distance and azimuth of the rupture's closest point on the map.
    ``moments``: curve, one of `MOMENTS`.
    ``coverage``: one of `COVERAGE`, for the mean curve.
    ``stages``: one of `STAGES`, with NaN where a table does not keep those terms apart.
    """

    ln_levels: np.ndarray
    by_scenario: np.ndarray
    by_place: np.ndarray
    moments: np.ndarray
    coverage: np.ndarray
    stages: np.ndarray

    def total(self, curve: str) -> np.ndarray:
        """Return the sum over all ruptures, with axes (site, IMT, level)."""
        return self.moments[..., CURVES.index(curve), MOMENTS.index("one")]


def ln_levels_for(levels: np.ndarray) -> np.ndarray:
    """Return evenly spaced ln levels around a job's, both with axes (IMT, level)."""
    low, high = np.log(np.maximum(levels[:, [0, -1]], 1e-12)).T
    count = int(np.ceil(((high - low).max() + 2 * _MARGIN) / LEVEL_STEP - 1e-3)) + 1
    return (low - _MARGIN)[:, None] + LEVEL_STEP * np.arange(count)


def weighted_sum(parts: Sequence[Contributions], weights: np.ndarray) -> Contributions:
    """Join the contributions of alternative calculations with the same sites and levels."""
    sums: dict[str, Any] = {
        field.name: sum(
            float(weight) * getattr(part, field.name)
            for part, weight in zip(parts, weights, strict=True)
        )
        for field in fields(Contributions)
    }
    return Contributions(**sums | {"ln_levels": parts[0].ln_levels})


def adds_up(sums: Contributions, curve: str, levels: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Tell where the sums reproduce a calculation's own rates, with axes (site, IMT, level).

    With S the sum, r `RATE_TOLERANCE` and m `MOTION_TOLERANCE`, the rate at the level x must lie in

        [(1 - r) S(x (1 + m)), (1 + r) S(x (1 - m))].
    """
    total, tiny = sums.total(curve).astype(float), 1e-30
    agrees = np.zeros(rates.shape, dtype=bool)
    for site, imt in np.ndindex(rates.shape[:2]):
        shifted = np.log(np.maximum(levels[imt], tiny)) + MOTION_TOLERANCE * np.array([[1], [-1]])
        ln_total = np.log(np.maximum(total[site, imt], tiny))
        low, high = np.exp(np.interp(shifted, sums.ln_levels[imt], ln_total))
        own = np.maximum(rates[site, imt], tiny)
        agrees[site, imt] = (own >= (1 - RATE_TOLERANCE) * low) & (
            own <= (1 + RATE_TOLERANCE) * high
        )
    return agrees
