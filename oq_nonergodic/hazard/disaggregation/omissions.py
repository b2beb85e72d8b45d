"""One site's mean curve without each of the groups of records that its tables name.

Leaving a group out changes each rupture's mean adjustment, and adds to its epistemic variance. An
exact mean takes both as they are. Realizations would have to be drawn again, so where the mean is
theirs, a table's marginal branch stands in for them. The ratio of the motions with and without the
group then scales the reported mean motion.
"""

from collections.abc import Sequence
from dataclasses import asdict, replace
from itertools import chain
from typing import Any

import numpy as np

from oq_nonergodic.hazard.disaggregation.branches import WeightedBranches
from oq_nonergodic.hazard.disaggregation.scales import Scale
from oq_nonergodic.hazard.distribution import Distribution
from oq_nonergodic.hazard.kernels.mean_curves import BinnedRuptures
from oq_nonergodic.tables.influence import Group

#: A scale on which rates are added up, and the distributions that stand for its branches.
Part = tuple[Scale, list[Distribution]]


def _moved(
    part: Distribution, rows: np.ndarray, mean: np.ndarray, variance: np.ndarray
) -> Distribution:
    """Add to some rows' adjustments, and to the epistemic variance wherever ``part`` holds that."""
    own = {name: one[rows] for name, one in vars(part).items() if np.ndim(one) and len(one)}
    spread = "sigma" if part.epistemic_sd is None else "epistemic_sd"
    own[spread] = np.sqrt(own[spread] ** 2 + variance)
    own["adjustment"] = own.get("adjustment", part.adjustment) + mean
    return replace(part, **own)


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
        drawn: tuple[np.ndarray, np.ndarray],
        parts: Sequence[Part],
    ) -> np.ndarray:
        """Add the changes of a table's branches, and return the rates of their ``parts``.

        Both come from the ruptures of `RuptureSample.drawn`. Those are repeated for each group,
        after a first time with all the records.
        """
        groups, means, variances = branches.in_table.effects(imt, branches.branches.means)
        if (kappa := branches.branches.lookup.spread) is not None:
            variances = variances * kappa[imt, :, None] ** 2
        sample, sums = (
            branches.in_table.sample,
            np.zeros((len(groups) + 1, self._ln_levels.shape[1])),
        )
        changes = [np.pad(x[drawn[0]], ((0, 0), (1, 0))).ravel() for x in (means, variances)]
        rows, stands_for = (np.repeat(one, len(sums)) for one in drawn)
        target = np.arange(len(rows))[:, None] % len(sums)
        ruptures = BinnedRuptures(
            sample.rate[rows] * stands_for, sample.probabilities[rows], target, 1 + 0.0 * target
        )
        for scale, distributions in parts:
            moved = (_moved(one, rows, *changes) for one in distributions)
            normals = chain.from_iterable(branches.normals_of(imt, one, rows) for one in moved)
            scale.add(sums, ruptures, normals)
        for group, without in zip(groups, sums[1:], strict=True):
            self._changes[imt, group] = self._changes.get((imt, group), 0) + without - sums[0]
        return sums[0]

    def rows(self) -> tuple[list[dict[str, Any]], np.ndarray]:
        """Return this site's `Contributions.omitted` without the site, and its ``omissions``."""
        labels = [{"imt": imt} | asdict(group) for imt, group in self._changes]
        changes = np.reshape(list(self._changes.values()), (len(labels), self._ln_levels.shape[1]))
        return labels, changes
