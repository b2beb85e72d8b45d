"""Hyperparameters at the mode of their posterior, with their uncertainty.

The search is over x, their logarithms, and minimizes -ln p(y | x) - ln p(x).
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import optimize

from oq_nonergodic.geometry import KM_PER_DEGREE
from oq_nonergodic.inference.likelihood import Likelihood
from oq_nonergodic.model.terms import PHI, Hyperparameters, Structure

MAX_ITERATIONS = 60
#: Sung et al. (eqs. 12 and 13): the exponential prior's rate, and the inverse gamma's shape
#: and scale in degrees.
_VARIANCE_RATE, _LENGTH_SHAPE, _LENGTH_SCALE = 20.0, 2.0, 0.5
_TYPICAL_PHI, _LOG_SD = 0.5, 1.5
#: The search ends when a Newton step would gain less than this in the log posterior.
_TOLERANCE = 2e-3
#: The data do not constrain a hyperparameter whose log they alone leave this uncertain.
_UNCONSTRAINED = 0.7


@dataclass(frozen=True)
class Estimate:
    """Hyperparameters, and for those that were estimated the standard deviation of their log.

    ``unconstrained`` names those that the data alone leave uncertain by more than a factor of 2.
    """

    values: Hyperparameters
    log_sd: dict[str, float]
    converged: bool = True
    unconstrained: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Objective:
    """Minus the log posterior at one x. ``information`` is the data's part of its ``hessian``."""

    value: float
    gradient: np.ndarray
    hessian: np.ndarray
    information: np.ndarray

    @property
    def is_flat(self) -> bool:
        """Whether a Newton step would gain next to nothing: gradient' hessian^-1 gradient / 2."""
        gain = float(self.gradient @ np.linalg.solve(self.hessian, self.gradient)) / 2
        return gain < _TOLERANCE


def _degree(structure: Structure) -> float:
    """Return one degree in the unit of the correlation lengths."""
    return KM_PER_DEGREE if structure.metric == "km" else 1.0


def starting_values(structure: Structure) -> Hyperparameters:
    """Return typical hyperparameters. Those of the constants are never changed."""
    values = {PHI: _TYPICAL_PHI}
    for term in structure.terms:
        values[term.sd] = term.scale
        if term.spatial:
            values[term.length] = 0.3 * _degree(structure)
    return values


def _log_prior(name: str, x: float, structure: Structure) -> tuple[float, float, float]:
    """Return ln p(x) of one hyperparameter's log, its slope, and minus its curvature.

    Apart from constants, ln p(x) is:

    - for a length, which is inverse gamma: -shape x - scale exp(-x);
    - for a spatial term's sd, whose square is exponential: 2 x - rate exp(2 x);
    - for any other sd, which is lognormal: -((x - ln typical) / 1.5)^2 / 2.
    """
    term = next((term for term in structure.terms if name in (term.sd, term.length)), None)
    if term and name == term.length:
        penalty = _LENGTH_SCALE * _degree(structure) * np.exp(-x)
        return -_LENGTH_SHAPE * x - penalty, penalty - _LENGTH_SHAPE, penalty
    if term and term.spatial:
        penalty = _VARIANCE_RATE * np.exp(2 * x)
        return 2 * x - penalty, 2 - 2 * penalty, 4 * penalty
    score = (x - np.log(term.scale if term else _TYPICAL_PHI)) / _LOG_SD
    return -(score**2) / 2, -score / _LOG_SD, 1 / _LOG_SD**2


def estimate(
    likelihood: Likelihood, start: Hyperparameters, held: Collection[str] = ()
) -> Estimate:
    """Maximize likelihood times prior over the hyperparameters' logs, by trust-region Newton."""
    structure, at_start = likelihood.unknowns.structure, likelihood.evaluate(start)
    free = [position for position, name in enumerate(at_start.names) if name not in held]
    names = [at_start.names[position] for position in free]
    origin = tuple(np.log([start[name] for name in names]))

    def values_at(logs: tuple[float, ...]) -> Hyperparameters:
        return start | {name: float(np.exp(x)) for name, x in zip(names, logs, strict=True)}

    @lru_cache(maxsize=MAX_ITERATIONS + 1)
    def objective(*logs: float) -> _Objective:
        data = at_start if logs == origin else likelihood.evaluate(values_at(logs))
        priors = [_log_prior(name, x, structure) for name, x in zip(names, logs, strict=True)]
        log_density, slope, curvature = np.array(priors).T
        information = data.information[np.ix_(free, free)]
        return _Objective(
            value=-data.value - log_density.sum(),
            gradient=-data.gradient[free] - slope,
            hessian=information + np.diag(curvature),
            information=information,
        )

    def stop_when_flat(logs: np.ndarray) -> None:
        if objective(*logs).is_flat:
            raise StopIteration

    mode = optimize.minimize(
        lambda logs: objective(*logs).value,
        origin,
        jac=lambda logs: objective(*logs).gradient,
        hess=lambda logs: objective(*logs).hessian,
        method="trust-exact",
        callback=stop_when_flat,
        options={"maxiter": MAX_ITERATIONS, "max_trust_radius": 2.0},
    ).x
    return _with_uncertainty(values_at(tuple(mode)), names, objective(*mode))


def _with_uncertainty(values: Hyperparameters, names: list[str], at_mode: _Objective) -> Estimate:
    """Add Laplace's approximation: the logs' covariance is the inverse of the Hessian."""
    log_sd = np.sqrt(np.linalg.inv(at_mode.hessian).diagonal())
    invertible = at_mode.information + 1e-2 * np.eye(len(names))
    from_data_alone = np.sqrt(np.linalg.inv(invertible).diagonal())
    weak = [name for name, sd in zip(names, from_data_alone, strict=True) if sd > _UNCONSTRAINED]
    log_sds = dict(zip(names, log_sd.tolist(), strict=True))
    return Estimate(values, log_sds, at_mode.is_flat, tuple(weak))
