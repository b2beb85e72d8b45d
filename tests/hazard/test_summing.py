"""A site's sums by bin, from distributions that no GSIM computed."""

import numpy as np
from scipy import special, stats

from oq_nonergodic import read_table
from oq_nonergodic.hazard.contributions import LEVEL_STEP
from oq_nonergodic.hazard.disaggregation.branches import PlainGsim, SampleInTable, WeightedBranches
from oq_nonergodic.hazard.disaggregation.sampling import RuptureSample
from oq_nonergodic.hazard.disaggregation.summing import SiteSums
from oq_nonergodic.hazard.distribution import Postprocessing, Prediction, TableBranches
from oq_nonergodic.tables.lookup import look_up
from tests.helpers import context, make_table


def test_each_scenario_has_its_ruptures_rates_on_both_curves(tmp_path):
    ruptures, rate = context(mag=[5.2, 6.7], rrup=[12.0, 45.0]), np.array([1e-2, 1e-3])
    sample = RuptureSample(ruptures, np.zeros(2, int), rate, np.zeros((2, 0)))
    median, levels = np.array([-3.0, -2.0]), -4 + LEVEL_STEP * np.arange(30)
    ergodic = Prediction(np.array([median, *np.outer([1, 0.6, 0.8], [1, 1])])[:, None])
    table = read_table(make_table(tmp_path / "t.hdf5", lambda lon, lat, k, mag: 0.4 * k, 2))
    lookup = look_up(table, ruptures, ["EAS(5)"])
    branches = TableBranches.around(ergodic, 0, lookup, ruptures.mag)
    weights = {1: np.array([[0.7]]), "marginal": np.array([[0.3]])}
    in_table, sums = (
        SampleInTable(sample, lookup, ["EAS(5)"]),
        SiteSums(levels[None], 99, ["EAS(5)"]),
    )
    backbone = PlainGsim(ergodic, Postprocessing())
    sums.add_branches([WeightedBranches(in_table, branches, Postprocessing(), weights, backbone)])

    def rates(shift, sigma):
        return rate * stats.norm.sf(levels[:, None], median + shift, sigma)

    mean = 0.7 * rates(0.4, 0.6) + 0.3 * rates(0.2, np.hypot(0.6, 0.2))
    arrays = sums.arrays()
    scenarios = arrays["by_scenario"][0][:, :, [10, 13], [2, 6]]  # M 5 at 10 km, M 6.5 at 40 km
    # The kernel's table of the normal distribution is good to 1e-4.
    np.testing.assert_allclose(scenarios, np.stack([rates(0, 1), mean], axis=1), rtol=1e-4)
    with_sigma, source, path, with_all_terms = arrays["stages"][0].T
    np.testing.assert_allclose(with_sigma, rates(0, 0.6).sum(axis=1), rtol=1e-4)
    np.testing.assert_allclose(with_all_terms, rates(0.2, 0.6).sum(axis=1), rtol=1e-4)
    assert np.isnan([source, path]).all()  # this table has only the terms' sum


def test_the_thinned_stages_give_the_motions_of_a_sum_over_all_ruptures(tmp_path):
    random, count = np.random.default_rng(1), 12_000
    mag, rrup = random.uniform(5, 7, count).round(1), 5 + 150 * np.sqrt(random.random(count))
    ruptures, rate = context(mag=mag, rrup=rrup), 10 ** (-mag) * random.lognormal(0, 1, count)
    sample = RuptureSample(ruptures, np.zeros(count, int), rate, np.zeros((count, 0)))
    assert len(sample.thinned[0]) < count / 5
    median = 0.9 * mag - 1.3 * np.log(rrup + 6) - 3.5 + random.normal(0, 0.2, count)
    ergodic = Prediction(np.array([median, *np.outer([1, 0.6, 0.8], np.ones(count))])[:, None])
    table = read_table(make_table(tmp_path / "t.hdf5", lambda lon, lat, k, mag: 0.4 * k, 2))
    lookup, levels = look_up(table, ruptures, ["EAS(5)"]), -5 + LEVEL_STEP * np.arange(80)
    branches = WeightedBranches(
        SampleInTable(sample, lookup, ["EAS(5)"]),
        TableBranches.around(ergodic, 0, lookup, ruptures.mag),
        Postprocessing(),
        dict.fromkeys((0, 1), np.array([[0.5]])),
        PlainGsim(ergodic, Postprocessing()),
    )
    sums = SiteSums(levels[None], 99, ["EAS(5)"])
    sums.add_branches([branches])

    def ln_motions(rates):
        return np.interp(-np.log([1e-3, 1e-4, 1e-6]), -np.log(rates), levels)

    for stage, shift in ((0, 0.0), (-1, 0.2)):
        whole = special.ndtr((median + shift - levels[:, None]) / 0.6) @ rate
        # The page gives a step's factor to two decimals.
        np.testing.assert_allclose(ln_motions(sums.stages[0, stage]), ln_motions(whole), atol=0.005)
