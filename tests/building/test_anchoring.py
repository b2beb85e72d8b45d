"""By default, response spectra from Fourier terms are the backbone's where there are no data."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from openquake.hazardlib.gsim_lt import GsimLogicTree

import oq_nonergodic
from oq_nonergodic import TableOptions, build_tables
from oq_nonergodic.cli import main
from oq_nonergodic.engine.gsim import backbone as backbones
from oq_nonergodic.engine.gsim.gmpe import NonErgodicGMPE
from oq_nonergodic.engine.trees.backbone_notices import backbone_warnings
from oq_nonergodic.hazard.curves import motions
from oq_nonergodic.model import french
from oq_nonergodic.records.flatfile import FlatfileReader
from oq_nonergodic.resources import DEMO_JOBS
from oq_nonergodic.tables.lookup import look_up
from oq_nonergodic.tables.sigma import parse_sigma
from tests import synthetic
from tests.helpers import (
    ACTIVE,
    area,
    around,
    branch,
    compute,
    context,
    hazard,
    largest_difference,
    our_branch,
    write_job,
    write_tree,
)
from tests.paths import dense
from tests.paths.conftest import held_model

ASK14, BSSA14, CY14 = "AbrahamsonEtAl2014", "BooreEtAl2014", "ChiouYoungs2014"
PERIODS = ["PGA", "SA(0.05)", "SA(0.2)", "SA(1)", "SA(3)", "SA(10)"]
FREQUENCIES = ["EAS(0.5)", "EAS(3)", "EAS(12)"]
#: Inside the synthetic network, and 2,000 km from it.
NEAR, FAR = (5.03, 44.01, 300.0), (30.03, 44.01, 300.0)
OGMA = (5.535, 45.77394, 845.0)
KINDS = "source", "site", "station", "cells", "event", "within", "path"


def fourier_model(preset="sung", offset=0.5, **values):
    """Return a model of three frequencies, whose records lie ``offset`` above the backbone."""
    rows = synthetic.network(0, events=16, stations=14, share=0.7)
    residuals = rows[[]].assign(
        **{
            imt: offset + synthetic.with_residuals(rows, seed)["residual_EAS(5)"]
            for seed, imt in enumerate(FREQUENCIES)
        }
    )
    truth = (dense.VALUES if preset == "paths" else synthetic.TRUTH) | values
    by_imt = {
        imt: {name: x * (scale if name.endswith("_sd") else 1) for name, x in truth.items()}
        for imt, scale in zip(FREQUENCIES, (1.4, 1.0, 1.8), strict=True)
    }
    return held_model(rows, residuals, by_imt, french.BACKBONE, preset=preset)


@pytest.fixture(scope="module")
def model():
    return fourier_model()


def ruptures(site, mag, km, azimuth=0.6):
    """Return points so many km from a site, with all that the three backbones read."""
    km = np.asarray(km, dtype=float)
    lat = site[1] + km * np.cos(azimuth) / 111.2
    lon = site[0] + km * np.sin(azimuth) / 111.2 / np.cos(np.radians(site[1]))
    geometry = {"rrup": np.hypot(km, 10), "rjb": km, "rx": -km, "ry0": 0.0, "dip": 90.0}
    others = {"width": 10.0, "z1pt0": 300.0, "vs30measured": True}
    return context(site, clon=lon, clat=lat, mag=mag, **geometry, **others)


def named(path, realization, backbone):
    return NonErgodicGMPE(adjustment_file=str(path), realization=realization, gmpe={backbone: {}})


LANDWEHR = {f"{name}_sd": 0.2 for name in ("spreading", "spreading_mean", "anelastic_mean")}
LANDWEHR |= dict.fromkeys(["magnitude_sd", "magnitude_squared_sd", "vs30_slope_mean_sd"], 0.1)
LANDWEHR |= dict.fromkeys(["spreading_by_magnitude_sd", "reverse_sd", "normal_sd"], 0.1)
LANDWEHR |= {"anelastic_sd": 0.3, "spreading_length": 50.0, "anelastic_length": 50.0}


@pytest.mark.parametrize(
    ("preset", "values", "choices"),
    [
        ("sung", {"cells_sd": 0.012}, {}),
        pytest.param("sung", {}, {"aleatory_site_term": True}, marks=pytest.mark.slow),
        pytest.param("sung", {}, {"independent_frequencies": True}, marks=pytest.mark.slow),
        pytest.param("landwehr", LANDWEHR, {}, marks=pytest.mark.slow),
        pytest.param("paths", {}, {}, marks=pytest.mark.slow),
    ],
)
def test_far_from_data_each_rupture_has_each_backbones_median_and_variance(
    preset, values, choices, tmp_path
):
    options = TableOptions(2000, max_distance=200, spacing=0.4, magnitude_range=(4, 8), **choices)
    names, path = ["PGA", "SA(2)"], tmp_path / "t.hdf5"
    build_tables(fourier_model(preset, **values), [FAR], names, path, options, backbone=ASK14)
    for backbone, imt, mag in [(ASK14, "PGA", 4.4), (CY14, "PGA", 7.3), (BSSA14, "SA(2)", 5.8)]:
        where = ruptures(FAR, mag, [2, 30, 90, 190])
        median, total, *_ = compute(backbones.instantiate(backbone), where, imt)
        mean, sigma, tau, phi = compute(named(path, "marginal", backbone), where, imt)
        np.testing.assert_allclose(mean, median, atol=1e-3)
        # The sd of 2,000 draws errs by 1.6%, of up to 80% of the variance: this is 3 such errors.
        np.testing.assert_allclose(sigma, total, rtol=0.04)
        np.testing.assert_allclose(np.hypot(tau, phi), sigma)


def test_the_model_divides_the_variance_and_data_narrow_it_in_proportion(tmp_path):
    """With one term for all frequencies, a factor is that term, and kappa has a closed form."""
    rows = synthetic.with_residuals(synthetic.network(0), 1)
    same = rows[[]].assign(**dict.fromkeys(FREQUENCIES, rows["residual_EAS(5)"]))
    values, without = synthetic.TRUTH, ["intercept", "anelastic", "cells", "vs30_slope"]
    model = held_model(
        rows, same, dict.fromkeys(same, values), french.BACKBONE, preset="sung", without=without
    )
    model = replace(model, correlation={kind: [1.0, 1e9, 1.0, 1.0] for kind in KINDS})
    options = TableOptions(5, max_distance=50, spacing=0.2)
    build_tables(model, [NEAR], "SA(0.3)", tmp_path / "t.hdf5", options, backbone=ASK14)
    where = ruptures(NEAR, 6.2, [10, 40])
    fourier = look_up(build_tables(model, [NEAR], FREQUENCIES, None, options), where, FREQUENCIES)
    median, total, *_ = compute(backbones.instantiate(CY14), where, "SA(0.3)")
    kappa = total / np.linalg.norm([0.25, 0.25, 0.35, 0.3, 0.4])
    ours, sigma, tau, _ = compute(named(tmp_path / "t.hdf5", 3, CY14), where, "SA(0.3)")
    mean, _ = fourier.moments(0)
    expected = mean + kappa * (fourier.realization(0, 3) - mean)
    np.testing.assert_allclose(ours - median, expected, atol=0.005)
    np.testing.assert_allclose([sigma, tau], [0.5 * kappa, 0.3 * kappa], atol=0.0026)  # its step


def test_a_regions_constants_hold_near_its_stations_and_fade_away_from_them(model):
    east = model.network.places["station"].sort_values("lon").iloc[-1]
    per_km = 1 / 111.2 / np.cos(np.radians(east.lat))
    sites = [(east.lon + km * per_km, east.lat, 500.0) for km in (40, 100, 160)]
    options = TableOptions(2, max_distance=10, magnitude_range=(5, 7))
    means = [
        build_tables(one, sites, "SA(0.3)", None, options, backbone=BSSA14).budget.mean[0, :, 1, 0]
        for one in (model, fourier_model(offset=1.5))
    ]
    # One more in every residual goes to the intercept, but for the little that its prior resists.
    np.testing.assert_allclose(means[1] - means[0], [1, 0.5, 0], atol=0.05)


def test_constants_that_are_extrapolated_far_are_warned_of(model, caplog):
    ranges = {"mag": [3.5, 6.5], "rrup": [5, 220]}
    model = replace(model, provenance={"flatfiles": [{"file": "", "sha256": "", **ranges}]})
    options = TableOptions(2, max_distance=30, magnitude_range=(6, 7))
    build_tables(model, [FAR], "PGA", None, options, backbone=BSSA14)
    assert "constants are extrapolated" not in caplog.text
    build_tables(model, [NEAR], "PGA", None, options, backbone=BSSA14)
    assert "constants are extrapolated. They move PGA by +0." in caplog.text


def test_a_single_station_sigma_is_warned_of(model, tmp_path, caplog):
    backbone = "[KothaEtAl2020ESHM20]\nergodic = false"
    options = TableOptions(2, max_distance=30, magnitude_range=(5, 7))
    build_tables(model, [NEAR], "PGA", tmp_path / "t.hdf5", options, backbone=backbone)
    assert "Check KothaEtAl2020ESHM20. A single-station sigma" in caplog.text
    write_tree(
        tmp_path, {ACTIVE: [(f"{our_branch(0)}\ngmpe.KothaEtAl2020ESHM20.ergodic = false", 1)]}
    )
    (warning,) = (
        w
        for w in backbone_warnings(GsimLogicTree(str(tmp_path / "tree.xml")))
        if "single-station" in w
    )
    assert "check KothaEtAl2020ESHM20" in warning


@pytest.mark.slow
def test_records_added_far_away_leave_a_stations_spectrum_alone(france, tmp_path):
    rows = pd.read_csv(DEMO_JOBS / "update" / "synthetic_recordings.csv")
    column = next(name for name in rows if "EAS(5)" in name)
    rows.assign(**{column.replace("5", "1"): rows[column]}).to_csv(
        tmp_path / "new.csv", index=False
    )
    oq_nonergodic.update("france", tmp_path / "new.csv", tmp_path / "updated.hdf5")
    options = TableOptions(400, max_distance=30, magnitude_range=(5, 7))
    before, after = (
        build_tables(one, [OGMA], "PGA", None, options, backbone=BSSA14).budget
        for one in (france, tmp_path / "updated.hdf5")
    )
    np.testing.assert_allclose(after.mean, before.mean, atol=0.015)
    np.testing.assert_allclose(after.epistemic.mean(), before.epistemic.mean(), rtol=0.05)


@pytest.mark.slow
def test_stratifying_keeps_the_posteriors_spread_at_an_added_station(tmp_path):
    rows = pd.read_csv(DEMO_JOBS / "update" / "synthetic_recordings.csv")
    more = {"EAS(1)": rows["EAS(5)"], "EAS(10)": rows["EAS(5)"] / 2}
    rows.assign(**more).to_csv(tmp_path / "new.csv", index=False)
    oq_nonergodic.update("france", tmp_path / "new.csv", tmp_path / "updated.hdf5")
    options = TableOptions(2000, max_distance=60, magnitude_range=(5, 7))
    names, site = ["PGA", "SA(1.0)"], (-0.1673, 47.2294, 1020.0)
    table = build_tables(tmp_path / "updated.hdf5", [site], names, None, options, backbone=ASK14)
    as_drawn = replace(table, anchor=replace(table.anchor, shift=0 * table.anchor.shift))
    where = ruptures(site, 6.0, [10, 30])
    for imt in range(len(names)):
        ours, drawn = (look_up(one, where, names).realizations(imt) for one in (table, as_drawn))
        # This is 3 errors of the sd of 2,000 draws. The prior's correlation gives 20% more.
        np.testing.assert_allclose(ours.std(axis=0), drawn.std(axis=0), rtol=0.05)


def test_the_exported_sigma_is_the_tables_and_its_limits_are_stated(model, tmp_path, capsys):
    options, path = TableOptions(2, max_distance=30), tmp_path / "t.hdf5"
    sites = [NEAR, (*NEAR[:2], 900.0)]
    table = build_tables(model, sites, ["PGA", "SA(1)"], path, options, backbone=ASK14)
    main(["export-haz45", str(path), "--imt", "SA(1)", "--site-index", "1", "-o", str(tmp_path)])
    printed, warned = capsys.readouterr()
    stated = parse_sigma(printed.split("Sigma (ln units)")[1].split()[0], ("SA(1.0)",))
    mag, site = np.array([4.3, 5.0, 6.2, 7.7]), np.ones(4, dtype=int)
    np.testing.assert_allclose(stated.at(0, site, mag), table.sigma.at(1, site, mag), atol=0.003)
    assert "with an inferred Vs30" in warned


def test_a_given_sigma_replaces_only_sigma(model, tmp_path):
    found, where = [], ruptures(NEAR, 6.0, [10, 25])
    for name, sigma in (("default", None), ("given", 0.45)):
        options = TableOptions(2, max_distance=30, sigma=sigma, magnitude_range=(5, 7))
        build_tables(model, [NEAR], "PGA", tmp_path / name, options, backbone=ASK14)
        found.append(compute(named(tmp_path / name, 1, CY14), where, "PGA"))
    np.testing.assert_allclose(found[1][0], found[0][0])
    np.testing.assert_allclose(found[1][1], 0.45)


def test_a_backbone_without_sigma_takes_the_fourier_models(model, tmp_path, caplog):
    backbone = (
        f"[ModifiableGMPE]\ngmpe.{BSSA14} = {{}}\nset_scale_total_sigma_scalar.scaling_factor = 0"
    )
    options = TableOptions(2, max_distance=30, magnitude_range=(5, 7))
    tables = [
        build_tables(model, [NEAR], "SA(0.33)", tmp_path / "t.hdf5", own, backbone=backbone)
        for own in (replace(options, fourier_variance=True), options)
    ]
    assert "gives no sigma of SA(0.33)" in caplog.text
    sigma = compute(branch(tmp_path / "t.hdf5", 0), ruptures(NEAR, 6, [25]), "SA(0.33)")[1]
    carried = np.hypot(*tables[0].sigma.at(0, np.zeros(1, int), np.array([6.0])))
    np.testing.assert_allclose(sigma, carried, rtol=0.05)  # linear, against RVT in full


@pytest.mark.slow
def test_at_californian_stations_the_factors_do_not_overstate_the_recorded_psa(data):
    """RVT of the mean spectrum alone is 0.15 too high at PGA, and 0.17 at 0.05 s."""
    model, names = oq_nonergodic.read_model("california"), ["PGA", "SA(0.05)"]
    reading = oq_nonergodic.Reading(imts=names, residuals=True, periods="SA")
    psa = FlatfileReader(data / "california" / "psa_residuals.csv", reading).read()
    stations = model.network.places["station"].query("records >= 3")
    stations = stations[~stations[["lon", "lat"]].round(2).duplicated(keep=False)]
    options = TableOptions(2, max_distance=10, lookup="hypocentre", magnitude_range=(3, 7.5))
    table = build_tables(
        model, stations.to_numpy()[:, :3], names, None, options, backbone=BSSA14, shape="BA18"
    )
    used = psa.records["station_id"].isin(stations.index)
    records, at = psa.records[used], stations.loc[psa.records["station_id"][used]]
    hypocentres = {"clon": records["event_lon"], "clat": records["event_lat"]}
    where = context(at.to_numpy().T, **hypocentres, mag=records["mag"], rrup=records["rrup"])
    left = psa.values[used][names] - look_up(table, where, names).means[0].T
    np.testing.assert_allclose(left.mean(), 0, atol=0.06)
    assert (left.std() < 0.75 * psa.values[used][names].std()).all()


def job_at(folder, site, imts, **changes):
    x, y, vs30 = site
    zone = area("zone", f"{x - 1.5} {y - 1} {x + 1.5} {y - 1} {x + 1.5} {y + 1} {x - 1.5} {y + 1}")
    levels = ", ".join(f'"{imt}": logscale(1e-5, 5, 30)' for imt in imts)
    settings = {"sites": f"{x} {y}", "reference_vs30_value": vs30, "maximum_distance": 200}
    settings |= {"intensity_measure_types_and_levels": f"{{{levels}}}", "truncation_level": 99}
    return write_job(folder, [zone], **settings | changes)


def test_the_fast_path_gives_the_engines_curves_around_backbones_with_other_sigmas(model, tmp_path):
    (tmp_path / "terms.csv").write_text("period,mean,sd\n0,0.2,0.3\n1,-0.1,0.2\n")
    options = TableOptions(3, max_distance=60, site_terms=tmp_path / "terms.csv")
    build_tables(model, [NEAR], ["PGA", "SA(1)"], tmp_path / "t.hdf5", options, backbone=ASK14)
    texts = [
        around(backbone, realization)
        for backbone in (BSSA14, CY14)
        for realization in (0, 1, 2, "marginal")
    ]
    write_tree(tmp_path, {ACTIVE: [(text, 1 / 8) for text in texts]})
    job = job_at(tmp_path, NEAR, ["PGA", "SA(1)"], maximum_distance=60, truncation_level=3)
    assert largest_difference(hazard(job).rates, hazard(job, fast=False).rates) < 1e-3


def over_ergodic(folder, site, imts, backbone):
    """Return the mean motions at 1e-4 around a backbone, over those of the engine alone."""
    write_tree(folder, {ACTIVE: [(around(backbone), 1)]})
    jobs = job_at(folder, site, imts), job_at(folder, site, imts, name="plain.ini", gsim=backbone)
    ours, ergodic = (motions(one.levels, one.mean, 1e-4)[0] for one in map(hazard, jobs))
    return ours / ergodic


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "shape", "site", "two_backbones"),
    [
        ("france", None, (25.03, 52.04, 800.0), (ASK14, BSSA14)),
        ("california", "BA18", (-100.03, 40.04, 400.0), (ASK14, CY14)),
    ],
)
def test_far_from_all_data_the_mean_hazard_is_ergodic(name, shape, site, two_backbones, tmp_path):
    options = TableOptions(max_distance=200)
    build_tables(name, [site], PERIODS, tmp_path / "t.hdf5", options, backbone=ASK14, shape=shape)
    for backbone in two_backbones:
        np.testing.assert_allclose(over_ergodic(tmp_path, site, PERIODS, backbone), 1, atol=0.07)


@pytest.mark.slow
def test_near_data_the_terms_still_move_the_hazard(france, tmp_path):
    """At the most and the least amplified of the French stations with many records."""
    terms = oq_nonergodic.model_terms(france, "EAS(5)").loc["station"]
    stations = france.network.places["station"].query("records >= 40")
    ranked = terms["mean"][stations.index].sort_values()
    ratios = []
    for name in ranked.index[[0, -1]]:
        site = tuple(stations.loc[name, ["lon", "lat", "size"]].astype(float).round(5))
        options = TableOptions(max_distance=200)
        build_tables(france, [site], "SA(0.2)", tmp_path / "t.hdf5", options, backbone=ASK14)
        ratios.append(over_ergodic(tmp_path, site, ["SA(0.2)"], ASK14)[0])
    assert ratios[0] < 0.5 and ratios[1] > 1.5
