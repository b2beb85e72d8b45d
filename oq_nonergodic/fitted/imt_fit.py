"""A model at one IMT: its hyperparameters, and the statistics of its records."""

from dataclasses import dataclass

import numpy as np

from oq_nonergodic.inference.estimation import Estimate
from oq_nonergodic.inference.statistics import SufficientStatistics
from oq_nonergodic.model import magnitudes, presets
from oq_nonergodic.model.terms import PHI, TAU, Hyperparameters


@dataclass(frozen=True)
class Fit:
    """A model at one IMT, as found in `Model.fits`.

    Attributes
    ----------
    estimate : Estimate
        The hyperparameters' ``values``. For those that were estimated, ``log_sd`` gives the sd of
        their natural logarithm.
    data : SufficientStatistics or None
        What is kept of the records; ``count`` is their number. With None, the hyperparameters are
        only a prior.
    first_step : dict of float, or None
        The hyperparameters of the first regression of a two-step fit.
    cell_limit : float or None
        Minus the backbone's anelastic coefficient in 1/km, where that is known. A cell's term is
        cut there, so that no cell amplifies.

    Examples
    --------
    >>> import oq_nonergodic as nonergodic
    >>> fit = nonergodic.read_model("france").fits["EAS(5)"]
    >>> fit.tau, fit.phi, fit.values["source_sd"], fit.data.count
    (0.337, 0.486, 0.372, 5992)
    """

    estimate: Estimate
    data: SufficientStatistics | None = None
    first_step: Hyperparameters | None = None
    cell_limit: float | None = None

    @property
    def values(self) -> Hyperparameters:
        """The hyperparameters by name, in the units that `hyperparameters` lists."""
        return self.estimate.values

    @property
    def tau(self) -> float:
        """The between-event sd in ln units: at M 4, if it depends on magnitude.

        In a model of the "paths" preset, it includes what the events of a sequence share.
        """
        return float(self.tau_and_phi(np.array(magnitudes.SMALL))[0])

    @property
    def phi(self) -> float:
        """The within-site sd in ln units: at M 4, if it depends on magnitude.

        In a model of the "paths" preset, it includes the within-event terms that are correlated
        between stations.
        """
        return float(self.tau_and_phi(np.array(magnitudes.SMALL))[1])

    def tau_and_phi(self, mag: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the between-event and within-site sds, in ln units, at some moment magnitudes."""

        def sd(name: str, taper: str) -> np.ndarray:
            return self.values.get(name, 0.0) * magnitudes.taper_at(taper, self.values, mag)

        phi = sd(PHI, PHI)
        for term in (*presets.WITHIN_EVENT, presets.WITHIN_SEQUENCE):
            phi = np.hypot(phi, sd(term.sd, term.taper))
        tau = np.hypot(sd(presets.BETWEEN_EVENT.sd, TAU), sd(presets.BETWEEN_SEQUENCE.sd, TAU))
        return tau, phi
