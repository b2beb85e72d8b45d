"""Regional terms after Kotha and Traversa, and Bayesian updating."""

import json

import fiona
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from openquake.hazardlib import valid

import oq_nonergodic
from oq_nonergodic import (
    InputError,
    Specification,
    TableOptions,
    build_tables,
    fit,
    predict,
    update,
)
from oq_nonergodic.model import covariates, diagnostics
from oq_nonergodic.model.regions import read_regions
from tests import synthetic
from tests.helpers import branch, compute, context, hazard, write_job


def geojson(path, shapes, **members):
    features = [
        {"type": "Feature", "properties": {"ID": name}, "geometry": shape.__geo_interface__}
        for name, shape in shapes.items()
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features, **members}))
    return path


def names_at(regions, *points):
    return [
        regions.names[i] if i >= 0 else None for i in regions.locate(*np.array(points, float).T)
    ]


def test_holes_multipolygons_borders_and_the_antimeridian(tmp_path):
    shapes = {
        "ring": shapely.box(0, 0, 4, 4) - shapely.box(1, 1, 3, 3),
        "islands": shapely.box(4, 0, 5, 1) | shapely.box(7, 0, 8, 1),
        "pacific": shapely.Polygon([(178, 0), (-178, 0), (-178, 2), (178, 2)]),
    }
    regions = read_regions(geojson(tmp_path / "r.geojson", shapes))
    found = names_at(
        regions,
        (0.5, 2),
        (2, 2),
        (7.5, 0.5),
        (6, 0.5),
        (4, 0.5),
        (0, 0),
        (179, 1),
        (-179, 1),
        (170, 1),
    )
    assert found == ["ring", None, "islands", None, "islands", "ring", "pacific", "pacific", None]


def test_shapefiles_and_geojson_in_other_coordinate_systems(tmp_path):
    x, y = pyproj.Transformer.from_crs(4326, 2154, always_xy=True).transform(5, 44)
    square = shapely.box(x - 20_000, y - 20_000, x + 20_000, y + 20_000)
    with fiona.open(
        tmp_path / "r.shp",
        "w",
        "ESRI Shapefile",
        {"geometry": "Polygon", "properties": {"name": "str"}},
        crs="EPSG:2154",
    ) as layer:
        layer.write({"geometry": square.__geo_interface__, "properties": {"name": "zone"}})
    declared = geojson(
        tmp_path / "r.json",
        {"zone": square},
        crs={"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::2154"}},
    )
    for path in (tmp_path / "r.shp", declared):
        assert names_at(read_regions(path), (5, 44.15), (5, 44.2)) == ["zone", None]
    (tmp_path / "r.prj").unlink()
    with pytest.raises(InputError, match="not in degrees"):
        read_regions(tmp_path / "r.shp")


@pytest.mark.parametrize(
    ("shapes", "message"),
    [
        ({"a": shapely.box(0, 0, 2, 2), "b": shapely.box(1, 0, 3, 2)}, r"overlap: a and b \(50%\)"),
        (
            {"bow": shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)])},
            "bow has an invalid ring .Self-intersection",
        ),
        ({"dot": shapely.Point(0, 0)}, "dot is a Point"),
        ({}, "0 polygons"),
    ],
)
def test_bad_polygons_are_named(tmp_path, shapes, message):
    with pytest.raises(InputError, match=message):
        read_regions(geojson(tmp_path / "r.geojson", shapes))


def test_kotha_covariates_rebuild_the_engines_model():
    gsim, random = valid.gsim("KothaEtAl2020"), np.random.default_rng(0)
    ruptures = context(
        mag=random.uniform(3, 7.5, 50),
        rjb=random.uniform(0, 300, 50),
        hypo_depth=random.uniform(1, 30, 50),
    )
    from openquake.hazardlib.imt import PGA

    terms, printed = oq_nonergodic.model.presets.PRESETS["kotha"][:7], gsim.COEFFS[PGA()]
    ours = sum(
        printed[term.name] * covariates.evaluate(term.covariate.replace("@", "@rjb"), ruptures, 50)
        for term in terms
    )
    np.testing.assert_allclose(ours - np.log(980.665), compute(gsim, ruptures, "PGA")[0], atol=1e-9)


