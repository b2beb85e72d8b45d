"""Draws of the user's own site terms, which are independent of the model's terms."""

import numpy as np

from oq_nonergodic.building.plan import Plan
from oq_nonergodic.fitted.term_space.sampling import correlated_noise


def site_noise(plan: Plan, names: list[str], generator: np.random.Generator) -> np.ndarray:
    """Return standard normal draws with axes (IMT, site, realization).

    Between IMTs they are correlated as the model's site-specific term is.
    """
    shape = len(plan.sites), plan.realizations
    return correlated_noise(plan.between_imts("station", names), shape, generator)


def draw_known_site_terms(plan: Plan, generator: np.random.Generator) -> np.ndarray:
    """Return draws of `Plan.known_site_terms`, with axes (sampled IMT, site, realization)."""
    mean, sd = plan.known_site_terms[..., None].astype(np.float32)
    if plan.options.nine_branches:  # their variance goes to sigma, through the exact moments
        return mean.repeat(plan.realizations, axis=-1)
    return mean + sd * site_noise(plan, plan.sampled_imts, generator)
