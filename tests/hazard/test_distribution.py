"""A branch's distribution of ln motion, against its equations worked by hand."""

import numpy as np
import pytest

from oq_nonergodic import read_table
from oq_nonergodic.hazard.distribution import (
    Distribution,
    MixtureMember,
    Postprocessing,
    Prediction,
    TableBranches,
)
from oq_nonergodic.tables.lookup import look_up
from tests.helpers import context, make_table

#: The adjustments of three equally weighted realizations. Their mean is 0.1, their variance 0.06.
ADJUSTMENTS = np.array([-0.2, 0.1, 0.4])
RUPTURES = context(rrup=[20.0, 50.0])


def backbone(tau, phi):
    """Return a prediction with the ln medians -3 and -4."""
    sds = [np.full(2, sd) for sd in (np.hypot(tau, phi), tau, phi)]
    return Prediction(np.array([[-3.0, -4.0], *sds])[:, None])


def lookup(folder, sigma):
    path = make_table(folder / "t.hdf5", lambda lon, lat, k, mag: ADJUSTMENTS[k], 3, sigma=sigma)
    return look_up(read_table(path), RUPTURES, ["EAS(5)"])


@pytest.mark.parametrize(
    ("sigma", "tau", "phi"), [("6:0.2:0.5", 0.2, 0.5), (0.5, 0.3, 0.4), ("backbone", 0.6, 0.8)]
)
@pytest.mark.parametrize(("branch", "shift", "variance"), [(2, 0.4, 0), ("marginal", 0.1, 0.06)])
def test_a_branchs_moments(tmp_path, sigma, tau, phi, branch, shift, variance):
    branches = TableBranches.around(backbone(0.6, 0.8), 0, lookup(tmp_path, sigma), RUPTURES.mag)
    ln_median, *sds = branches.moments(0, branch)
    variances = [tau**2 + phi**2 + variance, tau**2, phi**2 + variance]
    # Tables hold single precision.
    np.testing.assert_allclose(ln_median, [-3 + shift, -4 + shift], atol=1e-7)
    np.testing.assert_allclose(np.square(sds).T, [variances] * 2, atol=1e-7)


def test_realizations_share_one_distribution_and_the_marginal_branch_has_its_own(tmp_path):
    branches = TableBranches.around(backbone(0.6, 0.8), 0, lookup(tmp_path, 0.5), RUPTURES.mag)
    (alone, marginal), (together, drawn) = branches.distributions(0, [2, "marginal", 0, 2])
    assert (alone, marginal.realizations) == ([1], ())
    assert (together, drawn.realizations) == ([0, 2, 3], (2, 0, 2))
    assert marginal.sigma**2 == pytest.approx(0.31) and drawn.sigma == pytest.approx(0.5)


@pytest.mark.parametrize(("sigma", "expected"), [(0.7, [0.7] * 3), ("backbone", [1, 0.5, 1])])
def test_each_backbone_gets_its_own_sigma_where_the_table_follows_it(tmp_path, sigma, expected):
    backbones = [(backbone(*sds), 0) for sds in ((0.6, 0.8), (0.3, 0.4), (0.8, 0.6))]
    around = TableBranches.around_each(backbones, lookup(tmp_path, sigma), RUPTURES.mag)
    assert [one.sigma[0, 0] for one in around] == pytest.approx(expected)
    assert around[0].sigma is around[2].sigma


def test_the_component_is_converted_before_the_mixture_is_formed():
    mixture = MixtureMember(0.25, -1, 0.5), MixtureMember(0.75, 2, 1.5)
    postprocessing = Postprocessing(mixture, [(1, 0, 1), (np.e, 0.3, 2)])
    given = Distribution(np.array([-3.0]), np.array([0.5]), np.array([0.1]), 0.7, weight=0.4)
    normals = [
        (one.weight, one.ln_median[0] + one.adjustment, one.sigma[0])
        for one in postprocessing.apply(1, given)
    ]
    np.testing.assert_allclose(normals, [(0.1, -3.4, 0.1), (0.3, -3.1, 0.3)])
