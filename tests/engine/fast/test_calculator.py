"""The fast path gives the stock path's ruptures and curves, or stands aside."""

import itertools
import logging
import re
import socket

import numpy as np
import pytest
from openquake import baselib
from openquake.commonlib import datastore

from oq_nonergodic import TableOptions, build_tables, logic_tree, read_hazard
from tests.helpers import (
    ACTIVE,
    SITE_1,
    SOURCES,
    STABLE,
    area,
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
    write_tree,
)

SITES = [SITE_1, (5.2, 43.9, 2100.0), (6.9, 43.2, 2100.0)]
POSITIONS = ", ".join(f"{lon} {lat}" for lon, lat, _ in SITES)
PSA = {"imts": ("PGA", "SA(1)"), "backbone": "AbrahamsonEtAl2014"}
PSA_LEVELS = '{"PGA": logscale(1e-3, 3, 15), "SA(1.0)": logscale(1e-4, 2, 15)}'


@pytest.mark.parametrize(
    "changes",
    [
        {"pointsource_distance": 1000},
        {"pointsource_distance": 20, "minimum_distance": 8, "shift_hypo": "true"},
        {"maximum_distance": "[(5.3, 30), (6, 60), (6.8, 120)]", "pointsource_distance": 30},
    ],
)
def test_batched_ruptures_are_the_engines_own(tmp_path, changes):
    logic_tree(
        make_table(tmp_path / "t.hdf5", ramp, 1, SITES, lookup="hypocentre", **PSA),
        tmp_path / "tree.xml",
    )
    sources = ["point", "area", area("far", "12 48 13 48 13 49")]
    job = write_job(
        tmp_path, sources, sites=POSITIONS, intensity_measure_types_and_levels=PSA_LEVELS, **changes
    )
    frames = []
    for path in (run_engine(job), run_stock(job)):
        with datastore.read(str(path)) as store:
            rows = store.read_df("rup").drop(columns="probs_occur")
            frames.append(rows.sort_values(["rup_id", "sids", "mag", "rrup"], ignore_index=True))
    assert len(frames[0]) > 1000
    assert frames[0].equals(frames[1])


@pytest.mark.parametrize("truncation", [0, 1, 3, 99])
def test_fast_curves_equal_stock_curves(tmp_path, truncation, caplog):
    table = make_table(
        tmp_path / "t.hdf5",
        ramp,
        6,
        SITES,
        sigma="ASK14",
        magnitudes=np.array([4.0, 6.0, 8.0]),
        **PSA,
    )
    logic_tree(table, tmp_path / "tree.xml")
    changes = {
        "sites": POSITIONS,
        "intensity_measure_types_and_levels": PSA_LEVELS,
        "investigation_time": 50,
    }
    job = write_job(tmp_path, ["point", "area", "simple"], truncation_level=truncation, **changes)
    caplog.set_level(logging.INFO, "oq_nonergodic")
    ours = hazard(job)
    assert caplog.text.count("takes the fast path") == 1
    assert largest_difference(ours.rates, read_hazard(run_stock(job)).rates) < 1e-3
    ergodic = write_job(
        tmp_path,
        ["point", "area", "simple"],
        truncation_level=truncation,
        gsim=PSA["backbone"],
        **changes,
    )
    assert largest_difference(ours.ergodic, read_hazard(run_stock(ergodic)).mean) < 1e-3


