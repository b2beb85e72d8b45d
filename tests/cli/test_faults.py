"""Inputs that are easy to misread. The right results come with the files, from outside our code."""

import re

import numpy as np
import pandas as pd
import pytest

from oq_nonergodic.cli import main
from tests.records.reading import FAULTS, read_file

CLEAN = 80, "-0.021", "0.314"
USABLE = 43, "-0.141", "0.265"
CB14, CY14 = ["--backbone", "CampbellBozorgnia2014"], ["--backbone", "ChiouYoungs2014"]
WORDY = {
    "event_lon": "Source Longitude (deg E)",
    "event_lat": "Source Latitude (deg N)",
    "station_id": "Seismic Station Number",
    "station_lon": "Seismic Station Longitude (deg E)",
    "station_lat": "Seismic Station Latitude (deg N)",
    "vs30": "Best Vs30 (m/s)",
    "rrup": "Rupture Distance (km)",
    "rake": "Plane 1 Rake (deg)",
}


def regions(name):
    path = str(FAULTS / name)
    return ["--preset", "kotha", "--source-regions", path, "--site-regions", path]


@pytest.fixture
def fit(tmp_path, capsys):
    def run(name, *changes):
        backbone = [] if "--backbone" in changes else ["--backbone", "BooreEtAl2014"]
        usual = [*backbone, "--no-page", "-o", str(tmp_path / "model.hdf5")]
        status = main(["fit", str(FAULTS / name), *usual, *changes])
        out, messages = capsys.readouterr()
        if status:
            assert status == 2 and not (tmp_path / "model.hdf5").exists()
            return None, messages
        count, sigma = re.search(r"(\d+) records of \d+ events; sigma (\S+)", out).groups()
        first_constant = re.search(r"(?:intercept|b1) = (\S+)", out)[1]
        return (int(count), first_constant, sigma), messages

    return run


@pytest.mark.parametrize(
    ("name", "changes", "right"),
    [
        ("clean.csv", [], CLEAN),
        ("01_usable_right.csv", [], USABLE),
        ("01_usable_nga.csv", [], USABLE),
        ("01_usable_esm.csv", ["--imt", "SA(5)"], USABLE),
        ("02_z2pt5_in_m.csv", CB14, CLEAN),
        (
            "02_z2pt5_in_m.csv",
            [*CB14, "--column", "z2pt5=Northern CA/Southern CA - H11 Z2.5 (m)"],
            CLEAN,
        ),
        ("02_z2pt5_in_m.csv", [*CB14, "--column", "z2pt5=z25_in_km"], CLEAN),
        ("02_z1pt0_in_km.csv", [*CY14, "--column", "z1pt0=z1_in_m"], CLEAN),
        ("06_two_sheets_components.xlsx", ["--sheet", "rotd50"], CLEAN),
        ("07_esm_as_published.csv", [], CLEAN),
        ("08_mechanism_letters.csv", [], CLEAN),
    ],
)
def test_the_right_result(fit, name, changes, right):
    assert fit(name, *changes)[0] == right


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("02_z1pt0_in_km.csv", CY14, "z1pt0 is in m, but its values look like km"),
        ("06_two_sheets_components.xlsx", [], "'Vertical', 'RotD50'. Choose one with --sheet"),
        ("06_two_sheets_components.xlsx", ["--sheet", "Z"], "no sheet 'Z'. Choose from 'Vertical'"),
        ("clean.csv", ["--sheet", "RotD50"], "not a workbook"),
        ("10_wordy_headers.csv", [], "no column for station_id, event_lon, event_lat"),
        ("11_gmprocess_headers.csv", [], "has no column for vs30, rake. Name it"),
        ("clean.csv", regions("12_regions_lat_first.geojson"), "hold no record.*longitude first"),
    ],
)
def test_refusals(fit, name, changes, message):
    result, messages = fit(name, *changes)
    assert result is None and re.search(message, messages)


def test_boreholes_are_dropped_and_listed(fit, tmp_path):
    depth = pd.read_csv(FAULTS / "03_borehole_esm.csv", sep=";").sensor_depth_m
    (count, _, _), messages = fit("03_borehole_esm.csv")
    listed = pd.read_csv(tmp_path / "model.dropped.csv")
    assert count == 64 and "16 rows: a borehole sensor" in messages
    assert list(listed.line) == list(depth.index[depth == 100] + 2)


def test_one_row_in_gal_is_named_and_not_used(fit, tmp_path):
    (count, _, sigma), messages = fit("05_one_row_in_gal.csv")
    assert count == 79 and float(sigma) == pytest.approx(0.314, abs=0.005)
    assert "line 15" in messages and 15 not in set(pd.read_csv(tmp_path / "model.records.csv").line)
    assert fit("05_one_row_in_gal.csv", "--keep-outliers")[0][::2] == (80, "0.780")


def test_a_deep_geonet_event_is_kept(fit):
    """Its residuals are the clean ones. Its rays are longer, and so the intercept is another."""
    assert fit("09_geonet_deep_event.csv", "--imt", "PGA")[0][::2] == CLEAN[::2]
    found, clean = read_file(FAULTS / "09_geonet_deep_event.csv"), read_file(FAULTS / "clean.csv")
    np.testing.assert_allclose(found.values["PGA"], clean.values["PGA"], atol=1e-12)


def test_wordy_headers_are_split_at_commas(tmp_path):
    rows = pd.read_csv(FAULTS / "10_wordy_headers.csv")
    rows.assign(Rjb=pd.read_csv(FAULTS / "clean.csv").rjb).to_csv(tmp_path / "a.csv", index=False)
    found = read_file(tmp_path / "a.csv", columns=WORDY)
    np.testing.assert_allclose(found.values, read_file(FAULTS / "clean.csv").values, atol=1e-12)


def test_gmprocess_with_the_two_columns_added(tmp_path):
    rows = pd.read_csv(FAULTS / "11_gmprocess_headers.csv")
    rows = rows.join(pd.read_csv(FAULTS / "clean.csv")[["vs30", "rake"]])
    rows.to_csv(tmp_path / "a.csv", index=False)
    found = read_file(tmp_path / "a.csv")
    clean = read_file(FAULTS / "clean.csv")
    np.testing.assert_allclose(found.values, clean.values, atol=1e-4)  # %g, with 4 decimals
    assert found.records.station_id[2] == "XX.101"


def test_zipped_polygons_give_the_fit_of_the_right_geojson(fit):
    zipped, _ = fit("clean.csv", *regions("13_regions.zip"))
    assert zipped[0] == 80 and zipped == fit("clean.csv", *regions("12_regions_right.geojson"))[0]
