"""The public data sets: do the models predict, and what hazard do they give?"""

import shutil

import numpy as np
import pandas as pd
import pytest

import oq_nonergodic
from benchmarks.studies import held_out_psa
from oq_nonergodic import (
    Reading,
    Specification,
    TableOptions,
    build_tables,
    logic_tree,
    read_hazard,
)
from oq_nonergodic.hazard.curves import motions
from oq_nonergodic.records.flatfile import FlatfileReader
from oq_nonergodic.records.polygons.regions import read_regions
from tests.helpers import (
    ACTIVE,
    SITE_1,
    command,
    hazard,
    largest_difference,
    latest_datastore,
    write_job,
)

pytestmark = pytest.mark.slow


def test_california_loads_through_options_alone(data):
    found = FlatfileReader(
        data / "california" / "eas_residuals.csv", Reading(residuals=True, periods="EAS")
    ).read()
    source = pd.read_csv(data / "california" / "eas_residuals.csv").replace(-999, np.nan)
    assert found.values.shape[1] == 18
    np.testing.assert_allclose(found.values["EAS(5)"].dropna(), source.T00p200.dropna())


def test_france_five_folds_by_event(data):
    reading = Reading({"residual_EAS(5)": "Total_residual"}, repeats="keep")
    scores = oq_nonergodic.validate(
        data / "france_5hz" / "residuals.csv", "SungAbrahamson2020", reading=reading
    ).set_index("model")
    assert scores.rmse["ergodic"] == pytest.approx(0.941, abs=1e-3)
    assert scores.rmse["full"] <= 0.70
    assert 0.87 <= scores.coverage_90["full"] <= 0.93
    assert scores.log_score.is_monotonic_increasing


def test_italy_five_splits_by_event(data, tmp_path):
    """The hyperparameters are held here for speed; the benchmark estimates them in every fold."""
    request = data / "italy" / "pga.csv", "LanzanoEtAl2019_RJB_OMO"
    oq_nonergodic.fit(*request, tmp_path / "italy.hdf5")
    scores = oq_nonergodic.validate(
        *request, specification=Specification(hyperparameters=tmp_path / "italy.hdf5"), splits=5
    )
    assert scores.set_index("model").rmse_log10["full"] <= 0.259


def test_psa_factors_from_eas_predict_held_out_californian_events(data):
    table = held_out_psa(data, folds=1)
    assert (table.from_eas < table.ergodic).all()
    assert (table.from_eas <= 1.05 * table.direct).all()


def test_share_zones_load_as_regions(data):
    regions = read_regions(data / "share_2013" / "zones.geojson")
    assert (
        regions.locate(np.array([SITE_1[0], -40.0]), np.array([SITE_1[1], 0.0])) >= 0
    ).tolist() == [True, False]


@pytest.fixture(scope="module")
def share(data, tmp_path_factory):
    """Site 1 at 5 Hz on the SHARE zones: a function that writes the job of a table."""
    folder = tmp_path_factory.mktemp("share")
    build_tables("france", [SITE_1], ["EAS(5)"], folder / "default.hdf5")
    build_tables(
        "france", [SITE_1], ["EAS(5)"], folder / "known.hdf5", TableOptions(known_site_term=(0, 0))
    )

    def job(table, sources="one_region", regions=()):
        logic_tree(folder / f"{table}.hdf5", folder / "tree.xml", regions)
        changes = {
            "area_source_discretization": 10,
            "width_of_mfd_bin": 0.1,
            "maximum_distance": 300,
            "truncation_level": 99,
        }
        path = write_job(
            folder,
            intensity_measure_types_and_levels='{"EAS(5)": logscale(1e-4, 1, 30)}',
            **changes,
        )
        shutil.copy(data / "share_2013" / f"sources_{sources}.xml", folder / "sources.xml")
        return path

    return job


def ergodic_over_nonergodic(ergodic, found):
    return (motions(found.levels, ergodic, 1e-4) / motions(found.levels, found.mean, 1e-4)).item()


def test_the_real_run_with_plain_oq_and_with_the_fast_path(share):
    command("oq", "run", share("known"), OQ_DISTRIBUTE="processpool")
    plain, fast = read_hazard(latest_datastore()), hazard(share("known"))
    assert len(plain.weights) == 100
    assert largest_difference(fast.rates, plain.rates) < 1e-3
    # The independent figures have a seed-to-seed sd of about 2.5%.
    assert ergodic_over_nonergodic(fast.ergodic, plain) == pytest.approx(1.67, rel=0.06)


def test_default_site_term_and_two_regions(share):
    one = hazard(share("default"))
    two = hazard(share("default", "two_regions", [ACTIVE, "Stable Continental Crust"]))
    assert ergodic_over_nonergodic(one.ergodic, one) == pytest.approx(1.3, rel=0.06)
    assert len(two.weights) == 100
    assert largest_difference(two.rates, one.rates) < 1e-3
