"""Writing a ground-motion logic tree."""

from decimal import Decimal
from xml.etree import ElementTree

import pytest
from openquake.hazardlib import gsim_lt

from oq_nonergodic import InputError, logic_tree
from tests.helpers import (
    branch,
    make_table,
    ramp,
)


@pytest.mark.parametrize("count", [1, 3, 7, 100, 183])
def test_weights_add_up_to_one(tmp_path, count):
    tree = logic_tree(make_table(tmp_path / "t.hdf5", ramp, count), tmp_path / "tree.xml")
    weights = [
        Decimal(node.text) for node in ElementTree.parse(tree).findall(".//{*}uncertaintyWeight")
    ]
    assert sum(weights) == 1 and max(weights) - min(weights) <= Decimal("1e-12")
    assert len(gsim_lt.GsimLogicTree(str(tree)).branches) == count


def test_more_than_183_branches_are_refused_with_advice(tmp_path):
    with pytest.raises(InputError, match="at most 183.*convert"):
        logic_tree(make_table(tmp_path / "t.hdf5", ramp, 184), tmp_path / "tree.xml")
    assert not (tmp_path / "tree.xml").exists()


def test_names_full_of_markup_stay_text(tmp_path):
    region = "Crust <a href=\"x\">&amp; 'more'"
    table = make_table(tmp_path / "sub folder" / "a=b & <c> \"é\" 'd' #1.hdf5", ramp)
    tree = logic_tree(table, tmp_path / "tree.xml", [region], marginal=True)
    (only,) = gsim_lt.GsimLogicTree(str(tree)).branches
    assert (only.trt, only.gsim) == (region, branch(table, "marginal"))
    assert gsim_lt.collect_files(str(tree)) == [str(table)]
