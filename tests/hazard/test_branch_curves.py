"""The binned rates of exceedance, against the truncated normal."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from oq_nonergodic.hazard.kernels import batches
from oq_nonergodic.hazard.kernels.batches import Adjustments, Batch, Occurrence


@given(
    st.integers(0, 1000),
    st.sampled_from([1e-9, 0.3, 1, 2, 3, 4.5, 8, 99]),
    st.sampled_from([1e-4, 0.05, 0.3, 0.6, 1.5]),
    st.sampled_from([1, 7, 400]),
)
def test_kernel_equals_the_truncated_normal(seed, truncation, sigma, count):
    random = np.random.default_rng(seed)
    levels, site = np.linspace(-7, 1, 30), np.sort(random.integers(2, size=count))
    mean, rate = random.uniform(-9, 2, (2, count)), 10 ** random.uniform(-6, -2, count)
    values, entry = random.normal(0, 0.5, (3, 5)).astype("f4"), random.integers(5, size=(count, 2))
    weight, sigmas = random.random((count, 2)), sigma * random.choice([1, 1.2], count)
    batch = Batch(site, Occurrence.poissonian(rate), levels, float(truncation))
    counts = batch.counts(mean, sigmas, Adjustments(entry, weight, values))
    median = mean[:, None] + (values[:, entry] * weight).sum(axis=2)
    epsilon = (levels[:, None] - median[:, :, None]) / sigmas
    chance = stats.truncnorm.sf(epsilon, -truncation, truncation)
    expected = [chance @ (rate * (site == s)) for s in range(site[-1] + 1)]
    np.testing.assert_allclose(counts, expected, rtol=3e-4, atol=1e-11)


@given(st.integers(0, 1000), st.sampled_from([2, 3, 6]), st.sampled_from([3.0, 99.0]))
def test_ruptures_that_are_not_poissonian_add_minus_ln_of_no_exceedance(seed, outcomes, truncation):
    random, count, levels = np.random.default_rng(seed), 500, np.linspace(-5, 1, 12)
    some = 10 ** random.uniform(-7, -0.4, (count, 1))
    some = some ** np.arange(1, outcomes) * random.uniform(0.2, 1, (count, outcomes - 1))
    probabilities = np.column_stack([1 - some.sum(axis=1), some])
    site, mean = np.sort(random.integers(100, size=count)), random.uniform(-4, 0, (1, count))
    batch = Batch(site, Occurrence.of(probabilities), levels, truncation)
    counts = batch.counts(mean, np.full(count, 0.6), Adjustments.none(count))[:, 0, 0]
    chance = stats.truncnorm.sf((levels[:, None] - mean) / 0.6, -truncation, truncation)
    none_exceeds = (probabilities * (1 - chance[..., None]) ** np.arange(outcomes)).sum(axis=2)
    expected = -np.log(none_exceeds) @ (site[:, None] == np.arange(site[-1] + 1))
    assert 0 < batch.occurrence.irregular.sum() < count
    np.testing.assert_allclose(counts, expected.T, rtol=4e-4, atol=1e-11)


def test_one_rupture_alone_has_its_chance_to_seven_digits():
    epsilon = np.linspace(-7, 8.4, 250)
    batch = Batch(np.arange(250), Occurrence.poissonian(np.ones(250)), np.zeros(1), 99.0)
    counts = batch.counts(-epsilon[None], np.ones(250), Adjustments.none(250))
    assert len(epsilon) < batches._FEWEST_FOR_BINS
    np.testing.assert_allclose(counts.ravel(), stats.norm.sf(epsilon), rtol=1e-7)


@pytest.mark.parametrize(("truncation", "at_worst"), [(3, 3.1e-4), (5, 1.2e-3), (99, 3e-4)])
def test_one_ruptures_error_is_what_the_method_states(truncation, at_worst):
    epsilon = np.linspace(-7, min(truncation, 8.4), 10_000, endpoint=False)
    site, ones = np.arange(len(epsilon)), np.ones(len(epsilon))
    for first_level in np.linspace(-1, -1.025, 6):  # which moves the bins' edges
        levels = np.array([first_level, 0])
        batch = Batch(site, Occurrence.poissonian(ones), levels, float(truncation))
        counts = batch.counts(-epsilon[None], ones, Adjustments.none(len(site)))[:, 0, 0, 1]
        error = np.abs(counts / stats.truncnorm.sf(epsilon, -truncation, truncation) - 1)
        assert error[epsilon < min(truncation - 0.1, 6)].max() < 1e-4
        assert error.max() < at_worst


@given(
    st.integers(0, 1000),
    st.sampled_from([1e-9, 0.3, 2, 3, 4.5, 99]),
    st.sampled_from([1e-4, 0.3, 0.6, 1.5]),
    st.sampled_from([1, 16, 37]),
)
def test_a_map_equals_the_truncated_normal(seed, truncation, sigma, level_count):
    random, count = np.random.default_rng(seed), 200
    levels, site = np.sort(random.uniform(-7, 1, level_count)), np.arange(count) // 50
    mean, rate = random.uniform(-12, 4, (2, count)), 10 ** random.uniform(-4, -2, count)
    values, entry = random.normal(0, 0.5, (9, 5)).astype("f4"), random.integers(5, size=(count, 2))
    weight, sigmas = random.random((count, 2)), sigma * random.choice([1, 1.2], count)
    sigmas[0] = 0.77  # too rare for a series
    batch = Batch(site, Occurrence.poissonian(rate), levels, float(truncation))
    counts = batch.counts(mean, sigmas, Adjustments(entry, weight, values))
    median = mean[:, None] + (values[:, entry] * weight).sum(axis=2)
    epsilon = (levels[:, None] - median[:, :, None]) / sigmas
    rates = rate[:, None] * (site[:, None] == np.arange(4))
    # Single precision moves a median by up to 1e-5 of sigma, which matters only at the truncation.
    least, most = (
        np.moveaxis(stats.truncnorm.sf(epsilon + moved, -truncation, truncation) @ rates, -1, 0)
        for moved in (1e-5, -1e-5)
    )
    assert (counts >= least * (1 - 3e-4) - 1e-11).all()
    assert (counts <= most * (1 + 3e-4) + 1e-11).all()
