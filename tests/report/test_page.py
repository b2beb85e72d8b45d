"""The report's numbers, and its page in a real browser."""

import shutil

import numpy as np
import pandas as pd
import pytest
from openquake.hazardlib.stats import quantile_curve

import oq_nonergodic
from oq_nonergodic import (
    InputError,
    TableOptions,
    build_tables,
    logic_tree,
    read_hazard,
    write_report,
)
from oq_nonergodic.hazard.curves import RETURN_PERIODS, motions
from tests.helpers import (
    ACTIVE,
    SITE_1,
    STABLE,
    hazard,
    make_table,
    ramp,
    run_stock,
    write_job,
)
from tests.report.study.helpers import section

MARKUP = "<script>document.title='run'</script><b id=bold>&amp; $x^$"
LEVELS = '{"EAS(5)": logscale(1e-4, 1, 30), "EAS(1)": logscale(1e-4, 1, 30)}'


@pytest.fixture(scope="module")
def one_site(site1_table, tmp_path_factory):
    folder = tmp_path_factory.mktemp("one_site")
    logic_tree(
        shutil.copy(site1_table, folder / "<i id=table>.hdf5"),
        folder / "tree.xml",
        [ACTIVE, STABLE],
    )
    (folder / "sites.csv").write_text("custom_site_id,lon,lat,vs30\n=<u id=s,5.7664,43.6748,2100\n")
    changes = {
        "description": MARKUP,
        "intensity_measure_types_and_levels": LEVELS,
        "quantiles": "0.05 0.95",
    }
    job = write_job(
        folder,
        {ACTIVE: ["point"], STABLE: ["area"]},
        sites=None,
        site_model_file="sites.csv",
        reference_vs30_value=None,
        **changes,
    )
    return folder, oq_nonergodic.run(job, folder / "out", quiet=True)


def test_numbers_agree_with_the_engines_exports_and_a_second_job(one_site):
    folder, found = one_site
    curves = pd.read_csv(folder / "out" / "curves.csv").query("imt == 'EAS(5)'")
    stored = read_hazard(folder / "out")
    position = stored.imts.index("EAS(5)")
    np.testing.assert_allclose(curves["mean"], stored.exact_mean[0, position], rtol=1e-6)
    curves = curves.assign(of_paths=stored.mean[0, position])
    for column, pattern in (
        ("of_paths", "hazard_curve-mean"),
        ("fractile_5", "quantile_curve-0.05"),
        ("fractile_95", "quantile_curve-0.95"),
    ):
        (export,) = (folder / "out").glob(f"{pattern}-EAS(5*csv")
        chances = pd.read_csv(export, skiprows=1).filter(like="poe").iloc[0]
        np.testing.assert_allclose(-np.expm1(-curves[column]), chances, rtol=2e-3, atol=1e-9)
    assert len(pd.read_csv(next((folder / "out").glob("realizations*csv")), skiprows=1)) == 100
    ergodic = oq_nonergodic.run(
        write_job(
            folder / "ergodic", gsim="SungAbrahamson2020", intensity_measure_types_and_levels=LEVELS
        ),
        folder / "e",
        quiet=True,
    )
    np.testing.assert_allclose(found.ergodic, ergodic["mean"], rtol=1e-3)
    assert curves.site.iloc[0] == "'=<u id=s"


def test_the_page_and_every_file_give_the_exact_mean(one_site):
    out, found = one_site[0] / "out", one_site[1]
    stored, keys = read_hazard(out), ["imt", "return_period"]
    exact = [motions(stored.levels, stored.exact_mean[0], 1 / years) for years in RETURN_PERIODS]
    np.testing.assert_allclose(found["mean"], np.transpose(exact).ravel())
    np.testing.assert_allclose(found.mean_over_ergodic, found["mean"] / found.ergodic)
    assert not found[["mean_ln_sampling_error", "mean_ln_shortfall"]].to_numpy().any()
    for rows in (
        pd.read_csv(out / "uniform_hazard_spectra.csv").rename(columns={"mean": "motion"}),
        pd.read_csv(out / "disaggregation.csv").query("curve == 'mean'"),
        pd.read_csv(out / "steps.csv").query("step == 'epistemic'"),
        pd.read_csv(out / "support.csv"),
    ):
        np.testing.assert_allclose(found.merge(rows, "left", keys).motion, found["mean"], 1e-6)
    text = section(out, "answer")
    assert "mean on this page is exact" in text and "Sampling error" not in text
    assert all(f"{x:+z.1%}" in text for x in found.engine_mean / found["mean"] - 1)


def test_shares_explain_the_spread_of_the_branches(one_site):
    folder, _ = one_site
    spread, found = pd.read_csv(folder / "out" / "spread.csv"), read_hazard(folder / "out")
    actual = np.log(motions(found.levels, found.rates[0], 1e-4)).std(axis=0)
    np.testing.assert_allclose(spread.sd, actual, rtol=0.05)  # the split is of first order
    np.testing.assert_allclose(
        spread[["source_share", "path_share", "site_share"]].sum(axis=1), 1, atol=1e-6
    )
    assert (spread.site_share > 0.6).all() and (spread.path_share.abs() < 0.1).all()


