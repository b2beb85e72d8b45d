"""`--fade-constants` in the published presets, against their posteriors written out densely."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import oq_nonergodic
from oq_nonergodic import InputError, Specification, TableOptions, build_tables
from oq_nonergodic.building.coefficients import common_curves
from oq_nonergodic.fitted import diagnostics
from oq_nonergodic.fitted.fitting import FitSettings, fit_model
from oq_nonergodic.fitted.model import Fit
from oq_nonergodic.fitted.prediction import mean_adjustments, predict_records
from oq_nonergodic.fitted.updating import update_model
from oq_nonergodic.hazard import stratification
from oq_nonergodic.inference.estimation import Estimate
from oq_nonergodic.inference.priors import starting_values
from oq_nonergodic.model import covariates, presets
from oq_nonergodic.model.fading import constant_weights
from oq_nonergodic.records.polygons.regions import read_regions
from oq_nonergodic.tables.lookup import look_up
from tests import synthetic
from tests.helpers import branch, compute, context, hazard, our_branch, write_job, write_tree
from tests.synthetic import haversine, kernel, same

KNOTS = np.arange(3.0, 9.0)
SITE = (5.03, 44.01, 400.0)
BACKBONE = "BooreEtAl2014"
#: The second lacks the large earthquakes, so its constants fade sooner.
IMTS = ["SA(0.1)", "SA(0.4)"]
PRESETS = ["sung", "landwehr", "kotha"]


def ruptures(lon, lat, mag, site=SITE):
    """Return rows for strike-slip points 10 km under some positions."""
    lon, lat, mag = np.broadcast_arrays(*np.atleast_1d(lon, lat, mag))
    rjb = haversine(lon, lat, *site[:2])
    columns = {"event_id": "new", "event_lon": lon, "event_lat": lat, "mag": mag, "rake": 0.0}
    columns |= {"station_id": "site", "station_lon": site[0], "station_lat": site[1]}
    columns |= {"vs30": site[2], "rjb": rjb, "rrup": np.hypot(rjb, 10), "hypo_depth": 10.0}
    return pd.DataFrame(columns)


#: They lie on the tables' nodes, at magnitudes on the knots, between them and beyond them.
TARGETS = ruptures(
    [5.2, 4.6, 5.4, 5.2, 4.8, 5.2, 4.6],
    [44.2, 43.8, 44.4, 43.8, 44.2, 44.2, 43.6],
    [2.8, 4.4, 5.0, 5.6, 6.3, 7.0, 8.4],
)


def as_context(rows, site=SITE):
    names = "mag", "rrup", "rjb", "rake", "hypo_depth"
    return context(site, clon=rows.event_lon, clat=rows.event_lat, **{n: rows[n] for n in names})


def dense_terms(preset, rows, values):
    """Return the constants' covariates by name, and the other repeatable terms' covariance."""
    stations = values["station_sd"] ** 2 * same(rows.station_id)
    if preset == "sung":
        fields, _ = synthetic.sung_covariances(
            rows, values | {"intercept_sd": 0, "anelastic_sd": 0}
        )
        return {"intercept": 1 + 0 * rows.mag, "anelastic": rows.rrup / 100}, fields
    if preset == "landwehr":
        m, spreading = rows.mag - 5, np.log(np.hypot(rows.rrup, 6) / 40)
        far, soil = rows.rrup / 100, np.log(rows.vs30 / 500)
        constants = {"intercept": 1 + 0 * m, "magnitude": m, "magnitude_squared": m**2}
        constants |= {"spreading_mean": spreading, "spreading_by_magnitude": spreading * m}
        constants |= {"anelastic_mean": far, "vs30_slope_mean": soil}
        constants |= {"reverse": 1.0 * (rows.rake == 90), "normal": 1.0 * (rows.rake == -90)}
        fields = kernel(rows, "event", values, "source") + kernel(rows, "station", values, "site")
        fields += np.outer(spreading, spreading) * kernel(rows, "event", values, "spreading")
        fields += np.outer(far, far) * kernel(rows, "event", values, "anelastic")
        fields += np.outer(soil, soil) * kernel(rows, "station", values, "vs30_slope")
        return constants, fields + stations
    depth = np.select([rows.hypo_depth <= 10, rows.hypo_depth <= 20], [4, 8], 12)
    radius, at_30 = np.hypot(rows.rrup, depth), np.hypot(30, depth)
    below, spreading = np.minimum(rows.mag - 5.7, 0), np.log(radius / at_30)
    constants = {"b1": below, "b2": below**2, "b3": np.maximum(rows.mag - 5.7, 0)}
    constants |= {"c1": spreading, "c2": spreading * (rows.mag - 4.5)}
    source, site = (
        same(100 * (rows[f"{end}_lon"] // 1) + rows[f"{end}_lat"] // 1)
        for end in ("event", "station")
    )
    far = (radius - at_30) / 100
    fields = values["anelastic_region_sd"] ** 2 * site * np.outer(far, far)
    return constants, fields + values["source_region_sd"] ** 2 * source + stations


def dense_weight(rows, mag):
    """Return w at some magnitudes, from the largest magnitude with 5 events and 50 records."""
    supported = max(
        m
        for m in rows.mag
        if (rows.mag >= m).sum() >= 50 and rows.event_id[rows.mag >= m].nunique() >= 5
    )
    return np.interp(mag, KNOTS, constant_weights(supported))


def dense_posterior(model, rows, imt, targets):
    """Return the mean and covariance at targets, which take the constants times w."""
    rows, values = rows[rows[imt].notna()], model.fits[imt].values
    both = pd.concat([rows, targets], ignore_index=True)
    constants, repeatable = dense_terms(model.structure.preset, both, values)
    weight = np.r_[np.ones(len(rows)), dense_weight(rows, targets.mag)]
    for name, x in constants.items():
        repeatable = repeatable + values[f"{name}_sd"] ** 2 * np.outer(weight * x, weight * x)
    aleatory = values["event_sd"] ** 2 * same(both.event_id) + values["phi"] ** 2 * np.eye(
        len(both)
    )
    return synthetic.conditional(repeatable, aleatory, rows[imt])


@pytest.fixture(scope="module")
def rows():
    found = synthetic.network(2, events=24, stations=14, share=0.8)
    found["mag"] = (3.5 + 1.3 * (found.mag - 3.5)).round(2)
    for seed, imt in enumerate(IMTS):
        noise = synthetic.with_residuals(found, seed)["residual_EAS(5)"]
        found[imt] = noise + 0.8 - 0.4 * found.rrup / 100 + 0.3 * (found.mag - 5)
    found.loc[found.mag > 5.4, IMTS[1]] = np.nan
    return found.rename(columns={"event_depth": "hypo_depth"})


@pytest.fixture(scope="module")
def fitted(rows, tmp_path_factory):
    """Return a function that gives a preset's model, with known hyperparameters."""
    polygons = read_regions(synthetic.quadrants(tmp_path_factory.mktemp("fade") / "zones.json"))

    def model_of(preset, records=rows, names=IMTS, fade=True):
        regions = dict.fromkeys(["source_region", "site_region"] * (preset == "kotha"), polygons)
        structure = presets.structure(preset, regions=regions, fade_constants=fade)
        held = dict.fromkeys(names, Fit(Estimate(starting_values(structure), {})))
        return fit_model(FitSettings(structure, BACKBONE, held=held), records, records[names])

    return model_of


