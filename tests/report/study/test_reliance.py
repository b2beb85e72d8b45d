"""The shares beyond a model's records, and medians that fall with magnitude, for any preset."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from oq_nonergodic import logic_tree, read_hazard, read_table, write_report
from oq_nonergodic.hazard.curves import summarize
from oq_nonergodic.hazard.disaggregation.splits import disaggregate
from oq_nonergodic.hazard.reliance import reliance_of
from oq_nonergodic.hazard.reliance_notices import notes_on_reliance
from oq_nonergodic.tables.origin import Reach, SiteRecords
from oq_nonergodic.tables.storage import write_table
from tests.helpers import make_table, run_engine, write_job
from tests.report.study.helpers import section, split_up

LEVELS = {"intensity_measure_types_and_levels": '{"EAS(5)": logscale(1e-4, 1, 90)}'}
FORMATS = Path(__file__).parents[2] / "formats"


def job_with(folder, function=lambda lon, lat, k, mag: 0 * lon, reach=None, sources=("point",)):
    path = make_table(folder / "t.hdf5", function, magnitudes=np.array([5.0, 6.1, 6.9, 7.5]))
    if reach:
        table = read_table(path)
        write_table(table.with_origin(replace(table.origin, reach={"EAS(5)": reach})), path)
    logic_tree(path, folder / "tree.xml")
    return write_job(folder, sources, **LEVELS)


@pytest.mark.slow
def test_the_shares_are_what_jobs_without_those_ruptures_lack(tmp_path):
    reach = Reach(magnitude=6.2, sites=(SiteRecords(records=3, stations=1, km=20.0),))
    job = job_with(tmp_path, reach=reach, sources=["simple", "complex"])
    hazard, found = split_up(run_engine(job))
    (row,) = reliance_of(hazard, found).reach.to_dict("records")

    def share_within(maximum_distance):
        within = read_hazard(run_engine(job, maximum_distance=maximum_distance))
        ratio = (within.mean / (hazard.mean + 1e-30))[0, 0]
        return np.interp(np.log(row["motion"]), np.log(hazard.levels[0]), ratio)

    expected = 1 - share_within("[(5, 120), (6.2, 120)]"), share_within("20")
    assert 0.1 < min(expected) < max(expected) < 0.95
    assert (row["share_beyond_supported"], row["share_closer"]) == pytest.approx(expected, abs=2e-3)


@pytest.mark.slow
def test_a_site_without_records_is_told_so(tmp_path):
    reach = Reach(magnitude=0, sites=(SiteRecords(records=0, stations=0),))
    write_report(run_engine(job_with(tmp_path, reach=reach)), tmp_path / "report", None, [475])
    text = section(tmp_path / "report", "reliance")
    assert "no records of its own" in text and "at no magnitude, and 100% of" in text
    assert "not available for t.hdf5: the table was not built from a model's records" in text
    assert pd.read_csv(tmp_path / "report" / "support.csv")["share_closer"].tolist() == [1]


@pytest.mark.parametrize("drop", [pytest.param(0.1, marks=pytest.mark.slow), 1.5])
def test_a_median_that_falls_with_magnitude_is_warned_of(tmp_path, drop):
    """The adjustment drops from M 6.1 to 6.9. The backbone rises by more than the smaller drop."""
    job = job_with(tmp_path, lambda lon, lat, k, mag: -drop * (mag > 6.5))
    reliance = reliance_of(*split_up(run_engine(job), (475.0,)))
    notes = notes_on_reliance(reliance)
    assert [note.code for note in notes] == ["median-falls"] * (drop > 1)
    for fall in reliance.falls.to_dict("records"):
        assert (fall["from_magnitude"], fall["to_magnitude"]) == (6.1, 6.9)
        assert fall["ratio"] == pytest.approx(fall["backbone_ratio"] * np.exp(-drop), rel=1e-5)
        assert f"{1 - fall['ratio']:.0%} lower at M 6.9 than at M 6.1" in notes[0]


def test_a_stored_result_gives_the_influence_that_it_gave():
    hazard = read_hazard(FORMATS / "result_v5")
    found = reliance_of(hazard, disaggregate(hazard, summarize(hazard, [2475.0]).motions)).influence
    stored = pd.read_csv(FORMATS / "result_v5" / "influence.csv", keep_default_na=False)
    assert found["name"].tolist() == stored["name"].tolist()
    np.testing.assert_allclose(found["motion_without"], stored["motion_without"], rtol=1e-6)


@pytest.mark.slow
def test_a_result_of_version_4_says_what_it_cannot_tell(tmp_path):
    write_report(FORMATS / "result_v4", tmp_path)
    text = section(tmp_path, "reliance")
    assert "do not say up to which magnitude" in text and "is not available for" in text
    assert pd.read_csv(tmp_path / "support.csv")["share_beyond_supported"].isna().all()
