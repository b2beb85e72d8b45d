"""Records at a frequency that had only a prior add to what it and its neighbours knew."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import oq_nonergodic
from oq_nonergodic import InputError, TableOptions, build_tables, predict, update
from oq_nonergodic.fitted.model import Fit, Model
from oq_nonergodic.fitted.storage import write_model
from oq_nonergodic.fitted.term_space.later_records import from_statistics
from oq_nonergodic.fitted.term_space.summaries import summarize
from oq_nonergodic.fitted.updating import update_model
from oq_nonergodic.inference.estimation import Estimate
from oq_nonergodic.model import correlation, presets
from oq_nonergodic.model.network import Network
from oq_nonergodic.tables.lookup import look_up, look_up_points
from tests import synthetic
from tests.helpers import context

OGMA = (5.535, 45.77394, 845.0)
PRIORS = synthetic.priors()
BASE = synthetic.with_residuals(synthetic.network(0, 15, 12), 1)
FORMATS = Path(__file__).parents[1] / "formats"


def base_model():
    fits = {imt: Fit(Estimate(values, {})) for imt, values in PRIORS.items()}
    prior = Model(presets.structure("sung"), Network.empty(), "SungAbrahamson2020", fits)
    return update_model(prior, BASE, pd.DataFrame({"EAS(5)": BASE["residual_EAS(5)"]}))


def later_rows(events=12, stations=6):
    """New events at some of the same stations, with values at 5, 4 and 1 Hz, many missing."""
    random = np.random.default_rng(3)
    rows = synthetic.network(4, events, 1, share=1).filter(regex="event|mag|rake|ztor")
    known = BASE.drop_duplicates("station_id").filter(regex="station|vs30").head(stations)
    rows = rows.assign(event_id="later " + rows.event_id).merge(known, how="cross")
    rows["rjb"] = synthetic.haversine(
        rows.event_lon, rows.event_lat, rows.station_lon, rows.station_lat
    )
    rows["rrup"] = np.hypot(rows.rjb, rows.event_depth)
    for f in (5, 4, 1):
        present = random.random(len(rows)) < 0.6
        rows[f"residual_EAS({f})"] = np.where(present, random.normal(0.4, 0.6, len(rows)), np.nan)
    return rows.dropna(subset=list(rows.filter(like="residual")), how="all")


def joint_posterior(later, targets, imt):
    """Condition one Gaussian process over space and frequency, densely, in record space.

    A later record enters once, at its frequency nearest to the target.
    """
    order = {"EAS(5)": [5, 4, 1], "EAS(4)": [4, 5, 1], "EAS(3)": [4, 5, 1], "EAS(1)": [1, 4, 5]}[
        imt
    ]
    values = later.reindex(columns=[f"residual_EAS({f})" for f in order]).dropna(how="all")
    first = values.notna().to_numpy().argmax(axis=1)
    used = later.loc[values.index].assign(imt=[f"EAS({order[i]})" for i in first])
    rows = pd.concat([BASE.assign(imt="EAS(5)"), used, targets.assign(imt=imt)])
    silent = {
        name: 0.0 if name.endswith("_sd") or name == "phi" else x
        for name, x in synthetic.TRUTH.items()
    }
    kinds = {"vs30_slope": "site", "intercept": "source", "anelastic": "source"}
    parts = [0, np.diag([PRIORS[name]["phi"] ** 2 for name in rows.imt])]
    for term in (
        "intercept",
        "anelastic",
        "source",
        "site",
        "station",
        "vs30_slope",
        "cells",
        "event",
    ):
        sd = np.array([PRIORS[name][f"{term}_sd"] for name in rows.imt])
        across = np.outer(sd, sd) * correlation.matrix({}, kinds.get(term, term), list(rows.imt))
        unit = sum(synthetic.sung_covariances(rows, silent | {f"{term}_sd": 1.0}))
        parts[term == "event"] += across * unit
    observed = np.r_[BASE["residual_EAS(5)"], values.to_numpy()[np.arange(len(values)), first]]
    return synthetic.conditional(*parts, observed)


def targets_at(station):
    rows = pd.DataFrame({"event_lon": [4.6, 5.2, 5.6], "event_lat": [43.8, 44.4, 43.6]})
    rows = rows.assign(event_id=["a", "b", "c"], mag=6.0, **station.filter(regex="station|vs30"))
    apart = synthetic.haversine(rows.event_lon, rows.event_lat, rows.station_lon, rows.station_lat)
    return rows.assign(event_depth=10.0, rrup=np.hypot(apart, 10))


@pytest.mark.parametrize(
    ("events", "stations"), [(12, 6), (40, 12)]
)  # then more rows than unknowns
def test_predictions_and_draws_equal_the_joint_posterior_over_frequency(tmp_path, events, stations):
    later, station = later_rows(events, stations), BASE.iloc[0]
    write_model(base_model(), tmp_path / "base.hdf5")
    update(
        tmp_path / "base.hdf5", synthetic.save(later, tmp_path / "later.csv"), tmp_path / "new.hdf5"
    )
    targets, site = targets_at(station), (station.station_lon, station.station_lat, station.vs30)
    options = TableOptions(3000, max_distance=150, spacing=0.2)
    table = build_tables(tmp_path / "new.hdf5", [site], list(PRIORS), options=options)
    ruptures = context(site, clon=targets.event_lon, clat=targets.event_lat, rrup=targets.rrup)
    for imt in PRIORS:
        mean, covariance = joint_posterior(later, targets, imt)
        sd, found = np.sqrt(covariance.diagonal()), look_up(table, ruptures, [imt])
        np.testing.assert_allclose(found.moments(0), [mean, sd**2], atol=1e-4)
        draws = found.realizations(0)
        np.testing.assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=0.07)  # 4 sd
        np.testing.assert_allclose((np.cov(draws.T) - covariance) / np.outer(sd, sd), 0, atol=0.09)


def predictions(model, folder, imt):
    path = synthetic.save(targets_at(BASE.iloc[0]), folder / "targets.csv")
    return predict(model, path, imt)[["adjustment", "epistemic_sd"]].to_numpy()


def test_two_updates_equal_one_in_either_order_and_count_no_event_twice(tmp_path):
    later, base = later_rows(), tmp_path / "base.hdf5"
    write_model(base_model(), base)
    update(base, synthetic.save(later, tmp_path / "all.csv"), tmp_path / "whole.hdf5")
    first = later.event_id < "later event4"
    halves = [
        synthetic.save(later[m], tmp_path / f"{i}.csv") for i, m in enumerate((first, ~first))
    ]
    for start, rest in (halves, halves[::-1]):
        update(base, start, tmp_path / "half.hdf5")
        update(tmp_path / "half.hdf5", rest, tmp_path / "both.hdf5")
        for imt in PRIORS:
            found = (
                predictions(tmp_path / name, tmp_path, imt) for name in ("both.hdf5", "whole.hdf5")
            )
            np.testing.assert_allclose(*found, atol=1e-6)
    with pytest.raises(InputError, match="already counted"):
        update(tmp_path / "both.hdf5", start, tmp_path / "again.hdf5")


def test_a_model_updated_in_version_1_remembers_too(tmp_path):
    """The file is `base_model`, updated with the later rows' values at 4 Hz."""
    later = later_rows().drop(columns=["residual_EAS(5)", "residual_EAS(1)"])
    for imt in PRIORS:  # at 5 Hz it keeps the numbers that it gave
        used = later.iloc[:0] if imt == "EAS(5)" else later
        mean, covariance = joint_posterior(used, targets_at(BASE.iloc[0]), imt)
        found = predictions(FORMATS / "model_v1_updated.hdf5", tmp_path, imt)
        np.testing.assert_allclose(found.T, [mean, np.sqrt(covariance.diagonal())], atol=1e-4)
    count = later["residual_EAS(4)"].count()
    facts = oq_nonergodic.info(FORMATS / "model_v1_updated.hdf5")
    assert facts["Added by updates"] == f"{count} records at EAS(4)"