def build(model, imts=IMTS, path=None, site=SITE, backbone=None, **options):
    options = TableOptions(**{"max_distance": 60, "spacing": 0.2} | options)
    return build_tables(model, [site], imts, path, options, backbone=backbone)


def test_the_two_imts_fade_differently_and_within_the_targets(rows):
    first, second = (dense_weight(rows[rows[imt].notna()], TARGETS.mag) for imt in IMTS)
    assert np.abs(first - second).max() > 0.2
    assert first[0] == second[0] == 1 and first[-1] == second[-1] == 0


@pytest.mark.parametrize("preset", PRESETS)
def test_predictions_are_the_dense_posterior_of_the_faded_sum(fitted, rows, preset):
    model, targets = fitted(preset), TARGETS.assign(rake=[0, 90, -90, 90, -90, 0, 90])
    means = mean_adjustments(model, targets, IMTS)
    for imt, only_mean in zip(IMTS, means, strict=True):
        mean, covariance = dense_posterior(model, rows, imt, targets)
        found = predict_records(model, targets, imt)
        np.testing.assert_allclose([found.adjustment, only_mean], [mean, mean], atol=1e-6)
        np.testing.assert_allclose(found.epistemic_sd**2, covariance.diagonal(), atol=1e-6)


def test_the_terms_are_fitted_as_without_the_option(fitted):
    faded, plain = (
        oq_nonergodic.model_terms(fitted("sung", fade=x), IMTS[0]) for x in (True, False)
    )
    pd.testing.assert_frame_equal(faded, plain)


