"""A worker that is spawned, and so inherits no patch, applies those that its tasks need."""

import numpy as np
import pytest

from oq_nonergodic.engine.installation import cases
from tests.helpers import command, latest_datastore

#: An open HDF5 file keeps the workers from being forked.
PROGRAM = """
import sys, h5py
from tests.helpers import run_engine
with h5py.File(sys.argv[1] + ".hdf5", "w"):
    run_engine(sys.argv[1])
"""


@pytest.mark.slow
def test_spawned_workers_give_the_closed_forms_on_the_fast_path(tmp_path, request):
    """Both regions get both ruptures, so that there are two tasks, each with two results."""
    case = cases.all_cases()[1]
    job = case.write(tmp_path / "job")
    model = job.with_name("sources.xml")
    point, fault = (one.replace(' id="', ' id="other_') for one in (cases._POINT, cases._FAULT))
    text = model.read_text().replace(cases._POINT, cases._POINT + fault)
    model.write_text(text.replace(cases._FAULT, cases._FAULT + point))
    workers = {"OQ_DISTRIBUTE": "processpool", "OQ_NUM_CORES": "2"}
    command("python", "-c", PROGRAM, job, cwd=request.config.rootpath, **workers)
    found = {one.quantity: one for one in case.comparisons(latest_datastore())}
    for one in found["annual rates"], found[cases.ERGODIC]:
        np.testing.assert_allclose(one.computed, 2 * one.expected, rtol=1e-3, atol=1e-7)
