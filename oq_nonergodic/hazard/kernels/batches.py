"""The expected numbers of exceedances of a batch of ruptures, on many branches.

Ruptures that share a sigma with many others go through the bins of `branch_curves`, or in a map
through `map_curves`. The rest are evaluated one by one. The mean over infinitely many realizations
comes from `exact_mean`.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from oq_nonergodic.hazard.distribution import Distribution
from oq_nonergodic.hazard.kernels.branch_curves import (
    AdjustedRuptures,
    add_by_bins,
    add_directly,
    taylor_series,
)
from oq_nonergodic.hazard.kernels.exact_mean import mean_counts
from oq_nonergodic.hazard.kernels.map_curves import counts_by_lanes, lane_series

#: Bins are faster than direct evaluation when at least this many medians share a sigma.
_FEWEST_FOR_BINS = 300
#: A single branch is evaluated directly, unless it has so many ruptures for each site.
_FEWEST_ALONE = 5000
#: `map_curves` is the faster from so many sites and realizations, and up to so many levels.
_FEWEST_SITES_OF_MAP, _FEWEST_REALIZATIONS_OF_MAP, _MOST_LEVELS_OF_MAP = 3, 8, 96
#: The relative error allowed in the series f(Q) of a rupture that is not Poissonian.
_SERIES_ERROR = 1e-4
#: The most by which rounding in double precision keeps probabilities from adding up to 1.
_ROUNDING = 1e-15
#: A quadrature of the standard normal, which reaches the tail that a rate of 1e-9 rests on.
_SCORES = np.linspace(-4.5, 6.5, 34, dtype=np.float32)
_SCORE_WEIGHTS = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()

#: A normal distribution, and the column of the result for each branch that it stands for.
IntoColumns = tuple[Distribution, list[int]]
#: Some rows, and the sigma that they share.
_OfOneSigma = tuple[np.ndarray, float]


def rows_by_value(values: np.ndarray, fewest: float = 0) -> list[np.ndarray]:
    """Return the rows of each distinct value that at least ``fewest`` share, in their order."""
    label, distinct = pd.factorize(values)
    counts = np.bincount(label)
    small = label.astype(np.min_scalar_type(len(distinct)))  # so that numpy sorts by radix
    rows, ends = np.argsort(small, kind="stable"), np.cumsum(counts)
    return [rows[ends[one] - counts[one] : ends[one]] for one in np.flatnonzero(counts >= fewest)]


def blocks_of_sites(site: np.ndarray, most_rows: int, most_sites: int) -> Iterator[slice]:
    """Split rows that are sorted by site into slices of a bounded size, never within a site."""
    starts = np.flatnonzero(np.diff(site, prepend=-1))
    block = starts // most_rows + np.arange(len(starts)) // most_sites
    _, first_in_block = np.unique(block, return_index=True)
    edges = [*starts[first_in_block], len(site)]
    return map(slice, edges[:-1], edges[1:])


@dataclass(frozen=True)
class Occurrence:
    """How often ruptures occur. A rupture whose motion exceeds a level with the chance Q adds

        f(Q) = ``linear`` Q + ``square`` Q^2

    to the expected number of exceedances. Where that series is too inexact, the rupture is
    ``irregular``, and is computed from its ``probabilities``. Those have axes (row, number of
    occurrences), and no columns for Poissonian ruptures.
    """

    linear: np.ndarray
    square: np.ndarray
    irregular: np.ndarray
    probabilities: np.ndarray

    @classmethod
    def poissonian(cls, expected: np.ndarray) -> "Occurrence":
        """Describe Poissonian ruptures, by their rates times the investigation time."""
        return cls(expected, np.zeros(len(expected)), expected < 0, np.zeros((len(expected), 0)))

    @classmethod
    def of(cls, probabilities: np.ndarray) -> "Occurrence":
        """Describe ruptures by their probabilities p_n of n occurrences in the investigation time.

        They have f(Q) = -ln sum_n p_n (1 - Q)^n, whose series has the coefficients E[n] and
        (E[n]^2 - E[n (n - 1)]) / 2. The series' error is checked at Q = 1/2 and Q = 1.
        """
        n = np.arange(probabilities.shape[1])
        linear = probabilities @ n
        square = (linear**2 - probabilities @ (n * (n - 1))) / 2
        square[square < 0.1 * _SERIES_ERROR * linear] = 0
        irregular = np.abs(probabilities.sum(axis=1) - 1) > _ROUNDING
        for chance in (0.5, 1.0):
            some_exceed = probabilities @ (1 - (1 - chance) ** n)
            with np.errstate(divide="ignore", invalid="ignore"):
                error = np.abs(-np.log1p(-some_exceed) - chance * (linear + chance * square))
            irregular |= ~(error <= _SERIES_ERROR * chance * linear)
        return cls(linear, square, irregular, np.ascontiguousarray(probabilities))

    def take(self, rows: np.ndarray) -> "Occurrence":
        """Return some of the ruptures."""
        return Occurrence(*(values[rows] for values in vars(self).values()))


@dataclass(frozen=True)
class Adjustments:
    """A row's adjustment is the sum of ``weight * values[realization, entry]``."""

    entry: np.ndarray
    weight: np.ndarray
    values: np.ndarray

    @classmethod
    def none(cls, rows: int) -> "Adjustments":
        """Return a single realization that adds nothing."""
        return cls(np.zeros((rows, 0), np.uint32), np.zeros((rows, 0)), np.zeros((1, 1), "f4"))

    @classmethod
    def of(cls, imt: int, normal: Distribution) -> "Adjustments":
        """Return the deviations of the realizations that a distribution stands for, if any.

        Where none deviates, as on the rock under nonlinear site terms, one serves for all.
        """
        if (lookup := normal.lookup) is None:
            return cls.none(len(normal.sigma))
        values = lookup.values[imt, list(normal.realizations)].astype("f4", copy=False)
        if not values.any():
            return cls.none(len(normal.sigma))
        return cls(lookup.entry, lookup.weight_at(imt), values)


