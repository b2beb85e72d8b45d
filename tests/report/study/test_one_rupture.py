"""A site study of one rupture, whose every number has a closed form."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from openquake.hazardlib import valid
from scipy import optimize, stats

import oq_nonergodic
from oq_nonergodic import InputError, logic_tree, read_hazard, write_report
from oq_nonergodic.hazard.curves import summarize, uniform_hazard_spectra
from oq_nonergodic.hazard.disaggregation.splits import disaggregate
from oq_nonergodic.hazard.disaggregation.steps import steps_to_the_mean
from oq_nonergodic.hazard.result import combine
from tests.helpers import (
    SITE_1,
    characteristic,
    compute,
    context,
    make_table,
    planes,
    run_engine,
    write_job,
)
from tests.report.study.helpers import section, split_up

BACKBONE, RATE, SIGMA = "BooreEtAl2014", 1e-3, 0.4
SOURCE, PATH, SITE = 0.2, -0.5, 0.1
DEVIATIONS = np.array([-0.7, -0.3, -0.1, 0.1, 0.3, 0.7])
#: A vertical fault of M 7 that runs north from 0.2° north and 0.02° east of the site.
FAULT = characteristic(planes((5.7864, 43.8748, 5.7864, 44.1748, 0, 15)))
DISTANCE = np.hypot(0.2, 0.02 * np.cos(np.radians(43.77))) * 111.195
YEARS = 10_000.0


def one_rupture(folder, fault=FAULT, with_components=True, **changes):
    """Write a job whose table has the same terms everywhere."""
    components = np.zeros((2, 1, 1, 5, 6, 1, len(DEVIATIONS)), "f4")
    components[0], components[1] = PATH, SITE + DEVIATIONS
    table = make_table(
        folder / "t.hdf5",
        lambda lon, lat, k, mag: SOURCE + PATH + SITE + DEVIATIONS[k],
        len(DEVIATIONS),
        imts=("PGA",),
        sigma=SIGMA,
        backbone=BACKBONE,
        interpolation="nearest",
        components=components if with_components else None,
        about={"max_distance": 120},
    )
    logic_tree(table, folder / "tree.xml")
    levels = '{"PGA": logscale(1e-2, 3, 100)}'
    return write_job(
        folder, [fault], intensity_measure_types_and_levels=levels, truncation_level=99, **changes
    )


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("one_rupture")
    job = one_rupture(folder)
    return folder / "out", oq_nonergodic.run(
        job, folder / "out", return_periods=[YEARS], quiet=True
    )


def backbone():
    """Return the ln median and sigma of the rupture."""
    return compute(valid.gsim(BACKBONE), context(mag=7.0, rjb=DISTANCE), "PGA")[:2, 0]


def closed_form(years):
    """Return the ln motion after each step, and the ergodic epsilon."""
    (median, sigma), epsilon = backbone(), stats.norm.isf(1 / (years * RATE))
    moved = median + SIGMA * epsilon + np.cumsum([0, SOURCE, PATH, SITE])
    medians = median + SOURCE + PATH + SITE + DEVIATIONS
    mean = optimize.brentq(
        lambda x: RATE * stats.norm.sf(x, medians, SIGMA).mean() - 1 / years, -9, 3
    )
    return np.array([median + sigma * epsilon, *moved, mean]), epsilon


def test_the_steps_have_their_closed_forms_and_end_at_the_pages_motions(results):
    folder, motions = results
    steps, (expected, _) = pd.read_csv(folder / "steps.csv"), closed_form(YEARS)
    assert steps.step.tolist() == ["ergodic", "sigma", "source", "path", "site", "epistemic"]
    # Interpolating over 0.1 ln units moves a motion by up to 0.0015 at this sigma.
    np.testing.assert_allclose(np.log(steps.motion), expected, atol=3e-3)
    np.testing.assert_allclose(np.log(steps.factor[1:]), np.diff(expected), atol=3e-3)
    ends = motions[["ergodic", "mean"]].iloc[0]
    np.testing.assert_allclose(steps.motion.iloc[[0, -1]], ends, rtol=1e-8)
    assert f"{np.exp(PATH):.2f}" in section(folder, "steps")


def test_the_disaggregation_is_that_rupture(results):
    folder, _ = results
    means, (ln_motions, epsilon) = pd.read_csv(folder / "disaggregation.csv"), closed_form(YEARS)
    by_branch = (ln_motions[-1] - backbone()[0] - SOURCE - PATH - SITE - DEVIATIONS) / SIGMA
    expected = [epsilon, np.average(by_branch, weights=stats.norm.sf(by_branch))]
    assert means.curve.tolist() == ["ergodic", "mean"]
    np.testing.assert_allclose(means.mean_epsilon, expected, atol=5e-3)
    np.testing.assert_allclose(
        means[["mean_magnitude", "mean_distance"]], [[7, DISTANCE]] * 2, rtol=2e-3
    )
    bins, places = (pd.read_csv(folder / f"disaggregation_{name}.csv") for name in ("bins", "map"))
    np.testing.assert_allclose(
        bins.filter(regex="_from|_to|share"), [[7, 7.5, 20, 30, 1]] * 2, 1e-6
    )
    np.testing.assert_allclose(
        places.filter(regex="_from|_to|share"), [[20, 30, 0, 15, 1]] * 2, 1e-6
    )
    np.testing.assert_allclose(
        places[["source_lon", "source_lat"]], [[5.807, 43.898]] * 2, atol=1e-3
    )


def test_the_archive_alone_gives_any_return_period_and_no_file_goes_stale(results, tmp_path):
    (tmp_path / "alone").mkdir()
    shutil.copy(results[0] / "hazard.hdf5", tmp_path / "alone")
    folder = Path(shutil.copytree(results[0], tmp_path / "out"))
    hazard, found = split_up(tmp_path / "alone", (3e5,))
    steps = steps_to_the_mean(hazard, found).rows
    np.testing.assert_allclose(np.log(steps.motion), closed_form(3e5)[0], atol=3e-3)

    (folder / "steps_site7.png").write_text("the user's own")
    write_report(tmp_path / "alone", folder, return_periods=[10])  # above the rupture's rate
    assert "no curve reaches a return period" in section(folder, "disaggregation")
    left = [path.name for path in folder.iterdir() if path.name.startswith(("dis", "steps", "sou"))]
    assert left == ["steps_site7.png"] and (folder / "uniform_hazard_spectra.csv").exists()


def test_a_run_without_a_report_leaves_none_of_the_last(results, tmp_path):
    folder = Path(shutil.copytree(results[0], tmp_path / "out"))
    job = one_rupture(tmp_path)
    oq_nonergodic.run(job, folder, with_report=False, quiet=True)
    assert not [*folder.glob("*.png"), *folder.glob("dis*"), *folder.glob("steps*")]
    assert read_hazard(folder).contributions is not None


@pytest.mark.slow
def test_a_skipped_disaggregation_is_named_and_can_be_had_later(results, tmp_path):
    skipping = {"return_periods": [YEARS], "disaggregation": False}
    motions = oq_nonergodic.run(one_rupture(tmp_path), tmp_path / "run", quiet=True, **skipping)
    pd.testing.assert_frame_equal(motions, results[1])
    write_report(results[0], tmp_path / "copy", **skipping)
    for folder in (tmp_path / "run", tmp_path / "copy"):
        assert not [x for x in folder.iterdir() if x.name.startswith(("dis", "steps", "su", "sou"))]
        text = section(folder, "disaggregation")
        assert "skipped on request" in text and "the steps from the ergodic motion" in text
    skipped = read_hazard(tmp_path / "run")
    assert skipped.contributions is None
    for source in (tmp_path / "copy", skipped.calculations[0]["datastore"]):
        assert split_up(source, (YEARS,))[1].splits


def test_the_page_says_that_its_mean_is_that_of_the_paths(results):
    text = section(results[0], "answer")
    assert "has no exact mean" in text and "Engine's mean" not in text


@pytest.mark.parametrize("name", ["steps.csv", "spread.csv"])
def test_an_input_is_not_overwritten(tmp_path, name):
    sites = "lon,lat,vs30\n" + ",".join(map(str, SITE_1))
    (tmp_path / name).write_text(sites)
    job = one_rupture(tmp_path, sites=None, reference_vs30_value=None, site_model_file=name)
    with pytest.raises(InputError, match="is also an input"):
        oq_nonergodic.run(job, tmp_path, quiet=True)
    assert (tmp_path / name).read_text() == sites


def test_calculations_combine_by_their_weights(results, tmp_path):
    smaller = FAULT.replace('minMag="7"', 'minMag="6"').replace("0.001<", "0.01<")
    parts = [
        split_up(results[0])[0],
        split_up(run_engine(one_rupture(tmp_path, smaller, False)))[0],
    ]
    hazard, found = split_up_combined(parts, [0.3, 0.7])
    split = found.splits[0, "PGA", YEARS]["ergodic"]
    small = compute(valid.gsim(BACKBONE), context(mag=6.0, rjb=DISTANCE), "PGA")[:2, 0]
    chances = stats.norm.sf(np.log(split.motion), *np.transpose([backbone(), small]))
    rates = chances * [0.3 * RATE, 0.7 * 10 * RATE]
    assert split.means["magnitude"] == pytest.approx(np.average([7, 6], weights=rates), abs=1e-3)
    steps = steps_to_the_mean(hazard, found).rows.set_index("step").factor
    assert list(steps.index) == ["ergodic", "sigma", "mean_terms", "epistemic"]
    assert np.log(steps.mean_terms) == pytest.approx(SOURCE + PATH + SITE, abs=3e-3)


def split_up_combined(parts, weights):
    hazard = combine(parts, np.array(weights))
    return hazard, disaggregate(hazard, summarize(hazard, [YEARS]).motions)


def test_spectra_are_in_order_of_period_or_frequency():
    imts = ["SA(10)", "EAS(10)", "PGV", "SA(2)", "PGA", "EAS(2)", "SA(0.01)", "AvgSA(1)"]
    cases = pd.MultiIndex.from_product(
        [[0, 1], imts, [475, 2475]], names=["site_index", "imt", "return_period"]
    )
    motions = cases.to_frame(index=False).assign(mean=np.arange(32.0), ergodic=1.0, fractile_5=0.5)
    spectra = uniform_hazard_spectra(motions.assign(mean_over_ergodic=2.0))
    assert spectra.imt.tolist() == ["EAS(2)", "EAS(10)", "PGA", "SA(0.01)", "SA(2)", "SA(10)"] * 4
    assert spectra["mean"].tolist()[:7] == [10, 2, 8, 12, 6, 0, 11]
    assert spectra.period.tolist()[:6] == pytest.approx([0.5, 0.1, 0.01, 0.01, 2, 10])
    assert list(spectra)[-3:] == ["mean", "ergodic", "fractile_5"]
