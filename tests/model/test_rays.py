"""The lengths of rays in cells, against shapely."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from oq_nonergodic.model import rays
from tests import synthetic


@given(st.integers(0, 10_000), st.sampled_from([0.1, 0.2, 0.5]))
def test_ray_lengths_equal_those_of_clipped_lines(seed, size):
    rows = synthetic.network(seed, 3, 2, share=1, west=-1.0)
    ends = [
        (rows[f"{end}_lon"].to_numpy(), rows[f"{end}_lat"].to_numpy())
        for end in ("event", "station")
    ]
    ray, _, length = rays.trace(*ends, rows.rrup.to_numpy(), size)
    for number, expected in enumerate(synthetic.ray_lengths(rows, size)):
        np.testing.assert_allclose(
            np.sort(length[ray == number]), np.sort(expected[expected > 0]), atol=1e-8
        )


def test_rays_along_an_edge_of_no_length_and_across_the_antimeridian():
    start, end = (
        (np.array([0.6, 1.1, 179.9]), np.array([0.1, 1.1, 0.1])),
        (np.array([0.6, 1.1, -179.7]), np.array([0.5, 1.1, 0.1])),
    )
    ray, key, length = rays.trace(start, end, np.array([40.0, 10.0, 40.0]), 0.2)
    column, row = rays.cell_position(key, 0.2)
    found = list(zip(ray, column, row, length.round(6), strict=True))
    assert found == [
        (0, 3, 0, 10),
        (0, 3, 1, 20),
        (0, 3, 2, 10),
        (1, 5, 5, 10),
        (2, 899, 0, 10),
        (2, 900, 0, 20),
        (2, 901, 0, 10),
    ]
