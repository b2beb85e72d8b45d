"""Closest points from a flatfile's distances, against those of known fault traces."""

import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from oq_nonergodic.model.closest_points import CLOSEST, with_closest_points

KM = 111.195


def recorded(trace, stations, west=20.0):
    """Return an M 7.6 whose epicentre is at km (0, 0), and its true closest points in km."""
    lines = shapely.shortest_line(shapely.LineString(trace), shapely.points(stations))
    east, north = np.transpose(stations)
    columns = {"station_lon": (west + east / KM + 180) % 360 - 180, "station_lat": north / KM}
    columns |= {"event_id": "a", "event_lon": west, "event_lat": 0.0, "mag": 7.6}
    rows = pd.DataFrame(columns | {"rjb": shapely.length(lines)})
    return rows.assign(rrup=np.hypot(rows.rjb, 1)), shapely.get_coordinates(lines)[::2]


def errors(rows, truth):
    lon, lat = with_closest_points(rows)[CLOSEST].to_numpy().T
    east = (lon - rows.event_lon.to_numpy() + 180) % 360 - 180
    return np.hypot(*(np.array([east, lat]) * KM - truth.T))


@pytest.mark.parametrize("west", [20.0, 179.7])
def test_many_stations_find_a_bent_rupture_from_their_distances_alone(west):
    stations = np.random.default_rng(0).uniform(-100, 200, (150, 2))
    rows, truth = recorded([(0, 0), (60, 10), (100, 70)], stations, west)
    found = errors(rows, truth)
    # A table's nodes are 11 km apart. Some stations are as close to one end as to the other.
    assert np.median(found) < 5 and np.quantile(found, 0.8) < 11


@given(st.floats(0, 360), st.floats(20, 150), st.floats(-80, 80))
def test_one_station_is_enough_with_the_strike_and_rx(strike, along, rx):
    ahead = np.array([np.sin(np.radians(strike)), np.cos(np.radians(strike))])
    station = along * ahead + rx * np.array([ahead[1], -ahead[0]])
    rows, truth = recorded([(0, 0), 100 * ahead], [station])
    # Rounding to 4 km moves a point by 2.9 km at most, and the search's steps by 1.7 km.
    limit = 4.6 if rows.rjb[0] < np.hypot(along, rx) - 2 else np.hypot(*truth[0]) + 0.1
    assert errors(rows.assign(strike=strike, rx=rx, dip=90.0, width=15.0), truth) < limit


def test_points_small_earthquakes_and_impossible_distances_stay_at_the_epicentre():
    rows, _ = recorded([(0, 0), (100, 0)], [(90, 10), (-50, 5), (900, 0)])
    rows.loc[2, "rjb"] = 10.0
    assert (with_closest_points(rows).closest_lon == 20).tolist() == [False, True, True]
    assert (with_closest_points(rows.assign(mag=5.0)).closest_lon == 20).all()


def test_the_files_own_closest_point_is_taken_unless_its_distances_contradict_it():
    rows, truth = recorded([(0, 0), (100, 0)], [(88, 30)])
    assert errors(rows.assign(clon=20 + 88 / KM, clat=0.0), truth) < 0.1 < 20 < errors(rows, truth)
    for centroid_or_placeholder in (20 + 50 / KM, 0.0):
        wrong = rows.assign(clon=centroid_or_placeholder, clat=0.0)
        assert errors(wrong, truth) == errors(rows, truth)
