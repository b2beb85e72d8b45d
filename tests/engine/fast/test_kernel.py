"""The binned rates of exceedance, against the truncated normal."""

import numpy as np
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
