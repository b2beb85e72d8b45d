"""Run the engine's own jobs as they are and after `convert --model null`, and compare results.

    python -m tests.engine_jobs.compare FOLDER [PATTERN ...]

FOLDER keeps the logs, the converted jobs, and the original jobs' results for the next time. A
hazard job with a risk job beside it is run as that job's parent.
"""

import multiprocessing
import os
import re
import shutil
import sys
import traceback
from collections import Counter
from pathlib import Path

import h5py
import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

KINDS = (
    *("classical", "logictree", "disagg", "classical_risk", "classical_damage", "classical_bcr"),
    *("scenario", "scenario_risk", "scenario_damage"),
    *("event_based", "event_based_risk", "event_based_damage"),
)
CHILDREN = {"job_haz.ini": "job_risk.ini", "job_h.ini": "job_r.ini"}
_RESULTS = (
    *("hcurves-stats", "hcurves-rlzs", "gmf_data", "risk_by_event", "aggrisk", "aggcurves"),
    *("avg_losses-rlzs", "damages-rlzs", "loss_curves-rlzs", "loss_curves-stats", "bcr-rlzs"),
)
#: The columns by which a data frame is sorted, since its rows come in the order that tasks end.
_KEYS = ("eid", "sid", "event_id", "agg_id", "rlz_id", "loss_id", "return_period")
#: A job with one of these takes its hazard from elsewhere than its GSIMs, perhaps from a server.
_OTHER_HAZARD = re.compile(r"shakemap|gmfs_(file|csv)|hazard_curves_(file|csv)|hazard_calculation")
TOLERANCE = 0.002
#: The engine forms 1 - exp(-n) and multiplies probabilities in single precision, so below this
#: its own curves move by more than the tolerance with the order of its tasks.
LEAST_PROBABILITY = 1e-7
_SECONDS = 900


def installed_jobs():
    """Return the folder of the engine's test jobs."""
    from openquake import qa_tests_data

    return Path(qa_tests_data.__file__).parent


def _arrays(name, item):
    if isinstance(item, h5py.Dataset):
        values = item[:]
        return {name: structured_to_unstructured(values) if values.dtype.names else values}
    if "__pdcolumns__" not in item.attrs:
        return {f"{name}/{key}": item[key][:] for key in item}
    columns = {key: item[key][:] for key in item.attrs["__pdcolumns__"].split()}
    order = np.lexsort([columns[key] for key in _KEYS if key in columns])
    return {f"{name}/{key}": values[order] for key, values in columns.items()}


def results_of(datastore):
    """Return a calculation's curves, fields, losses and damages, by name."""
    with h5py.File(datastore, "r") as file:
        found = [_arrays(name, file[name]) for name in _RESULTS if name in file]
    return {name: values for arrays in found for name, values in arrays.items()}


def misfit(ours, theirs):
    """Return the largest relative difference between two calculations' results."""
    assert ours.keys() == theirs.keys()
    assert all(np.array_equal(np.isnan(ours[name]), np.isnan(theirs[name])) for name in theirs)
    differences = (
        np.abs(ours[name].astype(float) - values) / np.maximum(np.abs(values), LEAST_PROBABILITY)
        for name, values in theirs.items()
    )
    return max(np.nanmax(one, initial=0) for one in differences)


def run_with_child(job, original):
    """Return the results of a job, and of the risk job that lies beside its original."""
    from tests.helpers import run_plain

    exports = {"export_dir": os.environ["OQ_DATADIR"]}
    parent = run_plain(job, **exports)
    results = results_of(parent)
    if (child := original.with_name(CHILDREN.get(original.name, "none"))).exists():
        risk = run_plain(child, hc=int(parent.stem.removeprefix("calc_")), **exports)
        results |= {f"child/{name}": values for name, values in results_of(risk).items()}
    return results


def _uses_its_gsims(job):
    names = re.findall(r"^\s*(\w+)\s*=\s*\S", job.read_text(errors="replace"), re.MULTILINE)
    has_gsims = "gsim" in names or "gsim_logic_tree_file" in names
    return has_gsims and not any(map(_OTHER_HAZARD.match, names))


def _original(job, work):
    np.savez(work / "original.npz", **run_with_child(job, job))


def _converted(job, work):
    import oq_nonergodic

    try:
        oq_nonergodic.convert(job, "null", work / "job")
    except oq_nonergodic.InputError as error:
        (work / "refused.txt").write_text(str(error))
    else:
        np.savez(work / "converted.npz", **run_with_child(work / "job" / "job.ini", job))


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
    if not _uses_its_gsims(job):
        return "no hazard of its own", ""
    work.mkdir(parents=True, exist_ok=True)
    if not (work / "_original.log").exists():
        _apart(_original, job, work)
    theirs = dict(np.load(work / "original.npz")) if (work / "original.npz").exists() else {}
    if not theirs:
        return "no results by itself", ""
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
