"""The shipped New Zealand model, its demo, and the skill of paths on its records."""

import numpy as np
import pandas as pd
import pygmm
import pytest

import oq_nonergodic
from benchmarks.paths import DATA_SETS
from oq_nonergodic import Reading, Specification
from oq_nonergodic.fitted.support import supported_magnitudes


@pytest.fixture(scope="module")
def new_zealand():
    return oq_nonergodic.read_model("new_zealand")


def test_it_has_the_crustal_records_across_the_spectrum_and_their_credit(new_zealand):
    assert new_zealand.records_at("PGA") == 2319  # as GeoNet's TectClass counts them
    assert {"SA(0.01)", "SA(1)", "SA(10)"} <= set(new_zealand.fits)
    assert all(fit.estimate.converged for fit in new_zealand.fits.values())
    assert supported_magnitudes(new_zealand)["PGA"] > 6.5
    assert "EQC, GNS Science and LINZ" in oq_nonergodic.info("new_zealand")["Credit"]


def test_its_residuals_are_the_published_motions_less_pygmms_medians(new_zealand, data):
    rows = pd.read_csv(data / DATA_SETS["New Zealand"][0]).query("TectClass == 'Crustal'")
    kaikoura = rows.query("CuspID == '2016p858000' and `f1.0000SA_RotD50` > 0").head(5)
    kept = new_zealand.kept
    residuals = kept.residuals.set_index([kept.records.event_id, kept.records.station_id])
    for _, row in kaikoura.iterrows():  # the rake of 143 degrees counts as reverse
        scenario = pygmm.Scenario(mag=row.Mw, dist_jb=row.Rjb_km, v_s30=row.Vs30, mechanism="RS")
        median = pygmm.BooreStewartSeyhanAtkinson2014(scenario).interp_spec_accels([1.0])[0]
        found = residuals["SA(1)"].loc[[(row.CuspID, row.SiteCode)]].item()
        assert found == pytest.approx(np.log(row["f1.0000SA_RotD50"] / median), abs=2e-3)


@pytest.mark.slow
def test_paths_predicts_held_out_events_better_than_sung(data, tmp_path):
    """The benchmark paths_skill does this for every public data set."""
    file, backbone, reading = DATA_SETS["New Zealand"]
    request = Specification("paths"), Reading(imts="PGA", where=reading.where)
    scores = oq_nonergodic.validate(
        data / file, backbone, tmp_path, *request, compare="sung", with_page=False
    ).set_index("model")
    assert scores.rmse["full"] < 0.97 * scores.rmse["sung"]
    assert scores.log_score["full"] > scores.log_score["sung"]
    assert 0.85 <= scores.coverage_90["full"] <= 0.95
    by_class = oq_nonergodic.read_validation(tmp_path).by_class
    large = by_class.query("subset == 'M 6 and above'").set_index("model")
    assert large.rmse["full"] < large.rmse["ergodic"]


@pytest.mark.slow
def test_the_demo_gives_spectra_that_are_surer_where_the_records_are(tmp_path):
    motions = oq_nonergodic.demo(tmp_path, "new_zealand").set_index(["site", "imt"])
    assert len(oq_nonergodic.read_hazard(tmp_path / "results").weights) == 4 * 100
    spread = motions["fractile_95"] / motions["fractile_5"]
    # Christchurch recorded large earthquakes from close by, and Wellington has not.
    assert len(spread["CHCH"]) == 11 and (spread["CHCH"] < spread["WGTN"]).all()
    assert (tmp_path / "results/spectra_site1.png").exists()
    assert ", around BooreEtAl2014." in (tmp_path / "results/report.html").read_text()
    assert list((tmp_path / "results").glob("hazard_uhs-mean*.csv"))
