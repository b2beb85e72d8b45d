"""The engine's conditional spectra, with our branches."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from openquake.commonlib import datastore
from openquake.hazardlib import valid
from openquake.hazardlib.cross_correlation import BakerJayaram2008
from openquake.hazardlib.imt import from_string
from openquake.qa_tests_data import conditional_spectrum
from scipy.special import ndtr

import oq_nonergodic
from oq_nonergodic import InputError
from tests.engine.datastore import jobs
from tests.engine.datastore.test_weights import with_labels
from tests.helpers import (
    ACTIVE,
    STABLE,
    characteristic,
    command,
    compute,
    context,
    latest_datastore,
    make_table,
    our_branch,
    planes,
    run_plain,
    write_job,
    write_tree,
)

pytestmark = pytest.mark.slow

IMTS, REFERENCE = ("PGA", "SA(0.2)", "SA(1.0)"), 1
SITE, BACKBONE, SIGMA = (5.75, 43.75, 760.0), "BooreEtAl2014", 0.45
SHIFTS = np.array([-0.9, -0.2, 0.3, 1.1])
#: Each region has one rupture of M 7, whose closest point is on this meridian, and this rate.
RUPTURES = {ACTIVE: (6.25, 0.02), STABLE: (5.0, 0.05)}
SETTINGS = {
    "postproc_func": "conditional_spectrum.main",
    "cross_correlation": "BakerJayaram2008",
    "imt_ref": IMTS[REFERENCE],
    "poes": 0.1,
    "investigation_time": 50,
    "truncation_level": 99,
}


def adjustment(lon, lat, k, mag):
    return SHIFTS[k] * (1 + 0.4 * (lon - SITE[0]))


def write(folder, branches, regions=(ACTIVE,), **changes):
    make_table(folder / "t.hdf5", adjustment, len(SHIFTS), [SITE], IMTS, SIGMA, BACKBONE)
    write_tree(
        folder, {key: [(our_branch(k), 1 / len(branches)) for k in branches] for key in regions}
    )
    sources = {}
    for number, region in enumerate(regions):
        lon, rate = RUPTURES[region]
        source = characteristic(planes((lon, 43.5, lon, 44.0, 0, 15)), f"fault{number}")
        sources[region] = [source.replace("0.001", str(rate))]
    levels = ", ".join(f'"{imt}": logscale(0.005, 5, 20)' for imt in IMTS)
    place = {"sites": f"{SITE[0]} {SITE[1]}", "reference_vs30_value": SITE[2]}
    settings = SETTINGS | place | {"intensity_measure_types_and_levels": f"{{{levels}}}"}
    return write_job(folder, sources, **settings | changes)


def read(path):
    """Return the first site's conditioning motion, spectrum, and spectra by path, at one poe."""
    with datastore.read(str(path)) as store:
        motion = store["hmaps-stats"][0, 0, list(store["oqparam"].imtls).index("SA(0.2)"), 0]
        return motion, store["cs-stats"].array[0, 0, 0], store["cs-rlzs"].array[0, 0]


def closed_form(motion, regions, realizations):
    """Return the median and ln sd of a mixture of conditional normals, with axes (IMT, 2)."""
    reference = from_string(IMTS[REFERENCE])
    rho = np.array([BakerJayaram2008().get_correlation(reference, from_string(i)) for i in IMTS])
    weights, means = [], []
    for lon, rate in (RUPTURES[region] for region in regions):
        rjb = 6371 * np.arcsin(np.cos(np.radians(SITE[1])) * np.sin(np.radians(abs(lon - SITE[0]))))
        rupture = context(SITE, mag=7.0, rjb=rjb)
        ergodic = np.array([compute(valid.gsim(BACKBONE), rupture, imt)[0, 0] for imt in IMTS])
        for k in realizations:
            median = ergodic + adjustment(lon, SITE[1], k, 7)
            epsilon = (np.log(motion) - median[REFERENCE]) / SIGMA
            weights.append(rate * ndtr(-epsilon))
            means.append(median + rho * epsilon * SIGMA)
    mean = np.average(means, 0, weights)
    variance = SIGMA**2 * (1 - rho**2) + np.average((means - mean) ** 2, 0, weights)
    return np.column_stack([np.exp(mean), np.sqrt(variance)])


