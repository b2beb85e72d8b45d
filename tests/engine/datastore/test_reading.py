"""A report describes the calculation that it says it does."""

import json
import os
import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

import oq_nonergodic
from oq_nonergodic import InputError, logic_tree, read_hazard, write_report
from oq_nonergodic.engine.datastore import agreement
from oq_nonergodic.hazard.curves import motions
from tests.engine.test_calculations import DISAGGREGATION
from tests.helpers import (
    command,
    hazard,
    largest_difference,
    latest_datastore,
    make_table,
    our_branch,
    ramp,
    run_engine,
    run_stock,
    write_job,
)

pytestmark = pytest.mark.slow

ERGODIC = "SungAbrahamson2020"


def spread(lon, lat, k, mag):
    return ramp(lon, lat, k, mag) + 0.5 * (k - 1.5)


def job_with(folder, **changes):
    logic_tree(make_table(folder / "t.hdf5", spread, 4), folder / "tree.xml")
    return write_job(folder, ["point"], **changes)


def number(path):
    return path.stem.removeprefix("calc_")


def curves(folder):
    return pd.read_csv(folder / "curves.csv")


@pytest.fixture(scope="module")
def ergodic(tmp_path_factory):
    job = write_job(tmp_path_factory.mktemp("ergodic"), ["point"], gsim=ERGODIC)
    return read_hazard(run_stock(job)).mean.ravel()


def spill(path, folder):
    """Move one branch's rates to a file of their own, as a large job's tasks do."""
    folder.mkdir()
    with h5py.File(path, "r+") as store, h5py.File(folder / "0.hdf5", "w") as spilled:
        moved = store["_rates/gid"][:] == 1
        for name in ("sid", "lid", "gid", "rate"):
            spilled[f"_rates/{name}"] = store[f"_rates/{name}"][:][moved]
        store["_rates/rate"][moved] = 0


@pytest.mark.parametrize(
    "outputs",
    [
        {},
        {"use_rates": "true"},
        {"mean": "false", "individual_rlzs": "true"},
        {"mean": "false", "quantiles": "0.3"},
    ],
)
def test_missing_rate_files_stop_the_report(tmp_path, outputs):
    original = run_stock(job_with(tmp_path, **outputs))
    copy = Path(shutil.copy(original, tmp_path))
    spill(copy, tmp_path / "scratch")
    with pytest.raises(InputError, match="disagree with the engine's own.*copy the folder calc_N"):
        write_report(copy, tmp_path / "out")
    assert not (tmp_path / "out").exists()
    with h5py.File(copy, "r+") as store:  # as engine 3.23 does with custom_tmp
        store.attrs["scratch_dir"] = str(tmp_path / "scratch")
    np.testing.assert_array_equal(read_hazard(copy).rates, read_hazard(original).rates)
    (tmp_path / "scratch").rename(copy.with_suffix(""))
    np.testing.assert_array_equal(read_hazard(copy).rates, read_hazard(original).rates)


@pytest.mark.parametrize("use_rates", ["true", "false"])
def test_every_statistic_of_a_sound_calculation_agrees(tmp_path, use_rates):
    outputs = {
        "quantiles": "0.01 0.25 0.5 0.99",
        "max": "true",
        "std": "true",
        "individual_rlzs": "true",
    }
    path = run_stock(job_with(tmp_path, investigation_time=20_000, use_rates=use_rates, **outputs))
    assert 20_000 * read_hazard(path).rates.max() > 40  # certain, to double precision


@pytest.mark.parametrize("parent_mode", ["classical", "preclassical"])
@pytest.mark.parametrize("fast", [True, False])
def test_a_childs_ergodic_curves_are_ergodic(tmp_path, ergodic, parent_mode, fast):
    job = job_with(tmp_path)
    parent = {"hazard_calculation_id": number(run_stock(job, calculation_mode=parent_mode))}
    oq_nonergodic.run(job, tmp_path / "out", fast=fast, overrides=parent, quiet=True)
    assert largest_difference(curves(tmp_path / "out").ergodic.to_numpy(), ergodic) < 1e-3


def test_a_child_says_that_its_own_files_were_not_used(tmp_path, caplog):
    job = job_with(tmp_path)
    parent = run_stock(job)
    write_job(tmp_path, ["area"])
    found = oq_nonergodic.run(
        job, tmp_path / "out", overrides={"hazard_calculation_id": number(parent)}, quiet=True
    )
    assert "Its own sources.xml differ" in caplog.text and "ergodic" not in found
    assert read_hazard(tmp_path / "out").tables == read_hazard(parent).tables


