"""--keep-total-variance, against the same table with the model's own sigma."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import oq_nonergodic
from oq_nonergodic import InputError, TableOptions, build_tables, read_hazard, read_table
from oq_nonergodic.tables.components import component
from oq_nonergodic.tables.lookup import look_up
from oq_nonergodic.tables.text.description import describe_table
from tests.helpers import (
    SITE_1,
    command,
    context,
    largest_difference,
    mean_path_and_site,
    run_plain,
    run_stock,
)
from tests.paths.conftest import model, residuals, rows  # noqa: F401
from tests.paths.test_jobs import AKKAR, BOORE, converted

#: Some 1,000 km from the models' records.
FAR, NEAR = (15.0, 50.0, 600.0), (*SITE_1[:2], 600.0)
OWN = TableOptions(realizations=40, max_distance=60, spacing=0.2)
#: On and between the magnitudes and distances at which kappa is stored.
MAG, RRUP = np.array([4.0, 5.1, 6.0, 6.6, 7.9]), np.array([30.0, 12.0, 55.0, 3.0, 24.0])


@pytest.fixture(scope="module")
def models(model, psa_model):  # noqa: F811
    return {"patches": model, "net": psa_model, "parts": psa_model}


def options_for(layout, **changes):
    return replace(OWN, layout=None if layout == "patches" else layout, **changes)


def kept(options, sigma):
    return replace(options, sigma=sigma, keep_total_variance=True)


def unscaled(table):
    return replace(table, sigma=replace(table.sigma, redivision=None))


def at(table, site, imt="PGA"):
    rjb = np.sqrt(np.maximum(RRUP**2 - 10**2, 0))
    east = 0.8 * rjb / 111.2 / np.cos(np.radians(site[1]))
    position = {"clon": site[0] + east, "clat": site[1] + 0.6 * rjb / 111.2}
    ruptures = context(site, mag=MAG, rrup=RRUP, rjb=rjb, **position)
    return look_up(table, ruptures, [imt])


def aleatory(table):
    return np.hypot(*table.sigma.at(0, np.zeros(len(MAG), int), MAG))


def larger_sigma(table):
    return round(float(aleatory(table)[-1]) + 0.06, 2)


@pytest.mark.parametrize("layout", ["patches", "net", "parts"])
@pytest.mark.parametrize("in_sigma", [False, True])
def test_the_budget_keeps_its_total_and_the_realizations_their_mean(
    models, layout, in_sigma, tmp_path
):
    options = options_for(layout, aleatory_site_term=in_sigma)
    own = build_tables(models[layout], [NEAR], "PGA", options=options)
    sigma = "4:0.3,6.2:0.4"
    build_tables(models[layout], [NEAR], "PGA", tmp_path / "t.hdf5", options=kept(options, sigma))
    table = read_table(tmp_path / "t.hdf5")
    assert np.abs(table.budget.aleatory - own.budget.aleatory).max() > 0.03
    np.testing.assert_allclose(table.budget.total_without_data, own.budget.total_without_data)
    np.testing.assert_allclose(table.budget.mean, own.budget.mean, atol=1e-6)
    kappa = table.budget.epistemic_without_data / own.budget.epistemic_without_data
    np.testing.assert_allclose(table.budget.epistemic, kappa * own.budget.epistemic, rtol=1e-5)
    before, after = (at(one, NEAR).realizations(0) for one in (own, table))
    np.testing.assert_allclose(after.mean(axis=0), before.mean(axis=0), atol=2e-3)
    scaled = (before - before.mean(axis=0)) * after.std(axis=0) / before.std(axis=0)
    np.testing.assert_allclose(after - after.mean(axis=0), scaled, atol=1e-5)
    assert "multiplied by these" in describe_table(table)["Total variance"]


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["patches", "net", "parts"])
def test_far_from_data_the_draws_and_the_marginal_branch_keep_the_total(models, layout):
    own = build_tables(models[layout], [FAR], "PGA", options=options_for(layout))
    options = kept(options_for(layout, realizations=3000), larger_sigma(own))
    table = build_tables(models[layout], [FAR], "PGA", options=options)
    added = aleatory(table) ** 2 - aleatory(own) ** 2
    # 3,000 draws give a variance to 2.6%, and kappa's interpolation leaves under 0.001.
    for variance in (lambda x: x.realizations(0).var(axis=0), lambda x: x.moments(0)[1]):
        taken = variance(at(unscaled(table), FAR)) - variance(at(table, FAR))
        np.testing.assert_allclose(taken, added, rtol=0.08, atol=1e-3)


@pytest.mark.parametrize("layout", ["patches", "net", "parts"])
def test_the_users_own_site_terms_are_not_scaled(models, layout):
    """Few draws are not stratified, so with the whole site effect replaced they are the user's."""
    site_term = {"known_site_term": (0.2, 0.3), "site_terms_replace": "whole"}
    options = options_for(layout, realizations=20, **site_term)
    tables = [
        build_tables(models[layout], [FAR], "PGA", options=kept(options, sigma))
        for sigma in (0.1, 0.45)
    ]
    (wide, narrow), sites = (
        [at(one, FAR).realizations(0) for one in some]
        for some in (tables, [component(table, "site") for table in tables])
    )
    assert sites[0].std(axis=0).min() > 0.2
    np.testing.assert_allclose(sites[0], sites[1], atol=1e-5)
    wide, narrow = (x - sites[0] - (x - sites[0]).mean(axis=0) for x in (wide, narrow))
    assert (narrow.std(axis=0) < 0.95 * wide.std(axis=0)).all()
    np.testing.assert_allclose(narrow / narrow.std(axis=0), wide / wide.std(axis=0), atol=1e-4)


