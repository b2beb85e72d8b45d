"""A table says when it adjusts another backbone than that of its fit."""

from dataclasses import replace
from pathlib import Path

import pytest

from oq_nonergodic import read_table
from oq_nonergodic.tables.text.cautions import cautions, other_backbone

FOLDER = Path(__file__).parents[1] / "formats"
MODIFIED = "[ModifiableGMPE]\ngmpe.A = {}\n"


def fitted_against(text, **about):
    table = read_table(FOLDER / "table_v2_net.hdf5")
    model = table.about["model"] | {"backbone": text}
    return replace(table, about=table.about | about | {"model": model})


@pytest.mark.parametrize(
    ("fitted", "used", "same"),
    [
        ("A", " [A]\n", True),
        ("[A]\nx = 1\ny = 'b'", '[ A ]\\ny="b"\\nx=1.0', True),
        ("[A]\nx=1", '[GenericGmpeAvgSA]\ngmpe_name="A"\navg_periods=[1]\nx=1', True),
        ("[A]\nx=1", '[GenericGmpeAvgSA]\ngmpe_name="A"\navg_periods=[1]', False),
        (MODIFIED + "b.x=1", "[ModifiableGMPE.b]\nx=1\n[ModifiableGMPE.gmpe.A]", True),
        (MODIFIED + "b.x=1\nc.x=2", MODIFIED + "c.x=2\nb.x=1", False),
        ("A", "B", False),
        ("A", "[A]\nx = 1", False),
        ("our own model (2024)", "A", False),
    ],
)
def test_texts_are_compared_by_meaning(fitted, used, same):
    assert (other_backbone(fitted_against(fitted), used) is None) == same


def test_the_tables_own_backbone_is_among_its_cautions():
    said = "The terms were fitted against A, and now adjust B."
    by_code = {one.code: one for one in cautions(replace(fitted_against("A"), backbone="B"))}
    assert said in by_code["other-backbone"]


@pytest.mark.parametrize("given", ["a.hdf5", "b.hdf5"])
def test_a_file_is_known_by_the_path_that_it_was_given(given):
    text = '[GMPETable]\ngmpe_table = "{}"'.format
    table = fitted_against(text("a.hdf5"), backbone_as_given=text(given))
    table = replace(
        table, backbone=text("backbone_0.hdf5"), backbone_files={"backbone_0.hdf5": b""}
    )
    assert (other_backbone(table, table.backbone) is None) == (given == "a.hdf5")


def test_response_spectra_from_fourier_terms_always_say_so():
    table = read_table(FOLDER / "table_v2_spectra.hdf5")
    assert other_backbone(table, "B") == (
        "The terms were fitted to Fourier amplitudes against SungAbrahamson2020, and now scale "
        "the response spectrum of B, whose own bias at this place is not corrected."
    )
    assert other_backbone(table, table.backbone) in cautions(table)


def test_an_imported_table_does_not_know():
    assert other_backbone(read_table(FOLDER / "table_v1_imported.hdf5"), "B") is None
