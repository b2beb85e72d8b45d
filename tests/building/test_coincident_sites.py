"""Tables in which several Vs30 share a position."""

import numpy as np
import pytest

from oq_nonergodic import InputError, TableOptions, adjustment_maps, build_tables
from oq_nonergodic.building.stations import find_station, station_sites, stations_of
from oq_nonergodic.tables.sites import make_sites

SITES = [(5.9, 43.85, 300), (5.9, 43.85, 900), (5.90001, 43.85, 600)]
SMALL = {"max_distance": 30, "spacing": 0.3}


@pytest.mark.parametrize("layout", ["net", "parts"])
def test_sites_at_one_position_share_their_fields(france, layout):
    """A field has one value at a point, so only the Vs30 slope times ln Vs30 tells them apart."""
    options = TableOptions(realizations=20, known_site_term=(0, 0), layout=layout, **SMALL)
    table = build_tables(france, SITES, "EAS(5)", options=options)
    soft, hard, middle = (adjustment_maps(table, site=site)["adjustment"] for site in SITES)
    assert (hard - soft).std("realization").min() > 0.1
    expected = soft + (hard - soft) * np.log(600 / 300) / np.log(900 / 300)
    np.testing.assert_allclose(middle, expected, atol=0.02)  # the nugget, and a metre of the field
    with pytest.raises(InputError, match="Give the Vs30 too"):
        adjustment_maps(table, site=SITES[0][:2])


def test_a_named_station_goes_to_the_vs30_most_like_its_own(france):
    ((lon, lat, vs30),) = station_sites(france.network, ["OGMA"])
    sites = make_sites([(lon + 0.005, lat, vs30 * factor) for factor in (0.4, 1.2, 2)])
    found = stations_of(france.network, sites, ["OGMA"])
    assert found.tolist() == [-1, find_station(france.network, "OGMA"), -1]


@pytest.mark.slow
def test_response_spectra_at_a_shared_position_take_each_vs30(france):
    """Sigma carried through RVT depends on the Vs30 alone, so a table of one site has the same."""
    options = TableOptions(realizations=2, magnitude_range=(6, 6.1), **SMALL)
    soft, hard, together = (
        build_tables(france, sites, "PGA", options=options, backbone="BooreEtAl2014", shape="BA18")
        for sites in (SITES[:1], SITES[1:2], SITES[:2])
    )
    alone = np.concatenate([soft.sigma.phi, hard.sigma.phi], axis=1)
    assert abs(soft.sigma.phi - hard.sigma.phi).max() > 1e-3
    np.testing.assert_allclose(together.sigma.phi, alone, rtol=1e-4)
    assert np.isfinite(adjustment_maps(together, site=SITES[1])["adjustment"]).all()
