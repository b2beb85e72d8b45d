"""Reading every quantity changes nothing else, and keeps only what is plausible."""

import numpy as np
import pandas as pd
import pytest

from oq_nonergodic import InputError, Reading
from oq_nonergodic.records.flatfile import FlatfileReader
from oq_nonergodic.residuals import recordings
from tests.records.reading import CLEAN, FAULTS
from tests.records.test_published import LACKING, NEW_ZEALAND, WORKED


def read_all(path, every_quantity=True, **options):
    reader = FlatfileReader(path, Reading(**options))
    return recordings.residuals(reader, "BooreEtAl2014", (), every_quantity=every_quantity)


def records_of(rows, folder, **options):
    rows.to_csv(folder / "rows.csv", index=False)
    return assert_as_plain(folder / "rows.csv", **options).records.reset_index(drop=True)


def assert_as_plain(path, **options):
    plain, full = (read_all(path, every, **options) for every in (False, True))
    pd.testing.assert_frame_equal(
        full.records[list(plain.records)], plain.records, check_exact=True
    )
    pd.testing.assert_frame_equal(full.values, plain.values, check_exact=True)
    assert plain.provenance.items() <= full.provenance.items()  # with warnings and dropped rows
    assert (full.records.drop(columns=list(plain.records)).dtypes == "float64").all()
    return full


@pytest.mark.parametrize("name", WORKED)
def test_published_files_read_as_they_do_plainly(data, name):
    assert_as_plain(data / "flatfiles" / name, defaults=LACKING.get(name, {}), imts="PGA")


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(FAULTS.glob("*.csv")), ids=lambda path: path.name)
def test_faulty_files_read_as_they_do_plainly(path):
    try:
        read_all(path, every_quantity=False)
    except InputError:
        return
    assert_as_plain(path)


def test_a_wrong_value_is_unknown_and_so_is_what_rests_on_it(tmp_path):
    rows = CLEAN.assign(dip=60.0, width=5.0, rx=-CLEAN.rjb, ztor="2.5")
    rows["rhypo"] = np.hypot(CLEAN.rjb, CLEAN.event_depth)
    rows.loc[0, "dip"], rows.loc[1, "ztor"], rows.loc[2, "rhypo"] = 160, "deep", 900
    found = records_of(rows, tmp_path)
    unknown = {name: list(found.index[found[name].isna()]) for name in found}
    assert {n: u for n, u in unknown.items() if u} == {
        "dip": [0],
        "ry0": [0],
        "ztor": [1],
        "rhypo": [2],
    }


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("z1pt0", {"z1pt0": 0.3}),
        ("z2pt5", {"z2pt5": 1500.0}),
        ("z1pt0", {"z1pt0": "1,250"}),
        ("dip", {"dip": 40.0, "DIP": 50.0}),
    ],
    ids=["km for m", "m for km", "a thousands separator", "two columns"],
)
def test_a_column_that_would_stop_a_fit_is_left_out(tmp_path, name, columns):
    assert name not in records_of(CLEAN.assign(**columns), tmp_path)


def test_the_user_may_set_what_only_another_backbone_reads():
    assert (read_all(FAULTS / "clean.csv", defaults={"region": 3}).records.region == 3).all()


def test_new_zealand_has_the_engines_signs_and_units(data):
    path = data / "flatfiles" / NEW_ZEALAND
    full = read_all(path, imts="PGA", where="TectClass=Crustal")
    found = full.records
    cells = pd.read_csv(path, na_values=[-99999]).iloc[found.index - 2].set_axis(found.index)
    headers = {"dip": "Dip", "width": "WIDTH_km", "ztor": "ZTOR_km", "z1pt0": "Z1"}
    for name, header in headers.items():
        np.testing.assert_array_equal(found[name], cells[header])
    assert (found.rx[cells.HWFW == "hw"] > 0).all() and (found.rx[cells.HWFW == "fw"] < 0).all()
    assert full.provenance["components_by_imt"] == {"PGA": ["RotD50", "RotD50"]}

    # Rx from the top edge of a plane through the hypocentre, which dips to the right of its strike.
    small = cells[cells.Rx_km.notna() & (cells.Mw < 5.5)]
    east, north = (small.StationE - small.HypE) / 1e3, (small.StationN - small.HypN) / 1e3
    strike, dip = np.radians(small.Strike), np.radians(small.Dip)
    rx = east * np.cos(strike) - north * np.sin(strike)
    rx += (small.HypDepth_km - small.ZTOR_km) / np.tan(dip)
    np.testing.assert_allclose(found.rx[small.index], rx, atol=0.05)  # cells are rounded to 10 m
