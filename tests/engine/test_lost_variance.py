"""Trees in which a part of the variance is lost, or counts twice, are warned of."""

import pytest
from openquake.hazardlib.gsim.base import gsim_aliases
from openquake.hazardlib.gsim_lt import GsimLogicTree

from oq_nonergodic.engine.gsim.backbone import instantiate
from oq_nonergodic.engine.gsim.single_station import is_single_station
from oq_nonergodic.engine.trees.backbone_notices import backbone_warnings
from tests.helpers import ACTIVE, make_table, ramp, write_tree

MODIFIED = "[ModifiableGMPE]\ngmpe.AbrahamsonEtAl2014 = {}\n"


@pytest.mark.parametrize(
    ("backbone", "expected"),
    [
        ("KothaEtAl2020ESHM20", False),
        ("[KothaEtAl2020ESHM20]\nergodic = 0", True),
        ("Boore2015NGAEastA04", True),
        (gsim_aliases["Boore2015NGAEastA04"] + '\nphi_s2ss_model = "cena"', False),
        ("NGAEastUSGSSammons1", False),
        ("AkkarBommer2010SWISS04", True),
        ('[TromansEtAl2019]\ngmpe_name = "BindiEtAl2014Rjb"\nphi_ds2s = false', True),
        (MODIFIED + "add_delta_std_to_total_std.delta = -0.4", True),
        (MODIFIED + "add_delta_std_to_total_std.delta = 0.4", False),
        (MODIFIED + "sigma_model_alatik2015.ergodic = false", True),
        (MODIFIED + "sigma_model_alatik2015 = {}", False),
        ("[ModifiableGMPE]\ngmpe.KothaEtAl2020ESHM20.ergodic = false", True),
    ],
)
def test_a_single_station_sigma_is_recognized(backbone, expected):
    assert is_single_station(instantiate(backbone)) == expected


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ("sigma_model_alatik2015 = {}", ["sigma_model_alatik2015 replaces the table's sigma"]),
        ('nrcan15_site_term.kind = "base"', ["nrcan15_site_term reads the table at its reference"]),
        ("set_scale_median_scalar.scaling_factor = 1.5", []),
    ],
)
def test_a_wrapper_that_undoes_the_table_is_warned_of(change, expected, tmp_path):
    make_table(tmp_path / "t.hdf5", ramp, 2)
    ours = 'gmpe.NonErgodicGMPE.adjustment_file = "t.hdf5"\ngmpe.NonErgodicGMPE.realization = 0'
    write_tree(tmp_path, {ACTIVE: [(f"[ModifiableGMPE]\n{ours}\n{change}", 1)]})
    warnings = backbone_warnings(GsimLogicTree(str(tmp_path / "tree.xml")))
    assert len(warnings) == len(expected)
    assert all(words in warning for words, warning in zip(expected, warnings, strict=True))
