"""The examples of the public docstrings and of docs/python.md run, and print what they say."""

import doctest
from pathlib import Path

import pytest

import oq_nonergodic
from oq_nonergodic.resources import DEMO_JOBS

pytestmark = pytest.mark.slow
OPTIONS = doctest.NORMALIZE_WHITESPACE


@pytest.fixture(scope="module")
def demo_folder(tmp_path_factory):
    """Stands for a clone in which `demo(".")` has run."""
    folder = tmp_path_factory.mktemp("examples")
    (folder / "demo_jobs").symlink_to(DEMO_JOBS)
    oq_nonergodic.demo(folder)
    return folder


def assert_runs(text, name):
    examples = doctest.DocTestParser().get_doctest(text, {}, name, name, 0)
    failed, attempted = doctest.DocTestRunner(optionflags=OPTIONS).run(examples)
    assert attempted and not failed


@pytest.mark.parametrize("name", oq_nonergodic.__all__)
def test_docstring(name, demo_folder, monkeypatch, request):
    monkeypatch.chdir(demo_folder)
    if name == "rebuild":
        Path("france_5hz").symlink_to(request.getfixturevalue("data") / "france_5hz")
    assert_runs(getattr(oq_nonergodic, name).__doc__, name)


def test_the_manuals_page(demo_folder, monkeypatch):
    monkeypatch.chdir(demo_folder)
    page = (Path(__file__).parents[1] / "docs" / "python.md").read_text()
    assert_runs(page.replace("```", ""), "python.md")
