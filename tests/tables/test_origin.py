"""A table's origin is read into types, and written back as the files hold it."""

import json
import pickle
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

from oq_nonergodic import read_table
from oq_nonergodic.notices import Notice
from oq_nonergodic.tables.origin import (
    Basis,
    ImportedOrigin,
    ModelIdentity,
    ModelOrigin,
    NullOrigin,
    Origin,
    SiteOrigin,
    known_site_term,
    read_origin,
)
from oq_nonergodic.tables.text.cautions import cautions
from oq_nonergodic.tables.text.description import describe_table

FOLDER = Path(__file__).parents[1] / "formats"


def about_in(path):
    with h5py.File(path) as file:
        return json.loads(file["description"][()])["about"]


@pytest.mark.parametrize("path", sorted(FOLDER.glob("table_*.hdf5")), ids=lambda path: path.stem)
def test_every_entry_of_a_stored_file_has_a_field_and_keeps_its_place(path):
    about = about_in(path)
    origin = read_origin(about)
    kinds = {"imported": ImportedOrigin, "site": SiteOrigin, "soil": SiteOrigin}
    assert type(origin) is kinds.get(path.stem.split("_")[-1], ModelOrigin)
    assert json.dumps(origin.as_json()) == json.dumps(about)
    anew = replace(origin, source=None).as_json()
    assert json.dumps({key: anew[key] for key in anew if key in about}) == json.dumps(about)


def test_a_new_origin_has_the_keys_of_the_present_format():
    about = about_in(FOLDER / "table_v6_net.hdf5")
    assert list(replace(read_origin(about), source=None).as_json()) == list(about)
    assert json.dumps(NullOrigin().as_json()) == '{"branches": "of zeros", "null": true}'
    basis = Basis(support=0.5, records=0, informed_by=None, interpolated_periods=0)
    assert basis.is_between_periods and basis.as_json() == {
        "support": 0.5,
        "records": 0,
        "informed_by": None,
        "interpolated_periods": 0,
    }


def test_a_change_keeps_unknown_entries_and_their_order():
    model = {"note": 1, "backbone": "A", "preset": "sung"}
    origin = read_origin({"mine": [1], "model": model, "seed": 1, "spectral_shape": "B"})
    changed = replace(
        origin,
        seed=2,
        spectral_shape=None,
        model=replace(origin.model, backbone="C"),
        warnings=(Notice("far-from-stations", "Far."),),
    )
    assert json.dumps(changed.as_json()) == (
        '{"mine": [1], "model": {"note": 1, "backbone": "C", "preset": "sung"}, "seed": 2, '
        '"warnings": ["Far."]}'
    )


def test_a_program_may_put_any_notes_in_about():
    notes = {"model": "ours", "data": "flatfile of 2024", "max_distance": None, "seed": 7}
    table = replace(read_table(FOLDER / "table_v1_imported.hdf5"), about=notes)
    assert table.origin == Origin(seed=7) and table.origin.as_json() == notes
    assert describe_table(table)["Seed"] == "7" and cautions(table) == []


def test_the_origin_follows_about_into_copies():
    table = read_table(FOLDER / "table_v6_net.hdf5")
    assert not table.is_null and replace(table, about={"null": True}).is_null
    assert table.with_origin(replace(table.origin, seed=9)).about == table.about | {"seed": 9}
    assert pickle.loads(pickle.dumps(table)).origin == table.origin


def test_the_recorded_ranges_span_the_flatfiles_without_isolated_earthquakes():
    flatfiles = [{"mag": [3, 7.8], "rrup": [5, 100]}, {"mag": [2, 5], "rrup": [9, 300]}]
    origin = ModelOrigin(model=ModelIdentity.of("sung", "A", {"flatfiles": flatfiles}, {}))
    ranges = origin.recorded_ranges
    assert (ranges.mag, ranges.rrup, ranges.omits_isolated) == ((2, 7.8), (5, 300), False)
    ranges = replace(origin, recorded_up_to=6.1).recorded_ranges
    assert (ranges.mag, ranges.omits_isolated) == ((2, 6.1), True)


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (None, False),
        ("known: mean 0, sd 0", False),
        (known_site_term(0.0, 0.0, is_whole=True), False),
        ("known: mean 0, sd 0.2", True),
        ("sampled", True),
    ],
)
def test_only_a_known_term_of_zero_is_no_site_term(words, expected):
    assert Origin(site_term=words).has_site_term == expected


@pytest.mark.parametrize("number", [60, 60.0, np.int64(60), np.float32(60)])
def test_any_kind_of_number_is_a_tables_reach(number):
    assert read_origin({"max_distance": number}).max_distance == 60
