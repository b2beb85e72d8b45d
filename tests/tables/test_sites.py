"""Sites files as people save them, and finding a job's sites among a table's."""

from pathlib import Path

import numpy as np
import pytest

from oq_nonergodic import InputError
from oq_nonergodic.tables.sites import make_sites, read_sites


def test_sites_files(tmp_path):
    path = tmp_path / "sites.csv"
    path.write_bytes(
        "Mes sites\n\nName;LAT;Lon;Vs30\nOrléans;47,9;1,9;760\nBrest;48,4;-4,5;1200\n".encode(
            "cp1252"
        )
    )
    sites = read_sites(path)
    assert np.c_[sites.lon, sites.lat, sites.vs30].tolist() == [
        [1.9, 47.9, 760],
        [-4.5, 48.4, 1200],
    ]
    for text, message in (
        ("lon,lat\n1,2\n", "column for vs30"),
        ("lon,lat,vs30\n1,2,\n", "line 2: vs30 is missing"),
        ("lon,lat,vs30\n1,5,2,5,760\n", "line 2: 5 cells"),
    ):
        path.write_text(text)
        with pytest.raises(InputError, match=message):
            read_sites(path)


def test_sites_a_few_metres_apart_are_accepted():
    sites = read_sites(Path(__file__).parents[1] / "faults" / "15_close_sites.csv")
    assert sites.find(sites.lon[::-1], sites.lat[::-1], sites.vs30, "t").tolist() == [1, 0]


def test_a_site_is_found_by_its_position_and_then_its_vs30():
    sites = make_sites([(5.9, 43.85, 760), (5.90003, 43.85, 500), (5.9, 43.85, 300)])

    def find(*row):
        return sites.find(*np.array([row]).T, "t").item()

    assert [find(5.9, 43.85, 300), find(5.9, 43.85, 760.5), find(5.9001, 43.85, 500)] == [2, 0, 1]
    for vs30 in (500, np.nan):
        with pytest.raises(InputError, match="built for 760, 300 m/s"):
            find(5.9, 43.85, vs30)
    assert sites.match(np.array([5.90003]), np.array([43.85]), "t") == 1
    with pytest.raises(InputError, match="several sites .* 760, 300 m/s"):
        sites.match(np.array([5.9]), np.array([43.85]), "t")


def test_sites_keep_apart_when_the_engine_rounds_them():
    """The first site rounds to a point that is nearer to the second than to itself."""
    sites = make_sites([(10.0000049, 0.0000049, 400), (9.9999949, 0, 400)])
    assert sites.find(sites.lon.round(5), sites.lat.round(5), sites.vs30, "t").tolist() == [0, 1]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([(5, 44, 400), (5, 44, 800), (5.000001, 44, 400)], "Site 1 and Site 3 are the same site"),
        ([(180, 44, 400), (-180, 44, 400)], "same site"),
        ([(5, 44, -999)], "override_vs30"),
    ],
)
def test_repeated_and_unfinished_sites_are_refused(rows, message):
    with pytest.raises(InputError, match=message):
        make_sites(rows)
