"""`convert` on a job that has the engine's own amplification functions."""

import h5py
import pytest

from oq_nonergodic import InputError, TableOptions, convert, convert_study, notices, read_hazard
from oq_nonergodic.engine.converting.ini import settings_in
from oq_nonergodic.engine.jobs import run_notices
from tests.helpers import ACTIVE, STABLE, largest_difference, run_plain, write_job, write_tree
from tests.workflows.studies.test_rebuilding import TERMS, edit, tables

FUNCTIONS = """#,,,vs30_ref=760
ampcode,level,PGA,sigma_PGA
A,0.0001,2.0,0.2
A,0.1,1.7,0.2
A,5,0.9,0.2
B,0.0001,1.2,0.3
B,5,1.1,0.3
"""
SETTINGS = {
    "sites": None,
    "site_model_file": "sites.csv",
    "reference_vs30_value": 760,
    "intensity_measure_types_and_levels": '{"PGA": logscale(1e-5, 8, 300)}',
    "amplification_csv": "functions.csv",
    "amplification_method": "convolution",
    "vs30_tolerance": -1,
    "soil_intensities": "0.01 0.03 0.1 0.3",
}


@pytest.fixture
def job(tmp_path):
    job = write_job(tmp_path / "original", {ACTIVE: ["point"], STABLE: ["simple"]}, **SETTINGS)
    write_tree(job.parent, dict.fromkeys((ACTIVE, STABLE), (("BooreEtAl2014", 1),)))
    job.with_name("functions.csv").write_text(FUNCTIONS)
    job.with_name("sites.csv").write_text(
        "lon,lat,vs30,ampcode\n5.77,43.67,760,B\n5.8,43.7,760,A\n"
    )
    return job


@pytest.mark.slow
def test_it_becomes_the_site_terms_and_gives_the_engines_soil_curves(job, tmp_path):
    converted = convert(job, "site", tmp_path / "out", TableOptions(2, sigma="backbone"))
    assert not {*SETTINGS} & {*settings_in(converted.read_text())} - {*list(SETTINGS)[:4]}
    assert converted.with_name("job_ergodic.ini").read_text() == job.read_text()
    assert "amplification_csv is removed" in converted.with_name("conversion.txt").read_text()
    ours, engines = (read_hazard(run_plain(one)).mean for one in (converted, job))
    # The engine convolves probabilities over its 300 levels on rock, and not rates.
    assert ours.shape[-1] == 4 and largest_difference(ours, engines, 1e-5) < 0.005
    study = converted.with_name("study.toml")
    edit(study, '^site_terms = ""', 'site_terms = "functions.csv"')  # which says the same
    again = convert_study(study, tmp_path / "again")
    assert tables(again.parent) == tables(converted.parent)
    assert again.read_text() == converted.read_text()


def test_no_region_may_be_left_on_rock(job, tmp_path):
    with pytest.raises(InputError, match=f"would not apply in {STABLE}"):
        convert(job, "site", tmp_path / "out", regions=ACTIVE)


@pytest.mark.parametrize(
    "text", ["period,mean,sd,aleatory_sd\nPGA,0.3,0.2,0.1\n", "#,vs30_ref=760\nampcode,PGA\nA,2\n"]
)
def test_another_site_response_beside_it_is_refused(job, tmp_path, text):
    (terms := tmp_path / "terms.csv").write_text(text)
    with pytest.raises(InputError, match="the site would count twice"):
        convert(job, "site", tmp_path / "out", TableOptions(4, site_terms=terms))


@pytest.mark.slow
def test_plain_terms_leave_it_to_the_engine_and_the_run_warns(job, tmp_path):
    (terms := tmp_path / "terms.csv").write_text(TERMS)
    options = TableOptions(2, site_terms=terms, sigma=0.5)
    with pytest.raises(InputError, match="as the whole site effect, so the site would count twice"):
        convert(job, "site", tmp_path / "out", options)
    terms.write_text("period,mean,sd\n0,0,0.2\n10,0,0.2\n")
    converted = convert(job, "site", tmp_path / "out", options)
    assert "amplification_csv" in settings_in(converted.read_text())
    with h5py.File(run_plain(converted)) as datastore:
        assert notices.has(run_notices.recorded(datastore), "site-response-twice")
