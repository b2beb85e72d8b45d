"""Hyperparameters at the mode of their posterior, with their uncertainty.

The search is over x, their logarithms, and minimizes -ln p(y | x) - ln p(x).
"""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Protocol

import numpy as np
from scipy import optimize

from oq_nonergodic.inference import sigma_prior
from oq_nonergodic.inference.likelihood import LikelihoodValue
from oq_nonergodic.inference.priors import log_prior
from oq_nonergodic.model.classes import prefixes
from oq_nonergodic.model.terms import Hyperparameters, Structure

MAX_ITERATIONS = 60
#: The search ends when a Newton step would gain less than this in the log posterior.
_TOLERANCE = 2e-3
#: The data do not constrain a hyperparameter whose log they alone leave this uncertain.
_UNCONSTRAINED = 0.7


class MarginalLikelihood(Protocol):
    """ln p(y) of a structure's hyperparameters, in the space of the terms or of the records."""

    structure: Structure

    def evaluate(self, values: Hyperparameters) -> LikelihoodValue: ...


@dataclass(frozen=True)
class Estimate:
    """Hyperparameters, and for those that were estimated the standard deviation of their log.

    ``unconstrained`` names those that the data alone leave uncertain by more than a factor of 2.
    ``sigma_log_sd`` is the sd of the logarithm of sigma at large magnitudes, in a model of paths.
    If that has several tectonic classes, ``sigma_log_sds`` has it for each.
    """

    values: Hyperparameters
    log_sd: dict[str, float]
    converged: bool = True
    unconstrained: tuple[str, ...] = ()
    sigma_log_sd: float = 0.0
    sigma_log_sds: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class _Objective:
    """Minus the log posterior at one x. ``information`` is the data's part of its ``hessian``.

    ``sigma_slopes`` has the gradient of ln sigma at large magnitudes, with axes (class, x).
    """

    value: float
    gradient: np.ndarray
    hessian: np.ndarray
    information: np.ndarray
    sigma_slopes: np.ndarray

    @property
    def gain(self) -> float:
        """What a Newton step would gain: gradient' hessian^-1 gradient / 2."""
        return float(self.gradient @ np.linalg.solve(self.hessian, self.gradient)) / 2


def estimate(
    likelihood: MarginalLikelihood,
    start: Hyperparameters,
    held: Collection[str] = (),
    tolerance: float = _TOLERANCE,
    frequency: float = 1.0,
    sigma: float | None = None,
) -> Estimate:
    """Maximize likelihood times prior over the hyperparameters' logs, by trust-region Newton.

    ``sigma`` is the median of a further prior, on sigma at large magnitudes: see `sigma_prior`.
    """
    structure, at_start = likelihood.structure, likelihood.evaluate(start)
    free = [position for position, name in enumerate(at_start.names) if name not in held]
    names = [at_start.names[position] for position in free]
    origin = tuple(np.log([start[name] for name in names]))
    classes = prefixes(structure)
    precision = np.array([sigma_prior.log_sd_of(name) ** -2 if sigma else 0 for name in classes])

    def values_at(logs: tuple[float, ...]) -> Hyperparameters:
        return start | {name: float(np.exp(x)) for name, x in zip(names, logs, strict=True)}

    @lru_cache(maxsize=MAX_ITERATIONS + 1)
    def objective(*logs: float) -> _Objective:
        data = at_start if logs == origin else likelihood.evaluate(values_at(logs))
        priors = [
            log_prior(name, x, structure, frequency) for name, x in zip(names, logs, strict=True)
        ]
        log_density, slope, curvature = np.array(priors).T
        information = data.information[np.ix_(free, free)]
        sigmas = [
            sigma_prior.ln_large_sigma(structure, values_at(logs), names, prefix)
            for prefix in classes.values()
        ]
        ln_sigma, sigma_slopes = map(np.array, zip(*sigmas, strict=True))
        excess = ln_sigma - np.log(sigma or 1.0)
        return _Objective(
            value=-data.value - log_density.sum() + precision @ excess**2 / 2,
            gradient=-data.gradient[free] - slope + (precision * excess) @ sigma_slopes,
            hessian=information
            + np.diag(curvature)
            + np.einsum("c,cij->ij", precision, sigma_slopes[:, :, None] * sigma_slopes[:, None]),
            information=information,
            sigma_slopes=sigma_slopes,
        )

    def stop_when_flat(logs: np.ndarray) -> None:
        if objective(*logs).gain < tolerance:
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
    at_mode = objective(*mode)
    found = _with_uncertainty(values_at(tuple(mode)), names, at_mode, tolerance)
    if not structure.locates_records:
        return found
    sds = {
        name: float(np.sqrt(slope @ np.linalg.solve(at_mode.hessian, slope)))
        for name, slope in zip(classes, at_mode.sigma_slopes, strict=True)
    }
    by_class = sds if structure.classes else {}
    return replace(found, sigma_log_sd=sds[structure.tectonic_class], sigma_log_sds=by_class)


def _with_uncertainty(
    values: Hyperparameters, names: list[str], at_mode: _Objective, tolerance: float
) -> Estimate:
    """Add Laplace's approximation: the logs' covariance is the inverse of the Hessian."""
    log_sd = np.sqrt(np.linalg.inv(at_mode.hessian).diagonal())
    invertible = at_mode.information + 1e-2 * np.eye(len(names))
    from_data_alone = np.sqrt(np.linalg.inv(invertible).diagonal())
    weak = [name for name, sd in zip(names, from_data_alone, strict=True) if sd > _UNCONSTRAINED]
    log_sds = dict(zip(names, log_sd.tolist(), strict=True))
    return Estimate(values, log_sds, at_mode.gain < tolerance, tuple(weak))
