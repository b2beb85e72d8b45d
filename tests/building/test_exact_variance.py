"""Which tables are Gaussian, and their exact moments, in models that are solved for their terms."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from oq_nonergodic import TableOptions, build_tables, read_table
from oq_nonergodic.fitted.prediction import predict_records
from oq_nonergodic.hazard.distribution import Prediction, TableBranches
from oq_nonergodic.tables.components import component
from oq_nonergodic.tables.lookup import look_up, look_up_points
from tests.building.test_averages import listed
from tests.helpers import SITE_1, context
from tests.paths.conftest import model, residuals, rows  # noqa: F401
from tests.paths.dense import ruptures

SITE = 5.52, 43.91, 450.0
FEW = TableOptions(realizations=2, max_distance=40)
ANCHORED = {"backbone": "BooreEtAl2014"}


@pytest.fixture(scope="module")
def thinned(france):
    """The French model at a few of its frequencies, which is quick to sample."""
    names = [*list(france.fits)[::8], "EAS(5)"]
    return replace(france, fits={imt: fit for imt, fit in france.fits.items() if imt in names})


def around(site, degrees, count=30):
    offsets = np.random.default_rng(0).uniform(-degrees, degrees, (2, count))
    return (np.array(site)[:2, None] + offsets).round(1)


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["net", "parts"])
def test_the_moments_are_those_predicted_for_the_rupture_with_the_users_term(psa_model, layout):
    options = replace(FEW, max_distance=120, layout=layout, spacing=0.1)
    sites = [(6.3, 44.4, 700.0), SITE]
    table = build_tables(psa_model, sites, "PGA", options=options)
    targets = ruptures(SITE, *around(SITE, 0.7), 6.0)
    targets["rrup"] *= np.linspace(0.7, 1.5, len(targets))
    expected = predict_records(psa_model, targets, "PGA")
    where = context(SITE, clon=targets.event_lon, clat=targets.event_lat, rrup=targets.rrup)
    mean, variance = look_up(table, where, ["PGA"]).gaussian(0, 0, 0)
    np.testing.assert_allclose(mean, expected["adjustment"], atol=1e-4)
    np.testing.assert_allclose(variance, expected["epistemic_sd"] ** 2, atol=0.003)
    known = (replace(options, known_site_term=(0.1, sd)) for sd in (0.0, 0.3))
    sure, unsure = (
        look_up(build_tables(psa_model, sites, "PGA", options=one), where, ["PGA"]).moments(0)[1]
        for one in known
    )
    np.testing.assert_allclose(unsure - sure, 0.3**2, atol=1e-6)


@pytest.mark.slow
def test_anchored_spectra_have_the_variance_of_thousands_of_realizations(thinned):
    """The site term is the user's, and the spread that of a backbone with a larger sigma."""
    options = TableOptions(3000, max_distance=15, known_site_term=(0.1, 0.2))
    options = replace(options, magnitude_range=(5, 7))
    names = ["PGA", "SA(1)"]
    table = build_tables(thinned, [SITE_1], names, options=options, **ANCHORED)
    table = replace(table, anchor=replace(table.anchor, shift=0 * table.anchor.shift))
    for imt in names:
        found = look_up_points(table, 0, imt, *around(SITE_1, 0.1), 6.3)
        found = replace(found, spread=np.full((1, 30), 1.4))
        (mean, variance), draws = found.gaussian(0, 0, 0), found.realizations(0)
        np.testing.assert_allclose(mean, draws.mean(axis=0), atol=1e-3)
        # 3,000 draws give a variance to 2.6%.
        np.testing.assert_allclose(variance, draws.var(axis=0), rtol=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("known", [None, (0.1, 0.4)])
def test_an_average_has_the_variance_of_thousands_of_realizations(psa_model, known):
    """Two of its four periods are interpolated."""
    options = TableOptions(6000, max_distance=15, known_site_term=known)
    table = build_tables(psa_model, [SITE], "AvgSA", options=options, backbone=listed())
    table = replace(table, values=replace(table.values, shift=0 * table.values.shift))
    found = look_up_points(table, 0, "AvgSA", *around(SITE, 0.1), 6.3)
    # 6,000 draws give a variance to 1.8%.
    np.testing.assert_allclose(found.gaussian(0, 0, 0)[1], found.realizations(0).var(0), rtol=0.06)


def test_each_site_profile_adds_its_own_moments_and_the_marginal_branch_their_mixture(
    psa_model, tmp_path
):
    def found(lines):
        (tmp_path / "terms.csv").write_text("imt,mean,sd,branch,weight\n" + lines)
        options = replace(FEW, realizations=4, site_terms=tmp_path / "terms.csv", layout="parts")
        table = build_tables(psa_model, [SITE], "PGA", options=options)
        return look_up_points(table, 0, "PGA", *around(SITE, 0.2), 6.0)

    rock = np.array(found("PGA,0,0,a,0.5\nPGA,0,0,b,0.5\n").moments(0))
    soil = found("PGA,0.6,0.3,a,0.25\nPGA,0.2,0.1,b,0.75\n")
    # The mixture has the mean 0.3, and the variance 0.03 within its profiles and 0.03 between.
    for profile, added in {0: (0.6, 0.09), 1: (0.2, 0.01), None: (0.3, 0.06)}.items():
        expected = rock + np.array(added)[:, None]
        np.testing.assert_allclose(soil.gaussian(0, 0, profile), expected, atol=1e-6)


@pytest.mark.slow
def test_far_from_data_anchored_spectra_keep_the_backbones_variance(thinned):
    far = 40.0, 44.0, 760.0
    table = build_tables(thinned, [far], "SA(0.2)", options=FEW, **ANCHORED)
    _, variance = look_up_points(table, 0, "SA(0.2)", *around(far, 0.25), 6.5).moments(0)
    tau, phi = table.sigma.at(0, np.zeros(1, int), np.array([6.5]))
    # Boore et al. (2014) have these tau and phi at 0.2 s, from M 5.5 up.
    np.testing.assert_allclose(variance + tau**2 + phi**2, 0.309**2 + 0.539**2, atol=1e-3)


@pytest.mark.slow
def test_a_table_is_not_gaussian_where_its_variance_has_no_closed_form(thinned, model):  # noqa: F811
    unanchored = replace(FEW, fourier_variance=True)
    assert not build_tables(thinned, [SITE_1], "PGA", options=unanchored, **ANCHORED).is_gaussian
    average = {"options": FEW, "backbone": listed([0.1, 1.0])}
    assert not build_tables(model, [SITE], "AvgSA", **average).is_gaussian


def test_nor_is_an_earlier_format_or_one_component(psa_model):
    table = build_tables(psa_model, [SITE], "PGA", options=FEW)
    assert table.is_gaussian and not component(table, "site").is_gaussian
    assert not replace(table, values=2 * table.values, mean=None).is_gaussian
    earlier = sorted((Path(__file__).parents[1] / "formats").glob("table_v[1-8]_*.hdf5"))
    assert len(earlier) > 8 and not any(read_table(path).is_gaussian for path in earlier)


def test_an_unknown_site_fills_the_backbones_sigma_in_each_part_of_the_mixture():
    table = build_tables("site", [SITE], "PGA", options=TableOptions(3), **ANCHORED)
    ergodic = Prediction(np.array([0, 0.75, 0.45, 0.6]).reshape(4, 1, 1))
    lookup = look_up(table, context(SITE, mag=7.0), ["PGA"])
    parts = [one for _, one in TableBranches.around(ergodic, 0, lookup, np.r_[7.0]).in_the_mean(0)]
    assert len({float(one.sigma[0]) for one in parts}) == 3
    np.testing.assert_allclose([np.hypot(one.sigma, one.epistemic_sd) for one in parts], 0.75)
