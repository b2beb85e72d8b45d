"""A job's sites are the engine's own, and each gets its own adjustment."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import oq_nonergodic
from oq_nonergodic import InputError, TableOptions, read_hazard
from oq_nonergodic.engine.jobs.sites import job_sites
from tests.helpers import (
    ACTIVE,
    SITE_1,
    largest_difference,
    make_table,
    our_branch,
    run_stock,
    write_job,
    write_tree,
)

FAULTS = Path(__file__).parents[2] / "faults"
BACKBONE = "SungAbrahamson2020"
NRML = '<nrml xmlns="http://openquake.org/xmlns/nrml/0.5">{}</nrml>'
FILES = {
    "model.csv": "lon,lat,vs30\n5.77,43.68,400\n6.0,44,900\n5.7,43.9,550\n",
    "more.csv": "lon,lat,vs30\n6.1,43.7,250\n",
    "bare.csv": "5.9,43.9\n5.8,43.7\n",
    "open.csv": "lon,lat,vs30\n5.8,43.7,500\n5.9,43.85,-999\n5.90002,43.85,-999\n",
    "open_first.csv": "lon,lat,vs30\n5.9,43.85,-999\n5.8,43.7,500\n",
    "close.csv": "lon,lat,vs30\n5.9,43.85,400\n5.90001,43.85,400\n5.9001,43.8501,800\n",
    "model.xml": NRML.format(
        '<siteModel><site lon="5.77" lat="43.68" vs30="450" vs30Type="measured"/></siteModel>'
    ),
    "exposure.xml": NRML.format(
        '<exposureModel id="e" category="buildings"><description>e</description><conversions>'
        '<costTypes><costType name="structural" type="aggregated" unit="EUR"/></costTypes>'
        "</conversions><assets>assets.csv</assets></exposureModel>"
    ),
    "assets.csv": "id,lon,lat,taxonomy,number,structural\n"
    "a,5.78,43.68,wood,1,1\nb,5.99,44,wood,1,1\nc,6.01,43.99,wood,1,1\n",
}
GRID = {"sites": None, "region": "5.6 43.6, 6 43.6, 6 44, 5.6 44", "region_grid_spacing": 20}
MODEL = {"sites": None, "site_model_file": "model.csv"}
QUICK = {
    "sites and a model": {"site_model_file": "model.csv"},
    "one site overridden": {"override_vs30": "300 760"},
    "exposure on a grid": MODEL | {"exposure_file": "exposure.xml", "region_grid_spacing": 10},
}
SLOW = {
    "grid": GRID,
    "grid and a model": GRID | MODEL | {"reference_vs30_value": None},
    "grid, model and reference": GRID | MODEL,
    "grid over a model": MODEL | {"region_grid_spacing": 25},
    "legacy names": GRID
    | {"region": None, "region_constraint": GRID["region"], "site_model_csv": "model.csv"},
    "sites_csv": {"sites": None, "sites_csv": "model.csv"},
    "sites_csv alone": {"sites": None, "sites_csv": "model.csv", "reference_vs30_value": None},
    "sites_csv without a header": {"sites": None, "sites_csv": "bare.csv"},
    "two models": MODEL | {"site_model_file": "model.csv more.csv"},
    "XML model": {"site_model_file": "model.xml"},
    "exposure": {"sites": None, "exposure_file": "exposure.xml"},
    "exposure and a model": MODEL | {"exposure_file": "exposure.xml"},
    "one override": MODEL | {"override_vs30": "600"},
    "overrides of nothing": MODEL | {"override_vs30": "300 760"},
    "overrides of -999": MODEL | {"site_model_file": "open.csv", "override_vs30": "300 760"},
}


def job_with_files(folder, **changes):
    job = write_job(folder, ["point"], **changes)
    for name, text in FILES.items():
        (folder / name).write_text(text)
    return job


def rows(hazard):
    return hazard.sites[["lon", "lat", "vs30"]].to_numpy().tolist()


@pytest.mark.parametrize(
    "kind", [*QUICK, *(pytest.param(kind, marks=pytest.mark.slow) for kind in SLOW)]
)
def test_a_jobs_sites_are_those_of_its_calculation(tmp_path, kind):
    job = job_with_files(tmp_path, gsim=BACKBONE, **(QUICK | SLOW)[kind])
    assert job_sites(job).tolist() == rows(read_hazard(run_stock(job)))


@pytest.mark.parametrize(
    "name", ["job.ini", pytest.param("job_with_reference.ini", marks=pytest.mark.slow)]
)
def test_a_region_grid_takes_its_site_models_vs30(tmp_path, name):
    folder = shutil.copytree(FAULTS / "14_region_job", tmp_path / "job")
    options = TableOptions(realizations=2, max_distance=100, spacing=0.5)
    table = oq_nonergodic.build_tables(
        "france", folder / name, "EAS(5)", folder / "t.hdf5", options
    )
    oq_nonergodic.logic_tree(folder / "t.hdf5", folder / "gmpe_logic_tree.xml")
    sites = np.c_[table.sites.lon, table.sites.lat, table.sites.vs30]
    assert set(sites[:, 2]) == {300, 650}
    assert sites.tolist() == rows(read_hazard(run_stock(folder / name)))


def test_zipped_jobs_site_models_and_jobs_that_lack_something(tmp_path):
    job_with_files(tmp_path / "job", site_model_file="model.csv")
    archive = shutil.make_archive(tmp_path / "zipped", "zip", tmp_path, "job")
    small = TableOptions(realizations=2, max_distance=10, spacing=0.5)
    sites = oq_nonergodic.build_tables("france", archive, "EAS(5)", options=small).sites
    assert np.c_[sites.lon, sites.lat, sites.vs30].tolist() == [[*SITE_1[:2], 400]]
    assert job_sites(tmp_path / "job" / "model.xml").tolist() == [[5.77, 43.68, 450]]
    for changes, message in (
        ({"sites": None}, "has no sites"),
        ({"sites": None, "hazard_calculation_id": 1}, "Give the parent's job"),
        (GRID | {"reference_vs30_value": None}, "reference_vs30_value"),
    ):
        with pytest.raises(InputError, match=message):
            job_sites(write_job(tmp_path, **changes))


@pytest.mark.parametrize(
    "changes",
    [
        {"site_model_file": "open.csv", "override_vs30": "300 700 760"},
        pytest.param({"site_model_file": "close.csv"}, marks=pytest.mark.slow),
    ],
)
def test_each_site_gets_its_own_adjustment(tmp_path, changes):
    """Adding k steps of the levels to a site's ln median moves its curve along by k levels."""
    job = job_with_files(tmp_path, sites=None, **changes)
    write_tree(tmp_path, {ACTIVE: [(BACKBONE, 1)]})
    bare = read_hazard(run_stock(job))
    sites, step = job_sites(job), np.diff(np.log(bare.levels[0])).mean()
    shifts = 1 + np.arange(len(sites))
    by_site = (step * shifts)[::-1].reshape(-1, 1, 1, 1, 1)
    make_table(tmp_path / "t.hdf5", lambda *_: by_site, sites=sites[::-1], sigma="backbone")
    write_tree(tmp_path, {ACTIVE: [(our_branch(0), 1)]})
    oq_nonergodic.run(job, tmp_path / "out", quiet=True, with_report=False)
    for found in map(read_hazard, (tmp_path / "out", run_stock(job))):
        assert found.sites["site"].is_unique
        for ours, theirs, shift in zip(found.mean[:, 0], bare.mean[:, 0], shifts, strict=True):
            # The engine keeps probabilities in single precision.
            assert largest_difference(ours[shift:], theirs[:-shift], 1e-6) < 1e-3


