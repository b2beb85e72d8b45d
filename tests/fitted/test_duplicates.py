"""One earthquake under two names is named in a warning, and an aftershock is not."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from oq_nonergodic import Reading, Specification, fit, read_model, update
from oq_nonergodic.fitted.duplicates import Catalogue, duplicate_warnings, duplicates
from oq_nonergodic.fitted.updating import update_model
from oq_nonergodic.model.network import Network
from oq_nonergodic.records.flatfile import FlatfileReader
from tests import synthetic
from tests.io.test_formats import FOLDER

IMT = "residual_EAS(5)"


@pytest.fixture(scope="module")
def rows():
    return synthetic.with_residuals(synthetic.network(2, 12, 24, 0.5), 3)


def again(rows, km=4.0, step=0.2, event="event3"):
    """Return an event's rows as another catalogue has them, with other names for everything."""
    own = rows[rows.event_id == event]
    return own.assign(
        event_id="again",
        station_id="other " + own.station_id,
        station_lat=own.station_lat + 0.003,
        event_lat=own.event_lat + km / 111.2,
        mag=own.mag + step,
        **{IMT: own[IMT] - 1.5 * step},
    )


def with_other_motions(rows):
    return rows.assign(**{IMT: rows[IMT] + 0.5 * (-1) ** np.arange(len(rows))})


def catalogue(rows, has_motions=True):
    return Catalogue.of_records(rows, rows[[IMT] if has_motions else []])


@pytest.mark.parametrize(
    ("change", "by_statistics", "by_records"),
    [
        (again, True, True),
        (lambda rows: again(rows)[::2], True, True),
        (lambda rows: again(rows, km=7, step=-0.3), True, True),
        (lambda rows: again(rows).assign(mag=np.nan), True, True),
        (lambda rows: again(rows, 0, 0).assign(station_lon=7.0), True, True),
        (lambda rows: with_other_motions(again(rows)), True, False),
        (lambda rows: again(rows).assign(station_lon=7.0), False, False),
        (lambda rows: again(rows, km=0, step=-0.7), False, False),
        (lambda rows: again(rows, km=15, step=0), False, False),
        (lambda rows: again(rows).assign(event_id="event3"), False, False),
    ],
)
def test_what_counts_as_the_same_earthquake(rows, change, by_statistics, by_records):
    for has_motions, expected in ((False, by_statistics), (True, by_records)):
        old = catalogue(rows, has_motions)
        found = duplicates(catalogue(change(rows)), old)
        assert list(old.events.index[found["old"]]) == ["event3"] * expected


def test_catalogues_may_lie_on_both_sides_of_the_antimeridian(rows):
    own = rows[rows.event_id == "event3"]
    west, east = own.assign(event_lon=179.99), again(own, km=0).assign(event_lon=-179.99)
    assert duplicates(catalogue(east), catalogue(west))["distance"].tolist() == [
        pytest.approx(0.02 * 111.2 * np.cos(np.radians(own.event_lat.iloc[0])), rel=1e-3)
    ]


def test_a_flatfile_with_one_earthquake_twice(rows):
    def warnings(more):
        both = pd.concat([rows, more])
        return duplicate_warnings(both, both[[IMT]])

    assert "twice, under another name: again as event3 (4.0 km apart" in warnings(again(rows))[0]
    assert not warnings(with_other_motions(again(rows))) and not warnings(rows[:0])


@pytest.mark.parametrize("name", ["v1_kotha", "v1_updated", "v2_added", "v3_paths", "v4_tapered"])
def test_every_kind_of_stored_model_knows_how_many_records_each_event_has(name):
    model = read_model(FOLDER / f"model_{name}.hdf5")
    recorded = model.evidence.catalogue().recorded.drop_duplicates()
    events = model.network.places["event"]
    assert recorded.groupby("event").size().tolist() == events["records"].tolist()


def test_a_model_without_events_has_no_duplicates(rows):
    model = read_model(FOLDER / "model_v1_kotha.hdf5")
    empty = replace(model, network=Network.empty(), fits={})
    assert duplicate_warnings(rows, rows[[IMT]], empty) == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("specification", "facts"),
    [
        (Specification(), "stations in common"),
        (Specification("paths"), "stations in common"),
        (Specification(without=["site", "station", "vs30_slope"]), "4.0 km apart"),
    ],
)
def test_update_warns_and_the_model_keeps_the_warning(rows, specification, facts, tmp_path, caplog):
    model, new = tmp_path / "model.hdf5", tmp_path / "new.hdf5"
    fit(synthetic.save(rows, tmp_path / "rows.csv"), "none", model, specification, with_page=False)
    assert "another name" not in caplog.text
    update(model, synthetic.save(again(rows), tmp_path / "again.csv"), new)
    (warning,) = [text for text in caplog.messages if "again as event3" in text]
    assert facts in warning
    assert "again as event3" in " ".join(read_model(new).provenance["flatfiles"][-1]["warnings"])


@pytest.mark.slow
def test_fit_warns_of_its_own_flatfile(rows, tmp_path, caplog):
    fit(synthetic.save(pd.concat([rows, again(rows)]), tmp_path / "rows.csv"), "none")
    assert "again as event3" in caplog.text


def test_added_records_tell_an_aftershock_by_its_motions(rows):
    def residuals(frame):
        return frame[[IMT]].set_axis(["EAS(3)"], axis=1)

    own = rows[rows.event_id == "event3"].assign(event_id="added", station_id="a" + rows.station_id)
    model = update_model(read_model(FOLDER / "model_v2_added.hdf5"), own, residuals(own))
    twice = again(own, event="added")
    aftershock = with_other_motions(twice)
    assert "again as added" in duplicate_warnings(twice, residuals(twice), model)[0]
    assert not duplicate_warnings(aftershock, residuals(aftershock), model)


@pytest.mark.slow
def test_the_french_model_finds_each_of_its_own_events_renamed(france, data):
    reading = Reading({"residual_EAS(5)": "Total_residual"}, repeats="keep")
    read = FlatfileReader(data / "france_5hz" / "residuals.csv", reading).read()
    moved = {"event_lat": read.records.event_lat + 3 / 111.2, "mag": read.records.mag + 0.2}
    records = read.records.assign(event_id="new " + read.records.event_id, **moved)
    found = duplicates(Catalogue.of_records(records, read.values), france.evidence.catalogue())
    assert len(found) == 463
