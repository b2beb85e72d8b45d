"""The exact inference, against dense algebra in record space and against seeded truths."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import cdist

import oq_nonergodic
from oq_nonergodic import InputError, Specification
from oq_nonergodic.model import estimation, presets, rays
from oq_nonergodic.model.estimation import Estimate
from oq_nonergodic.model.fields import FieldSampler
from oq_nonergodic.model.fitting import Method, fit_model, summarize
from oq_nonergodic.model.likelihood import Likelihood
from oq_nonergodic.model.model import Fit
from oq_nonergodic.model.moments import cut_normal
from oq_nonergodic.model.network import Network
from oq_nonergodic.model.prediction import predict_records
from tests import synthetic
from tests.synthetic import TRUTH

SUNG = presets.structure("sung")
IMT = "EAS(5)"


def residuals(rows):
    return rows[["residual_EAS(5)"]].set_axis([IMT], axis=1)


def held_fit(rows, structure=SUNG, values=TRUTH):
    return fit_model(
        Method(structure, "none", held={IMT: Fit(Estimate(values, {}))}), rows, residuals(rows)
    )


@pytest.fixture(scope="module")
def rows():
    return synthetic.with_residuals(synthetic.network(0), 1)


@given(st.integers(0, 10_000), st.sampled_from([0.1, 0.2, 0.5]))
def test_ray_lengths_equal_those_of_clipped_lines(seed, size):
    rows = synthetic.network(seed, 3, 2, share=1, west=-1.0)
    ends = [
        (rows[f"{end}_lon"].to_numpy(), rows[f"{end}_lat"].to_numpy())
        for end in ("event", "station")
    ]
    ray, _, length = rays.trace(*ends, rows.rrup.to_numpy(), size)
    for number, expected in enumerate(synthetic.ray_lengths(rows, size)):
        np.testing.assert_allclose(
            np.sort(length[ray == number]), np.sort(expected[expected > 0]), atol=1e-8
        )


def test_rays_along_an_edge_of_no_length_and_across_the_antimeridian():
    start, end = (
        (np.array([0.6, 1.1, 179.9]), np.array([0.1, 1.1, 0.1])),
        (np.array([0.6, 1.1, -179.7]), np.array([0.5, 1.1, 0.1])),
    )
    ray, key, length = rays.trace(start, end, np.array([40.0, 10.0, 40.0]), 0.2)
    column, row = rays.cell_position(key, 0.2)
    found = list(zip(ray, column, row, length.round(6), strict=True))
    assert found == [
        (0, 3, 0, 10),
        (0, 3, 1, 20),
        (0, 3, 2, 10),
        (1, 5, 5, 10),
        (2, 899, 0, 10),
        (2, 900, 0, 20),
        (2, 901, 0, 10),
    ]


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
    values = estimation.starting_values(structure)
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


def test_fields_and_hyperparameters_are_recovered_with_calibrated_intervals():
    scores, inside, correlations = [], [], []
    for seed in range(12):
        rows = synthetic.with_residuals(synthetic.network(seed, 70, 50, 0.33, size=3.0), seed + 100)
        new = rows.event_id.isin([f"event{i}" for i in range(12)])
        model = fit_model(Method(SUNG, "none"), rows[~new], residuals(rows[~new]))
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


def test_fit_says_what_the_data_do_not_constrain_and_when_it_stops_early(
    rows, tmp_path, caplog, monkeypatch
):
    path = synthetic.save(rows.assign(vs30=1500), tmp_path / "rock.csv")
    oq_nonergodic.fit(path, "none")
    assert "do not constrain vs30_slope" in caplog.text
    assert "did not converge" not in caplog.text
    monkeypatch.setattr(estimation, "MAX_ITERATIONS", 1)
    assert not oq_nonergodic.fit(path, "none").fits[IMT].estimate.converged
    assert "did not converge" in caplog.text


def test_each_imt_is_fitted_to_its_own_records(rows, tmp_path):
    half = rows["residual_EAS(5)"].where(rows.index % 2 == 0)
    both = oq_nonergodic.fit(
        synthetic.save(rows.assign(**{"residual_EAS(1)": half}), tmp_path / "both.csv"), "none"
    )
    alone = oq_nonergodic.fit(
        synthetic.save(rows[rows.index % 2 == 0], tmp_path / "half.csv"), "none"
    )
    assert both.fits["EAS(5)"].data.count == len(rows)
    assert both.fits["EAS(1)"].values == pytest.approx(alone.fits["EAS(5)"].values, rel=1e-4)


def test_terms_can_be_left_out_and_the_cell_size_set(rows, tmp_path):
    path = synthetic.save(rows, tmp_path / "rows.csv")
    model = oq_nonergodic.fit(
        path, "none", specification=Specification(without=["vs30_slope", "site"], cell_size=1)
    )
    assert [term.name for term in model.structure.terms] == [
        "intercept",
        "anelastic",
        "source",
        "event",
        "station",
        "cells",
    ]
    assert model.network.size("cell") == 4
    with pytest.raises(InputError, match="no term sauce"):
        oq_nonergodic.fit(path, "none", specification=Specification(without=["sauce"]))
    with pytest.raises(InputError, match="limit is 10,000"):
        oq_nonergodic.fit(path, "none", specification=Specification(cell_size=0.01))


def test_field_sampler_has_the_kernels_covariance():
    grid = np.stack(np.meshgrid(np.arange(36), np.arange(28)), -1).reshape(-1, 2) * 0.1
    points = np.vstack([grid, np.random.default_rng(0).normal(1.5, 0.2, (200, 2)), grid[:3]])
    for length in (0.2, 0.436, 1.3):
        factor = FieldSampler.at(points).draw(length, np.eye(len(points)))
        assert np.abs(factor @ factor.T - np.exp(-cdist(points, points) / length)).max() < 0.01


@given(st.floats(-2, 2), st.floats(0.1, 2), st.floats(-2, 2))
def test_cut_normal_equals_numerical_moments(mean, sd, limit):
    values = np.minimum(stats.norm.ppf((np.arange(200_000) + 0.5) / 200_000, mean, sd), limit)
    found = cut_normal(np.array(mean), np.array(sd**2), limit)
    assert found[:2] == pytest.approx((values.mean(), values.var()), abs=1e-3)
