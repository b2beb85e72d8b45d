"""What makes a map of paths small and quick, against the dense posterior."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from oq_nonergodic import InputError, TableOptions, build_tables, read_table
from oq_nonergodic.building.patches import layout, resolution
from oq_nonergodic.building.table_imts import between_periods
from oq_nonergodic.inference.record_space import cholesky
from oq_nonergodic.inference.record_space.deletion import Deletion
from oq_nonergodic.inference.record_space.design import record_design
from oq_nonergodic.tables.storage import write_table
from tests.paths import dense
from tests.paths.test_tables import LAT, LON, NEAR, SITE, draws_at


@pytest.mark.parametrize("zeros", [0, 3, 4, 9])
def test_a_factor_in_another_order_solves_for_vectors_that_start_with_zeros(monkeypatch, zeros):
    monkeypatch.setattr(cholesky, "_STRIP", 4)
    random = np.random.default_rng(zeros)
    root, order = random.normal(size=(11, 30)), random.permutation(11)
    matrix, vectors = root @ root.T, random.normal(size=(3, 11))
    vectors[:, order[:zeros]] = 0
    ordered = matrix[np.ix_(order, order)]
    factor = cholesky.Cholesky.of(lambda rows: ordered[rows, : rows.stop].copy(), 11, order)
    solved, whitened = np.linalg.solve(matrix, vectors.T), factor.whitened(vectors)
    np.testing.assert_allclose(factor.solve(vectors), solved.T, atol=1e-12)
    np.testing.assert_allclose(whitened @ whitened.T, vectors @ solved, atol=1e-12)
    deletion = Deletion.of(factor, vectors)
    np.testing.assert_allclose(deletion.inverse.T @ deletion.whitened, solved, atol=1e-6)


def test_the_variance_of_averages_over_sources_is_the_dense_one(rows, residuals, model):
    station, shares = rows.iloc[0], np.array([0.1, 0.2, 0.3, 0.4])
    at_station = tuple(station[["station_lon", "station_lat", "vs30"]])
    by_site = [dense.ruptures(SITE, LON, LAT, 6.5)]
    by_site.append(dense.ruptures(at_station, LON, LAT, 6.5, station.station_id))
    targets = pd.concat(by_site, ignore_index=True)
    targets["event_id"] = [f"new {number}" for number in range(8)]
    _, covariance, _ = dense.posterior(rows, residuals["PGA"], targets)
    _, design = record_design(model.structure, model.network, targets)
    posterior = model.evidence.posterior("PGA")
    found = posterior.variance_of_averages(model.structure.repeatable, design, shares)
    expected = [shares @ covariance[own, own] @ shares for own in (slice(4), slice(4, 8))]
    np.testing.assert_allclose(found, expected, rtol=1e-3)  # the positions are in single precision


@pytest.mark.slow
def test_a_table_is_the_same_however_many_sites_are_worked_on_at_once(model, monkeypatch):
    sites = [(SITE[0] + 0.2 * i, SITE[1], SITE[2]) for i in range(11)]
    options = TableOptions(realizations=3, max_distance=30)
    whole = build_tables(model, sites, "PGA", options=options).values
    monkeypatch.setattr(layout, "_PAIRS_AT_ONCE", 4 * whole.path.shape[2])
    in_blocks = build_tables(model, sites, "PGA", options=options).values
    np.testing.assert_array_equal(in_blocks.path, whole.path)
    np.testing.assert_array_equal(in_blocks.means, whole.means)


@pytest.mark.slow
def test_the_coarsest_patches_hold_joint_draws_at_the_nodes_that_stand_for_them(
    rows, residuals, model, monkeypatch
):
    monkeypatch.setattr(resolution, "SIDES_AWAY", {np.inf: resolution.SIDES_AWAY[np.inf]})
    table = build_tables(model, [SITE], "PGA", options=TableOptions(1500, max_distance=150))
    patch, own_node = layout.patches_of(table.grid, SITE[1], 1.0)
    np.testing.assert_array_equal(table.values.patch, patch)
    node = own_node[::7]
    mag = np.resize([3.4, 4.5, 5.7, 6.5, 7.9], len(node))
    targets = dense.ruptures(SITE, *table.grid.position(0 * node, node), mag)
    _, covariance, _ = dense.posterior(rows, residuals["PGA"], targets)
    draws, sd = draws_at(table, 0, "PGA", targets), np.sqrt(covariance.diagonal())
    # 1,500 draws give an sd to 1.8%, and a correlation to 0.026.
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.06)
    np.testing.assert_allclose(np.corrcoef(draws.T), covariance / np.outer(sd, sd), atol=0.09)


def test_a_table_that_lacks_knots_and_the_sites_means_is_refused(model, tmp_path):
    table = build_tables(model, [SITE], "PGA", tmp_path / "t.hdf5", replace(NEAR, realizations=3))
    assert read_table(tmp_path / "t.hdf5").values.path.shape[3] == 5  # M 3 to 6, and attenuation
    with pytest.raises(InputError, match="shape"):
        write_table(table.with_layout(replace(table.values, level_means=None)), tmp_path / "u.hdf5")


def test_periods_are_interpolated_alike_in_pieces(monkeypatch):
    draws, weights = np.random.default_rng(0).normal(size=(2, 7, 3, 20)), np.array([0.3, 0.7])
    whole = between_periods.interpolate_draws(draws, weights)
    monkeypatch.setattr(between_periods, "VALUES_AT_ONCE", 10)
    np.testing.assert_allclose(between_periods.interpolate_draws(draws, weights), whole, atol=1e-6)
