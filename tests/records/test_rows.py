"""Which rows are used: the usable band, fallbacks, what must not be mixed, and --where."""

import operator
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from openquake.hazardlib.geo import Mesh, PlanarSurface, Point

import oq_nonergodic
from oq_nonergodic import InputError, Reading
from oq_nonergodic.records.flatfile import FlatfileReader
from tests.records.reading import CLEAN, ESM, FAULTS, NGA, dropped, lines, read, warned

ODD = np.arange(80) % 2 == 1
FIRST_EVENT = (CLEAN.event_id == 1).to_numpy()
LOWEST = "Lowest Usable Freq - Ave. Component (Hz)"


def used(found, imt="PGA"):
    return list(found.values[imt].dropna().index)


@given(st.integers(0, 10**6), st.sampled_from([None, 0.5, 1.0]))
@settings(max_examples=8)
def test_a_period_is_used_up_to_the_factor_over_the_higher_corner(tmp_path_factory, seed, factor):
    corners = np.random.default_rng(seed).choice([0.05, 0.1, 0.16, 0.17, 0.2, 0.3], (2, 80))
    rows = ESM.assign(U_hp=corners[0], V_hp=corners[1], U_lp=0.1)
    found = read(rows, tmp_path_factory.mktemp("band"), usable_factor=factor)
    assert used(found, "SA(5)") == lines(corners.max(axis=0) * 5 <= (factor or 0.8) + 1e-9)
    assert len(used(found)) == 80


def test_the_publishers_limit_goes_before_the_corners_unless_a_factor_is_given(tmp_path):
    rows = NGA.assign(**{LOWEST: np.where(ODD, -999, 0.1), "HP-H1 (Hz)": 0.18})
    assert used(read(rows, tmp_path), "SA(5)") == lines(~ODD)
    assert len(read(rows, tmp_path, usable_factor=1.0).values) == 80
    unlimited = rows.assign(**{LOWEST: 0.1 * ~ODD})
    assert used(read(unlimited, tmp_path), "SA(5)") == lines(~ODD)
    with pytest.raises(InputError, match="all lie outside"):
        read(rows, tmp_path, usable_factor=0.8)
    with pytest.raises(InputError, match="no filter corners"):
        read(NGA, tmp_path, usable_factor=0.8)


@pytest.mark.parametrize(
    ("header", "inside", "outside"),
    [("longest_usable_period", 5, 4.9), ("Highpass", 0.16, 0.2), ("fmin", 0.2, 0.21)],
)
def test_any_publishers_limits_guard_a_plain_file(tmp_path, header, inside, outside):
    rows = CLEAN.assign(**{"SA(5)": NGA["T5.000S"], header: np.where(ODD, outside, inside)})
    assert used(read(rows, tmp_path, keep_outliers=True), "SA(5)") == lines(~ODD)


def test_long_periods_without_limits_are_warned_of(tmp_path):
    assert warned(read(NGA.drop(columns=LOWEST), tmp_path), "filter corner is given for any row")
    some = NGA.assign(**{LOWEST: NGA[LOWEST].mask(FIRST_EVENT, -999)})
    assert warned(read(some, tmp_path), "for 10 rows (lines 2, 3")
    assert not read(NGA, tmp_path).ledger.warnings and not read(CLEAN, tmp_path).ledger.warnings


def test_fallbacks_are_counted_recorded_and_listed(tmp_path):
    path = FAULTS / "07_esm_as_published.csv"
    rows = pd.read_csv(path, sep=";")
    oq_nonergodic.fit(path, "BooreEtAl2014", tmp_path / "model.hdf5", with_page=False)
    facts = oq_nonergodic.info(tmp_path / "model.hdf5")
    assert facts["Layout"] == "ESM 2018"
    for text in ("mag: Mw (60); EMEC_Mw (20)", "vs30_m_sec (24)", "rjb: a point source (70)"):
        assert text in facts["Taken from"]
    records = pd.read_csv(tmp_path / "model.records.csv")
    assert list(records["vs30 from"] == "vs30_m_sec_WA") == list(rows.vs30_m_sec.isna())
    np.testing.assert_allclose(records.rrup, CLEAN.rrup, atol=0.11)  # both files have one decimal


