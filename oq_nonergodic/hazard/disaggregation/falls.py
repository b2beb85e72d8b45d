"""Finding where an adjusted median falls with magnitude, although its backbone's rises.

In each bin of distance, a region's most important rupture is given the magnitudes of the region's
other ruptures, with its position and geometry unchanged. A *fall* is how far the adjusted ln median
at one magnitude lies below that at a smaller one, where the backbone's median is no higher.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from oq_nonergodic.hazard.contributions import DISTANCES
from oq_nonergodic.hazard.disaggregation.bins import scenario_bins
from oq_nonergodic.hazard.disaggregation.sampling import RuptureSample, importance
from oq_nonergodic.hazard.distribution import TableBranches

#: A fall to more than this share of the median is trivial.
_TRIVIAL = 0.95
_MAGNITUDE_STEP = 0.25


@dataclass(frozen=True)
class MagnitudeScan:
    """A ``sample`` of made-up ruptures, in the order (distance, one of the ``magnitudes``)."""

    sample: RuptureSample
    magnitudes: np.ndarray

    @classmethod
    def of(cls, sample: RuptureSample) -> Self:
        """Take only magnitudes that the job has, since a backbone may refuse others."""
        mag, rrup = sample.context.mag, sample.context.rrup
        own = np.unique(mag)
        wanted = np.append(np.arange(own[0], own[-1], _MAGNITUDE_STEP), own[-1])
        magnitudes = np.unique(own[np.abs(wanted[:, None] - own).argmin(axis=1)])
        shares = pd.Series(importance(mag, rrup, sample.rate))
        leaders = shares.groupby(np.digitize(rrup, DISTANCES)).idxmax().to_numpy()
        scanned = sample.take(np.repeat(leaders, len(magnitudes)))
        scanned.context["mag"] = np.tile(magnitudes, len(leaders))
        return cls(scanned, magnitudes)

    def falls(self, branches: TableBranches, imt: int) -> list[dict[str, Any]]:
        """Return the largest fall to each rupture that has one, as in `Contributions.falls`."""
        context, count = self.sample.context, len(self.magnitudes)
        ergodic = np.maximum(branches.ergodic.ln_median[imt], -700).reshape(-1, count)
        adjusted = ergodic + branches.lookup.moments(imt, branches.means)[0].reshape(-1, count)
        rises = (ergodic[:, :, None] >= ergodic[:, None]) & np.tri(count, k=-1, dtype=bool)
        change = np.where(rises, adjusted[:, :, None] - adjusted[:, None], 0).reshape(-1, count)
        start, scenario = change.argmin(axis=1), scenario_bins(context)
        return [
            {
                "imt": imt,
                "scenario": scenario[row],
                "rrup": context.rrup[row],
                "from_magnitude": self.magnitudes[start[row]],
                "to_magnitude": context.mag[row],
                "ratio": np.exp(change[row, start[row]]),
                "backbone_ratio": np.exp(ergodic.flat[row] - ergodic[row // count, start[row]]),
            }
            for row in np.flatnonzero(change.min(axis=1) < np.log(_TRIVIAL))
        ]
