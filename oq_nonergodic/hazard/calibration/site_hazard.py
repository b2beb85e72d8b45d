"""The hazard of one site and IMT under each realization, from a sample of a job's ruptures."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr, ndtri

from oq_nonergodic.hazard.calibration.importance import thinned
from oq_nonergodic.hazard.distribution import TableBranches
from oq_nonergodic.hazard.kernels.exact_mean import mean_counts
from oq_nonergodic.tables.table import Table

#: The most rows that a site keeps, and the fewest draws in a pool.
_MOST_ROWS, _POOL = 400, 1024
#: A pool keeps so many principal components of the rows' correlation.
_MOST_COMPONENTS = 100
#: Rows are weighed at this number of levels, which span the medians and three sds above them.
_TRIAL_LEVELS = 30


class Groups(NamedTuple):
    """Realizations that take the same class of sigma, site profile and model in every table.

    ``first`` holds one realization of each group, and ``of`` each realization's group.
    """

    first: np.ndarray
    of: np.ndarray

    @classmethod
    def among(cls, tables: Sequence[Table]) -> "Groups":
        taken = [table.sigma_classes[1] for table in tables] + [table.served for table in tables]
        taken += [table.site_terms.profile for table in tables if table.site_terms]
        _, first, of = np.unique(taken, axis=1, return_index=True, return_inverse=True)
        return cls(first, of.ravel())


class Family(NamedTuple):
    """A table's branches around a backbone, and its ruptures' rates times the backbone's weight."""

    branches: TableBranches
    rate: np.ndarray

    def moments(self, imt: int, groups: Groups) -> np.ndarray:
        """Return the first five fields of `SiteHazard`, with axes (5, group, rupture)."""
        table, found = self.branches.lookup.table, []
        for realization in groups.first:
            own = self.branches.of_class_with(realization)
            profile = table.site_terms.profile[realization] if table.site_terms else 0
            mean, variance = own.lookup.gaussian(imt, own.means, profile)
            gain = np.ones(len(mean)) if own.lookup.spread is None else own.lookup.spread[imt]
            rate, median = self.rate * table.served[realization], own.ergodic.ln_median[imt] + mean
            found.append([rate, median, np.sqrt(variance), own.sigma[imt], gain])
        return np.array(found).swapaxes(0, 1)

    def ln_medians(self, imt: int, rows: np.ndarray) -> np.ndarray:
        """Return those of some ruptures, with axes (realization, rupture)."""
        numbers = range(self.branches.lookup.table.realizations)
        return np.array([self.branches.moments(imt, k)[0][rows] for k in numbers])


@dataclass(frozen=True)
class SiteHazard:
    """Rows, each of which is a rupture under one backbone, and the draws of their ln medians.

    Attributes
    ----------
    rate, mean, sd, sigma, gain : ndarray
        With axes (group, row): the annual rate, the ln median's exact mean and sd, the aleatory
        sd, and the factor by which a look-up multiplies a table's shift.
    importance : ndarray
        Each row's share of the mean hazard, averaged over the rates that matter.
    ln_medians : ndarray
        With axes (draw, row).
    weights, group : ndarray
        Of each draw.
    truncation : float
        The job's, in sigmas.
    """

    rate: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    sigma: np.ndarray
    gain: np.ndarray
    importance: np.ndarray
    ln_medians: np.ndarray
    weights: np.ndarray
    group: np.ndarray
    truncation: float

    @property
    def group_weights(self) -> np.ndarray:
        return np.bincount(self.group, self.weights, len(self.rate))

    def of_draws(self, kept: np.ndarray) -> Self:
        """Return the hazard given that one of some draws is the true one."""
        weights = self.weights[kept] / self.weights[kept].sum()
        ln_medians, group = self.ln_medians[kept], self.group[kept]
        return replace(self, ln_medians=ln_medians, weights=weights, group=group)

    def _rates(self, group: int, medians: np.ndarray, sd: np.ndarray, at: np.ndarray) -> np.ndarray:
        site, spreads = np.zeros(len(sd), int), (self.sigma[group], sd)
        return mean_counts(site, self.rate[group], medians, spreads, at, self.truncation)[0]

    def curves(self, ln_levels: np.ndarray) -> np.ndarray:
        """Return the draws' annual rates of exceedance, with axes (draw, level)."""
        rates, no_sd = np.zeros((len(self.group), len(ln_levels))), np.zeros(len(self.importance))
        for group in np.unique(self.group):
            own = self.group == group
            rates[own] = self._rates(group, self.ln_medians[own], no_sd, ln_levels)
        return rates

    def exact_mean(self, ln_levels: np.ndarray) -> np.ndarray:
        """Return the mean curve of infinitely many draws."""
        by_group = [
            self._rates(group, mean[None], sd, ln_levels)[0]
            for group, (mean, sd) in enumerate(zip(self.mean, self.sd, strict=True))
        ]
        return self.group_weights @ by_group

    def pool(self) -> Self:
        """Return the same rows with many more draws, which are equally likely.

        They are quasi-random, and have each row's exact mean and sd. Only the correlation between
        the rows is estimated from the present draws.
        """
        factor = self._correlation_factor()
        size = max(_POOL, 2 ** (2 * len(self.group)).bit_length())
        uniform = _even_points(size)
        ends = np.cumsum(self.group_weights)
        group = np.searchsorted(ends / ends[-1], uniform[:, 1])
        scores = ndtri(np.delete(uniform, 1, axis=1)[:, : len(factor)]) @ factor
        ln_medians = self.mean[group] + self.sd[group] * scores
        return replace(self, ln_medians=ln_medians, weights=np.full(size, 1 / size), group=group)

    def _correlation_factor(self) -> np.ndarray:
        """Return F, with axes (component, row), where F' F is the rows' correlation.

        The components that move the hazard most come first.
        """
        scores = (self.ln_medians - self.mean[self.group]) / np.maximum(self.sd[self.group], 1e-6)
        scores = (scores - self.weights @ scores) * np.sqrt(self.weights)[:, None]
        directions = np.linalg.svd(scores * np.sqrt(self.importance), full_matrices=False)[0]
        factor = directions[:, :_MOST_COMPONENTS].T @ scores
        factor *= np.where(factor @ self.importance < 0, -1, 1)[:, None]
        return factor / np.maximum(np.linalg.norm(factor, axis=0), 1e-12)


