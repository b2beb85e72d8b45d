"""Inference in the space of the records, against the dense solution and a seeded truth."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import oq_nonergodic
from oq_nonergodic import InputError, Reading, Specification
from oq_nonergodic.cli import fit_summary
from oq_nonergodic.fitted.description import describe_model
from oq_nonergodic.fitted.evidence import records as kept_records
from oq_nonergodic.fitted.fitting import FitSettings, fit_model
from oq_nonergodic.fitted.prediction import predict_records
from oq_nonergodic.fitted.term_space.summaries import summarize
from oq_nonergodic.inference.likelihood import Likelihood
from oq_nonergodic.inference.priors import starting_values
from oq_nonergodic.inference.record_space import cholesky, estimation
from oq_nonergodic.inference.record_space.design import record_design
from oq_nonergodic.inference.record_space.likelihood import RecordLikelihood, event_blocks
from oq_nonergodic.model import presets
from oq_nonergodic.model.network import Network
from oq_nonergodic.records.polygons.regions import read_regions
from tests import synthetic
from tests.paths import dense
from tests.paths.conftest import VALUES, held_model

PATHS = presets.structure("paths")


def design_of(rows):
    sequence, _ = pd.factorize(dense.sequences(rows))
    return record_design(PATHS, Network.empty(), rows.assign(sequence=sequence))[1]


def new_records(rows):
    """Return new events, of any magnitude, at known stations and at new ones."""
    known = rows.drop_duplicates("station_id").head(6).assign(event_id="new", mag=5.4)
    known = known.assign(event_lon=5.31, event_lat=43.77)
    known["rrup"] = 3 + synthetic.haversine(5.31, 43.77, known.station_lon, known.station_lat)
    elsewhere = dense.ruptures((5.5, 44.1, 400.0), [5.2, 5.2, 9.0], 43.9, [2.5, 7.6, 8.7])
    return pd.concat([known, elsewhere], ignore_index=True)


@pytest.mark.slow
def test_the_likelihood_and_its_gradient_are_those_of_the_dense_normal(rows, residuals):
    observed = residuals["PGA"].to_numpy()

    def expected(values):
        return stats.multivariate_normal.logpdf(observed, cov=sum(dense.totals(rows, values)))

    found = RecordLikelihood(PATHS, design_of(rows), observed, len(rows)).evaluate(dense.VALUES)
    # Chords stand for great circles: 1e-5 of these distances.
    assert found.value == pytest.approx(expected(dense.VALUES), abs=2e-3)
    assert set(found.names) == set(dense.VALUES) - {"intercept_sd", "anelastic_sd"}
    for name, slope in zip(found.names, found.gradient, strict=True):
        up, down = (dense.VALUES | {name: dense.VALUES[name] * np.exp(h)} for h in (1e-4, -1e-4))
        assert slope == pytest.approx((expected(up) - expected(down)) / 2e-4, abs=3e-3), name


@given(st.integers(1, 400))
def test_blocks_hold_every_record_once_and_keep_events_whole(rows, size):
    blocks = event_blocks(design_of(rows), size)
    assert sorted(np.concatenate(blocks)) == list(range(len(rows)))
    assert sum(rows.event_id[block].nunique() for block in blocks) == rows.event_id.nunique()
    assert max(map(len, blocks)) <= size + 2 * rows.event_id.value_counts().max()


@pytest.mark.parametrize("imt", VALUES)
@pytest.mark.parametrize("is_large", [False, True])
def test_predictions_are_the_dense_posterior(rows, residuals, imt, is_large, monkeypatch):
    if is_large:  # as a large network is solved: in many strips, and in single precision
        monkeypatch.setattr(cholesky, "_STRIP", 50)
        monkeypatch.setattr(cholesky, "SINGLE_PRECISION_FROM", 0)
    targets, has = new_records(rows), residuals[imt].notna()
    mean, covariance, sigma = dense.posterior(rows[has], residuals[imt][has], targets, VALUES[imt])
    found = predict_records(held_model(rows, residuals), targets, imt)
    np.testing.assert_allclose(found.adjustment, mean, atol=5e-4)
    np.testing.assert_allclose(found.epistemic_sd, np.sqrt(covariance.diagonal()), rtol=1e-3)
    np.testing.assert_allclose(found.aleatory_sd, sigma, rtol=1e-9)


def test_each_term_and_the_intercept_are_the_dense_posterior(rows, residuals, model):
    repeatable, aleatory = dense.covariances(rows)
    inverse = np.linalg.inv(sum(repeatable.values()) + sum(aleatory.values()))
    weights, terms = inverse @ residuals["PGA"], oq_nonergodic.model_terms(model, "PGA")
    paths = rows.event_id + " to " + rows.station_id
    for term, labels in {"path": paths, "source": rows.event_id, "intercept": [""]}.items():
        prior, found = repeatable[term][: len(labels)], terms.loc[term].loc[labels]
        variance = prior.diagonal() - ((prior @ inverse) * prior).sum(axis=1)
        np.testing.assert_allclose(found["mean"], prior @ weights, atol=1e-4)
        np.testing.assert_allclose(found["sd"], np.sqrt(variance), rtol=1e-3)
    mean, sd = terms.loc["intercept"].loc["", ["mean", "sd"]]
    assert f"intercept = {mean:+.3f} ± {sd:.3f}" in describe_model(model)["PGA"]


@pytest.mark.parametrize("preset", ["paths", "sung"])
def test_an_update_equals_one_fit_of_everything(rows, residuals, preset, tmp_path):
    flatfile = rows.join(residuals.add_prefix("residual_"))
    is_early = flatfile.event_id.isin(flatfile.event_id.unique()[::2])
    for name, part in {
        "all": flatfile,
        "early": flatfile[is_early],
        "late": flatfile[~is_early],
    }.items():
        synthetic.save(part, tmp_path / f"{name}.csv")
    first = Specification(preset, sigma_by_magnitude=True)
    oq_nonergodic.fit(tmp_path / "early.csv", "none", tmp_path / "a.hdf5", first, with_page=False)
    changes = oq_nonergodic.update(tmp_path / "a.hdf5", tmp_path / "late.csv", tmp_path / "b.hdf5")
    assert (changes.sd_after <= changes.sd_before + 1e-9).all()
    held = Specification(preset, hyperparameters=tmp_path / "a.hdf5")
    whole = oq_nonergodic.fit(tmp_path / "all.csv", "none", specification=held)
    updated = oq_nonergodic.read_model(tmp_path / "b.hdf5")
    for imt in residuals:
        assert updated.records_at(imt) == residuals[imt].count()
        both = (predict_records(one, new_records(rows), imt) for one in (updated, whole))
        pd.testing.assert_frame_equal(*both, atol=1e-7)
    with pytest.raises(InputError, match="already counted"):
        oq_nonergodic.update(tmp_path / "b.hdf5", tmp_path / "late.csv", tmp_path / "c.hdf5")
    says_so = "records themselves" in oq_nonergodic.info(tmp_path / "b.hdf5").get("Holds", "")
    assert says_so == (preset == "paths")


def test_sung_with_sigma_by_magnitude_is_the_dense_posterior(rows, residuals):
    ratios = {name: value for name, value in dense.VALUES.items() if "_ratio" in name}
    values, targets = synthetic.TRUTH | ratios, new_records(rows)
    every = pd.concat([rows, targets], ignore_index=True)
    tau, phi = 0.3 * dense.taper(every, values, "tau"), 0.4 * dense.taper(every, values, "phi")
    aleatory = np.outer(tau, tau) * synthetic.same(every.event_id) + np.diag(phi**2)
    repeatable, _ = synthetic.sung_covariances(every)
    mean, covariance = synthetic.conditional(repeatable, aleatory, residuals["PGA"])
    options = {"preset": "sung", "sigma_by_magnitude": True}
    model = held_model(rows, residuals[["PGA"]], {"PGA": values}, **options)
    found = predict_records(model, targets, "PGA")
    np.testing.assert_allclose(found.adjustment, mean, atol=1e-3)
    np.testing.assert_allclose(found.epistemic_sd, np.sqrt(covariance.diagonal()), rtol=1e-3)
    np.testing.assert_allclose(found.aleatory_sd, np.hypot(tau, phi)[len(rows) :])


@pytest.mark.parametrize("preset", ["sung", "landwehr", "kotha"])
def test_every_preset_has_one_likelihood_in_both_spaces(rows, residuals, preset, tmp_path):
    """With tapers of 1, the records' likelihood is that of the sufficient statistics."""

    polygons = read_regions(synthetic.quadrants(tmp_path / "regions.geojson", west=4.9))
    regions = dict.fromkeys(["source_region", "site_region"] * (preset == "kotha"), polygons)
    structure, records = presets.structure(preset, regions=regions), rows.assign(hypo_depth=9.0)
    values = starting_values(structure)
    network, statistics = summarize(structure, Network.empty(), records, residuals)
    expected = Likelihood(structure, network, structure.terms, statistics["PGA"]).evaluate(values)
    design = record_design(structure, network, records)[1]
    found = RecordLikelihood(structure, design, residuals["PGA"].to_numpy(), 999).evaluate(values)
    assert found.value == pytest.approx(expected.value, abs=1e-3)
    slopes = dict(zip(expected.names, expected.gradient, strict=True))
    assert dict(zip(found.names, found.gradient, strict=True)) == pytest.approx(slopes, abs=1e-3)


