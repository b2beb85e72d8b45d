"""How paths reaches large earthquakes, against the dense posterior and closed forms."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import oq_nonergodic
from oq_nonergodic import TableOptions, build_tables
from oq_nonergodic.fitted.fitting import FitSettings, fit_model
from oq_nonergodic.fitted.prediction import predict_records
from oq_nonergodic.fitted.storage import write_model
from oq_nonergodic.inference.record_space.design import Pairs
from oq_nonergodic.inference.record_space.simulation import TermSimulator
from oq_nonergodic.inference.sigma_prior import published_sigma
from oq_nonergodic.model import presets
from oq_nonergodic.model.fading import constant_weights
from oq_nonergodic.residuals.corrections import residuals_against
from tests import synthetic
from tests.paths import dense
from tests.paths.conftest import held_model
from tests.paths.test_tables import LAT, LON, MAG, SITE, draws_at


@given(st.floats(2, 9))
def test_the_constants_never_grow_with_magnitude_and_are_gone_past_the_support(supported):
    weights = constant_weights(supported)
    assert (np.diff(weights) <= 0).all()
    assert (weights[min(supported, 5) >= dense.KNOTS] == 1).all()
    assert (weights[max(supported, min(supported + 1.5, 6.5)) <= dense.KNOTS] == 0).all()


def test_one_great_earthquake_adds_no_magnitude_scaling_and_nothing_far_away(rows, residuals):
    is_largest = rows.mag == rows.mag.max()
    model = held_model(
        rows.assign(mag=rows.mag.mask(is_largest, 7.9)), residuals[["PGA"]].add(is_largest, axis=0)
    )
    near, far = (
        predict_records(model, dense.ruptures(site, site[0] + 0.1, 44.0, [7, 7.5, 8.5]), "PGA")
        for site in (SITE, (40.0, 44.0, 300.0))
    )
    assert np.ptp(near.to_numpy(), axis=0).max() < 1e-9
    assert far.adjustment.abs().max() < 1e-9


def test_a_slope_of_far_records_is_not_carried_to_a_fault_beneath_the_site(rows):
    far = rows[rows.rrup > 60]
    trend = pd.DataFrame({"PGA": -0.6 * np.log(far.rrup / 100)})
    model = held_model(far, trend, without=["anelastic", "cells"])
    targets = dense.ruptures(SITE, 5.5, 43.9, 5.0).iloc[[0] * 4].assign(rrup=[1, 10, 40, 150.0])
    beneath, close, at_40, at_150 = predict_records(model, targets, "PGA").adjustment
    assert beneath == close == at_40 > at_150 + 0.2


@pytest.mark.slow
def test_a_long_rupture_is_fitted_where_a_table_reads_it(rows, residuals, tmp_path):
    """It runs 80 km east. The dense solution is given each record at its closest point."""
    event = rows.event_id[rows.mag.idxmax()]
    long = rows[rows.event_id == event].assign(mag=7.3, event_lon=5.0, event_lat=44.0)
    closest_lon = long.station_lon.clip(5.0, 6.0)
    long["rjb"] = synthetic.haversine(closest_lon, 44.0, long.station_lon, long.station_lat)
    long = long.assign(rrup=np.hypot(long.rjb, 3), clon=closest_lon, clat=44.0)
    every = pd.concat([rows[rows.event_id != event], long]).sort_index()
    write_model(held_model(every, residuals[["PGA"]]), tmp_path / "model.hdf5")
    model = oq_nonergodic.read_model(tmp_path / "model.hdf5")
    placed = model.kept.records[["closest_lon", "closest_lat"]].to_numpy()
    assert np.abs(placed[long.index, 0] - closest_lon).max() < 0.03  # 2 km of rounding
    moved = every.assign(sequence=dense.sequences(every))
    moved[["event_lon", "event_lat"]] = placed
    targets = dense.ruptures(SITE, LON, LAT, MAG)
    mean, covariance, _ = dense.posterior(moved, residuals["PGA"], targets)
    table = build_tables(model, [SITE], "PGA", options=TableOptions(300, max_distance=40))
    draws = draws_at(table, 0, "PGA", targets)
    np.testing.assert_allclose(draws.mean(axis=0), mean, atol=0.003)
    np.testing.assert_allclose(draws.std(axis=0), np.sqrt(covariance.diagonal()), rtol=0.12)
    repeat, _, _ = dense.posterior(moved, residuals["PGA"], moved.loc[long.index])
    np.testing.assert_allclose(predict_records(model, long, "PGA").adjustment, repeat, atol=1e-3)


@pytest.mark.parametrize(("imt", "published"), [("PGA", 0.43), ("SA(0.2)", 0.45)])
def test_the_prior_on_sigma_is_the_published_value(imt, published):
    assert published_sigma(imt) == pytest.approx(published, abs=0.006)
    assert published_sigma("EAS(5)") is None


@pytest.mark.slow
def test_without_large_earthquakes_their_sigma_is_near_the_prior_and_as_uncertain(rows):
    small = rows.assign(mag=np.minimum(rows.mag, 4.0))
    observed = small[[]].assign(PGA=dense.simulated(small, 1))
    fit = fit_model(FitSettings(presets.structure("paths"), "none"), small, observed).fits["PGA"]
    # Beside the prior's 0.1, only the tapers' priors of 0.3 speak, with a fifth of the say.
    assert np.hypot(*fit.tau_and_phi(np.array(7.0))) == pytest.approx(0.43, rel=0.08)
    assert 0.08 < fit.estimate.sigma_log_sd < 0.1


@pytest.mark.slow
def test_another_backbone_has_the_constants_that_its_own_residuals_make_likeliest(rows, model):
    table = build_tables(
        model, [SITE], "PGA", options=TableOptions(2, max_distance=40), backbone="AkkarEtAlRjb2014"
    )
    (residuals,) = residuals_against(model, "AkkarEtAlRjb2014", ["PGA"]).values()
    best = dense.own_constants(rows, residuals["PGA"])
    targets = dense.ruptures(SITE, LON, LAT, MAG)
    own, borrowed = (
        dense.posterior(rows, residuals["PGA"], targets, values)[0]
        for values in (best, dense.VALUES)
    )
    found = [
        oq_nonergodic.adjustment_maps(table, magnitude=mag)["mean"].sel(lon=lon, lat=lat).item()
        for lon, lat, mag in zip(LON, LAT, MAG, strict=True)
    ]
    np.testing.assert_allclose(found, own, atol=0.003)
    assert np.abs(own - borrowed).max() > 0.02


@pytest.mark.slow
@pytest.mark.parametrize("imts", [["PGA"], ["PGA", "SA(0.3)"]])
def test_a_whole_site_response_conditions_the_other_terms(rows, residuals, model, imts, tmp_path):
    """With a period between the fitted ones, the user's terms are added in a later step."""
    station = rows[rows.station_id == rows.station_id.mode()[0]].iloc[0]
    site = tuple(station[["station_lon", "station_lat", "vs30"]])
    lon, lat = np.round(site[0] + np.array([0.1, -0.2]), 1), np.round(site[1] + 0.1, 1)
    targets = dense.ruptures(site, lon, lat, [7.0, 5.0], station.station_id)
    repeatable, aleatory = dense.with_targets(rows, targets)
    of_site = sum(repeatable.pop(term) for term in ("site", "station", "vs30_slope"))
    others, n = sum(repeatable.values()), len(rows)
    # The site effect at M 7 joins the records, as one more observation without noise.
    known = (of_site + others + sum(aleatory.values()))[: n + 1, : n + 1]
    known[n], known[:, n] = of_site[n, : n + 1], of_site[n, : n + 1]
    with_known = np.c_[others[n:, :n], np.zeros(2)]
    weights = np.linalg.solve(known, with_known.T).T
    mean = 0.6 + weights @ np.r_[residuals["PGA"], 0.6]
    variance = (others[n:, n:] - weights @ with_known.T).diagonal()
    sd = np.sqrt(variance + (1 + weights[:, n]) ** 2 * 0.3**2)

    (tmp_path / "terms.csv").write_text("period,mean,sd\n0,0.6,0.3\n1,0.6,0.3\n")
    own = {"site_terms": tmp_path / "terms.csv", "site_terms_replace": "whole"}
    table = build_tables(model, [site], imts, options=TableOptions(1000, max_distance=30, **own))
    draws = draws_at(table, 0, "PGA", targets)
    np.testing.assert_allclose(draws.mean(axis=0), mean, atol=0.004)
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.05)  # 1,000 draws give 2.2%
    assert (sd < 0.92 * np.sqrt(variance + 0.3**2)).any()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sequence", "sequence_path"])
