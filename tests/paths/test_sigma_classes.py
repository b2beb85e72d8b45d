"""The uncertainty of sigma in the realizations, against its definition and closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr

import oq_nonergodic
from oq_nonergodic import InputError, TableOptions, build_tables, read_hazard, read_table
from oq_nonergodic.building.sigma_classes import class_scores, squared_factors
from oq_nonergodic.engine.gsim import event_draws
from oq_nonergodic.hazard.balancing import balanced
from oq_nonergodic.hazard.curves import motions, summarize
from oq_nonergodic.hazard.distribution import Prediction, TableBranches
from oq_nonergodic.hazard.kernels.batches import Batch, Occurrence
from oq_nonergodic.hazard.stratification import normal_scores
from oq_nonergodic.tables.lookup import look_up
from oq_nonergodic.tables.storage import write_table
from oq_nonergodic.tables.text.description import describe_table
from tests.building.conftest import psa_model  # noqa: F401
from tests.hazard.test_sampling_error import LEVELS, hazard_of
from tests.helpers import (
    SITE_1,
    branch,
    compute,
    context,
    largest_difference,
    run_stock,
)
from tests.paths.conftest import VALUES, held_model
from tests.paths.test_jobs import AKKAR, BOORE, converted

SITE, NEAR = (*SITE_1[:2], 600.0), TableOptions(realizations=12, max_distance=40)
LOG_SDS = {"PGA": 0.1, "SA(1)": 0.2}
MAGNITUDES, TAPER = np.array([3.5, 4.0, 4.6, 5.0, 6.0, 7.5]), np.array([0, 0, 0.3, 0.5, 1, 1])
AVERAGE = '[GenericGmpeAvgSA]\ngmpe_name = "BooreEtAl2014"\navg_periods = [0.1, 1.0]'


def with_log_sds(model, log_sds=LOG_SDS):
    fits = {
        imt: replace(fit, estimate=replace(fit.estimate, sigma_log_sd=log_sds[imt]))
        for imt, fit in model.fits.items()
    }
    return replace(model, fits=fits)


@pytest.fixture(scope="module")
def uncertain(model):
    return with_log_sds(model)


@pytest.fixture(scope="module")
def path(uncertain, tmp_path_factory):
    path = tmp_path_factory.mktemp("classes") / "t.hdf5"
    build_tables(uncertain, [SITE], [*LOG_SDS, "SA(0.1)"], path, options=NEAR)
    return path


def moments(path, realization, imt="PGA"):
    return compute(branch(path, realization), context(SITE, mag=MAGNITUDES), imt)


def of_realizations(table, imt):
    """Return sigma, tau and phi at M 7, by realization, around a backbone whose sigma is 0.6."""
    ergodic = Prediction(np.array([0, 0.6, 0.36, 0.48]).reshape(4, 1, 1))
    lookup = look_up(table, context(SITE, mag=7.0), [imt])
    branches = TableBranches.around(ergodic, 0, lookup, np.array([7.0]))
    return np.array([branches.moments(0, k) for k in range(table.realizations)])[:, 1:, 0].T


@given(st.integers(3, 20_000), st.floats(0, 0.4))
def test_any_number_of_realizations_has_the_sd_of_ln_sigma_and_the_mean_variance(count, log_sd):
    counts, scores = class_scores(count)
    squares = np.repeat(squared_factors(counts, scores, np.array([log_sd]))[:, 0], counts, axis=0)
    assert len(squares) == count
    np.testing.assert_allclose(squares.mean(axis=0), 1)
    np.testing.assert_allclose(np.log(squares[:, [0, -1]]).std(axis=0) / 2, [0, log_sd], atol=1e-12)


# In ln period, 0.1 s is midway between PGA and 1 s.
@pytest.mark.parametrize("imt, log_sd", [*LOG_SDS.items(), ("SA(0.1)", 0.15)])
def test_the_branches_have_the_models_uncertainty_around_the_tables_sigma(path, imt, log_sd):
    table = read_table(path)
    _, sigma, tau, phi = np.stack([moments(path, k, imt) for k in range(12)], axis=1)
    own = table.sigma.at(table.find(imt), np.zeros(len(MAGNITUDES), int), MAGNITUDES)
    for found, expected in zip((tau, phi), own, strict=True):
        np.testing.assert_allclose(np.log(found).std(axis=0), log_sd * TAPER, atol=5e-4)
        np.testing.assert_allclose((found**2).mean(axis=0), expected**2)
    np.testing.assert_allclose(sigma, np.hypot(tau, phi))
    assert (
        np.unique(sigma[:, -1], return_inverse=True)[1] == table.sigma.classes.of_realization
    ).all()
    # The law of total variance.
    marginal = moments(path, "marginal", imt)
    _, between = look_up(table, context(SITE, mag=MAGNITUDES), [imt]).gaussian(0, 0, 0)
    np.testing.assert_allclose(marginal[1] ** 2, (sigma**2).mean(axis=0) + between, rtol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_the_exact_mean_has_every_class_with_every_profile_however_they_were_dealt(
    uncertain, tmp_path, seed
):
    """The rare profile has one realization of twelve, which has less than a twelfth's weight."""
    rows = "PGA,0.8,0.2,0.3,rare,0.03\nPGA,0,0.1,0.1,usual,0.97\n"
    (tmp_path / "terms.csv").write_text("imt,mean,sd,aleatory_sd,branch,weight\n" + rows)
    options = replace(NEAR, seed=seed, site_terms=tmp_path / "terms.csv")
    table, mag = build_tables(uncertain, [SITE], "PGA", options=options), np.array([7.0])
    lookup = look_up(table, context(SITE, mag=mag), ["PGA"])
    branches = TableBranches.around(Prediction(np.ones((4, 1, 1))), 0, lookup, mag)
    found = [(part.weight, part.sigma[0] ** 2) for _, part in branches.in_the_mean(0)]

    weights, squares = np.array([1, 4, 1]) / 6, np.exp(0.2 * np.sqrt(3) * np.array([-1, 0, 1]))
    squares *= np.hypot(*table.sigma.at(0, np.zeros(1, int), mag)) ** 2 / (weights @ squares)
    expected = np.outer(weights, [0.03, 0.97]), np.add.outer(squares, [0.3**2, 0.1**2])
    np.testing.assert_allclose(np.transpose(found), np.reshape(expected, (2, -1)), rtol=1e-5)


