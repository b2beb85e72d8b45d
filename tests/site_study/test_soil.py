"""The convolution, and the routes that must refuse it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr

from oq_nonergodic import InputError, TableOptions, build_tables, convert, export_haz45, run
from oq_nonergodic.hazard.soil import SoilConvolution, exceedance_chances
from tests.helpers import branch, compute, context, hazard, run_engine, run_plain, run_stock
from tests.site_study.jobs import (
    BACKBONE,
    IMTS,
    LEVELS,
    SITE,
    backbone_moments,
    ergodic_job,
    ln_motion,
    rock_rates,
    write_terms,
)

POWER_LAW = {"only": (1, lambda level: 0.2 - 0.3 * np.log(level))}


def soil_table(folder, profiles, sd, aleatory_sd, realizations=30):
    terms = write_terms(folder / "terms.csv", profiles, sd, aleatory_sd)
    options = TableOptions(realizations, site_terms=terms, sigma=0.5)
    return build_tables("site", [SITE], "PGA", folder / "t.hdf5", options, backbone=BACKBONE)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.floats(-2, 2), st.floats(-0.3, 0.3), st.sampled_from([0, 0.01, 0.1, 0.4]))
def test_a_steps_chance_is_the_mean_of_the_chances_inside_it(start, rise, sd):
    levels = np.linspace(-3, 3, 25) + 0.013
    found = exceedance_chances(np.array([start, start + rise]), np.full(2, sd), levels)[0]
    medians = start + rise * (np.arange(4000) + 0.5)[:, None] / 4000
    expected = ndtr((medians - levels) / max(sd, 1e-6)).mean(axis=0)
    np.testing.assert_allclose(found, expected, atol=3e-4)


@pytest.mark.parametrize("aleatory_sd", [0, 0.25])
def test_a_power_law_gives_each_realization_its_lognormal_curve(tmp_path, aleatory_sd):
    table, soil = soil_table(tmp_path, POWER_LAW, 0.2, aleatory_sd), np.linspace(-3, 0.5, 15)
    convolution = SoilConvolution.of(table, 0, soil, 99)
    on_rock = np.tile(ndtr((-2 - convolution.rock) / 0.5), (31, 1))
    found = convolution.on_soil(on_rock, 0, [*range(30), "marginal"])
    median = 0.2 + 0.7 * -2 + 0.2 * table.site_terms.scores[0, 0, :, None]
    expected = ndtr((median - soil) / np.hypot(0.7 * 0.5, aleatory_sd))
    expected = np.vstack([expected, expected.mean(axis=0)])
    # Linear steps of 0.1 raise a rate by (0.1 epsilon / sigma)^2 / 8 at most.
    np.testing.assert_allclose(found[expected > 1e-3], expected[expected > 1e-3], rtol=0.05)


def test_a_single_rupture_is_never_given_its_motion_on_rock(tmp_path):
    soil_table(tmp_path, POWER_LAW, 0.2, 0)
    with pytest.raises(InputError, match="would give the motions on rock"):
        compute(branch(tmp_path / "t.hdf5", 0), context(SITE), "PGA")
    with pytest.raises(InputError, match="HAZ45's files hold neither"):
        export_haz45(tmp_path / "t.hdf5", tmp_path / "haz45")


def test_linear_profiles_shift_a_ruptures_median_and_add_to_its_phi(tmp_path):
    profiles = {"a": (0.3, lambda _: 0.6), "b": (0.7, lambda _: -0.1)}
    table, rupture = soil_table(tmp_path, profiles, 0, 0.2), context(SITE, mag=5.5, rjb=0.0)
    found = np.array([compute(branch(tmp_path / "t.hdf5", k), rupture, "PGA") for k in range(30)])
    shift = found[:, 0, 0] - backbone_moments("PGA")[0, 0]
    assert table.weights[np.isclose(shift, 0.6, atol=1e-5)].sum() == pytest.approx(0.3)
    assert table.weights[np.isclose(shift, -0.1, atol=1e-5)].sum() == pytest.approx(0.7)
    np.testing.assert_allclose(found[:, 1], np.hypot(0.5, 0.2), rtol=1e-6)
    np.testing.assert_allclose(found[:, 1], np.hypot(found[:, 2], found[:, 3]), rtol=1e-6)


def converted(folder, marginal=False, **changes):
    terms = write_terms(folder / "terms.csv", POWER_LAW, 0.2, 0.1)
    options = TableOptions(30, site_terms=terms, sigma=0.5)
    job = ergodic_job(folder / "job", **changes)
    return convert(job, "site", folder / "out", options, marginal=marginal)


@pytest.mark.slow
def test_every_other_route_refuses_the_job(tmp_path):
    job = converted(tmp_path)
    for route in (
        lambda: run_stock(job),
        lambda: run_engine(job, fast=False),
        lambda: run_plain(job, calculation_mode="event_based"),
        lambda: run_plain(job, calculation_mode="preclassical") and run_stock(job),
    ):
        with pytest.raises(Exception, match="would give the motions on rock"):
            route()
    wider = str({imt: [0.1, 50.0] for imt in IMTS})
    with pytest.raises(InputError, match="levels of PGA from 0.1 to 50.*cover 0.001 to 25"):
        run_engine(job, intensity_measure_types_and_levels=wider)
    with pytest.raises(InputError, match="calculation_mode is event_based"):
        converted(tmp_path, calculation_mode="event_based")


@pytest.mark.slow
def test_the_marginal_branch_gives_the_mean_on_soil(tmp_path):
    found, ln_levels = hazard(converted(tmp_path, marginal=True)).mean[0], np.log(LEVELS)
    sigma = np.hypot(0.5, np.hypot(0.2, 0.1) / 0.7)
    for imt, curve in zip(IMTS, found, strict=True):
        expected = rock_rates(imt, [sigma, sigma], (ln_levels - 0.2) / 0.7)
        assert ln_motion(ln_levels, curve) == pytest.approx(
            ln_motion(ln_levels, expected), abs=0.01
        )


@pytest.mark.slow
def test_the_report_owns_up_to_a_marginal_branch_and_to_few_realizations(tmp_path):
    """Five seeds of 20 realizations in six combinations scattered by 2%."""
    profiles = {"a": (0.4, lambda _: 0.6), "b": (0.6, lambda _: 0.1)}
    options = TableOptions(20, site_terms=write_terms(tmp_path / "terms.csv", profiles, 0.3))
    job = ergodic_job(
        tmp_path / "job", intensity_measure_types_and_levels={"PGA": LEVELS[::5].tolist()}
    )
    for marginal in (True, False):
        converted_job = convert(job, "site", tmp_path / "out", options, marginal=marginal)
        # Only the stock path lacks the exact mean.
        motions = run(converted_job, tmp_path / "results", fast=marginal, quiet=True)
        page = (tmp_path / "results" / "report.html").read_text()
        assert ("take a marginal branch" in page) == marginal
    assert motions["mean_ln_sampling_error"].min() > 0.01
