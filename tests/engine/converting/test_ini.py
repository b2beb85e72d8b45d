"""Edits of a job.ini, read back by configparser as the engine reads them."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from openquake.commonlib import readinput

from oq_nonergodic.engine.converting import ini

JOB = """\
; made by hand
[general]
Description: 50% of a = b
levels = {"PGA": [0.1,
# a comment inside
          0.2],

          "SA(1.0)": [0.1, 0.2]}
[nonergodic]
  indented = 1
  gsim = [Name]
     argument = 2
  last = 3"""
KEYS = st.sampled_from(["description", "levels", "indented", "gsim", "last", "new", "other"])
VALUES = st.sampled_from([None, "7", "a b.xml", "[A]\nb = 1\n[A.c]", "{'default': 150.0}", "5%"])


@given(st.dictionaries(KEYS, VALUES))
def test_only_the_named_settings_change_and_comments_stay(changes):
    text = ini.edited(JOB, changes)
    expected = {k: v for k, v in (ini.settings_in(JOB) | changes).items() if v is not None}
    assert ini.settings_in(text) == expected
    assert "; made by hand" in text and "# a comment inside" in text


def test_no_change_leaves_the_text():
    assert ini.edited(JOB, {}) == JOB + "\n"


@pytest.mark.parametrize("character", "\v\f\x1c\x1d\x1e\x85\u2028\u2029")
def test_a_comment_or_a_value_stays_whole_where_only_python_would_end_a_line(tmp_path, character):
    hidden = f"{character}truncation_level = 1"
    job = f"[general]\n# was{hidden}\ndescription = a{hidden}\nlast = 3\n"
    changes = {"last": "4", "new": f"b{hidden}"}
    (tmp_path / "job.ini").write_text(ini.edited(job, changes), "utf-8")
    found = readinput.get_params(tmp_path / "job.ini")
    assert "truncation_level" not in found
    assert [found[key] for key in ("description", *changes)] == [f"a{hidden}", *changes.values()]
