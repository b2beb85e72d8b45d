"""`oq-nonergodic check` passes here, leaves no trace, and fails when a number is wrong."""

import re
from datetime import UTC, datetime

import numpy as np
import pytest

from oq_nonergodic.engine.installation import cases, closed_forms
from oq_nonergodic.engine.patches import catalogue
from tests.engine.patches.altered import altered_engine, appended
from tests.helpers import command


def test_the_closed_form_agrees_with_a_calculation_by_hand():
    # 0.25 degrees on the equator are 27.80 km. ln(27.80 + exp(2.92149)) = 3.8366, so the median is
    # exp(5.876 - 8.0569) = 0.1129 g. 0.2 g lies 1.191 sigmas of 0.48 above: 0.1158 when truncated.
    site = np.array([[10.25, 0.0]])
    median, adjustments = closed_forms.ln_medians(closed_forms.FAULT, site)
    assert np.exp(median[0, 0]) == pytest.approx(0.1129, rel=1e-3)
    np.testing.assert_allclose(adjustments[0], [-0.3, 0.1, 0.4])
    rate = closed_forms.ergodic_rates([closed_forms.FAULT], site)[0, 0, 3]
    assert rate == pytest.approx(0.01 * 0.1158, rel=2e-3)


def test_one_value_that_is_missing_is_the_worst():
    found = cases.Comparison("rates", np.ones(3), np.array([1, np.nan, 2])).worst()
    assert np.isnan(found["difference_percent"])
    with pytest.raises(ValueError, match="shape"):
        cases.Comparison("rates", np.ones((1, 3)), np.ones((3, 3))).worst()


def rows(record, verdict):
    return re.findall(rf"^  (.+?) +(fast|stock) .*% +{verdict}$", record, re.MULTILINE)


@pytest.mark.slow
def test_it_passes_and_leaves_the_users_folders_alone(tmp_path):
    home, data, scratch = (tmp_path / name for name in ("home", "data", "scratch"))
    for folder in (home, data, scratch):
        folder.mkdir()
    variables = {"HOME": str(home), "OQ_DATADIR": str(data), "TMPDIR": str(scratch)}
    year = datetime.now(UTC).year
    record = command("oq-nonergodic", "check", cwd=home, OQ_NONERGODIC="stock", **variables).stdout
    assert record.splitlines()[-1].startswith("PASSED. Comparisons: 15 passed, 0 failed, 0 not run")
    assert {route for _, route in rows(record, "passed")} == {"fast", "stock"}
    assert re.search(rf"^Date +({year}|{year + 1})-", record, re.MULTILINE) and record.isascii()
    assert all(patch.target in record for one in catalogue.FEATURES for patch in one.patches)
    assert not [path for folder in (home, data, scratch) for path in folder.iterdir()]


@pytest.mark.slow
def test_it_fails_on_a_wrong_number_that_no_patch_shows(tmp_path):
    wrong = """
_read = EvenlyDiscretizedMFD.get_annual_occurrence_rates
EvenlyDiscretizedMFD.get_annual_occurrence_rates = lambda self: [
    (mag, 1.003 * rate) for mag, rate in _read(self)]
"""
    engine = altered_engine(tmp_path, appended("hazardlib/mfd/evenly_discretized.py", wrong))
    done = command("oq-nonergodic", "check", check=False, **engine)
    assert done.returncode == 1 and "Patches that differ: 0" in done.stdout
    assert {route for _, route in rows(done.stdout, "FAILED")} == {"fast", "stock"}
    assert rows(done.stdout, "passed") == [("Scenario", "stock")]


@pytest.mark.slow
def test_it_fails_without_a_patch_that_a_right_answer_needs(tmp_path):
    spectra = "calculators/postproc/conditional_spectrum.py", "_apply_weights", "_combine"
    engine = altered_engine(tmp_path, spectra, appended("hazardlib/contexts.py", "LIMIT = 1"))
    done = command("oq-nonergodic", "check", check=False, **engine)
    cautions, problems = " ".join(done.stdout.split()).split("Cautions")[1].split("Problems")
    assert done.returncode == 1 and "_apply_weights is missing" in problems
    assert "The fast path" in cautions and len(rows(done.stdout, "not run")) == 3


def test_it_fails_with_a_record_if_the_engine_cannot_be_imported(tmp_path):
    engine = altered_engine(tmp_path, ("hazardlib/__init__.py", r"\A", "import gdal_wheel\n"))
    done = command("oq-nonergodic", "check", check=False, **engine)
    assert done.returncode == 1 and "No module named" in done.stdout and "FAILED" in done.stdout