def test_an_event_of_the_marginal_branch_takes_its_realizations_sigma(path):
    for realization in range(12):
        with event_draws.drawn((realization + 0.5) / 12):
            found = moments(path, "marginal")
        np.testing.assert_array_equal(found, moments(path, realization))


@pytest.mark.slow
@pytest.mark.parametrize("fourier_variance", [False, True])
def test_response_spectra_from_fourier_terms_take_the_oscillators_uncertainty(
    rows, residuals, fourier_variance
):
    names = {"SA(1)": "EAS(1)", "PGA": "EAS(25)"}
    values = {names[imt]: own for imt, own in VALUES.items()}
    fourier = held_model(rows, residuals.rename(columns=names), values, "BaylessAbrahamson2018")
    model = with_log_sds(fourier, {"EAS(1)": 0.2, "EAS(25)": 0.1})
    options = replace(NEAR, fourier_variance=fourier_variance)
    table = build_tables(model, [SITE], "SA(0.2)", options=options, backbone=BOORE)
    assert np.log(of_realizations(table, "SA(0.2)")[0]).std() == pytest.approx(0.15)


def test_an_average_over_periods_has_their_average_uncertainty(uncertain):
    table = build_tables(uncertain, [SITE], "AvgSA", options=NEAR, backbone=AVERAGE)
    assert np.log(of_realizations(table, "AvgSA")[0]).std() == pytest.approx((0.15 + 0.2) / 2)


