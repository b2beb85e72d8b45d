"""Every table states its variance budget, and warns where that does not close."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import oq_nonergodic
from oq_nonergodic import Reading, Specification, TableOptions, build_tables, variance_budget
from tests import synthetic
from tests.building.test_anchoring import ASK14, FAR, LANDWEHR, NEAR, fourier_model, ruptures
from tests.helpers import SITE_2, mean_path_and_site

FORMATS = Path(__file__).parents[1] / "formats"
DEPARTS = "departs from its backbone"


def test_the_french_budget_is_the_published_one(france, tmp_path, caplog):
    options = TableOptions(2, spacing=1)
    build_tables(france, [SITE_2], ["EAS(1)", "EAS(5)"], tmp_path / "t.hdf5", options)
    assert DEPARTS not in caplog.text
    row = variance_budget(tmp_path / "t.hdf5").query("imt == 'EAS(5)' and rrup == 10").iloc[0]
    # Tables 1, 2 and 4 of the report, with the intercept's sd and 10 km of a cell.
    epistemic = np.linalg.norm([0.372, 0.299, 0.455, 0.062, 10 * 0.00252])
    expected = {"backbone": 0.94, "aleatory": 0.591, "epistemic_without_data": epistemic}
    assert row[list(expected)].to_dict() == pytest.approx(expected, abs=1e-3)
    lines = oq_nonergodic.info(tmp_path / "t.hdf5")["Variance budget"].splitlines()
    assert " ".join(lines[-1].split()).startswith("EAS(5) 5, 6, 7, 8 0.94 0.59 0.66 0.89")


def test_french_eas_at_a_tenth_of_a_hertz_is_warned_of(france, tmp_path, caplog):
    build_tables(france, [SITE_2], "EAS(0.1)", tmp_path / "t.hdf5", TableOptions(2, spacing=1))
    total = np.linalg.norm([1.74, 0.792, 0.673, 0.245, 0.434])  # Tables A2 and A3
    figures = f"total sd of {total:.2f} against 1.43, or {np.exp(2 * (total - 1.434)):.1f} times"
    assert figures in caplog.text
    assert figures in oq_nonergodic.info(tmp_path / "t.hdf5")["Warnings"]


@pytest.mark.slow
def test_a_californian_landwehr_fit_is_warned_of_at_long_distances(data, caplog):
    reading = Reading(imts=["PGA"], residuals=True, periods="SA")
    path, site = data / "california" / "psa_residuals.csv", (-122.27, 37.87, 400)
    model = oq_nonergodic.fit(path, ASK14, None, Specification("landwehr"), reading)
    budget = variance_budget(build_tables(model, [site], "PGA", options=TableOptions(2, spacing=1)))
    ratio = budget.query("mag == 7").set_index("rrup")["ratio_without_data"]
    assert ratio[300] > 2 and DEPARTS in caplog.text and "300 km" in caplog.text


@pytest.mark.parametrize(
    ("preset", "values", "imt", "choices"),
    [
        ("sung", {}, "EAS(3)", {}),
        ("landwehr", LANDWEHR, "EAS(3)", {}),
        pytest.param("paths", {}, "EAS(3)", {}, marks=pytest.mark.slow),
        pytest.param("sung", {}, "PGA", {"fourier_variance": True}, marks=pytest.mark.slow),
        pytest.param("sung", {}, "PGA", {"sigma": 0.8}, marks=pytest.mark.slow),
    ],
)
def test_the_budget_without_data_is_that_of_the_draws_far_away(
    preset, values, imt, choices, caplog
):
    options = TableOptions(1000, max_distance=200, spacing=0.5, magnitude_range=(5, 7), **choices)
    backbone = ASK14 if imt == "PGA" else None
    table = build_tables(
        fourier_model(preset, **values), [FAR], imt, None, options, backbone=backbone
    )
    budget = variance_budget(table)
    np.testing.assert_allclose(budget["mean"], budget["mean_without_data"], atol=0.05)
    # 1,000 draws give an sd within 2.2%, and a grid this coarse bends the rays.
    np.testing.assert_allclose(budget["epistemic"], budget["epistemic_without_data"], rtol=0.07)
    assert DEPARTS in caplog.text


def test_it_holds_between_periods_and_for_their_average(psa_model):
    backbone = '[GenericGmpeAvgSA]\ngmpe_name = "BooreEtAl2014"\navg_periods = [0.1, 0.2, 1.0]'
    options = TableOptions(1000, max_distance=30, spacing=0.2)
    table = build_tables(psa_model, [FAR], ["SA(0.2)", "AvgSA"], None, options, backbone=backbone)
    budget = variance_budget(table)
    np.testing.assert_allclose(budget["mean"], budget["mean_without_data"], atol=0.02)
    np.testing.assert_allclose(budget["epistemic"], budget["epistemic_without_data"], rtol=0.07)


def test_an_imported_table_states_what_its_values_tell():
    table = oq_nonergodic.read_table(FORMATS / "table_v1_imported.hdf5")
    row = variance_budget(table).query("mag == 6 and rrup == 10").iloc[0]
    maps = oq_nonergodic.adjustment_maps(table).isel(imt=0)
    assert row["aleatory"] == 0.59 and np.isnan(row["total_without_data"])
    assert 0 < row["epistemic"] <= maps["sd"].max()


def test_the_mean_components_are_the_dense_posteriors():
    model, rows = fourier_model(), synthetic.network(0, events=16, stations=14, share=0.7)
    residuals = 0.5 + synthetic.with_residuals(rows, 1)["residual_EAS(5)"]
    where = pd.DataFrame(ruptures(NEAR, 6.0, [20, 40])).assign(clon=[5.2, 5.4], clat=[44.2, 44.2])
    new = where.assign(event_id="new", station_id="new", station_lon=NEAR[0], station_lat=NEAR[1])
    both = pd.concat([rows, new.assign(event_lon=where.clon, event_lat=where.clat)])
    whole = sum(synthetic.sung_covariances(both))[: len(rows), : len(rows)]
    expected = []
    for kept in (("anelastic", "cells"), ("site", "station", "vs30_slope")):
        values = {
            name: 0.0 if name.endswith("_sd") and name.removesuffix("_sd") not in kept else value
            for name, value in synthetic.TRUTH.items()
        }
        with_records = synthetic.sung_covariances(both, values)[0][len(rows) :, : len(rows)]
        expected.append(with_records @ np.linalg.solve(whole, residuals))
    for layout in ("net", "parts"):
        options = TableOptions(2, max_distance=50, spacing=0.2, layout=layout)
        table = build_tables(model, [NEAR], "EAS(3)", options=options)
        np.testing.assert_allclose(
            mean_path_and_site(table, where, ["EAS(3)"])[:, 0], expected, atol=1e-3
        )


@pytest.mark.parametrize("imt", ["EAS(3)", "SA(0.3)"])
@pytest.mark.parametrize("preset", ["sung", pytest.param("paths", marks=pytest.mark.slow)])
def test_the_users_whole_site_effect_is_the_mean_site_component(preset, imt):
    choices = {"known_site_term": (0.3, 0.2), "site_terms_replace": "whole"}
    options = TableOptions(30, max_distance=50, spacing=0.2, magnitude_range=(5, 7), **choices)
    backbone = ASK14 if imt == "SA(0.3)" else None
    table = build_tables(fourier_model(preset), [NEAR], imt, None, options, backbone=backbone)
    _, site = mean_path_and_site(table, pd.DataFrame(ruptures(NEAR, 6.0, [20, 40])), [imt])
    np.testing.assert_allclose(site, 0.3, atol=1e-3)


def test_the_report_draws_the_budget_of_any_table(tmp_path):
    oq_nonergodic.write_report(FORMATS / "result_v1", tmp_path)
    (shared,) = oq_nonergodic.read_hazard(FORMATS / "result_v1").tables
    rows = pd.read_csv(tmp_path / "budget.csv")
    assert set(rows["backbone"]) == {0.94} and set(rows["table"]) == {shared.name}
    assert "budget.png" in (tmp_path / "report.html").read_text()
