"""The report's disaggregation, against the engine's own, and on every kind of logic tree."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from openquake import qa_tests_data
from openquake.baselib import __version__ as engine_version
from openquake.commonlib import datastore

from oq_nonergodic import TableOptions, convert, read_hazard
from oq_nonergodic.engine.datastore import calculation
from oq_nonergodic.geometry import destination
from oq_nonergodic.hazard import contributions as bins
from oq_nonergodic.hazard.curves import summarize
from oq_nonergodic.hazard.disaggregation.splits import disaggregate
from oq_nonergodic.hazard.disaggregation.steps import steps_to_the_mean
from oq_nonergodic.hazard.result import reported_mean
from tests.engine.datastore import jobs
from tests.engine.datastore.jobs import BACKBONE, OTHER, THIRD, weighted
from tests.helpers import (
    ACTIVE,
    STABLE,
    around,
    our_branch,
    run_engine,
    run_stock,
    unavailable,
    write_job,
    write_tree,
)
from tests.report.study.helpers import split_up

pytestmark = pytest.mark.slow
SITE = jobs.SITES[0]
SETTINGS = {
    "reference_vs30_value": SITE[2],
    "intensity_measure_types_and_levels": '{"PGA": logscale(1e-3, 3, 25)}',
    "truncation_level": 5,
}
SOURCES = {ACTIVE: ["area", "point"], STABLE: ["simple"]}


def engines_own(folder, tree, motion, **changes):
    """Return the engine's mean rates by its outputs' names, from its stock disaggregation."""
    settings = SETTINGS | {
        "calculation_mode": "disaggregation",
        "intensity_measure_types_and_levels": None,
        "iml_disagg": {"PGA": float(motion)},
        "num_rlzs_disagg": 0,
    }
    job = write_job(folder, SOURCES, "disaggregation.ini", **settings | changes)
    write_tree(folder, tree)
    with datastore.read(str(run_stock(job))) as store:
        weights = store["weights"][:][store["best_rlzs"][0]]
        return {
            name: (-np.log1p(-values[0].astype(float)) @ weights)[..., 0, 0]
            for name, values in store["disagg-rlzs"].items()
        }


@pytest.fixture(scope="module")
def two_regions(tmp_path_factory):
    """Two backbones by six realizations in one region, and two other GSIMs in the other."""
    folder, stable = tmp_path_factory.mktemp("two_regions"), [(OTHER, 0.4), (THIRD, 0.6)]
    jobs.table(folder, realizations=6, sites=[SITE])
    backbones = [(BACKBONE, 0.7), (OTHER, 0.3)]
    ours = [(around(name, k), weight / 6) for name, weight in backbones for k in range(6)]
    trees = {"mean": {ACTIVE: ours, STABLE: stable}, "ergodic": {ACTIVE: backbones, STABLE: stable}}
    write_tree(folder, trees["mean"])
    return folder, trees, run_engine(write_job(folder, SOURCES, **SETTINGS))


@pytest.mark.parametrize("curve", ["ergodic", "mean"])
def test_it_is_the_engines_disaggregation(two_regions, curve):
    folder, trees, store = two_regions
    ours = split_up(store)[1].splits[0, "PGA", 2475.0][curve]
    mag, dist, eps = np.arange(5.0, 7.01, 0.1), np.arange(0, 126.0), np.linspace(-5, 5, 51)
    edges = {
        "mag": (mag - 0.05).round(2).tolist(),
        "dist": dist.tolist(),
        "eps": eps.round(2).tolist(),
    }
    outputs = {"disagg_outputs": "Mag_Dist_Eps Lon_Lat", "epsilon_star": "true"}
    outputs["coordinate_bin_width"] = 1  # four bins that meet at the site
    theirs = engines_own(folder, trees[curve], ours.motion, disagg_bin_edges=edges, **outputs)
    shares = theirs["Mag_Dist_Eps"] / theirs["Mag_Dist_Eps"].sum()
    middles = mag[:-1], dist[:-1] + 0.5, eps[:-1] + 0.1
    at = [axis.ravel() for axis in np.meshgrid(*middles, indexing="ij")]

    # The engine's bins are 1 km and 0.2 sigma wide, and its magnitudes exact.
    for values, (name, error) in zip(
        at, {"magnitude": 0.002, "distance": 0.1, "epsilon": 0.01}.items(), strict=True
    ):
        assert ours.means[name] == pytest.approx(values @ shares.ravel(), abs=error)
    in_our_bins, _, _ = np.histogram2d(
        at[0].round(2), at[1], (bins.MAGNITUDES, bins.DISTANCES), weights=shares.ravel()
    )
    assert (in_our_bins > 0.01).sum() > 8
    np.testing.assert_allclose(ours.by_scenario, in_our_bins, atol=1e-3)
    lon, lat = destination(*SITE[:2], 10.0, bins.AZIMUTHS[:-1] + 7.5)
    quadrants, _, _ = np.histogram2d(
        lon, lat, ([3, SITE[0], 8], [42, SITE[1], 46]), weights=ours.by_place.sum(axis=0)
    )
    # A parallel bends away from the great circle that heads east.
    np.testing.assert_allclose(quadrants, theirs["Lon_Lat"] / theirs["Lon_Lat"].sum(), atol=5e-3)


def test_a_sample_of_the_ruptures_gives_the_shares_of_all(two_regions, monkeypatch):
    whole = split_up(two_regions[2])[1]
    with datastore.read(str(two_regions[2])) as store:
        assert len(store["rup/mag"]) > 2400
    monkeypatch.setattr(calculation, "SAMPLE_SIZES", (3, 1600))  # the first cannot add up
    sampled = split_up(two_regions[2])[1]
    for part, expected in zip(sampled, whole, strict=True):
        assert not np.array_equal(part.by_scenario, expected.by_scenario)
        np.testing.assert_allclose(part.by_scenario, expected.by_scenario, atol=3e-3)


def test_sums_that_miss_a_curve_are_not_shown(two_regions):
    hazard, _ = split_up(two_regions[2])
    wrong = hazard.ergodic * np.where(hazard.ergodic < 5e-4, 1.06, 1)
    hazard = replace(hazard, ergodic=wrong)
    found = disaggregate(hazard, summarize(hazard, (100.0, 10_000.0)).motions)
    assert list(found.splits) == [(0, "PGA", 100.0)]
    assert "no disaggregation of PGA at 10,000 years at site 0" in found.gaps[0]


def one_region(branches):
    return {"Default": {ACTIVE: branches}}


def assert_adds_up(store, with_steps=True):
    """The engine's curves are the reference: the sums are made without them."""
    hazard, found = split_up(store, with_ergodic=True)
    assert not found.gaps and len(found.splits) == len(hazard.sites) * len(hazard.imts)
    for curve, rates in (("ergodic", hazard.ergodic), ("mean", reported_mean(hazard))):
        ln_total = np.log(hazard.contributions.total(curve) + 1e-30)
        for site, imt in np.ndindex(rates.shape[:2]):
            levels = np.log(hazard.levels[imt]), hazard.contributions.ln_levels[imt]
            ours, counted = np.exp(np.interp(*levels, ln_total[site, imt])), rates[site, imt] > 1e-5
            # That is the error of interpolating over 0.1 ln units, at a sigma of 0.5.
            np.testing.assert_allclose(ours[counted], rates[site, imt, counted], rtol=6e-3)
    steps = steps_to_the_mean(hazard, found)
    assert steps.rows.empty != with_steps
    return steps


