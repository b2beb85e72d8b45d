"""Giving the realizations the uncertainty of a model's sigma at large magnitudes.

A sixth of the realizations take a low sigma, a sixth a high one, and the rest a central one. Those
are the weights of the three-point Gauss-Hermite rule. With x_c a class's score, of mean 0 and
variance 1 over the realizations, and s the model's sd of ln sigma, the factor on tau and phi is

    f_c = exp(t s x_c) / sqrt(mean of exp(2 t s x) over the realizations),

where t rises linearly from 0 at M 4 to 1 at M 6. So ln f has the sd t s, and f^2 the mean 1.
"""

from dataclasses import replace

import numpy as np

from oq_nonergodic import imts
from oq_nonergodic.building import model_sigma
from oq_nonergodic.building.plan import Plan
from oq_nonergodic.building.table_imts.direct import sds_at_table_imts
from oq_nonergodic.hazard import balancing
from oq_nonergodic.interpolation import linear_weights
from oq_nonergodic.model.magnitudes import LARGE, SMALL
from oq_nonergodic.tables.sigma_classes import SigmaClasses
from oq_nonergodic.tables.table import Table

_MAGNITUDES = np.linspace(SMALL, LARGE, 9)
_CLASSES = 3
#: Sets the random deal of the classes apart from the draws of the terms.
_STREAM = 2


def with_sigma_classes(table: Table, plan: Plan) -> Table:
    """Return the table with its classes.

    It has none if sigma is the user's or is taken as known, or with fewer realizations than
    classes.
    """
    log_sd = np.array([plan.model.fits[imt].estimate.sigma_log_sd for imt in plan.sampled_imts])
    if plan.given_sigma or not log_sd.any() or plan.realizations < _CLASSES:
        return table
    counts, scores = class_scores(plan.realizations)
    squares = squared_factors(counts, scores, _period_weights(plan) @ log_sd)
    generator = np.random.default_rng([plan.options.seed, _STREAM])
    dealt = generator.permutation(np.repeat(np.arange(_CLASSES, dtype=np.int8), counts))
    classes = SigmaClasses(
        of_realization=balancing.balanced(dealt, scores, balancing.hazard_shares(table)),
        magnitudes=_MAGNITUDES,
        tau=np.sqrt(squares),
        phi=np.sqrt(1 + _share_of_phi(plan) * (squares - 1)),
    )
    return replace(table, sigma=replace(table.sigma, classes=classes))


def class_scores(realizations: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the number of realizations in each class, and its score x."""
    outer = max(1, round(realizations / 6))
    counts = np.array([outer, realizations - 2 * outer, outer])
    return counts, np.array([-1, 0, 1]) * np.sqrt(realizations / (2 * outer))


def squared_factors(counts: np.ndarray, scores: np.ndarray, log_sd: np.ndarray) -> np.ndarray:
    """Return f^2 with axes (class, IMT, magnitude), from each IMT's s."""
    taper = (_MAGNITUDES - SMALL) / (LARGE - SMALL)
    squares = np.exp(2 * scores[:, None, None] * log_sd[:, None] * taper)
    return squares / np.average(squares, axis=0, weights=counts)


def _period_weights(plan: Plan) -> np.ndarray:
    """Return the weights that interpolate and average, with axes (IMT, sampled IMT).

    A response spectrum from Fourier terms reads them at its oscillator's frequency.
    """
    route, sampled = plan.route, plan.sampled_imts
    if plan.rvt is None:
        return route.averaging @ route.interpolation
    frequencies = np.log([imts.frequency(imt) for imt in sampled])
    oscillators = -np.log([imts.period(imt) for imt in route.ordinates])
    return route.averaging @ linear_weights(frequencies, oscillators)


def _share_of_phi(plan: Plan) -> np.ndarray | float:
    """Return the share of phi^2 that is not the site-specific term's: (IMT, magnitude)."""
    if not plan.site_term_in_sigma:
        return 1.0
    at = plan.model, plan.sampled_imts, _MAGNITUDES
    phi, site = (
        _period_weights(plan) @ sds if plan.rvt else sds_at_table_imts(plan, sds)[:, 0]
        for sds in (model_sigma.aleatory_sds(*at)[1], model_sigma.site_specific_sds(*at))
    )
    return phi**2 / (phi**2 + site**2)
