"""A job ends when it is told to or loses a worker, and leaves no process or scratch file behind."""

import gc
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress

import psutil
import pytest

from oq_nonergodic import InputError
from oq_nonergodic.engine.workers.pool import Pool
from oq_nonergodic.io.files import make_folder, write_text
from tests.disks import contents
from tests.helpers import ACTIVE, BIN, make_table, our_branch, ramp, write_job, write_tree

#: Only a job that hangs takes so long to end.
HANG_SECONDS = 120


@pytest.fixture
def pool():
    pool = Pool("fork", 2, lambda: None)
    yield pool
    pool.terminate()
    pool.join()
    assert not any(process.is_alive() for process in pool.processes)


def test_a_pool_does_every_task(pool):
    futures = [pool.apply_async(pow, (k, 2)) for k in range(20)]
    assert [future.result() for future in futures] == [k * k for k in range(20)]
    pool.check()


@pytest.mark.parametrize("is_busy", [False, True])
def test_a_killed_worker_is_noticed_and_the_pool_still_ends(pool, is_busy):
    for _ in range(5 * is_busy):
        pool.apply_async(time.sleep, [3600])
    pool.processes[0].kill()
    pool.processes[0].join()
    with pytest.raises(InputError, match="was killed by SIGKILL.*when memory runs out"):
        pool.check()


def test_a_task_sent_to_a_dead_worker_is_dropped_quietly(monkeypatch):
    """Python 3.13 prints a BufferError if the unsent bytes are left in a cycle of references."""
    complaints = []
    monkeypatch.setattr(sys, "unraisablehook", complaints.append)
    pool = Pool("fork", 1, lambda: None)
    pool.processes[0].kill()
    pool.processes[0].join()
    assert isinstance(pool.apply_async(int, ["1"]).exception(), BrokenPipeError)
    pool.join()
    gc.collect()
    assert not complaints


def test_a_task_that_fails_outside_the_engines_guard_is_noticed(pool):
    pool.apply_async(int, ["x"]).exception()
    with pytest.raises(ValueError, match="invalid literal"):
        pool.check()


def hold_up(process, workers):
    """Suspend the workers, and return once the job does nothing but wait for them.

    A signal at any other moment may find the engine inside h5py or a finalizer. Its own handler
    then leaves a traceback, with or without the plugin.
    """
    for worker in workers:
        worker.suspend()
    times_asleep = 0
    while times_asleep < 20:
        assert process.poll() is None
        times_asleep = times_asleep + 1 if process.status() == psutil.STATUS_SLEEPING else 0
        time.sleep(0.005)


def stop_job(folder, line, stage, stop, **changes):
    """Hold up a long job after it logs a ``stage``, and call ``stop``. Return status and output."""
    job = write_job(folder, area_source_discretization=2, concurrent_tasks=4, **changes)
    make_table(folder / "t.hdf5", ramp, 4)
    write_tree(folder, {ACTIVE: [(our_branch("all"), 1.0)]})
    home, scratch = make_folder(folder / "home"), make_folder(folder / "scratch")
    places = {"HOME": home, "OQ_DATADIR": make_folder(home / "oqdata"), "TMPDIR": scratch}
    program, *arguments = line.split()
    with psutil.Popen(
        [BIN / program, *arguments],
        cwd=job.parent,
        env=os.environ | places | {"OQ_DISTRIBUTE": "processpool", "OQ_NUM_CORES": "2"},
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            assert any(stage in logged for logged in process.stderr)
            workers = [c for c in process.children() if "resource_tracker" not in str(c.cmdline())]
            assert len(workers) == 2
            hold_up(process, workers)
            stop(process, workers)
            _, output = process.communicate(timeout=HANG_SECONDS)  # an orphan would hold the pipe
            assert not any(worker.is_running() for worker in workers) and not contents(scratch)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    return process.returncode, output


def terminate_group(process, workers):
    """The workers go first, so that the idle one dies while it waits for a task."""
    process.suspend()
    os.killpg(process.pid, signal.SIGTERM)
    for worker in workers:
        worker.resume()
    while any(worker.status() != psutil.STATUS_ZOMBIE for worker in workers):
        time.sleep(0.01)
    process.resume()


def kill_worker(_process, workers):
    workers[0].kill()


@pytest.mark.slow
def test_sigterm_to_the_group_ends_plain_oq(tmp_path):
    status, output = stop_job(tmp_path, "oq run job.ini", "Starting preclassical", terminate_group)
    assert status == 1 and output.endswith("Killed 1\n")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stop", "status", "message"),
    [
        (kill_worker, 2, "was killed by SIGKILL, so the job cannot finish"),
        (lambda process, _: process.terminate(), 143, "Stopped by SIGTERM."),
    ],
)
def test_run_ends_and_leaves_its_folder_as_it_was(tmp_path, stop, status, message):
    write_text(tmp_path / "out" / "mine.txt", "mine")
    found = stop_job(tmp_path, "oq-nonergodic run job.ini -v -o out", "Starting preclass", stop)
    assert found[0] == status and message in found[1]
    assert contents(tmp_path / "out") == {"mine.txt": b"mine"}