def _differ_only_in_median(one: Distribution, other: Distribution) -> bool:
    same_deviations = one.realizations == other.realizations and one.lookup is other.lookup
    spreads = (one.sigma, other.sigma), (one.epistemic_sd, other.epistemic_sd)
    return same_deviations and all(a is b or np.array_equal(a, b) for a, b in spreads)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Batch:
    """Ruptures sorted by ``site``, which counts from 0, and one IMT's ln levels."""

    site: np.ndarray
    occurrence: Occurrence
    levels: np.ndarray
    truncation: float

    def counts_by_column(self, imt: int, normals: list[IntoColumns], columns: int) -> np.ndarray:
        """Return the weighted expected counts of distributions, with axes (site, column, level).

        Those that differ only in their median, as backbones around one table often do, go through
        the kernel in one call.
        """
        out = np.zeros((self.site[-1] + 1, columns, len(self.levels)))
        while normals:
            first, _ = normals[0]
            same = [True, *(_differ_only_in_median(first, normal) for normal, _ in normals[1:])]
            alike = list(itertools.compress(normals, same))
            medians = np.array([normal.ln_median + normal.adjustment for normal, _ in alike])
            if first.epistemic_sd is None:
                counts = self.counts(medians, first.sigma, Adjustments.of(imt, first))
            else:
                counts = self.mean_counts(medians, first.sigma, first.epistemic_sd)[:, :, None]
            for position, (normal, own_columns) in enumerate(alike):
                out[:, own_columns] += normal.weight * counts[:, position]
            normals = list(itertools.compress(normals, np.logical_not(same)))
        return out

    def counts(
        self, medians: np.ndarray, sigma: np.ndarray, adjustments: Adjustments
    ) -> np.ndarray:
        """Return the expected counts, with axes (site, backbone, realization, level).

        ``medians`` has axes (backbone, row). The backbones share ``sigma``.
        """
        occurrence, shape = self.occurrence, (len(medians), len(adjustments.values))
        entry, weight = adjustments.entry.astype(np.uint32, copy=False), adjustments.weight
        ruptures = AdjustedRuptures(
            self.site, occurrence.linear, medians, entry, weight, adjustments.values
        )
        is_lone = np.prod(shape) == 1 and len(sigma) < _FEWEST_ALONE * (self.site[-1] + 1)
        groups = [] if is_lone else self._rows_for_bins(sigma, _FEWEST_FOR_BINS / np.prod(shape))
        by_series = self._by_lanes if self._suits_lanes(ruptures) else self._by_bins
        out, done = by_series(ruptures, [(rows, float(sigma[rows[0]])) for rows in groups])
        left = np.ones(len(sigma), dtype=bool)
        for rows in done:
            left[rows] = False
        if len(rows := np.flatnonzero(left)):
            out, probabilities = out.astype(float, "C", copy=False), occurrence.probabilities[rows]
            rest = ruptures.take(rows)
            add_directly(out, rest, probabilities, sigma[rows], self.levels, self.truncation)
        return out

    def _suits_lanes(self, ruptures: AdjustedRuptures) -> bool:
        return (
            self.site[-1] + 1 >= _FEWEST_SITES_OF_MAP
            and len(ruptures.values) >= _FEWEST_REALIZATIONS_OF_MAP
            and len(self.levels) <= _MOST_LEVELS_OF_MAP
            and not self.occurrence.square.any()
        )

    def _by_lanes(
        self, ruptures: AdjustedRuptures, groups: list[_OfOneSigma]
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the counts of the groups for which Q has a series, and those groups' rows."""
        levels = tuple(self.levels)
        tabulated = [
            (rows, series)
            for rows, sigma in groups
            if (series := lane_series(levels, sigma, self.truncation)) is not None
        ]
        return counts_by_lanes(ruptures, tabulated, len(levels)), [rows for rows, _ in tabulated]

    def _by_bins(
        self, ruptures: AdjustedRuptures, groups: list[_OfOneSigma]
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """Do as `_by_lanes`, with the ruptures summed in bins."""
        shape = self.site[-1] + 1, len(ruptures.medians), len(ruptures.values), len(self.levels)
        out, done = np.zeros(shape), []
        for rows, sigma in groups:
            for power, rate in enumerate((self.occurrence.linear, self.occurrence.square), start=1):
                if not len(used := rows[rate[rows] > 0]):
                    continue
                series = taylor_series(tuple(self.levels), sigma, self.truncation, power)
                if series is not None:
                    add_by_bins(out, ruptures._replace(rate=rate).take(used), series)
                    done.append(rows)
        return out, done

    def mean_counts(self, medians: np.ndarray, sigma: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """Average `counts` over normal adjustments, to the axes (site, backbone, level).

        The linear part of f(Q) has a closed form. Any rest is averaged by quadrature.
        """
        occurrence, spreads = self.occurrence, (sigma, sd)
        out = mean_counts(
            self.site, occurrence.linear, medians, spreads, self.levels, self.truncation
        )
        if len(rows := np.flatnonzero(occurrence.irregular | (occurrence.square > 0))):
            sites, site = np.unique(self.site[rows], return_inverse=True)
            scores = Adjustments(np.zeros((len(rows), 1), int), sd[rows, None], _SCORES[:, None])
            whole, linear = (
                replace(self, site=site, occurrence=own).counts(
                    medians[:, rows], sigma[rows], scores
                )
                for own in (occurrence.take(rows), Occurrence.poissonian(occurrence.linear[rows]))
            )
            out[sites] += np.einsum("sbzl,z->sbl", whole - linear, _SCORE_WEIGHTS)
        return out

    def _rows_for_bins(self, sigma: np.ndarray, fewest: float) -> Iterator[np.ndarray]:
        """Yield the rows of each sigma that at least ``fewest`` share, without irregular ones."""
        rows = np.flatnonzero(~self.occurrence.irregular & (sigma > 0))
        if len(rows) and np.ptp(sigma[rows]):
            yield from (rows[same] for same in rows_by_value(sigma[rows], fewest))
        elif len(rows) >= fewest:
            yield rows
