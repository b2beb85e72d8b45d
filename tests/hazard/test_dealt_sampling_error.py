"""The sampling error of realizations that carry alternatives, against the scatter of real seeds."""

import numpy as np
import pytest
from scipy.special import ndtr

from oq_nonergodic.building.alternatives.dealing import deal
from oq_nonergodic.building.site_scores import site_scores
from oq_nonergodic.hazard.curves import motions
from oq_nonergodic.hazard.realizations import Realizations
from oq_nonergodic.hazard.sampling_error.curve_family import CurveFamily
from oq_nonergodic.hazard.sampling_error.dealt import DealtDraws
from oq_nonergodic.hazard.sampling_error.reseeding import scatter_and_shortfall
from oq_nonergodic.tables.alternatives import SIGMA, Alternatives, Node

LEVELS, SIGMAS = np.geomspace(0.05, 50, 60), np.array([0.4, 0.5, 0.6])
NODE = Node(SIGMA, ("low", "central", "high"), (0.185, 0.63, 0.185))
NOTHING = CurveFamily.extended(LEVELS, np.zeros((1, len(LEVELS))))


def one_seed(seed, unstratified_sd):
    """Return the mean's motion at 1e-4, and its draws, for a rupture with a site term of sd 0.4."""
    dealt = deal([NODE], 100, seed)
    scores = site_scores(dealt.weights, dealt.combination, ["PGA"], 1, seed, True)[0, 0]
    median = 0.4 * scores + unstratified_sd * np.random.default_rng(seed).standard_normal(100)
    rates = 0.01 * ndtr((median[:, None] - np.log(LEVELS)) / SIGMAS[dealt.chosen[0], None])
    draws = DealtDraws(
        CurveFamily.extended(LEVELS, rates),
        dealt.weights,
        chosen=dealt.chosen,
        site_scores=scores,
        model_scores=np.empty((0, 100)),
    )
    return float(motions(LEVELS, dealt.weights @ rates, 1e-4)), draws


@pytest.mark.parametrize("unstratified_sd", [0, 0.25])
def test_the_estimate_is_the_scatter_that_the_dealt_branches_and_scores_leave(unstratified_sd):
    seeds = [one_seed(seed, unstratified_sd) for seed in range(100)]
    truth = np.log([motion for motion, _ in seeds]).std()
    estimates = [scatter_and_shortfall([draws], NOTHING, x, 200)[0] for x, draws in seeds[:9]]
    # The truth of 100 seeds is itself uncertain by 7%, and each estimate by more.
    assert np.median(estimates) == pytest.approx(truth, rel=0.25, abs=1e-3)


def test_a_sample_that_misses_only_the_far_tails_is_still_as_dealt():
    dealt = deal([NODE], 200, 1, with_tails=True)
    alternatives, heavy = Alternatives((NODE,), dealt.chosen), np.flatnonzero(dealt.weights > 1e-4)

    def of(numbers):
        return Realizations(numbers, dealt.weights[numbers], None).as_dealt(alternatives)

    assert len(heavy) < 200
    np.testing.assert_array_equal(of(heavy).chosen, dealt.chosen[:, heavy])
    assert of(heavy[:100]) is None
