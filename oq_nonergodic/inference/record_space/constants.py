"""The constants' own hyperparameters, for the same records against another backbone.

One backbone may miss a region's magnitude scaling widely, and another hardly at all. With the first
one's hyperparameters, the second one's constants would follow every accident of the records.

The constants c, by term and knot, enter the records as X c and have the prior covariance S. Other
hyperparameters change that by D, and so the records' covariance from V to V + X D X'. With
H = X' V^-1 X and g = X' V^-1 y, the log likelihood changes by

    (g' e - ln det(I + H D)) / 2,        where e = D (I + H D)^-1 g.

The new posterior means are those that V gives for the residuals y - X e, with e added to the
constants. So V is factorized only once, however many backbones there are.
"""

import numpy as np
from scipy import optimize
from scipy.linalg import block_diag

from oq_nonergodic.inference.priors import log_prior
from oq_nonergodic.inference.record_space.posterior import RecordPosterior
from oq_nonergodic.model import magnitudes
from oq_nonergodic.model.terms import CONSTANT, Hyperparameters

#: The search stays within this distance of the fitted hyperparameters' logarithms.
_WIDEST = 6.0


class OwnConstants:
    """Estimates the constants' hyperparameters for any residuals at a posterior's records."""

    def __init__(self, posterior: RecordPosterior) -> None:
        self.posterior, design = posterior, posterior.design
        self.terms = [term for term in posterior.structure.terms if term.index == CONSTANT]
        estimated = [term for term in self.terms if not term.is_coefficient]
        self.names = [name for term in estimated for name in (term.sd, *term.lengths)]
        by_term = [design.row_knots.T * design.covariate_of(term) for term in self.terms]
        self.columns = np.reshape(by_term, (-1, len(design)))  # X', with axes (constant, record)
        self._solved = posterior.factor.solve(self.columns)
        self._information = self._solved @ self.columns.T

    def _prior(self, values: Hyperparameters) -> np.ndarray:
        return block_diag(*(magnitudes.knot_covariance(term, values) for term in self.terms))

    def _change(self, values: Hyperparameters, moment: np.ndarray) -> tuple[np.ndarray, float]:
        """Return e and the change in the log likelihood, given g."""
        difference = self._prior(values) - self._prior(self.posterior.values)
        system = np.eye(len(moment)) + self._information @ difference
        shift = difference @ np.linalg.solve(system, moment)
        return shift, float(moment @ shift - np.linalg.slogdet(system)[1]) / 2

    def hyperparameters(self, residuals: np.ndarray) -> Hyperparameters:
        """Return the posterior's hyperparameters, with the constants' at their mode for these."""
        fitted, structure = self.posterior.values, self.posterior.structure
        moment, start = self._solved @ residuals, np.log([fitted[name] for name in self.names])

        def values_at(logs: np.ndarray) -> Hyperparameters:
            return fitted | dict(zip(self.names, np.exp(logs).tolist(), strict=True))

        def minus_log_posterior(logs: np.ndarray) -> float:
            pairs = zip(self.names, logs, strict=True)
            prior = sum(log_prior(name, x, structure, frequency=1.0)[0] for name, x in pairs)
            return -self._change(values_at(logs), moment)[1] - prior

        bounds = np.column_stack([start - _WIDEST, start + _WIDEST])
        return values_at(
            optimize.minimize(minus_log_posterior, start, bounds=bounds, options={"eps": 1e-5}).x
        )

    def shift(self, residuals: np.ndarray) -> np.ndarray:
        """Return e for some residuals, by term and then by knot."""
        if not self.names:
            return np.zeros(len(self.columns))
        return self._change(self.hyperparameters(residuals), self._solved @ residuals)[0]


def with_own_constants(
    fitted: RecordPosterior, residuals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return y - X e for residuals with axes (backbone, record), and e: (term, knot, backbone).

    The fitted backbone keeps its hyperparameters, as every backbone does in an older model.
    """
    count = sum(term.index == CONSTANT for term in fitted.structure.terms)
    remaining, shifts = residuals.copy(), np.zeros((count, len(magnitudes.KNOTS), len(residuals)))
    others = np.flatnonzero((residuals != fitted.residuals).any(axis=1))
    if len(others) and count and fitted.structure.locates_records:
        constants = OwnConstants(fitted)
        for backbone in others:
            shift = constants.shift(residuals[backbone])
            remaining[backbone] -= shift @ constants.columns
            shifts[..., backbone] = shift.reshape(count, -1)
    return remaining, shifts
