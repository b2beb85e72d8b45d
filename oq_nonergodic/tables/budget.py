"""A table's variance budget: its standard deviations beside its backbone's."""

from dataclasses import dataclass

import numpy as np

#: A motion of about 1e-4 per year lies some two standard deviations above the median.
EPSILON = 2.0


@dataclass(frozen=True)
class Budget:
    """In ln units, for strike-slip ruptures all around some of a table's ``sites``.

    The other arrays have axes (IMT, one of ``sites``, one of ``magnitudes``, one of ``distances``).
    ``backbone`` is the table's own backbone's sigma, or NaN where it has none for such ruptures.
    ``mean`` and ``epistemic`` are the adjustment's at those sites. The last two are what they
    would be there with no recordings nearby and no site terms of the user's, if that is known.
    """

    sites: np.ndarray
    magnitudes: np.ndarray
    distances: np.ndarray
    backbone: np.ndarray
    aleatory: np.ndarray
    mean: np.ndarray
    epistemic: np.ndarray
    mean_without_data: np.ndarray | None = None
    epistemic_without_data: np.ndarray | None = None

    @property
    def total(self) -> np.ndarray:
        return np.hypot(self.aleatory, self.epistemic)

    @property
    def total_without_data(self) -> np.ndarray | None:
        epistemic = self.epistemic_without_data
        return None if epistemic is None else np.hypot(self.aleatory, epistemic)

    @property
    def ratio_without_data(self) -> np.ndarray | None:
        """The motion over the backbone's, exp(mean + 2 (total - backbone)), with no data."""
        if (total := self.total_without_data) is None:
            return None
        return np.exp(self.mean_without_data + EPSILON * (total - self.backbone))
