"""Estimated geometry, against pygmm and values worked by hand."""

import numpy as np
import pandas as pd
import pygmm
import pytest

from oq_nonergodic.residuals.estimates import filled


def estimated(is_crustal=True, **given):
    record = {"mag": 7.0, "rrup": 30.0, "rjb": 28.0, "hypo_depth": 15.0} | given
    return filled(pd.DataFrame([record]), is_crustal).iloc[0]


@pytest.mark.parametrize(
    ("rake", "dip", "width", "ztor"),
    [(180, 90, 13.490, 6.906), (90, 40, 18.197, 7.982), (-90, 50, 20.417, 5.616)],
)
def test_geometry_by_mechanism(rake, dip, width, ztor):
    found = estimated(rake=rake)[["dip", "width", "ztor", "rx", "ry0"]]
    assert list(found) == pytest.approx([dip, width, ztor, -28, 0], abs=1e-3)


@pytest.mark.parametrize(("rake", "mechanism"), [(0, "SS"), (90, "RS"), (-90, "NS")])
@pytest.mark.parametrize("mag", [4.0, 6.5, 8.2])
def test_the_top_without_a_depth(mag, rake, mechanism):
    expected = pygmm.ChiouYoungs2014.calc_depth_tor(mag, mechanism)
    assert estimated(mag=mag, rake=rake, hypo_depth=np.nan).ztor == pytest.approx(expected)


def test_a_station_over_the_rupture():
    found = estimated(rake=90, rjb=0.0, rrup=3.0, dip=60.0, width=20.0)
    assert list(found[["rx", "ry0", "ztor"]]) == pytest.approx([5, 0, 3])


def test_the_hypocentral_distance():
    found = estimated(event_lon=0.0, event_lat=0.0, station_lon=0.0, station_lat=1.0)
    assert found.rhypo == pytest.approx(np.hypot(111.195, 15), abs=1e-3)


def test_no_geometry_without_a_rake_or_outside_the_crust():
    assert estimated(rake=np.nan)[["dip", "width", "ztor"]].isna().all()
    assert "ztor" not in estimated(is_crustal=False, rake=90)
