"""A table may hold IMTs that no flatfile has."""

import pytest

from oq_nonergodic import InputError, imts, read_table
from oq_nonergodic.tables.text.description import describe_table
from tests.helpers import SITE_1, zero_table

NAMES = ("MMI", "AvgSA", "AvgSA(0.5)", "SDi(1.0,4.0)", "SDi(1.0,2.0)", "RSD595", "LiqProb")


def test_they_are_stored_found_and_described(tmp_path):
    table = read_table(zero_table(tmp_path / "t.hdf5", "BooreEtAl2014", [SITE_1], NAMES))
    assert [table.find(imt) for imt in NAMES] == list(range(len(NAMES)))
    assert describe_table(table)["IMTs"].startswith("MMI, AvgSA in g, ")
    for absent in ("SDi(1.0,3.0)", "RSD575", "AvgSA(1.0)"):
        with pytest.raises(InputError, match="is not in"):
            table.find(absent)


def test_their_units_and_numbers():
    assert [imts.unit(imt) for imt in NAMES] == ["", "g", "g", "cm", "cm", "s", ""]
    assert [imts.number(imt) for imt in NAMES] == [0, 0, 0.5, 1, 1, 0, 0]
    assert [imts.frequency(imt) for imt in NAMES] == [1, 1, 2, 1, 1, 1, 1]
    assert imts.parse("AvgSA") is None
