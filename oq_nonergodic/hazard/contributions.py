"""A calculation's mean and ergodic curves, split by where their rates come from."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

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
#: that lie outside the magnitudes, the distances, or either, of its records. The magnitudes end at
#: the supported one, if the table names that. The last two are those above the supported magnitude,
#: and those closer than any of the site's own records. Results before version 5 lack them.
#: A table of a site term alone rests on no records, and counts in none of them.
#: All are NaN at an IMT that a table lacks, as it may inside another GSIM.
BEYOND_THE_DATA = ("adjusted", "beyond_magnitudes", "beyond_distances", "beyond_data")
COVERAGE = (*BEYOND_THE_DATA, "beyond_supported", "closer_than_records")
#: The columns of `Contributions.omitted`: a site, an IMT's position, and the fields of a `Group`.
OMISSION_COLUMNS = {"site_index": int, "imt": int, "kind": object, "name": object}
OMISSION_COLUMNS |= {"magnitude": float, "date": object, "events": int, "records": int}
#: The columns of `Contributions.falls`. ``scenario`` is the bin of the rupture with the larger
#: magnitude. The two ratios are of its median to the smaller one's: adjusted, and the backbone's.
FALL_COLUMNS = {"site_index": int, "imt": int, "scenario": int, "backbone": object}
FALL_COLUMNS |= dict.fromkeys(
    ["rrup", "from_magnitude", "to_magnitude", "ratio", "backbone_ratio"], float
)
#: The curves between the ergodic one and the mean, in `Contributions.stages`. The first has the
#: table's sigma, and each of the others adds the mean of one more kind of term to the median.
#: Level-dependent site terms enter the last, with their aleatory sd. The others are then on rock.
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
    ``marginal``: nothing more. It is the mean curve, with the marginal branch of each table that
    has an `Influence` in the place of its others. It is NaN where such branches are wrapped.

    ``omitted`` names groups of records. ``omissions`` has the change of the marginal curve without
    each, with axes (row of ``omitted``, level). ``falls`` has the scenarios in which an adjusted
    median falls with magnitude. Results before version 5 lack these four.
    """

    ln_levels: np.ndarray
    by_scenario: np.ndarray
    by_place: np.ndarray
    moments: np.ndarray
    coverage: np.ndarray
    stages: np.ndarray
    marginal: np.ndarray | None = None
    omitted: pd.DataFrame | None = None
    omissions: np.ndarray | None = None
    falls: pd.DataFrame | None = None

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

    def weighted(name: str) -> list[Any]:
        return [float(w) * getattr(part, name) for part, w in zip(parts, weights, strict=True)]

    names = "by_scenario", "by_place", "moments", "coverage", "stages"
    sums: dict[str, Any] = {name: sum(weighted(name)) for name in names}
    if all(part.marginal is not None for part in parts):
        omitted = pd.concat([part.omitted for part in parts], ignore_index=True)
        same = omitted.groupby(list(OMISSION_COLUMNS), sort=False, dropna=False).ngroup()
        changes = pd.DataFrame(np.concatenate(weighted("omissions"))).groupby(same).sum()
        sums["marginal"], sums["omissions"] = sum(weighted("marginal")), changes.to_numpy()
        sums["omitted"] = omitted.groupby(same).head(1).iloc[same.drop_duplicates().argsort()]
        sums["falls"] = pd.concat([part.falls for part in parts], ignore_index=True)
    return Contributions(parts[0].ln_levels, **sums)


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
