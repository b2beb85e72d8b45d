"""Draws of a spatial field have its kernel's covariance."""

import numpy as np
from scipy.spatial.distance import cdist

from oq_nonergodic.inference.random_fields import FieldSampler


def test_field_sampler_has_the_kernels_covariance():
    grid = np.stack(np.meshgrid(np.arange(36), np.arange(28)), -1).reshape(-1, 2) * 0.1
    points = np.vstack([grid, np.random.default_rng(0).normal(1.5, 0.2, (200, 2)), grid[:3]])
    for length in (0.2, 0.436, 1.3):
        factor = FieldSampler.at(points).draw(length, np.eye(len(points)))
        assert np.abs(factor @ factor.T - np.exp(-cdist(points, points) / length)).max() < 0.01
