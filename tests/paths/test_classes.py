"""A backbone for each tectonic class: shared site terms, and all other terms apart."""

import numpy as np
import pandas as pd
import pytest

import oq_nonergodic
from oq_nonergodic import InputError, Reading, Specification, TableOptions, build_tables
from oq_nonergodic.cli import main
from oq_nonergodic.fitted.fitting import FitSettings, fit_model
from oq_nonergodic.fitted.model import Fit
from oq_nonergodic.fitted.prediction import predict_records
from oq_nonergodic.fitted.storage import write_model
from oq_nonergodic.inference.estimation import Estimate
from oq_nonergodic.inference.record_space.likelihood import RecordLikelihood
from oq_nonergodic.model import presets
from oq_nonergodic.model.classes import with_classes
from tests import synthetic
from tests.helpers import ACTIVE, write_job, write_tree
from tests.paths import dense
from tests.paths.test_exact_variance import found_at
from tests.paths.test_tables import LAT, LON, MAG, SITE, draws_at

BACKBONES = {"crustal": "BooreEtAl2014", "interface": "ParkerEtAl2020SInter"}
INTERFACE, OTHER_INTERFACE = "Subduction Interface", "AbrahamsonEtAl2015SInter"
SHARED = "site", "station"
_OF_SITE = "site_sd site_length site_ratio site_small_ratio station_sd station_magnitude_length"
#: Every hyperparameter that the interface has for itself differs from the crust's.
OWN = {
    name: value * (1.3 if position % 2 else 0.8)
    for position, (name, value) in enumerate(dense.VALUES.items())
    if name not in _OF_SITE.split()
}
VALUES = {"crustal": dense.VALUES, "interface": dense.VALUES | OWN}
JOINT_VALUES = dense.VALUES | {f"interface.{name}": value for name, value in OWN.items()}
PATHS, PGA = Specification("paths"), Reading(imts="PGA")


def network(seed, **sizes):
    """Return rows whose events are of each class in turn, in one area and at the same stations."""
    rows = synthetic.network(seed, west=4.8, **sizes)
    is_odd = rows.event_id.str.removeprefix("event").astype(int) % 2 == 1
    mag = (3.0 + 1.5 * (rows.mag - 3.7) - 0.7 * is_odd).round(2)
    return rows.assign(mag=mag, tectonic_class=np.where(is_odd, "interface", "crustal"))


def joint_covariances(rows, fading=1.0, values=VALUES):
    """Return the repeatable and the aleatory covariance, written out from docs/paths.md."""
    repeatable = aleatory = 0
    for name, own in values.items():
        within = np.outer(*[rows.tectonic_class == name] * 2)
        terms, scatter = dense.covariances(rows, own, fading)
        repeatable += within * sum(one for term, one in terms.items() if term not in SHARED)
        aleatory += within * sum(scatter.values())
    return repeatable + sum(terms[term] for term in SHARED), aleatory


def joint_posterior(rows, residuals, targets, name):
    """Return the mean, covariance and sigma of one class's targets, with that class's fading."""
    both = rows.assign(sequence=dense.sequences(rows)), targets.assign(sequence="new")
    both = pd.concat([both[0], both[1].assign(tectonic_class=name)], ignore_index=True)
    fading = np.ones((len(both), 6))
    fading[len(rows) :] = dense.fading_of(rows[rows.tectonic_class == name])
    repeatable, aleatory = joint_covariances(both, fading)
    sigma = np.sqrt(aleatory.diagonal()[len(rows) :])
    return *synthetic.conditional(repeatable, aleatory, residuals), sigma


def joint_model(rows, residuals):
    structure = with_classes(presets.structure("paths"), BACKBONES)
    held = Fit(Estimate(JOINT_VALUES, {}, sigma_log_sds=dict.fromkeys(BACKBONES, 0.0)))
    settings = FitSettings(
        structure, BACKBONES["crustal"], held=dict.fromkeys(residuals, held), backbones=BACKBONES
    )
    return fit_model(settings, rows.rename(columns={"event_depth": "hypo_depth"}), residuals)


@pytest.fixture(scope="module")
def rows():
    return network(3, events=24, stations=18)


