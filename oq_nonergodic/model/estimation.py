"""Hyperparameters at the mode of their posterior, with their uncertainty."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import optimize

from oq_nonergodic.geometry import KM_PER_DEGREE
from oq_nonergodic.model.likelihood import Likelihood
from oq_nonergodic.model.terms import PHI, Hyperparameters, Structure, Term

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
    """Hyperparameters, and for those that were estimated the standard deviation of their log."""

    values: Hyperparameters
    log_sd: dict[str, float]
    converged: bool = True
    unconstrained: tuple[str, ...] = ()


def _degree(structure: Structure) -> float:
    return KM_PER_DEGREE if structure.metric == "km" else 1.0


def starting_values(structure: Structure) -> Hyperparameters:
    """Return typical hyperparameters. Those of the constants are never changed."""
    values = {PHI: _TYPICAL_PHI}
    for term in structure.terms:
        values[term.sd] = term.scale
        if term.spatial:
            values[term.length] = 0.3 * _degree(structure)
    return values


def _log_prior(name: str, log: float, structure: Structure) -> tuple[float, float, float]:
    """Return the log density of a hyperparameter's log, its slope, and minus its curvature."""
    owner: dict[str, Term] = {key: t for t in structure.terms for key in (t.sd, t.length)}
    term = owner.get(name)
    if term and name == term.length:
        pull = _LENGTH_SCALE * _degree(structure) * np.exp(-log)
        return -_LENGTH_SHAPE * log - pull, pull - _LENGTH_SHAPE, pull
    if term and term.spatial:
        pull = _VARIANCE_RATE * np.exp(2 * log)
        return 2 * log - pull, 2 - 2 * pull, 4 * pull
    offset = (log - np.log(term.scale if term else _TYPICAL_PHI)) / _LOG_SD
    return -(offset**2) / 2, -offset / _LOG_SD, 1 / _LOG_SD**2


def estimate(
    likelihood: Likelihood, start: Hyperparameters, held: Collection[str] = ()
) -> Estimate:
    """Maximize likelihood times prior over the hyperparameters' logs, by trust-region Newton."""
    structure, first = likelihood.layout.structure, likelihood.evaluate(start)
    free = [position for position, name in enumerate(first.names) if name not in held]
    names = [first.names[position] for position in free]
    origin = tuple(np.log([start[name] for name in names]))

    def values_at(logs: tuple[float, ...]) -> Hyperparameters:
        return {**start, **{name: float(np.exp(x)) for name, x in zip(names, logs, strict=True)}}

    @lru_cache(maxsize=MAX_ITERATIONS + 1)
    def objective(logs: tuple[float, ...]) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        found = first if logs == origin else likelihood.evaluate(values_at(logs))
        priors = [_log_prior(name, x, structure) for name, x in zip(names, logs, strict=True)]
        density, slope, curvature = np.array(priors).T
        information = found.information[np.ix_(free, free)]
        gradient = -found.gradient[free] - slope
        return -found.value - density.sum(), gradient, information + np.diag(curvature), information

    def gain(logs: np.ndarray) -> float:
        _, gradient, hessian, _ = objective(tuple(logs))
        return float(gradient @ np.linalg.solve(hessian, gradient)) / 2

    def stop_when_flat(logs: np.ndarray) -> None:
        if gain(logs) < _TOLERANCE:
            raise StopIteration

    best = optimize.minimize(
        lambda logs: objective(tuple(logs))[:2],
        origin,
        jac=True,
        hess=lambda logs: objective(tuple(logs))[2],
        method="trust-exact",
        callback=stop_when_flat,
        options={"maxiter": MAX_ITERATIONS, "max_trust_radius": 2.0},
    ).x
    _, _, hessian, information = objective(tuple(best))
    log_sd = np.sqrt(np.linalg.inv(hessian).diagonal())
    data_alone = np.sqrt(np.linalg.inv(information + 1e-2 * np.eye(len(names))).diagonal())
    return Estimate(
        values_at(tuple(best)),
        dict(zip(names, log_sd.tolist(), strict=True)),
        gain(best) < _TOLERANCE,
        tuple(name for name, sd in zip(names, data_alone, strict=True) if sd > _UNCONSTRAINED),
    )