def test_a_measured_vs30_goes_before_its_proxy_and_a_rake_before_its_letter(tmp_path):
    rows = ESM.assign(
        vs30_m_sec=np.where(ODD, np.nan, 400), es_rake=np.where(ODD, np.nan, 70), fm_type_code="NF"
    )
    found = read(rows, tmp_path, needs=["vs30measured"], defaults={"vs30": 999}).records
    np.testing.assert_array_equal(found.vs30, np.where(ODD, ESM.vs30_m_sec_WA, 400))
    np.testing.assert_array_equal(found.vs30measured, ~ODD)
    np.testing.assert_array_equal(found.rake, np.where(ODD, -90, 70))
    proxies = read(rows, tmp_path, needs=["vs30measured"], columns={"vs30": "vs30_m_sec_WA"})
    assert not proxies.records.vs30measured.any()


def test_a_large_earthquake_is_no_point(tmp_path):
    rows = ESM.assign(JB_dist=np.nan, rup_dist=np.nan, Mw=ESM.Mw.mask(FIRST_EVENT, 6.6))
    assert dropped(read(rows, tmp_path), "too large for a point source") == lines(FIRST_EVENT)
    assert used(read(rows, tmp_path, point_source_up_to=5.5)) == lines(rows.Mw <= 5.5)


def test_ry0_from_the_other_distances_is_the_engines(tmp_path):
    top = Point(5.6, 43.8, 2), Point(5.6, 44.0, 2)
    bottom = top[1].point_at(9, 9, 90), top[0].point_at(9, 9, 90)
    plane = PlanarSurface.from_corner_points(*top, *bottom)
    mesh = Mesh(CLEAN.station_lon.to_numpy(), CLEAN.station_lat.to_numpy())
    rows = CLEAN.assign(event_id=1, event_lon=5.65, event_lat=43.9, mag=6.6, dip=45, width=12.73)
    rows = rows.assign(rjb=plane.get_joyner_boore_distance(mesh), rx=plane.get_rx_distance(mesh))
    found = read(rows.assign(rrup=plane.get_min_distance(mesh))[:10], tmp_path, needs=["ry0"])
    # The engine's Rjb and Rx agree within 20 m, so their squares within 2 * 0.02 * Rjb.
    misfit = found.records.ry0**2 - plane.get_ry0_distance(mesh)[:10] ** 2
    assert (misfit.abs() <= 0.04 * found.records.rjb).all() and found.records.ry0.max() > 50


def test_a_local_magnitude_is_never_taken_in_silence(tmp_path):
    rows = ESM.assign(ML=ESM.Mw, m=ESM.Mw, Mw=ESM.Mw.mask(FIRST_EVENT))
    assert dropped(read(rows, tmp_path), "no mag") == lines(FIRST_EVENT)
    asked = read(rows, tmp_path, columns={"mag": "Mw|ML"})
    assert len(asked.values) == 80 and warned(asked, "unconverted: ML (10)")
    typed = CLEAN.assign(magnitude_type=np.where(FIRST_EVENT, "ml", "Mww"))
    assert dropped(read(typed, tmp_path), "the magnitude is ml") == lines(FIRST_EVENT)
    assert warned(read(typed, tmp_path, columns={"mag": "mag"}), "unconverted: ml (10)")


def test_a_deep_event_without_its_depth_and_a_long_rupture_keep_their_distances(tmp_path):
    deep = pd.read_csv(FAULTS / "09_geonet_deep_event.csv").drop(columns="HypDepth_km")
    assert len(read(deep, tmp_path).values) == 80
    denali = CLEAN[:10].assign(mag=7.9, event_lon=1.5, event_lat=44.0)  # 320 to 370 km off
    assert len(read(denali, tmp_path, allow_offset=True).values) == 10


