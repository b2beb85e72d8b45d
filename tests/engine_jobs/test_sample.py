"""A sample of the engine's own jobs after `convert --model null`. `make engine-jobs` runs all."""

import shutil

import pytest

from oq_nonergodic import convert
from tests.engine_jobs.compare import TOLERANCE, curves_of, installed_jobs, misfit
from tests.helpers import run_plain

SAMPLE = {
    "classical/case_06": "site labels",
    "classical/case_18": "tables of medians beside the tree",
    "classical/case_27": "mutually exclusive sources",
    "classical/case_32": "no Vs30",
    "classical/case_34": "average spectral acceleration",
    "classical/case_55": "amplification",
    "classical/case_65": "a multi-fault source",
    "classical/case_72": "a mixture of medians",
    "logictree/case_17": "a sampled tree",
    "logictree/case_19": "several regions",
    "logictree/case_39": "weights by IMT, and files inside the engine",
    "disagg/case_2": "disaggregation",
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SAMPLE)
def test_the_null_model_gives_the_jobs_own_curves(tmp_path, name):
    original = shutil.copytree(installed_jobs() / name, tmp_path / "original")
    expected = curves_of(run_plain(original / "job.ini", export_dir=tmp_path))
    job = convert(original / "job.ini", "null", tmp_path / "converted")
    shutil.rmtree(original)
    assert expected and misfit(curves_of(run_plain(job, export_dir=tmp_path)), expected) < TOLERANCE