def test_small_earthquakes_alone_take_the_prior_of_large_ones_and_say_so(rows, tmp_path, caplog):
    small = rows.assign(mag=np.minimum(rows.mag, 4.0))
    flatfile = small.assign(**{f"residual_{imt}": dense.simulated(small, 1) for imt in VALUES})
    path = synthetic.save(flatfile, tmp_path / "small.csv")
    wanted = Specification("sung", without="cells", sigma_by_magnitude=True)
    fits = oq_nonergodic.fit(path, "none", specification=wanted).fits
    assert "rest largely on a prior from California, Italy and New Zealand" in caplog.text
    # A search stops within 0.45 of the prior's sd of 0.3 from its mode.
    assert np.log(fits["PGA"].values["phi_ratio"] / 0.65) == pytest.approx(0, abs=0.14)
    assert np.log(fits["SA(1)"].values["phi_ratio"] / 0.95) == pytest.approx(0, abs=0.14)


def test_what_paths_cannot_do_is_refused(rows, residuals, tmp_path, monkeypatch):
    path = synthetic.save(rows.join(residuals.add_prefix("residual_")), tmp_path / "rows.csv")
    refused = {
        "does not depend on magnitude": Specification("paths", two_step=True),
        "do not serve paths": Specification("paths", hyperparameters="france"),
        "do not serve sung": Specification(hyperparameters="new_zealand"),
    }
    for message, wanted in refused.items():
        with pytest.raises(InputError, match=message):
            oq_nonergodic.fit(path, "none", None, wanted, Reading(imts="PGA"))
    monkeypatch.setattr(kept_records, "MAX_RECORDS", 100)
    with pytest.raises(InputError, match="the limit is 100"):
        oq_nonergodic.fit(path, "none", None, Specification("paths"))