def test_sites_that_the_engine_misnumbers_are_refused(tmp_path):
    """Of these three sites, the engine numbers the last two alike, and gives the last no hazard."""
    job = job_with_files(
        tmp_path, sites=None, site_model_file="open_first.csv", override_vs30="300 760"
    )
    with pytest.raises(InputError, match="-999 last"):
        job_sites(job)
    write_tree(tmp_path, {ACTIVE: [(BACKBONE, 1)]})
    ergodic = run_stock(job)
    with pytest.raises(InputError, match="-999 last"):
        read_hazard(ergodic)
    sites = [(5.9, 43.85, 300), (5.9, 43.85, 760), (5.8, 43.7, 500)]
    make_table(tmp_path / "t.hdf5", lambda *_: 0.0, sites=sites)
    write_tree(tmp_path, {ACTIVE: [(our_branch(0), 1)]})
    with pytest.raises(InputError, match="-999 last"):
        run_stock(job)


@pytest.mark.slow
def test_the_report_tells_apart_the_vs30_of_a_position(tmp_path):
    points = [f"{5.6 + i / 10:.1f},{43.6 + j / 10:.1f},-999" for i in range(3) for j in range(2)]
    (tmp_path / "six.csv").write_text("\n".join(["lon,lat,vs30", *points]))
    job = write_job(
        tmp_path, ["point"], sites=None, site_model_file="six.csv", override_vs30="300 900"
    )
    options = TableOptions(realizations=30, max_distance=120, spacing=0.3)
    oq_nonergodic.build_tables("france", job, "EAS(5)", tmp_path / "t.hdf5", options)
    oq_nonergodic.logic_tree(tmp_path / "t.hdf5", tmp_path / "tree.xml")
    oq_nonergodic.run(job, tmp_path / "out", quiet=True)
    fast, plain = read_hazard(tmp_path / "out"), read_hazard(run_stock(job))
    assert largest_difference(fast.rates, plain.rates, 1e-6) < 2e-3
    motions = pd.read_csv(tmp_path / "out" / "motions.csv").drop_duplicates("site_index")
    assert motions["vs30"].tolist() == [300, 900] * 6
    assert len(list((tmp_path / "out").glob("map_*_vs[39]00.png"))) == 2