def test_one_instrument_is_kept_at_a_station(tmp_path):
    surface = ESM.assign(instrument_code="HN", location_code=["00", ""] * 40)
    seismometers = surface[:5].assign(instrument_code="HH", rotD50_pga=surface.rotD50_pga * 0.8)
    rows = pd.concat([seismometers, surface], ignore_index=True)
    rows.loc[84, "location_code"] = "01"
    found = read(rows, tmp_path)
    assert dropped(found, "same event and station") == [2, 3, 4, 5, 6]
    assert dropped(found, "location code is 01") == [86]
    assert len(read(rows, tmp_path, repeats="keep").values) == 85


@pytest.mark.parametrize(("column", "cell"), [("sensor_depth_m", "100 m"), ("V_hp", "0.5 Hz")])
def test_a_guard_that_is_no_number_does_not_let_its_row_in(tmp_path, column, cell):
    rows = ESM.assign(**{column: ESM[column].astype(object).mask(FIRST_EVENT, cell)})
    assert dropped(read(rows, tmp_path), f"not a number: '{cell}'") == lines(FIRST_EVENT)
    assert warned(read(rows, tmp_path, where=f"{column}<1"), f"no number, such as '{cell}'")


def test_boreholes_alone_can_be_chosen(tmp_path):
    found = read(ESM.assign(sensor_depth_m=100 * ODD), tmp_path, where="sensor_depth>10")
    assert used(found) == lines(ODD) and warned(found, "Every sensor is in a borehole")


def test_tectonic_classes_are_not_mixed(tmp_path):
    rows = CLEAN.assign(trt=np.where(FIRST_EVENT, "Subduction IntraSlab", "Active Shallow Crust"))
    assert dropped(read(rows, tmp_path), "the event is slab") == lines(FIRST_EVENT)
    chosen = read(rows, tmp_path, where="tectonic_class=slab")
    assert used(chosen) == lines(FIRST_EVENT) and warned(chosen, "backbone is for crustal")
    with pytest.raises(InputError, match='--where "tectonic_class=crustal"'):
        read(rows, tmp_path, residuals=True)
    model = oq_nonergodic.fit(tmp_path / "rows.csv", "BooreEtAl2014")
    predicted = oq_nonergodic.predict(model, tmp_path / "rows.csv", "PGA")
    assert list(predicted.adjustment.isna()) == list(FIRST_EVENT)


def test_rows_of_no_class_are_warned_of_where_they_may_not_suit(tmp_path):
    slab = read(CLEAN, tmp_path, "ZhaoEtAl2006SSlab", allow_offset=True)
    assert warned(slab, "every event counts as slab")
    deep = CLEAN.assign(event_depth=45, rrup=np.hypot(CLEAN.rjb, 45))
    assert warned(read(deep, tmp_path, residuals=True), "over 40 km: 80 rows")


def test_an_update_keeps_to_the_models_class_and_component(tmp_path):
    rows, reading = CLEAN.assign(trt="slab", component="RotD100"), Reading(where="trt=slab")
    rows[:40].to_csv(tmp_path / "old.csv", index=False)
    files = tmp_path / "old.hdf5", tmp_path / "new.csv", tmp_path / "new.hdf5"
    oq_nonergodic.fit(
        tmp_path / "old.csv", "BooreEtAl2014", files[0], None, reading, with_page=False
    )
    rows[40:].assign(trt=["slab"] * 10 + ["crustal"] * 30).to_csv(files[1], index=False)
    oq_nonergodic.update(*files)
    assert oq_nonergodic.read_model(files[2]).records_at("PGA") == 50
    rows[40:].assign(component="RotD50").to_csv(files[1], index=False)
    with pytest.raises(InputError, match="are RotD50 and the model predicts RotD100"):
        oq_nonergodic.update(*files)
    rows[40:].assign(trt="crustal").to_csv(files[1], index=False)
    with pytest.raises(InputError, match="not slab events, which the model is for"):
        oq_nonergodic.update(*files, Reading(residuals=True))


