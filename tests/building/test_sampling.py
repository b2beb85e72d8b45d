"""What a built table holds."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import oq_nonergodic
from oq_nonergodic import InputError, Specification, TableOptions, build_tables
from oq_nonergodic.fitted.prediction import predict_records
from oq_nonergodic.tables.lookup import look_up, look_up_points
from tests import synthetic
from tests.helpers import SITE_1, SITE_2, context

ATLANTIC = (-20.0, 45.0, 1500.0)
#: Tables 2 to 4 of the report, at 5 Hz.
SOURCE, SITE, STATION, CELLS, SOURCE_LENGTH, SITE_LENGTH = (
    0.372,
    0.299,
    0.455,
    0.00252,
    0.436,
    0.311,
)
MANY = 4000


def draws(table, lon, lat, site=0, imt="EAS(5)", mag=6.0):
    return look_up_points(
        table, site, imt, *np.broadcast_arrays(np.atleast_1d(lon), np.atleast_1d(lat)), mag
    ).realizations(0)


def at_nodes(table, imt):
    nodes = table.grid.position(np.zeros(table.grid.nodes, int), np.arange(table.grid.nodes))
    return look_up_points(table, 0, imt, *nodes, 6)


@pytest.mark.slow
def test_far_from_data_the_draws_have_the_priors_variance_and_correlation(france):
    table = build_tables(
        france, [ATLANTIC], ["EAS(5)"], options=TableOptions(MANY, max_distance=100)
    )
    intercept = 0.062  # its posterior sd, which every site shares
    for offset in (0.0, 0.03, 0.049):  # at nodes, and between them
        lon, lat = (
            -20 + offset + np.array([0, 0.1, 0.2, 0.4, 0.8, 0.0]),
            45.1 + offset + np.array([0, 0, 0, 0, 0, 0.6]),
        )
        rows = pd.DataFrame(
            {"event_lon": lon, "event_lat": lat, "station_lon": -20 + 1e-9, "station_lat": 45.0}
        )
        lengths = synthetic.ray_lengths(
            rows.assign(rrup=np.hypot(10, synthetic.haversine(lon, lat, -20, 45)))
        )
        expected = SOURCE**2 * np.exp(
            -np.hypot(lon[:, None] - lon, lat[:, None] - lat) / SOURCE_LENGTH
        )
        expected += CELLS**2 * lengths @ lengths.T + SITE**2 + STATION**2 + intercept**2
        values = draws(table, lon, lat)
        np.testing.assert_allclose(
            values.var(axis=0), expected.diagonal(), rtol=0.05
        )  # 3 sd; bilinear loses 10%
        # Differences remove the site terms, and leave the source field's variogram.
        variogram = expected.diagonal()[1:] + expected[0, 0] - 2 * expected[0, 1:]
        np.testing.assert_allclose(
            (values[:, 1:] - values[:, :1]).var(axis=0), variogram, rtol=0.08
        )
        assert np.abs(values.mean(axis=0)).max() < 0.03


def test_draws_and_moments_equal_the_dense_joint_posterior(tmp_path):
    rows = synthetic.with_residuals(synthetic.network(0), 1)
    model = oq_nonergodic.fit(
        synthetic.save(rows, tmp_path / "rows.csv"),
        "SungAbrahamson2020",
        specification=Specification(free=["anelastic"]),
    )
    station = rows.iloc[0]
    sites = [(station.station_lon, station.station_lat, station.vs30), (5.03, 44.01, 400)]
    table = build_tables(model, sites, ["EAS(5)"], options=TableOptions(MANY, max_distance=120))
    lon, lat = np.array([4.6, 4.7, 5.2, 5.5]), np.array([43.9, 43.9, 44.4, 43.6])
    new = pd.concat(
        pd.DataFrame(
            {
                "event_lon": lon,
                "event_lat": lat,
                "station_lon": x,
                "station_lat": y,
                "vs30": vs30,
                "station_id": name,
            }
        ).assign(event_id="new", rrup=np.hypot(10, synthetic.haversine(lon, lat, x, y)))
        for (x, y, vs30), name in zip(sites, (station.station_id, "other"), strict=True)
    )
    covariances = synthetic.sung_covariances(pd.concat([rows, new]), model.fits["EAS(5)"].values)
    mean, covariance = synthetic.conditional(*covariances, rows["residual_EAS(5)"])
    exact = np.hstack(
        [look_up_points(table, site, "EAS(5)", lon, lat, 6).moments(0) for site in (0, 1)]
    )
    np.testing.assert_allclose(exact, [mean, covariance.diagonal()], atol=1e-4)
    values = np.hstack([draws(table, lon, lat, site) for site in (0, 1)])
    scale = np.sqrt(covariance.diagonal())
    np.testing.assert_allclose((values.mean(axis=0) - mean) / scale, 0, atol=0.06)  # 4 sd
    np.testing.assert_allclose(
        (np.cov(values.T) - covariance) / np.outer(scale, scale), 0, atol=0.07
    )
    assert table.about["stations"] == {"0": station.station_id}


@pytest.mark.slow
def test_the_site_specific_term_is_counted_exactly_once(france):
    def build(**choice):
        table = build_tables(
            france, [SITE_2], ["EAS(5)"], options=TableOptions(500, max_distance=30, **choice)
        )
        mean, variance = look_up_points(
            table, 0, "EAS(5)", np.array([-0.1]), np.array([47.3]), 6
        ).moments(0)
        values = draws(table, -0.1, 47.3)
        assert (values.mean(), values.var()) == pytest.approx((mean[0], variance[0]), abs=0.04)
        return mean[0], variance[0], np.hypot(table.sigma.tau, table.sigma.phi).item()

    default, known, aleatory = (
        build(),
        build(known_site_term=(0.3, 0.2)),
        build(aleatory_site_term=True),
    )
    assert (default[2], known[2], aleatory[2]) == pytest.approx((0.591, 0.591, 0.746), abs=5e-4)
    assert default[1] + default[2] ** 2 == pytest.approx(aleatory[1] + aleatory[2] ** 2, abs=1e-5)
    assert (known[0] - default[0], known[1] - default[1]) == pytest.approx(
        (0.3, 0.2**2 - STATION**2), abs=1e-5
    )


def test_smallest_epistemic_sd_at_site_1_matches_the_independent_fit(site1_table):
    variance = at_nodes(oq_nonergodic.read_table(site1_table), "EAS(5)").moments(0)[1].min()
    # The reference grid is twice as coarse, so it passes farther from the events.
    assert np.sqrt([variance, variance - STATION**2]) == pytest.approx([0.54, 0.29], abs=0.03)


def test_the_same_seed_gives_the_same_file(tmp_path):
    for name, seed in (("a", 7), ("b", 7), ("c", 8)):
        build_tables(
            "france",
            [SITE_2],
            ["EAS(1)"],
            tmp_path / name,
            TableOptions(10, seed, max_distance=20, independent_frequencies=True),
        )
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()
    assert not np.allclose(*(oq_nonergodic.read_table(tmp_path / name).values for name in "ac"))


def test_cells_never_amplify(france):
    options = TableOptions(2000, max_distance=50, layout="parts", independent_frequencies=True)
    cells = build_tables(france, [ATLANTIC], ["EAS(0.2)"], options=options).values.cells
    assert (cells - 0.0008).max() == pytest.approx(
        0, abs=1e-6
    )  # c7 is -0.0008, and values are rounded
    assert (cells == cells.max()).mean() == pytest.approx(stats.norm.sf(0.0008 / 0.00073), abs=0.01)


@pytest.mark.slow
def test_far_from_data_site_terms_have_the_kernels_correlation(france):
    sites = [(-20 + 0.1 * i, 45.0, 1500.0) for i in range(12)]
    table = build_tables(
        france,
        sites,
        ["EAS(5)"],
        options=TableOptions(MANY, max_distance=10, spacing=0.5, known_site_term=(0, 0)),
    )
    assert (table.lookup, type(table.values).__name__) == ("closest", "TermSamples")
    expected = SITE**2 * np.exp(
        -0.1 * np.abs(np.subtract.outer(range(12), range(12))) / SITE_LENGTH
    )
    np.testing.assert_allclose(
        np.cov(table.values.site[0, :, 0]), expected, atol=0.07 * SITE**2
    )  # 3 sd


@pytest.mark.slow
def test_data_at_5_hz_inform_the_neighbours_and_tables_say_how_far(france):
    names = ["EAS(5)", "EAS(4.8)", "EAS(2)", "EAS(0.1)"]
    options = {"realizations": 1000, "max_distance": 250, "spacing": 0.4}
    table = build_tables(france, [SITE_1], names, options=TableOptions(**options))
    support = [table.about["data"][name]["support"] for name in names]
    assert support[0] == 1 and 0.7 < support[1] < 1 and support[2] < 0.5 and support[3] < 0.05
    found = [at_nodes(table, name) for name in names]
    values = np.array([one.realizations(0) for one in found])
    mean, variance = np.array([one.moments(0) for one in found]).swapaxes(0, 1)
    assert np.corrcoef(mean[0], mean[1])[0, 1] > 0.95
    assert np.corrcoef(values[0].ravel(), values[1].ravel())[0, 1] > 0.85
    np.testing.assert_allclose(values.var(axis=1).mean(axis=1), variance.mean(axis=1), rtol=0.05)
    np.testing.assert_allclose(values.mean(axis=1), mean, atol=0.12)
    alone = build_tables(
        france, [SITE_1], names[1:2], options=TableOptions(**options, independent_frequencies=True)
    )
    assert alone.about["data"]["EAS(4.8)"]["support"] == 0
    assert np.abs(at_nodes(alone, "EAS(4.8)").moments(0)[0]).max() < 1e-3


@pytest.mark.parametrize("preset", ["landwehr", "kotha"])
def test_terms_that_scale_with_the_rupture_reach_the_table(preset, tmp_path):
    rows = synthetic.with_residuals(synthetic.network(0), 1).rename(
        columns={"residual_EAS(5)": "residual_PGA"}
    )
    regions = synthetic.quadrants(tmp_path / "regions.json") if preset == "kotha" else None
    wanted = Specification(preset, source_regions=regions, site_regions=regions)
    model = oq_nonergodic.fit(
        synthetic.save(rows, tmp_path / "rows.csv"), "KothaEtAl2020", specification=wanted
    )
    site = (5.03, 44.01, 400.0)
    ruptures = context(
        site,
        clon=[4.6, 5.2, 6.3],
        clat=[43.9, 44.4, 44.2],
        mag=[4.2, 5.9, 7.3],
        rake=[0, 90, -90],
        rjb=[36.0, 2.0, 100.0],
        hypo_depth=[5, 15, 25],
    )
    records = pd.DataFrame(ruptures).assign(
        event_lon=ruptures.clon,
        event_lat=ruptures.clat,
        station_id="new",
        station_lon=site[0],
        station_lat=site[1],
    )
    expected = predict_records(model, records, "PGA")
    for layout in ("net", "parts"):
        found = look_up(
            build_tables(
                model,
                [site],
                ["PGA"],
                options=TableOptions(2000, max_distance=120, spacing=0.1, layout=layout),
            ),
            ruptures,
            ["PGA"],
        )
        mean, variance = found.moments(0)
        tolerance = 1e-4 if layout == "net" else 0.04  # parts give the moments of their draws
        np.testing.assert_allclose(
            [mean, np.sqrt(variance)], [expected.adjustment, expected.epistemic_sd], atol=tolerance
        )


def test_a_table_across_the_antimeridian(france):
    options = TableOptions(2, max_distance=50, independent_frequencies=True)
    table = build_tables(
        france, [(179.95, -17.0, 800), (-179.9, -17.1, 800)], ["EAS(1)"], options=options
    )
    ruptures = context((179.95, -17.0, 800), clon=[180.2, -179.8], clat=-17.2)
    np.testing.assert_array_equal(*look_up(table, ruptures, ["EAS(1)"]).realizations(0).T)
    with pytest.raises(InputError, match="outside the grid"):
        draws(table, 0.0, -17.2, imt="EAS(1)")


@pytest.mark.parametrize(
    ("sites", "imt", "options", "message"),
    [
        ([SITE_1], "EAS(5.2)", {}, r"no EAS\(5.2\)"),
        ([SITE_1], "ESA(5)", {}, r"no ESA\(5\). Choose from EAS"),
        ([SITE_1], "PGA", {}, "need a PSA backbone"),
        ([(5.7, 95, 800)], "EAS(5)", {}, "lat is 95"),
        ([(5.7, 43, np.nan)], "EAS(5)", {}, "vs30 is missing"),
        ([SITE_1, SITE_1], "EAS(5)", {}, "are the same site"),
        ([SITE_1, (100, -40, 800)], "EAS(5)", {}, "limit is 400,000"),
        ([SITE_1], "EAS(5)", {"realizations": 20_000, "spacing": 0.05}, "limit is 0.9 GB"),
        ([SITE_1], "EAS(5)", {"realizations": 0}, "TableOptions.realizations"),
        ([SITE_1], "EAS(5)", {"known_site_term": (0, -1)}, "TableOptions.known_site_term"),
        ([SITE_1], "EAS(5)", {"nine_branches": True}, 'preset="kotha"'),
    ],
)
def test_bad_requests_are_refused_and_write_nothing(france, tmp_path, sites, imt, options, message):
    with pytest.raises(InputError, match=message):
        build_tables(france, sites, [imt], tmp_path / "table.hdf5", TableOptions(**options))
    assert not list(tmp_path.iterdir())
