"""Edits of a job.ini, read back by configparser as the engine reads them."""

from hypothesis import given
from hypothesis import strategies as st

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