def test_marginal_and_a_region_with_an_ergodic_gsim(tmp_path):
    from oq_nonergodic.engine.trees.writing import logic_tree_xml, table_branches

    ours = table_branches(make_table(tmp_path / "t.hdf5", ramp, 6), tmp_path / "tree.xml", None)
    (tmp_path / "tree.xml").write_text(
        logic_tree_xml({ACTIVE: ours, STABLE: [("SungAbrahamson2020", 1)]})
    )
    job = write_job(tmp_path, {ACTIVE: ["area"], STABLE: ["point"]})
    found = hazard(job)
    assert largest_difference(found.rates, hazard(job, fast=False).rates) < 1e-3
    assert (
        largest_difference(
            found.ergodic, hazard(write_job(tmp_path, gsim="SungAbrahamson2020")).mean
        )
        < 1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("imt", "backbone", "levels"),
    [
        ("EAS(5)", None, "logscale(1e-4, 1, 20)"),
        ("PGA", "AbrahamsonEtAl2014", "logscale(1e-3, 3, 20)"),
    ],
)
def test_parts_and_net_grids_give_the_same_curves_at_many_sites(
    france, tmp_path, imt, backbone, levels
):
    sites = [(5.2 + 0.3 * i, 43.4 + 0.3 * j, 400.0 + 500 * j) for i in range(4) for j in range(3)]
    (tmp_path / "sites.csv").write_text(
        "lon,lat,vs30,z1pt0,vs30measured\n"
        + "".join(f"{x:.2f},{y:.2f},{v},50,1\n" for x, y, v in sites)
    )
    changes = {
        "sites": None,
        "site_model_file": "sites.csv",
        "reference_vs30_value": None,
        "maximum_distance": 60,
        "pointsource_distance": 20,
    }
    job = write_job(
        tmp_path, intensity_measure_types_and_levels=f'{{"{imt}": {levels}}}', **changes
    )
    curves = {}
    for layout in ("net", "parts"):
        options = TableOptions(
            5, max_distance=70, spacing=0.2, layout=layout, magnitude_range=(5, 7)
        )
        build_tables(france, job, [imt], tmp_path / f"{layout}.hdf5", options, backbone=backbone)
        logic_tree(tmp_path / f"{layout}.hdf5", tmp_path / "tree.xml")
        curves[layout] = hazard(job)
    assert largest_difference(curves["parts"].rates, curves["net"].rates) < 1e-4
    stock = read_hazard(run_stock(job))
    assert largest_difference(curves["parts"].rates, stock.rates) < 1e-3
    ergodic = write_job(
        tmp_path,
        gsim=backbone or "SungAbrahamson2020",
        intensity_measure_types_and_levels=f'{{"{imt}": {levels}}}',
        **changes,
    )
    assert largest_difference(curves["parts"].ergodic, hazard(ergodic).mean) < 1e-3


def test_tasks_that_split_themselves_count_every_source_once(tmp_path):
    logic_tree(
        make_table(tmp_path / "t.hdf5", ramp, 3, SITES, lookup="hypocentre"), tmp_path / "tree.xml"
    )
    job = write_job(tmp_path, sites=POSITIONS, max_sites_disagg=1, concurrent_tasks=4)
    path = run_engine(job, split_time="0")
    with datastore.read(str(path)) as store:
        assert b"baseclassical" in store["task_info"]["taskname"]
    split, whole = read_hazard(path), hazard(job)
    assert largest_difference(split.rates, whole.rates) < 1e-5
    assert largest_difference(split.ergodic, whole.ergodic) < 1e-5


def _mutually_exclusive(folder):
    job = write_job(
        folder,
        ["point", SOURCES["point"].replace('id="point"', 'id="other"').replace("5.93", "5.5")],
    )
    text = (
        (folder / "sources.xml")
        .read_text()
        .replace('id="point"', 'id="case:1"')
        .replace('id="other"', 'id="case:2"')
    )
    (folder / "sources.xml").write_text(
        text.replace(
            "<sourceGroup ", '<sourceGroup name="g" src_interdep="mutex" srcs_weights="0.3 0.7" '
        )
    )
    return job


def _negative_binomial(folder):
    clustered = 'name="point" tom="NegativeBinomialTOM" mu="0.1" alpha="2"'
    return write_job(folder, [SOURCES["point"].replace('name="point"', clustered)])


