"""What `run`, `report`, `verify` and `demo` do to their folders, and what they refuse at once."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from oq_nonergodic import InputError, demo, read_hazard, run, verify, write_report
from oq_nonergodic.cli import main
from oq_nonergodic.engine.datastore import limits
from oq_nonergodic.engine.jobs import disk_space
from oq_nonergodic.io import files, logs
from oq_nonergodic.resources import DEMO_JOBS
from oq_nonergodic.workflows import running
from tests.disks import contents, files_limited_to
from tests.helpers import (
    ACTIVE,
    latest_datastore,
    make_table,
    our_branch,
    ramp,
    write_job,
    write_tree,
)

STORED = Path(__file__).parents[1] / "formats"
MINE = "site,lon,lat,notes\nthe dam,5,43,mine\n"
SIMULATION = {"calculation_mode": "event_based", "ground_motion_fields": "false"}


def small_job(folder, **changes):
    return write_job(folder, ["point"], gsim="SungAbrahamson2020", **changes)


@pytest.fixture
def job(tmp_path):
    return small_job(tmp_path / "job")


@pytest.fixture
def no_computing(monkeypatch):
    from openquake.calculators.preclassical import PreClassicalCalculator

    monkeypatch.setattr(PreClassicalCalculator, "execute", lambda _: pytest.fail("it computes"))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    run(small_job(folder), folder / "out", quiet=True)
    return folder / "out"


@pytest.fixture
def out(finished, tmp_path):
    """A folder with an earlier result, and a file of the user's."""
    files.write_text(tmp_path / "out" / "notes.csv", MINE)
    return Path(shutil.copytree(finished, tmp_path / "out", dirs_exist_ok=True))


@pytest.mark.parametrize(
    "name", ["curves.csv", "motions.csv", "report.html", "hazard.hdf5", "curves_site0.png"]
)
def test_run_and_report_refuse_a_file_of_the_users(job, tmp_path, no_computing, name):
    folder = files.write_text(tmp_path / "out" / name, MINE).parent
    with pytest.raises(InputError, match=f"{name} exists, and is not ours"):
        write_report(STORED / "result_v1", folder)
    with pytest.raises(InputError, match=f"{name} exists, and is not ours"):
        run(job, folder, quiet=True)
    assert contents(folder) == {name: MINE.encode()}


@pytest.mark.slow
def test_an_export_does_not_replace_a_file_of_the_users(job, out, no_computing):
    from openquake.commonlib.logs import dbcmd

    ((number,),) = dbcmd("SELECT max(id) + 1 FROM job")
    path = files.write_text(out / f"realizations_{number}.csv", MINE)
    with pytest.raises(InputError, match=f"{path.name} exists, and is not ours"):
        run(job, out, quiet=True)
    assert path.read_text() == MINE


@pytest.mark.slow
def test_a_run_without_a_report_leaves_the_users_curves_alone(job, tmp_path):
    path = files.write_text(tmp_path / "out" / "curves.csv", MINE)
    for _ in range(2):
        run(job, path.parent, with_report=False, quiet=True)
    assert path.read_text() == MINE and len(list(path.parent.glob("realizations_*"))) == 1


@pytest.mark.slow
def test_the_folder_of_a_release_without_manifests_takes_a_rerun(job, out):
    (out / ".results.sha256").unlink()
    run(job, out, with_report=False, quiet=True)
    number = latest_datastore().stem.removeprefix("calc_")
    assert set(contents(out)) == {
        *(".results.sha256", "calculation.json", "hazard.hdf5", "notes.csv"),
        *(f"realizations_{number}.csv", f"hazard_curve-mean-EAS(5.000000)_{number}.csv"),
    }


@pytest.mark.slow
@pytest.mark.parametrize("error", [InputError("late"), KeyboardInterrupt()])
def test_a_rerun_that_stops_late_leaves_the_old_result(job, out, monkeypatch, error):
    def stop(*_):
        raise error

    before, log = contents(out), (out / logs.FILE).read_text()
    monkeypatch.setattr(running, "summarize_alternatives", stop)
    with pytest.raises(type(error)):
        run(job, out, overrides={"truncation_level": "1"}, quiet=True)
    assert contents(out) == before
    assert type(error).__name__ in (out / logs.FILE).read_text().removeprefix(log)


