"""The sums behind the disaggregation, against scipy, and the sample of ruptures."""

import numpy as np
import pytest
from scipy import special, stats

from oq_nonergodic.geometry import destination, distance_and_azimuth
from oq_nonergodic.hazard.contributions import LEVEL_STEP
from oq_nonergodic.hazard.disaggregation import sampling
from oq_nonergodic.hazard.kernels.mean_curves import BinnedRuptures, Normals, add_rates


@pytest.mark.parametrize("branches", [1, 40])
@pytest.mark.parametrize("truncation", [3.0, 99.0])
@pytest.mark.parametrize("probabilities", [(), (0.7, 0.2, 0.1)])
def test_rates_and_epsilons_are_those_of_the_truncated_normal(branches, truncation, probabilities):
    random = np.random.default_rng(1)
    rate, sigma = random.uniform(0.5, 1, 6), random.uniform(0.3, 0.8, 6)
    medians = random.normal(-3, 0.5, (6, branches))
    weights = random.dirichlet(np.ones(branches), 6)
    target, factor = np.arange(6)[:, None] % 2, np.full((6, 1), 2.0)
    ruptures = BinnedRuptures(rate, np.tile(probabilities, (6, 1)), target, factor)
    sums, levels = np.zeros((2, 50)), -5 + LEVEL_STEP * np.arange(50)
    epsilons = add_rates(sums, ruptures, [Normals(medians, sigma, weights)], -5.0, truncation)

    epsilon = (levels - medians[..., None]) / sigma[:, None, None]
    chance = stats.truncnorm.sf(epsilon, -truncation, truncation)
    if probabilities:
        chance = -np.log(np.polynomial.polynomial.polyval(1 - chance, probabilities))
    rates = rate[:, None, None] * weights[..., None] * chance
    expected = 2 * np.array([rates[0::2].sum(axis=(0, 1)), rates[1::2].sum(axis=(0, 1))])
    counted = expected > 1e-4
    # Q's table is good to 1e-4. Nodes lose a median's third moment, and blur truncation's kink.
    np.testing.assert_allclose(
        sums[counted], expected[counted], rtol=1e-4 if branches == 1 else 5e-3
    )
    mean_epsilon = (rates * epsilon).sum(axis=(0, 1)) / np.maximum(rates.sum(axis=(0, 1)), 1e-300)
    both = counted.all(axis=0)
    np.testing.assert_allclose(
        (2 * epsilons)[both] / sums.sum(axis=0)[both], mean_epsilon[both], atol=5e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "truncation, probabilities",
    [(1e-9, ()), (1.0, ()), (3.0, ()), (99.0, ()), (3.0, (0.7, 0.2, 0.1)), (3.0, (1 - 1e-5, 1e-5))],
)
def test_scattered_medians_give_the_integral_over_them(truncation, probabilities):
    random = np.random.default_rng(3)
    median, sigma = random.normal(-3, 0.5, 8), random.uniform(0.3, 0.8, 8)
    scatter = np.array([0, 0.01, 0.05, 0.2, 0.4, 0.6, 0.8, 1.0])
    chances = np.tile(probabilities, (8, 1))
    chances[5] = 0  # a Poissonian rupture among the others
    ruptures = BinnedRuptures(np.ones(8), chances, np.arange(8)[:, None], np.ones((8, 1)))
    normals = Normals(median[:, None], sigma, np.ones((8, 1)), scatter)
    levels, scores = -5 + LEVEL_STEP * np.arange(70), np.linspace(-7, 7, 7001)
    density = stats.norm.pdf(scores) / stats.norm.pdf(scores).sum()
    for row in range(8):
        sums, alone = np.zeros((8, 70)), ruptures._replace(rate=np.eye(8)[row])
        epsilons = add_rates(sums, alone, [normals], -5.0, truncation)
        epsilon = (levels[:, None] - median[row] - scatter[row] * scores) / sigma[row]
        chance = special.ndtr(-epsilon) - special.ndtr(-truncation)
        chance = np.clip(chance / special.erf(truncation / np.sqrt(2)), 0, 1)
        if chances[row].any():
            chance = -np.log(np.polynomial.polynomial.polyval(1 - chance, probabilities))
        expected = chance @ density
        # The integral's own steps leave 0.4% where Q is a step. The tables round off the kink of
        # a truncated normal that hardly scatters.
        rounding = 1e-4 * expected[0] if 0 < scatter[row] < 0.05 else 1e-6
        np.testing.assert_allclose(sums[row], expected, rtol=5e-3, atol=rounding)
        counted = expected > 1e-4 * expected[0]
        mean = ((chance * epsilon) @ density)[counted] / expected[counted]
        np.testing.assert_allclose(epsilons[counted] / sums[row, counted], mean, atol=0.01)


def test_a_sample_keeps_the_hazard_of_a_model_that_it_was_not_drawn_for():
    random = np.random.default_rng(2)
    mag, rrup = random.uniform(4.5, 7.5, 200_000), 300 * np.sqrt(random.random(200_000))
    rate = 1e-5 * 10 ** (4.5 - mag)
    shares = sampling.importance(mag, rrup, rate)
    rows, stands_for = sampling.draw(shares, np.lexsort((rrup, mag.round(1))), 5000)
    median = -6 + 1.4 * mag - 1.5 * np.log(np.hypot(rrup, 8)) - 0.003 * rrup
    rates = rate * stats.norm.sf(np.arange(-6, 2.0)[:, None], median, 0.6)
    assert 4000 < len(rows) <= 5100 and rates.sum(axis=1).min() < 1e-6
    np.testing.assert_allclose(rates[:, rows] @ stands_for, rates.sum(axis=1), rtol=0.01)


def test_directions_across_the_date_line():
    lon, lat = np.array([179.5, -179.5, 179.5]), np.array([1.0, 0.0, -2.0])
    distance, azimuth = distance_and_azimuth(179.5, 0.0, lon, lat)
    np.testing.assert_allclose(distance, np.array([1, 1, 2]) * 111.195, rtol=1e-5)
    np.testing.assert_allclose(azimuth, [0, 90, 180], atol=1e-9)
    back = destination(179.5, 0.0, distance, azimuth)
    np.testing.assert_allclose(back, [[179.5, 180.5, 179.5], lat], atol=1e-9)
