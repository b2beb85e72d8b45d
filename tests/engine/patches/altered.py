"""Altered copies of the installed engine, and a program that runs jobs on one.

A copy links to every file that it leaves alone, so that numba finds its cache.
"""

import json
import logging
import os
import re
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

import openquake.baselib

ENGINE = Path(openquake.baselib.__file__).parents[1]
ROOT = Path(__file__).parents[3]


def _own_folder(copy, relative):
    """Turn a folder of the copy, and those above it, from a link into a folder of links."""
    folder = copy / relative
    if relative != Path():
        _own_folder(copy, relative.parent)
    if folder.is_symlink():
        folder.unlink()
    if not folder.exists():
        folder.mkdir(parents=True)
        for entry in (ENGINE / relative).iterdir():
            if entry.name == "__pycache__":  # which must not be written through a link
                shutil.copytree(entry, folder / entry.name)
            else:
                (folder / entry.name).symlink_to(entry)


def altered_engine(folder, *edits):
    """Write a copy with edits (file, pattern, replacement), and return variables that select it."""
    copy = folder / "altered" / "openquake"
    _own_folder(copy, Path())
    for name, pattern, replacement in edits:
        _own_folder(copy, Path(name).parent)
        path = copy / name
        text = path.read_text("utf-8") if path.exists() else ""
        text, count = re.subn(pattern, replacement, text)
        assert count, (name, pattern)
        path.unlink(missing_ok=True)
        path.write_text(text, "utf-8")
    return {"PYTHONPATH": os.pathsep.join([str(copy.parent), str(ROOT)])}


def appended(name, code):
    """Return the edit that adds code at the end of a file."""
    return name, r"\Z", lambda _: f"\n\n{code}\n"


@dataclass
class Outcome:
    """What became of a job: its datastore or its error, and our notices by their codes."""

    datastore: str | None
    error: str | None
    notices: dict[str, str]


def _run(job, how):
    from openquake.commands import run

    if how == "convert":
        import oq_nonergodic

        return oq_nonergodic.convert(job, "null", Path(job).parent / "converted")
    if how == "run":
        from tests.helpers import run_engine

        return run_engine(job)
    number = run.main(job, hc=how, loglevel="warn")
    return Path(os.environ["OQ_DATADIR"], f"calc_{number}.hdf5")


def main(jobs):
    """Run each (job, how): by "run", by "convert", or as plain `oq run` with a parent or None."""
    outcomes, handle = [], logging.Logger.handle

    def listen(logger, record):
        if notice := getattr(record, "notice", None):
            outcomes[-1].notices[notice.code] = notice.text
        handle(logger, record)

    logging.Logger.handle = listen
    for job, how in jobs:
        outcomes.append(Outcome(None, None, {}))
        logging.root.setLevel(logging.WARNING)
        try:
            outcomes[-1].datastore = str(_run(job, how))
        except Exception as error:
            outcomes[-1].error = f"{type(error).__name__}: {error}"
    print("\n" + json.dumps([vars(outcome) for outcome in outcomes]))


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
