"""The exact inference, against dense algebra in record space and against seeded truths."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from oq_nonergodic.fitted.fitting import FitSettings, fit_model
from oq_nonergodic.fitted.model import Fit
from oq_nonergodic.fitted.prediction import predict_records
from oq_nonergodic.fitted.term_space.summaries import summarize
from oq_nonergodic.inference import priors
from oq_nonergodic.inference.estimation import Estimate
from oq_nonergodic.inference.likelihood import Likelihood
from oq_nonergodic.model import presets
from oq_nonergodic.model.network import Network
from tests import synthetic
from tests.synthetic import TRUTH

SUNG = presets.structure("sung")
IMT = "EAS(5)"


def residuals(rows):
    return rows[["residual_EAS(5)"]].set_axis([IMT], axis=1)


def held_fit(rows, structure=SUNG, values=TRUTH):
    return fit_model(
        FitSettings(structure, "none", held={IMT: Fit(Estimate(values, {}))}), rows, residuals(rows)
    )


@pytest.fixture(scope="module")
def rows():
    return synthetic.with_residuals(synthetic.network(0), 1)


@pytest.mark.parametrize("copies", [1, 40])  # few rows are solved for; many use the inverse
def test_posterior_equals_dense_conditioning(rows, copies):
    new = synthetic.network(5, 2, 2, share=1).assign(
        event_id="new", station_id=["x", "y", "x", "y"]
    )
    new = pd.concat([new, rows.head(3).assign(event_id="again")], ignore_index=True)
    mean, covariance = synthetic.conditional(
        *synthetic.sung_covariances(pd.concat([rows, new])), rows["residual_EAS(5)"]
    )
    found = predict_records(held_fit(rows), pd.concat([new] * copies, ignore_index=True), IMT).head(
        len(new)
    )
    # The chord stands in for the great circle, and the kernel has a nugget of 1e-6.
    np.testing.assert_allclose(found.adjustment, mean, atol=2e-5)
    np.testing.assert_allclose(found.epistemic_sd, np.sqrt(covariance.diagonal()), atol=2e-5)
    np.testing.assert_allclose(found.aleatory_sd, 0.5)


def test_landwehr_equals_its_product_kernel(rows):
    structure = presets.structure("landwehr", distance="rjb")
    values = priors.starting_values(structure)
    both = pd.concat([rows, rows.tail(6).assign(event_id="new", mag=7.0, rake=90)])
    spreading, mag, site = np.log(np.hypot(both.rjb, 6) / 40), both.mag - 5, np.log(both.vs30 / 500)
    constants = {
        "intercept": 1 + 0 * mag,
        "magnitude": mag,
        "magnitude_squared": mag**2,
        "spreading_mean": spreading,
        "spreading_by_magnitude": spreading * mag,
        "anelastic_mean": both.rjb / 100,
        "vs30_slope_mean": site,
        "reverse": both.rake == 90,
        "normal": both.rake == -90,
    }
    fields = [
        ("source", "event", 1 + 0 * mag),
        ("spreading", "event", spreading),
        ("anelastic", "event", both.rjb / 100),
    ]
    fields += [("site", "station", 1 + 0 * mag), ("vs30_slope", "station", site)]
    prior = sum(values[f"{name}_sd"] ** 2 * np.outer(x, x) for name, x in constants.items())
    prior += sum(
        np.outer(x, x) * synthetic.kernel(both, end, values, name) for name, end, x in fields
    )
    prior += values["station_sd"] ** 2 * synthetic.same(both.station_id)
    noise = values["event_sd"] ** 2 * synthetic.same(both.event_id) + values["phi"] ** 2 * np.eye(
        len(both)
    )
    mean, covariance = synthetic.conditional(prior, noise, rows["residual_EAS(5)"])
    found = predict_records(held_fit(rows, structure, values), both.tail(6), IMT)
    np.testing.assert_allclose(found.adjustment, mean, atol=2e-5)
    np.testing.assert_allclose(found.epistemic_sd, np.sqrt(covariance.diagonal()), atol=2e-5)


def test_likelihood_and_gradient_equal_the_dense_density(rows):
    network, data = summarize(SUNG, Network.empty(), rows, residuals(rows))
    found = Likelihood(SUNG, network, SUNG.terms, data[IMT]).evaluate(TRUTH)

    def density(values):
        return stats.multivariate_normal(cov=sum(synthetic.sung_covariances(rows, values))).logpdf(
            rows["residual_EAS(5)"]
        )

    assert found.value == pytest.approx(density(TRUTH), abs=1e-3)
    assert len(found.names) == 10
    for name, slope in zip(found.names, found.gradient, strict=True):
        up, down = (density(TRUTH | {name: TRUTH[name] * np.exp(step)}) for step in (1e-4, -1e-4))
        assert slope == pytest.approx((up - down) / 2e-4, abs=2e-3), name


@pytest.mark.slow
def test_fields_and_hyperparameters_are_recovered_with_calibrated_intervals():
    scores, inside, correlations = [], [], []
    for seed in range(12):
        rows = synthetic.with_residuals(synthetic.network(seed, 70, 50, 0.33, size=3.0), seed + 100)
        new = rows.event_id.isin([f"event{i}" for i in range(12)])
        model = fit_model(FitSettings(SUNG, "none"), rows[~new], residuals(rows[~new]))
        estimate = model.fits[IMT].estimate
        assert estimate.converged
        assert estimate.values["phi"] == pytest.approx(TRUTH["phi"], rel=0.12)  # 4 sd
        scores += [
            np.log(estimate.values[name] / TRUTH[name]) / sd for name, sd in estimate.log_sd.items()
        ]
        found = predict_records(model, rows[new], IMT)
        inside += list(np.abs(found.adjustment - rows.truth[new]) < 1.645 * found.epistemic_sd)
        correlations.append(np.corrcoef(found.adjustment, rows.truth[new])[0, 1])
    # 120 intervals: three binomial sds are 0.08. The fields' errors are shared within events.
    assert 0.82 <= np.mean(np.abs(scores) < 1.645) <= 0.98
    assert 0.84 <= np.mean(inside) <= 0.96
    assert np.mean(correlations) > 0.75


def test_a_network_across_the_antimeridian_gives_the_same_model(rows):
    moved = rows.assign(
        **{name: (rows[name] + 175 + 180) % 360 - 180 for name in ("event_lon", "station_lon")}
    )
    assert moved.event_lon.min() < -179 and moved.event_lon.max() > 179
    here, there = (predict_records(held_fit(frame), frame, IMT) for frame in (rows, moved))
    np.testing.assert_allclose(here, there, atol=1e-8)
