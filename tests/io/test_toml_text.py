"""TOML for a user to edit: text stays text, and the user's comments stay in place."""

import tomllib

from hypothesis import given
from hypothesis import strategies as st

from oq_nonergodic.io.toml_text import assignments, comment, with_comments_of

TEXT = st.text("\"'\\#=[]\n\r\t\0\x7f\x85\u2028é𝄞 U0")
VALUES = TEXT | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.lists(TEXT)


@given(st.dictionaries(TEXT, VALUES), TEXT)
def test_any_key_and_value_read_back_from_one_line_each(values, remark):
    text = "\n".join([*comment(remark), *assignments(values)])
    assert tomllib.loads(text.encode().decode()) == values
    assert len(text.splitlines()) == len(comment(remark)) + len(values)
    assert with_comments_of(text, text) == text + "\n"


def test_a_users_comments_go_above_the_same_keys_and_ours_are_dropped():
    old = '#: ours\n# why\na = "#1" # see #2\n[[m]]\nb = 1\n[[m]]\nb = 2 # second\n'
    old += "# gone\nc = 1\n#end"
    new = "#: new\na = 3\n[[m]]\nb = 1\n[[m]]\nb = 2\n"
    expected = (
        "#: new\n# why\n# see #2\na = 3\n[[m]]\nb = 1\n[[m]]\n# second\nb = 2\n# gone\n#end\n"
    )
    assert with_comments_of(old, new) == expected
