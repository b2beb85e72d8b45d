"""Run the engine's own jobs as they are and after `convert --model null`, and compare the curves.

    python -m tests.engine_jobs.compare FOLDER [PATTERN ...]

FOLDER keeps the logs, the converted jobs, and the original jobs' curves for the next time.
"""

import multiprocessing
import os
import shutil
import sys
import traceback
from collections import Counter
from pathlib import Path

import h5py
import numpy as np

KINDS = ("classical", "logictree", "disagg")
TOLERANCE = 0.002
#: The engine forms 1 - exp(-n) and multiplies probabilities in single precision, so below this
#: its own curves move by more than the tolerance with the order of its tasks.
LEAST_PROBABILITY = 1e-7
_SECONDS = 900


def installed_jobs():
    """Return the folder of the engine's test jobs."""
    from openquake import qa_tests_data

    return Path(qa_tests_data.__file__).parent


def curves_of(datastore):
    with h5py.File(datastore, "r") as file:
        return {name: file[name][:] for name in ("hcurves-stats", "hcurves-rlzs") if name in file}


def misfit(ours, theirs):
    """Return the largest relative difference between two calculations' probabilities."""
    assert ours.keys() == theirs.keys()
    assert all(ours[name].shape == theirs[name].shape for name in theirs)
    return max(
        np.max(np.abs(ours[name] - curves) / np.maximum(curves, LEAST_PROBABILITY), initial=0)
        for name, curves in theirs.items()
    )


def _run(job):
    from tests.helpers import run_plain

    return curves_of(run_plain(job, export_dir=os.environ["OQ_DATADIR"]))


def _original(job, work):
    np.savez(work / "original.npz", **_run(job))


def _converted(job, work):
    import oq_nonergodic

    try:
        oq_nonergodic.convert(job, "null", work / "job")
    except oq_nonergodic.InputError as error:
        (work / "refused.txt").write_text(str(error))
    else:
        np.savez(work / "converted.npz", **_run(work / "job" / "job.ini"))


def _logged(step, job, work):
    with (work / f"{step.__name__}.log").open("w") as log:
        os.dup2(log.fileno(), 1)
        os.dup2(log.fileno(), 2)
        from openquake.baselib import config

        config.distribution.serialize_jobs = 0  # a job that was stopped stays listed
        try:
            step(job, work)
        except BaseException:
            traceback.print_exc()


def _apart(step, job, work):
    """Take a step in a process of its own, since the engine keeps state between jobs."""
    process = multiprocessing.get_context("fork").Process(target=_logged, args=(step, job, work))
    process.start()
    process.join(_SECONDS)
    process.kill()
    for datastore in Path(os.environ["OQ_DATADIR"]).glob("calc_*.hdf5"):
        datastore.unlink()


def _verdict(job, work):
    work.mkdir(parents=True, exist_ok=True)
    if not (work / "_original.log").exists():
        _apart(_original, job, work)
    theirs = dict(np.load(work / "original.npz")) if (work / "original.npz").exists() else {}
    if not theirs:
        return "no curves by itself", ""
    for name in ("refused.txt", "converted.npz"):
        (work / name).unlink(missing_ok=True)
    _apart(_converted, job, work)
    if (work / "refused.txt").exists():
        return "refused", (work / "refused.txt").read_text()
    if not (work / "converted.npz").exists():
        return "FAILED", (work / "_converted.log").read_text().strip().rpartition("\n")[2]
    largest = misfit(dict(np.load(work / "converted.npz")), theirs)
    return "same" if largest <= TOLERANCE else "DIFFERENT", f"{largest:.1e}"


def main(folder, patterns):
    folder = Path(folder).resolve()
    home = folder / f"home{os.getpid()}"
    (home / "oqdata").mkdir(parents=True)
    os.environ.update(HOME=str(home), OQ_DATADIR=str(home / "oqdata"))
    os.environ.update(CI="true", OQ_DISTRIBUTE="no")
    import openquake.commands.run  # noqa: F401  (once, for all the jobs)

    jobs, verdicts = folder / "jobs", Counter()
    if not jobs.exists():  # the engine unpacks some inputs beside them
        shutil.copytree(installed_jobs(), jobs)
    for job in sorted(path for kind in KINDS for path in (jobs / kind).rglob("*.ini")):
        name = job.relative_to(jobs)
        if not patterns or any(pattern in name.as_posix() for pattern in patterns):
            verdict, detail = _verdict(job, folder / "results" / name)
            verdicts[verdict] += 1
            print(f"{name}: {verdict} {detail}", flush=True)
    shutil.rmtree(home)
    print(", ".join(f"{count} {verdict}" for verdict, count in verdicts.items()))
    return int(bool(verdicts["FAILED"] or verdicts["DIFFERENT"] or verdicts["refused"] > 3))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1], sys.argv[2:]))
