"""The engine's own mean and fractiles of a site study, against independent integrals."""

import numpy as np
import pytest
from scipy.special import ndtr

from oq_nonergodic import TableOptions, convert
from tests.helpers import run_plain
from tests.site_study.jobs import (
    IMTS,
    LEVELS,
    SIGMAS,
    backbone_moments,
    ergodic_job,
    exported_motions,
    ln_motion,
    mean_and_fractiles,
    rock_rates,
    write_sigmas,
    write_terms,
)

pytestmark = pytest.mark.slow
#: Of the mean, and of the 5 and 95% fractiles.
TOLERANCES = np.log([1.02, 1.05, 1.05])
SCORES = np.linspace(-5, 5, 401)
DENSITY = np.exp(-(SCORES**2) / 2) / np.exp(-(SCORES**2) / 2).sum()
SOIL = np.linspace(np.log(0.05), np.log(20), 200)


def site_study(folder, terms, seed=42, **changes):
    job = ergodic_job(folder / "job", quantiles="0.05 0.95", **changes)
    options = TableOptions(seed=seed, sigma=write_sigmas(folder / "sigma.csv"), site_terms=terms)
    return exported_motions(run_plain(convert(job, "site", folder / "out", options)))


def power_law(imt, intercept, slope, sd, aleatory_sd):
    """With the term a + b x + sd z, a rupture's ln motion on soil is normal, for each z."""
    curves, weights = [], []
    for weight, sigmas in SIGMAS.values():
        on_rock = np.hypot(sigmas, aleatory_sd / (1 + slope))
        curves += [
            rock_rates(imt, on_rock, (SOIL - intercept - sd * SCORES[:, None]) / (1 + slope))
        ]
        weights += [weight * DENSITY]
    return mean_and_fractiles(SOIL, np.concatenate(curves), np.concatenate(weights))


@pytest.mark.parametrize(
    "slope, sd, aleatory_sd", [(0, 0.3, 0), (0, 0.15, 0.25), (-0.3, 0.3, 0), (-0.2, 0.2, 0.2)]
)
def test_a_linear_term_and_a_power_law_agree_with_their_closed_form(
    tmp_path, slope, sd, aleatory_sd
):
    profile = {"only": (1, lambda level: 0.2 + slope * np.log(level))}
    found = site_study(tmp_path, write_terms(tmp_path / "terms.csv", profile, sd, aleatory_sd))
    expected = [power_law(imt, 0.2, slope, sd, aleatory_sd) for imt in IMTS]
    assert (np.abs(found - expected) < TOLERANCES).all()


def softening(weak, rate):
    return lambda level: weak - rate * np.log((level + 0.15) / 0.15)


#: The softest one's motion on soil falls once the rock's is strong enough.
PROFILES = {
    "soft": (0.25, softening(0.9, 1.1)),
    "best": (0.5, softening(0.6, 0.45)),
    "stiff": (0.25, softening(0.3, 0.2)),
}


def convolved(imt, sd, aleatory_sd):
    edges = np.linspace(np.log(1e-3), np.log(25), 1501)
    rock, shifts = (edges[1:] + edges[:-1]) / 2, np.linspace(-4.5, 4.5, 901)
    curves, weights = [], []
    for share, mean in PROFILES.values():
        chances = ndtr(((rock + mean(np.exp(rock)))[:, None] - shifts) / aleatory_sd)
        for weight, sigmas in SIGMAS.values():
            central = -np.diff(rock_rates(imt, sigmas, edges)) @ chances
            curves += [np.interp(SOIL - sd * SCORES[:, None], shifts, central)]
            weights += [share * weight * DENSITY]
    return mean_and_fractiles(SOIL, np.concatenate(curves), np.concatenate(weights))


@pytest.mark.parametrize("sd, aleatory_sd", [(0.2, 0.2), (0.1, 0.03)])
def test_three_curved_profiles_agree_with_a_direct_convolution(tmp_path, sd, aleatory_sd):
    found = site_study(tmp_path, write_terms(tmp_path / "terms.csv", PROFILES, sd, aleatory_sd))
    expected = [convolved(imt, sd, aleatory_sd) for imt in IMTS]
    assert (np.abs(found - expected) < TOLERANCES).all()


@pytest.mark.parametrize("sigma", [None, "single-station", 0.4])
def test_with_no_site_terms_the_mean_is_the_ergodic_one(tmp_path, sigma):
    job = ergodic_job(tmp_path / "job", quantiles="0.05 0.95")
    datastore = run_plain(convert(job, "site", tmp_path / "out", TableOptions(sigma=sigma)))
    for rate in (1e-4, 1e-5, 1e-6):
        found, ln_levels = exported_motions(datastore, rate), np.log(LEVELS)
        curves = (rock_rates(imt, backbone_moments(imt)[1], ln_levels) for imt in IMTS)
        ergodic = [ln_motion(ln_levels, curve, rate) for curve in curves]
        assert np.abs(found[:, 0] - ergodic).max() < np.log(1.03)
        assert (found[:, 2] - found[:, 1] > 0.5).all()  # the site's variance is in the branches