@cache
def _even_points(size: int) -> np.ndarray:
    """Return Sobol' points with axes (point, dimension), each in the middle of its stratum."""
    from scipy.stats import qmc

    points = qmc.Sobol(_MOST_COMPONENTS + 1, seed=0).random(size)
    return (np.floor(points * size) + 0.5) / size


def _importance(moments: np.ndarray, group_weights: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Return each row's share of the untruncated mean hazard, averaged over some annual rates."""
    rate = group_weights @ moments[0]
    mean, sd, sigma = group_weights @ moments[1:4]
    if not (counts := (rate > 0) & np.isfinite(mean)).any():
        return np.zeros(len(rate))
    mean, total = np.where(counts, mean, -np.inf), np.maximum(np.hypot(sd, sigma), 1e-3)
    levels = mean.max() + np.linspace(-8, 4 * total.max(), _TRIAL_LEVELS)
    by_row = rate * ndtr((mean - levels[:, None]) / total)
    curve = np.maximum(by_row.sum(axis=1), np.finfo(float).tiny)
    nearest = np.abs(np.log(curve) - np.log(rates)[:, None]).argmin(axis=1)
    return (by_row / curve[:, None])[nearest].mean(axis=0)


def site_hazards(
    families: Sequence[Family], imt: int, rates: np.ndarray, truncation: float
) -> dict[int, SiteHazard]:
    """Return the hazard of each site that ruptures reach, from the rows that matter at ``rates``.

    The families' tables must have the same sites, realizations and weights.
    """
    tables = [family.branches.lookup.table for family in families]
    groups, weights = Groups.among(tables), tables[0].weights
    moments = np.concatenate([family.moments(imt, groups) for family in families], axis=-1)
    site = np.concatenate([family.branches.lookup.site for family in families])
    importance, stands_for = np.zeros((2, len(site)))
    for number in np.unique(site):
        own = np.flatnonzero(site == number)
        importance[own] = _importance(moments[..., own], np.bincount(groups.of, weights), rates)
        chosen, factors = thinned(importance[own], _MOST_ROWS)
        stands_for[own[chosen]] = factors
    moments[0] *= stands_for
    kept, importance = np.flatnonzero(stands_for), importance * stands_for
    by_family = np.split(stands_for > 0, np.cumsum([len(one.rate) for one in families])[:-1])
    ln_medians = np.hstack([x.ln_medians(imt, y) for x, y in zip(families, by_family, strict=True)])

    def at(own: np.ndarray) -> SiteHazard:
        rate, mean, sd, sigma, gain = moments[..., kept[own]]
        draws = ln_medians[:, own], weights, groups.of
        return SiteHazard(rate, mean, sd, sigma, gain, importance[kept[own]], *draws, truncation)

    return {int(number): at(site[kept] == number) for number in np.unique(site[kept])}
