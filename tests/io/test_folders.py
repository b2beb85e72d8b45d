"""A folder holds the whole old result or the whole new one, and the user's files stay."""

import errno
import hashlib
import logging
import os
import signal
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from oq_nonergodic import InputError
from oq_nonergodic.io import files, logs, signals
from oq_nonergodic.io.folders import Destination
from tests.disks import contents, files_limited_to

OLD = {"page": "old page", "a": "old a", "sub/stale": "old"}
NEW = {"page": "new page", "a": "new a", "other/b": "new"}
#: The manifest and three files leave, and as many come.
RENAMES = 8


def destination(folder, inputs=()):
    return Destination(folder, "list", inputs, last="page")


def write(folder, texts, **keywords):
    with destination(folder, **keywords).drafted() as draft:
        for name, text in texts.items():
            files.write_text(draft / name, text)


def result_of(texts):
    """Return what a folder must hold, with a manifest that `sha256sum -c` would accept."""
    found = {name: text.encode() for name, text in texts.items()}
    order = sorted(found, key=lambda name: (name == "page", name))
    lines = (f"{hashlib.sha256(found[name]).hexdigest()}  {name}\n" for name in order)
    folders = {name.partition("/")[0]: None for name in texts if "/" in name}
    return found | folders | {"list": "".join(lines).encode(), "mine": b"mine"}


@pytest.fixture(autouse=True)
def default_signals():
    """The engine leaves its own handler in a process where it has run."""
    earlier = signal.signal(signal.SIGTERM, signal.SIG_DFL)
    yield
    signal.signal(signal.SIGTERM, earlier)


@pytest.fixture
def folder(tmp_path):
    write(tmp_path / "out", OLD)
    (tmp_path / "out" / "mine").write_text("mine")
    return tmp_path / "out"


@pytest.fixture
def at_rename(monkeypatch):
    """Have something happen just before one of the renames that exchange the files."""

    def arrange(number, action):
        replace, count = os.replace, iter(range(100))

        def counting(source, target):
            if not Path(source).name.startswith(".") and next(count) == number:
                action()
            replace(source, target)

        monkeypatch.setattr(os, "replace", counting)

    return arrange


def test_a_new_result_replaces_all_of_the_old(folder):
    assert contents(folder) == result_of(OLD)
    write(folder, NEW)
    assert contents(folder) == result_of(NEW)


@pytest.mark.parametrize("number", range(RENAMES))
def test_a_rename_that_fails_is_undone(folder, at_rename, number):
    def fail():
        raise OSError(errno.ENOSPC, "full")

    at_rename(number, fail)
    with pytest.raises(InputError, match="No space left on device. Make room"):
        write(folder, NEW)
    assert contents(folder) == result_of(OLD)


@pytest.mark.parametrize("number", [0, 3, RENAMES - 1])
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_waits_for_the_exchange(folder, at_rename, number, stop):
    at_rename(number, lambda: signal.raise_signal(stop))
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)  # `&` ignores it
    try:
        with pytest.raises((KeyboardInterrupt, signals.Stopped)):
            write(folder, NEW)
    finally:
        signal.signal(signal.SIGINT, earlier)
    assert contents(folder) == result_of(NEW)


def test_a_signal_during_the_work_leaves_the_old_result(folder):
    with pytest.raises(SystemExit) as stop, destination(folder).drafted() as draft:
        files.write_text(draft / "a", "half")
        signal.raise_signal(signal.SIGTERM)
    assert stop.value.code == 143 and contents(folder) == result_of(OLD)
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_a_second_signal_does_not_interrupt_the_cleaning():
    cleaned = []
    with pytest.raises(signals.Stopped), signals.raised_as_stopped():
        try:
            signal.raise_signal(signal.SIGTERM)
        finally:
            signal.raise_signal(signal.SIGTERM)
            cleaned.append(True)
    assert cleaned


def test_a_full_disk_names_the_file_and_not_its_draft(folder):
    with pytest.raises(InputError) as error, files_limited_to(10**6):
        write(folder, NEW | {"large": "x" * 2 * 10**6})
    assert str(error.value).startswith(f"Cannot write {folder / 'large'}: File too large")
    assert contents(folder) == result_of(OLD)


def test_a_copy_that_meets_a_full_disk_leaves_the_old_result(folder, tmp_path):
    for name, text in (NEW | {"large": "x" * 2 * 10**6}).items():
        files.write_text(tmp_path / "draft" / name, text)
    with pytest.raises(InputError, match="Make room"), files_limited_to(10**6):
        Destination(folder, "list", last="page").copy_from(tmp_path / "draft")
    assert contents(folder) == result_of(OLD)


def test_a_failed_first_result_leaves_no_folder(tmp_path):
    with pytest.raises(ZeroDivisionError), destination(tmp_path / "a" / "b").drafted():
        raise ZeroDivisionError
    assert not contents(tmp_path)


@pytest.mark.parametrize(
    ("name", "message"),
    [("other/b", "exists, and is not ours"), ("a", "has been edited"), ("list", "is not ours")],
)
def test_a_file_of_the_users_is_refused_early_and_late(folder, name, message):
    files.write_text(folder / name, "the user's work")
    before = contents(folder)
    for attempt in (lambda: destination(folder).check(*NEW), lambda: write(folder, NEW)):
        with pytest.raises(InputError, match=message):
            attempt()
    assert contents(folder) == before


def test_an_earlier_file_stays_if_it_is_edited_or_an_input(folder):
    (folder / "a").write_text("edited")
    write(folder, {"page": "new"}, inputs=[folder / "sub" / "stale"])
    assert (folder / "a").read_text() == "edited" and (folder / "sub" / "stale").exists()


def test_only_a_dead_processs_draft_is_cleared_away(folder):
    with subprocess.Popen([sys.executable, "-S", "-c", ""]) as dead:
        pass
    start = f".oq-nonergodic-draft-{socket.gethostname()}"
    drafts = [folder / f"{start}-{process}-x" for process in (dead.pid, os.getpid())]
    for draft in drafts:
        files.write_text(draft / "new" / "a", "half")
    write(folder, NEW)
    assert [draft.exists() for draft in drafts] == [False, True]


@pytest.mark.parametrize("output", ["/proc/new/table.hdf5", f"{__file__}/table.hdf5", os.devnull])
def test_a_place_that_takes_no_file_is_refused_beforehand(output):
    with pytest.raises(InputError, match="Check its path and permissions|is a device"):
        files.check_output(output)


def test_a_log_without_room_goes_to_the_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(files.make_folder(tmp_path / "temporary")))
    files.write_text(tmp_path / logs.FILE, "Log of oq-nonergodic 1\n".ljust(10**6))
    with pytest.raises(InputError) as error, files_limited_to(10**6), logs.kept_in(tmp_path):
        logging.getLogger("oq_nonergodic").debug("a step, and %r", bytes(10**5))
        raise InputError("The cause.")
    (copy,) = (tmp_path / "temporary").iterdir()
    assert str(error.value) == f"The cause.\nThe log is in {copy}"
    assert "a step" in copy.read_text() and copy.stat().st_size < 5000
