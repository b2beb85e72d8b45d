"""The loss at the mean rate of exceedance."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openquake.calculators.export import export
from openquake.commonlib import datastore
from openquake.risklib.scientific import losses_by_period

import oq_nonergodic
from oq_nonergodic.engine.jobs import run_notices
from oq_nonergodic.engine.simulations.loss_curves import losses_at
from tests.engine.simulations.jobs import BACKBONE, FIELDS, RISK, simulation, write_inputs
from tests.helpers import ACTIVE, our_branch, run_plain, write_job, write_tree

PERIODS = np.array([1, 2, 5, 30, 100, 1000])


@given(st.lists(st.integers(1, 10**6), min_size=1, max_size=200), st.integers(0, 2**16))
def test_events_count_by_their_rates_as_so_many_copies_do_in_the_engine(losses, seed):
    losses = np.array(losses, dtype=float)
    found = losses_at(PERIODS, losses, np.full(len(losses), 1 / 100))
    np.testing.assert_allclose(found, losses_by_period(losses, PERIODS, len(losses), 100)["curve"])

    copies = np.random.default_rng(seed).integers(0, 4, len(losses))
    distinct = losses + np.arange(len(losses)) / 1000
    reached = np.array([copies[distinct >= loss].sum() for loss in distinct])[copies > 0]
    np.testing.assert_allclose(
        losses_at(100 / reached, distinct, copies / 100), distinct[copies > 0]
    )


def exported(path, key, folder):
    with datastore.read(str(path)) as store:
        store.export_dir = str(folder)
        return [pd.read_csv(name, comment="#") for name in export((key, "csv"), store)]


@pytest.mark.slow
def test_equal_paths_give_the_curves_of_the_engines_pooled_events(tmp_path):
    (tmp_path / "pla.csv").write_text("return_period,pla_factor\n1,1\n1000,1.2\n100000,1.5\n")
    settings = RISK | {"number_of_logic_tree_samples": 8, "aggregate_by": "town"}
    settings |= {"aggregate_loss_curves_types": "ep, aep, oep", "avg_losses": "false"}
    job = simulation(tmp_path, settings, 8, post_loss_amplification_file="pla.csv")
    pooled, apart = (run_plain(job, collect_rlzs=choice) for choice in ("true", "false"))
    with datastore.read(str(pooled)) as engines, datastore.read(str(apart)) as ours:
        assert "mean_loss_curves" not in engines and not run_notices.recorded(engines.hdf5)
        keys = ["agg_id", "return_period"]
        expected = engines.read_df("aggcurves").drop(columns="rlz_id").set_index(keys).sort_index()
        found = ours.read_df("mean_loss_curves").set_index(keys).sort_index()
    assert len(expected.columns) == 7 and (expected["loss"] > 0).sum() == 9
    np.testing.assert_allclose(found[expected.columns], expected, rtol=1e-4)
    whole, by_town = exported(apart, "mean_loss_curves", tmp_path)
    np.testing.assert_allclose(whole["loss"], expected.loc[2, "loss"], rtol=1e-4)
    second = by_town.query("town == 'town1'")
    np.testing.assert_allclose(second["loss_aep"], expected.loc[1, "loss_aep"], rtol=1e-4)


def test_run_exports_the_curves_of_a_risk_child_and_warns_of_the_engines(tmp_path, caplog):
    hazard = FIELDS | {"calculation_mode": "event_based", "minimum_intensity": 1e-3}
    parent = simulation(tmp_path, hazard, 2, ses_per_logic_tree_path=20_000)
    write_tree(tmp_path, {ACTIVE: [(our_branch(0), 0.75), (our_branch(1), 0.25)]})
    alone = {"gsim_logic_tree_file": None, "source_model_logic_tree_file": None}
    child = write_job(tmp_path, ["point"], "risk.ini", **RISK | alone)
    number = run_plain(parent).stem.removeprefix("calc_")
    overrides = {"hazard_calculation_id": number}
    oq_nonergodic.run(child, tmp_path / "out", overrides=overrides, with_report=False, quiet=True)
    assert "aggcurves-stats" in caplog.text and "mean_loss_curves" in caplog.text

    (name,) = (tmp_path / "out").glob("mean_loss_curves*.csv")
    curve = pd.read_csv(name, comment="#").set_index("return_period")["loss"]
    with datastore.read(int(number) + 1) as store:
        losses, events = store.read_df("risk_by_event"), store["events"][:]
    weights = np.array([0.75, 0.25])[events["rlz_id"][losses["event_id"]]]
    for period in (1000, 5000):  # a loss between two events' lies within one event's weight
        assert weights[losses["loss"] > curve[period]].sum() == pytest.approx(
            20_000 / period, abs=0.75
        )


def test_an_ergodic_job_has_no_such_output(tmp_path):
    write_inputs(tmp_path)
    write_tree(tmp_path, {ACTIVE: [(BACKBONE, 0.5), ("AkkarEtAlRjb2014", 0.5)]})
    with datastore.read(str(run_plain(write_job(tmp_path, ["point"], **RISK)))) as store:
        assert "aggcurves" in store and "mean_loss_curves" not in store
