"""Tables of paths: their means and joint draws, against the dense posterior."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from oq_nonergodic import InputError, TableOptions, build_tables, read_table
from oq_nonergodic.building.patches.layout import patches_of
from oq_nonergodic.geometry import great_circle
from oq_nonergodic.tables.grid import windows
from oq_nonergodic.tables.lookup import look_up, look_up_points
from oq_nonergodic.tables.sites import make_sites
from tests.helpers import context
from tests.paths import dense
from tests.paths.conftest import VALUES, held_model

SITE = 5.52, 43.91, 450.0
#: Nodes within the single-node patches of both sites, and magnitudes on and between the knots.
LON, LAT, MAG = [5.5, 5.5, 5.7, 5.3], [43.8, 43.8, 44.1, 44.0], [4.0, 7.5, 5.3, 6.0]
NEAR = TableOptions(max_distance=60)


def draws_at(table, site, imt, targets):
    place = table.sites.lon[site], table.sites.lat[site], table.sites.vs30[site]
    columns = {"clon": targets.event_lon, "clat": targets.event_lat}
    ruptures = context(place, mag=targets.mag, rrup=targets.rrup, **columns)
    return look_up(table, ruptures, [imt]).realizations(0)


@pytest.fixture(scope="module")
def station(rows):
    """The station nearest to the site."""
    nearest = great_circle(rows.station_lon, rows.station_lat, *SITE[:2]).argmin()
    return rows.iloc[nearest]


@pytest.mark.slow
def test_draws_are_joint_over_sources_magnitudes_sites_and_imts(rows, residuals, model, station):
    at_station = tuple(station[["station_lon", "station_lat", "vs30"]])
    options = TableOptions(realizations=2500, max_distance=60)
    table = build_tables(model, [SITE, at_station], list(VALUES), options=options)
    by_site = [dense.ruptures(SITE, LON, LAT, MAG)]
    by_site.append(dense.ruptures(at_station, LON, LAT, MAG, station.station_id))
    by_site[0].loc[2, "rrup"] = 4.0  # a long fault, read far from its closest point
    draws = {}
    for imt, values in VALUES.items():
        has = residuals[imt].notna()
        mean, covariance, _ = dense.posterior(
            rows[has], residuals[imt][has], pd.concat(by_site), values
        )
        draws[imt] = np.hstack([draws_at(table, i, imt, one) for i, one in enumerate(by_site)])
        sd = np.sqrt(covariance.diagonal())
        np.testing.assert_allclose(draws[imt].mean(axis=0), mean, atol=0.003)
        # 2,500 draws give an sd to 1.4%, and a correlation to 0.02.
        np.testing.assert_allclose(draws[imt].std(axis=0), sd, rtol=0.05)
        np.testing.assert_allclose(
            np.corrcoef(draws[imt].T), covariance / np.outer(sd, sd), atol=0.07
        )


@pytest.mark.slow
def test_far_from_data_the_imts_have_their_priors_correlation(rows, residuals):
    """Every kind of term is given the correlation 0.7 between the two, whose lengths differ."""
    plain = dict.fromkeys(("intercept_sd", "anelastic_sd", "vs30_slope_sd", "magnitude_sd"), 1e-3)
    values = {imt: own | plain | {"spreading_sd": 1e-3} for imt, own in VALUES.items()}
    curve = [1.0, -np.log(100) / np.log(0.7), 1.0, 1.0]
    kinds = "source", "site", "station", "cells", "event", "within", "path"
    model = replace(held_model(rows, residuals, values), correlation=dict.fromkeys(kinds, curve))
    far, options = (25.0, 44.0, 500.0), TableOptions(realizations=1500, max_distance=20)
    table = build_tables(model, [far], list(VALUES), options=options)
    target = dense.ruptures(far, 25.1, 44.1, 5.0)
    pga, long = (draws_at(table, 0, imt, target)[:, 0] for imt in VALUES)
    # Unlike lengths and sds take up to 5% of it, and sampling 0.013.
    assert 0.7 * 0.95 - 0.04 < np.corrcoef(pga, long)[0, 1] < 0.7 + 0.04
    prior_sd = np.sqrt(dense.totals(target, values["PGA"], dense.fading_of(rows))[0].item())
    assert pga.mean() == pytest.approx(0, abs=0.003) and pga.std() == pytest.approx(
        prior_sd, rel=0.05
    )


def test_the_means_are_exact_at_every_node_and_survive_the_file(rows, residuals, model, tmp_path):
    build_tables(model, [SITE], "PGA", tmp_path / "t.hdf5", TableOptions(max_distance=250))
    table = read_table(tmp_path / "t.hdf5")
    targets = dense.ruptures(SITE, [*LON, 7.7, 3.1], [*LAT, 45.3, 42.7], [*MAG, 2.2, 9.1])
    mean, _, sigma = dense.posterior(rows, residuals["PGA"], targets)
    np.testing.assert_allclose(draws_at(table, 0, "PGA", targets).mean(axis=0), mean, atol=0.005)
    tau, phi = table.sigma.at(0, np.zeros(6, int), targets.mag.to_numpy())
    np.testing.assert_allclose(np.hypot(tau, phi), sigma, atol=0.002)
    with pytest.raises(InputError, match="outside the grid"):
        look_up_points(table, 0, "PGA", np.array([12.0]), np.array([44.0]), 6.0)


def test_the_marginal_mean_is_exact_however_few_the_realizations(rows, residuals, model):
    table = build_tables(model, [SITE], "PGA", options=replace(NEAR, realizations=3))
    mean, _, _ = dense.posterior(rows, residuals["PGA"], dense.ruptures(SITE, LON, LAT, 6.5))
    found, _ = look_up_points(table, 0, "PGA", np.array(LON), np.array(LAT), 6.5).moments(0)
    np.testing.assert_allclose(found, mean, atol=0.003)


@pytest.mark.slow
def test_many_sites_keep_their_means_and_their_spread(rows, residuals, model):
    lon, lat = np.meshgrid(np.linspace(5.03, 6.53, 4), np.linspace(43.22, 44.72, 4))
    sites = np.column_stack([lon.ravel(), lat.ravel(), np.linspace(250, 900, 16)])
    table = build_tables(model, sites, "PGA", options=TableOptions(max_distance=180))
    random, mean_errors, variance_ratios = np.random.default_rng(0), [], []
    for number, site in enumerate(sites):
        east, north = (site[:2, None] + random.uniform(-1.2, 1.2, (2, 12))).round(1)
        targets = dense.ruptures(site, east, north, random.uniform(5, 8, 12))
        mean, covariance, _ = dense.posterior(rows, residuals["PGA"], targets)
        draws = draws_at(table, number, "PGA", targets)
        mean_errors += list(draws.mean(axis=0) - mean)
        variance_ratios += list(draws.var(axis=0) / covariance.diagonal())
    assert np.abs(mean_errors).max() < 0.02
    assert np.sqrt(np.mean(variance_ratios)) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("known", [None, (0.3, 0.25)])
@pytest.mark.slow
def test_the_site_specific_term_is_counted_once(rows, residuals, model, known):
    options = TableOptions(
        400, known_site_term=known, aleatory_site_term=not known, max_distance=60
    )
    table, targets = (
        build_tables(model, [SITE], "PGA", options=options),
        dense.ruptures(SITE, LON, LAT, MAG),
    )
    mean, covariance, sigma = dense.posterior(rows, residuals["PGA"], targets, without=["station"])
    shift, sd = known or (0, 0)
    draws = draws_at(table, 0, "PGA", targets)
    np.testing.assert_allclose(draws.mean(axis=0), mean + shift, atol=0.005)
    # 400 draws give each sd to 3.5%. The term would add 20% or more.
    np.testing.assert_allclose(draws.std(axis=0), np.sqrt(covariance.diagonal() + sd**2), rtol=0.1)
    site_sd = 0 if known else 0.3 * dense.taper(targets, dense.VALUES, "site")
    found = table.sigma.at(0, np.zeros(4, int), targets.mag.to_numpy())
    np.testing.assert_allclose(np.hypot(*found), np.hypot(sigma, site_sd), atol=0.002)


def test_a_period_between_two_has_their_mean_and_their_spread(model):
    table = build_tables(
        model, [SITE], ["PGA", "SA(0.1)", "SA(1)"], options=replace(NEAR, realizations=200)
    )
    targets = dense.ruptures(SITE, LON, LAT, MAG)
    short, middle, long = (draws_at(table, 0, imt, targets) for imt in table.imts)
    np.testing.assert_allclose(middle.mean(axis=0), (short + long).mean(axis=0) / 2, atol=0.005)
    np.testing.assert_allclose(
        middle.std(axis=0), (short.std(axis=0) + long.std(axis=0)) / 2, rtol=0.1
    )


def test_fourier_terms_that_are_the_same_at_all_frequencies_scale_the_spectrum(rows, residuals):
    names = ["EAS(1)", "EAS(10)"]
    same = pd.DataFrame(dict.fromkeys(names, residuals["PGA"]))
    model = held_model(rows, same, dict.fromkeys(names, dense.VALUES), "SungAbrahamson2020")
    kinds = "source", "site", "station", "cells", "event", "within", "path"
    model = replace(model, correlation={kind: [1.0, 1e9, 1.0, 1.0] for kind in kinds})
    options = replace(NEAR, realizations=10, spacing=0.1, magnitude_range=(4, 8))
    fourier = build_tables(model, [SITE], names, options=options)
    response, anchored = (
        build_tables(model, [SITE], "SA(0.3)", options=own, backbone="BooreEtAl2014")
        for own in (replace(options, fourier_variance=True), options)
    )
    with pytest.raises(InputError, match="too small a sigma"):
        build_tables(model, [SITE], "PGA", backbone="BooreEtAl2014", psa_residuals="psa.csv")
    targets = dense.ruptures(SITE, LON, LAT, MAG)
    expected = draws_at(fourier, 0, "EAS(1)", targets)
    np.testing.assert_allclose(draws_at(response, 0, "SA(0.3)", targets), expected, atol=0.02)
    sigmas = (one.sigma.at(0, np.zeros(4, int), np.array(MAG)) for one in (response, fourier))
    np.testing.assert_allclose(*sigmas, rtol=0.02)
    means = (one.budget.mean[0, ..., :2] for one in (anchored, fourier))
    np.testing.assert_allclose(*means, atol=0.02)


def test_it_works_across_the_antimeridian(rows, residuals):
    turn = 180 - 5.6
    moved = rows.assign(
        **{
            f"{end}_lon": (rows[f"{end}_lon"] + turn + 180) % 360 - 180
            for end in ("event", "station")
        }
    )
    site = SITE[0] + turn, *SITE[1:]
    table = build_tables(held_model(moved, residuals[["PGA"]]), [site], "PGA", options=NEAR)
    targets = dense.ruptures(SITE, LON, LAT, MAG)
    mean, _, _ = dense.posterior(rows, residuals["PGA"], targets)
    there = targets.assign(event_lon=(targets.event_lon + turn + 180) % 360 - 180)
    np.testing.assert_allclose(draws_at(table, 0, "PGA", there).mean(axis=0), mean, atol=0.005)


@given(st.floats(-70, 70), st.sampled_from([0.05, 0.1, 0.25]), st.sampled_from([2.0, 4.0, 8.0]))
def test_a_node_reads_one_that_is_near_for_its_distance_from_the_site(lat, step, sides_away):
    grid = windows(make_sites([(10.0, lat, 500.0)]), 300, step)
    patch, own_node = patches_of(grid, lat, sides_away)
    assert (patch[own_node] == np.arange(len(own_node))).all()
    node = np.arange(grid.nodes)
    here, read = (grid.position(0 * node, one) for one in (node, own_node[patch]))
    # Half a patch's diagonal, and half a step more, is at most its side times 1.42 / 2 + 0.36.
    limit = 1.1 / (sides_away - 0.71) * great_circle(*here, *grid.position(0, grid.nodes // 2))
    assert (great_circle(*here, *read) <= limit + 1e-6).all()


def test_a_table_too_large_is_refused_before_it_is_drawn(model):
    lon, lat = np.meshgrid(np.linspace(5, 6.5, 40), np.linspace(43.2, 44.7, 40))
    sites = np.column_stack([lon.ravel(), lat.ravel(), np.full(1600, 500.0)])
    with pytest.raises(InputError, match="The table would take"):
        build_tables(model, sites, "PGA", options=TableOptions(realizations=1000))
