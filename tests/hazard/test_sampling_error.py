"""The sampling error, against the scatter of real seeds and a mean in closed form."""

import re
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

from oq_nonergodic import Hazard, TableOptions, build_tables, run
from oq_nonergodic.hazard.curve_notices import note_on_sampling
from oq_nonergodic.hazard.curves import motions, summarize
from oq_nonergodic.hazard.stratification import stratify
from oq_nonergodic.tables.lookup import look_up_points
from oq_nonergodic.tables.origin import Origin
from oq_nonergodic.tables.sites import make_sites
from tests.building.conftest import psa_model  # noqa: F401
from tests.helpers import (
    ACTIVE,
    SITE_1,
    STABLE,
    around,
    hazard,
    make_table,
    our_branch,
    ramp,
    write_job,
    write_tree,
)

YEARS = 10.0 ** np.arange(2, 8)
LEVELS = np.geomspace(1e-3, 50, 36)
#: Six sources, the rarer the stronger. Their adjustments share one term, and each has its own.
RATES, MEDIANS = np.geomspace(0.1, 3e-4, 6), np.linspace(-5.5, -2, 6)
SIGMA, SHARED_SD, OWN_SD = 0.45, 0.5, 0.3
#: The aim: the estimate is within this factor of the truth.
FACTOR = 1.5
#: Stratified, and with deviations that add up to zero, as in response spectra and paths.
CENTRED = "centred"
NEAR = {"max_distance": 80}


def curves(medians, sigma):
    return RATES @ ndtr((medians[..., None] - np.log(LEVELS)) / sigma)


def ln_motions(rates):
    return np.log(np.stack([motions(LEVELS, rates, 1 / years) for years in YEARS], -1))


def draw(seed, count, stratified):
    """Return the realizations' curves, and their strata. ``stratified`` may also be CENTRED."""
    normal = np.random.default_rng(seed).standard_normal((count, 7))
    if stratified == CENTRED:
        normal = (normal - normal.mean(axis=0)) * np.sqrt(count / (count - 1))
    adjustments, strata = SHARED_SD * normal[:, :1] + OWN_SD * normal[:, 1:], None
    if stratified:
        variance = np.array([SHARED_SD**2 + OWN_SD**2 / 6])
        strata, shift = stratify(adjustments.mean(axis=1)[None], np.zeros(1), variance)
        adjustments, strata = adjustments + shift.T, strata[None]
    return curves(MEDIANS + adjustments, SIGMA), strata


@cache
def over_seeds(count, stratified=True, seeds=300):
    """Return the ln motions of the mean, with axes (seed, return period)."""
    return ln_motions(np.array([draw(k, count, stratified)[0].mean(0) for k in range(seeds)]))


def one_seed(seed, count=100, stratified=True, levels=slice(None)):
    rates, strata = draw(seed, count, stratified)
    table = SimpleNamespace(
        realizations=count,
        strata=strata,
        sites=make_sites([SITE_1]),
        origin=Origin(branches="posterior draws" if stratified else None),
        layout=SimpleNamespace(has_centred_draws=stratified == CENTRED),
        remainder_in_sigma=False,
        is_null=False,
        alternatives=None,
        site_terms=None,
        imts=("PGA",),
        find=lambda imt: 0,
    )
    return hazard_of(table, rates, levels)


def hazard_of(table, rates, levels=slice(None)):
    count = len(rates)
    return Hazard(
        sites=pd.DataFrame([("here", *SITE_1)], columns=["site", "lon", "lat", "vs30"]),
        imts=("PGA",),
        levels=LEVELS[None, levels],
        rates=rates[None, :, None, levels],
        weights=np.full(count, 1 / count),
        table=np.zeros(count, int),
        realization=np.arange(count),
        tables=(SimpleNamespace(table=table),),
        ergodic=None,
        calculations=(),
    )


def estimated(hazards, column="mean_ln_sampling_error", years=YEARS):
    return np.median([summarize(one, years).motions[column] for one in hazards], axis=0)


def assert_within_the_factor(found, truth):
    assert np.abs(np.log(found / truth)).max() < np.log(FACTOR), found / truth


@pytest.mark.parametrize("count, stratified", [(30, True), (100, True), (30, CENTRED), (20, False)])
def test_the_error_is_the_scatter_of_seeds_at_every_return_period(count, stratified):
    found = estimated(one_seed(seed, count, stratified) for seed in range(5))
    assert_within_the_factor(found, over_seeds(count, stratified).std(axis=0))


def test_the_shortfall_is_that_from_the_exact_mean():
    exact = ln_motions(curves(MEDIANS, np.linalg.norm([SIGMA, SHARED_SD, OWN_SD])))
    truth = exact - over_seeds(30).mean(axis=0)
    found = estimated((one_seed(seed, 30) for seed in range(9)), "mean_ln_shortfall")
    assert truth[-1] > 0.05
    assert_within_the_factor(found[-1], truth[-1])
    np.testing.assert_allclose(found[:3], truth[:3], atol=0.01)  # a third of the seeds' scatter


@pytest.mark.parametrize("below, above", [(1, 30), (30, 1), (2, 2)])
def test_the_error_holds_where_the_levels_end_at_the_motion(below, above):
    def cut(seed):
        next_level = np.searchsorted(np.log(LEVELS), over_seeds(100)[seed, 4])
        return one_seed(seed, levels=slice(max(next_level - below, 0), next_level + above))

    found = estimated(map(cut, range(5)), years=YEARS[4:5])
    assert_within_the_factor(found, over_seeds(100)[:, 4].std())


