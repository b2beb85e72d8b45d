"""Sequences, against Gardner and Knopoff's windows worked out by hand."""

import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from oq_nonergodic.model.sequences import main_shocks


def catalogue(*events):
    """Each event is its name, magnitude, km north of the equator, and day."""
    frame = pd.DataFrame(events, columns=["event_id", "mag", "km", "event_time"])
    return frame.assign(event_lon=179.9, event_lat=frame.km / 111.195)


def test_a_main_shock_takes_what_is_within_its_distance_and_duration():
    """At M 6 those are 53 km and 499 days, and at M 5 they are 40 km and 144 days."""
    events = catalogue(
        ("main", 6.0, 0, 1000),
        ("foreshock", 4.0, 5, 998),
        ("aftershock", 5.0, 50, 1490),
        ("its own", 4.0, 80, 1600),
        ("too far", 4.0, -56, 1001),
        ("too late", 4.0, 0, 1510),
    )
    assert main_shocks(events).tolist() == ["main"] * 4 + ["too far", "too late"]


def test_without_dates_place_alone_decides_and_sequences_do_not_chain():
    events = catalogue(("a", 6.0, 0, 0), ("b", 5.0, 31, 9000), ("c", 4.0, 40, 9001))
    assert main_shocks(events).tolist() == ["a", "b", "b"]
    assert main_shocks(events.drop(columns="event_time")).tolist() == ["a", "a", "c"]
    assert main_shocks(events.assign(event_time=[np.nan, 9000, 9001])).tolist() == ["a"] * 3


def test_a_long_rupture_takes_the_aftershocks_at_its_far_end():
    events = catalogue(("main", 7.8, 0, 0), ("end", 5.5, 140, 1), ("beyond", 3.0, 200, 1))
    assert main_shocks(events).tolist() == ["main", "main", "beyond"]


@given(st.integers(0, 1000))
def test_the_order_of_the_rows_does_not_matter_and_a_main_shock_is_the_largest(seed):
    random = np.random.default_rng(seed)
    columns = random.uniform([3, 0, 0], [7, 300, 2000], (15, 3)).round(0).T
    events = catalogue(*zip(map(str, range(15)), *columns, strict=True))
    found = main_shocks(events)
    assert main_shocks(events.sample(frac=1, random_state=seed)).sort_index().equals(found)
    assert (events.set_index("event_id").mag[found].to_numpy() >= events.mag).all()
