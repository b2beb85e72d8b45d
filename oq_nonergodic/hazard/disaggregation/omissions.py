"""One site's mean curve without each of the groups of records that its tables name.

Leaving a group out changes each rupture's mean adjustment, and adds to its epistemic variance. An
exact mean takes both as they are. Realizations would have to be drawn again, so where the mean is
theirs, a table's marginal branch stands in for them. The ratio of the motions with and without the
group then scales the reported mean motion.
"""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from oq_nonergodic.hazard.disaggregation.branches import WeightedBranches
from oq_nonergodic.hazard.disaggregation.scales import Scale
from oq_nonergodic.hazard.distribution import Distribution
from oq_nonergodic.hazard.kernels.mean_curves import BinnedRuptures
from oq_nonergodic.tables.influence import Group

#: A distribution that stands for some branches, and the scale on which its rates are added up.
Part = tuple[Scale, Distribution]


def _moved(part: Distribution, mean: np.ndarray, variance: np.ndarray) -> Distribution:
    """Add to the adjustment, and to the epistemic variance wherever the distribution holds that."""
    adjustment = part.adjustment + mean
    if part.epistemic_sd is None:
        return replace(part, adjustment=adjustment, sigma=np.sqrt(part.sigma**2 + variance))
    sd = np.sqrt(part.epistemic_sd**2 + variance)
    return replace(part, adjustment=adjustment, epistemic_sd=sd)


class OmissionSums:
    """Running sums of changes in one site's rates, at ``ln_levels`` with axes (IMT, level).

    ``to_marginal`` has those axes, and turns the mean curve into the marginal one.
    """

    def __init__(self, ln_levels: np.ndarray) -> None:
        self._ln_levels = ln_levels
        self.to_marginal = np.zeros(ln_levels.shape)
        self._changes = dict[tuple[int, Group], np.ndarray]()

    def add(
        self, imt: int, branches: WeightedBranches, ruptures: BinnedRuptures, parts: Sequence[Part]
    ) -> np.ndarray:
        """Add the changes of a table's branches, and return the rates of their ``parts``.

        The ``ruptures`` have a single row.
        """

        def rates(mean: Any, variance: Any) -> np.ndarray:
            sums = np.zeros((1, self._ln_levels.shape[1]))
            for scale, part in parts:
                scale.add(sums, ruptures, branches.normals_of(imt, _moved(part, mean, variance)))
            return sums[0]

        groups, means, variances = branches.in_table.effects(imt, branches.branches.means)
        if (kappa := branches.branches.lookup.spread) is not None:
            variances = variances * kappa[imt, :, None] ** 2
        with_all = rates(0, 0)
        for group, mean, variance in zip(groups, means.T, variances.T, strict=True):
            so_far = self._changes.get((imt, group), 0)
            self._changes[imt, group] = so_far + rates(mean, variance) - with_all
        return with_all

    def rows(self) -> tuple[list[dict[str, Any]], np.ndarray]:
        """Return this site's `Contributions.omitted` without the site, and its ``omissions``."""
        labels = [{"imt": imt} | asdict(group) for imt, group in self._changes]
        changes = np.reshape(list(self._changes.values()), (len(labels), self._ln_levels.shape[1]))
        return labels, changes