MIXTURE = "\n[NonErgodicGMPE.mixture_model]\nfactors = [0.8, 1.2]\nweights = [0.5, 0.5]"
AVERAGE = (
    f"{our_branch(1)}\n[NonErgodicGMPE.gmpe.AvgGMPE.a.{BACKBONE}]\nweight = 0.3\n"
    f"[NonErgodicGMPE.gmpe.AvgGMPE.b.{OTHER}]\nweight = 0.7"
)
TREES = {
    "weights by IMT": lambda ours: (
        one_region(weighted([*ours[:3], OTHER], [0.2, 0.3, 0.4, 0.1], sa=[0.5, 0, 0.1, 0.4])),
        {},
    ),
    "sampled": lambda ours: (
        {"Default": {ACTIVE: [(one, 1 / 8) for one in ours], STABLE: [(OTHER, 0.3), (THIRD, 0.7)]}},
        {"number_of_logic_tree_samples": 11, "oversampling": "tolerate"},
    ),
    "marginal, mixed and averaged": lambda ours: (
        one_region([(our_branch("marginal"), 0.4), (ours[0] + MIXTURE, 0.3), (AVERAGE, 0.3)]),
        {},
    ),
    "geometric mean, truncated": lambda ours: (
        one_region([*((one, 0.1) for one in ours), ("ChiouYoungs2008", 0.2)]),
        {"horiz_comp_to_geom_mean": "true", "truncation_level": 3, "minimum_distance": 15},
    ),
}