@pytest.mark.parametrize("prepare", [_negative_binomial, _mutually_exclusive])
def test_gsim_in_job_ini_does_not_hide_a_sources_temporal_model(tmp_path, prepare):
    make_table(tmp_path / "t.hdf5", ramp)
    job = prepare(tmp_path)
    line = "gsim = " + our_branch(0).replace("\n", "\n  ")
    job.write_text(job.read_text().replace("gsim_logic_tree_file = tree.xml", line))
    assert largest_difference(hazard(job).rates, read_hazard(run_stock(job)).rates) < 1e-5


@pytest.mark.parametrize("magnitudes", ["7.2 6.1 5.0", "6.1 7.2 5.0", "5.0 7.2 7.2"])
@pytest.mark.parametrize("source", ["point", "area"])
def test_magnitudes_in_any_order_lose_no_rupture(tmp_path, source, magnitudes):
    listed = f"<occurRates>0.002 0.01 0.05</occurRates><magnitudes>{magnitudes}</magnitudes>"
    text = SOURCES[source].replace("5.93 43.81", "6.6 44.0")
    text = re.sub("<truncGutenberg.*?/>", f"<arbitraryMFD>{listed}</arbitraryMFD>", text)
    logic_tree(make_table(tmp_path / "t.hdf5", ramp, 2), tmp_path / "tree.xml")
    job = write_job(tmp_path, [text], maximum_distance="[(5, 20), (7.5, 130)]")
    assert largest_difference(hazard(job).rates, read_hazard(run_stock(job)).rates) < 1e-3


def _amplified(folder, **more):
    (folder / "amplification.csv").write_text(
        "#,,,vs30_ref=2100\nampcode,level,PGA,sigma_PGA\nA,0.001,1.5,0.1\nA,10,1.5,0.1\n"
    )
    (folder / "sites.csv").write_text(
        "lon,lat,vs30,z1pt0,vs30measured,ampcode\n5.7664,43.6748,2100,50,1,A\n"
    )
    logic_tree(
        make_table(folder / "t.hdf5", ramp, 2, imts=("PGA",), backbone="AbrahamsonEtAl2014"),
        folder / "tree.xml",
    )
    changes = {
        "sites": None,
        "site_model_file": "sites.csv",
        "reference_vs30_value": None,
        "vs30_tolerance": -1,
    }
    changes |= {"amplification_csv": "amplification.csv", "soil_intensities": "0.01 0.1 0.5"}
    changes["intensity_measure_types_and_levels"] = '{"PGA": logscale(1e-3, 3, 40)}'
    return write_job(folder, **changes | more)


def _amplified_by_rupture(folder):
    small = {  # the engine's kernel method is very slow
        "sources": ["point"],
        "width_of_mfd_bin": 1,
        "intensity_measure_types_and_levels": '{"PGA": [0.01, 0.1, 0.5]}',
    }
    job = _amplified(folder, amplification_method="kernel", soil_intensities=None, **small)
    scenarios = itertools.product((0.001, 10), (5, 7), (10, 100))
    rows = [f"A,{level},{mag},{km},1.5,0.1" for level, mag, km in scenarios]
    header = "#,,,,,vs30_ref=2100\nampcode,level,from_mag,from_rrup,PGA,sigma_PGA"
    (folder / "amplification.csv").write_text("\n".join([header, *rows, ""]))
    return job


def _mixture(folder):
    logic_tree(folder / "t.hdf5", folder / "tree.xml", mixture=True)
    return write_job(folder)


def _wrapped(folder):
    text = '[ModifiableGMPE.gmpe.NonErgodicGMPE]\nadjustment_file = "t.hdf5"\nrealization = '
    write_tree(folder, {ACTIVE: [(f"{text}{k}", 0.5) for k in range(2)]})
    return write_job(folder)


def _both_ways(job, caplog, fast=True):
    """Return the line that says what is on, and the mean curves with us and without."""
    caplog.set_level(logging.INFO, "oq_nonergodic")
    curves = []
    for path in (run_engine(job, fast), run_stock(job)):
        with datastore.read(str(path)) as store:
            curves.append(store["hcurves-stats"][:])
    assert curves[1].max() > 1e-3
    (line,) = [line for line in caplog.messages if " takes the " in line]
    return line, *curves


