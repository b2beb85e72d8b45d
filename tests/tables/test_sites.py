"""Sites files as people save them."""

import numpy as np
import pytest

from oq_nonergodic import InputError
from oq_nonergodic.tables.sites import read_sites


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
