"""Notices keep what a reader acts on, through pickles and files, however they are worded."""

import json
import pickle

import pytest
from hypothesis import given
from hypothesis import strategies as st

from oq_nonergodic import notices
from oq_nonergodic.notices import FROM_CONVERSION, REGIONS_NOT_TIED, REGIONS_TIED, Notice

ACTED_ON = [REGIONS_TIED, REGIONS_NOT_TIED, FROM_CONVERSION]
LEVELS = st.sampled_from([notices.REMARK, notices.WARNING])
WORDS = st.text() | st.sampled_from(["A.csv could not be tied", "When the job was converted: x"])


def through_json(entries):
    return notices.restored(json.loads(json.dumps(entries)))


@pytest.mark.parametrize(
    ("sentence", "code", "level"),
    [
        ("The tectonic regions take the same realization on every path.", REGIONS_TIED, 20),
        ("These tectonic regions could not be tied to one realization: A.", REGIONS_NOT_TIED, 30),
        ("Soil: The tectonic regions could not be tied, because", REGIONS_NOT_TIED, 30),
        ("When the job was converted: Keeping ps_grid_spacing.", FROM_CONVERSION, 30),
        ("t.hdf5: The French model is provisional below 1 Hz.", notices.FROM_FILE, 30),
    ],
)
def test_the_sentences_of_released_files_get_their_codes(sentence, code, level):
    (notice,) = notices.restored([sentence])
    assert (notice, notice.code, notice.level) == (sentence, code, level)
    assert notices.for_file([notice]) == [sentence]


@given(st.sampled_from([*ACTED_ON, "another"]), WORDS, LEVELS, st.sampled_from(["", "t.hdf5"]))
def test_no_wording_changes_what_a_reader_of_the_file_does(code, text, level, concerns):
    notice = Notice(code, text, level, concerns)
    (read,) = through_json(notices.for_file([notice]))
    assert (read, read.level) == (notice, level)
    assert read.code == (code if code in ACTED_ON else read.code)
    assert (read.code in ACTED_ON) == (code in ACTED_ON)
    for copy in (*through_json(notices.as_fields([notice])), pickle.loads(pickle.dumps(notice))):
        assert vars(copy) == {"code": code, "text": text, "level": level, "concerns": concerns}


def test_a_tables_name_is_no_part_of_the_gist_and_another_subject_is():
    notice = Notice("some-code", "Words.", concerns="terms.csv")
    assert notice.concerning("t.hdf5") == "t.hdf5: terms.csv: Words."
    assert notice.concerning("t.hdf5").gist == notice.gist == "terms.csv: Words."
