"""Regional terms after Kotha and Traversa."""

import numpy as np
import pandas as pd
import pytest

import oq_nonergodic
from oq_nonergodic import (
    InputError,
    Specification,
    TableOptions,
    build_tables,
    fit,
    predict,
)
from oq_nonergodic.fitted import diagnostics
from tests import synthetic
from tests.helpers import branch, compute, context, hazard, write_job


def test_regional_terms_are_recovered(regional):
    model, truth, _ = regional
    posteriors = model.posteriors("PGA")
    for term in (term for term in model.structure.terms if term.name in truth):
        expected = truth[term.name][
            [4 * int(name[0]) + int(name[1]) for name in model.network.levels(term.index)]
        ]
        assert np.corrcoef(posteriors[term].mean(term, model.network), expected)[0, 1] > 0.93
    found = {term.name: moments for term, moments in model.evidence.coefficients("PGA").items()}
    assert set(found) == {"b1", "b2", "b3", "c1", "c2"}  # e1 and c3 are held
    assert abs(found["b1"][0] + 0.1) < 3 * found["b1"][1] < 0.3
    assert "outside the data's magnitudes" in diagnostics.warnings(model)[-1]


def test_held_coefficients_and_the_choice_of_distance(regional, tmp_path, caplog):
    folder = regional[2]
    path = synthetic.save(
        pd.read_csv(folder / "rows.csv").drop(columns="rjb"), tmp_path / "rows.csv"
    )
    wanted = Specification(
        "kotha",
        ["b1", "b2", "b3", "c2"],
        ["e1"],
        source_regions=folder / "regions.json",
        site_regions=folder / "regions.json",
    )
    with caplog.at_level("INFO", "oq_nonergodic"):
        model = fit(path, "KothaEtAl2020", specification=wanted)
    assert [term.name for term in model.evidence.coefficients("PGA")] == ["e1", "c1"]
    assert "use Rrup" in caplog.text and "outside the data's" not in caplog.text
    with pytest.raises(InputError, match="Specification.source_regions"):
        fit(path, "KothaEtAl2020", specification=Specification("kotha"))


def test_outside_every_polygon_the_prior_holds(regional, tmp_path):
    model = regional[0]
    # At the hinge magnitude and 30 km, every other covariate is zero.
    row = {
        "event_id": "e",
        "event_lon": 20.0,
        "event_lat": 50.0,
        "event_depth": 5,
        "mag": 5.7,
        "station_id": "s",
    }
    row |= {"station_lon": 20.0, "station_lat": 50.27, "vs30": 800, "rrup": 30.4, "rjb": 30}
    found = predict(model, synthetic.save(pd.DataFrame([row]), tmp_path / "far.csv"), "PGA").iloc[0]
    values = model.fits["PGA"].values
    assert (found.adjustment, found.epistemic_sd) == pytest.approx(
        (0, np.hypot(values["source_region_sd"], values["station_sd"])), abs=1e-9
    )


def test_nine_branches_move_variance_out_of_sigma_exactly_once(regional, tmp_path):
    model, site = regional[0], (5.7664, 43.6748, 2100.0)
    table = build_tables(
        model,
        [site],
        ["PGA"],
        tmp_path / "nine.hdf5",
        TableOptions(nine_branches=True, max_distance=120),
    )
    np.testing.assert_allclose(table.weights, np.outer(*[[0.167, 0.666, 0.167]] * 2).ravel())
    ruptures = context(
        clon=[5.9, 6.5, 4.6], clat=[43.8, 44.3, 43.2], mag=[5.0, 6.0, 7.0], rjb=[20.0, 90.0, 110.0]
    )
    means, sigmas, *_ = np.array(
        [compute(branch(tmp_path / "nine.hdf5", k), ruptures, "PGA") for k in range(9)]
    ).swapaxes(0, 1)
    marginal = compute(branch(tmp_path / "nine.hdf5", "marginal"), ruptures, "PGA")
    np.testing.assert_allclose(
        table.weights @ means, marginal[0], atol=5e-4
    )  # the values are rounded
    np.testing.assert_allclose(
        table.weights @ ((means - marginal[0]) ** 2 + sigmas**2), marginal[1] ** 2, atol=1e-4
    )
    assert (sigmas < marginal[1]).all()
    sd = oq_nonergodic.model_terms(model, "PGA").loc[("source_region", "10"), "sd"]
    np.testing.assert_allclose(means[3:6, 0] - means[4, 0], [-1.732 * sd, 0, 1.732 * sd], atol=1e-3)
    curves = []
    for is_marginal in (False, True):
        oq_nonergodic.logic_tree(
            tmp_path / "nine.hdf5", tmp_path / "tree.xml", marginal=is_marginal
        )
        curves.append(
            hazard(
                write_job(
                    tmp_path,
                    truncation_level=99,
                    intensity_measure_types_and_levels='{"PGA": logscale(0.01, 1, 9)}',
                )
            ).mean
        )
    np.testing.assert_allclose(*curves, rtol=2e-3)
