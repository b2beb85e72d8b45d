"""A model's terms and hyperparameters as data frames."""

import numpy as np
import pandas as pd
import pytest

from oq_nonergodic import InputError, hyperparameters, model_terms
from tests import synthetic
from tests.inference.test_posterior import held_fit
from tests.synthetic import TRUTH


def unit_covariance(rows, term):
    """Return a term's prior covariance between the rows' own events or stations."""
    if term in ("event", "station"):
        return TRUTH[f"{term}_sd"] ** 2 * synthetic.same(rows[f"{term}_id"])
    return synthetic.kernel(rows, "event" if term == "source" else "station", TRUTH, term)


@pytest.mark.parametrize(
    ("term", "end"),
    [("source", "event"), ("event", "event"), ("site", "station"), ("station", "station")],
)
def test_terms_equal_dense_conditioning_at_their_own_names_and_positions(term, end):
    rows = synthetic.with_residuals(synthetic.network(3, 12, 10), 4)
    prior = unit_covariance(rows, term)
    gain = np.linalg.solve(sum(synthetic.sung_covariances(rows)), prior).T
    found = model_terms(held_fit(rows), "eas(5.0)").loc[term].loc[rows[f"{end}_id"]]
    np.testing.assert_allclose(found["mean"], gain @ rows["residual_EAS(5)"], atol=1e-4)
    np.testing.assert_allclose(found["sd"], np.sqrt(np.diag(prior - gain @ prior)), atol=1e-4)
    np.testing.assert_allclose(found[["lon", "lat"]], rows[[f"{end}_lon", f"{end}_lat"]])
    assert (found["repeatable"] == (term != "event")).all()


def test_cells_stand_at_their_centres_in_units_of_one_over_km():
    """One ray, west of Greenwich, with half its 20 km in each of two cells."""
    rows = synthetic.network(0, 1, 1, share=1).assign(
        event_lon=-0.3, station_lon=-0.1, event_lat=43.05, station_lat=43.05, rrup=20.0
    )
    rows["residual_EAS(5)"] = 0.5
    cells = model_terms(held_fit(rows), "EAS(5)").loc["cells"].sort_values("lon")
    np.testing.assert_allclose(cells[["lon", "lat"]], [[-0.3, 43.1], [-0.1, 43.1]])
    variance = sum(synthetic.sung_covariances(rows)).item()
    np.testing.assert_allclose(cells["mean"], TRUTH["cells_sd"] ** 2 * 10 * 0.5 / variance, 1e-4)


def test_regions_and_constants_have_names_and_no_position(regional):
    model, _, _ = regional
    terms = model_terms(model, next(iter(model.fits)))
    assert "00" in terms.loc["source_region"].index and terms.loc["b1"].index.tolist() == [""]
    assert terms.loc[["source_region", "b1"], ["lon", "lat"]].isna().all(axis=None)


def test_the_french_hyperparameters_are_the_reports():
    values = hyperparameters("france")
    published = {"records": 5992, "source_sd": 0.372, "source_length": 0.436, "phi": 0.486}
    pd.testing.assert_series_equal(
        values.loc["EAS(5)", list(published)], pd.Series(published, name="EAS(5)")
    )
    assert len(values) == 52 and values["records"].sum() == 5992
    with pytest.raises(InputError, match="The model has no PGA"):
        model_terms("france", "PGA")
