"""A table inside another GSIM need not have every IMT of the job."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from oq_nonergodic import read_table, run
from oq_nonergodic.hazard.reliance import reliance_of
from oq_nonergodic.report.study.caveats import caveats
from oq_nonergodic.tables.origin import Basis, Reach
from oq_nonergodic.tables.storage import write_table
from tests.helpers import ACTIVE, make_table, run_engine, write_job, write_tree
from tests.report.study.helpers import section, split_up

OURS = 'adjustment_file="t.hdf5"\nrealization=0'
AVERAGE = f'[GenericGmpeAvgSA]\ngmpe_name="NonErgodicGMPE"\navg_periods=[0.2,1.0]\n{OURS}'
PERIODS = "SA(0.2)", "SA(1)"


def wrapped_job(folder, imts, held=PERIODS):
    """The table's records support it at no magnitude, so all that it adjusts is beyond them."""
    path = folder / "t.hdf5"
    make_table(path, lambda lon, *_: 0.2 + 0 * lon, imts=held, backbone="BooreEtAl2014")
    table, basis = read_table(path), Basis(support=1, records=9, informed_by=None)
    reach, basis = dict.fromkeys(held, Reach(magnitude=0)), dict.fromkeys(held, basis)
    write_table(table.with_origin(replace(table.origin, reach=reach, basis=basis)), path)
    levels = ", ".join(f'"{imt}": logscale(1e-3, 3, 20)' for imt in imts)
    job = write_job(folder, ("point",), intensity_measure_types_and_levels=f"{{{levels}}}")
    write_tree(folder, {ACTIVE: [(AVERAGE, 1)]})
    return job


def test_the_shares_at_an_imt_that_the_table_lacks_are_unknown_and_not_zero(tmp_path):
    hazard, found = split_up(run_engine(wrapped_job(tmp_path, ["SA(1.0)", "AvgSA"])))
    by_imt = {imt: found.splits[0, imt, 2475.0]["mean"].coverage for imt in hazard.imts}
    lacked, ((name, held),) = by_imt.pop("AvgSA"), by_imt.items()
    assert held["adjusted"] == held["beyond_supported"] == pytest.approx(1)
    assert np.isnan(list(lacked.values())).all()
    assert "is not known for AvgSA" in caveats(hazard, found)["data"][0]
    assert list(reliance_of(hazard, found).reach["imt"]) == [name]


@pytest.mark.slow
@pytest.mark.parametrize("imts", [["AvgSA"], ["SA(1.0)", "AvgSA"]])
def test_the_page_skips_an_imt_that_the_table_lacks(tmp_path, imts):
    run(wrapped_job(tmp_path, imts), folder := tmp_path / "results")
    rows = pd.read_csv(folder / "disaggregation.csv").query("imt == 'AvgSA'")
    assert len(rows) and rows.filter(like="share_").isna().all(axis=None)
    assert "is not known for AvgSA" in section(folder, "reliance")
    assert "nan%" not in (folder / "report.html").read_text()