@pytest.mark.slow
def test_an_export_that_the_disk_cuts_short_stops_the_run(job, out, monkeypatch):
    from openquake.baselib import writers

    def write_on_a_full_disk(*_, **__):
        with open("/dev/full", "wb", buffering=0) as full:
            full.write(b"a row")

    before = contents(out)
    monkeypatch.setattr(writers, "write_csv", write_on_a_full_disk)
    with pytest.raises(InputError, match="the engine's exports: No space left"):
        run(job, out, quiet=True)
    assert contents(out) == before


@pytest.mark.slow
@pytest.mark.parametrize("room", [-1, 10_000, 400_000])
def test_a_datastore_without_room_is_a_short_error(out, tmp_path, capsys, room):
    """The room runs out before the job starts, among its settings, or at its copy of the table."""
    job = write_job(tmp_path / "job", ["point"])
    make_table(job.with_name("t.hdf5"), lambda *axes: ramp(*axes) * np.sin(axes[2] ** 2), 500)
    write_tree(job.parent, {ACTIVE: [(our_branch(0), 1.0)]})
    before = contents(out)
    with files_limited_to(disk_space.RESERVE_BYTES + room):
        assert main(["run", str(job), "-o", str(out)]) == 2
    message = capsys.readouterr().err
    assert "Make room on its disk, or set OQ_DATADIR" in message and len(message) < 1000
    assert contents(out) == before and (out / logs.FILE).stat().st_size < 50_000


@pytest.mark.slow
def test_a_job_too_large_for_a_report_is_refused_before_it_computes(tmp_path, no_computing):
    """2,001 sites by 10,000 paths by 20 levels are just over 400 million rates."""
    sites = ", ".join(f"{5 + k / 2000:.4f} 43.7" for k in range(2001))
    job = small_job(tmp_path, sites=sites, number_of_logic_tree_samples=10_000)
    with pytest.raises(
        InputError, match="2,001 sites by 10,000 paths by 20 levels.*with_report=False"
    ):
        run(job, tmp_path / "out", quiet=True)


