"""The expected numbers of exceedances of a batch of ruptures, by the kernel that suits each."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from oq_nonergodic.engine.fast import kernel

#: Bins pay from so many medians that share a sigma.
_FEWEST_FOR_BINS = 300
#: The relative error allowed in a series of a rupture that is not Poissonian.
_SERIES_ERROR = 1e-4
#: The most by which rounding in double precision keeps probabilities from adding up to 1.
_ROUNDING = 1e-15


def groups(values: np.ndarray) -> list[np.ndarray]:
    """Return the rows of each distinct value, in their order."""
    label, distinct = pd.factorize(values)
    small = label.astype(np.min_scalar_type(len(distinct)))  # so that numpy sorts by radix
    return np.split(np.argsort(small, kind="stable"), np.cumsum(np.bincount(label))[:-1])


@dataclass(frozen=True)
class Occurrence:
    """How often ruptures occur. With Q its chance of exceeding a level, one adds

        f(Q) = ``linear`` Q + ``square`` Q^2

    to the expected count, unless it is ``irregular``. ``probabilities`` has axes (row, number of
    occurrences), and no columns for Poissonian ruptures.
    """

    linear: np.ndarray
    square: np.ndarray
    irregular: np.ndarray
    probabilities: np.ndarray

    @classmethod
    def poissonian(cls, expected: np.ndarray) -> "Occurrence":
        """From each rupture's rate times the investigation time."""
        return cls(expected, np.zeros(len(expected)), expected < 0, np.zeros((len(expected), 0)))

    @classmethod
    def of(cls, probabilities: np.ndarray) -> "Occurrence":
        """From the probabilities p_n of n occurrences, where f(Q) = -ln sum_n p_n (1 - Q)^n.

        The series has E[n] and (E[n]^2 - E[n (n - 1)]) / 2. It is checked at Q = 1/2 and 1.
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


@dataclass(frozen=True)
class Adjustments:
    """A row's adjustment is the sum of ``weight * values[realization, entry]``."""

    entry: np.ndarray
    weight: np.ndarray
    values: np.ndarray

    @classmethod
    def none(cls, rows: int) -> "Adjustments":
        """One realization that adds nothing."""
        return cls(np.zeros((rows, 0), np.uint32), np.zeros((rows, 0)), np.zeros((1, 1), "f4"))


@dataclass(frozen=True)
class Batch:
    """Ruptures sorted by ``site``, which counts from 0, and one IMT's ln levels."""

    site: np.ndarray
    occurrence: Occurrence
    levels: np.ndarray
    truncation: float

    def counts(
        self, medians: np.ndarray, sigma: np.ndarray, adjustments: Adjustments
    ) -> np.ndarray:
        """Return the expected counts, with axes (site, backbone, realization, level).

        ``medians`` has axes (backbone, row). The backbones share ``sigma``.
        """
        occurrence, shape = self.occurrence, (len(medians), len(adjustments.values))
        out = np.zeros((self.site[-1] + 1, *shape, len(self.levels)))

        def taken(rows: np.ndarray, rate: np.ndarray) -> kernel.Ruptures:
            entry, weight = adjustments.entry[rows].astype(np.uint32), adjustments.weight[rows]
            of_rows = medians.take(rows, axis=1), entry, weight.astype(float)
            return kernel.Ruptures(self.site[rows], rate[rows], *of_rows, adjustments.values)

        left = np.ones(len(sigma), dtype=bool)
        for rows in self._rows_for_bins(sigma, fewest=_FEWEST_FOR_BINS / np.prod(shape)):
            for power, rate in enumerate((occurrence.linear, occurrence.square), start=1):
                if not len(used := rows[rate[rows] > 0]):
                    continue
                key = tuple(self.levels), float(sigma[rows[0]]), self.truncation, power
                if (series := kernel.taylor_series(*key)) is not None:
                    kernel.add_by_bins(out, taken(used, rate), series)
                    left[rows] = False
        if len(rows := np.flatnonzero(left)):
            ruptures, probabilities = taken(rows, occurrence.linear), occurrence.probabilities[rows]
            kernel.add_directly(
                out, ruptures, probabilities, sigma[rows], self.levels, self.truncation
            )
        return out

    def _rows_for_bins(self, sigma: np.ndarray, fewest: float) -> Iterator[np.ndarray]:
        """Yield the regular rows of each sigma that has enough of them."""
        rows = np.flatnonzero(~self.occurrence.irregular & (sigma > 0))
        if len(rows) and np.ptp(sigma[rows]):
            label, _ = pd.factorize(sigma[rows])
            rows = rows[np.bincount(label)[label] >= fewest]
            yield from (rows[same] for same in groups(sigma[rows]) if len(same))
        elif len(rows) >= fewest:
            yield rows
