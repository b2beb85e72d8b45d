"""What a Python program is told: warnings that it can filter, and remedies as arguments."""

import inspect
import io
import logging
import pickle
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stderr
from pathlib import Path

import pytest

import oq_nonergodic
from oq_nonergodic import InputError, NonErgodicWarning, Reading, TableOptions, listeners, notices
from oq_nonergodic.cli import main
from oq_nonergodic.python_terms import in_python_terms, public
from tests import interface
from tests.helpers import SITE_1, command, write_job

FEW = TableOptions(realizations=2, max_distance=20, spacing=0.5)
SWAPPED = [(43.7, 5.8, 800.0)]


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Lower --max-distance.", "Lower TableOptions.max_distance."),
        ("Use --realizations 40 or fewer", "Use TableOptions(realizations=40) or fewer"),
        ("with --known-site-term 0 0.", "with TableOptions(known_site_term=[0, 0])."),
        ("with --lookup closest.", 'with TableOptions(lookup="closest").'),
        ("--set rake=0 keeps such rows", 'Reading(defaults={"rake": 0}) keeps such rows'),
        ("with --column z1pt0=HEADER, or", 'with Reading(columns={"z1pt0": "HEADER"}), or'),
        ("no --column PGA. Drop it", "no Reading.columns PGA. Drop it"),
        ('--where "mag>=4" "mag<7".', 'Reading(where=["mag>=4", "mag<7"]).'),
        ("--keep-outliers keeps it", "Reading(keep_outliers=True) keeps it"),
        ("or --without source_region.", 'or Specification(without=["source_region"]).'),
        ("(--preset kotha).", '(Specification(preset="kotha")).'),
        ("Add --param samples=0, or", 'Add overrides={"samples": "0"}, or'),
        ("With --no-report, the job", "With with_report=False, the job"),
        ("Use --by sequence to hold", 'Use by="sequence" to hold'),
        ("Give --after a later date", "Give `after` a later date"),
        ("Add --fade-constants.", "Add Specification(fade_constants=True)."),
        ("Drop --keep-total-variance.", "Drop TableOptions(keep_total_variance=True)."),
        ("Name them with --trt.", "Name them with `regions`."),
        ("with --site, --sites or --station.", "with `sites` or TableOptions.stations."),
    ],
)
def test_a_flag_becomes_the_argument_that_does_the_same(message, expected):
    assert in_python_terms(message) == expected


@pytest.mark.parametrize(
    "message",
    [
        "Build one with `oq-nonergodic tables --backbone GSIM`.",
        "Install without --no-deps.",
        "data/--set/a.csv, --seed.csv and x--seed are missing.",
    ],
)
def test_commands_file_names_and_the_flags_of_other_programs_stay(message):
    assert in_python_terms(message) == message


def test_every_flag_has_its_counterpart():
    flags = {entry.split("=")[0] for listed in interface.flags().values() for entry in listed}
    untranslated = {flag for flag in flags if flag[0] == "-" and in_python_terms(flag) == flag}
    assert untranslated == {"-h", "--help", "-v", "--verbose"}


def test_every_public_function_is_marked_and_can_be_sent_to_a_worker():
    functions = filter(inspect.isfunction, map(oq_nonergodic.__getattr__, oq_nonergodic.__all__))
    for function in functions:
        assert function.__code__ is public(print_nothing).__code__, function
        assert pickle.loads(pickle.dumps(function)) is function


def print_nothing():
    pass


def test_one_mistake_names_an_argument_in_python_and_a_flag_on_the_command_line(tmp_path, capsys):
    with pytest.raises(InputError, match=r"^TableOptions\.spacing must be from"):
        TableOptions(spacing=5)
    with pytest.raises(InputError, match=r"^Reading\.repeats must be"):
        Reading(repeats="last")
    with pytest.raises(InputError, match='backbone="AbrahamsonEtAl2014"'):
        oq_nonergodic.build_tables("france", [SITE_1], "PGA")
    line = ["tables", "--model", "france", "--site", *map(str, SITE_1), "--imt", "PGA"]
    assert main([*line, "-o", str(tmp_path / "t.hdf5")]) == 2
    assert "--backbone AbrahamsonEtAl2014" in capsys.readouterr().err


def test_a_warning_has_a_code_comes_from_the_callers_line_and_is_logged_too(caplog):
    with pytest.warns(NonErgodicWarning, match="^far-from-stations: Every site") as caught:
        oq_nonergodic.build_tables("france", SWAPPED, "EAS(5)", options=FEW)
    (warning,) = [one for one in caught if one.message.notice.code == "far-from-stations"]
    assert warning.filename == __file__
    assert warning.message.notice.text in caplog.messages
    assert pickle.loads(pickle.dumps(warning.message)).notice.code == "far-from-stations"


