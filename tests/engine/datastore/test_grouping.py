"""Only a GSIM that does not rely on a single magnitude gets them all in one call."""

import numpy as np
import pytest

from oq_nonergodic.engine.datastore.disaggregation.grouping import Grouping
from oq_nonergodic.engine.gsim.backbone import compute_in_groups, engine_imts
from oq_nonergodic.hazard.kernels.batches import rows_by_value
from tests.helpers import context


class Gsim:
    def __init__(self, magnitude_of):
        self.magnitude_of = magnitude_of

    def compute(self, ctx, imts, mean, sigma, tau, phi):
        mean[:], sigma[:] = self.magnitude_of(ctx.mag) - np.log(ctx.rrup), 0.6


@pytest.mark.parametrize(
    "magnitude_of, calls",
    [(np.array, 1), (lambda mag: mag[0], 9), (np.mean, 9), (lambda mag: np.unique(mag).item(), 9)],
)
def test_every_rupture_gets_its_own_magnitudes_median(magnitude_of, calls):
    random, gsim, imts = np.random.default_rng(0), Gsim(magnitude_of), engine_imts(["PGA"])
    ruptures = context(mag=random.integers(20, 29, 200) / 4, rrup=random.uniform(1, 99, 200))
    groups = Grouping().groups(gsim, ruptures, rows_by_value(ruptures.mag), imts)
    median = compute_in_groups(gsim, ruptures, groups, imts)[0][0, 0]
    np.testing.assert_allclose(median, ruptures.mag - np.log(ruptures.rrup))
    assert len(groups) == calls


@pytest.mark.parametrize(
    "samples", [[[6.0, 5.0, 6.1, 7.0, 6.2]], [[6.0, 6.1, 6.2], [5.0, 6.0, 7.0]]]
)
def test_a_gsim_that_bins_its_first_magnitude_is_found_out_in_any_sample(samples):
    """AbrahamsonBhasin2020 chooses its conditioning period in this way."""
    gsim, grouping, imts = Gsim(lambda mag: np.floor(mag[0])), Grouping(), engine_imts(["PGA"])
    for mag in map(np.array, samples):
        ruptures = context(mag=mag, rrup=np.ones(len(mag)))
        groups = grouping.groups(gsim, ruptures, rows_by_value(ruptures.mag), imts)
        median = compute_in_groups(gsim, ruptures, groups, imts)[0][0, 0]
        np.testing.assert_allclose(median, np.floor(mag))