@pytest.fixture(scope="module")
def residuals(rows):
    small = {"intercept_sd": 0.1, "anelastic_sd": 0.05, "vs30_slope_sd": 0.1}
    values = {name: own | small for name, own in VALUES.items()}
    root = np.linalg.cholesky(sum(joint_covariances(rows, values=values)))
    return pd.DataFrame({"PGA": root @ np.random.default_rng(5).standard_normal(len(rows))})


@pytest.fixture(scope="module")
def model(rows, residuals):
    return joint_model(rows, residuals)


@pytest.fixture(scope="module")
def flatfile(rows, residuals, tmp_path_factory):
    path = tmp_path_factory.mktemp("classes") / "rows.csv"
    labelled = rows.assign(tectonic_class=rows.tectonic_class.str.title())
    labelled.assign(residual_PGA=residuals["PGA"]).to_csv(path, index=False)
    return path


@pytest.mark.parametrize("name", BACKBONES)
def test_predictions_are_those_of_the_dense_joint_posterior(rows, residuals, model, name):
    station = rows.iloc[0]
    at = tuple(station[["station_lon", "station_lat", "vs30"]])
    targets = dense.ruptures(at, LON, LAT, MAG, station.station_id)
    mean, covariance, sigma = joint_posterior(rows, residuals["PGA"], targets, name)
    found = predict_records(model, targets.assign(tectonic_class=name), "PGA")
    # The package measures distances along chords, and the dense model along arcs.
    expected = np.c_[mean, np.sqrt(covariance.diagonal()), sigma]
    np.testing.assert_allclose(found, expected, atol=2e-3)


def test_the_likelihood_and_its_gradient_are_the_dense_ones(rows, residuals, model):
    y, design = residuals["PGA"].to_numpy(), model.evidence.design
    likelihood = RecordLikelihood(model.structure, design, y, len(y))
    found, total = likelihood.evaluate(JOINT_VALUES), sum(joint_covariances(rows))
    expected = -(y @ np.linalg.solve(total, y) + np.linalg.slogdet(2 * np.pi * total)[1]) / 2
    assert found.value == pytest.approx(expected, abs=0.01)
    assert set(found.names) == {n for n in JOINT_VALUES if not n.endswith(("cept_sd", "tic_sd"))}
    steps = 1e-4 * np.random.default_rng(1).standard_normal((3, len(found.names)))
    for step in steps:
        up, down = (
            JOINT_VALUES
            | {n: JOINT_VALUES[n] * np.exp(x) for n, x in zip(found.names, one, strict=True)}
            for one in (step, -step)
        )
        change = likelihood.evaluate(up).value - likelihood.evaluate(down).value
        assert change / 2 == pytest.approx(found.gradient @ step, rel=1e-4)


def test_blocks_that_lack_a_class_add_up_by_name(rows, residuals):
    apart = rows.assign(event_lon=rows.event_lon + 8 * (rows.tectonic_class == "interface"))
    apart = pd.concat([own.head(80) for _, own in apart.groupby("tectonic_class")])
    model = joint_model(apart, residuals.loc[apart.index])
    design, y = model.evidence.design, model.kept.residuals["PGA"].to_numpy()

    def gradient(rows, size):
        one = RecordLikelihood(model.structure, design.take(rows), y[rows], size)
        found = one.evaluate(JOINT_VALUES)
        return pd.Series(found.gradient, found.names)

    expected = gradient(slice(80), 80).add(gradient(slice(80, None), 80), fill_value=0)
    pd.testing.assert_series_equal(gradient(slice(None), 80).sort_index(), expected.sort_index())


@pytest.mark.slow
def test_a_shared_site_term_is_recovered_better_jointly_than_from_either_class(tmp_path):
    """The classes differ in bias, tau and phi. The hyperparameters are estimated."""
    rows, random = network(11, events=40, stations=60, share=0.2), np.random.default_rng(2)
    truth = pd.Series(random.normal(0, 0.4, 60), [f"station{i}" for i in range(60)])
    by_event = pd.Series(random.standard_normal(40), [f"event{i}" for i in range(40)])
    is_interface = rows.tectonic_class == "interface"
    scatter = 0.25 * rows.event_id.map(by_event) + 0.35 * random.standard_normal(len(rows))
    y = rows.station_id.map(truth) + np.where(is_interface, 0.6 + 1.5 * scatter, scatter - 0.2)
    rows.assign(residual_PGA=y).to_csv(tmp_path / "rows.csv", index=False)

    def error(backbones):
        model = oq_nonergodic.fit(tmp_path / "rows.csv", backbones, specification=PATHS)
        terms = oq_nonergodic.model_terms(model, "PGA")["mean"]
        found = (terms["site"] + terms["station"]).reindex(truth.index, fill_value=0)
        return (found - truth).std(), model

    jointly, model = error(BACKBONES)
    assert jointly < 0.9 * min(error({name: one})[0] for name, one in BACKBONES.items())
    sigma = predict_records(model, rows.assign(mag=4.0), "PGA")["aleatory_sd"]
    # About 240 records of 20 events give each sigma to some 10%.
    assert sigma[is_interface].mean() / sigma[~is_interface].mean() == pytest.approx(1.5, rel=0.25)


