"""Weighted alternatives in the realizations, and one site term in every region."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from oq_nonergodic import InputError, TableOptions, build_tables, convert, read_table
from oq_nonergodic.building.alternatives.dealing import deal
from oq_nonergodic.building.site_scores import site_scores
from oq_nonergodic.tables.alternatives import SIGMA, Node
from oq_nonergodic.tables.components import component
from oq_nonergodic.tables.lookup import look_up_points
from tests.helpers import branch, compute, context, hazard
from tests.site_study.jobs import (
    BACKBONE,
    INTERFACE,
    LEVELS,
    SIGMAS,
    SITE,
    ergodic_job,
    ln_motion,
    write_sigmas,
    write_terms,
)

shares = st.lists(st.floats(0.01, 1), min_size=1, max_size=4)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(shares, shares, st.integers(16, 150), st.integers(0, 99))
def test_every_combination_has_its_exact_weight_and_the_scores_are_standard(one, two, count, seed):
    nodes = [Node(SIGMA, tuple("abcd"[: len(x)]), tuple(np.divide(x, sum(x)))) for x in (one, two)]
    dealt, joint = deal(nodes, count, seed, with_tails=seed % 2), np.zeros((len(one), len(two)))
    np.add.at(joint, tuple(dealt.chosen), dealt.weights)
    np.testing.assert_allclose(joint, np.outer(nodes[0].weights, nodes[1].weights))
    scores = site_scores(dealt.weights, dealt.combination, ["PGA", "SA(1)"], 3, seed, True)
    np.testing.assert_allclose(scores @ dealt.weights, 0, atol=1e-5)
    np.testing.assert_allclose(scores**2 @ dealt.weights, 1, atol=1e-5)


@pytest.mark.parametrize("slope", [1, 2, 3])
def test_the_tails_give_a_steep_curves_mean_at_every_site_and_imt(slope):
    """The mean of exp(a z) is exp(a^2 / 2). A rate 15% low is a motion about 3% low."""
    dealt = deal([Node(SIGMA, ("a", "b", "c"), (0.185, 0.63, 0.185))], 200, 1, with_tails=True)
    scores = site_scores(dealt.weights, dealt.combination, ["PGA", "SA(1)"], 3, 1, True)
    found = np.exp(slope * scores) @ dealt.weights
    np.testing.assert_allclose(found, np.exp(slope**2 / 2), rtol=0.15)


def test_sites_draw_independently_and_close_periods_together():
    dealt = deal([Node(SIGMA, ("a", "b"), (0.3, 0.7))], 2000, 1)
    scores = site_scores(dealt.weights, dealt.combination, ["SA(0.2)", "SA(0.22)"], 2, 1, True)
    assert abs(np.corrcoef(scores[0])[0, 1]) < 0.07 < 0.85 < np.corrcoef(scores[:, 0])[0, 1]


def test_too_few_realizations_for_the_combinations_are_refused():
    options = TableOptions(2, sigma="single-station")
    with pytest.raises(InputError, match="3 combinations, and each needs a realization"):
        build_tables("site", [SITE], "PGA", options=options, backbone=BACKBONE)


def by_realization(path, rupture, imt):
    count = read_table(path).realizations
    return np.array([compute(branch(path, k), rupture, imt)[:, 0] for k in range(count)]).T


@pytest.mark.parametrize("model, imt", [("france", "EAS(5)"), ("site", "EAS(5)"), ("site", "PGV")])
def test_a_file_gives_each_branch_its_own_tau_and_phi_by_magnitude(tmp_path, model, imt):
    rows = [
        f"{imt},{name},{weight},{mag},{factor * tau},{factor * phi + extra}"
        for name, weight, factor, extra in (("low", 0.35, 0.8, 0), ("high", 0.65, 1.1, 0.05))
        for mag, tau, phi in ((5, 0.4, 0.5), (7, 0.2, 0.4))
    ]
    (tmp_path / "s.csv").write_text("\n".join(["imt,branch,weight,magnitude,tau,phi", *rows]))
    options = TableOptions(30, sigma=tmp_path / "s.csv", known_site_term=(0, 0.2))
    backbone = BACKBONE if imt == "PGV" else "SungAbrahamson2020"
    table = build_tables(model, [SITE], imt, tmp_path / "t.hdf5", options, backbone=backbone)
    _, _, tau, phi = by_realization(tmp_path / "t.hdf5", context(SITE, mag=5.55), imt)
    is_low = tau < 0.33
    assert table.weights[is_low].sum() == pytest.approx(0.35)
    np.testing.assert_allclose(tau, np.where(is_low, 0.8, 1.1) * 0.345, atol=3e-4)
    np.testing.assert_allclose(phi, np.where(is_low, 0.8 * 0.4725, 1.1 * 0.4725 + 0.05), atol=3e-4)


def test_an_unknown_site_takes_what_each_branch_of_sigma_leaves_of_the_backbones(tmp_path):
    table = build_tables("site", [SITE], "PGA", tmp_path / "t.hdf5", backbone=BACKBONE)
    for mag, ergodic in ((4.5, 0.8009), (5.5, 0.6051), (7.5, 0.6051)):  # Boore et al. (2014)
        median, sigma, *_ = by_realization(tmp_path / "t.hdf5", context(SITE, mag=mag), "PGA")
        for own in table.alternatives.chosen[0] == np.arange(3)[:, None]:
            assert np.hypot(median[own].std(), sigma[own][0]) == pytest.approx(ergodic, abs=1e-3)


def test_a_subduction_backbone_keeps_its_tau_unless_al_atiks_sigma_is_asked_for(tmp_path, caplog):
    for sigma, expected in ((None, 0.48), ("single-station", 0.34)):  # Parker et al. (2022)
        options = TableOptions(3, sigma=sigma, known_site_term=(0, 0))
        backbone, path = "ParkerEtAl2020SInter", tmp_path / f"{sigma}.hdf5"
        caplog.clear()
        build_tables("site", [SITE], "PGA", path, options, backbone=backbone)
        assert "not made for" in caplog.text
        _, _, tau, _ = by_realization(path, context(SITE, mag=8.0), "PGA")
        assert np.median(tau) == pytest.approx(expected, abs=0.01)


def test_an_imt_without_a_published_single_station_sigma_keeps_its_total(tmp_path, caplog):
    path, gsim = tmp_path / "t.hdf5", "SungAbrahamson2020"
    table = build_tables("site", [SITE], "EAS(5)", path, backbone=gsim)
    median, sigma, *_ = by_realization(path, context(SITE), "EAS(5)")
    total = np.sqrt(np.cov(median, aweights=table.weights, ddof=0) + sigma**2 @ table.weights)
    assert total == pytest.approx(0.94, abs=0.005) and "0.87 times" in caplog.text


def site_terms_of(path, imt):
    table = component(read_table(path), "site")
    return look_up_points(table, 0, imt, *np.array([SITE[:2]]).T, 6.5).realizations(0)[:, 0]


@pytest.mark.slow
@pytest.mark.parametrize("model", ["france", "new_zealand"])
@pytest.mark.parametrize("means", [[0.3], [0.1, 0.5]])
def test_a_fitted_models_other_regions_take_the_same_site_terms(tmp_path, model, means):
    profiles = {f"p{x}": (1 / len(means), lambda _, x=x: x) for x in means}
    terms = write_terms(tmp_path / "terms.csv", profiles, 0.25)
    options = TableOptions(30, site_terms=terms, site_terms_replace="whole", spacing=0.2)
    out = convert(ergodic_job(tmp_path / "job"), model, tmp_path / "out", options).parent
    own, other = out / f"table_{model}.hdf5", out / "table_site.hdf5"
    weights, sd = read_table(own).weights, np.hypot(0.25, np.std(means))
    np.testing.assert_array_equal(weights, read_table(other).weights)
    for imt in ("PGA", "SA(1)"):
        terms = site_terms_of(other, imt)
        np.testing.assert_allclose(site_terms_of(own, imt), terms, atol=0.01)
        assert terms @ weights == pytest.approx(0.3, abs=0.02)
        assert np.sqrt(np.cov(terms, aweights=weights, ddof=0)) == pytest.approx(sd, abs=0.02)
    _, sigma, *_ = by_realization(other, context(SITE, mag=7.0), "PGA")
    assert sigma.max() < 0.6051  # the backbone's own, which includes the site's variance


@pytest.mark.slow
def test_nonlinear_terms_amplify_each_of_a_fitted_models_rock_curves(tmp_path):
    """With no uncertainty, the term 0.2 - 0.3 ln x takes every path's motion x to a known one."""
    job, motions = ergodic_job(tmp_path / "job"), []
    sigma, ln_levels = write_sigmas(tmp_path / "sigma.csv"), np.log(LEVELS)
    for slope in (-1e-4, -0.3):
        profile = {"only": (1, lambda level, slope=slope: 0.2 + slope * np.log(level))}
        terms = write_terms(tmp_path / "terms.csv", profile, 0)
        options = TableOptions(30, site_terms=terms, site_terms_replace="whole", sigma=sigma)
        found = hazard(convert(job, "france", tmp_path / f"out{slope}", options))
        motions.append(np.array([ln_motion(ln_levels, one) for one in found.rates[0, :, 0]]))
    np.testing.assert_allclose(motions[1], 0.2 + 0.7 * (motions[0] - 0.2), atol=0.01)
    assert motions[0].std() == pytest.approx(0.192, abs=0.01)  # that of 600 uncalibrated draws
    assert len(np.unique(found.weights.round(9))) <= len(SIGMAS)


