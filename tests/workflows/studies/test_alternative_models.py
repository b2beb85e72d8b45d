"""`convert` with several weighted models of one region."""

import numpy as np
import pytest

from oq_nonergodic import InputError, TableOptions, convert, convert_study, read_hazard, read_table
from oq_nonergodic.engine.converting import limits
from oq_nonergodic.engine.converting.ini import settings_in
from oq_nonergodic.hazard.result import reported_mean
from tests.helpers import ACTIVE, STABLE, largest_difference, run_plain, write_job
from tests.workflows.studies.test_rebuilding import NEAR, tables
from tests.workflows.test_converting import FRENCH, french_job

MODELS = [("france", 0.63), ("site", 0.37)]
SOURCES = {ACTIVE: ["point"], STABLE: ["simple"]}


def options(realizations):
    return TableOptions(realizations, spacing=0.5, known_site_term=(0.1, 0.2), sigma=0.6)


def mean_of(job, models, folder, realizations=100, **keywords):
    hazard = read_hazard(run_plain(convert(job, models, folder, options(realizations), **keywords)))
    return np.array([hazard.mean, reported_mean(hazard)]), len(hazard.weights)


@pytest.mark.slow
@pytest.mark.parametrize("marginal", [False, True])
def test_the_mean_is_the_weighted_mean_of_separate_jobs(tmp_path, marginal):
    job, out = (
        french_job(tmp_path / "original", SOURCES, max_potential_paths=1, **NEAR),
        tmp_path / "out",
    )
    apart = [mean_of(job, model, out, marginal=marginal)[0] for model, _ in MODELS]
    together, paths = mean_of(job, MODELS, out, marginal=marginal)
    assert paths == (2 if marginal else 100)
    assert largest_difference(apart[0][0], apart[1][0], 1e-4) > 0.2
    # Each model has only its share of the realizations. The marginal branches have no such error.
    tolerance = 1e-5 if marginal else 0.02
    expected = 0.63 * apart[0] + 0.37 * apart[1]
    assert largest_difference(together[0], expected[0], 1e-4) < tolerance
    assert largest_difference(together[1], expected[1], 1e-4) < 1e-4  # nor has the exact mean


@pytest.mark.slow
def test_a_sampled_job_with_one_gsim_gets_a_tree_and_a_study(tmp_path):
    job = write_job(
        tmp_path / "original", ["point"], gsim=FRENCH, number_of_logic_tree_samples=5, **NEAR
    )
    converted = convert(job, [("france", 0.99), ("site", 0.01)], tmp_path / "out", options(4))
    assert settings_in(converted.read_text())["number_of_logic_tree_samples"] == "100"
    assert "table_site.hdf5 (weight 0.01)" in converted.with_name("conversion.txt").read_text()
    hazard = read_hazard(run_plain(converted))
    weights = read_table(converted.with_name("table_site.hdf5")).weights
    np.testing.assert_allclose(np.bincount(hazard.realization, hazard.weights), weights, atol=1e-6)
    again = convert_study(converted.with_name("study.toml"), tmp_path / "again")
    assert tables(again.parent) == tables(converted.parent)


def test_more_branches_than_a_tree_can_list_are_refused_first(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BRANCHES", 1)
    with pytest.raises(InputError, match="2 models need 2 branches, and the engine takes 1"):
        convert(french_job(tmp_path), [("lost", 0.5), ("site", 0.5)], tmp_path / "out")
