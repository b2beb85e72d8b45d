"""A report acts on a notice's code and level, whatever its words."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from oq_nonergodic import notices, read_hazard
from oq_nonergodic.hazard.archive import write_archives
from oq_nonergodic.hazard.disaggregation.splits import Disaggregation
from oq_nonergodic.hazard.sampling_error.estimate import sampling_errors
from oq_nonergodic.io.files import checksum
from oq_nonergodic.notices import Notice
from oq_nonergodic.report.study.caveats import caveats
from oq_nonergodic.tables.table_file import TableFile
from tests.helpers import make_table, ramp

TIED = "The tectonic regions take the same realization on every path."
NOT_TIED = "The tectonic regions could not be tied."
COUNT = 12


@pytest.fixture(scope="module")
def two_tables(tmp_path_factory):
    """Curves whose paths name only the first of two tables, as when each region has its own."""
    folder = tmp_path_factory.mktemp("tables")
    paths = [make_table(folder / f"{sd}.hdf5", ramp, COUNT, sigma=sd) for sd in (0.5, 0.6)]
    hazard = read_hazard(Path(__file__).parents[2] / "formats" / "result_v1")
    rates = 1e-3 * (np.geomspace(0.005, 0.02, COUNT)[:, None] / hazard.levels[0]) ** 2
    return replace(
        hazard,
        rates=rates[None, :, None],
        weights=np.full(COUNT, 1 / COUNT),
        table=np.zeros(COUNT, int),
        realization=np.arange(COUNT),
        tables=tuple(TableFile(checksum(path), path.name, path.read_bytes()) for path in paths),
        notes=(),
    )


@pytest.fixture(params=["in memory", "from a folder"])
def noted(request, two_tables, tmp_path):
    """Give the curves some notes, and the warnings of their run."""

    def with_notices(*notes, warnings=()):
        calculation = two_tables.calculations[0] | {"warnings": list(warnings)}
        hazard = replace(two_tables, notes=notes, calculations=(calculation,))
        if request.param == "in memory":
            return hazard
        write_archives([hazard], np.ones(1), tmp_path)
        return read_hazard(tmp_path)

    return with_notices


def has_sampling_error(hazard):
    return sampling_errors(hazard, np.full((1, 1, 1), 0.01)) is not None


def top_of_the_page(hazard):
    return caveats(hazard, Disaggregation({}, []))


@pytest.mark.parametrize("words", [TIED, "Every region has the same draw."])
def test_tied_regions_have_a_sampling_error_and_a_remark(noted, words):
    assert not has_sampling_error(noted())
    hazard = noted(Notice(notices.REGIONS_TIED, words, notices.REMARK))
    top = top_of_the_page(hazard)
    assert has_sampling_error(hazard) and top["remarks"][0] == words and not top["warnings"]


@pytest.mark.parametrize("words", [NOT_TIED, "The regions draw apart."])
def test_regions_that_are_not_tied_under_one_label_have_none(noted, words):
    hazard = noted(TIED, Notice(notices.REGIONS_NOT_TIED, words).concerning("Soil"))
    assert not has_sampling_error(hazard)
    assert top_of_the_page(hazard)["warnings"] == [f"Soil: {words}"]


def test_the_same_words_under_another_code_decide_nothing(noted):
    assert has_sampling_error(noted(TIED, Notice("other", NOT_TIED)))
    hazard = noted(Notice("other", TIED))
    assert not has_sampling_error(hazard) and top_of_the_page(hazard)["warnings"] == [TIED]


def test_a_callers_plain_sentences_are_read_as_an_old_files(two_tables):
    assert has_sampling_error(two_tables.with_notes(TIED))
    assert not has_sampling_error(replace(two_tables, notes=(TIED, NOT_TIED)))


@pytest.mark.parametrize("step", [notices.CONVERSION, "During the conversion"])
def test_a_warning_of_the_conversion_is_left_out_if_it_was_given_again(noted, step):
    converted = [Notice(notices.FROM_CONVERSION, words, concerns=step) for words in "ABC"]
    hazard = noted(Notice("a", "A", concerns="t.hdf5"), warnings=[*converted, Notice("b", "B")])
    assert top_of_the_page(hazard)["warnings"] == ["t.hdf5: A", f"{step}: C", "B"]