def test_a_file_of_sigma_must_have_every_region_that_has_no_model(tmp_path):
    sigma = write_sigmas(tmp_path / "sigma.csv")
    lines = sigma.read_text().split("\n")
    sigma.write_text("\n".join(line for line in lines if INTERFACE not in line))
    with pytest.raises(InputError, match=f"has no sigma for {INTERFACE}"):
        convert(ergodic_job(tmp_path / "job"), "site", tmp_path / "out", TableOptions(sigma=sigma))


@pytest.mark.parametrize(
    "option", [{"spacing": 0.1, "explicit": "spacing"}, {"sigma": "ASK14"}, {"stations": "OGMA"}]
)
def test_options_of_a_fitted_model_are_refused(option):
    with pytest.raises(InputError, match="does nothing here"):
        build_tables("site", [SITE], "PGA", options=TableOptions(**option), backbone=BACKBONE)


def test_terms_with_no_uncertainty_are_warned_of_and_averaged_backbones_are_checked(
    tmp_path, caplog
):
    members = (f"[AvgPoeGMPE.b{i}.{BACKBONE}]\nweight = 0.5" for i in (1, 2))
    job = ergodic_job(tmp_path / "job", "[AvgPoeGMPE]\n" + "\n".join(members))
    terms = write_terms(tmp_path / "terms.csv", {"only": (1, lambda _: 0.3)}, 0)
    for sigma, text in ((None, "no epistemic uncertainty"), ("backbone", "counts twice")):
        convert(job, "site", tmp_path / "out", TableOptions(3, sigma=sigma, site_terms=terms))
        assert text in caplog.text
    write_terms(terms, {"only": (1, lambda level: -0.1 * np.log(level))}, 0.1)
    with pytest.raises(InputError, match="List those members as branches"):
        convert(job, "site", tmp_path / "out", TableOptions(site_terms=terms))


@pytest.mark.slow
def test_a_sigma_for_a_region_that_stays_ergodic_is_warned_of(tmp_path, caplog):
    options = TableOptions(3, sigma=write_sigmas(tmp_path / "sigma.csv"))
    convert(ergodic_job(tmp_path / "job"), "france", tmp_path / "out", options)
    assert f"does not apply in {INTERFACE}, which is left ergodic" in caplog.text
