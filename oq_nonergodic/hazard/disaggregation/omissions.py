"""One site's mean curve without each of the groups of records that its tables name.

Leaving a group out changes each rupture's mean adjustment, and adds to its epistemic variance. The
realizations would have to be drawn again for that. So a table's branches are replaced by their
marginal one, with and without the group. The ratio of those two curves' motions then scales the
reported mean motion.
"""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from oq_nonergodic.hazard.disaggregation.branches import WeightedBranches
from oq_nonergodic.hazard.disaggregation.scales import Scale
from oq_nonergodic.hazard.distribution import Distribution
from oq_nonergodic.hazard.kernels.mean_curves import BinnedRuptures
from oq_nonergodic.tables.influence import Group
from oq_nonergodic.tables.table import MARGINAL


class OmissionSums:
    """Running sums of changes in one site's rates, at ``ln_levels`` with axes (IMT, level).

    ``to_marginal`` has those axes, and turns the mean curve into the marginal one.
    """

    def __init__(self, ln_levels: np.ndarray) -> None:
        self._ln_levels = ln_levels
        self.to_marginal = np.zeros(ln_levels.shape)
        self._changes = dict[tuple[int, Group], np.ndarray]()

    def add(
        self,
        imt: int,
        branches: WeightedBranches,
        ruptures: BinnedRuptures,
        weight: np.ndarray,
        scale: Scale,
    ) -> np.ndarray:
        """Add the changes of a table's branches, and return their marginal branch's rates.

        The ``ruptures`` have a single row, and ``weight`` is that of all the branches together.
        """

        def rates(distribution: Distribution) -> np.ndarray:
            sums = np.zeros((1, self._ln_levels.shape[1]))
            scale.add(sums, ruptures, branches.normals_of(imt, distribution, weight))
            return sums[0]

        ((_, marginal),) = branches.branches.distributions(imt, [MARGINAL])
        groups, means, variances = branches.in_table.effects(imt, branches.branches.means)
        if (kappa := branches.branches.lookup.spread) is not None:
            variances = variances * kappa[imt, :, None] ** 2
        with_all = rates(marginal)
        for group, mean, variance in zip(groups, means.T, variances.T, strict=True):
            sigma = np.sqrt(marginal.sigma**2 + variance)
            without = replace(marginal, adjustment=marginal.adjustment + mean, sigma=sigma)
            so_far = self._changes.get((imt, group), 0)
            self._changes[imt, group] = so_far + rates(without) - with_all
        return with_all

    def rows(self) -> tuple[list[dict[str, Any]], np.ndarray]:
        """Return this site's `Contributions.omitted` without the site, and its ``omissions``."""
        labels = [{"imt": imt} | asdict(group) for imt, group in self._changes]
        changes = np.reshape(list(self._changes.values()), (len(labels), self._ln_levels.shape[1]))
        return labels, changes
