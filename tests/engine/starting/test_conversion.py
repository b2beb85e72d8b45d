"""A converted job's files are checked when it runs."""

import shutil

import h5py
import pytest

import oq_nonergodic
from oq_nonergodic import InputError, TableOptions, convert
from oq_nonergodic.engine.jobs import run_notices
from tests.helpers import run_plain, write_job

TABLE = "table_france.hdf5"


@pytest.fixture(scope="module")
def conversions(tmp_path_factory):
    """The folders of one job, converted with two seeds."""
    folder = tmp_path_factory.mktemp("conversions")
    job = write_job(folder, ["point"], gsim="SungAbrahamson2020")
    options = (TableOptions(4, seed, spacing=0.5) for seed in (1, 2))
    return [convert(job, "france", folder / f"seed{one.seed}", one).parent for one in options]


@pytest.fixture
def job(conversions, tmp_path):
    return shutil.copytree(conversions[0], tmp_path / "copy") / "job.ini"


def changes_noted(path):
    with h5py.File(path) as file:
        return [text for text in run_notices.recorded(file) if "since the job was conv" in text]


def test_an_edit_is_recorded_and_shown_in_the_report(job, tmp_path):
    assert not changes_noted(run_plain(job))
    for path in (job, job.with_name("sources.xml"), job.with_name("job_ergodic.ini")):
        path.write_text(path.read_text() + "\n")
    (note,) = changes_noted(run_plain(job))
    assert note.endswith(": job.ini, sources.xml.")
    oq_nonergodic.run(job, tmp_path / "out", quiet=True)
    assert (tmp_path / "out" / "report.html").read_text().count(note) == 1


def test_another_table_is_refused_in_a_zip_too_until_its_line_is_deleted(job, conversions):
    from openquake.commands import zip as zip_command

    shutil.copy(conversions[1] / TABLE, job.parent)
    zip_command.main(str(job), str(job.with_name("job.zip")))
    for one in (job, job.with_name("job.zip")):
        with pytest.raises(InputError, match="damaged or replaced.*line in conversion.sha256"):
            run_plain(one)
    listed = job.with_name("conversion.sha256")
    lines = listed.read_text().splitlines(keepends=True)
    listed.write_text("".join(line for line in lines if TABLE not in line))
    (used,) = oq_nonergodic.read_hazard(run_plain(job)).tables
    assert used.table.about["seed"] == 2