@pytest.mark.slow
def test_a_table_has_the_joint_posterior_of_its_backbones_class(rows, residuals, model):
    options, targets = TableOptions(600, max_distance=40), dense.ruptures(SITE, LON, LAT, MAG)
    table = build_tables(model, [SITE], "PGA", options=options, backbone=BACKBONES["interface"])
    mean, covariance, sigma = joint_posterior(rows, residuals["PGA"], targets, "interface")
    draws = draws_at(table, 0, "PGA", targets)
    np.testing.assert_allclose(draws.mean(axis=0), mean, atol=0.003)
    # 600 draws give an sd to 2.9%.
    np.testing.assert_allclose(draws.std(axis=0), np.sqrt(covariance.diagonal()), rtol=0.1)
    _, variance = found_at(table, 0, "PGA", targets).gaussian(0, 0, 0)
    np.testing.assert_allclose(variance, covariance.diagonal(), atol=0.003)
    found = np.hypot(*table.sigma.at(0, np.zeros(4, int), np.array(MAG)))
    np.testing.assert_allclose(found, sigma, atol=0.003)
    count = (rows.tectonic_class == "interface").sum()
    assert table.origin.basis["PGA"].records == count


def test_a_table_is_of_the_first_class_unless_its_backbone_is_for_another(model):
    options = TableOptions(2, max_distance=20)
    assert build_tables(model, [SITE], "PGA", options=options).backbone == BACKBONES["crustal"]
    with pytest.raises(InputError, match="is for slab events, and the model has terms only for"):
        build_tables(model, [SITE], "PGA", options=options, backbone="ParkerEtAl2020SSlab")


def test_no_table_is_made_at_an_imt_that_its_class_lacks(rows, residuals):
    crustal_only = residuals["PGA"].where(rows.tectonic_class == "crustal")
    model = joint_model(rows, residuals.assign(**{"SA(1)": crustal_only}))
    with pytest.raises(InputError, match=r"no interface record at SA\(1\)"):
        build_tables(model, [SITE], "SA(1)", backbone=BACKBONES["interface"])


def converted(folder, model, second=(INTERFACE, OTHER_INTERFACE), **keywords):
    levels = {"intensity_measure_types_and_levels": '{"PGA": logscale(1e-3, 2, 12)}'}
    sources = {ACTIVE: ["point"], second[0]: ["area"]}
    job = write_job(folder / "original", sources, reference_vs30_value=600, **levels)
    write_tree(job.parent, {ACTIVE: [(BACKBONES["crustal"], 1)], second[0]: [(second[1], 1)]})
    options = TableOptions(keywords.pop("realizations", 2))
    oq_nonergodic.convert(job, model, folder / "out", options, **keywords)
    return [oq_nonergodic.read_table(path) for path in sorted(folder.glob("out/table_*.hdf5"))]


@pytest.mark.slow
def test_the_tables_of_a_jobs_classes_hold_the_same_site_terms(
    rows, residuals, model, flatfile, tmp_path
):
    write_model(model, tmp_path / "held.hdf5")
    held = Specification("paths", hyperparameters=tmp_path / "held.hdf5")
    model = oq_nonergodic.fit(flatfile, BACKBONES, specification=held)
    crustal, interface = converted(tmp_path, model, regions=[ACTIVE, INTERFACE], realizations=30)
    assert interface.backbone == OTHER_INTERFACE
    assert "1 site, for interface events" in (tmp_path / "out/conversion.txt").read_text()
    # At M 8 each class's own Vs30 slope has faded, which leaves the shared terms.
    ours, theirs = (table.values.site[0, 0, -1] for table in (crustal, interface))
    np.testing.assert_allclose(ours, theirs, atol=1e-4)
    assert ours.std() > 0.1
    paths = (table.values.path[0, 0, :, -2].ravel() for table in (crustal, interface))
    assert abs(np.corrcoef(*paths)[0, 1]) < 0.2

    # The job's other backbone changes the interface records' residuals, and no others.
    from oq_nonergodic.engine.gsim import backbone

    own = rows[rows.tectonic_class == "interface"].assign(backarc=0)
    fitted, other = (
        backbone.ln_medians(backbone.instantiate(text), own, ["PGA"])[0]
        for text in (BACKBONES["interface"], OTHER_INTERFACE)
    )
    expected = residuals["PGA"][own.index] + fitted - other
    (found,) = interface.origin.residuals
    # The two also differ in their horizontal component, by under 0.02.
    np.testing.assert_allclose(found["PGA"], [expected.mean(), expected.std()], atol=0.02)