@pytest.fixture(scope="module")
def regional(tmp_path_factory):
    """Records in 16 regions with known terms, and their fit."""
    folder, random = tmp_path_factory.mktemp("regional"), np.random.default_rng(0)
    rows = synthetic.network(1, 250, 120, 0.2, size=4.0)
    truth = {
        "source_region": random.normal(0, 0.35, 16),
        "anelastic_region": random.normal(0, 0.15, 16),
    }
    source, site = (
        (4 * ((rows[f"{end}_lon"] - 4) // 1) + (rows[f"{end}_lat"] - 43) // 1).astype(int)
        for end in ("event", "station")
    )
    depth = np.select([rows.event_depth <= 10, rows.event_depth <= 20], [4, 8], 12)
    residuals = (
        truth["source_region"][source]
        + truth["anelastic_region"][site] * (np.hypot(rows.rjb, depth) - np.hypot(30, depth)) / 100
    )
    residuals += (
        0.3 * np.maximum(rows.mag - 5.7, 0)
        - 0.1 * np.minimum(rows.mag - 5.7, 0)
        + random.normal(0, 0.4, len(rows))
    )
    for name, sd in (("event_id", 0.3), ("station_id", 0.35)):
        residuals += random.normal(0, sd, len(rows))[pd.factorize(rows[name])[0]]
    regions = synthetic.quadrants(folder / "regions.json", size=4.0, splits=4)
    path = synthetic.save(rows.assign(residual_PGA=residuals), folder / "rows.csv")
    return (
        fit(
            path,
            "KothaEtAl2020",
            folder / "model.hdf5",
            Specification("kotha", source_regions=regions, site_regions=regions),
        ),
        truth,
        folder,
    )


def test_regional_terms_are_recovered(regional):
    model, truth, _ = regional
    posteriors = model.posteriors("PGA")
    for term in (term for term in model.structure.terms if term.name in truth):
        expected = truth[term.name][
            [4 * int(name[0]) + int(name[1]) for name in model.network.levels(term.index)]
        ]
        assert np.corrcoef(posteriors[term].mean(term, model.network), expected)[0, 1] > 0.93
    found = {term.name: moments for term, moments in diagnostics.coefficients(model, "PGA").items()}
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
    assert [term.name for term in diagnostics.coefficients(model, "PGA")] == ["e1", "c1"]
    assert "use Rrup" in caplog.text and "outside the data's" not in caplog.text
    with pytest.raises(InputError, match="--source-regions"):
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
    source = next(term for term in model.structure.terms if term.name == "source_region")
    level = model.network.levels("source_region").get_indexer(["10"])
    sd = (
        diagnostics._level_moments(model, "PGA", model.network, {source: level})[
            source
        ].total_variance[0]
        ** 0.5
    )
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


@pytest.mark.parametrize("preset", ["sung", "two-step", "landwehr", "kotha"])
def test_half_and_update_equals_one_fit_in_either_order(preset, tmp_path):
    rows = synthetic.with_residuals(synthetic.network(2, 24, 30, 0.25), 3)
    rows["station_lon"] += np.random.default_rng(0).uniform(-0.003, 0.003, len(rows))
    rows["residual_EAS(1)"] = rows["residual_EAS(5)"][::2] / 2
    regions = synthetic.quadrants(tmp_path / "r.json", size=1.8) if preset == "kotha" else None
    choices = {"preset": preset.replace("two-step", "sung"), "two_step": preset == "two-step"}
    everything = synthetic.save(rows, tmp_path / "all.csv")
    whole = fit(
        everything,
        "none",
        tmp_path / "whole.hdf5",
        Specification(**choices, source_regions=regions, site_regions=regions),
    )
    first = rows.event_id < "event2"
    halves = [
        synthetic.save(rows[mask], tmp_path / f"half{i}.csv")
        for i, mask in enumerate((first, ~first))
    ]
    for start, rest in (halves, halves[::-1]):
        fit(
            start,
            "none",
            tmp_path / "half.hdf5",
            Specification(**choices, hyperparameters=tmp_path / "whole.hdf5"),
        )
        before = (tmp_path / "half.hdf5").read_bytes()
        changes = update(tmp_path / "half.hdf5", rest, tmp_path / "updated.hdf5")
        assert (tmp_path / "half.hdf5").read_bytes() == before
        assert (changes.sd_after <= changes.sd_before + 1e-9).all() and (
            changes.sd_after < changes.sd_before
        ).any()
        for imt in ("EAS(5)", "EAS(1)"):
            ours, expected = (
                predict(model, everything, imt)[["adjustment", "epistemic_sd"]]
                for model in (tmp_path / "updated.hdf5", whole)
            )
            np.testing.assert_allclose(ours, expected, rtol=0, atol=1e-6)


def test_update_refuses_what_would_corrupt_the_model(regional, tmp_path):
    folder = regional[2]
    rows = pd.read_csv(folder / "rows.csv").head(20)
    new = rows.assign(event_id="new " + rows.event_id)
    cases = {
        "already counted 1 of these events at PGA: event0": rows,
        r"no SA\(1\)": new.rename(columns={"residual_PGA": "residual_SA(1)"}),
        "rename the station": new.assign(station_id=np.roll(new.station_id, 1)),
    }
    for message, frame in cases.items():
        with pytest.raises(InputError, match=message):
            update(
                folder / "model.hdf5",
                synthetic.save(frame, tmp_path / "new.csv"),
                tmp_path / "new.hdf5",
            )
    with pytest.raises(InputError, match="also an input"):
        update(folder / "model.hdf5", tmp_path / "new.csv", folder / "model.hdf5")
    assert not (tmp_path / "new.hdf5").exists()


def test_the_french_model_takes_data_at_a_frequency_that_had_none(tmp_path):
    rows = synthetic.network(0, 30, 1, share=1).assign(
        station_id="mine", **{"residual_EAS(1)": 0.8}
    )
    path = synthetic.save(rows, tmp_path / "rows.csv")
    update("france", path, tmp_path / "new.hdf5")
    before, after = (predict(model, path, "EAS(1)") for model in ("france", tmp_path / "new.hdf5"))
    assert after.adjustment.mean() == pytest.approx(0.8, abs=0.05)
    assert (after.epistemic_sd < 0.6 * before.epistemic_sd).all()
    # 5 Hz learns a little too: the terms' correlations with 1 Hz are under 0.5.
    old, new = (predict(model, path, "EAS(5)") for model in ("france", tmp_path / "new.hdf5"))
    moved = (new.adjustment - old.adjustment).mean() / (after.adjustment - before.adjustment).mean()
    assert 0 < moved < 0.5 and (new.epistemic_sd < old.epistemic_sd).all()