def test_draws_of_a_sequence_term_are_shared_within_sequences_alone(rows, model, name):
    (term,) = (term for term in model.structure.terms if term.name == name)
    design = model.evidence.design
    pairs = Pairs(design.events, design.stations, design.event, design.station)
    simulator = TermSimulator(term, [dense.VALUES], np.eye(1), pairs)
    generator = np.random.default_rng(0)
    fields = [simulator.draw(generator)[simulator.row, 0] for _ in range(2000)]
    found = np.corrcoef((np.array(fields) * design.row_knots).sum(axis=-1).T)
    covariance = dense.covariances(rows)[1][name]
    expected = covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    # 2,000 draws give a correlation to 0.022, and the mean of the four near pairs to 0.011.
    assert np.sqrt(((found - expected) ** 2).mean()) < 0.06
    is_near = dense.covariances(rows.assign(sequence=0))[1][name] > 0.3 * covariance.max()
    assert abs(found[is_near & (expected == 0)].mean()) < 0.03


def test_far_from_data_a_whole_site_response_is_the_mean_at_any_period(model, tmp_path):
    (tmp_path / "terms.csv").write_text("period,mean,sd\n0.1,0.2,0.1\n0.4,0.6,0.1\n")
    own = {"site_terms": tmp_path / "terms.csv", "site_terms_replace": "whole"}
    far, options = (40.0, 44.0, 500.0), TableOptions(2, max_distance=20, **own)
    table = build_tables(model, [far], "SA(0.2)", options=options)
    found = oq_nonergodic.adjustment_maps(table, magnitude=7)["mean"]
    np.testing.assert_allclose(found, 0.4, atol=1e-3)