@pytest.mark.parametrize("case", TREES)
def test_it_covers_the_whole_tree(tmp_path, case):
    trees, changes = TREES[case](jobs.table(tmp_path, realizations=8))
    job = jobs.job(tmp_path, trees, **changes)
    assert_adds_up(run_engine(job))


@pytest.mark.skipif(engine_version.startswith("3.23"), reason="3.23 has no labels")
def test_each_site_takes_its_labels_tree(tmp_path):
    ours, others = jobs.table(tmp_path), jobs.table(tmp_path, "u.hdf5", shift=0.5)
    trees = one_region(weighted(ours, [0.2, 0.3, 0.5]))
    trees["Soft"] = {ACTIVE: weighted([*others[:2], THIRD], [0.6, 0.1, 0.3])}
    assert_adds_up(run_engine(jobs.job(tmp_path, trees, labels=(1, 0))))


def test_ruptures_that_are_not_poissonian(tmp_path):
    write_tree(tmp_path, {ACTIVE: [(one, 1) for one in jobs.table(tmp_path, realizations=6)]})
    job = write_job(tmp_path, ["multi"], **SETTINGS)
    sources = (tmp_path / "sources.xml").read_text()
    (tmp_path / "sources.xml").write_text(sources.replace("0.998 0.002", "0.6 0.4"))
    assert_adds_up(run_engine(job))


def test_french_response_spectra_around_two_backbones(tmp_path):
    """Each backbone scales the realizations by its own sigma."""
    write_tree(tmp_path, {ACTIVE: [("AbrahamsonEtAl2014", 0.6), (OTHER, 0.4)]})
    job = convert(write_job(tmp_path, **SETTINGS), "france", tmp_path / "new", TableOptions(20))
    steps = assert_adds_up(run_engine(job)).rows.set_index("step").factor
    assert steps.sigma < 1 < steps.epistemic and "path" in steps


def test_a_gsim_that_reads_a_flag_of_the_rupture(tmp_path):
    changes = {"gsim": "Bradley2013bChchCBD", "reference_vs30_value": 250}
    hazard, found = split_up(run_engine(write_job(tmp_path, ["simple"], **SETTINGS | changes)))
    assert not found.gaps and hazard.ergodic is None
    assert found.splits[0, "PGA", 2475.0]["mean"].by_scenario[12:14].sum() == pytest.approx(1)


def test_a_wrapped_branch_is_disaggregated_but_has_no_steps(tmp_path):
    jobs.table(tmp_path)
    wrapped = (
        '[ModifiableGMPE]\ngmpe.NonErgodicGMPE.adjustment_file = "t.hdf5"\n'
        "gmpe.NonErgodicGMPE.realization = 1\nset_scale_median_scalar.scaling_factor = 1.5"
    )
    store = run_engine(jobs.job(tmp_path, one_region([(wrapped, 1.0)])))
    assert "inside other GSIMs" in assert_adds_up(store, with_steps=False).gaps[0]


@pytest.mark.parametrize(
    ("case", "reason"),
    [
        ("classical/case_27", "mutually exclusive"),
        ("classical/case_35", "clusters"),
        ("classical/case_55", "amplified"),
    ],
)
def test_the_engines_jobs_that_cannot_be_split_say_why(tmp_path, case, reason):
    path = Path(qa_tests_data.__file__).parent / case
    if not path.is_dir():
        unavailable("the engine's test jobs are not installed")
    store = run_stock(shutil.copytree(path, tmp_path / "job") / "job.ini")
    rates = read_hazard(store).mean[0, 0]
    found = split_up(store, (1 / rates[rates > 0][[0, -1]].prod() ** 0.5,))[1]
    assert not found.splits and reason in found.gaps[0]