def test_one_kind_can_be_ignored_or_made_an_error(tmp_path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", "far-from-stations", NonErgodicWarning)
        oq_nonergodic.build_tables("france", SWAPPED, "EAS(5)", options=FEW)
        assert not any("stations" in str(one.message) for one in caught)
        warnings.filterwarnings("error", "far-from-stations", NonErgodicWarning)
        with pytest.raises(NonErgodicWarning, match="Is longitude first"):
            oq_nonergodic.build_tables("france", SWAPPED, "EAS(5)", tmp_path / "t.hdf5", FEW)
    assert not (tmp_path / "t.hdf5").exists()


def test_a_models_warning_keeps_its_code_in_a_table():
    model = Path(__file__).with_name("formats") / "model_v3_tapered.hdf5"
    imt = next(iter(oq_nonergodic.read_model(model).fits))
    with pytest.warns(NonErgodicWarning) as caught:
        oq_nonergodic.build_tables(model, [SITE_1], imt, options=FEW)
    codes = {one.message.notice.code for one in caught if one.category is NonErgodicWarning}
    assert "few-large-earthquakes" in codes and notices.FROM_FILE not in codes


def test_overlapping_calls_record_and_give_only_their_own_warnings():
    """The first to start is the first to end, so no block may restore what it found."""
    started, ended = [threading.Event() for _ in "ab"], threading.Event()
    logger = logging.getLogger("oq_nonergodic")
    before = list(logger.handlers), logger.level, logger.propagate

    @public
    def build(name, has_started, waits_for):
        with listeners.recorded_warnings() as recorded:
            notices.warn("some-code", f"{name} early")
            has_started.set()
            assert waits_for.wait(10)
            notices.warn("some-code", f"{name} late")
        return recorded

    with pytest.warns(NonErgodicWarning) as caught, ThreadPoolExecutor(2) as pool:
        first = pool.submit(build, "a", started[0], started[1])
        assert started[0].wait(10)
        second = pool.submit(build, "b", started[1], ended)
        assert first.result() == ["a early", "a late"]
        ended.set()
        assert second.result() == ["b early", "b late"]
    assert [one.message.notice for one in caught] == ["a early", "b early", "a late", "b late"]
    assert (logger.handlers, logger.level, logger.propagate) == before


@pytest.mark.slow
def test_tables_built_in_threads_each_warn_of_their_own_site():
    def build(north):
        site = 43.7, north, 800.0  # longitude and latitude are swapped
        return oq_nonergodic.build_tables("france", [site], ["EAS(5)"], options=FEW)

    with pytest.warns(NonErgodicWarning) as caught, ThreadPoolExecutor(3) as pool:
        tables = list(pool.map(build, range(6)))
    assert [one.message.notice.code for one in caught].count("far-from-stations") == 6
    assert [table.about["warnings"] for table in tables] == [
        build(north).about["warnings"] for north in range(6)
    ]


def test_a_thread_that_a_call_starts_warns_through_that_call():
    """The engine's workers are such threads, under OQ_DISTRIBUTE=threadpool."""

    @public
    def delegate():
        with listeners.recorded_warnings() as recorded, ThreadPoolExecutor(1) as pool:
            pool.submit(notices.warn, "some-code", "Words.").result()
        return recorded

    with pytest.warns(NonErgodicWarning, match="Words"):
        assert delegate() == ["Words."]


def test_a_warning_reaches_the_callers_stream_while_a_quiet_job_has_replaced_it(capsys):
    @public
    def quiet_job():
        with redirect_stderr(io.StringIO()):
            notices.warn("some-code", "Words.")

    with warnings.catch_warnings(action="always"):
        warnings.showwarning = lambda message, *_: print(message, file=sys.stderr)
        quiet_job()
    assert capsys.readouterr().err == "some-code: Words.\n"


def test_the_level_of_the_log_hides_no_warning(caplog):
    caplog.set_level(logging.ERROR, "oq_nonergodic")
    with pytest.warns(NonErgodicWarning, match="Words"):
        public(notices.warn)("some-code", "Words.")
    assert not caplog.records


def test_a_warning_made_an_error_is_raised_even_if_a_step_catches_it():
    @public
    def careless():
        try:
            notices.warn("some-code", "Words.")
        except Exception:
            logging.getLogger(__name__).debug("Going on.")

    with warnings.catch_warnings(action="error"), pytest.raises(NonErgodicWarning, match="Words"):
        careless()


def test_the_command_line_gives_no_python_warning(tmp_path, capsys):
    line = f"tables --model france --site 43.7 5.8 800 --imt EAS(5) --max-distance 20 -o {tmp_path}"
    with warnings.catch_warnings(action="error", category=NonErgodicWarning):
        assert main(f"{line}/t.hdf5".split()) == 0
    assert capsys.readouterr().err.count("warning: Every site is more than 500 km") == 1


PROGRAM = """\
import oq_nonergodic as nonergodic
options = nonergodic.TableOptions(realizations=2, spacing=0.5)
job = nonergodic.convert("job.ini", "france", "out", options, keep_settings=True)
print("running", file=__import__("sys").stderr)
nonergodic.run(job, "results", quiet=True)
"""


@pytest.mark.slow
def test_a_script_shows_each_warning_once_for_each_call(tmp_path):
    write_job(tmp_path, ["point"], gsim="SungAbrahamson2020", ps_grid_spacing=50)
    shown = command("python", "-c", PROGRAM, cwd=tmp_path).stderr
    converting, running = shown.split("running\n")
    assert converting.count("Keeping the job's ps_grid_spacing") == 1
    assert running.count("ps_grid_spacing = 50 moves ruptures") == 1
    assert all("NonErgodicWarning: " in line for line in shown.splitlines() if line != "running")
