"""Draws of the user's own site terms, which are independent of the model's terms."""

import numpy as np

from oq_nonergodic.building.plan import Plan
from oq_nonergodic.building.site_scores import site_scores
from oq_nonergodic.fitted.term_space.sampling import correlated_noise
from oq_nonergodic.model import correlation


def site_noise(plan: Plan, names: list[str], generator: np.random.Generator) -> np.ndarray:
    """Return standard normal draws with axes (IMT, site, realization).

    Between IMTs they are correlated as the model's site-specific term is. Draws that other tables
    share must not depend on the model, and are stratified for those that have no other terms.
    """
    shape = len(plan.sites), plan.realizations
    if plan.shares_site_terms:
        weights = np.full(plan.realizations, 1 / plan.realizations)
        return site_scores(
            weights, 0 * weights, names, shape[0], plan.options.seed, plan.correlated
        )
    return correlated_noise(plan.between_imts("station", names), shape, generator)


def between_site_terms(plan: Plan, names: list[str]) -> np.ndarray:
    """Return the correlation between IMTs of `site_noise`."""
    if plan.shares_site_terms and plan.correlated:
        return correlation.matrix({}, "station", names)
    return plan.between_imts("station", names)


def draw_known_site_terms(plan: Plan, generator: np.random.Generator) -> np.ndarray:
    """Return draws of `Plan.known_site_terms`, with axes (sampled IMT, site, realization)."""
    mean, sd = plan.known_site_terms[..., None].astype(np.float32)
    if plan.options.nine_branches:  # their variance goes to sigma, through the exact moments
        return mean.repeat(plan.realizations, axis=-1)
    if (plan.options.keep_total_variance or plan.shares_site_terms) and sd.any():  # drawn again
        return mean + repeatable_deviations(plan, plan.sampled_imts)
    return mean + sd * site_noise(plan, plan.sampled_imts, generator)


def repeatable_deviations(plan: Plan, names: list[str]) -> np.ndarray:
    """Return the site terms' deviations, the same at every call: (IMT, site, realization)."""
    assert plan.own_site_terms is not None
    _, sd = plan.own_site_terms.at(names)
    return sd[..., None] * site_noise(plan, names, np.random.default_rng([plan.options.seed, 1]))
