"""A datastore is opened once, and then gives all that a report needs."""

import shutil

import h5py
import numpy as np
import pytest

from oq_nonergodic import logic_tree, read_hazard, write_report
from oq_nonergodic.engine.datastore import comparison, datastores
from oq_nonergodic.engine.datastore.reading import open_alternatives
from oq_nonergodic.hazard.contributions import adds_up
from tests.helpers import make_table, ramp, run_stock, write_job


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """A calculation on the stock path, which gives no ergodic curves."""
    folder = tmp_path_factory.mktemp("job")
    logic_tree(make_table(folder / "t.hdf5", ramp, 2), folder / "tree.xml")
    return run_stock(write_job(folder, ["point"]))


def test_a_report_opens_its_datastore_once(store, tmp_path, monkeypatch):
    paths, opened = [], datastores.opened
    monkeypatch.setattr(datastores, "opened", lambda path: paths.append(path) or opened(path))
    monkeypatch.setattr("oq_nonergodic.report.page.write_page", lambda *_: None)
    write_report(store, tmp_path, ergodic=False)
    hazard = read_hazard(tmp_path)
    assert paths == [store] and hazard.ruptures and hazard.contributions is not None


def test_it_needs_its_file_no_longer_and_leaves_the_workers_free_to_fork(
    store, tmp_path, monkeypatch
):
    def open_files():
        return h5py.h5f.get_obj_count(types=h5py.h5f.OBJ_FILE)

    before, during, run_job = open_files(), [], comparison.run_job
    monkeypatch.setattr(
        comparison,
        "run_job",
        lambda *job, **how: during.append(open_files()) or run_job(*job, **how),
    )
    (calculation,), _ = open_alternatives(shutil.copy(store, tmp_path))
    (tmp_path / store.name).unlink()
    hazard, notes = calculation.completed(with_ergodic=True)
    assert not notes and len(during) == 1 and during[0] <= before
    for curve, rates in (("mean", hazard.mean), ("ergodic", hazard.ergodic)):
        assert adds_up(hazard.contributions, curve, hazard.levels, rates)[rates > 1e-6].all()


def test_a_caller_gets_the_weights_and_backbones_of_the_source_groups(store):
    hazard = read_hazard(store)
    (table,), (paths, label_of_site) = hazard.tables, hazard.columns
    np.testing.assert_allclose(hazard.group_weights, np.ones((1, 1, 1, len(hazard.imts))))
    assert hazard.group_backbones[0, 0, table.digest].text == table.table.backbone
    assert len(paths.gsims[0]) == 2 and label_of_site.tolist() == [0]
