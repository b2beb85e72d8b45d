"""What reaches the screen, and what the log file."""

import io
import logging
import re
import warnings

import pytest

from oq_nonergodic import notices
from oq_nonergodic.cli import main
from oq_nonergodic.cli.parser import _COMMANDS
from oq_nonergodic.cli.terminal import terminal
from oq_nonergodic.engine.messages.capture import captured
from oq_nonergodic.io import logs
from oq_nonergodic.notices import REMARK, Notice
from tests import synthetic
from tests.helpers import command, make_table, ramp, write_job

ERGODIC = {"sources": ["point"], "gsim": "SungAbrahamson2020"}


@pytest.fixture
def run(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        assert main(line.split()) == status
        return capfd.readouterr()

    return run


def log_in(folder):
    return (folder / logs.FILE).read_text()


@pytest.mark.parametrize("describe", _COMMANDS)
def test_every_command_takes_verbose(describe, capsys):
    with pytest.raises(SystemExit):
        main([describe.__name__[1:].replace("_", "-"), "--help"])
    assert "-v, --verbose" in capsys.readouterr().out


def test_each_kind_of_message_goes_to_its_place(tmp_path, capfd):
    with terminal(verbose=False), logs.kept_in(tmp_path), captured(quiet=True):
        for _ in range(2):
            notices.give_in_engine(Notice("fast-path", "the crust takes the fast path", REMARK))
            notices.give_in_engine(Notice("stock-path", "The crust takes the stock path"))
            logging.warning("Sent %d %s tasks, %s", 3, "classical", "1 KB")
            logging.error("Something that no engine says yet")
        print("a stray print")
        print("Starting from a hazard (3) computed with an obsolete version of the engine: 3.1")
        warnings.warn("for programmers", FutureWarning, stacklevel=1)
    out, err = capfd.readouterr()
    assert not out and err.splitlines() == [
        "the crust takes the fast path",
        "warning: The crust takes the stock path",
        "warning: Something that no engine says yet",
        "warning: Starting from a hazard (3) computed with an obsolete version of the engine: 3.1",
    ]
    for text in ("WARNING Sent 3 classical", "a stray print", "for programmers", "ERROR Something"):
        assert text in log_in(tmp_path)


@pytest.mark.slow
def test_run_shows_real_warnings_and_logs_the_rest(run, tmp_path):
    write_job(tmp_path, **ERGODIC, no_such_parameter=1)
    out, err = run("run job.ini --no-report -o out")
    assert out == "The engine's exports and the log are in out\n"
    assert err.count("'no_such_parameter' is unknown") == 1 and "Sent" not in err
    assert re.search(r"classical\w* 100%", log_in(tmp_path / "out"))
    assert re.search(r"classical\w* 100%", run("run job.ini --no-report -v -o out").err)
    assert log_in(tmp_path / "out").count("Stored ") == 1


def test_a_failed_job_names_its_log_and_keeps_that_of_the_results(run, tmp_path):
    write_job(tmp_path, **ERGODIC)
    run("run job.ini --no-report -o out")
    earlier = log_in(tmp_path / "out")
    (tmp_path / "sources.xml").write_text(
        (tmp_path / "sources.xml").read_text().replace("<magScaleRel>", "<magScaleRel>No")
    )
    err = run("run job.ini -o out", 2).err
    assert err.endswith(f"The log is in out/{logs.FILE}\n") and 'File "' not in err
    log = log_in(tmp_path / "out")
    assert (
        log.startswith(earlier)
        and "Traceback" in log
        and "Reading the source" in log[len(earlier) :]
    )


def test_the_log_never_replaces_an_input(run, tmp_path):
    sites = "5.7664,43.6748\n"
    (tmp_path / logs.FILE).write_text(sites)
    write_job(tmp_path, **ERGODIC, sites=None, sites_csv=logs.FILE)
    assert "is not a log of oq-nonergodic" in run("run job.ini -o .", 2).err
    assert log_in(tmp_path) == sites


@pytest.mark.slow
def test_the_ergodic_comparison_goes_to_the_same_log(run, tmp_path):
    make_table(tmp_path / "t.hdf5", ramp, 2)
    run("logic-tree t.hdf5 -o tree.xml")
    write_job(tmp_path, ["point"])
    assert "Sent" not in run("run job.ini --no-fast -o out").err
    assert log_in(tmp_path / "out").count("Stored ") == 2


@pytest.mark.slow
def test_warnings_of_the_pools_workers_are_shown_once(tmp_path):
    levels = '{"EAS(0.5)": logscale(1e-5, 1, 10)}'
    write_job(
        tmp_path,
        gsim="SungAbrahamson2020",
        intensity_measure_types_and_levels=levels,
        concurrent_tasks=4,
    )
    line = ["oq-nonergodic", "run", "job.ini", "--no-report", "-o", "out"]
    (message,) = command(*line, cwd=tmp_path, OQ_DISTRIBUTE="processpool").stderr.splitlines()
    assert message.startswith("warning: SungAbrahamson2020 is provisional")
    assert log_in(tmp_path / "out").count("is provisional") > 1  # workers said it too


@pytest.mark.slow
def test_python_callers_choose_whether_to_see_the_engines_log(tmp_path):
    levels = '{"PGA": logscale(1e-3, 1, 10)}'
    write_job(
        tmp_path,
        ["point"],
        gsim="HongGoda2007",
        intensity_measure_types_and_levels=levels,
    )
    program = """if True:
        import logging, sys, oq_nonergodic
        for name, quiet in (("quiet", True), ("loud", False), ("configured", True)):
            if name == "configured":
                logging.basicConfig(level=logging.INFO)
            oq_nonergodic.run("job.ini", name, with_report=False, quiet=quiet)
            print("=====", file=sys.stderr)
    """
    done = command("python", "-c", program, cwd=tmp_path)
    quiet, loud, configured, _ = done.stderr.split("=====\n")
    assert len(quiet.splitlines()) == 1 and "not independently verified" in quiet
    assert loud.count("Stored ") == 1 and "100%" in loud and not configured
    assert all(log_in(tmp_path / name).count("Stored ") == 1 for name in ("quiet", "loud"))


def test_fit_gives_each_of_many_imts_a_line(run, tmp_path):
    rows = synthetic.with_residuals(synthetic.network(0), 1)
    more = {f"residual_EAS({hz})": rows["residual_EAS(5)"] + hz / 20 for hz in (1, 2, 3, 4)}
    synthetic.save(rows.assign(**more), tmp_path / "rows.csv")
    short = run("fit rows.csv --backbone none --without cells site --no-page -o m.hdf5").out
    full = run("info --every-constant m.hdf5").out
    assert sum(line.startswith("EAS(") for line in short.splitlines()) == 5
    assert "90%" not in short and "90%" in full
    for pattern in (r"\d+ records of \d+ events; sigma \S+", r"intercept = \S+"):
        assert len(re.findall(pattern, short)) == 5
        assert re.findall(pattern, short) == re.findall(pattern, full)


def test_a_sign_that_the_screens_encoding_lacks_is_escaped(monkeypatch):
    screen = io.TextIOWrapper(io.BytesIO(), encoding="ascii", write_through=True)
    monkeypatch.setattr("sys.stdout", screen)
    assert main(["info", "france"]) == 0
    assert rb"cells of 0.2\xb0" in screen.buffer.getvalue()
