"""SA between fitted periods, against the exact posteriors at the periods around it."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import oq_nonergodic
from oq_nonergodic import InputError, Reading, TableOptions, build_tables
from oq_nonergodic.building.table_imts.between_periods import interpolate_draws
from oq_nonergodic.hazard import stratification
from oq_nonergodic.tables.lookup import look_up, look_up_points
from tests.helpers import SITE_1, context

SITE = (5.03, 44.01, 400.0)
RUPTURES = context(
    SITE, clon=[5.0, 4.6, 5.4, 5.2], clat=[44.0, 43.6, 44.4, 44.0], rrup=[5, 58, 55, 20.0]
)


def build(model, imts, path=None, sites=(SITE,), **options):
    options = {"max_distance": 60, "spacing": 0.2} | options
    return build_tables(model, sites, imts, path, TableOptions(**options))


def draws(table, imt):
    return look_up(table, RUPTURES, [imt]).realizations(0)


@pytest.mark.parametrize("independent", [False, True])
@pytest.mark.parametrize(
    ("imt", "around", "share"),
    [("SA(0.2)", ["SA(0.1)", "SA(0.4)"], 0.5), ("SA(0.02)", ["PGA", "SA(0.1)"], np.log10(2))],
)
def test_mean_sd_and_sigma_are_linear_in_ln_period(psa_model, imt, around, share, independent):
    shares = np.array([1 - share, share])
    exact = look_up(build(psa_model, around, realizations=1), RUPTURES, around)
    means, variances = np.array([exact.moments(0), exact.moments(1)]).swapaxes(0, 1)
    table = build(psa_model, [imt], realizations=3000, independent_frequencies=independent)
    found, sd = draws(table, imt), shares @ np.sqrt(variances)
    # Both are 4 standard errors. Without the rescaling, the sd would be 13 to 29% too low.
    np.testing.assert_allclose((found.mean(axis=0) - shares @ means) / sd, 0, atol=0.07)
    np.testing.assert_allclose(found.std(axis=0), sd, rtol=0.05)
    fits = [psa_model.fits[name] for name in around]
    assert table.sigma.tau.item() == pytest.approx(shares @ [fit.tau for fit in fits])
    assert table.sigma.phi.item() == pytest.approx(shares @ [fit.phi for fit in fits])


@given(st.integers(0, 999), st.floats(0, 1), st.floats(-0.9, 1), st.integers(3, 60))
def test_any_draws_keep_their_interpolated_mean_and_sd(seed, share, rho, count):
    random = np.random.default_rng(seed)
    first, noise = random.standard_normal((2, 5, count))
    both = np.array([first, rho * first + np.sqrt(1 - rho**2) * noise])
    both = both * random.uniform(0.1, 2, (2, 5, 1)) + random.normal(size=(2, 5, 1))
    both[:, 0] = [[0.25], [0.5]]  # a term without any spread
    shares = np.array([1 - share, share])
    found = interpolate_draws(both, shares)
    np.testing.assert_allclose(found.mean(axis=-1), shares @ both.mean(axis=-1), atol=1e-5)
    np.testing.assert_allclose(found.std(axis=-1), shares @ both.std(axis=-1), atol=1e-5)


def test_it_is_stratified_at_each_site_as_the_fitted_periods_are(psa_model):
    imts = ["SA(0.1)", "SA(0.2)", "SA(0.4)"]
    table = build(psa_model, imts, sites=[SITE, (4.7, 43.8, 700)], known_site_term=(0.3, 0.2))
    for site in range(2):
        lon, lat = table.sites.lon[[site]], table.sites.lat[[site]]
        near = stratification.nearby_sources(lon, lat, 60)
        at = table.grid.position(near.site, table.grid.nearest_node(near.site, near.lon, near.lat))
        shorter, between, longer = (
            look_up_points(table, site, imt, *at, 5.5).realizations(0) @ near.weight for imt in imts
        )
        # The fitted periods' sources and cells are rounded to 1 part in 4,000.
        expected = (np.sort(shorter) + np.sort(longer)) / 2
        np.testing.assert_allclose(np.sort(between), expected, atol=5e-4)
        np.testing.assert_array_equal(table.strata[1, site], between.argsort().argsort())


@pytest.mark.parametrize("realizations", [1, 2, 40])
def test_fitted_periods_keep_their_draws_and_are_the_limit(psa_model, realizations):
    alone = build(psa_model, ["SA(0.1)", "SA(0.4)"], layout="parts", realizations=realizations)
    table = build(psa_model, ["SA(0.4)", "SA(0.1002)", "SA(0.1)"], realizations=realizations)
    for imt in alone.imts:
        np.testing.assert_array_equal(draws(table, imt), draws(alone, imt))
    # Its share of SA(0.4) is 0.0014, and the two differ by under 3.
    np.testing.assert_allclose(draws(table, "SA(0.1002)"), draws(alone, "SA(0.1)"), atol=0.005)


def test_pga_stands_at_a_hundredth_of_a_second(psa_model):
    table = build(psa_model, ["PGA", "SA(0.01)"])
    np.testing.assert_array_equal(draws(table, "SA(0.01)"), draws(table, "PGA"))


def test_the_site_term_in_sigma_is_interpolated_too(psa_model):
    fits = [psa_model.fits[imt].values for imt in ("SA(0.1)", "SA(0.4)")]
    phi, site_sd = (np.mean([fit[name] for fit in fits]) for name in ("phi", "station_sd"))
    table = build(psa_model, ["SA(0.2)"], aleatory_site_term=True)
    assert table.sigma.phi.item() == pytest.approx(np.hypot(phi, site_sd))


def test_tables_and_info_say_what_is_interpolated(psa_model, tmp_path, caplog):
    table = build(psa_model, ["SA(0.2)", "SA(2.0)"], tmp_path / "t.hdf5")
    facts, said = oq_nonergodic.info(tmp_path / "t.hdf5"), "SA(0.2) from SA(0.1) and SA(0.4)."
    assert said in caplog.text
    assert said in facts["Warnings"]
    assert "SA(0.2): interpolated from SA(0.1) (50%) and SA(0.4) (50%)" in facts["Basis in data"]
    assert 0 < table.about["data"]["SA(0.2)"]["support"] < table.about["data"]["SA(2)"]["support"]


def test_every_imt_that_cannot_be_given_is_named_with_the_choices(psa_model, france):
    wanted = ["SA(1.0)", "PGV", "MMI", "SDi(1.0,4.0)", "SA(0.005)", "SA(20)", "SA(0)", "AvgSA"]
    refused = "has no PGV, MMI, SDi(1.0,4.0), SA(0.005), SA(20), SA(0), AvgSA (whose periods"
    for model, choices in [(psa_model, "; SA from 0.01 to 2 s"), (france, "0.01 to 10 s")]:
        with pytest.raises(InputError) as error:
            build_tables(model, [SITE_1], wanted, backbone="BooreEtAl2014")
        assert refused in str(error.value)
        assert choices in str(error.value)


def test_one_fitted_period_serves_no_other(psa_model):
    with pytest.raises(InputError, match=r"no SA\(0.02\). Choose from PGA\."):
        build(replace(psa_model, fits={"PGA": psa_model.fits["PGA"]}), ["SA(0.02)"])


@pytest.mark.slow
def test_in_california_it_is_close_to_a_fit_at_that_period(data):
    reading = Reading(imts=["SA(0.2)", "SA(0.3)", "SA(0.4)"], residuals=True, periods="SA")
    flatfile = data / "california" / "psa_residuals.csv"
    model = oq_nonergodic.fit(flatfile, "BooreEtAl2014", reading=reading)
    stations = model.network.places["station"].sort_values("records").iloc[[-1, -20, -100]]
    sites = [*stations[["lon", "lat", "size"]].values, (-122.273, 37.8715, 400), (-118, 34.5, 600)]
    east, north = np.random.default_rng(0).uniform(-0.5, 0.5, (2, 60))

    def moments(model, realizations):
        table = build(model, ["SA(0.3)"], sites=sites, max_distance=80, realizations=realizations)
        found = (
            look_up_points(table, site, "SA(0.3)", lon + east, lat + north, 6.0).moments(0)
            for site, (lon, lat, _) in enumerate(sites)
        )
        return np.concatenate(list(found), axis=1)

    around = replace(model, fits={imt: model.fits[imt] for imt in ("SA(0.2)", "SA(0.4)")})
    (mean, variance), (fitted_mean, fitted_variance) = moments(around, 1000), moments(model, 1)
    # The miss is to add under a tenth to the epistemic variance, which is itself to be kept.
    assert np.mean((mean - fitted_mean) ** 2) < 0.1 * fitted_variance.mean()
    assert np.sqrt(variance / fitted_variance).mean() == pytest.approx(1, abs=0.05)


def test_nine_branches_are_refused(psa_model):
    with pytest.raises(InputError, match=r"own IMTs. Fit SA\(0.2\),"):
        build(psa_model, ["PGA", "SA(0.2)"], nine_branches=True)