def test_a_child_refuses_another_calculation_with_its_parents_number(tmp_path):
    parent = run_stock(job_with(tmp_path))
    child = Path(
        shutil.copy(
            run_engine(tmp_path / "job.ini", hazard_calculation_id=number(parent)), tmp_path
        )
    )
    with h5py.File(child, "r+") as file:  # as earlier releases wrote it
        del file.attrs["nonergodic_parent"]
    for source, truncation, message in (("area", 4, "not its parent"), ("point", 1, "disagree")):
        other = run_stock(write_job(tmp_path, [source], truncation_level=truncation))
        shutil.copy(other, tmp_path / parent.name)
        with pytest.raises(InputError, match=message):
            read_hazard(child)
    shutil.copy(parent, tmp_path)
    np.testing.assert_array_equal(read_hazard(child).rates, read_hazard(parent).rates)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sites": "5.6 43.9"}, "other sites"),
        (
            DISAGGREGATION
            | {"intensity_measure_types_and_levels": '{"EAS(5)": logscale(1e-3, 10, 20)}'},
            "other intensity levels",
        ),
    ],
)
def test_a_child_with_other_sites_or_levels_is_refused(tmp_path, changes, message):
    parent = run_stock(job_with(tmp_path, poes=0.001))
    child = write_job(tmp_path, ["point"], poes=0.001, **changes)
    with pytest.raises(InputError, match=message):
        hazard(child, hazard_calculation_id=number(parent))


def test_a_child_is_checked_by_the_settings_that_made_its_curves(tmp_path):
    settings = {"poes": 0.05, "investigation_time": 50, "individual_rlzs": "true"}
    parent = run_stock(job_with(tmp_path, **settings))
    child = write_job(tmp_path, ["point"], use_rates="true", **settings, **DISAGGREGATION)
    found = hazard(child, hazard_calculation_id=number(parent))
    np.testing.assert_array_equal(found.rates, read_hazard(parent).rates)


def test_a_grandchild_of_the_latest_calculation(tmp_path):
    expected = hazard(job := job_with(tmp_path)).rates
    run_stock(job, calculation_mode="preclassical")
    for _ in range(2):
        np.testing.assert_allclose(
            hazard(job, hazard_calculation_id="-1").rates, expected, rtol=1e-5
        )


def test_quantiles_agree_where_paths_differ_only_by_rounding():
    tiny = 1e-12 * np.array([1, 2, 1, 2])[:, None]
    values, weights = np.array([[1.0], [1.0], [2.0], [2.0]]), np.array([0.15, 0.35, 0.15, 0.35])
    for quantile in np.linspace(0.01, 0.99, 50):
        low, high = agreement._quantile_bounds(values, weights, quantile)
        for order in ([0, 1, 2, 3], [1, 0, 3, 2]):
            engines = np.interp(quantile, weights[order].cumsum(), (values + tiny)[:, 0])
            assert low - 1e-9 <= engines <= high + 1e-9


def test_a_zipped_job_gets_its_ergodic_curves_on_the_stock_path(tmp_path, ergodic):
    job = shutil.make_archive(tmp_path / "job", "zip", job_with(tmp_path / "in").parent)
    oq_nonergodic.run(job, tmp_path / "out", fast=False, quiet=True)
    assert largest_difference(curves(tmp_path / "out").ergodic.to_numpy(), ergodic) < 1e-3


def test_inputs_are_recognized_by_contents_not_by_time(tmp_path, ergodic):
    job = job_with(tmp_path)
    sources = (tmp_path / "sources.xml").read_text()
    (tmp_path / "older.xml").write_text(sources.replace('aValue="2.5"', 'aValue="2.9"'))
    path = run_stock(job)
    (tmp_path / "older.xml").replace(tmp_path / "sources.xml")
    assert "ergodic" not in write_report(path, tmp_path / "a")
    assert "had another sources.xml" in (tmp_path / "a" / "report.html").read_text()
    (tmp_path / "sources.xml").write_text(sources)  # newer than the calculation, and the same
    write_report(path, tmp_path / "b")
    assert largest_difference(curves(tmp_path / "b").ergodic.to_numpy(), ergodic) < 1e-3