def fitted_to(truth, seed, events=110):
    """Return 20 or so records an event, of sds that do not depend on magnitude, and their fit.

    They are Fourier amplitudes, so that no published sigma pulls on the fit.
    """
    flat = {name: 1.0 for name in truth if "_ratio" in name}
    network = synthetic.network(seed, events, stations=60, share=1 / 3, size=2.5)
    number = pd.factorize(network.event_id)[0]  # the events are ten years apart, and so unrelated
    network = network.assign(sequence=number, event_time=3652.0 * number)
    observed = network[[]].assign(**{"EAS(5)": dense.simulated(network, seed, truth | flat)})
    return network, observed, fit_model(FitSettings(PATHS, "none"), network, observed)


def signatures(values):
    """Return what marks a path term, and a correlated within-event term, as sds at M 5.

    The first is that of (a - b - c + d) / 2, for two events at two stations, each pair 60 km apart.
    Source and site terms cancel in it. The second is the root of what one event's records share
    at 20 km and no longer at 200 km. The between-event term cancels in that.
    """
    sites = [(5.0, lat, 500.0) for lat in (44.0, 44.54, 44.18, 45.8)]
    rows = pd.concat(
        [dense.ruptures(at, [4.625, 5.375], 44.27, 5.0, str(at)) for at in sites], ignore_index=True
    )
    repeatable, aleatory = dense.covariances(rows, values)
    paths = sum(repeatable[term] for term in ("path", "local_path", "station_path"))[:4, :4]
    contrast, with_first = np.array([1, -1, -1, 1]) / 2, sum(aleatory.values())[0]
    return np.sqrt([contrast @ paths @ contrast, with_first[4] - with_first[6]])


