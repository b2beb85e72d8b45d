"""What `validate` leaves in its folder."""

import pytest

import oq_nonergodic
from oq_nonergodic import InputError, Specification
from tests import synthetic

ROWS = synthetic.with_residuals(synthetic.network(0), 1)


def validate(flatfile, folder):
    few_terms = Specification(without=["cells", "site", "source"])
    oq_nonergodic.validate(flatfile, "none", folder, few_terms, folds=2, with_page=False)


def test_an_earlier_page_and_plots_are_removed(tmp_path):
    for name in ("validation.html", "residuals_PGA.png", "mine.png"):
        (tmp_path / name).write_text("earlier")
    validate(synthetic.save(ROWS, tmp_path / "rows.csv"), tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {
        *("rows.csv", "mine.png"),
        *("scores.csv", "errors.csv", "residuals_EAS_5.png", "oq-nonergodic.log"),
    }
    assert "fold 2 of 2" in (tmp_path / "oq-nonergodic.log").read_text()


@pytest.mark.parametrize("name", ["oq-nonergodic.log", "residuals_mine.png"])
def test_an_input_is_never_removed(tmp_path, name):
    with pytest.raises(InputError, match="also an input"):
        validate(synthetic.save(ROWS, tmp_path / name), tmp_path)
    assert (tmp_path / name).exists()
