"""Stored results folders: of version 2, with site labels and weights by IMT, and later ones."""

from pathlib import Path

import pandas as pd
import pytest

from oq_nonergodic import read_hazard, write_report

FOLDER = Path(__file__).parents[1] / "formats" / "result_v2"


def test_it_holds_each_sites_weights_and_tables():
    found = read_hazard(FOLDER)
    assert found.weights.tolist() == pytest.approx([0.2, 0.3, 0.5])
    assert found.varying_weights[1, :, 1].tolist() == pytest.approx([0.25, 0.2, 0.55])
    assert found.site_paths.table.tolist() == [[0, 0, 0], [1, 1, -1]]


@pytest.mark.slow
def test_it_gives_the_report_it_gave(tmp_path):
    write_report(FOLDER, tmp_path)
    stored = pd.read_csv(FOLDER / "motions.csv")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "motions.csv")[stored.columns], stored)
    page = (tmp_path / "report.html").read_text()
    assert "comes from an earlier release" in page and not (tmp_path / "steps.csv").exists()


@pytest.mark.slow
@pytest.mark.parametrize("version", [3, 4])
def test_later_versions_give_the_site_study_they_gave(version, tmp_path):
    folder = FOLDER.with_name("result_v3")  # version 4 holds the same calculation
    write_report(FOLDER.with_name(f"result_v{version}"), tmp_path, return_periods=[2475, 10_000])
    for name in ("motions.csv", "disaggregation.csv", "steps.csv"):
        stored = pd.read_csv(folder / name).drop(columns="mean_ln_sampling_error", errors="ignore")
        pd.testing.assert_frame_equal(pd.read_csv(tmp_path / name)[stored.columns], stored)
