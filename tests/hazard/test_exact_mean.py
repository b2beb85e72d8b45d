"""The mean over a normal adjustment, against numerical integration of scipy's truncated normal."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from oq_nonergodic.hazard.kernels.batches import Batch, Occurrence

SCORES = np.linspace(-8, 8, 4001)
WEIGHTS = stats.norm.pdf(SCORES) / stats.norm.pdf(SCORES).sum()


def chances(levels, median, sigma, sd, truncation):
    """Return one rupture's chances of exceedance, with axes (level, score)."""
    epsilon = (levels[:, None] - median - sd * SCORES) / sigma
    cut = stats.norm.sf(truncation)
    return np.clip((stats.norm.sf(epsilon) - cut) / (1 - 2 * cut), 0, 1)


@given(st.integers(0, 1000), st.sampled_from([0.5, 2, 3, 4, 6, 99]))
def test_the_kernel_truncates_sigma_and_not_the_epistemic_sd(seed, truncation):
    random, site = np.random.default_rng(seed), np.array([0, 0, 1])
    sigma, sd, rate = random.uniform(0.2, 0.8, (3, 3))
    levels, medians = np.linspace(-5, 2, 15), random.uniform(-3, 0, (2, 3))
    batch = Batch(site, Occurrence.poissonian(rate), levels, float(truncation))
    by_rupture = [
        [
            rate[i] * chances(levels, own[i], sigma[i], sd[i], truncation) @ WEIGHTS
            for own in medians
        ]
        for i in range(3)
    ]
    expected = [np.add(*by_rupture[:2]), by_rupture[2]]
    # Linear interpolation errs most in the far tail, where 0.5% of a rate is 0.05% of a motion.
    np.testing.assert_allclose(batch.mean_counts(medians, sigma, sd), expected, 5e-3, 1e-8)


@pytest.mark.parametrize(
    ("sigma", "sd", "truncation"), [(0.6, 0.4, 1e-9), (0, 0.4, 99), (0.4, 0, 99)]
)
def test_without_one_of_the_two_scatters_the_other_is_normal(sigma, sd, truncation):
    levels = np.linspace(-3, 1.6, 24)
    batch = Batch(np.zeros(1, int), Occurrence.poissonian(np.ones(1)), levels, truncation)
    counts = batch.mean_counts(np.zeros((1, 1)), np.array([sigma]), np.array([sd]))
    np.testing.assert_allclose(counts[0, 0], stats.norm.sf(levels / 0.4), rtol=1e-3)


def test_a_rupture_that_is_not_poissonian_averages_its_rate_and_not_its_chance():
    levels, probabilities = np.linspace(-2, 2.5, 10), np.array([[0.2, 0.8]])
    batch = Batch(np.zeros(1, int), Occurrence.of(probabilities), levels, 3.0)
    counts = batch.mean_counts(np.zeros((1, 1)), np.array([0.4]), np.array([0.5]))
    expected = -np.log1p(-0.8 * chances(levels, 0, 0.4, 0.5, 3)) @ WEIGHTS
    np.testing.assert_allclose(counts[0, 0], expected, rtol=1e-3)