@pytest.fixture(scope="module")
def many_sites(france, tmp_path_factory):
    folder = tmp_path_factory.mktemp("many_sites")
    region = {
        "sites": None,
        "region": "5.2 43.3, 6.4 43.3, 6.4 44.2, 5.2 44.2",
        "region_grid_spacing": 20,
        "maximum_distance": 100,
    }
    job = write_job(folder, **region)
    build_tables(france, job, ["EAS(5)"], folder / "t.hdf5", TableOptions(30, max_distance=100))
    logic_tree(folder / "t.hdf5", folder / "tree.xml")
    return folder, oq_nonergodic.run(job, folder / "out", quiet=True)


def test_a_region_grid_gets_maps(many_sites):
    folder, found = many_sites
    assert (
        found.site_index.nunique() > 15
        and found.query("return_period == 10000")["mean"].notna().all()
    )
    assert (folder / "out" / "map_EAS_5.png").exists()
    assert "closest point" in (folder / "out" / "report.html").read_text()


@pytest.mark.parametrize("run", ["one_site", "many_sites"])
def test_the_page_stands_alone_in_a_browser(run, browser, request, tmp_path):
    folder, found = request.getfixturevalue(run)
    browser.get(shutil.copy(folder / "out" / "report.html", tmp_path / "alone.html").as_uri())
    script = browser.execute_script
    widths = script("return [...document.images].map(image => image.naturalWidth)")
    assert len(widths) == len(list((folder / "out").glob("*.png"))) and min(widths) > 300
    assert script("return performance.getEntriesByType('resource').length") == 0
    assert script("return [...document.querySelectorAll('h2')].map(h => h.id)") == [
        "caveats",
        "answer",
        "figures",
        "disaggregation",
        *(["reliance", "steps"] if run == "one_site" else []),
        "spread",
        "budget",
        "assumptions",
    ]
    assert script(
        "return [...document.querySelectorAll('.scroll, html')].every(e => e.scrollWidth <= "
        "e.clientWidth)"
    )
    text = script("return document.body.innerText")
    assert all(
        word in text
        for word in (
            "Seed",
            "Site-specific term",
            "fitted to 5,992 records",
            "SHA-256",
            "OpenQuake engine 3.",
        )
    )
    if run == "one_site":
        assert browser.title == MARKUP and "=<u id=s" in text and "<i id=table>.hdf5" in text
        assert script("return document.querySelectorAll('script, b, i, u').length") == 0
        assert f"{found['mean'].iloc[0]:.3g}" in script(
            "return document.querySelector('table').innerText"
        )


@pytest.mark.slow
def test_two_backbones_by_100_realizations_combine_by_weight(tmp_path):
    levels, parts = '{"PGA": logscale(1e-3, 3, 20)}', []
    for name in ("AbrahamsonEtAl2014", "ChiouYoungs2014"):
        logic_tree(
            make_table(tmp_path / name / "t.hdf5", ramp, 100, imts=("PGA",), backbone=name),
            tmp_path / name / "tree.xml",
        )
        parts.append(
            hazard(write_job(tmp_path / name, ["point"], intensity_measure_types_and_levels=levels))
        )
    stores = [part.calculations[0]["datastore"] for part in parts]
    write_report(stores, tmp_path / "out", [0.7, 0.3])
    curves, rates = (
        pd.read_csv(tmp_path / "out" / "curves.csv"),
        np.concatenate([part.rates[0, :, 0] for part in parts]),
    )
    weights = np.repeat([0.007, 0.003], 100)
    np.testing.assert_allclose(curves["mean"], weights @ rates, rtol=1e-5)
    np.testing.assert_allclose(curves.fractile_84, quantile_curve(0.84, rates, weights), rtol=1e-3)
    np.testing.assert_allclose(
        curves.ergodic, (0.7 * parts[0].ergodic + 0.3 * parts[1].ergodic).ravel(), rtol=1e-5
    )
    with pytest.raises(InputError, match="add up to 1"):
        write_report(stores, tmp_path / "out", [0.7, 0.7])
    with pytest.raises(InputError, match="differ in their sites, IMTs or levels"):
        write_report(
            [stores[0], run_stock(write_job(tmp_path, gsim="SungAbrahamson2020"))], tmp_path / "out"
        )


@pytest.mark.slow
def test_report_on_a_plain_run_finds_the_ergodic_curves_or_says_why_not(tmp_path):
    logic_tree(
        make_table(tmp_path / "in" / "t.hdf5", ramp, 3, [SITE_1]), tmp_path / "in" / "tree.xml"
    )
    job = write_job(tmp_path / "in")
    number = run_stock(job).stem.removeprefix("calc_")
    write_report(number, tmp_path / "a")
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "a" / "curves.csv").ergodic,
        hazard(job).ergodic.ravel(),
        rtol=1e-3,
        atol=1e-10,
    )
    overridden = run_stock(job, width_of_mfd_bin=0.5)
    assert "ergodic" not in write_report(overridden, tmp_path / "b")
    shutil.rmtree(tmp_path / "in")
    assert "ergodic" not in write_report(number, tmp_path / "c")
    assert "no ergodic comparison" in (tmp_path / "c" / "report.html").read_text()


def test_a_maps_caption_names_the_magnitude_that_it_shows(tmp_path):
    large = {"magnitudes": np.array([6.5, 8.0]), "clamp_magnitudes": True}
    logic_tree(make_table(tmp_path / "t.hdf5", ramp, 2, **large), tmp_path / "tree.xml")
    oq_nonergodic.run(write_job(tmp_path, ["point"]), tmp_path / "out", quiet=True)
    assert "for magnitude 6.5." in (tmp_path / "out" / "report.html").read_text()
