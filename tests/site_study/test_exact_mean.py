"""The mean that comes with a run, against a direct integral over the site term."""

import itertools

import numpy as np
import pytest
from scipy import stats

import oq_nonergodic
from oq_nonergodic.hazard.curve_notices import note_on_means
from oq_nonergodic.hazard.curves import summarize
from oq_nonergodic.hazard.result import combine
from tests.helpers import run_engine
from tests.report.study.helpers import split_up
from tests.site_study import jobs

pytestmark = pytest.mark.slow
TRUNCATION, SD = 2.5, 0.3
SCORES = np.linspace(-7, 7, 561)
WEIGHTS = stats.norm.pdf(SCORES) / stats.norm.pdf(SCORES).sum()
#: By profile: its weight, and the factor a and the exponent b of soil = a rock^(1 + b).
PROFILES = {"stiff": (0.3, 1.1, 0.0), "soft": (0.7, 1.6, 0.0)}
NONLINEAR = {"stiff": (0.3, 1.1, -0.1), "soft": (0.7, 1.2, -0.3)}


def integral(imt, profiles):
    rates, medians = np.array([*jobs.RUPTURES.values()])[:, 1], jobs.backbone_moments(imt)[0]
    total = 0
    for (weight, sigma), (share, a, b) in itertools.product(
        jobs.SIGMAS.values(), profiles.values()
    ):
        rock = (np.log(jobs.LEVELS / a)[:, None] - SD * SCORES) / (1 + b)
        chance = stats.truncnorm.sf((rock[..., None] - medians) / sigma, -TRUNCATION, TRUNCATION)
        total = total + weight * share * (chance @ rates @ WEIGHTS)
    return total


def hazard_of(folder, profiles, **keywords):
    job = jobs.ergodic_job(folder, truncation_level=TRUNCATION)
    means = {
        name: (weight, lambda level, a=a, b=b: np.log(a) + b * np.log(level))
        for name, (weight, a, b) in profiles.items()
    }
    terms = jobs.write_terms(folder / "terms.csv", means, SD)
    sigma = jobs.write_sigmas(folder / "sigma.csv")
    options = oq_nonergodic.TableOptions(site_terms=terms, sigma=sigma, realizations=12)
    oq_nonergodic.convert(job, "site", folder / "converted", options, **keywords)
    return oq_nonergodic.read_hazard(run_engine(folder / "converted" / "job.ini"))


@pytest.fixture(scope="module")
def linear(tmp_path_factory):
    return hazard_of(tmp_path_factory.mktemp("linear"), PROFILES)


def assert_is_the_integral(hazard, profiles):
    ln_levels = np.log(jobs.LEVELS)
    for (position, imt), rate in itertools.product(enumerate(jobs.IMTS), (1e-3, 1e-5, 1e-7)):
        found = jobs.ln_motion(ln_levels, hazard.exact_mean[0, position], rate)
        assert found == pytest.approx(
            jobs.ln_motion(ln_levels, integral(imt, profiles), rate), abs=0.01
        )


def test_twelve_realizations_give_the_exact_mean_of_six_combinations(linear):
    assert_is_the_integral(linear, PROFILES)
    motions = summarize(linear, [1e6]).motions
    assert not motions[["mean_ln_sampling_error", "mean_ln_shortfall"]].to_numpy().any()
    assert (motions["engine_mean"] < 0.9 * motions["mean"]).all()
    assert "exported-mean-differs" in [note.code for note in note_on_means(linear, [1e6])]


def test_so_they_do_on_nonlinear_soil(tmp_path):
    assert_is_the_integral(hazard_of(tmp_path, NONLINEAR), NONLINEAR)


def test_a_marginal_branch_keeps_its_own_mean_also_beside_an_exact_one(linear, tmp_path):
    marginal = hazard_of(tmp_path, PROFILES, marginal=True)
    assert marginal.exact_mean is None
    both = combine([linear, marginal], np.array([0.25, 0.75]))
    np.testing.assert_allclose(both.exact_mean, 0.25 * linear.exact_mean + 0.75 * marginal.mean)
    assert "mean-partly-exact" in [note.code for note in both.notes]


def test_the_disaggregation_adds_up_to_the_integral_and_not_to_the_twelve_realizations(linear):
    hazard, found = split_up(linear.calculations[0]["datastore"], (1e4,))
    assert not found.gaps
    sums = hazard.contributions
    for position, imt in enumerate(jobs.IMTS):
        for rate in (1e-3, 1e-5, 1e-7):
            ours = jobs.ln_motion(sums.ln_levels[position], sums.total("mean")[0, position], rate)
            expected = jobs.ln_motion(np.log(jobs.LEVELS), integral(imt, PROFILES), rate)
            assert ours == pytest.approx(expected, abs=0.005)  # levels are 0.1 apart