@pytest.mark.slow
def test_only_the_crust_is_converted_unless_asked_and_no_class_stands_in(model, tmp_path):
    (table,) = converted(tmp_path / "default", model)
    assert table.backbone == BACKBONES["crustal"]
    for region in ("Subduction Intraslab", "Deep"):
        with pytest.raises(InputError, match="is of slab events, and the model has terms only"):
            converted(tmp_path / region, model, (region, "ParkerEtAl2020SSlab"), regions=[region])
    with pytest.raises(InputError, match="is of subduction events"):
        converted(tmp_path / "x", model, ("Subduction", "BooreEtAl2014"), regions=["Subduction"])


@pytest.mark.slow
def test_the_command_sets_each_class_against_its_own_backbone(rows, model, tmp_path, capsys):
    """The motions are each backbone's median times e^0.1 or e^0.3, and one event has none."""
    from oq_nonergodic.engine.gsim import backbone

    doubled = "[ModifiableGMPE]\ngmpe.ParkerEtAl2020SInter = {}\n"
    doubled += "set_scale_median_scalar.scaling_factor = 2.0"
    crustal, interface = (
        backbone.ln_medians(backbone.instantiate(text), rows, ["PGA"])[0]
        for text in BACKBONES.values()
    )
    is_crustal, is_slab = rows.tectonic_class == "crustal", rows.event_id == "event1"
    pga = np.exp(np.where(is_crustal, crustal + 0.1, interface + 0.3))
    given = rows.assign(PGA=pga, tectonic_class=rows.tectonic_class.mask(is_slab, "Slab"))
    given.to_csv(tmp_path / "rows.csv", index=False)
    write_model(model, tmp_path / "held.hdf5")
    command = ["fit", tmp_path / "rows.csv", "--preset", "paths", "-o", tmp_path / "model.hdf5"]
    command += ["--backbone", f"INTERFACE={doubled}", "--backbone", "Crustal=BooreEtAl2014"]
    assert not main([*map(str, command), "--hyperparameters", str(tmp_path / "held.hdf5")])
    found = oq_nonergodic.read_model(tmp_path / "model.hdf5")
    assert list(found.backbones.items()) == [("interface", doubled), ("crustal", "BooreEtAl2014")]
    expected = np.where(is_crustal, 0.1, 0.3 - np.log(2))[~is_slab]
    np.testing.assert_allclose(found.kept.residuals["PGA"], expected, atol=1e-6)
    values = found.fits["PGA"].values
    assert (values["phi"], values["crustal.phi"]) == (OWN["phi"], dense.VALUES["phi"])
    printed = "".join(capsys.readouterr())
    assert f"{is_slab.sum()} rows: slab events, which have no backbone" in printed
    page = (tmp_path / "model.html").read_text()
    assert all(f"PGA, {name}" in text for name in BACKBONES for text in (printed, page))


@pytest.mark.parametrize(
    ("backbones", "preset", "message"),
    [
        (BACKBONES, "sung", "Only paths takes one for each tectonic class"),
        (BACKBONES | {"Slab": "ParkerEtAl2020SSlab"}, "paths", "has no slab record"),
        ({"Deep": "BooreEtAl2014"}, "paths", "'Deep', which is no tectonic class"),
        (BACKBONES | {"CRUSTAL": "Bradley2013"}, "paths", "both BooreEtAl2014 and Bradley2013"),
        ({}, "paths", "is empty"),
    ],
)
def test_backbones_that_cannot_be_fitted_are_refused(flatfile, backbones, preset, message):
    with pytest.raises(InputError, match=message):
        oq_nonergodic.fit(flatfile, backbones, specification=Specification(preset))


