"""The binned rates of exceedance, against the truncated normal."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from oq_nonergodic.engine.fast import context_maker


@given(
    st.integers(0, 1000),
    st.sampled_from([1e-9, 0.3, 1, 2, 3, 4.5, 8, 99]),
    st.sampled_from([1e-4, 0.05, 0.3, 0.6, 1.5]),
    st.sampled_from([1, 7, 400]),
)
def test_kernel_equals_the_truncated_normal(seed, truncation, sigma, count):
    random = np.random.default_rng(seed)
    levels, site = np.linspace(-7, 1, 30), random.integers(2, size=count)
    mean, rate = random.uniform(-9, 2, count), 10 ** random.uniform(-6, -2, count)
    values, entry = random.normal(0, 0.5, (3, 5)).astype("f4"), random.integers(5, size=(count, 2))
    weight, sigmas = random.random((count, 2)), sigma * random.choice([1, 1.2], count)
    out = np.zeros((2, 3, 30))
    context_maker._Batch(site, np.argsort(site), rate, levels, truncation).add_all(
        out, mean, sigmas, entry, weight, values
    )
    median = mean + (values[:, entry] * weight).sum(axis=2)
    chance = stats.truncnorm.sf((levels[:, None, None] - median) / sigmas, -truncation, truncation)
    expected = np.array([(chance @ (rate * (site == s))).T for s in (0, 1)])
    np.testing.assert_allclose(out, expected, rtol=3e-4, atol=1e-11)


@pytest.mark.parametrize(("truncation", "at_worst"), [(3, 3.1e-4), (5, 1.2e-3), (99, 3e-4)])
def test_one_ruptures_error_is_what_the_method_states(truncation, at_worst):
    epsilon = np.linspace(-7, min(truncation, 8.4), 10_000, endpoint=False)
    site, nothing = np.arange(len(epsilon)), np.zeros((len(epsilon), 0))
    for first_level in np.linspace(-1, -1.025, 6):  # which moves the bins' edges
        levels, out = np.array([first_level, 0]), np.zeros((len(site), 1, 2))
        ones, no_values = np.ones(len(site)), np.zeros((1, 1), "f4")
        batch = context_maker._Batch(site, site, ones, levels, truncation)
        batch.add_all(out, -epsilon, ones, nothing.astype(int), nothing, no_values)
        error = np.abs(out[:, 0, 1] / stats.truncnorm.sf(epsilon, -truncation, truncation) - 1)
        assert error[epsilon < min(truncation - 0.1, 6)].max() < 1e-4
        assert error.max() < at_worst
