"""A table's variance budget: its standard deviations beside its backbone's."""

from dataclasses import dataclass

import numpy as np

#: A motion of about 1e-4 per year lies some two standard deviations above the median.
EPSILON = 2.0


@dataclass(frozen=True)
class Budget:
    """Standard deviations and means in ln units, for strike-slip ruptures around some ``sites``.

    The other arrays have axes (IMT, one of ``sites``, one of ``magnitudes``, one of ``distances``).
    ``backbone`` is the sigma of the table's backbone, or NaN where it has none for such ruptures.
    ``aleatory`` is the table's sigma. ``mean`` and ``epistemic`` are the adjustment's mean and sd.

    The next two fields hold what that mean and sd would be with no recordings nearby, and no site
    terms of the user's. Only the model can tell, so imported and older tables lack them. If those
    site terms add to sigma, ``aleatory_without_data`` is the sigma without them.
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
    aleatory_without_data: np.ndarray | None = None

    @property
    def total(self) -> np.ndarray:
        return np.hypot(self.aleatory, self.epistemic)

    @property
    def total_without_data(self) -> np.ndarray | None:
        epistemic, own = self.epistemic_without_data, self.aleatory_without_data
        if epistemic is None:
            return None
        return np.hypot(self.aleatory if own is None else own, epistemic)

    @property
    def ratio_without_data(self) -> np.ndarray | None:
        """With no data, the table's motion two sds above the median, divided by the backbone's."""
        if (total := self.total_without_data) is None:
            return None
        return np.exp(self.mean_without_data + EPSILON * (total - self.backbone))