def test_classes_must_be_given_and_each_event_has_one(flatfile, tmp_path):
    given = pd.read_csv(flatfile)
    given.drop(columns="tectonic_class").to_csv(tmp_path / "none.csv", index=False)
    given.loc[1, "tectonic_class"] = "Interface"
    given.to_csv(tmp_path / "two.csv", index=False)
    for name, message in {"none": "gives no tectonic class", "two": "line 3: the event"}.items():
        with pytest.raises(InputError, match=message):
            oq_nonergodic.fit(tmp_path / f"{name}.csv", BACKBONES, specification=PATHS)


def test_predict_goes_by_each_rows_class(rows, model, tmp_path):
    same_row = rows.iloc[[0, 0, 0]].assign(tectonic_class=["interface", "slab", "crustal"])
    same_row.to_csv(tmp_path / "rows.csv", index=False)
    found = oq_nonergodic.predict(model, tmp_path / "rows.csv", "PGA")
    expected = predict_records(model, same_row.iloc[[0, 2]], "PGA")
    np.testing.assert_allclose(found.loc[[0, 2], list(expected)], expected, atol=1e-9)
    assert np.isnan(found.adjustment[1]) and "slab events" in found.note[1]
    same_row[2:].drop(columns="tectonic_class").to_csv(tmp_path / "rows.csv", index=False)
    with pytest.warns(oq_nonergodic.NonErgodicWarning, match="every event counts as crustal"):
        unlabelled = oq_nonergodic.predict(model, tmp_path / "rows.csv", "PGA")
    assert unlabelled.adjustment[0] == pytest.approx(found.adjustment[2])
    for unknown in (["", "Undetermined"], ["", ""]):
        same_row[1:].assign(tectonic_class=unknown).to_csv(tmp_path / "rows.csv", index=False)
        with pytest.warns(oq_nonergodic.NonErgodicWarning, match="no tectonic class that we know"):
            unlabelled = oq_nonergodic.predict(model, tmp_path / "rows.csv", "PGA")
        np.testing.assert_allclose(unlabelled.adjustment, found.adjustment[2])


@pytest.mark.slow
def test_an_update_equals_one_fit_and_validation_scores_each_class(flatfile, model, tmp_path):
    given = pd.read_csv(flatfile)
    is_later = given.event_id.isin(["event2", "event3", "event5"])
    given[~is_later].to_csv(tmp_path / "first.csv", index=False)
    given[is_later].to_csv(tmp_path / "later.csv", index=False)
    write_model(model, tmp_path / "all.hdf5")
    held = Specification("paths", hyperparameters=tmp_path / "all.hdf5")
    first = tmp_path / "first.hdf5"
    oq_nonergodic.fit(tmp_path / "first.csv", BACKBONES, first, held, with_page=False)
    moved = oq_nonergodic.update(first, tmp_path / "later.csv", tmp_path / "updated.hdf5")
    assert set(moved.tectonic_class) == set(BACKBONES)
    updated, whole = (
        oq_nonergodic.predict(one, flatfile, "PGA") for one in (tmp_path / "updated.hdf5", model)
    )
    pd.testing.assert_frame_equal(updated, whole, atol=1e-6)

    folder = tmp_path / "scores"
    oq_nonergodic.validate(tmp_path / "later.csv", None, folder, model=first, with_page=False)
    scores = oq_nonergodic.read_validation(folder).by_class.query("model == 'full'")
    later = given[is_later].reset_index(drop=True)
    predicted = oq_nonergodic.predict(first, tmp_path / "later.csv", "PGA")
    squares = ((later.residual_PGA - predicted.adjustment) ** 2).groupby(predicted.tectonic_class)
    found = scores.set_index("subset").rmse[list(BACKBONES)]
    np.testing.assert_allclose(found, np.sqrt(squares.mean()), atol=1e-4)


@pytest.mark.slow
def test_a_refit_is_the_fit_of_the_same_records(flatfile, model):
    fitted = oq_nonergodic.fit(flatfile, BACKBONES, specification=PATHS)
    refitted = oq_nonergodic.refit(model)
    assert refitted.backbones == BACKBONES
    assert refitted.fits["PGA"].values == pytest.approx(fitted.fits["PGA"].values, rel=1e-3)
