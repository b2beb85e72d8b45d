"""Fractiles and motions of hazard curves."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openquake.hazardlib.stats import quantile_curve

from oq_nonergodic.hazard.curves import motions, weighted_fractiles


@given(st.integers(0, 1000), st.integers(1, 30), st.floats(0.01, 0.99))
def test_fractiles_are_the_engines(seed, count, fractile):
    random = np.random.default_rng(seed)
    values, weights = random.random((3, count)), random.dirichlet(np.ones(count))
    # The engine sorts in single precision.
    np.testing.assert_allclose(
        weighted_fractiles(values, weights, [fractile])[0],
        quantile_curve(fractile, values.T, weights),
        atol=1e-4,
    )


def test_motions_follow_a_power_law_and_are_never_extrapolated():
    levels = np.geomspace(0.01, 1, 7)
    assert motions(levels, 1e-6 * levels**-2.5, 1e-4) == pytest.approx(100**-0.4)
    assert np.isnan([motions(levels, 1e-6 * levels**-2.5, rate) for rate in (1.0, 1e-7)]).all()
    assert np.isnan(motions(levels, np.array([1, 1, 1, 0, 0, 0, 0.0]), 1e-4))


@given(st.integers(0, 1000))
def test_fractiles_are_the_engines_with_equal_values_and_weights_of_zero(seed):
    random = np.random.default_rng(seed)
    values = random.integers(0, 4, (3, 6)).astype(float)
    weights = random.multinomial(8, np.full(6, 1 / 6), 3) / 8  # so that 0.5 falls on a step
    for fractile in (0.05, 0.5, 0.84):
        expected = [quantile_curve(fractile, *row) for row in zip(values, weights, strict=True)]
        np.testing.assert_allclose(weighted_fractiles(values, weights, [fractile])[0], expected)
