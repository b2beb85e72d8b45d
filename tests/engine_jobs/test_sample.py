"""A sample of the engine's own jobs after `convert --model null`. `make engine-jobs` runs all."""

import shutil

import pytest

from oq_nonergodic import convert
from tests.engine_jobs.compare import CHILDREN, TOLERANCE, installed_jobs, misfit, run_with_child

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
    "scenario/case_14": "a ModifiableGMPE, and no Vs30",
    "scenario/case_21": "fields conditioned on stations",
    "scenario_damage/case_4/job_haz.ini": "the IMTs of fragility functions, and a child",
    "event_based/case_5": "several regions and source models",
    "event_based_risk/case_01": "a zipped exposure, and loss curves",
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SAMPLE)
def test_the_null_model_gives_the_jobs_own_results(tmp_path, name):
    job = installed_jobs() / (name if name.endswith(".ini") else f"{name}/job.ini")
    original = shutil.copytree(job.parent, tmp_path / "original") / job.name
    converted = convert(original, "null", tmp_path / "converted")
    expected = run_with_child(original, original)
    if original.name not in CHILDREN:
        shutil.rmtree(original.parent)
    assert expected and misfit(run_with_child(converted, original), expected) < TOLERANCE
