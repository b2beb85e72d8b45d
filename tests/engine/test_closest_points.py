"""A rupture is read at its true closest point, with any number of sites."""

import numpy as np
import pytest
from openquake.baselib import config
from openquake.commonlib import datastore

from oq_nonergodic import logic_tree, read_hazard
from tests import helpers
from tests.helpers import (
    ACTIVE,
    SITE_1,
    STABLE,
    characteristic,
    command,
    largest_difference,
    latest_datastore,
    make_table,
    planes,
    ramp,
    run_engine,
    run_stock,
    write_job,
)

#: A vertical fault along a meridian, 8 km east of Site 1. Its closest point is due east.
LON, SOUTH, JOINT, NORTH = 5.866, 43.35, 44.0, 44.2
WHOLE = planes((LON, SOUTH, LON, NORTH, 0, 15))
HALVES = planes((LON, SOUTH, LON, JOINT, 0, 15), (LON, JOINT, LON, NORTH, 0, 15))
RUPTURE = (
    '<magnitude>7</magnitude><rake>0</rake><hypocenter lon="5.866" lat="44.1" depth="8"/>' + HALVES
)


def job_with(folder, sources, sites=(SITE_1,), **changes):
    logic_tree(
        make_table(folder / "t.hdf5", ramp, 4, sites, sigma="6:0.3:0.5"), folder / "tree.xml"
    )
    positions = ", ".join(f"{lon} {lat}" for lon, lat, _ in sites)
    return write_job(folder, sources, sites=positions, **changes)


def closest(path):
    with datastore.read(str(path)) as store:
        return store.read_df("rup").sort_values(["mag", "sids"])[["clon", "clat"]].to_numpy()


@pytest.mark.parametrize("run", [run_stock, run_engine])
def test_a_fault_in_two_planes_gives_the_curves_of_one(tmp_path, run):
    sites = [(7.9, 42.2, SITE_1[2]), SITE_1, (5.6, 44.1, SITE_1[2])]  # the first is out of reach
    one, two = (
        run(job_with(tmp_path / name, [characteristic(surfaces)], sites))
        for name, surfaces in (("one", WHOLE), ("two", HALVES))
    )
    np.testing.assert_allclose(closest(two), [[LON, 44.1], [LON, SITE_1[1]]], atol=2e-3)
    # A plane is flat, so the longer one lies 0.1 km deeper in its middle.
    assert largest_difference(read_hazard(two).rates, read_hazard(one).rates, 1e-5) < 0.02


@pytest.mark.slow
def test_workers_of_plain_oq_find_it_for_a_non_parametric_rupture(tmp_path):
    source = (
        '<nonParametricSeismicSource id="n" name="n"> <multiPlanesRupture probs_occur="0.99 0.01">'
        f"{RUPTURE}</multiPlanesRupture></nonParametricSeismicSource>"
    )
    job = job_with(tmp_path, [source, "point", "simple"])
    command("oq", "run", job, OQ_DISTRIBUTE="processpool")
    assert closest(latest_datastore())[-1] == pytest.approx([LON, SITE_1[1]], abs=2e-3)


def test_a_deep_section_under_the_site_is_not_the_closest(tmp_path, monkeypatch):
    def section(number, lon, top):
        profiles = (
            helpers._line(f"{lon} {lat} {top} {lon + 0.01} {lat} {top + 12}")
            for lat in (43.5, 43.9)
        )
        edges = "".join(f"<profile>{profile}</profile>" for profile in profiles)
        return f'<section id="{number}" name="s"><kiteSurface>{edges}</kiteSurface></section>'

    monkeypatch.setattr(helpers, "_SECTIONS", section(0, 5.78, 30) + section(1, 5.95, 0))
    found = closest(run_stock(job_with(tmp_path, ["multi"])))
    assert found[:, 0] == pytest.approx([5.78, 5.95], abs=0.01)  # the second has both sections


