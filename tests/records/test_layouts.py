"""Layouts, components and units, on invented records in the publishers' forms."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from oq_nonergodic import InputError, Reading
from oq_nonergodic.records.flatfile import FlatfileReader
from oq_nonergodic.records.headers import layouts
from oq_nonergodic.records.headers.quantities import QUANTITIES, public_name
from tests.records.reading import CLEAN, ESM, FAULTS, NGA, G, read, read_file, warned

PGA = ESM.drop(columns="rotD50_T5_000").assign(hyp_dist=ESM.rup_dist)
#: Signed peaks whose geometric mean is 0.9 times RotD50, and a vertical of half.
AXES = PGA.assign(
    U_pga=-1.8 * PGA.rotD50_pga,
    V_pga=0.45 * PGA.rotD50_pga,
    W_pga=-0.5 * PGA.rotD50_pga,
    rotD100_pga=1.2 * PGA.rotD50_pga,
)
VERTICAL = "StewartEtAl2016"


def shift(rows, folder, backbone, **options):
    """Return how much higher the residuals are than those of the same PGA under a plain header."""
    plain = read(CLEAN.assign(rhypo=CLEAN.rrup), folder, backbone, allow_offset=True).values["PGA"]
    return np.exp(read(rows, folder, backbone, allow_offset=True, **options).values["PGA"] - plain)


@pytest.mark.parametrize(
    ("rows", "backbone", "component", "ratio"),
    [
        (AXES, "BooreEtAl2014", None, 1),
        (AXES, "AkkarEtAlRjb2014", None, 0.9),
        (AXES, VERTICAL, None, 0.5),
        (AXES, "GarciaEtAl2005SSlabVert", None, 0.5),
        (AXES, "BooreEtAl2014", "RotD100", 1.2),
        # Boore and Kishida (2017): RotD50 is 1.009 times the geometric mean, and the larger 1.117.
        (PGA, "AkkarEtAlRjb2014", None, 1 / 1.009),
        (AXES.assign(rotD50_pga=np.nan), "BooreEtAl2014", None, 0.9 * 1.009),
        (AXES, "BooreEtAl2014", "larger", 1.8 / 1.117 * 1.009),
        (CLEAN, "BooreEtAl2014", "geometric-mean", 1.009),
    ],
)
def test_motions_become_the_backbones_component(tmp_path, rows, backbone, component, ratio):
    found = shift(rows, tmp_path, backbone, component=component)
    np.testing.assert_allclose(found, ratio, rtol=1e-4)  # the file has 4 decimals


def test_a_component_that_cannot_be_converted_is_said_to_differ(tmp_path):
    rows = NGA.assign(**{"RotD percentile": 100})
    assert warned(read(rows, tmp_path), "are RotD100 and the backbone predicts RotD50")


def test_esm_fourier_spectra_give_the_quadratic_mean_inside_the_filter(tmp_path):
    rows = PGA.drop(columns="rotD50_pga").assign(U_lp=20.0, V_lp=[10.0, 30.0] * 40)
    for frequency in ("0_050", "5_000", "10_000"):
        rows = rows.assign(**{f"U_F{frequency}": 1, f"V_F{frequency}": 7, f"W_F{frequency}": 99})
    rows.to_csv(tmp_path / "rows.csv", sep=";", index=False)
    found = FlatfileReader(tmp_path / "rows.csv", Reading()).read().values
    assert found.count().to_dict() == {"EAS(5)": 80, "EAS(10)": 40}
    np.testing.assert_allclose(np.exp(found["EAS(5)"]), 5 / G)


def test_gmprocess_names_fourier_amplitudes_by_period(tmp_path):
    rows = pd.read_csv(FAULTS / "11_gmprocess_headers.csv").assign(vs30=400, **{"FAS(0.200)": 2.0})
    rows.to_csv(tmp_path / "rows.csv", index=False)
    found = FlatfileReader(tmp_path / "rows.csv", Reading()).read().values
    np.testing.assert_allclose(np.exp(found["FAS(5)"]), 2 / G)


@pytest.mark.parametrize(
    ("header", "factor"),
    [("PGA (%g)", 100), ("PGA [cm/s/s]", G), ("pga_gal", G), ("PGA (m/s²)", G / 100)],
)
def test_a_unit_in_the_header_is_read(tmp_path, header, factor):
    rows = CLEAN.drop(columns="PGA").assign(**{header: CLEAN.PGA * factor})
    np.testing.assert_allclose(shift(rows, tmp_path, "BooreEtAl2014"), 1)
    np.testing.assert_allclose(shift(rows.assign(PGA=CLEAN.PGA), tmp_path, "BooreEtAl2014"), 1)


def test_a_unit_of_acceleration_leaves_a_velocitys_own(tmp_path):
    CLEAN.assign(**{"PGV (m/s)": 0.1}).to_csv(tmp_path / "rows.csv", index=False)
    found = FlatfileReader(tmp_path / "rows.csv", Reading(unit="g")).read().values
    np.testing.assert_allclose(np.exp(found["PGV"]), 10)


def test_lengths_are_converted_by_their_headers(tmp_path):
    given = {"rrup (m)": CLEAN.rrup * 1000, "Vs30 [km/s]": CLEAN.vs30 / 1000, "z1pt0_km": 0.3}
    rows = CLEAN.drop(columns=["rrup", "vs30"]).assign(**given)
    found = read(rows, tmp_path, needs=["z1pt0"]).records
    np.testing.assert_allclose(found[["rrup", "vs30"]], CLEAN[["rrup", "vs30"]])
    np.testing.assert_allclose(found.z1pt0, 300)


def test_headers_split_at_their_own_commas_are_mended(tmp_path):
    text = CLEAN.assign(note="x")[["note", *CLEAN]].to_csv(index=False)
    (tmp_path / "rows.csv").write_text(text.replace("note", "Style (S, R, N)", 1))
    found, clean = read_file(tmp_path / "rows.csv"), read_file(FAULTS / "clean.csv")
    np.testing.assert_array_equal(found.values, clean.values)


_VERTICAL_NGA = NGA.rename(columns=lambda name: name.replace("Ave. Component", "V"))


@pytest.mark.parametrize(
    ("rows", "backbone", "options", "message"),
    [
        (_VERTICAL_NGA, "BooreEtAl2014", {}, "as vertical, but the backbone predicts RotD50"),
        (PGA, VERTICAL, {}, "as RotD50, but the backbone predicts vertical"),
        (CLEAN, "BooreEtAl2014", {"component": "vertical"}, "do not mix"),
        (PGA, "BooreEtAl2014", {"component": "larger"}, "as RotD50, not as larger"),
        (PGA, "BooreEtAl2014", {"component": "radial"}, "Unknown component"),
        (CLEAN.assign(component=["H1", "Z"] * 40), "BooreEtAl2014", {}, '--where "component=H1"'),
        (NGA.assign(**{"Damping (%)": 2}), "BooreEtAl2014", {}, "damping is 2, and"),
        (ESM.assign(rotD50_T0_010=ESM.rotD50_pga * 2.5e-6), "BooreEtAl2014", {}, "displacements"),
        (CLEAN.assign(z2pt5=1550), "BooreEtAl2014", {"needs": ["z2pt5"]}, "outside 0 to 20 km"),
        (CLEAN.assign(dip=120), "BooreEtAl2014", {"needs": ["dip"]}, "outside 0 to 90°"),
        (CLEAN.assign(ztor=5000), "BooreEtAl2014", {"needs": ["ztor"]}, "ztor is 5000"),
        (CLEAN, "BooreEtAl2014", {"needs": ["z1pt0"], "defaults": {"z1pt0": 0.4}}, "look like km"),
    ],
)
def test_what_cannot_be_right_is_refused(tmp_path, rows, backbone, options, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(rows, tmp_path, backbone, **options)


def test_imts_that_the_backbone_lacks_are_left_out_unless_asked_for(tmp_path):
    rows = CLEAN.assign(**{"SA(20)": 1e-4, "PGD (cm)": 1.0})
    found = read(rows, tmp_path)
    assert list(found.values) == ["PGA"] and warned(found, "lacks them: SA(20), PGD")
    with pytest.raises(InputError, match="no coefficients for"):
        read(rows, tmp_path, imts=["PGA", "SA(20)"])


@pytest.mark.parametrize(
    "added",
    [
        {"Mw": 3.0, "MW": 4.0, "M": 2.0, "event": "a", "Event": "b"},
        {"PGV_cm": 1.0, "PGA_gal": 1.0, "PGA (%g)": 1.0},
        {"mag_type": "M_w", "sensor_depth": "surface"},
        {"mag_type": "w", "sensor_depth": "unknown", "Highpass": "Butterworth", "SA(1)": 0.03},
    ],
)
def test_other_columns_of_a_plain_file_change_nothing(tmp_path, added):
    rows = CLEAN.assign(mag=CLEAN.mag.mask(CLEAN.index == 0))
    expected = read(rows, tmp_path).values["PGA"]
    pd.testing.assert_series_equal(read(rows.assign(**added), tmp_path).values["PGA"], expected)


TOOLKIT = CLEAN.rename(
    columns={"event_lat": "event_latitude", "event_depth": "hypocenter_depth", "rake": "rake_1"}
)


@pytest.mark.parametrize(("header", "cell"), [("z2.5", 1500), ("z2.5 (km)", 1.5)])
def test_a_headers_unit_goes_before_the_layouts(tmp_path, header, cell):
    found = read(TOOLKIT.assign(**{header: cell}), tmp_path, needs=["z2pt5"])
    assert found.provenance["layout"] == "GEM toolkit" and set(found.records.z2pt5) == {1.5}


def test_the_fault_plane_is_the_one_that_the_file_names(tmp_path):
    planes = {f"Nodal Plane {n} Rake Angle (deg)": rake for n, rake in ((1, 10), (2, 80))}
    names = {"event_id": "EQID", "station_lat": "Station Latitude (deg positive N)"}
    rows = CLEAN.drop(columns="rake").rename(columns=names).assign(**planes)
    rows["Fault Plane (1; 2; X)"] = [2.0, np.nan] * 40
    assert list(read(rows, tmp_path).records.rake) == [80, 10] * 40


def test_the_web_services_m_is_no_moment_magnitude(tmp_path):
    rows = ESM.drop(columns="EMEC_Mw").rename(columns={"event_id": "esm_event_id", "Mw": "m"})
    with pytest.raises(InputError, match="no column for mag"):
        read(rows, tmp_path)


def test_gmprocess_with_our_station_id_and_depths_in_the_wrong_unit(tmp_path):
    rows = pd.read_csv(FAULTS / "11_gmprocess_headers.csv").join(CLEAN[["vs30", "rake"]])
    rows = rows.assign(station_id=CLEAN.station_id, HypocentralDistance=np.hypot(CLEAN.rjb, 25))
    found = read(
        rows.assign(EarthquakeDepth=0.025, RuptureDistance=CLEAN.rjb), tmp_path, needs=["ztor"]
    )
    assert found.records.station_id[2] == "XX.S101" and warned(found, "event_depth disagrees")


def test_the_manual_has_every_layout_and_quantity():
    manual = (Path(__file__).parents[2] / "docs" / "flatfiles.md").read_text("utf-8")
    assert all(f"| {layout.name} |" in manual for layout in layouts.PUBLISHED)
    assert all(f"`{public_name(name)}`" in manual for name in QUANTITIES)
    assert all(set(layout.columns) <= set(QUANTITIES) for layout in layouts.PUBLISHED)
