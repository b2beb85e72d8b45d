"""Sung and Abrahamson's two regressions: first the spatial terms, then the cells."""

import numpy as np

from oq_nonergodic.inference.estimation import Estimate, estimate
from oq_nonergodic.inference.likelihood import Likelihood
from oq_nonergodic.inference.posterior import Posterior
from oq_nonergodic.inference.statistics import SufficientStatistics
from oq_nonergodic.model.covariates import RAY_LENGTH
from oq_nonergodic.model.network import Network, block_columns
from oq_nonergodic.model.terms import CELL, Hyperparameters, Structure, Term


def _is_attenuation(term: Term) -> bool:
    return term.index == CELL or term.covariate == RAY_LENGTH


def first_step_terms(structure: Structure) -> tuple[Term, ...]:
    """Return the terms of the first regression (their eq. 9)."""
    return tuple(term for term in structure.terms if not _is_attenuation(term))


def second_step_terms(structure: Structure) -> tuple[Term, ...]:
    """Return the terms of the second regression (their eq. 18)."""
    return tuple(
        term
        for term in structure.terms
        if _is_attenuation(term) or term.site_specific or not term.repeatable
    )


def solve_first_step(
    structure: Structure, network: Network, data: SufficientStatistics, values: Hyperparameters
) -> tuple[Posterior, SufficientStatistics]:
    """Return the first posterior, and the statistics of the residuals that it leaves (eq. 17)."""
    posterior = Posterior.of(structure, network, first_step_terms(structure), data, values)
    effects, columns = np.zeros(len(data.moment)), block_columns(structure, network)
    for term in posterior.unknowns.terms:
        if term not in second_step_terms(structure):
            effects[columns[term.block]] += posterior.mean(term, network)
    return posterior, data.minus(effects)


def _kernel_hyperparameters(structure: Structure) -> set[str]:
    return {name for term in structure.terms if term.spatial for name in (term.sd, term.length)}


def estimate_first_step(
    structure: Structure, network: Network, data: SufficientStatistics, held: Hyperparameters
) -> Estimate:
    """Estimate the first regression's independent terms and phi, holding its spatial kernels."""
    likelihood = Likelihood(structure, network, first_step_terms(structure), data)
    return estimate(likelihood, held, _kernel_hyperparameters(structure))


def estimate_both_steps(
    structure: Structure, network: Network, data: SufficientStatistics, start: Hyperparameters
) -> tuple[Estimate, Hyperparameters]:
    """Return the final estimate, and the hyperparameters of the first regression."""
    first = estimate(Likelihood(structure, network, first_step_terms(structure), data), start)
    _, remainder = solve_first_step(structure, network, data, first.values)
    second_likelihood = Likelihood(structure, network, second_step_terms(structure), remainder)
    second = estimate(second_likelihood, first.values)
    kernels = _kernel_hyperparameters(structure)
    weak_kernels = [name for name in first.unconstrained if name in kernels]
    final = Estimate(
        values=second.values,
        log_sd=first.log_sd | second.log_sd,
        converged=first.converged and second.converged,
        unconstrained=(*weak_kernels, *second.unconstrained),
    )
    return final, first.values