def test_version_1_statistics_of_a_thin_frequency_do_not_hide_a_full_one():
    later = later_rows(40, 3).assign(**{"residual_EAS(4)": 0.5})
    values = pd.DataFrame(
        {"EAS(4)": 0.5, "EAS(3)": np.where(np.arange(len(later)) < 3, 0.5, np.nan)}
    )
    model = base_model()
    network, statistics = summarize(model.structure, model.network, later, values)
    model = replace(model.on(network), added=from_statistics(statistics))
    assert set(model.added.nearest_to("EAS(3)")) == {"EAS(3)", "EAS(4)"}
    assert "Repeat that update" in model.evidence.lasting_notices()[0]


def test_records_that_5_hz_has_do_not_reach_it_again_from_another_frequency(tmp_path, caplog):
    write_model(base_model(), tmp_path / "base.hdf5")
    again = BASE.rename(columns={"residual_EAS(5)": "residual_EAS(4)"})
    update(tmp_path / "base.hdf5", synthetic.save(again, tmp_path / "r.csv"), tmp_path / "new.hdf5")
    assert f"{len(BASE)} added records were already counted at EAS(5)" in caplog.text
    found = (predictions(tmp_path / name, tmp_path, "EAS(5)") for name in ("base.hdf5", "new.hdf5"))
    np.testing.assert_allclose(*found, atol=1e-9)


