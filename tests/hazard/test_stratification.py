"""Stratifying the realizations."""

import numpy as np
import pytest
from scipy import stats

from oq_nonergodic import TableOptions, build_tables
from oq_nonergodic.hazard.stratification import normal_scores
from oq_nonergodic.tables.lookup import look_up_points
from tests.helpers import SITE_2


def test_stratified_scores_keep_the_normals_moments_and_tail():
    scores = normal_scores(100)
    assert [np.mean(scores**power) for power in (1, 2, 3)] == pytest.approx([0, 1, 0], abs=1e-9)
    assert (np.floor(100 * stats.norm.cdf(scores)) == np.arange(100)).all()
    for slope in (0.5, 1.0, 1.5):
        assert np.exp(slope * scores).mean() == pytest.approx(np.exp(slope**2 / 2), rel=0.01)


def test_stratification_steadies_the_mean_hazard(france):
    lon, lat = np.meshgrid(
        SITE_2[0] + np.linspace(-0.5, 0.5, 9), SITE_2[1] + np.linspace(-0.35, 0.35, 9)
    )
    shifts = []
    for seed in range(12):
        options = TableOptions(seed=seed, max_distance=60, independent_frequencies=True)
        table = build_tables(france, [SITE_2], ["EAS(4.8)"], options=options)
        found = look_up_points(table, 0, "EAS(4.8)", lon.ravel(), lat.ravel(), 6)
        mean, variance = found.moments(0)
        # With a hazard slope of 2.5, the mean rate follows exp(2.5 adjustment).
        shifts.append(
            np.log(
                np.exp(2.5 * found.realizations(0)).mean()
                / np.exp(2.5 * mean + 2.5**2 * variance / 2).mean()
            )
            / 2.5
        )
    assert np.std(shifts) < 0.035  # plain draws give 0.09
    assert abs(np.mean(shifts)) < 0.025
