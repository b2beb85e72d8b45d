"""The command line, as the manual uses it."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import oq_nonergodic
from oq_nonergodic.cli import main
from oq_nonergodic.hazard.curves import motions
from tests import synthetic
from tests.helpers import hazard, run_stock, write_job


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        assert main(line.split()) == status
        return capsys.readouterr()

    return run


@pytest.mark.slow
def test_demo_prints_the_motions_and_leaves_plain_jobs(run, tmp_path):
    printed = run("demo demo").out
    assert "illustrative" in printed
    near, far = (
        pd.read_csv(tmp_path / "demo" / site / "motions.csv").iloc[-1]
        for site in ("site1", "site2")
    )
    assert f"{near['mean']:.3g}" in printed
    # Far from data the mean stays near the ergodic one (the report's section 7).
    assert far.mean_over_ergodic == pytest.approx(1, abs=0.1) and near.mean_over_ergodic < 0.87
    assert all(
        (tmp_path / "demo" / "site2" / f"{name}.png").exists()
        for name in ("curves_site0", "adjustment_site0_EAS_5")
    )
    plain = oq_nonergodic.read_hazard(run_stock(tmp_path / "demo" / "job_site2.ini"))
    found = motions(plain.levels, plain.mean, 1e-4).item()
    assert found == pytest.approx(far["engine_mean"], rel=1e-3)
    (tmp_path / "demo" / "job_site1.ini").write_text("mine")
    assert "differs from the demo's" in run("demo demo", 2).err


@pytest.mark.slow
def test_an_instrument_at_the_site_narrows_the_fractiles(tmp_path):
    before, after = oq_nonergodic.demo(tmp_path, "update").eval("fractile_95 / fractile_5")
    assert after < 0.5 * before


@pytest.mark.slow
def test_the_converted_demo_has_every_backbone_with_one_realization_on_a_path(tmp_path):
    motions = oq_nonergodic.demo(tmp_path, "convert")
    assert len(oq_nonergodic.read_hazard(tmp_path / "results").weights) == 3 * 2 * 100
    assert (motions["fractile_5"] < motions["mean"]).all() and motions["ergodic"].notna().all()
    assert "Backbones in Stable Shallow Crust" in (tmp_path / "results/report.html").read_text()


@pytest.mark.slow
def test_the_regional_demo_gives_one_mean_from_both_trees(tmp_path):
    drawn, nine = oq_nonergodic.demo(tmp_path, "kotha")["mean"].to_numpy().reshape(2, 2)
    assert drawn == pytest.approx(nine, rel=0.06)  # 3 sd of the sampling error


@pytest.mark.slow
@pytest.mark.parametrize("name, least", [("site-study.md", 5), ("site-only.md", 2)])
def test_a_site_studys_page_gives_what_its_demo_does(run, tmp_path, monkeypatch, name, least):
    page = (Path(__file__).parents[2] / "docs" / name).read_text().replace("\\\n", "")
    first, *steps = re.findall(r"^oq-nonergodic (.+)$", page, re.MULTILINE)
    run(first)
    monkeypatch.chdir(tmp_path / "study")
    by_demo = pd.read_csv("results/motions.csv").query("return_period == 10_000")
    for step in steps:
        run(step)
    by_hand = pd.read_csv("results/motions.csv").query("return_period == 10_000")
    assert len(steps) >= least
    np.testing.assert_allclose(by_hand["mean"], by_demo["mean"], rtol=1e-4)


@pytest.mark.slow
def test_from_recordings_to_hazard(run, tmp_path):
    rows = synthetic.with_residuals(synthetic.network(0, 30, 20), 1).rename(
        columns={"mag": "Mag (ML)", "residual_EAS(5)": "y"}
    )
    synthetic.save(rows.rename(columns={"Mag (ML)": "ML"}), tmp_path / "rows.csv")
    reading = "rows.csv --backbone SungAbrahamson2020 --column mag=ML --column residual_EAS(5)=y"
    fitted = run(f"fit {reading} --preset landwehr -o model.hdf5")
    assert "[1/1]" not in fitted.err and "90%:" in fitted.out and "rjb" in fitted.out
    run("predict model.hdf5 rows.csv --column mag=ML --imt EAS(5) -o predicted.csv")
    # The truth is of another preset, so this one cannot quite match the best possible estimate.
    repeatable, aleatory = synthetic.sung_covariances(rows)
    best = repeatable @ np.linalg.solve(repeatable + aleatory, rows.y)
    assert (pd.read_csv("predicted.csv").adjustment - rows.truth).std() < 1.25 * (
        best - rows.truth
    ).std()
    assert "station terms" in run(f"validate {reading} --by station --folds 3 -o checks").out
    errors = pd.read_csv("checks/errors.csv")
    assert (errors.groupby("station_id").fold.nunique() == 1).all() and len(errors) == 3 * len(rows)
    assert (tmp_path / "checks" / "residuals_EAS_5.png").exists()
    run(
        "tables --model model.hdf5 --site 5.7664 43.6748 2100 --site -1e-1 44 800 --imt EAS(5) "
        "--known-site-term -0.2 0.1 --max-distance 120 -o t.hdf5"
    )
    assert "known: mean -0.2, sd 0.1" in run("info t.hdf5").out
    run("logic-tree t.hdf5 -o tree.xml")
    job = write_job(tmp_path)
    assert "mean/ergodic" in run("run job.ini --return-periods 1000 -o out").out
    stock = hazard(job, fast=False)
    assert pd.read_csv("out/motions.csv")["engine_mean"].item() == pytest.approx(
        motions(stock.levels, stock.engine_mean, 1e-3).item(), rel=1e-3
    )


@pytest.mark.parametrize(
    "line",
    [
        "info missing.hdf5",
        "logic-tree missing.hdf5 -o tree.xml",
        "run missing.ini -o out",
        "report 99999 -o out",
        "fit missing.csv --backbone x -o model.hdf5",
        "tables --model france --site 5 43 800 --imt EAS(77) -o t.hdf5",
        "tables --model france --site 5 43 800 --imt EAS(5) -o .",
        "import-haz45 a b --magnitudes 5 --imt PGA --backbone x --sigma 0.5 -o t.hdf5",
    ],
)
def test_mistakes_give_one_line_and_status_2(run, line, tmp_path):
    (message,) = run(line, 2).err.splitlines()
    assert message.startswith("error: ")
    assert not list(tmp_path.iterdir())
