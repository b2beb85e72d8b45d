"""The realizations that a job takes, beside those that were dealt."""

import numpy as np

from oq_nonergodic.building.alternatives.dealing import deal
from oq_nonergodic.hazard.realizations import Realizations
from oq_nonergodic.tables.alternatives import SIGMA, Alternatives, Node

NODE = Node(SIGMA, ("low", "central", "high"), (0.185, 0.63, 0.185))


def test_a_sample_that_misses_only_the_far_tails_is_still_as_dealt():
    dealt = deal([NODE], 200, 1, with_tails=True)
    alternatives, heavy = Alternatives((NODE,), dealt.chosen), np.flatnonzero(dealt.weights > 1e-4)

    def of(numbers):
        return Realizations(numbers, dealt.weights[numbers], None).as_dealt(alternatives)

    assert len(heavy) < 200
    np.testing.assert_array_equal(of(heavy).chosen, dealt.chosen[:, heavy])
    assert of(heavy[:100]) is None
