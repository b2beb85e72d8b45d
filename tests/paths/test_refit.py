"""Fitting a stored model of paths again, from the records that it holds."""

import shutil
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

import oq_nonergodic
from oq_nonergodic import InputError, NonErgodicWarning, Specification, TableOptions, refit
from oq_nonergodic.cli import main
from oq_nonergodic.fitted import diagnostics
from oq_nonergodic.inference.priors import starting_values
from oq_nonergodic.model import presets
from oq_nonergodic.tables.text.cautions import cautions
from tests import synthetic
from tests.paths.conftest import held_model

FORMATS = Path(__file__).parents[1] / "formats"
OLD, IMT = FORMATS / "model_v3_paths.hdf5", "EAS(5)"
ADVICE = "in the old way.*oq-nonergodic refit"


def held(rows, residuals):
    values = dict.fromkeys(residuals, starting_values(presets.structure("paths")))
    return held_model(rows, residuals, values)


@pytest.mark.slow
def test_an_old_model_says_so_wherever_it_is_used(tmp_path):
    assert "in the old way" in oq_nonergodic.info(OLD)["Warnings"]
    with pytest.warns(NonErgodicWarning, match=ADVICE):
        oq_nonergodic.predict(OLD, FORMATS / "records.csv", IMT)
    new = synthetic.with_residuals(synthetic.network(9, events=2, stations=4, share=1), 0)
    new[["event_id", "station_id"]] += " new"
    with pytest.warns(NonErgodicWarning, match=ADVICE):
        oq_nonergodic.update(OLD, synthetic.save(new, tmp_path / "new.csv"), tmp_path / "new.hdf5")
    options, path = TableOptions(realizations=2, max_distance=30), tmp_path / "table.hdf5"
    with pytest.warns(NonErgodicWarning, match=ADVICE):
        oq_nonergodic.build_tables(tmp_path / "new.hdf5", [(5.0, 43.5, 500)], IMT, path, options)
    assert any("in the old way" in text for text in cautions(oq_nonergodic.read_table(path)))


def test_holding_an_old_models_hyperparameters_is_warned_of(tmp_path):
    rows = synthetic.with_residuals(synthetic.network(9, events=4, stations=5, share=1), 0)
    flatfile = synthetic.save(rows, tmp_path / "rows.csv")
    with pytest.warns(NonErgodicWarning, match=ADVICE):
        holding = Specification("paths", hyperparameters=OLD)
        model = oq_nonergodic.fit(flatfile, "SungAbrahamson2020", specification=holding)
    assert model.structure.fades_constants


@pytest.mark.slow
def test_an_old_model_becomes_what_fit_gives_on_its_records(tmp_path):
    old = oq_nonergodic.read_model(OLD)
    rows = old.kept.records.join(old.kept.residuals.add_prefix("residual_"))
    flatfile = synthetic.save(rows, tmp_path / "rows.csv")
    expected = oq_nonergodic.fit(flatfile, old.backbone, specification=Specification("paths"))
    with pytest.warns(NonErgodicWarning, match="no date for 8 of its 8 earthquakes"):
        refit(OLD, tmp_path / "new.hdf5")
    new = oq_nonergodic.read_model(tmp_path / "new.hdf5")
    assert new.structure == expected.structure == presets.structure("paths")
    assert new.fits[IMT].values == pytest.approx(expected.fits[IMT].values, rel=1e-4)
    found, wanted = (oq_nonergodic.predict(one, flatfile, IMT) for one in (new, expected))
    pd.testing.assert_frame_equal(found, wanted, atol=1e-4)
    assert "old-extrapolation" not in [notice.code for notice in diagnostics.lasting_warnings(new)]


@pytest.mark.slow
@pytest.mark.parametrize("is_old", [True, False])
def test_the_authors_choices_and_the_credit_stay(rows, residuals, is_old):
    choices = {"without": ["local_path", "site_spreading"], "cell_size": 0.5}
    stored = oq_nonergodic.read_model(OLD) if is_old else held(rows[:90], residuals[:90])
    terms = tuple(term for term in stored.structure.terms if term.name not in choices["without"])
    structure = replace(stored.structure, terms=terms, cell_size=0.5, metric="degrees")
    stored = replace(stored, structure=structure, provenance={"credit": "A network"})
    new = refit(stored)
    assert new.structure == presets.structure("paths", metric="degrees", **choices)
    assert (new.backbone, new.provenance) == (stored.backbone, {"credit": "A network"})
    assert {imt: new.records_at(imt) for imt in new.fits} == dict(stored.kept.residuals.count())
    assert all(fit.estimate.log_sd for fit in new.fits.values())  # estimated, and not held


@pytest.mark.slow
def test_the_command_writes_only_the_new_model(tmp_path, capsys):
    assert not main(["refit", str(OLD), "-o", str(tmp_path / "new.hdf5")])
    assert "39 records of 8 events" in capsys.readouterr().out
    assert [path.name for path in tmp_path.iterdir()] == ["new.hdf5"]


def test_refusals_write_nothing(rows, residuals, tmp_path):
    path = shutil.copy(OLD, tmp_path / "old.hdf5")
    with pytest.raises(InputError, match="input"):
        refit(path, path)
    with pytest.raises(InputError, match="sung preset does not hold its records"):
        refit("france", tmp_path / "new.hdf5")
    with pytest.raises(InputError, match="5 records of 1 event at PGA"):
        refit(held(rows[:5], residuals[["PGA"]][:5]), tmp_path / "new.hdf5")
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == OLD.read_bytes()