@pytest.mark.parametrize("preset", PRESETS)
def test_a_stored_net_table_has_the_dense_moments(fitted, rows, preset, tmp_path):
    model = fitted(preset)
    build(model, path=tmp_path / "t.hdf5", realizations=2)
    found = look_up(oq_nonergodic.read_table(tmp_path / "t.hdf5"), as_context(TARGETS), IMTS)
    for position, imt in enumerate(IMTS):
        mean, covariance = dense_posterior(model, rows, imt, TARGETS)
        np.testing.assert_allclose(
            found.moments(position), [mean, covariance.diagonal()], atol=1e-4
        )


@pytest.mark.slow
@pytest.mark.parametrize(("preset", "layout"), [("sung", "net"), ("landwehr", "parts")])
def test_stratified_draws_have_the_dense_joint_posterior(fitted, rows, preset, layout, tmp_path):
    model = fitted(preset)
    build(model, path=tmp_path / "t.hdf5", realizations=4000, layout=layout)
    table = oq_nonergodic.read_table(tmp_path / "t.hdf5")
    near = stratification.nearby_sources(np.array(SITE[:1]), np.array(SITE[1:2]), 60)
    nodes = table.grid.position(near.site, table.grid.nearest_node(near.site, near.lon, near.lat))
    sources = ruptures(*nodes, stratification.MAGNITUDE)
    for imt in IMTS:
        mean, covariance = dense_posterior(model, rows, imt, TARGETS)
        draws, sd = (
            look_up(table, as_context(TARGETS), [imt]).realizations(0),
            np.diag(covariance) ** 0.5,
        )
        # Both are 4 standard errors.
        np.testing.assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=0.065)
        np.testing.assert_allclose((np.cov(draws.T) - covariance) / np.outer(sd, sd), 0, atol=0.09)
        # The average over the nearby sources lies on the normal scores, to the stored precision.
        mean, covariance = dense_posterior(model, rows, imt, sources)
        average = look_up(table, as_context(sources), [imt]).realizations(0) @ near.weight
        scores = (average - mean @ near.weight) / np.sqrt(near.weight @ covariance @ near.weight)
        np.testing.assert_allclose(np.sort(scores), stratification.normal_scores(4000), atol=3e-3)


def test_nine_branches_and_their_sigma_hold_the_dense_moments(fitted, rows):
    model = fitted("kotha")
    table = build(model, nine_branches=True)
    assert not table.is_gaussian
    found = look_up(table, as_context(TARGETS), IMTS)
    for position, imt in enumerate(IMTS):
        mean, covariance = dense_posterior(model, rows, imt, TARGETS)
        values, added = np.array([found.branch(position, k) for k in range(9)]).swapaxes(0, 1)
        np.testing.assert_allclose(table.weights @ values, mean, atol=1e-3)
        total = table.weights @ ((values - mean) ** 2 + added)
        np.testing.assert_allclose(total, covariance.diagonal(), atol=1e-3)


def test_a_period_between_two_that_fade_differently_takes_their_mean_and_sd(fitted, rows):
    model, targets = fitted("sung"), ruptures(5.2, 44.2, KNOTS)
    around = [dense_posterior(model, rows, imt, targets) for imt in IMTS]
    mean = np.mean([mean for mean, _ in around], axis=0)
    sd = np.mean([covariance.diagonal() ** 0.5 for _, covariance in around], axis=0)
    table = build(model, ["SA(0.2)"], realizations=3000)
    draws = look_up(table, as_context(targets), ["SA(0.2)"]).realizations(0)
    # Both are 4 standard errors.
    np.testing.assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=0.07)
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.05)