@pytest.mark.parametrize("factor", [980.665, 100, 0.01, 1 / 980.665])
def test_values_in_a_wrong_unit_stay_out(tmp_path, factor):
    rows = pd.read_csv(FAULTS / "09_geonet_deep_event.csv")
    motions = ["PGA_RotD50", "f1.0000SA_RotD50"]
    rows.loc[3, motions[0]] *= factor
    rows.loc[70:, motions] *= factor
    found = read(rows, tmp_path)
    assert dropped(found, "ln residual") == [5, *range(72, 82)]
    assert 5 in used(found, "SA(1)") and 5 not in used(found)


def test_many_values_in_a_wrong_unit_are_refused_or_warned_of(tmp_path):
    with pytest.raises(InputError, match="20 values of PGA.*may mix units"):
        read(CLEAN.assign(PGA=CLEAN.PGA * np.where(CLEAN.index < 20, 100, 1)), tmp_path)
    too_many = CLEAN.assign(PGA=CLEAN.PGA * np.where(CLEAN.index < 30, 100, 1))
    assert warned(read(too_many, tmp_path), "may mix units")


_SIGNS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_SIGNS |= {"=": operator.eq, "==": operator.eq, "!=": operator.ne}
_EXTRA = ESM.assign(
    es_rake=np.where(ODD, 270, 90),
    backarc=ODD,
    **{
        "Class: 1=Yes; 0=No": ODD * 1,
        "Origin time": np.where(ODD, "2010-09-04T01:02", "2011-02-22"),
    },
)


def selected(folder, *where):
    _EXTRA.to_csv(folder / "rows.csv", index=False, sep=";", decimal=",")
    return list(FlatfileReader(folder / "rows.csv", Reading(where=where)).read().records.index)


@given(
    st.sampled_from([("mag", "Mw"), ("rrup", "rup_dist"), ("EPI_DIST", "epi_dist")]),
    st.sampled_from(list(_SIGNS)),
    st.integers(0, 79),
    st.sampled_from(["", " "]),
)
@settings(max_examples=15)
def test_conditions_choose_as_arithmetic_does(tmp_path_factory, subject, sign, row, space):
    name, header = subject
    value = ESM[header][row]
    if (expected := _SIGNS[sign](ESM[header], value)).any():
        text = f"{name}{space}{sign}{space}{value}"
        assert selected(tmp_path_factory.mktemp("where"), text) == lines(expected)


@pytest.mark.parametrize(
    ("where", "expected"),
    [
        (["station_code=s101, S102"], ESM.station_code.isin(["S101", "S102"])),
        (["station_id!=XX.S101", "mag>=6"], (ESM.station_code != "S101") & (ESM.Mw >= 6)),
        (["Class: 1=Yes; 0=No=1"], ODD),
        (["origin time<=2010-09-04"], ODD),
        (["Origin time!=2010-09-04"], ~ODD),
        (["rake<-30"], ODD),
        (["backarc=True"], ODD),
        (["event_depth>9,9"], ESM.ev_depth_km > 9.9),
    ],
)
def test_conditions_on_text_dates_and_awkward_headers(tmp_path, where, expected):
    assert selected(tmp_path, *where) == lines(expected)


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("magnitud>4", "gives no 'magnitud'"),
        ("mag>4 and rrup<50", "each condition apart"),
        ("4<mag<6", "each condition apart"),
        ("mag>2+2", "compares numbers"),
        ("station_code>5", "holds S101"),
        ("open('made', 'w')", "Cannot read --where"),
        ("mag>9", "no usable row"),
    ],
)
def test_conditions_that_mean_nothing_are_refused(tmp_path, where, message):
    with pytest.raises(InputError, match=re.escape(message)):
        selected(tmp_path, where)
