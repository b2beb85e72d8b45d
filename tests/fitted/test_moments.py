"""The moments of a cell that is cut at its limit."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from oq_nonergodic.fitted.term_space.moments import cut_normal


@given(st.floats(-2, 2), st.floats(0.1, 2), st.floats(-2, 2))
def test_cut_normal_equals_numerical_moments(mean, sd, limit):
    values = np.minimum(stats.norm.ppf((np.arange(200_000) + 0.5) / 200_000, mean, sd), limit)
    found = cut_normal(np.array(mean), np.array(sd**2), limit)
    assert found[:2] == pytest.approx((values.mean(), values.var()), abs=1e-3)
