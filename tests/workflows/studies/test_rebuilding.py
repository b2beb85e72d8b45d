"""study.toml: the same tables again, the edits that take effect, and the inputs that are missed."""

import dataclasses
import re
import shutil
import tomllib

import numpy as np
import pytest

from oq_nonergodic import InputError, TableOptions, convert, convert_study, read_table
from oq_nonergodic.cli import main
from oq_nonergodic.engine.converting.ini import settings_in
from oq_nonergodic.engine.jobs.run_notices import CHECKSUMS
from oq_nonergodic.fitted.storage import SHIPPED
from oq_nonergodic.io.files import checksum
from oq_nonergodic.workflows.studies.keys import OF_THE_TABLES
from tests.engine.starting.test_conversion import changes_noted
from tests.engine_jobs.compare import installed_jobs
from tests.helpers import ACTIVE, run_plain, write_job, write_tree
from tests.workflows.test_converting import FEW, LONE_SOURCE_MODEL, PSA, files, french_job

TERMS, SIGMA = "period,mean,sd\nPGA,0.3,0.2\n", "period,sigma\nPGA,0.5\n"
TABLE, NEAR = "table_site.hdf5", {"maximum_distance": 40}


def tables(folder):
    return {path.name: checksum(path) for path in folder.glob("*.hdf5")}


def edit(path, pattern, new):
    text, count = re.subn(pattern, lambda _: new, path.read_text("utf-8"), count=1, flags=re.M)
    assert count
    path.write_text(text, "utf-8")


def drop_checksum(study, name):
    edit(study, rf'^"{name}" = "[0-9a-f]+"\n', "")


@pytest.fixture(scope="module")
def site_study(tmp_path_factory):
    """The folder of a study of the site alone, whose original files are gone."""
    folder = tmp_path_factory.mktemp("study")
    job = write_job(folder / "original", ["point"], gsim="BooreEtAl2014", **PSA)
    terms, sigma = job.with_name("terms.csv"), job.with_name("sigma.csv")
    terms.write_text(TERMS)
    sigma.write_text(SIGMA)
    options = TableOptions(6, site_terms=terms, sigma=str(sigma))
    convert(job, "site", folder / "first", options, overrides={"Maximum_Distance": "70"})
    shutil.rmtree(job.parent)
    return folder / "first"


@pytest.fixture
def study(site_study, tmp_path):
    return shutil.copytree(site_study, tmp_path / "moved") / "study.toml"


def test_it_has_a_key_for_every_option_that_a_job_does_not_set(site_study):
    options = {field.name for field in dataclasses.fields(TableOptions)}
    assert set(OF_THE_TABLES) == options - {"explicit", "max_distance"}
    text = (site_study / "study.toml").read_text()
    assert set(OF_THE_TABLES) < set(tomllib.loads(text))
    assert f'["{ACTIVE}"].\nregions = "auto"' in text
    assert 'Chosen: "whole".\nsite_terms_replace = "auto"' in text


def test_a_moved_study_and_its_rebuilt_copy_give_the_same_files(study, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "terms.csv").write_text("another file of that name")
    before = files(study.parent)
    assert main(["convert", "--study", "moved/study.toml", "-o", "second"]) == 0
    convert_study("second/study.toml", "second")
    assert files(study.parent) == before
    for path, data in before.items():
        if path.name not in ("conversion.txt", CHECKSUMS):
            assert (tmp_path / "second" / path.name).read_bytes() == data, path.name
    assert len(files(tmp_path / "second")) == len(before)


def test_edits_take_effect_in_place_and_nothing_of_the_users_is_lost(study):
    folder = study.parent
    edit(study, "^realizations = 6", "# As the panel asked.\nrealizations = 8  # was 6")
    edit(study, '^sigma = "sigma.csv"', "sigma = 0.45")
    edit(study, '^maximum_distance = "70"', "truncation_level = 3")
    (folder / "terms.csv").write_text(TERMS.replace("0.3,0.2", "0.1,0"))
    drop_checksum(study, "terms.csv")
    job = convert_study(study, folder)
    table, settings = read_table(folder / TABLE), settings_in(job.read_text())
    assert table.realizations == 8 and "0.45" in table.origin.sigma
    np.testing.assert_allclose(table.site_terms.weak_motion, 0.1, rtol=1e-6)
    assert (settings["maximum_distance"], settings["truncation_level"]) == ("120", "3")
    assert "# As the panel asked.\n# was 6\nrealizations = 8\n" in study.read_text()
    assert (folder / "sigma.csv").read_text() == SIGMA
    other = write_job(folder.with_name("other"), ["point"], gsim="BooreEtAl2014", **PSA)
    convert(other, "null", folder)
    assert "0.1,0" in (folder / "terms.csv").read_text()


