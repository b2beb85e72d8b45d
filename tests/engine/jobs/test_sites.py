"""A job's sites are the engine's own."""

from oq_nonergodic import read_hazard
from oq_nonergodic.engine.jobs.sites import job_sites
from tests.helpers import (
    SITE_1,
    run_plain,
    write_job,
)


def test_a_jobs_sites_take_their_vs30_as_in_the_calculation(tmp_path):
    (tmp_path / "model.csv").write_text("lon,lat,vs30\n5.77,43.68,400\n6.5,44,900\n")
    job = write_job(tmp_path, ["point"], gsim="SungAbrahamson2020", site_model_file="model.csv")
    assert job_sites(job).tolist() == [[*SITE_1[:2], 400]]
    assert read_hazard(run_plain(job)).sites.vs30.tolist() == [400]
