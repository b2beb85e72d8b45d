"""The forms that arguments take. Where several names may be given, a string is one of them."""

from xml.etree import ElementTree

import pandas as pd
import pytest

import oq_nonergodic
from oq_nonergodic import InputError, Reading, Specification
from oq_nonergodic.resources import DEMO_JOBS
from tests import synthetic
from tests.helpers import STABLE, make_table, ramp


def test_one_tectonic_region(tmp_path):
    table = make_table(tmp_path / "t.hdf5", ramp)
    tree = ElementTree.parse(oq_nonergodic.logic_tree(table, tmp_path / "tree.xml", STABLE))
    sets = tree.iterfind(".//{*}logicTreeBranchSet")
    assert [one.get("applyToTectonicRegionType") for one in sets] == [STABLE]


def test_one_term_and_one_imt(tmp_path):
    rows = synthetic.with_residuals(synthetic.network(0, 8, 8), 1).assign(residual_PGA=0.1)
    flatfile = synthetic.save(rows, tmp_path / "rows.csv")
    model = oq_nonergodic.fit(
        flatfile, "none", None, Specification(without="cells"), Reading(imts="EAS(5)")
    )
    assert list(model.fits) == ["EAS(5)"] and not model.structure.has_cells


def test_one_haz45_file():
    folder = DEMO_JOBS / "verification" / "points_gr" / "haz45"
    assert oq_nonergodic.read_haz45_curves(str(folder / "erg.out3")).period == 0.25
    one = oq_nonergodic.import_haz45(
        str(folder / "adj_M6.txt"), [6], "EAS(5)", "SungAbrahamson2020", 0.6
    )
    assert one.magnitudes.tolist() == [6]


def test_none_for_no_haz45_files():
    with pytest.raises(InputError, match="Give both a calculation and `haz45` files"):
        oq_nonergodic.verify(None, "results", None)


def test_a_data_frame_of_sites_is_not_read_by_position():
    sites = pd.DataFrame({"lat": [43.7], "lon": [5.8], "vs30": [800]})
    with pytest.raises(InputError, match="Of a data frame"):
        oq_nonergodic.build_tables("france", sites, "EAS(5)")


def test_a_sites_object_is_checked_like_rows():
    in_km_per_s = oq_nonergodic.Sites([5.7], [44.0], [0.8])
    with pytest.raises(InputError, match="vs30 is 0.8"):
        oq_nonergodic.build_tables("france", in_km_per_s, "EAS(5)")


def test_falling_frequencies_give_no_response_spectrum():
    with pytest.raises(InputError, match="must rise"):
        oq_nonergodic.response_spectrum([10, 1, 0.1], [1, 1, 1], 1, 6, 20, 8)