def test_two_ruptures_from_one_epicentre_are_predicted_each_as_if_alone(rows, model):
    stations = rows.drop_duplicates("station_id").assign(mag=7.3, event_lon=5.8, event_lat=44.0)
    scenarios = []
    for name, ends in {"west": (4.8, 5.8), "east": (5.8, 6.8)}.items():
        lon, lat = stations.station_lon, stations.station_lat
        rjb = synthetic.haversine(lon.clip(*ends), 44.0, lon, lat)
        scenarios.append(stations.assign(event_id=name, rjb=rjb, rrup=np.hypot(rjb, 2)))
    alone = pd.concat([predict_records(model, one, "PGA") for one in scenarios])
    np.testing.assert_allclose(predict_records(model, pd.concat(scenarios), "PGA"), alone)


@pytest.mark.slow
def test_a_model_that_holds_old_hyperparameters_says_so_until_it_is_refitted(tmp_path, caplog):
    old = Path(__file__).parents[1] / "formats/model_v3_paths.hdf5"
    flatfile = synthetic.save(
        synthetic.with_residuals(synthetic.network(3, 8, 7), 4), tmp_path / "a.csv"
    )
    held = oq_nonergodic.Specification("paths", hyperparameters=old)
    oq_nonergodic.fit(flatfile, "none", tmp_path / "m.hdf5", held, with_page=False)
    assert "grouped into sequences by place alone" in caplog.text
    assert "holds the hyperparameters of one" in oq_nonergodic.info(tmp_path / "m.hdf5")["Warnings"]
    refitted = oq_nonergodic.refit(tmp_path / "m.hdf5", tmp_path / "n.hdf5")
    assert refitted.structure.terms == presets.structure("paths").terms
    assert "holds the" not in oq_nonergodic.info(tmp_path / "n.hdf5").get("Warnings", "")
