"""The top of the page: the reach of the data, the prior, and the warnings."""

import logging
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import oq_nonergodic
from oq_nonergodic import (
    InputError,
    TableOptions,
    build_tables,
    convert,
    logic_tree,
    read_hazard,
    read_table,
    write_report,
)
from oq_nonergodic.engine.fast.calculator import NonErgodicCalculator
from oq_nonergodic.hazard.result import reported_mean
from oq_nonergodic.report.study.caveats import caveats, percent
from oq_nonergodic.tables.origin import ModelOrigin, Ranges
from oq_nonergodic.tables.storage import write_table
from tests import synthetic
from tests.helpers import (
    ACTIVE,
    SITE_1,
    STABLE,
    make_table,
    ramp,
    run_engine,
    run_plain,
    run_stock,
    write_job,
    write_tree,
)
from tests.paths.conftest import held_model
from tests.report.study.helpers import section, split_up

LEVELS = '{"EAS(5)": logscale(1e-4, 1, 90), "EAS(1)": logscale(1e-4, 1, 90)}'


def french_job(folder, table, **changes):
    logic_tree(table, folder / "tree.xml")
    return write_job(folder, intensity_measure_types_and_levels=LEVELS, **changes)


@pytest.fixture
def earlier_table(site1_table, tmp_path):
    """A table that does not name its supported magnitudes, as none before version 7 does."""
    table = read_table(site1_table)
    write_table(table.with_origin(replace(table.origin, reach={})), tmp_path / "earlier.hdf5")
    return tmp_path / "earlier.hdf5"


@pytest.mark.slow
def test_hazard_beyond_the_supported_magnitude_is_beyond_the_data(site1_table, tmp_path):
    """The French records reach M 5.2, but support less than the job's smallest magnitude, 5.1."""
    hazard, found = split_up(run_engine(french_job(tmp_path, site1_table)), (475.0,))
    share, records, _ = caveats(hazard, found)["data"]
    assert share.startswith("100% of the mean hazard comes from ruptures beyond")
    assert "from magnitudes that its records do not support" in share
    assert "at the best IMT and at no magnitude at the worst" in records


def test_the_share_beyond_the_data_is_what_a_job_without_large_ruptures_lacks(
    earlier_table, tmp_path
):
    hazard, found = split_up(run_engine(french_job(tmp_path, earlier_table)), (475.0,))
    up_to_5_2 = {"maximum_distance": "[(5, 120), (5.2, 120)]"}
    within = read_hazard(run_engine(french_job(tmp_path, earlier_table, **up_to_5_2)))
    shares = []
    for imt, name in enumerate(hazard.imts):
        split = found.splits[0, name, 475.0]["mean"]
        levels, ratio = (
            np.log(hazard.levels[imt]),
            reported_mean(within)[0, imt] / (reported_mean(hazard)[0, imt] + 1e-30),
        )
        shares.append(1 - np.interp(np.log(split.motion), levels, ratio))
        assert split.coverage["beyond_data"] == pytest.approx(shares[-1], abs=2e-3)
    share, records, prior = caveats(hazard, found)["data"]
    assert share.startswith(f"{min(shares):.0%} to {max(shares):.0%} of the mean hazard")
    assert "from magnitudes outside those of its records" in share
    assert "M 2 to 5.2" in records and "reach M 6.9" in records and "California" in records
    assert "mostly on the prior: EAS(1)" in prior and "EAS(5)" not in prior


@pytest.mark.slow
def test_the_share_beyond_the_records_distances(earlier_table, tmp_path, monkeypatch):
    monkeypatch.setattr(ModelOrigin, "recorded_ranges", Ranges((2, 8), (0, 20)))
    faults = {"sources": ["simple", "complex"]}  # the engine's filter drops some nearer points
    hazard, found = split_up(run_engine(french_job(tmp_path, earlier_table, **faults)), (2475.0,))
    within = read_hazard(
        run_engine(french_job(tmp_path, earlier_table, maximum_distance=20, **faults))
    )
    split = found.splits[0, "EAS(5)", 2475.0]["mean"]
    ratio = reported_mean(within) / (reported_mean(hazard) + 1e-30)
    expected = 1 - np.interp(np.log(split.motion), np.log(hazard.levels[0]), ratio[0, 0])
    assert split.coverage["beyond_distances"] == pytest.approx(expected, abs=2e-3)
    assert 0.1 < split.coverage["beyond_data"] == split.coverage["beyond_distances"]
    assert split.coverage["beyond_magnitudes"] == 0


def test_no_share_is_rounded_to_none_or_all():
    assert [*map(percent, [0, 0.004, 0.5, 0.996, 1])] == ["0%", "<1%", "50%", ">99%", "100%"]