def test_paths_that_no_seed_changes_dilute_the_error():
    ergodic = curves(MEDIANS, 0.7)

    def mixed(one):
        return replace(
            one,
            rates=np.concatenate([one.rates, ergodic[None, None, None]], axis=1),
            weights=np.append(0.3 * one.weights, 0.7),
            table=np.append(one.table, -1),
            realization=np.append(one.realization, -1),
        )

    means = np.array([0.3 * draw(seed, 30, True)[0].mean(0) + 0.7 * ergodic for seed in range(300)])
    found = estimated(mixed(one_seed(seed, 30)) for seed in range(15))
    assert_within_the_factor(found, ln_motions(means).std(axis=0))


def test_there_is_no_error_without_a_motion_or_without_enough_realizations():
    rows = summarize(one_seed(0, levels=slice(20)), YEARS).motions
    assert 0 < rows["mean"].isna().sum() < len(rows)
    assert (rows["mean"].isna() == rows["mean_ln_sampling_error"].isna()).all()
    assert "mean_ln_sampling_error" not in summarize(one_seed(0, 9, False), YEARS).motions


def test_curves_that_end_in_zeros_have_an_error():
    whole = one_seed(0)
    truncated = replace(whole, rates=np.where(whole.rates > 1e-9, whole.rates, 0))
    assert_within_the_factor(estimated([truncated])[:5], over_seeds(100).std(axis=0)[:5])


@pytest.mark.slow
def test_the_note_names_the_worst_motion_and_enough_realizations():
    one = one_seed(0)
    assert note_on_sampling(one, summarize(one, YEARS[:2]).motions, 183) == []
    (note,) = note_on_sampling(one, summarize(one, YEARS).motions, 183)
    assert f"{estimated([one_seed(0)])[-1]:.1%} from seed to seed" in note
    assert "(here, PGA, 10,000,000 years)" in note and "--marginal" in note
    advised = int(re.search(r"--realizations (\d+)", note)[1])
    # The advice is a round number, so it may be up to 2.5 times what is needed.
    assert (
        over_seeds(advised, seeds=40)[:, -1].std()
        < 0.05
        < over_seeds(advised // 5, seeds=100)[:, -1].std()
    )


@pytest.mark.slow
def test_the_error_of_real_tables_is_the_scatter_of_their_seeds(psa_model):  # noqa: F811
    lon, lat = SITE_1[0] + np.linspace(0.6, -0.1, 6), SITE_1[1] + 0.2 * np.sin(np.arange(6))
    hazards = []
    for seed in range(60):
        table = build_tables(psa_model, [SITE_1], "PGA", options=TableOptions(30, seed, **NEAR))
        adjustments = look_up_points(table, 0, "PGA", lon, lat, 6.0).realizations(0)
        hazards.append(hazard_of(table, curves(MEDIANS + adjustments, SIGMA)))
    truth = ln_motions(np.array([one.mean[0, 0] for one in hazards])).std(axis=0)
    assert_within_the_factor(estimated(hazards[:15]), truth)


@pytest.mark.slow
def test_a_stock_run_around_two_backbones_in_tied_regions_warns(psa_model, tmp_path):  # noqa: F811
    build_tables(psa_model, [SITE_1], "PGA", tmp_path / "t.hdf5", TableOptions(12, **NEAR))
    names = "BooreEtAl2014", "AkkarEtAlRjb2014"
    branches = [(around(name), 0.5) for name in names]
    write_tree(tmp_path, {ACTIVE: branches, STABLE: branches})
    job = write_job(
        tmp_path,
        {ACTIVE: ["point"], STABLE: ["simple"]},
        intensity_measure_types_and_levels='{"PGA": logscale(1e-3, 20, 30)}',
        maximum_distance=60,
    )
    (error,) = run(job, tmp_path / "out", return_periods=[1e5], fast=False, quiet=True)[
        "mean_ln_sampling_error"
    ]
    page = (tmp_path / "out" / "report.html").read_text()
    assert f"the motion moves by {error:.1%} from seed to seed" in page


@pytest.mark.parametrize(
    ("weights", "is_exact"),
    [([1 / 12] * 12, True), ([1 / 6] * 6, False), ([0.45] + [0.05] * 11, False)],
)
def test_only_a_tree_of_all_the_realizations_has_the_exact_mean(tmp_path, weights, is_exact):
    build_tables("france", [SITE_1], "EAS(5)", tmp_path / "t.hdf5", TableOptions(12, **NEAR))
    write_tree(tmp_path, {ACTIVE: [(our_branch(k), weight) for k, weight in enumerate(weights)]})
    levels = '{"EAS(5)": logscale(1e-4, 1, 10)}'
    job = write_job(
        tmp_path,
        {ACTIVE: ["point"]},
        intensity_measure_types_and_levels=levels,
        maximum_distance=60,
    )
    assert (hazard(job).exact_mean is not None) == is_exact


def test_regions_that_are_not_tied_get_no_estimate(tmp_path):
    make_table(tmp_path / "t.hdf5", ramp, 12)
    counts = {ACTIVE: 10, STABLE: 12}
    write_tree(tmp_path, {r: [(our_branch(k), 1 / n) for k in range(n)] for r, n in counts.items()})
    found = hazard(write_job(tmp_path, {ACTIVE: ["point"], STABLE: ["simple"]}))
    assert "mean_ln_sampling_error" not in summarize(found, [1e3]).motions