@pytest.fixture(scope="module")
def france_and_three_far_records(tmp_path_factory):
    folder = tmp_path_factory.mktemp("far")
    rows = synthetic.network(0, 3, 1, share=1, west=-1.0, size=0.5)
    rows = rows.assign(event_lat=rows.event_lat + 4, station_lat=rows.station_lat + 4)
    update(
        "france",
        synthetic.save(rows.assign(**{"residual_EAS(4.8)": 0.3}), folder / "r.csv"),
        folder / "m.hdf5",
    )
    return "france", folder / "m.hdf5"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("imts", "backbone"), [(["EAS(4.8)", "EAS(4.5)"], None), (["SA(0.21)"], "AbrahamsonEtAl2014")]
)
def test_three_far_records_leave_a_french_station_as_it_was(
    france_and_three_far_records, imts, backbone
):
    options = TableOptions(400, max_distance=30, magnitude_range=(5, 7))
    before, after = (
        build_tables(model, [OGMA], imts, options=options, backbone=backbone)
        for model in france_and_three_far_records
    )
    for imt in imts:
        old, new = (
            look_up_points(table, 0, imt, np.array([5.6]), np.array([45.6]), 6).moments(0)
            for table in (before, after)
        )
        assert old[0] > 0.6  # the station amplifies
        np.testing.assert_allclose(new, old, atol=0.04 if backbone else 0.01)  # PSA: of the draws
        supports = [table.about["data"][imt]["support"] for table in (before, after)]
        assert supports[1] == pytest.approx(supports[0], abs=0.01) and supports[1] < 0.95


def test_support_rises_where_the_records_are(tmp_path):
    station = BASE.iloc[0]
    write_model(base_model(), tmp_path / "base.hdf5")
    later = later_rows(30, 1).drop(columns=["residual_EAS(5)", "residual_EAS(4)"]).dropna()
    update(tmp_path / "base.hdf5", synthetic.save(later, tmp_path / "r.csv"), tmp_path / "new.hdf5")
    here, far = (station.station_lon, station.station_lat, station.vs30), (15.0, 50.0, 800.0)

    def support(model, site):
        table = build_tables(
            tmp_path / model,
            [site],
            ["EAS(1)"],
            tmp_path / "t.hdf5",
            TableOptions(2, max_distance=100),
        )
        return table.about["data"]["EAS(1)"]["support"]

    before = support("base.hdf5", here)
    assert support("new.hdf5", far) == pytest.approx(before, abs=0.002) and before < 0.2
    assert 0.6 < support("new.hdf5", here) < 1
    assert (
        f"added records ({len(later)} at EAS(1))"
        in oq_nonergodic.info(tmp_path / "t.hdf5")["Basis in data"]
    )
