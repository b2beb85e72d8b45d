"""A risk job that reads our fields from a file gives their events the right rates, or stops."""

from pathlib import Path
from types import SimpleNamespace

import h5py
import pytest
from openquake.calculators.export import export
from openquake.commonlib import datastore

from oq_nonergodic import InputError
from oq_nonergodic.engine import patches
from oq_nonergodic.engine.patches import catalogue
from tests.engine.simulations.jobs import BACKBONE, RISK, risk_job, simulation, stored_pga
from tests.helpers import ACTIVE, our_branch, run_plain, write_tree

HAZARD = RISK | {"calculation_mode": "event_based"}


def exported_fields(job):
    with datastore.read(str(run_plain(job))) as store:
        store.export_dir = str(job.parent)
        (path,) = export(("gmf_data", "hdf5"), store)
    return Path(path).name


def test_the_years_of_all_the_paths_count(tmp_path):
    """The loss ratio is half the PGA, each asset is worth 1,000, and 4 paths have 20,000 years."""
    fields = exported_fields(simulation(tmp_path, HAZARD, 4))
    with pytest.raises(InputError, match="80,000 years.*for 20,000.*4 times the right ones"):
        run_plain(risk_job(tmp_path, gmfs_file=fields))
    remedy = {"investigation_time": None, "ses_per_logic_tree_path": None}
    done = run_plain(risk_job(tmp_path, gmfs_file=fields, risk_investigation_time=1, **remedy))
    with h5py.File(tmp_path / fields) as file, h5py.File(done) as losses:
        pga = stored_pga(file)
        expected = 500 * pga[pga >= 0.002].clip(max=2).sum() / 80_000
        assert losses["aggrisk/loss"][:].sum() == pytest.approx(expected, rel=1e-3)


def test_unequal_weights_are_refused_and_ergodic_fields_left_to_the_engine(tmp_path):
    job = simulation(tmp_path, HAZARD, 2)
    write_tree(tmp_path, {ACTIVE: [(our_branch(0), 0.9), (our_branch(1), 0.1)]})
    with pytest.raises(InputError, match="unequal weights.*--hc"):
        run_plain(risk_job(tmp_path, gmfs_file=exported_fields(job)))
    write_tree(tmp_path, {ACTIVE: [(BACKBONE, 0.9), ("AkkarEtAlRjb2014", 0.1)]})
    assert run_plain(risk_job(tmp_path, gmfs_file=exported_fields(job))).is_file()


def test_the_years_are_checked_in_an_engine_where_no_job_is(tmp_path, monkeypatch):
    """Such a job builds no branch, so no branch can refuse it."""
    from openquake.calculators.base import BaseCalculator

    fields = exported_fields(simulation(tmp_path, HAZARD, 2))
    monkeypatch.setattr(BaseCalculator, "__init__", BaseCalculator.__init__.__wrapped__)
    monkeypatch.setattr(patches, "fault", lambda feature: feature is catalogue.JOB_CHECK)
    with pytest.raises(InputError, match="40,000 years.*for 20,000"):
        run_plain(risk_job(tmp_path, gmfs_file=fields))


def test_fields_that_cannot_be_examined_run_with_a_warning(tmp_path, monkeypatch, caplog):
    from oq_nonergodic.engine.wrappers import jobs

    monkeypatch.setattr(h5py, "File", None)
    jobs._check_imported_fields(SimpleNamespace(inputs={"gmfs": [tmp_path / "fields.hdf5"]}))
    assert [record.notice.code for record in caplog.records] == ["fields-not-examined"]
