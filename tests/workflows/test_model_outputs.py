"""What `fit`, `update`, `validate`, `export-haz45` and `convert` do to the files in their way."""

import pytest

from oq_nonergodic import InputError, Specification, convert, export_haz45, fit, update, validate
from oq_nonergodic.cli import main
from oq_nonergodic.io.files import write_text
from oq_nonergodic.workflows.models import fitting, validating
from oq_nonergodic.workflows.tables.job_tables import JobTables
from tests import synthetic
from tests.disks import contents, files_limited_to
from tests.helpers import make_table, ramp
from tests.workflows.test_converting import FEW, french_job

ROWS = synthetic.with_residuals(synthetic.network(0), 1)
FEW_TERMS = Specification(without=["cells", "site", "source"])


@pytest.fixture
def flatfile(tmp_path):
    """Its first row is dropped, so that there is a list of those."""
    return synthetic.save(ROWS.assign(mag=ROWS.mag.where(ROWS.index > 0)), tmp_path / "rows.csv")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def forbid(monkeypatch, owner, name):
    monkeypatch.setattr(owner, name, lambda *_, **__: pytest.fail("it does the work"))


@pytest.mark.parametrize("name", ["m.html", "m.records.csv", "m.dropped.csv"])
def test_fit_refuses_a_file_of_the_users_at_once(flatfile, out, monkeypatch, name):
    write_text(out / name, "mine")
    forbid(monkeypatch, fitting, "read_fit_inputs")
    with pytest.raises(InputError, match=f"{name} exists, and is not ours"):
        fit(flatfile, "none", out / "m.hdf5")
    assert contents(out) == {name: b"mine"}


def test_a_fit_without_a_page_leaves_the_users_page(flatfile, out):
    write_text(out / "m.html", "mine")
    fit(flatfile, "none", out / "m.hdf5", FEW_TERMS, with_page=False)
    assert set(contents(out)) == {"m.html", "m.hdf5", "m.records.csv", "m.dropped.csv"}
    assert contents(out)["m.html"] == b"mine"


@pytest.mark.slow
def test_a_new_model_takes_away_what_described_the_earlier_one(flatfile, out, tmp_path):
    fit(flatfile, "none", out / "m.hdf5", FEW_TERMS)
    first_half = ROWS.event_id.isin(ROWS.event_id.unique()[:15])
    old = tmp_path / "old.hdf5"
    fit(synthetic.save(ROWS[first_half], flatfile), "none", old, FEW_TERMS, with_page=False)
    update(old, synthetic.save(ROWS[~first_half], flatfile), out / "m.hdf5")
    assert set(contents(out)) == {"m.hdf5"}


def test_a_fit_that_is_stopped_at_its_page_leaves_the_earlier_model(flatfile, out, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    fit(flatfile, "none", out / "m.hdf5", FEW_TERMS, with_page=False)
    before = contents(out)
    monkeypatch.setattr("oq_nonergodic.report.fit_page.write_fit_page", stop)
    with pytest.raises(KeyboardInterrupt):
        fit(synthetic.save(ROWS, flatfile), "none", out / "m.hdf5", FEW_TERMS)
    assert contents(out) == before


@pytest.mark.parametrize("name", ["scores.csv", "errors.csv", "validation.html"])
def test_validate_refuses_a_file_of_the_users_at_once(flatfile, out, monkeypatch, name):
    write_text(out / name, "mine")
    forbid(monkeypatch, validating, "cross_validate")
    with pytest.raises(InputError, match=f"{name} exists, and is not ours"):
        validate(flatfile, "none", out)
    assert contents(out) == {name: b"mine"}


def test_haz45s_files_replace_only_their_own(out, tmp_path):
    make_table(tmp_path / "t.hdf5", ramp, 4)
    export_haz45(tmp_path / "t.hdf5", out, magnitudes=[5, 6, 7, 8])
    export_haz45(tmp_path / "t.hdf5", out, magnitudes=[4, 5, 6, 7])
    assert len(list(out.glob("adj_M*.txt"))) == 5
    write_text(out / "adj_M7.txt", "mine")
    before = contents(out)
    with pytest.raises(InputError, match="adj_M7.txt has been edited"):
        export_haz45(tmp_path / "t.hdf5", out, magnitudes=[3, 5, 6, 7])
    assert contents(out) == before


@pytest.mark.parametrize("name", ["job.ini", "table_france.hdf5", "sources.xml"])
def test_convert_refuses_a_file_of_the_users_before_any_table(tmp_path, out, monkeypatch, name):
    job = french_job(tmp_path / "job")
    write_text(out / name, "mine")
    forbid(monkeypatch, JobTables, "build")
    with pytest.raises(InputError, match=f"{name} exists, and is not ours"):
        convert(job, "france", out)
    assert contents(out) == {name: b"mine"}


@pytest.mark.slow
def test_a_conversion_that_finds_no_room_leaves_the_earlier_one(tmp_path, out, monkeypatch, capsys):
    """The disk fills as the finished job is copied into its folder."""
    from oq_nonergodic.io.folders import Destination

    def copy_to_a_full_disk(destination, finished):
        with files_limited_to(20_000):
            copy(destination, finished)

    job, copy = french_job(tmp_path / "job"), Destination.copy_from
    convert(job, "france", out, FEW)
    before = contents(out)
    monkeypatch.setattr(Destination, "copy_from", copy_to_a_full_disk)
    assert main(["convert", str(job), "--model=france", "--spacing=0.5", "-o", str(out)]) == 2
    assert f"Cannot write in {out}" in capsys.readouterr().err and contents(out) == before