def test_a_site_term_in_sigma_takes_no_factor(uncertain, path):
    options = replace(NEAR, aleatory_site_term=True)
    with_term = build_tables(uncertain, [SITE], "PGA", options=options)
    without, found = (np.sort(of_realizations(t, "PGA")) for t in (read_table(path), with_term))
    values = uncertain.fits["PGA"].values
    site_sd = values["station_sd"] * values["site_ratio"]
    np.testing.assert_allclose(found, np.hypot(without, [[site_sd], [0], [site_sd]]))


def test_a_known_sigma_a_users_own_and_two_realizations_have_no_classes(uncertain, path):
    known = with_log_sds(uncertain, dict.fromkeys(LOG_SDS, 0.0))
    cases = (known, {}), (uncertain, {"sigma": 0.4}), (uncertain, {"realizations": 2})
    for model, changes in cases:
        table = build_tables(model, [SITE], "PGA", options=replace(NEAR, **changes))
        assert np.ptp(of_realizations(table, "PGA")[0]) == 0
        assert "Sigma's uncertainty" not in describe_table(table)


def test_info_gives_the_factors_and_haz45_says_that_it_loses_them(path, tmp_path):
    factors = np.exp(0.1 * np.sqrt(3) * np.array([-1, 0, 1]))
    factors /= np.sqrt(factors**2 @ [1 / 6, 2 / 3, 1 / 6])
    text = describe_table(read_table(path))["Sigma's uncertainty"]
    assert text.startswith("2, 8, 2 realizations")
    assert "PGA: " + ", ".join(f"{x:.3f}" for x in factors) in text
    with pytest.warns(oq_nonergodic.NonErgodicWarning) as heard:
        oq_nonergodic.export_haz45(path, tmp_path / "haz45", "PGA")
    assert "haz45-one-sigma" in [one.message.notice.code for one in heard]


def test_a_class_that_the_table_lacks_is_refused(path, tmp_path):
    table = read_table(path)
    classes = replace(table.sigma.classes, of_realization=np.arange(12))
    with pytest.raises(InputError, match="sigma is wrong"):
        write_table(replace(table, sigma=replace(table.sigma, classes=classes)), tmp_path / "t")


def test_the_kernel_gives_each_realization_the_closed_form_with_its_own_sigma(path):
    table, generator = read_table(path), np.random.default_rng(0)
    mag = generator.choice([4.5, 5.5, 6.5, 7.5], 2000)
    median, rate = generator.normal(-3, 1, 2000), generator.uniform(0, 1e-4, 2000)
    lookup, levels = look_up(table, context(SITE, mag=mag), ["SA(1)"]), np.linspace(-5, 1, 9)
    ergodic = Prediction(np.stack([median, *np.ones((3, 2000))])[:, None])
    (branches,) = TableBranches.around_each([(ergodic, 0)], lookup, mag)
    normals = [(normal, columns) for columns, normal in branches.distributions(0, range(12))]
    batch = Batch(np.zeros(2000, int), Occurrence.poissonian(rate), levels, 99.0)
    score = np.sqrt(3) * (table.sigma.classes.of_realization[:, None] - 1.0)
    factor = np.exp(0.2 * score * np.clip((mag - 4) / 2, 0, 1))
    sigma = np.hypot(*table.sigma.at(1, np.zeros(2000, int), mag))
    sigma = sigma * factor / np.sqrt((factor**2).mean(axis=0))
    expected = rate @ ndtr(
        ((median + lookup.realizations(0))[..., None] - levels) / sigma[..., None]
    )
    assert len(normals) == 3
    assert largest_difference(batch.counts_by_column(0, normals, 12)[0], expected, 1e-12) < 1e-3


