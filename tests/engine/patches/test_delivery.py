"""Tasks name a table by its checksum, and a worker that inherits nothing reads it once."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from openquake.baselib import parallel
from openquake.commonlib import datastore

from oq_nonergodic.engine.gsim import cache
from oq_nonergodic.engine.workers import delivery
from oq_nonergodic.engine.workers.pool import Pool
from oq_nonergodic.errors import MachineError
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
    f'<rake>0</rake><hypocenter lon="6.1" lat="43.7" depth="8"/>{planes((6.1, 43.6, 6.1, 43.8, 3, 13))}'
    "</singlePlaneRupture></nrml>"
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
_reads = []


def count_reads():
    fetch = cache._fetch
    cache._fetch = lambda file: _reads.append(file.digest) or fetch(file)


def reads():
    return len(_reads)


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


@pytest.mark.slow
def test_no_task_carries_the_table_and_a_spawned_worker_reads_it_once(tmp_path, monkeypatch):
    """The expected results are those of the same jobs in one process, where nothing travels."""
    jobs = {name: write_case(tmp_path / name, **JOBS[name][1]) for name in JOBS}
    expected = {name: result(run_plain(jobs[name]), JOBS[name][0]) for name in JOBS}
    assert (tmp_path / "scenario" / "t.hdf5").stat().st_size > 4e6
    pool, sizes = Pool("spawn", 1, count_reads), {}

    def submit(starmap, function, arguments, monitor):
        size = len(pickle.dumps((arguments, monitor)))
        sizes[function.__name__] = max(size, sizes.get(function.__name__, 0))
        pool.apply_async(parallel.safely_call, (function, arguments, starmap.task_no, monitor))

    monkeypatch.setenv("OQ_DISTRIBUTE", "processpool")
    monkeypatch.setattr(parallel.Starmap, "pool", pool, raising=False)
    monkeypatch.setattr(parallel.Starmap, "shutdown", lambda: None)  # one worker for all the jobs
    monkeypatch.setitem(parallel.submit, "processpool", submit)
    try:
        run_plain(jobs["many sites"], calculation_mode="preclassical")
        assert "preclassical" in sizes and pool.apply(reads, ()) == 0
        for name, job in jobs.items():
            path = run_plain(job)
            assert expected[name].any()
            # Single precision, summed in another order.
            np.testing.assert_allclose(result(path, JOBS[name][0]), expected[name], rtol=1e-5)
            assert not list(path.parent.glob("*_tables"))
        assert pool.apply(reads, ()) == 1
    finally:
        pool.terminate()
        pool.join()
    print(sizes)
    assert max(sizes.values()) < 200_000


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
    with pytest.raises(MachineError, match=f"needs t.hdf5, .*{fault}.*folder of the job's datastore"):
        compute(gsim, context())
