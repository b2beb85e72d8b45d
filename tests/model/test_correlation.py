"""The correlation between frequencies."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from pygmm import BaylessAbrahamson2018

import oq_nonergodic
from benchmarks.studies import total_correlation
from oq_nonergodic.model import correlation


@given(
    st.sampled_from(["source", "site", "station", "cells", "event", "within"]),
    st.sets(st.integers(1, 2400), min_size=2, max_size=60),
)
def test_correlations_are_positive_definite(kind, hundredths):
    matrix = correlation.matrix({}, kind, [f"EAS({f / 100})" for f in hundredths])
    assert np.linalg.eigvalsh(matrix).min() > 0 and np.allclose(matrix.diagonal(), 1)


def test_californian_correlations_resemble_bayless_and_abrahamsons():
    model = oq_nonergodic.read_model("california")
    assert {
        kind: correlation.parameters({}, kind) for kind in model.correlation
    } == model.correlation
    names = list(model.fits)
    assert len(names) == 18
    ours = total_correlation(model)
    published = BaylessAbrahamson2018.corr(
        np.array([oq_nonergodic.imts.frequency(name) for name in names])
    )
    assert np.sqrt(np.mean((ours - published) ** 2)) < 0.1
