"""A linear lognormal amplification of a real table, against the same site term inside the table.

Both add a normal of the given MEAN and SD to the ln motion, so they have one mean hazard. The table
takes SD as epistemic and the engine as aleatory, so their fractiles differ.
"""

import numpy as np
import pytest

from oq_nonergodic import TableOptions, build_tables, logic_tree, read_hazard
from oq_nonergodic.hazard.curves import summarize
from tests.building.conftest import psa_model  # noqa: F401
from tests.helpers import hazard, latest_datastore, write_job

pytestmark = pytest.mark.slow

SITE, MEAN, SD, SIGMA = (5.7664, 43.6748, 760), 0.4, 0.3, 0.5
SOIL_LEVELS = " ".join(f"{level:.5g}" for level in np.geomspace(0.01, 5, 40))
HEADER = "#,,,,,vs30_ref=760\nampcode,from_mag,from_rrup,level,PGA,sigma_PGA\n"
FILES = {
    "convolution": f"#,,vs30_ref=760\nampcode,PGA,sigma_PGA\nA,{np.exp(MEAN)},{SD}\n",
    "kernel": f"{HEADER}A,4,0,0.01,{np.exp(MEAN)},{SD}\n",
}
#: The engine puts each step of the rock motion at its arithmetic middle. The convolution's steps
#: are 10% wide, on a curve interpolated between levels 0.12 apart. The kernel's 39 steps are each
#: h = 0.24 wide, which adds h^2 / 8 to the ln motion and h^2 / 12 to its variance: about 1.5%.
TOLERANCES = {"convolution": 0.005, "kernel": 0.02}


@pytest.fixture
def motions(psa_model, tmp_path):  # noqa: F811
    def run(known, method=None, marginal=False, sigma=SIGMA, realizations=3, file=None):
        options = TableOptions(realizations, known_site_term=known, max_distance=60, sigma=sigma)
        build_tables(psa_model, [SITE], "PGA", tmp_path / "t.hdf5", options)
        logic_tree(tmp_path / "t.hdf5", tmp_path / "tree.xml", marginal=marginal)
        (tmp_path / "sites.csv").write_text("lon,lat,vs30,ampcode\n{},{},{},A\n".format(*SITE))
        settings = {"sites": None, "reference_vs30_value": None, "site_model_file": "sites.csv"}
        settings |= {"maximum_distance": 60, "truncation_level": 99, "width_of_mfd_bin": 1}
        levels = "logscale(0.005, 5, 30)" if method == "kernel" else "logscale(0.001, 10, 80)"
        settings["intensity_measure_types_and_levels"] = f'{{"PGA": {levels}}}'
        if method:
            (tmp_path / "soil.csv").write_text(file or FILES[method])
            settings |= {"amplification_csv": "soil.csv", "amplification_method": method}
        if method == "convolution":
            settings |= {"soil_intensities": SOIL_LEVELS, "vs30_tolerance": -1}
        return summarize(
            hazard(write_job(tmp_path, ["point"], **settings)), [1e3, 1e4, 1e5]
        ).motions

    return run


def latest_warnings():
    return read_hazard(latest_datastore()).calculations[0]["warnings"]


@pytest.mark.parametrize("method", FILES)
def test_amplifying_gives_the_mean_hazard_of_the_known_site_term(motions, method):
    amplified, known = motions((0, 0), method, marginal=True), motions((MEAN, SD), marginal=True)
    np.testing.assert_allclose(amplified["mean"], known["mean"], rtol=TOLERANCES[method])
    assert (known["mean"] > np.exp(MEAN) * motions((0, 0), marginal=True)["mean"]).all()


@pytest.mark.parametrize("method", FILES)
def test_the_amplifications_sd_joins_sigma_on_every_branch(motions, method):
    amplified, in_sigma = motions((0, 0), method), motions((MEAN, 0), sigma=np.hypot(SIGMA, SD))
    # A job that the engine amplifies has no exact mean, so the realizations' means are compared.
    columns = ["engine_mean", "fractile_5", "fractile_50", "fractile_95"]
    np.testing.assert_allclose(amplified[columns], in_sigma[columns], rtol=TOLERANCES[method])


def test_the_fractiles_of_an_amplified_table_are_narrower(motions):
    amplified = motions((0, 0), "convolution", realizations=180)
    known = motions((MEAN, SD), realizations=180)
    spreads = [np.log(one["fractile_84"] / one["fractile_16"]) / 2 for one in (amplified, known)]
    # Each sd is read from two fractiles of 180 stratified draws, and is good to about 0.02.
    np.testing.assert_allclose(np.hypot(spreads[0], SD), spreads[1], atol=0.04)
    assert (spreads[0] < spreads[1] - 0.04).all()


def test_a_table_that_draws_the_site_term_counts_it_again_under_amplification(motions):
    once = motions((0, 0), "convolution", marginal=True)
    assert not any("counts it twice" in text for text in latest_warnings())
    twice = motions(None, "convolution", marginal=True)
    assert any("counts it twice" in text for text in latest_warnings())
    assert (np.diff(twice["mean"] / once["mean"], prepend=1) > 0).all()


def test_the_kernel_method_reads_only_the_lowest_magnitude_and_distance(motions):
    """This is a fault of the engine's, of which a run warns."""
    rows = "".join(f"A,{mag},{rrup},0.01,5,{SD}\n" for mag, rrup in ((4, 5), (5, 0), (5, 5)))
    by_rupture = motions((0, 0), "kernel", marginal=True, file=FILES["kernel"] + rows)
    assert any("lowest from_mag" in text for text in latest_warnings())
    np.testing.assert_allclose(by_rupture["mean"], motions((0, 0), "kernel", marginal=True)["mean"])
