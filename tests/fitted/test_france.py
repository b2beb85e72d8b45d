"""The fitted French model, against the authors' maps."""

import numpy as np
import pandas as pd
import pytest

import oq_nonergodic
from oq_nonergodic import Reading, Specification
from oq_nonergodic.fitted.storage import SHIPPED
from oq_nonergodic.model import rays
from oq_nonergodic.model.network import with_places
from tests.helpers import SITE_1

READING = Reading({"residual_EAS(5)": "Total_residual"}, repeats="keep")


def against_published(model, data):
    """Return the correlations with the source, site and cell maps, and beta0 at Sites 1 and 6."""
    maps, cells = (
        pd.read_csv(data / "france_5hz" / f"published_{name}.csv") for name in ("maps", "cells")
    )
    lon, lat = np.r_[maps.lon, SITE_1[0], 1.0], np.r_[maps.lat, SITE_1[1], 42.2]
    places = {"id": [f"node {i}" for i in range(len(lon))], "lon": lon, "lat": lat}
    nodes = pd.DataFrame(
        {f"{end}_{key}": value for end in ("event", "station") for key, value in places.items()}
    )
    network = with_places(model.network, nodes.assign(mag=5, vs30=800))
    mean = {
        term.name: posterior.mean(term, network)
        for term, posterior in model.posteriors("EAS(5)").items()
    }
    source, site = mean["source"][-len(lon) :], mean["site"][-len(lon) :]
    keys = rays.cell_key(
        np.floor(cells.Cell_lon / 0.2).to_numpy(), np.floor(cells.Cell_lat / 0.2).to_numpy(), 0.2
    )
    level = network.levels("cell").get_indexer(
        keys
    )  # the cells that rays cross; the others hold c7
    pairs = (
        (source[:-2], maps.beta_m1),
        (site[:-2], maps.beta_0),
        (mean["cells"][level[level >= 0]], cells.Beta_3[level >= 0]),
    )
    return np.array([np.corrcoef(*pair)[0, 1] for pair in pairs]), site[-2:]


def test_shipped_model_matches_the_published_maps(france, data):
    correlations, beta0 = against_published(france, data)
    assert (correlations >= [0.96, 0.94, 0.99]).all()
    assert beta0[0] == pytest.approx(-0.149, abs=0.002)  # an independent joint fit


def test_two_steps_match_the_published_maps_and_site_terms(data):
    wanted = Specification(two_step=True, hyperparameters="france")
    model = oq_nonergodic.fit(
        data / "france_5hz" / "residuals.csv", "SungAbrahamson2020", None, wanted, READING
    )
    correlations, beta0 = against_published(model, data)
    assert (correlations >= 0.99).all()
    assert beta0 == pytest.approx([-0.159, 0.500], abs=0.01)  # Table 5


def test_shipped_model_is_small_credited_and_what_rebuild_gives(france, data, tmp_path):
    rebuilt = oq_nonergodic.rebuild(
        "france", data / "france_5hz" / "residuals.csv", tmp_path / "france.hdf5"
    )
    ours, shipped = (model.fits["EAS(5)"].data for model in (rebuilt, france))
    assert shipped.count == 5992
    np.testing.assert_allclose(ours.moment, shipped.moment, atol=1e-8)
    assert abs(ours.gram - shipped.gram).max() < 1e-6
    assert {imt: fit.values for imt, fit in rebuilt.fits.items()} == {
        imt: fit.values for imt, fit in france.fits.items()
    }
    assert SHIPPED["france"].stat().st_size < 10e6 and SHIPPED["california"].stat().st_size < 15e6
    assert "Traversa" in oq_nonergodic.info("france")["Credit"]
