"""Average spectral acceleration: the geometric mean of SA over some periods."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from oq_nonergodic import imts


@dataclass(frozen=True)
class Average:
    """One definition of AvgSA.

    ``periods`` are in s, with 0 for PGA. ``correlation`` is that of ln SA between them, and
    ``correlation_name`` says whose it is.
    """

    periods: tuple[float, ...]
    correlation: np.ndarray
    correlation_name: str

    @property
    def ordinates(self) -> list[str]:
        """The IMT of each period."""
        return [imts.standard(f"SA({period:.9f})") if period else "PGA" for period in self.periods]

    def sd(self, by_period: np.ndarray) -> np.ndarray:
        """Return sqrt(sum of rho_ij sd_i sd_j) / n, from sds whose first axis is the period."""
        variance = np.einsum("i...,ij,j...->...", by_period, self.correlation, by_period)
        return np.sqrt(variance) / len(self.periods)


def same_periods(first: Sequence[float], second: Sequence[float]) -> bool:
    """Tell whether two averages are over the same periods, in any order."""
    return len(first) == len(second) and np.allclose(
        sorted(first), sorted(second), rtol=imts.TOLERANCE, atol=0
    )


def describe_periods(periods: Sequence[float]) -> str:
    """Return every period of an average, for a message."""
    return ", ".join(f"{period:.4g}" for period in periods) + " s"
