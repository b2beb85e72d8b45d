"""A stored results folder of version 2, with site labels and weights by IMT."""

from pathlib import Path

import pandas as pd
import pytest

from oq_nonergodic import read_hazard, write_report

FOLDER = Path(__file__).parents[2] / "formats" / "result_v2"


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
