"""The correlation between periods that a model of paths estimates, against a seeded truth."""

import numpy as np
import pandas as pd
import pytest

from oq_nonergodic.fitted.correlation_fit import estimate_correlation
from oq_nonergodic.inference.record_space import estimation
from oq_nonergodic.model import correlation
from tests import synthetic
from tests.paths import dense
from tests.paths.conftest import held_model

PERIODS = np.array([0.2, 0.3, 0.4, 0.5, 0.75, 1, 1.5, 2])
NAMES = [f"SA({period:g})" for period in PERIODS]
TRUTH = np.exp(-np.abs(np.log(PERIODS[:, None] / PERIODS)) / 1.5)


@pytest.fixture(scope="module")
def spectra():
    """Every term has the same correlation. A tenth of the values are missing."""
    rows = synthetic.network(4, events=100, stations=60, share=1 / 4, size=2.5)
    independent = np.array([dense.simulated(rows, seed) for seed in range(len(NAMES))])
    residuals = pd.DataFrame((np.linalg.cholesky(TRUTH) @ independent).T, rows.index, NAMES)
    return rows, residuals.mask(np.random.default_rng(0).random(residuals.shape) < 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("in_blocks", [False, True])
def test_the_correlation_between_periods_is_recovered(spectra, in_blocks, monkeypatch):
    rows, residuals = spectra
    if in_blocks:
        monkeypatch.setattr(estimation, "EXACT_UP_TO", 0)
        monkeypatch.setattr(estimation, "_BLOCK", len(rows) // 3)
    model = held_model(rows, residuals, dict.fromkeys(NAMES, dense.VALUES))
    curves = estimate_correlation(model, rows, residuals)
    # 1,500 records give a correlation to 0.025, and 100 events, or as many paths, to 0.1.
    for kind, tolerance in (("within", 0.08), ("path", 0.2), ("event", 0.2)):
        assert correlation.matrix_of(curves[kind], NAMES) == pytest.approx(TRUTH, abs=tolerance)