@pytest.mark.parametrize("quiet", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_the_warnings_of_a_run_stay_with_its_folder(tmp_path, quiet):
    logic_tree(make_table(tmp_path / "t.hdf5", ramp, 2), tmp_path / "tree.xml")
    job, stock = (
        write_job(tmp_path, ["point"], pointsource_distance=20),
        NonErgodicCalculator.execute,
    )

    def execute(calculator):
        logging.warning("The <engine> is uneasy")
        logging.warning("Sent 3 classical tasks")
        return stock(calculator)

    with mock.patch.object(NonErgodicCalculator, "execute", execute):
        oq_nonergodic.run(job, tmp_path / "out", fast=False, with_report=False, quiet=quiet)
    write_report(tmp_path / "out", tmp_path / "report", ergodic=False, return_periods=[1000])
    top = section(tmp_path / "report", "caveats")
    for words in ("The <engine> is uneasy", "pointsource_distance = 20", "the stock path"):
        assert top.count(words) == 1
    assert "Sent 3" not in top and "were not kept" not in top and "on which data" in top
    assert set(pd.read_csv(tmp_path / "report" / "disaggregation.csv").curve) == {"mean"}


@pytest.mark.slow
@pytest.mark.parametrize("run", [run_plain, run_stock])
def test_a_plain_datastore_tells_of_its_conversion_and_settings(tmp_path, run):
    settings = {"gsim": "SungAbrahamson2020", "pointsource_distance": 30}
    original = write_job(tmp_path / "in", ["point"], **settings)
    job = convert(original, "france", tmp_path / "new", TableOptions(4), keep_settings=True)
    store = run(job)
    (tmp_path / "new" / "conversion.txt").unlink()
    top = caveats(*split_up(store))
    warnings = " ".join(top["warnings"])
    assert "When the job was converted: Keeping the job's pointsource_distance" in warnings
    assert warnings.count("pointsource_distance = 30 merges") == 1
    assert ("stock path" in warnings) == (run is run_stock)
    assert "were not kept" in top["remarks"][-1]


@pytest.mark.slow
def test_regions_that_stay_ergodic_are_counted(tmp_path):
    make_table(tmp_path / "t.hdf5", ramp, 1)
    ours = '[NonErgodicGMPE]\nadjustment_file = "t.hdf5"\nrealization = 0'
    write_tree(tmp_path, {ACTIVE: [(ours, 1)], STABLE: [("SungAbrahamson2020", 1)]})
    hazard, found = split_up(
        run_engine(write_job(tmp_path, {ACTIVE: ["point"], STABLE: ["simple"]}))
    )
    other = read_hazard(run_engine(write_job(tmp_path, {STABLE: ["simple"]})))
    split = found.splits[0, "EAS(5)", 2475.0]["mean"]
    ratio = other.mean[0, 0] / (hazard.mean[0, 0] + 1e-30)
    share = np.interp(np.log(split.motion), np.log(hazard.levels[0]), ratio)
    assert 1 - split.coverage["adjusted"] == pytest.approx(share, abs=0.01)
    assert "regions and branches that stay ergodic" in caveats(hazard, found)["data"][0]


@pytest.mark.slow
def test_without_ruptures_the_page_says_what_it_can(tmp_path):
    sites = [SITE_1, (5.9, 43.7, SITE_1[2])]
    options = TableOptions(4, max_distance=120, lookup="hypocentre")
    oq_nonergodic.build_tables("france", sites, ["EAS(5)", "EAS(1)"], tmp_path / "t.hdf5", options)
    changes = {"sites": ", ".join(f"{lon} {lat}" for lon, lat, _ in sites), "max_sites_disagg": 1}
    oq_nonergodic.run(
        french_job(tmp_path, tmp_path / "t.hdf5", **changes), tmp_path / "out", quiet=True
    )
    assert "the engine kept no ruptures" in section(tmp_path / "out", "disaggregation")
    top = section(tmp_path / "out", "caveats")
    assert "is not known" in top and "The sources reach M 6.9" in top and "on the prior" in top


def test_one_large_earthquake_does_not_extend_the_range_of_the_data():
    rows = synthetic.with_residuals(synthetic.network(0, 12, 10), 1)
    rows["mag"] = np.where(rows["event_id"] == "event0", 7.5, np.minimum(rows["mag"], 5.2))
    residuals = rows[["residual_EAS(5)"]].set_axis(["EAS(5)"], axis=1)
    model = held_model(
        rows, residuals, {"EAS(5)": synthetic.TRUTH}, "SungAbrahamson2020", preset="sung"
    )
    model.provenance["flatfiles"] = [{"mag": [3.5, 7.5], "rrup": [5, 200]}]
    table = build_tables(model, [SITE_1], "EAS(5)", options=TableOptions(2, max_distance=10))
    assert table.origin.recorded_ranges.mag == (3.5, 5.2)


def test_a_report_does_not_replace_a_file_of_the_users(tmp_path):
    (tmp_path / "budget.csv").write_text("item,euros\nborehole,90000\n")
    with pytest.raises(InputError, match="budget.csv exists, and is not ours"):
        write_report(Path(__file__).parents[2] / "formats" / "result_v1", tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["budget.csv"]
