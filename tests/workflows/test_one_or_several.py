"""Where a function takes several names or files, one string is one of them, not its letters."""

from xml.etree import ElementTree

import oq_nonergodic
from oq_nonergodic import Reading, Specification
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
