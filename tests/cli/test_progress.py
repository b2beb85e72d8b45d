"""Progress bars, on a pseudo-terminal."""

import logging
import sys
from contextlib import redirect_stderr

import pytest

import oq_nonergodic
from oq_nonergodic import progress
from oq_nonergodic.cli import main
from oq_nonergodic.cli.terminal import terminal
from tests import synthetic
from tests.cli.terminals import left_on_screen, pseudo_terminal
from tests.helpers import write_job

log = logging.getLogger("oq_nonergodic.tests")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TERM", "xterm")
    synthetic.save(synthetic.with_residuals(synthetic.network(0), 1), tmp_path / "rows.csv")
    write_job(tmp_path, ["point"], gsim="SungAbrahamson2020")


def shown(work, size=(24, 80)):
    with pseudo_terminal(size) as screen, redirect_stderr(screen.stream):
        work()
    return screen.text


def warn_under_two_bars():
    with terminal(verbose=False):
        for outer in progress.steps("ab", "Outer"):
            for _ in progress.steps("xyz", "Inner"):
                log.warning("Mind %s.", outer)


@pytest.mark.parametrize("size", [(24, 80), (0, 0)])
def test_warnings_stay_whole_and_bars_are_erased(size):
    text = shown(warn_under_two_bars, size)
    assert "Outer  50%" in text and "Inner  67%" in text
    assert left_on_screen(text) == ["warning: Mind a.", "warning: Mind b."]


def test_no_bars_without_tqdm(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm", None)
    assert shown(warn_under_two_bars) == "warning: Mind a.\r\nwarning: Mind b.\r\n"


def test_no_bars_when_redirected(capsys):
    warn_under_two_bars()
    assert capsys.readouterr() == ("", "warning: Mind a.\nwarning: Mind b.\n")


def test_no_bars_for_a_python_caller():
    assert "%|" not in shown(lambda: oq_nonergodic.fit("rows.csv", "none"))


@pytest.mark.parametrize(
    ("line", "titles"),
    [
        ("fit rows.csv --backbone none --no-page -o m.hdf5", ["Fitting IMTs"]),
        ("validate rows.csv --backbone none --folds 2 --without cells --no-page", ["Folds"]),
        (
            "tables --model france --site 5 44 800 --imt EAS(5) --max-distance 30 -o t.hdf5",
            ["Sampling IMTs"],
        ),
        pytest.param(
            "run job.ini -o out", ["Hazard curves", "Writing the report"], marks=pytest.mark.slow
        ),
        pytest.param("demo demo", ["Cases", "Hazard curves"], marks=pytest.mark.slow),
    ],
)
def test_each_command_fills_its_bars(line, titles):
    text = shown(lambda: main(line.split()))
    assert all(f"{title} 100%" in text for title in titles)
    assert not any("%|" in line or "error" in line for line in left_on_screen(text))


def test_an_error_erases_the_bar():
    line = "validate rows.csv --backbone none --folds 999"
    text = shown(lambda: main(line.split()))
    assert "Folds   0%" in text and "%|" not in "".join(left_on_screen(text))
    assert left_on_screen(text)[-2].startswith("error: --folds is 999.")
