"""The uncertainty of sigma, as a few classes of realizations that each have their own."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from oq_nonergodic.interpolation import brackets


@dataclass(frozen=True)
class SigmaClasses:
    """Factors on a table's tau and phi. A realization takes its class's, at every site and IMT.

    Over the realizations, the square of each factor averages 1. So the table's own tau and phi are
    the root mean squares of the realizations'.

    Attributes
    ----------
    of_realization : ndarray
        Each realization's class, from 0: by rising sigma, or as the user listed the branches.
    magnitudes : ndarray
        The factors' squares are linear between these, and constant outside them.
    tau, phi : ndarray
        The factors, with axes (class, IMT, magnitude). Where phi includes the site-specific term,
        that part takes no factor.
    """

    of_realization: np.ndarray
    magnitudes: np.ndarray
    tau: np.ndarray
    phi: np.ndarray

    def at(self, imts: Sequence[int], mag: np.ndarray) -> np.ndarray:
        """Return the factors on tau and on phi, with axes (2, class, IMT, rupture)."""
        position, distinct = pd.factorize(np.asarray(mag, dtype=float))
        node, weight = brackets(self.magnitudes, distinct)
        squares = np.array([self.tau, self.phi])[:, :, imts] ** 2
        lower, upper = squares[..., node[:, 0]], squares[..., node[:, 1]]
        return np.sqrt(lower + weight[:, 1] * (upper - lower)).take(position, axis=-1)

    def fits(self, imt_count: int, realizations: int) -> bool:
        """Tell whether its values are possible, and fit a table of that size."""
        shape = len(self.tau), imt_count, len(self.magnitudes)
        return bool(
            self.tau.shape == self.phi.shape == shape
            and self.of_realization.shape == (realizations,)
            and self.of_realization.dtype.kind in "iu"
            and 0 <= self.of_realization.min() <= self.of_realization.max() < len(self.tau)
            and self.tau.min() >= 0
            and self.phi.min() > 0
        )