@pytest.mark.parametrize(
    "prepare",
    [
        lambda folder: write_job(folder, ["point", "multi"]),
        _negative_binomial,
        _mutually_exclusive,
        _amplified,
        _mixture,
    ],
)
def test_every_kind_of_source_and_a_mixture_take_the_fast_path(tmp_path, prepare, caplog):
    logic_tree(make_table(tmp_path / "t.hdf5", ramp, 2), tmp_path / "tree.xml")
    line, ours, stock = _both_ways(prepare(tmp_path), caplog)
    assert line.startswith(f"{ACTIVE} takes the fast path") and "OQ_NONERGODIC=stock" in line
    assert largest_difference(ours, stock) < 1e-3


@pytest.mark.parametrize(
    ("prepare", "reason"),
    [
        (_amplified_by_rupture, "amplifies"),
        (_wrapped, "inside or around other GSIMs"),
        (write_job, "not among the verified"),
        (write_job, "turned off"),
    ],
)
def test_what_it_does_not_cover_takes_the_stock_path_with_one_line(
    tmp_path, prepare, reason, caplog, monkeypatch
):
    logic_tree(make_table(tmp_path / "t.hdf5", ramp, 2), tmp_path / "tree.xml")
    if "verified" in reason:
        monkeypatch.setattr(baselib, "__version__", f"{baselib.__version__}99")
    line, ours, stock = _both_ways(prepare(tmp_path), caplog, fast=reason != "turned off")
    assert "stock path" in line and reason in line
    np.testing.assert_allclose(ours, stock, rtol=1e-6)


@pytest.mark.parametrize(
    ("changes", "warned"),
    [
        ({"pointsource_distance": 150}, None),
        ({"pointsource_distance": 100}, "pointsource_distance = 100"),
        ({"ps_grid_spacing": 50, "pointsource_distance": 1000}, "ps_grid_spacing = 50"),
    ],
)
def test_run_warns_about_settings_that_collapse_too_much(tmp_path, changes, warned, caplog):
    logic_tree(make_table(tmp_path / "t.hdf5", ramp, 2), tmp_path / "tree.xml")
    job = write_job(tmp_path, **changes)
    ours = hazard(job)
    lines = [line for line in caplog.messages if "more than 1%" in line]
    assert [warned in line for line in lines] == ([True] if warned else [])
    assert largest_difference(ours.rates, read_hazard(run_stock(job)).rates) < 1e-3


def _free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.mark.slow
def test_import_path_gives_zmq_workers_on_loopback_the_fast_path(tmp_path):
    logic_tree(make_table(tmp_path / "t.hdf5", ramp, 4), tmp_path / "tree.xml", [ACTIVE, STABLE])
    job, port = write_job(tmp_path, {ACTIVE: ["point", "simple"], STABLE: ["area"]}), _free_port()
    (tmp_path / "openquake.cfg").write_text(
        "[dbserver]\nhost = 127.0.0.1\nreceiver_host = 127.0.0.1\n[zworkers]\nhost_cores = "
        f"127.0.0.1 -1\nctrl_port = {port}\n"
    )
    cluster = {
        "OQ_DISTRIBUTE": "zmq",
        "OQ_IMPORT_PATH": "oq_nonergodic",
        "OQ_CONFIG_FILE": str(tmp_path / "openquake.cfg"),
    }
    done = command("oq", "engine", "--run", job, cwd=tmp_path, **cluster)
    assert done.stderr.count("takes the fast path") == 2 and "zmq" in done.stderr
    found = read_hazard(latest_datastore())
    assert found.ergodic is not None and len(found.weights) == 4
    assert largest_difference(found.rates, hazard(job, fast=False).rates) < 1e-3
