import pytest

from oq_nonergodic.fitted.fitting import FitSettings, fit_model
from oq_nonergodic.fitted.model import Fit
from oq_nonergodic.inference.estimation import Estimate
from oq_nonergodic.model import presets
from tests import synthetic
from tests.paths import dense

#: At the second IMT, the lengths in space differ too.
VALUES = {
    "PGA": dense.VALUES,
    "SA(1)": dense.VALUES
    | {"path_sd": 0.3, "path_length": 70.0, "path_station_length": 60.0, "site_length": 25.0},
}


def held_model(rows, residuals, values=VALUES, backbone="BooreEtAl2014", **options):
    """Return the model of some residuals by IMT, with known hyperparameters."""
    held = {imt: Fit(Estimate(values[imt], {})) for imt in residuals}
    structure = presets.structure(options.pop("preset", "paths"), **options)
    records = rows.rename(columns={"event_depth": "hypo_depth"})
    return fit_model(FitSettings(structure, backbone, held=held), records, residuals)


@pytest.fixture(scope="session")
def rows():
    found = synthetic.network(seed=3, events=30, stations=24, west=4.8)
    found["mag"] = (3.0 + 1.5 * (found.mag - 3.7)).round(2)  # from below the knots up to M 7.2
    return found


@pytest.fixture(scope="session")
def residuals(rows):
    """Some records lack the second IMT."""
    columns = {imt: dense.simulated(rows, 5, values) for imt, values in VALUES.items()}
    frame = rows[[]].assign(**columns)
    frame.loc[::7, "SA(1)"] = None
    return frame


@pytest.fixture(scope="session")
def model(rows, residuals):
    return held_model(rows, residuals)