@pytest.mark.slow
@pytest.mark.parametrize(("path_sd", "within_sd"), [(0.45, 0.0), (0.0, 0.45), (0.4, 0.35)])
def test_path_and_within_event_terms_are_recovered_and_told_apart(path_sd, within_sd):
    """The two have the same length over stations. With no path, sigma must not shrink."""
    truth = dense.VALUES | {"local_path_sd": 0, "station_path_sd": 0, "local_within_event_sd": 0}
    truth |= {"sequence_sd": 0, "sequence_path_sd": 0}
    truth |= {"path_sd": path_sd, "within_event_sd": within_sd, "phi": 0.3, "event_sd": 0.25}
    truth |= {"within_event_station_length": 80.0, "source_and_path_ratio": 1, "tau_ratio": 1}
    fit = fitted_to(truth, seed=11)[2].fits["EAS(5)"]
    # With 110 events, sigma has a standard error of 3 to 4%.
    sigma = np.hypot(*fit.tau_and_phi(np.array(5.0)))
    assert sigma == pytest.approx(np.linalg.norm([within_sd, 0.3, 0.25]), rel=0.08)
    # A term that is there gives 0.25 to 0.35. One that is absent keeps a little from its prior.
    for found, expected in zip(signatures(fit.values), signatures(truth), strict=True):
        assert found == pytest.approx(expected, abs=0.05 if expected else 0.12)


@pytest.mark.slow
def test_hyperparameters_from_blocks_predict_as_those_of_the_exact_likelihood(monkeypatch):
    """These two blocks have 2,200 records. Those of a large network have 3,250 to 4,200."""
    network, observed, exact = fitted_to(dense.VALUES, seed=2, events=220)
    monkeypatch.setattr(estimation, "EXACT_UP_TO", 0)
    in_blocks = fit_model(FitSettings(PATHS, "none"), network, observed)
    targets = network.iloc[::10].assign(event_lon=network.event_lon + 0.07)
    ours, expected = (predict_records(one, targets, "EAS(5)") for one in (in_blocks, exact))
    assert np.sqrt(((ours.adjustment - expected.adjustment) ** 2).mean()) < 0.02
    for sd in ("epistemic_sd", "aleatory_sd"):
        assert np.sqrt(((ours[sd] / expected[sd] - 1) ** 2).mean()) < 0.05


def test_the_summary_of_a_large_model_of_many_imts_takes_no_solve(rows, residuals, monkeypatch):
    names = [f"SA({period})" for period in (1, 2, 3, 4, 5)]
    columns = pd.DataFrame(dict.fromkeys(names, residuals["PGA"]))
    many = held_model(rows, columns, dict.fromkeys(names, dense.VALUES))
    monkeypatch.setattr(fit_summary, "EXACT_UP_TO", len(rows) - 1)
    brief = fit_summary.summary(many, in_full=False)["SA(3)"]
    assert brief.startswith(f"{len(rows)} records of 30 events; sigma")
    assert not many.kept.solutions
    assert "intercept = " in fit_summary.summary(many, in_full=True)["SA(3)"]