@pytest.mark.parametrize("layout", ["patches", "parts"])
@pytest.mark.parametrize("imts", [["PGA"], ["PGA", "SA(0.2)"]])
@pytest.mark.parametrize("from_file", [False, True])
def test_site_terms_stay_whole_where_they_are_centred_or_interpolated(
    models, layout, imts, from_file, tmp_path
):
    (tmp_path / "s.csv").write_text("period,mean,sd\n0.01,0.1,0.2\n0.2,0.4,0.35\n2,0,0.1\n")
    own = {"site_terms": tmp_path / "s.csv"} if from_file else {"known_site_term": (0.2, 0.3)}
    options = options_for(layout, site_terms_replace="whole", **own)
    table = build_tables(models[layout], [FAR], imts, options=kept(options, 0.1))
    site = component(table, "site")
    found, expected = (at(one, FAR, imts[-1]).realizations(0) for one in (site, unscaled(site)))
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_the_mean_path_and_site_terms_stay_as_they_are(models):
    options, ruptures = options_for("net", known_site_term=(0.2, 0.3)), context(NEAR, mag=MAG)
    before, after = (
        mean_path_and_site(
            build_tables(models["net"], [NEAR], "PGA", options=one), pd.DataFrame(ruptures), ["PGA"]
        )
        for one in (options, kept(options, 0.3))
    )
    np.testing.assert_allclose(after, before, atol=1e-6)


def test_a_map_keeps_its_total_at_an_interpolated_period(models):
    sites = [(5.5 + 0.02 * i, 43.7, 600.0) for i in range(11)]
    own, table = (
        build_tables(models["parts"], sites, "SA(0.2)", options=one)
        for one in (OWN, kept(OWN, 0.3))
    )
    assert table.sigma.redivision.kappa.shape[1] == 1
    np.testing.assert_allclose(
        table.budget.total_without_data, own.budget.total_without_data, atol=2e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("layout, marginal", [("patches", False), ("net", False), ("net", True)])
def test_the_fast_path_equals_the_stock_engine(models, layout, marginal, tmp_path):
    options = kept(TableOptions(4, known_site_term=None if marginal else (0.1, 0.2)), 0.2)
    job = converted(tmp_path, models[layout], [BOORE, AKKAR], options, marginal=marginal)
    fast, stock = read_hazard(run_plain(job)), read_hazard(run_stock(job))
    assert largest_difference(fast.rates, stock.rates) < 1e-3
    assert "keep the model's total variance" in job.with_name("conversion.txt").read_text()


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"sigma": None}, "none is given"),
        ({"sigma": "backbone"}, "already a total"),
        ({"nine_branches": True}, "part of the epistemic variance in sigma"),
        ({"realizations": 1}, "no spread to scale"),
        (
            {"sigma": "5:0.3,7:1.5"},
            r"PGA at M 7 and \d+ km has a total of 0\.\d+, and .*sigma.* gives 1.5",
        ),
    ],
)
def test_what_cannot_keep_the_total_is_refused(psa_model, changes, message):
    options = replace(kept(TableOptions(max_distance=30), 0.4), **changes)
    with pytest.raises(InputError, match=f"keep_total_variance.*{message}"):
        build_tables(psa_model, [NEAR], "PGA", options=options)


def test_response_spectra_from_fourier_terms_are_refused():
    with pytest.raises(InputError, match="random vibration theory"):
        build_tables("france", [NEAR], "PGA", options=kept(OWN, 0.4), backbone=BOORE)


def test_a_sigma_that_raises_the_total_says_so_and_names_the_option(models):
    def built(options):
        table = build_tables(models["net"], [NEAR], "PGA", options=options)
        return table, [one for one in table.origin.warnings if one.code == "sigma-raises-total"]

    own, _ = built(OWN)
    sigma, total = aleatory(own)[0], own.budget.total_without_data.min()
    raised, (warning,) = built(replace(OWN, sigma=0.98 * total))
    before, after = (one.budget.total_without_data[0, 0, 0, 1] for one in (own, raised))
    assert f"from {before:.2f} to {after:.2f}" in warning and "add --keep-total-variance" in warning
    assert not built(replace(OWN, sigma=sigma + 0.02))[1]
    assert not built(kept(OWN, 0.98 * total))[1]


@pytest.mark.slow
def test_the_command_line_takes_the_flag(tmp_path):
    asked = (
        "tables",
        "--model",
        "france",
        "--site",
        "5.77",
        "43.67",
        "800",
        "--imt",
        "EAS(5)",
        "-o",
        "t.hdf5",
    )
    flags = "--max-distance", "40", "--sigma", "0.65", "--keep-total-variance"
    command("python", "-m", "oq_nonergodic", *asked, *flags, cwd=tmp_path)
    assert "Total variance" in oq_nonergodic.info(tmp_path / "t.hdf5")
