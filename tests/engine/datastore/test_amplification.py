"""Curves that the engine amplified."""

import shutil

import h5py
import numpy as np
import pandas as pd
import pytest

from oq_nonergodic import InputError, TableOptions, build_tables, read_hazard, write_report
from oq_nonergodic.engine.fast import ERGODIC_RATES
from tests.engine.datastore import jobs
from tests.engine.datastore.jobs import BACKBONE, PRECISION, SITES, weighted
from tests.helpers import ACTIVE, STABLE, our_branch, run_stock

pytestmark = pytest.mark.slow

ERGODIC = {"Default": {ACTIVE: [(BACKBONE, 1)]}}


def ours(folder, regions=(ACTIVE,)):
    return {"Default": dict.fromkeys(regions, weighted(jobs.table(folder), [0.2, 0.3, 0.5]))}


@pytest.mark.parametrize("years", [1, 50])
def test_convolved_curves_are_the_engines(tmp_path, years):
    def job(folder, trees):
        settings = {"individual_rlzs": "true", "investigation_time": years}
        return jobs.job(folder, trees, (0, 0), **jobs.convolution(folder), **settings)

    curves, datastore = jobs.run(job(tmp_path, ours(tmp_path)))
    jobs.assert_engines_statistics(curves, datastore)
    found = read_hazard(tmp_path / "out")
    np.testing.assert_allclose(
        found.rates, jobs.engine_rates(datastore, "hcurves-rlzs"), **PRECISION
    )
    np.testing.assert_allclose(found.levels, [np.geomspace(0.01, 2, 12)] * 2, rtol=5e-4)  # 4 digits
    jobs.assert_is_mean_of(curves.ergodic, run_stock(job(tmp_path / "ergodic", ERGODIC)))
    assert "The curves are amplified" in (tmp_path / "out" / "report.html").read_text()


def test_tied_paths_are_convolved_whole_and_rates_on_rock_are_not_ergodic_curves(tmp_path):
    path = jobs.job(tmp_path, ours(tmp_path, (ACTIVE, STABLE)), **jobs.convolution(tmp_path))
    plain = shutil.copy(run_stock(path), tmp_path)
    with h5py.File(plain, "r+") as file:
        file.require_dataset(ERGODIC_RATES, (1, 50), float)[:] = 1
    assert read_hazard(plain).ergodic is None
    write_report(plain, tmp_path / "plain", ergodic=False)
    curves = pd.read_csv(tmp_path / "plain" / "curves.csv")
    jobs.assert_engines_statistics(curves, jobs.run(path)[1])


def test_the_kernel_methods_curves_are_the_engines(tmp_path):
    def job(folder, trees):
        rows = [f"A,4,0,{level},{factor},2,0.3,0.2\n" for level, factor in ((0.001, 2), (1, 0.8))]
        folder.mkdir(exist_ok=True)
        (folder / "soil.csv").write_text(
            "#,,,,,,,vs30_ref=760\n"
            "ampcode,from_mag,from_rrup,level,PGA,SA(1.0),sigma_PGA,sigma_SA(1.0)\n" + "".join(rows)
        )
        settings = {"amplification_csv": "soil.csv", "amplification_method": "kernel"}
        settings["intensity_measure_types_and_levels"] = '{"PGA": logscale(0.01, 2, 6)}'
        path = jobs.job(folder, trees, width_of_mfd_bin=1, **settings)
        (folder / "sites.csv").write_text("lon,lat,vs30,ampcode\n5.5,43.9,760,A\n")
        return path

    curves, datastore = jobs.run(job(tmp_path, ours(tmp_path)))
    jobs.assert_engines_statistics(curves, datastore)
    jobs.assert_is_mean_of(curves.ergodic, run_stock(job(tmp_path / "ergodic", ERGODIC)))
    assert "kernel method with soil.csv" in (tmp_path / "out" / "report.html").read_text()


def test_a_changed_or_missing_amplification_stops_the_report(tmp_path):
    path = jobs.job(tmp_path / "job", ERGODIC, **jobs.convolution(tmp_path / "job"))
    datastore = shutil.copy(run_stock(path), tmp_path)
    jobs.convolution(tmp_path / "job", factor=2.1)
    with pytest.raises(InputError, match="disagree.*soil.csv has changed"):
        read_hazard(datastore)
    shutil.rmtree(tmp_path / "job")
    with pytest.raises(InputError, match="soil.csv is missing"):
        read_hazard(datastore)
    jobs.convolution(tmp_path)
    jobs.assert_is_mean_of(read_hazard(datastore).mean, datastore)


def test_a_child_does_not_take_its_parents_amplification_for_its_ergodic_curves(tmp_path):
    parent = run_stock(jobs.job(tmp_path, ours(tmp_path), **jobs.convolution(tmp_path)))
    folder = tmp_path / "child"
    child = jobs.job(folder, ours(folder), **jobs.convolution(folder, factor=4))
    overrides = {"hazard_calculation_id": parent.stem.removeprefix("calc_")}
    curves, datastore = jobs.run(child, overrides=overrides)
    jobs.assert_engines_statistics(curves, datastore)
    assert "ergodic" not in curves
    assert "another amplification" in (folder / "out" / "report.html").read_text()


def test_the_shares_do_not_depend_on_the_soil(tmp_path):
    options = TableOptions(realizations=4)
    build_tables(
        "france",
        SITES[:1],
        jobs.IMTS,
        tmp_path / "t.hdf5",
        options,
        backbone=BACKBONE,
        shape="BA18",
    )
    trees = {"Default": {ACTIVE: [(our_branch(k), 0.25) for k in range(4)]}}
    shares = []
    for factor in (2, 6):
        jobs.run(jobs.job(tmp_path, trees, **jobs.convolution(tmp_path, factor)))
        shares.append(pd.read_csv(tmp_path / "out" / "spread.csv"))
    pd.testing.assert_frame_equal(*shares)
    assert set(shares[0].weights) == {"typical"}
    assert "are of the motion on rock" in (tmp_path / "out" / "report.html").read_text()
