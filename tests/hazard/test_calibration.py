"""Calibration on made-up ruptures, against closed forms and plain Monte Carlo."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from oq_nonergodic.hazard.calibration.importance import thinned
from oq_nonergodic.hazard.calibration.shifts import shifts
from oq_nonergodic.hazard.calibration.site_hazard import SiteHazard

RATE, MEDIAN = np.geomspace(2e-2, 1e-4, 12), np.linspace(-4, -1, 12)
SD = np.linspace(0.4, 0.55, 12)
CORRELATION = 0.5 + 0.5 * np.exp(-np.abs(np.subtract.outer(range(12), range(12))) / 3)
#: Three classes of sigma.
SIGMAS, CLASSES = np.array([0.5, 0.55, 0.6]), np.repeat([0, 1, 2], [17, 66, 17])
LEVELS = np.linspace(-7, 4, 45)


def scores(generator, count=100):
    return generator.standard_normal((count, 12)) @ np.linalg.cholesky(CORRELATION).T


def hazard_of(z, weights=None, gain=1.0, served=(1, 1, 1)):
    each = np.ones((3, 12))
    weights = np.full(100, 0.01) if weights is None else weights
    moments = np.outer(served, RATE), MEDIAN * each, SD * each, SIGMAS[:, None] * each, gain * each
    return SiteHazard(*moments, np.ones(12), MEDIAN + SD * z, weights, CLASSES, 99.0)


def curves(medians, classes=CLASSES):
    return ndtr((medians[:, None] - LEVELS[:, None]) / SIGMAS[classes, None, None]) @ RATE


def motion(curve, rate):
    return np.interp(-np.log(rate), -np.log(curve + 1e-300), LEVELS)


def exact_motion(rate, weights):
    total, by_class = np.hypot(SIGMAS[:, None], SD), np.bincount(CLASSES, weights)
    return brentq(lambda y: by_class @ ndtr((MEDIAN - y) / total) @ RATE - rate, -9, 9)


@pytest.mark.parametrize("count", [5, 40, 200])
def test_a_thinned_sample_keeps_a_sum_that_follows_the_importance(count):
    importance = np.random.default_rng(count).lognormal(0, 2, 500) * (np.arange(500) % 7 > 0)
    chosen, stands_for = thinned(importance, count)
    assert len(chosen) == count
    assert importance[chosen] @ stands_for == pytest.approx(importance.sum())
    assert stands_for.min() >= 1
    assert set(np.flatnonzero(importance > importance.sum() / count)) <= set(chosen)


@pytest.mark.parametrize("is_even", [True, False])
def test_the_mean_is_the_closed_forms_whatever_the_seed(is_even):
    weights = np.ones(100) if is_even else 1.0 + CLASSES
    weights /= weights.sum()
    for seed in range(4):
        hazard = hazard_of(scores(np.random.default_rng(seed)), weights)
        mean = weights @ curves(hazard.ln_medians + shifts(hazard)[:, None])
        for rate in (1e-3, 1e-4, 1e-5, 1e-6):  # plain draws have an sd of 0.05 to 0.1
            assert motion(mean, rate) == pytest.approx(exact_motion(rate, weights), abs=0.03)


@pytest.mark.slow
def test_the_fractiles_are_steady_and_those_of_many_plain_draws():
    generator, fractiles = np.random.default_rng(0), [0.16, 0.5, 0.84]

    def at_rates(rates):
        by_fractile = np.quantile(rates, fractiles, axis=0, method="hazen")
        return [[motion(curve, rate) for rate in (1e-3, 1e-6)] for curve in by_fractile]

    truth = at_rates(curves(MEDIAN + SD * scores(generator, 20_000), CLASSES.repeat(200)))
    hazards = [hazard_of(scores(generator)) for _ in range(20)]
    found = [at_rates(curves(x.ln_medians + shifts(x)[:, None])) for x in hazards]
    assert np.std(found, axis=0, ddof=1).max() < 0.03
    assert np.abs(np.mean(found, axis=0) - truth).max() < 0.02  # three sds of both averages


@pytest.mark.slow
def test_two_imts_keep_their_correlation_and_each_rupture_its_sd():
    generator, first, second = np.random.default_rng(1), [], []
    for _ in range(20):
        z = scores(generator)
        for found, own in ((first, z), (second, 0.8 * z + 0.6 * scores(generator))):
            found += list(own + shifts(hazard_of(own))[:, None] / SD)
    first, second = np.array(first), np.array(second)
    correlations = [np.corrcoef(x, y)[0, 1] for x, y in zip(first.T, second.T, strict=True)]
    # 2,000 draws give a correlation of 0.8 to 0.008, and an sd to 1.6%.
    np.testing.assert_allclose(correlations, 0.8, atol=0.03)
    np.testing.assert_allclose(first.std(axis=0), 1, atol=0.05)
    np.testing.assert_allclose(np.corrcoef(first.T), CORRELATION, atol=0.06)


def test_a_shift_makes_up_for_its_gain_and_spares_other_models():
    z = scores(np.random.default_rng(0))
    np.testing.assert_allclose(shifts(hazard_of(z, gain=0.5)), 2 * shifts(hazard_of(z)))
    found = shifts(hazard_of(z, served=(0, 1, 1)))
    assert not found[CLASSES == 0].any()
    assert 0 < found[CLASSES > 0].std() < 0.2
    assert not shifts(hazard_of(z, served=(1, 0, 0))).any()


@pytest.mark.parametrize(
    "rate, median, truncation, least",
    [([0.1], [-2], 3, 0.975), ([1e-2, 2e-6], [-4, -1], 2, 0.975), ([0.1, 1e-6], [-4, -1], 3, 0.95)],
)
def test_few_truncated_ruptures_leave_each_realization_near_its_draw(
    rate, median, truncation, least
):
    """The mean curve of the draws then ends before the exact one does, or crosses a plateau."""
    each, generator = np.ones((1, len(rate))), np.random.default_rng(0)
    moments = rate * each, median * each, 0.45 * each, 0.5 * each, each, each[0]
    correlation = 0.5 + 0.5 * np.eye(len(rate))
    for _ in range(8):
        z = generator.standard_normal((100, len(rate))) @ np.linalg.cholesky(correlation).T
        strata = ndtri((z.mean(axis=1).argsort().argsort() + 0.5) / 100)
        z += (np.sqrt(correlation.mean()) * strata - z.mean(axis=1))[:, None]
        draws = median + 0.45 * z, np.full(100, 0.01), np.zeros(100, int)
        moved = z + shifts(SiteHazard(*moments, *draws, float(truncation)))[:, None] / 0.45
        # Its correlation with any other IMT or site falls by this factor.
        assert np.corrcoef(z[:, 0], moved[:, 0])[0, 1] > least