@pytest.mark.parametrize("mode", ["scenario", "event_based"])
def test_ground_motion_fields_are_read_there_too(tmp_path, mode):
    settings = {"calculation_mode": mode, "truncation_level": 0, "minimum_intensity": 1e-9}
    settings |= {"intensity_measure_types_and_levels": None, "intensity_measure_types": "EAS(5)"}
    if mode == "scenario":
        settings |= {"source_model_logic_tree_file": None, "rupture_model_file": "rupture.xml"}
        settings |= {"investigation_time": None, "number_of_ground_motion_fields": 1}
    else:
        settings |= {"ses_per_logic_tree_path": 20_000}
    job = job_with(tmp_path, [characteristic(HALVES)], **settings)
    (tmp_path / "rupture.xml").write_text(
        helpers._NRML.format(f"<multiPlanesRupture>{RUPTURE}</multiPlanesRupture>")
    )
    with datastore.read(str(run_stock(job))) as store:
        fields, events = store.read_df("gmf_data"), store.read_df("events", "id")
    column = next(name for name in fields if name not in ("sid", "eid"))
    by_path = np.log(fields[column]).groupby(events.rlz_id[fields.eid].to_numpy()).mean()
    expected = ramp(LON, SITE_1[1], np.arange(4), 6)
    np.testing.assert_allclose(by_path - by_path[0], expected - expected[0], atol=2e-3)


SEVERAL = [(7.9, 42.2, SITE_1[2]), SITE_1, (5.6, 44.1, SITE_1[2]), (6.3, 43.5, SITE_1[2])]


@pytest.mark.parametrize("run", [run_stock, run_engine])
def test_sites_past_max_sites_disagg_keep_their_curves(tmp_path, run):
    """Up to that number, the closest points are the engine's own."""
    sources = {
        ACTIVE: ["point", "simple", "complex", characteristic(HALVES)],
        STABLE: ["multi"],
    }
    job = job_with(tmp_path, sources, SEVERAL, pointsource_distance=1000)
    logic_tree(tmp_path / "t.hdf5", tmp_path / "tree.xml", regions=list(sources))
    few, many = (read_hazard(run(job, max_sites_disagg=count)).rates for count in (10, 1))
    assert largest_difference(many, few) < 1e-4


@pytest.mark.parametrize("run", [run_engine, run_stock])
def test_tiles_do_not_share_their_distances_to_a_multi_fault_source(tmp_path, run, monkeypatch):
    sites = [(round(5.7 + 0.03 * i, 3), round(43.5 + 0.1 * (i % 5), 3), 800) for i in range(24)]
    job = job_with(tmp_path, ["multi"], sites, reference_vs30_value=800)
    whole = read_hazard(run(job)).rates
    monkeypatch.setitem(config.memory, "pmap_max_mb", 0.002)
    assert largest_difference(read_hazard(run(job)).rates, whole) < 1e-4


def test_a_scenario_past_max_sites_disagg_keeps_its_medians(tmp_path):
    settings = {"calculation_mode": "scenario", "truncation_level": 0, "investigation_time": None}
    settings |= {"intensity_measure_types_and_levels": None, "intensity_measure_types": "EAS(5)"}
    settings |= {"source_model_logic_tree_file": None, "rupture_model_file": "rupture.xml"}
    job = job_with(tmp_path, [], SEVERAL, number_of_ground_motion_fields=1, **settings)
    rupture = RUPTURE.replace(HALVES, WHOLE)
    (tmp_path / "rupture.xml").write_text(
        helpers._NRML.format(f"<singlePlaneRupture>{rupture}</singlePlaneRupture>")
    )
    fields = []
    for count in (10, 1):
        with datastore.read(str(run_stock(job, max_sites_disagg=count))) as store:
            fields.append(store.read_df("gmf_data").sort_values(["eid", "sid"]).to_numpy())
    np.testing.assert_allclose(*fields, rtol=1e-6)


def test_a_job_without_our_branches_keeps_the_engines_corner(tmp_path):
    run_stock(job_with(tmp_path / "ours", [characteristic(HALVES)]))
    plain = run_stock(write_job(tmp_path, [characteristic(HALVES)], gsim="SungAbrahamson2020"))
    assert min(abs(closest(plain)[0, 1] - corner) for corner in (SOUTH, JOINT)) < 1e-3
