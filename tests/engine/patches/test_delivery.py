"""Tasks name a table by its checksum, and a worker that inherits nothing reads it once."""

import inspect
import mmap
import pickle
import socket
import subprocess
import sys
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pytest
from openquake.baselib import DotDict, config, hdf5, parallel, workerpool, zeromq
from openquake.commonlib import datastore
from openquake.engine import engine
from openquake.hazardlib import contexts
from openquake.hazardlib.gsim_lt import GsimLogicTree

from oq_nonergodic.engine.gsim import cache
from oq_nonergodic.engine.startup import load_engine
from oq_nonergodic.engine.workers import delivery
from oq_nonergodic.engine.workers.pool import Pool
from oq_nonergodic.errors import MachineError
from tests.engine.patches import loopback_workers
from tests.helpers import (
    ACTIVE,
    SITE_1,
    branch,
    compute,
    context,
    make_table,
    our_branch,
    planes,
    ramp,
    run_plain,
    write_job,
    write_tree,
)

SITES = [(SITE_1[0] + 0.05 * number, *SITE_1[1:]) for number in range(12)]
ALL_SITES = {"sites": ", ".join(f"{lon:.4f} {lat}" for lon, lat, _ in SITES)}
FIELDS = {"intensity_measure_types_and_levels": None, "intensity_measure_types": "EAS(5)"}
FIELDS |= {"minimum_intensity": 1e-6}
RUPTURE = (
    '<nrml xmlns="http://openquake.org/xmlns/nrml/0.5"><singlePlaneRupture><magnitude>6</magnitude>'
    '<rake>0</rake><hypocenter lon="6.1" lat="43.7" depth="8"/>'
    f"{planes((6.1, 43.6, 6.1, 43.8, 3, 13))}</singlePlaneRupture></nrml>"
)
#: Each job's result and its settings.
JOBS = {
    "few sites": ("hcurves-stats", {}),
    "many sites": ("hcurves-stats", ALL_SITES),
    "disaggregation": (
        "disagg-rlzs/Mag",
        {"calculation_mode": "disaggregation", "poes": 0.001, "disagg_outputs": "Mag"}
        | {"mag_bin_width": 1, "distance_bin_width": 60, "coordinate_bin_width": 2}
        | {"num_epsilon_bins": 1},
    ),
    "event-based": (
        "avg_gmf",
        {"calculation_mode": "event_based", "ses_per_logic_tree_path": 500} | ALL_SITES | FIELDS,
    ),
    "scenario": (
        "avg_gmf",
        {"calculation_mode": "scenario", "rupture_model_file": "rupture.xml"}
        | {"source_model_logic_tree_file": None, "investigation_time": None}
        | {"number_of_ground_motion_fields": 5, **ALL_SITES, **FIELDS},
    ),
}


def write_case(folder, **settings):
    """Write a job of two branches, whose table has 4 MB."""
    job = write_job(folder, ("point", "area"), area_source_discretization=40, **settings)
    (folder / "rupture.xml").write_text(RUPTURE)
    make_table(folder / "t.hdf5", ramp, 300, SITES)
    write_tree(folder, {ACTIVE: [(our_branch(k), 0.5) for k in (1, 2)]})
    return job


def result(path, name):
    with datastore.read(str(path)) as store:
        return store.getitem(name)[()]


@contextmanager
def spawned_worker(monkeypatch, log):
    pool = Pool("spawn", 1, partial(loopback_workers.note_reads, log))
    monkeypatch.setattr(parallel.Starmap, "pool", pool, raising=False)
    monkeypatch.setattr(parallel.Starmap, "shutdown", lambda: None)  # one worker for all the jobs
    try:
        yield
    finally:
        pool.terminate()
        pool.join()


@contextmanager
def zmq_worker(monkeypatch, log):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    on_loopback = loopback_workers.on_loopback(zeromq.Socket.__init__)
    monkeypatch.setattr(zeromq.Socket, "__init__", on_loopback)
    monkeypatch.setattr(parallel, "host_cores", ["127.0.0.1 1"])
    monkeypatch.setitem(config, "zworkers", DotDict(host_cores="127.0.0.1 1", ctrl_port=port))
    monkeypatch.setitem(config.dbserver, "receiver_host", "127.0.0.1")
    for name in ("start_workers", "stop_workers"):  # one server for all the jobs
        monkeypatch.setattr(engine, name, lambda *_: None)
    with subprocess.Popen([sys.executable, loopback_workers.__file__, str(port), log]) as server:
        try:
            yield
        finally:
            workerpool.WorkerMaster(config.zworkers).stop()
            with suppress(subprocess.TimeoutExpired):
                server.wait(10)
            server.kill()