@pytest.mark.slow
def test_the_fast_path_and_the_disaggregation_agree_with_the_stock_engine(uncertain, tmp_path):
    model = with_log_sds(uncertain, dict.fromkeys(LOG_SDS, 0.25))
    job = converted(tmp_path, model, [BOORE, AKKAR], TableOptions(6), ("point", "area", "simple"))
    stock = read_hazard(run_stock(job))
    oq_nonergodic.run(job, tmp_path / "results")
    fast = read_hazard(tmp_path / "results")
    assert largest_difference(fast.rates, stock.rates) < 1e-3
    # The disaggregation adds up the exact mean again, at levels of its own.
    sums, counted = fast.contributions, stock.mean[0, 0] > 1e-7
    ln_rates = np.log(np.maximum(sums.total("mean")[0, 0], 1e-30))
    found = np.interp(np.log(stock.levels[0]), sums.ln_levels[0], ln_rates)
    np.testing.assert_allclose(found[counted], np.log(fast.exact_mean[0, 0, counted]), atol=0.03)


def test_balancing_removes_most_of_the_error_that_the_classes_add_to_a_mean():
    """Two sites' rates are exp(1.5 z + 0.6 x). Without error, z and x average independently."""
    counts, scores = class_scores(100)
    errors = []
    for seed in range(30):
        generator = np.random.default_rng(seed)
        rates = np.exp(1.5 * np.array([generator.permutation(normal_scores(100)) for _ in "ab"]))
        shares = rates / rates.sum(axis=1, keepdims=True)
        dealt = generator.permutation(np.repeat(np.arange(3), counts))
        chosen = balanced(dealt, scores, shares)
        assert np.bincount(chosen).tolist() == counts.tolist()
        errors.append(np.exp(0.6 * scores[np.array([dealt, chosen])]) @ shares.T / np.exp(0.18) - 1)
    at_random, in_balance = np.sqrt(np.square(errors).mean(axis=(0, 2)))
    assert in_balance < 0.01 < 0.1 < at_random


def motion_and_its_error(table):
    """Return the mean's ln motion at 1e-5 from three ruptures, and its estimated sampling error."""
    ruptures = context(SITE, mag=[5.5, 6.5, 7.0], clon=[5.7, 5.9, 5.6], rrup=[15.0, 25.0, 20.0])
    ergodic = Prediction(np.stack([[-3, -2.5, -2], *np.ones((3, 3))])[:, None])
    branches = TableBranches.around(ergodic, 0, look_up(table, ruptures, ["PGA"]), ruptures.mag)
    mean, sigma, *_ = np.stack([branches.moments(0, k) for k in range(100)], axis=1)[..., None]
    rates = [1e-2, 3e-3, 1e-3] @ ndtr((mean - np.log(LEVELS)) / sigma)
    error = summarize(hazard_of(table, rates), [1e5]).motions["mean_ln_sampling_error"].item()
    return np.log(motions(LEVELS, rates.mean(axis=0), 1e-5)), error


@pytest.mark.slow
def test_the_sampling_error_is_that_of_a_random_deal_which_balancing_beats(psa_model):  # noqa: F811
    """Another preset's tables are built faster, and take their classes in the same way."""
    model, found = with_log_sds(psa_model, dict.fromkeys(psa_model.fits, 0.2)), []
    for seed in range(40):
        table = build_tables(model, [SITE], "PGA", options=TableOptions(100, seed, max_distance=40))
        classes = table.sigma.classes
        shuffled = np.random.default_rng(seed).permutation(classes.of_realization)
        sigma = replace(table.sigma, classes=replace(classes, of_realization=shuffled))
        found.append([motion_and_its_error(one) for one in (table, replace(table, sigma=sigma))])
    ln_motions, estimates = np.moveaxis(found, -1, 0)
    (in_balance, at_random), estimated = ln_motions.std(axis=0, ddof=1), np.median(estimates, 0)
    assert 1 / 1.5 < estimated[1] / at_random < 1.5
    assert in_balance < min(at_random, estimated[0])