def assert_closed_form(path, regions):
    motion, spectrum, by_path = read(path)
    # The engine's planes are flat and its coordinates single, which moves Rjb by some 10 m.
    close = {"rtol": 2e-3, "atol": 1e-6}
    np.testing.assert_allclose(spectrum, closed_form(motion, regions, range(4)), **close)
    expected = [closed_form(motion, regions, [k]) for k in range(4)]
    np.testing.assert_allclose(by_path, expected, **close)
    return spectrum


@pytest.mark.parametrize("regions", [(ACTIVE,), (ACTIVE, STABLE)])
@pytest.mark.parametrize("branches", [range(4), ["all"]])
def test_the_spectrum_is_the_closed_form_on_each_path_and_over_all(tmp_path, branches, regions):
    assert_closed_form(run_plain(write(tmp_path, branches, regions)), regions)


def test_run_exports_the_spectrum(tmp_path):
    _, path = jobs.run(write(tmp_path, ["all"], use_rates="true"))
    (export,) = (tmp_path / "out").glob("conditional-spectrum-0*.csv")
    exported = pd.read_csv(export, skiprows=1)[["mea", "std"]]
    np.testing.assert_allclose(exported, assert_closed_form(path, [ACTIVE]), rtol=1e-5)


def test_plain_oq_with_its_workers_gives_the_same(tmp_path):
    command("oq", "run", write(tmp_path, ["all"], RUPTURES), OQ_DISTRIBUTE="processpool")
    assert_closed_form(latest_datastore(), RUPTURES)


@pytest.fixture
def engines_job(tmp_path):
    return (
        shutil.copytree(Path(*conditional_spectrum.__path__, "case_3"), tmp_path / "job")
        / "job.ini"
    )


def test_the_null_model_gives_the_ergodic_jobs_spectra(engines_job, tmp_path):
    converted = read(run_plain(oq_nonergodic.convert(engines_job, "null", tmp_path / "null")))
    for ours, engines in zip(converted, read(run_plain(engines_job)), strict=True):
        np.testing.assert_allclose(ours, engines, rtol=1e-3)  # the fast path's curves, within 0.1%


def test_a_converted_jobs_spectrum_passes_through_its_hazard(engines_job, tmp_path):
    options = oq_nonergodic.TableOptions(realizations=5)
    job = oq_nonergodic.convert(engines_job, "france", tmp_path / "france", options)
    motion, spectrum, by_path = read(run_plain(job))
    np.testing.assert_allclose(spectrum[-1], [motion, 0], rtol=1e-5, atol=1e-5)
    assert len(by_path) == 30 and (spectrum[:-1, 1] > 0.1).all()


@pytest.mark.parametrize("levels", ["logscale(0.005, 0.2, 10)", "logscale(3, 9, 10)"])
def test_levels_that_miss_the_poe_are_refused(tmp_path, levels):
    by_imt = ", ".join(f'"{imt}": {levels}' for imt in IMTS)
    with pytest.raises(InputError, match="does not reach every one of the poes"):
        run_plain(write(tmp_path, ["all"], intensity_measure_types_and_levels=f"{{{by_imt}}}"))


@pytest.mark.parametrize("imt", ["SA(0.2)", "SA(1.0)"])
def test_weights_by_imt_are_refused(tmp_path, imt):
    job, tree = write(tmp_path, [0, 3]), tmp_path / "tree.xml"
    first, second, rest = tree.read_text().split("</uncertaintyWeight>")
    own = f'</uncertaintyWeight><uncertaintyWeight imt="{imt}">{{}}</uncertaintyWeight>'
    tree.write_text(first + own.format(0.9) + second + own.format(0.1) + rest)
    with pytest.raises(InputError, match="ignore weights by IMT"):
        run_plain(job)


@with_labels
def test_site_labels_are_refused(tmp_path):
    tree = {ACTIVE: jobs.weighted(jobs.table(tmp_path), [0.2, 0.3, 0.5])}
    settings = SETTINGS | {"imt_ref": "PGA", "quantiles": None}
    with pytest.raises(InputError, match="ignore site_labels"):
        jobs.run(jobs.job(tmp_path, {"Default": tree, "Soft": tree}, (0, 1), **settings))
