"""A site's adjustments as labelled maps."""

from pathlib import Path

import numpy as np
import pytest

from oq_nonergodic import (
    InputError,
    TableOptions,
    adjustment_maps,
    build_tables,
    export_haz45,
    read_table,
)
from tests import synthetic
from tests.helpers import SITE_1, SITE_2, branch, compute, context, make_table, ramp

FORMATS = Path(__file__).parents[1] / "formats"


def test_every_value_stands_under_its_own_labels(tmp_path):
    path = make_table(tmp_path / "t.hdf5", ramp, 4, magnitudes=np.array([5.0, 7.0]))
    maps = adjustment_maps(path, magnitude=6.5).sel(imt="EAS(5)")
    expected = ramp(maps.lon, maps.lat, maps.realization, 6.5)
    assert abs(maps.adjustment - expected).max() < 1e-6
    assert abs(maps["mean"] - expected.mean("realization")).max() < 1e-6
    assert abs(maps.sd - expected.std("realization")).max() < 1e-6
    node = maps.sel(lon=4.0, lat=45.0)
    assert node.rrup == pytest.approx(np.hypot(synthetic.haversine(4, 45, *SITE_1[:2]), 10))


@pytest.mark.parametrize("layout", ["net", "parts"])
def test_they_are_what_the_gsim_adds_at_the_chosen_site_and_imt(tmp_path, france, layout):
    from oq_nonergodic.engine.gsim.sung_abrahamson_2020 import SungAbrahamson2020

    options = TableOptions(3, max_distance=40, layout=layout)
    build_tables(france, [SITE_1, SITE_2], ["EAS(5)", "EAS(1)"], tmp_path / "t.hdf5", options)
    maps = adjustment_maps(tmp_path / "t.hdf5", site=SITE_2[:2])
    assert maps.identical(adjustment_maps(tmp_path / "t.hdf5", site=1))
    nodes = maps.sel(imt="EAS(1)", realization=2).to_dataframe().reset_index()
    ruptures = context(SITE_2, clon=nodes.lon, clat=nodes.lat, rrup=nodes.rrup)
    adjusted, ergodic = (
        compute(gsim, ruptures, "EAS(1)")[0]
        for gsim in (branch(tmp_path / "t.hdf5", 2), SungAbrahamson2020())
    )
    np.testing.assert_allclose(nodes.adjustment, adjusted - ergodic, atol=1e-6)


@pytest.mark.parametrize("path", sorted(FORMATS.glob("table*")), ids=lambda path: path.name)
def test_every_stored_kind_of_table_has_maps_around_its_site(path):
    table = read_table(path)
    if table.is_site_only:
        with pytest.raises(InputError, match="site term alone"):
            adjustment_maps(table, site=0)
        return
    maps = adjustment_maps(table, site=0)
    assert maps.adjustment.notnull().all() and maps.adjustment.std() > 0
    assert list(maps.imt) == list(table.imts)
    assert maps.lon[0] < table.sites.lon[0] < maps.lon[-1]
    assert float(maps.weight.sum()) == pytest.approx(1)


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({}, "Choose a site"),
        ({"site": -1}, "from 0 to 1"),
        ({"site": 2}, "from 0 to 1"),
        ({"site": True}, "from 0 to 1"),
        ({"site": (*SITE_1, 0)}, "lon, lat"),
        ({"site": (*SITE_1[:2], 800)}, "built for 2100"),
        ({"site": (np.nan, 44)}, "lon, lat"),
        ({"site": SITE_1[1::-1]}, "is not in"),
        ({"site": 0, "imts": "EAS(2)"}, r"EAS\(2\) is not in"),
        ({"site": 0, "magnitude": 8}, "outside the magnitudes"),
        ({"site": 0, "magnitude": np.nan}, "moment magnitude"),
    ],
)
def test_what_the_table_lacks_is_an_error(tmp_path, choices, message):
    sites, magnitudes = [SITE_1, (5.0, 44.0, 800)], np.array([5.0, 7.0])
    path = make_table(tmp_path / "t.hdf5", ramp, sites=sites, magnitudes=magnitudes)
    with pytest.raises(InputError, match=message):
        adjustment_maps(path, **choices)


def test_across_the_antimeridian_maps_and_exports_lie_around_their_own_site(france, tmp_path):
    """The spacing does not divide 360, so nodes counted from -180 would not be the table's."""
    sites, by_layout = [(179.95, -40, 800), (-179.9, -40.2, 800)], []
    for layout in ("net", "parts"):
        options = TableOptions(3, max_distance=40, spacing=0.35, layout=layout)
        table = build_tables(france, sites, "EAS(5)", options=options)
        maps = adjustment_maps(table, site=1)
        assert maps.rrup.sel(lon=-179.9, lat=-40.2, method="nearest") == maps.rrup.min()
        assert maps.moments == "exact"
        by_layout.append(maps.adjustment)
        header = export_haz45(table, tmp_path, site=1)[0].read_text().split()
        site_lon, _, columns, _, step, _, west = map(float, header[:7])
        assert west < site_lon < west + columns * step
    np.testing.assert_allclose(*by_layout, atol=1e-5)
    np.testing.assert_allclose(*(adjustment.lon for adjustment in by_layout))
