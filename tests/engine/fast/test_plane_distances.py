"""Rjb and Rx by vector algebra, against the engine's own trigonometry."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from openquake.hazardlib.geo import Mesh, Point
from openquake.hazardlib.geo.surface import planar
from openquake.hazardlib.scalerel import WC1994

from oq_nonergodic.engine.fast.plane_distances import rjb_and_rx


@given(
    st.integers(0, 1000),
    st.sampled_from([(5.0, 44.0), (179.9, -38.0), (0.0, 0.0), (-150.0, 80.0)]),
    st.sampled_from([20.0, 60.0, 90.0]),
)
def test_distances_are_the_engines(seed, place, dip):
    random = np.random.default_rng(seed)
    mag, strike = random.uniform(5, 7), random.uniform(0, 360)
    surface = planar.PlanarSurface.from_hypocenter(
        Point(*place, 16.0), WC1994(), mag, 1.5, strike, dip, 0.0
    )
    planes = np.frombuffer(surface.array, planar.planar_array_dt).reshape(-1, 3)
    offsets = random.normal(size=(2, 200)) * 10 ** random.uniform(-2, 0.3, 200)
    lon, lat = (place[0] + offsets[0] + 180) % 360 - 180, place[1] + offsets[1]
    sites = Mesh(lon, lat, random.choice([0.0, -1.0], 200))
    for name, found in rjb_and_rx(planes, sites.xyz).items():
        expected = planar.get_distances_planar(planes, sites, name)
        np.testing.assert_allclose(found, expected, atol=1e-6)