def test_it_still_runs_without_a_report(job, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_RATES", 19)
    run(job, tmp_path / "out", with_report=False, quiet=True)
    assert len(list((tmp_path / "out").glob("hazard_curve-mean*.csv"))) == 1


@pytest.mark.slow
def test_a_child_with_other_sites_is_refused_before_it_computes(job, tmp_path, monkeypatch):
    from openquake.calculators.classical import ClassicalCalculator

    run(job, tmp_path / "parent", with_report=False, quiet=True)
    changes = {"hazard_calculation_id": latest_datastore().stem[5:], "sites": "5.8 43.7"}
    monkeypatch.setattr(ClassicalCalculator, "execute", lambda _: pytest.fail("it computes"))
    with pytest.raises(InputError, match="has other sites than its parent"):
        run(job, tmp_path / "out", overrides=changes, quiet=True)


@pytest.mark.parametrize(
    ("changes", "line", "message"),
    [
        ({}, "--no-report --return-periods 475 2475 10000", "because of --no-report"),
        (SIMULATION, "--return-periods 100", "no classical hazard curves"),
        ({}, "--param export_dir=elsewhere", "Drop export_dir"),
        ({}, "--param cache=true", "Drop cache"),
        ({}, "--param truncation=3", "no parameter truncation"),
    ],
)
def test_an_argument_without_effect_is_refused(tmp_path, capsys, changes, line, message):
    job = small_job(tmp_path, **changes)
    assert main(["run", str(job), "-o", str(tmp_path / "out"), *line.split()]) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_exports_are_in_the_formats_asked_for(job, tmp_path):
    run(job, tmp_path / "out", overrides={"exports": "npz"}, with_report=False, quiet=True)
    suffixes = {path.suffix for path in (tmp_path / "out").iterdir()}
    assert ".npz" in suffixes and ".csv" not in suffixes


@pytest.mark.slow
def test_a_report_in_its_runs_folder_keeps_the_run(out):
    before = contents(out)
    write_report(out, out, return_periods=[1000])
    changed = {name for name, data in contents(out).items() if before[name] != data}
    assert {"motions.csv", "report.html"} <= changed and set(contents(out)) == set(before)
    assert not any(name.startswith(("hazard", "calculation", "realiz")) for name in changed)


@pytest.mark.slow
def test_a_runs_folder_takes_no_other_report(out):
    before = contents(out)
    for calculations in (STORED / "result_v1", [out, out]):
        with pytest.raises(InputError, match="holds the results of another calculation"):
            write_report(calculations, out)
    assert contents(out) == before


@pytest.mark.slow
def test_a_reports_folder_gives_back_its_curves_and_its_report(out, tmp_path):
    other = tmp_path / "other"
    run(small_job(tmp_path, truncation_level=1), other, with_report=False, quiet=True)
    first, second = read_hazard(out).mean, read_hazard(other).mean
    both, again = tmp_path / "both", tmp_path / "again"
    write_report([out, other], both, weights=[0.25, 0.75])
    shutil.rmtree(other)
    np.testing.assert_allclose(read_hazard(both).mean, 0.25 * first + 0.75 * second, rtol=1e-12)

    write_report(both, again)
    assert (again / "report.html").read_bytes() == (both / "report.html").read_bytes()
    write_report([both, out], again, weights=[0.4, 0.6])
    assert read_hazard(again).weights.tolist() == pytest.approx([0.1, 0.3, 0.6])
    write_report(out, again)
    np.testing.assert_array_equal(read_hazard(again).mean, first)
    assert not (again / "combined").exists()

    shutil.rmtree(both / "combined" / "2")
    with pytest.raises(InputError, match="add up to 0.25, so one is missing"):
        read_hazard(both)


@pytest.mark.slow
def test_a_report_checks_all_its_calculations_before_it_completes_any(out, tmp_path, monkeypatch):
    monkeypatch.setattr(running.Calculation, "completed", lambda *_: pytest.fail("it works"))
    with pytest.raises(InputError, match="differ in their sites"):
        write_report([out, STORED / "result_v2"], tmp_path / "new")
    monkeypatch.setattr(limits, "MAX_RATES", 39)
    with pytest.raises(InputError, match="1 site by 2 paths by 20 levels"):
        write_report([out, out], tmp_path / "new")


@pytest.mark.parametrize(
    ("command", "name"),
    [
        (verify, "misfits.csv"),
        (verify, "misfits.png"),
        (demo, "site2.hdf5"),
        (demo, "gmpe_logic_tree_site1.xml"),
        (demo, "site2/curves.csv"),
    ],
)
def test_verify_and_demo_refuse_a_file_of_the_users(tmp_path, no_computing, command, name):
    files.write_text(tmp_path / name, MINE)
    before = contents(tmp_path)
    with pytest.raises(InputError, match=f"{name} exists, and is not ours"):
        command(tmp_path)
    assert contents(tmp_path) == before


def test_the_demo_does_not_replace_a_model_that_the_user_fitted(tmp_path):
    shutil.copy(DEMO_JOBS.with_name("gsim_tables") / "france.hdf5", tmp_path / "model.hdf5")
    with pytest.raises(InputError, match="model.hdf5 exists, and is not ours"):
        demo(tmp_path, "kotha")


@pytest.mark.slow
def test_verify_replaces_its_own_files_with_or_without_a_manifest(tmp_path):
    case = DEMO_JOBS / "verification" / "french_site1_5hz"
    run(case / "job_erg.ini", tmp_path / "run", with_report=False, quiet=True)
    request = tmp_path / "out", tmp_path / "run", case / "haz45" / "erg.out3"
    verify(*request)
    verify(*request, tolerance=2)
    (tmp_path / "out" / ".verification.sha256").unlink()
    verify(*request, tolerance=3, least_rate=1e-4)
    assert (tmp_path / "out" / "misfits.csv").read_text().endswith(",3\n")