@pytest.fixture(scope="module")
def in_one_process(tmp_path_factory):
    """Each job, and its result where nothing travels."""
    load_engine()
    jobs = {name: write_case(tmp_path_factory.mktemp("job"), **JOBS[name][1]) for name in JOBS}
    return {name: (job, result(run_plain(job), JOBS[name][0])) for name, job in jobs.items()}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("distribute", "worker"), [("processpool", spawned_worker), ("zmq", zmq_worker)]
)
def test_no_task_carries_the_table_and_a_worker_reads_it_once(
    distribute, worker, in_one_process, tmp_path, monkeypatch
):
    log, sizes, submit = tmp_path / "reads.txt", {}, parallel.submit[distribute]

    def measured(starmap, function, arguments, monitor):
        size = len(pickle.dumps((arguments, monitor)))
        sizes[function.__name__] = max(size, sizes.get(function.__name__, 0))
        submit(starmap, function, arguments, monitor)

    def check(path, name):
        assert in_one_process[name][1].any()
        # Single precision, summed in another order.
        np.testing.assert_allclose(result(path, JOBS[name][0]), in_one_process[name][1], rtol=1e-5)
        assert not list(path.parent.glob("*_tables"))

    # The engine's default monitor lists the timers of every earlier test's context makers.
    monitor = inspect.signature(contexts.ContextMaker.__init__).parameters["monitor"].default
    monkeypatch.setattr(monitor, "children", [])
    monkeypatch.setenv("OQ_DISTRIBUTE", distribute)
    monkeypatch.setitem(parallel.submit, distribute, measured)
    job = in_one_process["many sites"][0]
    with worker(monkeypatch, log):
        parent = run_plain(job, calculation_mode="preclassical")
        assert "preclassical" in sizes and not log.exists()
        check(run_plain(job, hc=int(parent.stem.removeprefix("calc_"))), "many sites")
        for name in JOBS.keys() - {"many sites"}:
            check(run_plain(in_one_process[name][0]), name)
    assert log.read_text() == "t.hdf5\n"
    assert 20 * max(sizes.values()) < job.with_name("t.hdf5").stat().st_size


@pytest.fixture
def sent(tmp_path, monkeypatch):
    """Return a branch as a task carries it to another machine, its mean, and the job's copy."""
    monkeypatch.setattr(delivery, "_here", delivery._Delivery(tmp_path / "calc_1_tables"))
    monkeypatch.setattr(parallel.Starmap, "distribute", "zmq", raising=False)
    delivery.patches.require(delivery.catalogue.TABLE_DELIVERY)
    gsim = branch(make_table(tmp_path / "t.hdf5", ramp, 40), 2)
    task = parallel.Pickled(gsim)
    assert len(task) < 3000 < gsim.table_file.table.values.nbytes < len(pickle.dumps(gsim))
    monkeypatch.setattr(delivery, "_here", delivery._Delivery())
    assert len(parallel.Pickled(gsim)) > gsim.table_file.table.values.nbytes  # outside a job
    monkeypatch.setattr(cache, "_by_digest", {})
    monkeypatch.setattr(cache, "_latest", [])
    return task.unpickle(), compute(gsim, context()), next(tmp_path.glob("calc_1_tables/*"))


def test_a_worker_passes_the_reference_on_and_its_own_pickles_are_whole(sent):
    gsim, expected, copy = sent
    assert len(parallel.Pickled(gsim)) < 3000
    whole = pickle.dumps(gsim)
    copy.unlink()
    np.testing.assert_array_equal(compute(pickle.loads(whole), context()), expected)


@pytest.mark.parametrize("fault", ["cannot be read", "no longer has its checksum"])
def test_a_worker_without_the_very_table_stops(sent, fault):
    gsim, _, copy = sent
    if "checksum" in fault:
        make_table(Path(copy), lambda *axes: ramp(*axes) + 1, 40)
    else:
        copy.unlink()
    with pytest.raises(
        MachineError, match=f"needs t.hdf5, .*{fault}.*folder of the job's datastore"
    ):
        compute(gsim, context())


def test_a_large_table_outlives_its_file_without_its_bytes_in_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES_KEPT", 1000)
    monkeypatch.setattr(cache, "_MAPPED_AT_ONCE", mmap.ALLOCATIONGRANULARITY)
    path = Path(make_table(tmp_path / "t.hdf5", ramp, 37))
    data, gsim = path.read_bytes(), branch(path, 2)
    path.write_bytes(b"something else")
    assert not isinstance(gsim.table_file._data, bytes)
    assert gsim.table_file.data == data and data in pickle.dumps(gsim)


@pytest.mark.parametrize("layout", ["datasets", "attributes, as earlier releases wrote"])
def test_a_stored_tree_brings_its_table_to_a_process_without_it(layout, tmp_path, monkeypatch):
    table = Path(make_table(tmp_path / "t.hdf5", ramp, 3))
    write_tree(tmp_path, {ACTIVE: [(our_branch(k), 0.5) for k in (1, 2)]})
    tree, data = GsimLogicTree(str(tmp_path / "tree.xml")), table.read_bytes()
    with hdf5.File(tmp_path / "calc.hdf5", "w") as file:
        for name in ("first", "second"):
            if layout == "datasets":
                file[name] = tree
            else:
                file[name], attributes = tree.__toh5__()
                file.save_attrs(name, attributes, __pyclass__=hdf5.cls2dotname(GsimLogicTree))
    with h5py.File(tmp_path / "calc.hdf5") as file:
        as_attributes = sum(name.startswith("adjustment_file:") for name in file["first"].attrs)
        assert (as_attributes, len(file)) == ((0, 3) if layout == "datasets" else (1, 2))
    table.unlink()
    monkeypatch.setattr(cache, "_by_digest", {})
    monkeypatch.setattr(cache, "_latest", [])
    with hdf5.File(tmp_path / "calc.hdf5") as file:
        gsim = file["second"].branches[1].gsim
    assert gsim.table_file is not tree.branches[1].gsim.table_file
    assert (gsim.realization, gsim.table_file.data) == (2, data)