def test_the_budget_without_data_is_the_dense_posterior_far_away(fitted, rows):
    model = fitted("landwehr")
    budget = oq_nonergodic.variance_budget(build(model, realizations=2)).query("rrup == 30")
    for imt, found in budget.groupby("imt"):
        far = ruptures(60.0, 44.2, found.mag, (60.0, 44.0, SITE[2])).assign(rrup=30.0)
        mean, covariance = dense_posterior(model, rows, imt, far)
        np.testing.assert_allclose(found.mean_without_data, mean, atol=1e-5)
        np.testing.assert_allclose(found.epistemic_without_data**2, np.diag(covariance), atol=1e-5)
        assert abs(mean[0]) > 0.2 and abs(mean[-1]) < 1e-6


def test_maps_and_haz45s_files_follow_the_magnitude(fitted, rows, tmp_path):
    model, imt = fitted("sung"), IMTS[1]
    table = build(model, realizations=30)
    files = oq_nonergodic.export_haz45(table, tmp_path, imt)
    for mag, path in zip((5, 6, 7, 8), sorted(files), strict=True):
        maps = oq_nonergodic.adjustment_maps(table, imt, magnitude=mag).isel(imt=0)
        node = maps.sel(lon=5.2, lat=44.2)
        mean, covariance = dense_posterior(model, rows, imt, ruptures(5.2, 44.2, mag))
        assert (node["mean"], node["sd"] ** 2) == pytest.approx(
            (mean[0], covariance[0, 0]), abs=1e-4
        )
        exported = np.loadtxt(path, skiprows=3)[:, 3:]
        np.testing.assert_allclose(exported, maps.adjustment.data.reshape(-1, 30), atol=1e-5)


def test_an_update_with_large_earthquakes_extends_the_constants(fitted, rows):
    imt, is_small = IMTS[0], rows.mag < 5.4
    before = fitted("sung", rows[is_small])
    after = update_model(before, rows[~is_small], rows.loc[~is_small, [imt]])
    for model, known in ((before, rows[is_small]), (after, rows)):
        mean, covariance = dense_posterior(model, known, imt, TARGETS)
        found = predict_records(model, TARGETS, imt)
        np.testing.assert_allclose(found.adjustment, mean, atol=1e-6)
        np.testing.assert_allclose(found.epistemic_sd**2, covariance.diagonal(), atol=1e-6)


