"""The sigma of response spectra, fitted to residuals."""

import numpy as np
import pytest

from oq_nonergodic.spectra import aleatory


def test_constant_shift_and_sigma_are_recovered():
    random = np.random.default_rng(0)
    mag, event = random.uniform(4, 7.5, 600), np.repeat(np.arange(600), 15)
    residuals = (
        0.2
        + random.normal(0, np.interp(mag, [5, 6.5], [0.4, 0.25]))[event]
        + random.normal(0, np.interp(mag[event], [5, 6.5], [0.55, 0.4]))
    )
    found = aleatory.fit_mixed_effects(residuals, event, mag[event])
    assert (found.shift, *found.tau) == pytest.approx((0.2, 0.4, 0.25), abs=0.05)  # 3 sd
    assert found.phi == pytest.approx([0.55, 0.4], abs=0.02)
