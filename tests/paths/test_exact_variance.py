"""The exact moments of a table of paths, against the dense posterior."""

from dataclasses import replace

import numpy as np
import pytest

from oq_nonergodic import InputError, TableOptions, build_tables, read_table
from oq_nonergodic.tables.lookup import look_up
from oq_nonergodic.tables.storage import write_table
from tests.helpers import context
from tests.paths import dense
from tests.paths.conftest import VALUES

SITE = 5.52, 43.91, 450.0
FEW = TableOptions(realizations=2, max_distance=150)


def found_at(table, site, imt, targets):
    place = table.sites.lon[site], table.sites.lat[site], table.sites.vs30[site]
    columns = {"clon": targets.event_lon, "clat": targets.event_lat}
    return look_up(table, context(place, mag=targets.mag, rrup=targets.rrup, **columns), [imt])


def scattered(site, degrees, count=40, least=2.5, **keywords):
    """Return ruptures at nodes, of any magnitude, and up to 60 km deep."""
    random = np.random.default_rng(1)
    lon, lat = (np.array(site)[:2, None] + random.uniform(-degrees, degrees, (2, count))).round(1)
    targets = dense.ruptures(site, lon, lat, random.uniform(least, 8.5, count), **keywords)
    return targets.assign(rrup=np.hypot(targets.rrup - 10, random.uniform(1, 60, count)))


def posterior_at(rows, residuals, imt, targets):
    has = residuals[imt].notna()
    mean, covariance, _ = dense.posterior(rows[has], residuals[imt][has], targets, VALUES[imt])
    return mean, covariance.diagonal()


@pytest.fixture(scope="module")
def table(model, tmp_path_factory):
    path = tmp_path_factory.mktemp("exact") / "table.hdf5"
    build_tables(model, [SITE], [*VALUES, "SA(0.1)"], path, FEW)
    return read_table(path)


@pytest.mark.parametrize("imt", VALUES)
def test_two_realizations_come_with_the_posteriors_variance(rows, residuals, table, imt):
    # The nodes next to the site are probes. Beyond them, interpolation is to leave under 0.003.
    for degrees, rms in ((0.05, 1e-4), (1.0, 0.003)):
        targets = scattered(SITE, degrees)
        mean, variance = posterior_at(rows, residuals, imt, targets)
        found = found_at(table, 0, imt, targets).gaussian(0, 0, 0)
        np.testing.assert_allclose(found[0], mean, atol=0.003)
        assert np.sqrt(np.mean((found[1] - variance) ** 2)) < rms


def test_between_periods_the_sd_is_interpolated(rows, residuals, table):
    """In ln period, 0.1 s is midway between PGA and 1 s."""
    targets = scattered(SITE, 0.05)
    sds = [np.sqrt(posterior_at(rows, residuals, imt, targets)[1]) for imt in VALUES]
    _, variance = found_at(table, 0, "SA(0.1)", targets).moments(0)
    np.testing.assert_allclose(variance, np.mean(sds, axis=0) ** 2, atol=0.001)


def test_another_seed_gives_the_same_moments(model, table):
    other = build_tables(model, [SITE], table.imts, options=replace(FEW, seed=7))
    targets = scattered(SITE, 1.0)
    one, two = (found_at(x, 0, "SA(0.1)", targets) for x in (table, other))
    np.testing.assert_array_equal(one.moments(0), two.moments(0))
    assert np.abs(one.realizations(0) - two.realizations(0)).max() > 0.1


@pytest.mark.slow
def test_a_map_holds_it_from_magnitude_five_and_samples_smaller_ones(rows, residuals, model):
    lon, lat = np.meshgrid(np.linspace(5.03, 6.53, 8), np.linspace(43.22, 44.72, 7))
    sites = np.column_stack([lon.ravel(), lat.ravel(), np.linspace(250, 900, 56)])
    table, errors = build_tables(model, sites, "PGA", options=replace(FEW, max_distance=60)), []
    for number in range(0, len(sites), 11):
        targets = scattered(sites[number], 0.35, 20, least=4)
        found, large = found_at(table, number, "PGA", targets), targets.mag >= 5
        variance = found.gaussian(0, 0, 0)[1]
        errors += list((variance - posterior_at(rows, residuals, "PGA", targets)[1])[large])
        np.testing.assert_allclose(variance[~large], found.realizations(0).var(axis=0)[~large])
    assert np.sqrt(np.mean(np.square(errors))) < 0.01  # half the error of 100 draws


@pytest.mark.parametrize("imts", [["PGA"], ["PGA", "SA(0.3)"]])
def test_a_whole_site_response_is_correlated_with_terms_that_kappa_scales(
    rows, model, imts, tmp_path
):
    station = rows[rows.station_id == rows.station_id.mode()[0]].iloc[0]
    site = tuple(station[["station_lon", "station_lat", "vs30"]])
    lon, lat = np.round(site[:2], 1)
    targets = dense.ruptures(site, lon, lat + 0.1, [7.0, 5.0], station.station_id)
    repeatable, aleatory = dense.with_targets(rows, targets)
    of_site = sum(repeatable.pop(term) for term in ("site", "station", "vs30_slope"))
    others, n = sum(repeatable.values()), len(rows)
    # The site effect at M 7 joins the records, as one more observation without noise.
    known = (of_site + others + sum(aleatory.values()))[: n + 1, : n + 1]
    known[n], known[:, n] = of_site[n, : n + 1], of_site[n, : n + 1]
    with_known = np.c_[others[n:, :n], np.zeros(2)]
    weights = np.linalg.solve(known, with_known.T).T
    given = (others[n:, n:] - weights @ with_known.T).diagonal()

    (tmp_path / "terms.csv").write_text("period,mean,sd\n0,0.6,0.3\n1,0.6,0.3\n")
    own = {"site_terms": tmp_path / "terms.csv", "site_terms_replace": "whole"}
    options = TableOptions(2, max_distance=30, sigma=0.2, keep_total_variance=True, **own)
    found = found_at(build_tables(model, [site], imts, options=options), 0, "PGA", targets)
    kappa = found.spread[0]
    assert (np.abs(kappa - 1) > 0.05).all() and (weights[:, n] < -0.05).all()
    expected = kappa**2 * given + (1 + kappa * weights[:, n]) ** 2 * 0.3**2
    np.testing.assert_allclose(found.gaussian(0, 0, 0)[1], expected, atol=1e-4)


def test_a_variance_that_does_not_fit_its_table_is_refused(table, tmp_path):
    held = table.exact_variance
    for wrong in ({"probe": held.probe + 1}, {"covariance": held.covariance[..., 1:]}):
        with pytest.raises(InputError, match="the exact variance is wrong"):
            write_table(replace(table, exact_variance=replace(held, **wrong)), tmp_path / "t.hdf5")
