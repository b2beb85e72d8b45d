"""Flatfiles as people save them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openquake.hazardlib import valid

import oq_nonergodic
from oq_nonergodic import InputError, Reading
from oq_nonergodic.io import files, sheets
from oq_nonergodic.records.flatfile import FlatfileReader
from oq_nonergodic.residuals import recordings
from oq_nonergodic.tables.sites import read_sites
from tests import synthetic
from tests.helpers import compute, context

ROWS = synthetic.with_residuals(synthetic.network(3, 10, 8), 4).drop(columns="truth").round(5)
ROWS["station_id"] = ROWS.station_id.str.replace("station", "Sté ")
RESIDUAL = "residual_EAS(5)"


def read(rows, folder, reading=None, backbone="none", needs=()):
    return recordings.residuals(
        FlatfileReader(synthetic.save(rows, folder / "rows.csv"), reading or Reading()),
        backbone,
        needs,
    )


@given(
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("|", ".")]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([str.upper, str.title, lambda name: f" {name} "]),
    st.sampled_from(["", "Flatfile, version 2\n\n", "sep=;\n"]),
)
def test_every_dialect_gives_the_same_records(
    tmp_path_factory, encoding, marks, newline, case, title
):
    text = (
        title
        + ROWS.rename(columns=case).to_csv(index=False, sep=marks[0], decimal=marks[1])
        + f"\n{marks[0] * 3}\n"
    )
    path = tmp_path_factory.mktemp("dialect") / "rows.csv"
    path.write_bytes(text.replace("\n", newline).encode(encoding))
    found = FlatfileReader(path, Reading()).read()
    assert list(found.records.station_id) == list(ROWS.station_id)
    np.testing.assert_allclose(
        np.c_[found.records.event_lon, found.values], ROWS[["event_lon", RESIDUAL]]
    )


def test_full_width_brackets_and_digits(tmp_path):
    wide = str.maketrans({sign: chr(ord(sign) + 0xFEE0) for sign in "()0123456789.-"})
    (tmp_path / "rows.csv").write_text(ROWS.to_csv(index=False).translate(wide), encoding="utf-8")
    found = FlatfileReader(tmp_path / "rows.csv", Reading()).read()
    np.testing.assert_allclose(found.values["EAS(5)"], ROWS[RESIDUAL])


def test_xlsx_with_a_cover_sheet_and_a_title(tmp_path):
    with pd.ExcelWriter(tmp_path / "rows.xlsx") as book:
        pd.DataFrame({"Notes": ["Read me"]}).to_excel(book, sheet_name="cover")
        ROWS.to_excel(book, sheet_name="data", startrow=2, index=False)
    found = FlatfileReader(tmp_path / "rows.xlsx", Reading()).read()
    np.testing.assert_allclose(found.values["EAS(5)"], ROWS[RESIDUAL])
    assert found.records.index[0] == 4


NGA = [
    "EQID",
    "Hypocenter Longitude (deg)",
    "Hypocenter Latitude (deg)",
    "Hypocenter Depth (km)",
    "Earthquake Magnitude",
    "Rake Angle (deg)",
]
NGA += [
    "Station Sequence Number",
    "Station Longitude",
    "Station Latitude",
    "Vs30 (m/s) selected for analysis",
    "Joyner-Boore Dist. (km)",
    "ClstD (km)",
]
ESM = [
    "event_id",
    "ev_longitude",
    "ev_latitude",
    "ev_depth_km",
    "Mw",
    "es_rake",
    "station_code",
    "st_longitude",
    "st_latitude",
    "vs30_m_sec",
    "JB_dist",
    "rup_dist",
]


@pytest.mark.parametrize(
    ("headers", "column", "factor", "unit"),
    [
        (NGA, "T0.200S", 1, None),
        (ESM, "rotD50_T0_200", 980.665, None),
        (None, "SA(0.2)", 9.80665, "m/s2"),
    ],
)
def test_amplitudes_become_residuals_against_an_engine_gsim(
    tmp_path, headers, column, factor, unit
):
    ruptures = context(
        **{name: ROWS[name].to_numpy(float) for name in ("mag", "rjb", "rake", "vs30")}
    )
    amplitudes = factor * np.exp(
        compute(valid.gsim("BooreEtAl2014"), ruptures, "SA(0.2)")[0] + ROWS[RESIDUAL]
    )
    rows = (
        ROWS.iloc[:, :12]
        .set_axis(headers or ROWS.columns[:12], axis=1)
        .assign(**{column: amplitudes})
    )
    np.testing.assert_allclose(
        read(rows, tmp_path, Reading(unit=unit), "BooreEtAl2014").values["SA(0.2)"],
        ROWS[RESIDUAL],
        atol=1e-9,
    )
    with pytest.raises(InputError, match="wrong unit"):
        read(rows, tmp_path, Reading(unit="g" if factor > 1 else "cm/s2"), "BooreEtAl2014")


def test_every_dropped_row_is_reported_with_its_reason(tmp_path):
    rows = pd.concat([ROWS, ROWS.iloc[[20]]], ignore_index=True).astype(object)
    changes = [
        ("mag", ""),
        ("vs30", -999),
        ("rrup", "far"),
        ("rrup", 900),
        ("station_lat", 143),
        (RESIDUAL, "-999.0"),
        ("event_id", ""),
    ]
    for row, (name, value) in enumerate(changes):
        rows.loc[row, name] = value
    model = oq_nonergodic.fit(
        synthetic.save(rows, tmp_path / "rows.csv"),
        "none",
        tmp_path / "model.hdf5",
        with_page=False,
    )
    dropped = pd.read_csv(tmp_path / "model.dropped.csv")
    assert list(dropped.line) == [*range(2, 9), len(rows) + 1]
    expected = [
        "no mag",
        "no vs30",
        "not a number: 'far'",
        "rrup is 900 km",
        "station_lat is 143",
        "no value",
        "no event_id",
        "repeats line 22",
    ]
    assert all(text in reason for text, reason in zip(expected, dropped.reason, strict=True))
    assert model.fits["EAS(5)"].data.count == len(rows) - 8


def test_repeats_and_stations_that_move_slightly(tmp_path):
    again = ROWS.assign(station_lon=ROWS.station_lon + 0.006, **{RESIDUAL: 0.0})
    rows = pd.concat([ROWS, again])
    assert len(read(rows, tmp_path, Reading(repeats="first")).records) == len(ROWS)
    stations = oq_nonergodic.fit(
        synthetic.save(rows, tmp_path / "both.csv"), "none"
    ).network.places["station"]
    np.testing.assert_allclose(
        stations.lon, ROWS.groupby("station_id").station_lon.first()[stations.index] + 0.003
    )


def _swap(*ends):
    names = {
        f"{end}_{a}": f"{end}_{b}" for end in ends for a, b in (("lon", "lat"), ("lat", "lon"))
    }
    return ROWS.rename(columns=names)


@pytest.mark.parametrize(
    ("rows", "reading", "message"),
    [
        (_swap("event"), None, "the events' longitude and latitude swapped"),
        (_swap("station"), None, "the stations' longitude and latitude swapped"),
        (_swap("event", "station"), None, "all longitude and latitude swapped"),
        (ROWS.assign(event_lat=-120), None, "may be swapped"),
        (ROWS.assign(rrup=ROWS.rrup * 3), None, "distances contradict the coordinates"),
        (ROWS.assign(vs30=0.76), None, "vs30 is 0.76.*unit"),
        (ROWS.assign(**{RESIDUAL: ROWS[RESIDUAL] + 6.9}), None, "wrong unit"),
        (ROWS.drop(columns="vs30"), None, "no column for vs30.*--column vs30=HEADER"),
        (ROWS.drop(columns=RESIDUAL), None, "no column like"),
        (ROWS.assign(**{"EAS(5.0)": 0.1}), None, r"EAS\(5\) twice"),
        (ROWS.assign(vs30="1,200"), None, "decimal mark"),
        (ROWS.assign(station_id="one"), None, "identifier of its own"),
        (ROWS.head(0), None, "no data rows"),
        (ROWS, Reading({"mag": "Ml"}), "no columns 'Ml'"),
        (ROWS, Reading({"magn": "mag"}), "names magn"),
        (ROWS, Reading(imts=["PGA"]), "no column for PGA"),
    ],
)
def test_mistakes_are_named(tmp_path, rows, reading, message):
    with pytest.raises(InputError, match=message):
        read(rows, tmp_path, reading)


def test_residuals_under_an_amplitudes_header_are_caught(tmp_path):
    rows = ROWS.rename(columns={RESIDUAL: "EAS(5)"})
    with pytest.raises(InputError, match="not positive.*--residuals"):
        read(rows, tmp_path, backbone="SungAbrahamson2020")
    assert len(read(rows, tmp_path, Reading(residuals=True)).values) == len(ROWS)


def test_sizes_past_the_limits_are_refused(tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as stream:
        stream.truncate(files.MAX_TEXT_BYTES + 1)
    with pytest.raises(InputError, match="limit is 500 MB"):
        read_sites(tmp_path / "huge.csv")
    monkeypatch.setattr(sheets, "MAX_ROWS", 10)
    with pytest.raises(InputError, match="limit is 10"):
        read(pd.concat([ROWS] * 3), tmp_path)


def test_predict_keeps_every_row_in_order_and_text_as_text(france, tmp_path):
    rows = ROWS.drop(columns=RESIDUAL).astype({"vs30": object})
    rows.loc[2, "vs30"], rows.loc[rows.event_id == rows.event_id[0], "event_id"] = "", "=1+1"
    oq_nonergodic.predict(
        france, synthetic.save(rows, tmp_path / "a.csv"), "EAS(5)", tmp_path / "out.csv"
    )
    found = pd.read_csv(tmp_path / "out.csv")
    backwards = oq_nonergodic.predict(
        france, synthetic.save(rows[::-1], tmp_path / "b.csv"), "eas(5.0)"
    )
    np.testing.assert_allclose(found.adjustment, backwards.adjustment[::-1], atol=1e-8)
    assert list(found.adjustment.isna()) == list(rows.index == 2) and found.note[2] == "no vs30"
    assert found.event_id[0] == "'=1+1"


def test_an_input_is_never_overwritten(tmp_path):
    path = synthetic.save(ROWS, tmp_path / "rows.csv")
    (tmp_path / "link.csv").symlink_to(path)
    before = path.read_bytes()
    for call in (
        lambda: oq_nonergodic.fit(path, "none", tmp_path / "link.csv"),
        lambda: oq_nonergodic.predict("france", path, "EAS(5)", path),
    ):
        with pytest.raises(InputError, match="also an input"):
            call()
    assert path.read_bytes() == before


def test_a_failed_write_leaves_the_old_file(tmp_path):
    files.write_text(tmp_path / "out", "old")
    with pytest.raises(RuntimeError), files.atomic(tmp_path / "out") as scratch:
        scratch.write_text("half")
        raise RuntimeError
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