def test_an_imt_that_borrows_fades_as_its_reference_does(fitted, rows):
    far_site = (60.0, 44.0, 400.0)
    found = {}
    for fade in (True, False):
        model = fitted("sung", names=IMTS[:1], fade=fade)
        model = replace(model, fits=model.fits | {"SA(0.15)": Fit(model.fits[IMTS[0]].estimate)})
        far = ruptures(60.0, 44.2, TARGETS.mag, far_site)
        found[fade] = predict_records(model, far, "SA(0.15)").adjustment
        table = build(model, ["SA(0.15)"], site=far_site, realizations=2)
        in_table, _ = look_up(table, as_context(far, far_site), ["SA(0.15)"]).moments(0)
        np.testing.assert_allclose(in_table, found[fade], atol=1e-5)
    assert found[False].min() > 0.1
    np.testing.assert_allclose(
        found[True], dense_weight(rows, TARGETS.mag) * found[False], atol=1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize("fourier_variance", [False, True])
def test_response_spectra_from_fourier_terms_fade_too(fitted, rows, fourier_variance):
    """A factor that is the same at every frequency passes through RVT as it is."""
    names = ["EAS(0.5)", "EAS(3)", "EAS(12)"]
    records = rows.assign(**dict.fromkeys(names, rows[IMTS[0]]))
    shifted = records.assign(**dict.fromkeys(names, rows[IMTS[0]] + 1))
    targets, means = TARGETS[1:], []
    for known in (records, shifted):
        model = replace(fitted("sung", known, names), backbone="SungAbrahamson2020")
        table = build(model, ["SA(0.2)"], backbone=BACKBONE, fourier_variance=fourier_variance)
        found, _ = look_up(table, as_context(targets), ["SA(0.2)"]).moments(0)
        means.append([found, dense_posterior(model, known, names[0], targets)[0]])
    found, expected = np.diff(means, axis=0)[0]
    assert expected[0] > 0.9 and abs(expected[-1]) < 0.3
    np.testing.assert_allclose(found, expected, atol=0.02)  # the tolerance in magnitude


@pytest.mark.slow
def test_the_engine_adds_the_faded_mean_and_its_two_calculators_agree(fitted, rows, tmp_path):
    model, imt, site = fitted("sung"), IMTS[0], (5.7664, 43.6748, 760.0)
    build(model, path=tmp_path / "t.hdf5", site=site, realizations=3, max_distance=130)
    targets = ruptures(5.6, 43.8, [5.0, 6.3, 7.5], site)
    ours, ergodic = (
        compute(branch(tmp_path / "t.hdf5", name), as_context(targets, site), imt)[0]
        for name in ("marginal", "ergodic")
    )
    mean, _ = dense_posterior(model, rows, imt, targets)
    np.testing.assert_allclose(ours - ergodic, mean, atol=1e-4)
    levels = '{"SA(0.1)": logscale(0.01, 3, 10)}'
    job = write_job(tmp_path, reference_vs30_value=760, intensity_measure_types_and_levels=levels)
    write_tree(tmp_path, {"Active Shallow Crust": [(our_branch("all"), 1)]})
    np.testing.assert_allclose(hazard(job).rates, hazard(job, False).rates, rtol=2e-3, atol=1e-8)


@given(
    arrays(float, st.tuples(st.integers(1, 5), st.just(6)), elements=st.sampled_from([0, 0.3, 1]))
)
def test_any_weights_are_sums_of_curves_that_share_no_knot(weights):
    shares, curves = common_curves(weights)
    np.testing.assert_allclose(shares @ curves, weights, atol=1e-8)
    assert ((curves > 0).sum(axis=0) <= 1).all()
    assert len(common_curves(weights[[0, 0]])[1]) <= 1


@given(arrays(float, 6, elements=st.floats(0, 1)), st.floats(1, 10))
def test_a_covariates_name_carries_its_weights(weights, mag):
    name = covariates.weighted("distance@rjb", weights)
    assert covariates.is_known(name) and covariates.is_path(name)
    found = covariates.evaluate(name, {"rjb": 50.0, "mag": mag}, 1)
    assert found == pytest.approx(0.5 * np.interp(mag, KNOTS, weights), abs=1e-7)


@pytest.mark.parametrize("name", ["one*w(1 1 0)", "two*w(1 1 1 0 0 0)", "one*w(1 1 1 0 0 nan)"])
def test_damaged_weights_are_not_a_known_covariate(name):
    assert not covariates.is_known(name)


def test_the_warning_on_scaling_counts_only_what_is_left_and_names_the_option(fitted, rows):
    small = rows[rows.mag < 5.4]
    steep = small.assign(**{IMTS[0]: small[IMTS[0]] + small.mag - 4})
    (plain,), (faded,) = (
        diagnostics.extrapolation_warnings(fitted("landwehr", steep, IMTS[:1], fade))
        for fade in (False, True)
    )
    assert "at M 8 " in plain and "--fade-constants" in plain
    assert "at M 5.5 " in faded and "--fade-constants" not in faded
    assert not diagnostics.fading_remedy(oq_nonergodic.read_model("france"))


@pytest.mark.slow
def test_the_option_reaches_fit_and_validate_and_is_passed_on(rows, tmp_path):
    imt, first = IMTS[0], tmp_path / "first.hdf5"
    columns = rows.drop(columns=IMTS[1]).rename(columns={imt: f"residual_{imt}"})
    path = synthetic.save(columns, tmp_path / "rows.csv")
    fading = Specification(fade_constants=True)
    model = oq_nonergodic.fit(path, BACKBONE, first, fading)
    assert " 0 at M 8" in oq_nonergodic.info(first)["Constants"]
    held = Specification(hyperparameters=first)
    assert oq_nonergodic.fit(path, BACKBONE, specification=held).structure.fades_constants
    oq_nonergodic.validate(path, BACKBONE, tmp_path / "v", held, train_up_to=5.4, with_page=False)
    errors = pd.read_csv(tmp_path / "v/errors.csv").query("model == 'full'").sort_values("line")
    large = rows[rows.mag > 5.4]
    mean, _ = dense_posterior(model, rows[rows.mag <= 5.4], imt, large)
    np.testing.assert_allclose(errors.error, large[imt] - mean, atol=1e-4)
    with pytest.raises(InputError, match="every constant term is left out"):
        nothing = replace(fading, without=["intercept", "anelastic"])
        oq_nonergodic.fit(path, BACKBONE, specification=nothing)