@pytest.mark.slow
def test_an_edited_study_stops_a_second_conversion_and_a_run_says_it_is_not_applied(study):
    job = study.with_name("job.ini")
    study.with_name("terms.csv").write_text(TERMS + "\n")
    (note,) = changes_noted(run_plain(job))
    assert "without effect on this run: terms.csv." in note
    study.write_text("seed = = 1")
    (note,) = changes_noted(run_plain(job))
    assert "without effect on this run: study.toml." in note
    other = write_job(study.parents[1] / "other", ["point"], gsim="BooreEtAl2014", **PSA)
    with pytest.raises(InputError, match="study.toml has been edited"):
        convert(other, "null", study.parent)


def test_an_edited_job_is_not_replaced_and_is_said_to_be_left_behind(study, tmp_path, caplog):
    edit(study.with_name("job.ini"), "truncation_level = 4", "truncation_level = 3")
    before = files(study.parent)
    with pytest.raises(InputError, match="job.ini has been edited"):
        convert_study(study, study.parent)
    assert files(study.parent) == before and "are not part of the study" in caplog.text


@pytest.mark.parametrize("name", ["terms.csv", "sigma.csv", "sources.xml", "job_ergodic.ini"])
def test_a_missing_or_changed_input_is_named_until_the_change_is_accepted(study, tmp_path, name):
    path, out = study.with_name(name), tmp_path / "out"
    data = path.read_bytes()
    path.unlink()
    with pytest.raises(InputError, match=f"needs .*{name}, which cannot be found"):
        convert_study(study, out)
    path.write_bytes(data + b"\n")
    with pytest.raises(InputError, match=f"Changed since .*{name}.*delete each line"):
        convert_study(study, out)
    assert not out.exists()
    drop_checksum(study, name)
    assert convert_study(study, out).is_file()


@pytest.mark.parametrize(
    ("pattern", "new", "message"),
    [
        ("^seed = 42", "sead = 1", 'unknown key "sead". Is it seed?'),
        ("^seed = 42", "seed = true", "seed = True. Give a whole number."),
        ("^seed = 42", "seed = -1", "seed must not be negative. .Those options are set in"),
        ("^marginal = false", 'marginal = "false"', "Give true or false"),
        ("^known_site_term = ..", "known_site_term = [0.1]", "two numbers in square brackets, or"),
        ("^known_site_term = ..", "known_site_term = [0, 0]", "site_terms does not go with known"),
        ('^spacing = "auto"', "spacing = 0.1", "^spacing does nothing here"),
        ('^magnitude_range = "auto"', "magnitude_range = [3, 8.5]", "^magnitude_range does noth"),
        ('^regions = "auto"', 'regions = ["Craton"]', 'no region "Craton"'),
        ('^site_terms = ".*"', r'site_terms = "C:\my\terms.csv"', "line 2[0-9].*backslash doubled"),
        ("^.parameters.", "[parameters]\nseed = 1", "has the key seed. It belongs at the top"),
        ("^.parameters.", "[parameters]\nmaximum_distanse = 1", "no parameter maximum_distanse"),
        ("^weight = 1.0", "weight = 0.5", "weights that add up to 1"),
        ("^weight = 1.0", "wieght = 1", r"\[\[models\]\] number 1 .* Is it weight?"),
        ('^model = "site"', 'model = "lost.hdf5"', "needs the model lost.hdf5 and it cannot be"),
        ("^format = 1", "format = 2", "this release reads 1"),
        (r"\Z", "seed = 1\n", "seed. It belongs at the top"),
    ],
)
def test_a_wrong_edit_is_refused_in_the_files_own_terms(study, pattern, new, message):
    edit(study, pattern, new)
    before = files(study.parent)
    with pytest.raises(InputError, match=message):
        convert_study(study, study.parent)
    assert files(study.parent) == before