def test_the_engines_cache_hides_neither_the_report_nor_a_new_table(tmp_path):
    make_table(tmp_path / "t.hdf5", lambda *_: 0)
    write_job(tmp_path, ["point"], gsim=our_branch(0).replace("\n", "\n  "), cache="true")
    for name in "ab":  # in processes of their own: the engine has no cache under pytest
        command("oq-nonergodic", "run", "job.ini", "-o", name, cwd=tmp_path)
    pd.testing.assert_frame_equal(curves(tmp_path / "a"), curves(tmp_path / "b"))
    checksums = []
    for value in (0, 0, 1):
        make_table(tmp_path / "t.hdf5", lambda *_, value=value: value)
        path = run_stock(tmp_path / "job.ini", cache="false")
        checksums.append(read_hazard(path).calculations[0]["checksum32"])
    assert checksums[0] == checksums[1] != checksums[2]


@pytest.mark.parametrize("fast", [True, False])
def test_a_results_folder_alone_rebuilds_its_report(tmp_path, site1_table, fast):
    logic_tree(
        shutil.copy(site1_table, job_with(tmp_path / "job").parent), tmp_path / "job" / "tree.xml"
    )
    oq_nonergodic.run(tmp_path / "job" / "job.ini", tmp_path / "out", fast=fast, quiet=True)
    pointer = json.loads((tmp_path / "out" / "calculation.json").read_text())
    shutil.rmtree(tmp_path / "job")
    shutil.copy(run_stock(write_job(tmp_path, gsim=ERGODIC)), pointer["datastore"])
    write_report(shutil.move(tmp_path / "out", tmp_path / "moved"), tmp_path / "again")
    for name in ("report.html", "motions.csv", "curves.csv", "spread.csv"):
        assert (tmp_path / "again" / name).read_bytes() == (tmp_path / "moved" / name).read_bytes()


def test_a_folder_that_only_points_to_its_datastore_checks_it(tmp_path):
    oq_nonergodic.run(job_with(tmp_path), tmp_path / "out", quiet=True, with_report=False)
    datastore, expected = latest_datastore(), read_hazard(tmp_path / "out").rates
    (tmp_path / "out" / "hazard.hdf5").unlink()
    np.testing.assert_array_equal(read_hazard(tmp_path / "out").rates, expected)
    shutil.copy(run_stock(write_job(tmp_path, gsim=ERGODIC)), datastore)
    with pytest.raises(InputError, match="may be another calculation"):
        read_hazard(tmp_path / "out")


def test_a_run_without_a_report_leaves_none_of_an_earlier_run(tmp_path):
    oq_nonergodic.run(job_with(tmp_path), tmp_path / "out", quiet=True)
    oq_nonergodic.run(
        job_with(tmp_path, truncation_level=1), tmp_path / "out", quiet=True, with_report=False
    )
    assert not (tmp_path / "out" / "report.html").exists()
    assert read_hazard(tmp_path / "out").calculations[0]["truncation_level"] == 1


def test_the_report_says_how_its_mean_differs_from_the_engines(tmp_path):
    found = oq_nonergodic.run(
        job_with(tmp_path, investigation_time=500), tmp_path / "out", quiet=True
    )
    export = pd.read_csv(next((tmp_path / "out").glob("hazard_curve-mean*")), skiprows=1)
    rates, levels = (
        -np.log1p(-export.filter(like="poe").to_numpy()[0]) / 500,
        curves(tmp_path / "out").level,
    )
    engines = np.array(
        [motions(levels.to_numpy(), rates, 1 / years) for years in found.return_period]
    )
    np.testing.assert_allclose(found.engine_mean, engines, rtol=1e-4)
    page = (tmp_path / "out" / "report.html").read_text()
    stated = float(re.search(r"probabilities in 500 years.*?([\d.]+)% lower", page)[1])
    assert (
        stated == pytest.approx(100 * (1 - engines / found["mean"]).max(), abs=0.06) and stated > 1
    )


def test_run_does_not_wait_for_a_dead_job(tmp_path, monkeypatch):
    import socket

    from openquake.commonlib import logs
    from openquake.engine import engine

    job = job_with(tmp_path)
    dead = int(number(run_engine(job)))
    state = {
        "status": "executing",
        "is_running": 1,
        "pid": os.getpid(),
        "host": socket.gethostname(),
    }
    logs.dbcmd("update_job", dead, state)
    monkeypatch.setattr(engine.time, "sleep", lambda _: pytest.fail("it waits"))
    try:
        assert hazard(job).rates.max() > 0
    finally:
        logs.dbcmd("finish", dead, "complete")
