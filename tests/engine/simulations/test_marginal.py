"""In a simulation, each event of the marginal branch takes one realization."""

import numpy as np
import pytest
from openquake.commonlib import datastore

from tests.engine.simulations.jobs import FIELDS, PHI, SCENARIO, TAU, simulation
from tests.helpers import ACTIVE, run_plain, write_tree

STEPS = np.array([-0.6, -0.2, 0.2, 0.6])
WRAPPED = (
    '[ModifiableGMPE]\ngmpe.NonErgodicGMPE = {adjustment_file = "t.hdf5", realization = "marginal"}'
    "\nset_scale_median_scalar.scaling_factor = 2"
)


def steps(lon, lat, k, mag):
    """The same adjustment everywhere, of variance 0.2 over the realizations."""
    return STEPS[k % 4]


def ln_fields(path):
    """Return a row for each event, and a column for each IMT and site."""
    with datastore.read(str(path)) as store:
        return np.log(store.read_df("gmf_data").pivot(index="eid", columns="sid"))


@pytest.mark.parametrize(
    ("tree", "changes", "events"),
    [
        (None, {}, 20_000),
        (WRAPPED, {"horiz_comp_to_geom_mean": "true"}, 20_000),
        # With many sites, the engine makes a rupture of each event.
        pytest.param(None, {"max_sites_disagg": 1}, 1000, marks=pytest.mark.slow),
    ],
)
def test_sites_and_imts_share_the_epistemic_variance(tmp_path, tree, changes, events):
    settings = SCENARIO | {"number_of_ground_motion_fields": events} | changes
    job = simulation(tmp_path, settings, marginal=True, function=steps)
    if tree:
        write_tree(tmp_path, {ACTIVE: [(tree, 1)]})
    same_imt = np.kron(np.eye(2), np.ones((3, 3)))
    expected = STEPS.var() + TAU**2 * same_imt + PHI**2 * np.eye(6)
    standard_error = expected.max() * np.sqrt(2 / events)
    np.testing.assert_allclose(ln_fields(run_plain(job)).cov(), expected, atol=4 * standard_error)


def test_an_event_based_job_deals_every_realization(tmp_path):
    """With hardly any aleatory spread, two runs differ by each event's adjustment alone."""
    settings = FIELDS | {"calculation_mode": "event_based", "ses_per_logic_tree_path": 300_000}
    settings |= {"truncation_level": 1e-6, "minimum_intensity": 1e-9}
    zero, stepped = (
        ln_fields(run_plain(simulation(tmp_path, settings, marginal=True, function=function)))
        for function in (lambda *_: 0, steps)
    )
    adjustments = (stepped - zero).to_numpy()
    assert len(adjustments) > 500 and np.ptp(adjustments, axis=1).max() < 1e-4
    values, counts = np.unique(adjustments[:, 0].round(3), return_counts=True)
    np.testing.assert_allclose(values, STEPS, atol=1e-6)
    np.testing.assert_allclose(counts / counts.sum(), 0.25, atol=0.04)


def test_without_variability_it_gives_the_median(tmp_path):
    settings = SCENARIO | {"truncation_level": 0, "number_of_ground_motion_fields": 3}
    zero, stepped = (
        ln_fields(run_plain(simulation(tmp_path, settings, marginal=True, function=function)))
        for function in (lambda *_: 0, steps)
    )
    np.testing.assert_allclose(stepped, zero, atol=1e-5)


def test_the_output_of_medians_has_one_row_for_the_branch(tmp_path):
    settings = SCENARIO | {"mea_tau_phi": "true", "number_of_ground_motion_fields": 50}
    path = run_plain(simulation(tmp_path, settings, marginal=True, function=steps))
    with datastore.read(str(path)) as store:
        phi = store.read_df("mea_tau_phi")["phi"]
    np.testing.assert_allclose(phi, np.full(6, np.sqrt(PHI**2 + STEPS.var())), rtol=1e-5)