def test_an_option_that_only_warned_in_python_is_not_refused_on_rebuilding(tmp_path):
    job = convert(french_job(tmp_path / "original"), "null", tmp_path / "out", FEW)
    again = convert_study(job.with_name("study.toml"), tmp_path / "again")
    assert tables(again.parent) == tables(job.parent)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_names_stay_text_in_any_encoding_and_two_inputs_may_share_one(tmp_path, encoding):
    region, name = "Crôute \\ [x] #1", 'study "é" \\ #\t.csv'
    job = write_job(tmp_path / "original", {region: ["point"]}, **PSA)
    write_tree(job.parent, {region: [("BooreEtAl2014", 1)]})
    terms, sigma = job.with_name(name), tmp_path / name
    terms.write_text(TERMS)
    sigma.write_text(SIGMA)
    options = TableOptions(4, site_terms=terms, sigma=sigma)
    study = convert(job, {region: "site"}, tmp_path / "out", options).with_name("study.toml")
    study.write_text(study.read_text("utf-8"), encoding, newline="\r\n")
    shutil.rmtree(job.parent)
    sigma.unlink()
    assert tables(convert_study(study, tmp_path / "again").parent) == tables(study.parent)


def test_files_outside_the_job_and_a_folder_with_a_space_are_rebuilt_alike(tmp_path):
    job = write_job(tmp_path / "a" / "job", ["point"], **PSA, **LONE_SOURCE_MODEL)
    write_tree(job.parent.parent, {ACTIVE: [("BooreEtAl2014", 1)]})
    job.with_name("sources.xml").rename(tmp_path / "a" / "other.xml")
    overrides = {"source_model_file": "../other.xml", "gsim_logic_tree_file": "../tree.xml"}
    first = convert(job, "site", tmp_path / "b c", TableOptions(4), overrides=overrides)
    shutil.rmtree(tmp_path / "a")
    again = convert_study(first.with_name("study.toml"), tmp_path / "d")
    assert tables(again.parent) == tables(first.parent) and again.read_text() == first.read_text()


def test_site_terms_in_the_output_folder_stay_the_users(tmp_path):
    job = write_job(tmp_path / "original", ["point"], gsim="BooreEtAl2014", **PSA)
    (out := tmp_path / "out").mkdir()
    (out / "terms.csv").write_text(TERMS)
    (tmp_path / "terms.csv").write_text(TERMS.replace("0.3", "0.4"))
    for terms in (out / "terms.csv", tmp_path / "terms.csv"):
        convert(job, "site", out, TableOptions(4, site_terms=terms))
    assert 'site_terms = "own_site_terms/terms.csv"' in (out / "study.toml").read_text()
    assert (out / "terms.csv").read_text() == TERMS


@pytest.mark.slow
def test_a_model_is_never_copied_and_is_found_by_its_checksum(tmp_path, capsys):
    model = shutil.copyfile(SHIPPED["france"], tmp_path / "private.hdf5")
    job = french_job(tmp_path / "original", **NEAR)
    first = convert(job, model, tmp_path / "a" / "out", FEW).parent
    assert model.read_bytes() not in files(first).values()
    (tmp_path / "vault").mkdir()
    moved, study = model.rename(tmp_path / "vault" / model.name), first / "study.toml"
    with pytest.raises(InputError, match="private.hdf5, whose SHA-256 is [0-9a-f]{64}, and it can"):
        convert_study(study, tmp_path / "again")
    with pytest.raises(InputError, match="california has the checksum of no model"):
        convert_study(study, tmp_path / "again", "california")
    model.write_bytes(b"another")
    with pytest.raises(InputError, match="private.hdf5 has changed.*delete its sha256 line"):
        convert_study(study, tmp_path / "again")
    again = convert_study(study, tmp_path / "again", moved).parent
    assert tables(again) == tables(first) and str(moved) in (again / "study.toml").read_text()


@pytest.mark.slow
def test_a_model_object_must_be_given_again_and_cannot_be_checked(tmp_path, france, caplog):
    job = write_job(tmp_path / "original", ["point"], **NEAR, **PSA)
    shutil.copyfile(installed_jobs() / "classical/case_18/Wcrust_low_rhypo.hdf5", job.parent / "g")
    write_tree(job.parent, {ACTIVE: [('[GMPETable]\ngmpe_table = "g"', 1)]})  # which reads a file
    job = convert(job, france, tmp_path / "out", FEW)
    with pytest.raises(InputError, match="with a Model object, which has no file"):
        convert_study(job.with_name("study.toml"), tmp_path / "again")
    again = convert_study(job.with_name("study.toml"), tmp_path / "again", france)
    assert tables(again.parent) == tables(job.parent) and "has no checksum" in caplog.text
