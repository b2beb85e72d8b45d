"""The published French coefficients and ergodic model, against the report."""

import logging

import numpy as np
import pytest
from openquake.hazardlib import valid

from oq_nonergodic import InputError
from oq_nonergodic.engine.gsim import sung_abrahamson_2020
from oq_nonergodic.model import french
from tests.helpers import compute, context

RUPTURES = context(
    mag=[3.0, 4.5, 6.0, 7.5],
    rrup=[5.0, 40.0, 120.0, 300.0],
    vs30=[300.0, 760.0, 1000.0, 2100.0],
    ztor=[25.0, 10.0, 3.0, 0.0],
)


def ergodic(frequency):
    return compute(valid.gsim("SungAbrahamson2020"), RUPTURES, f"EAS({frequency})")


@pytest.mark.parametrize(
    ("frequency", "printed", "sigma", "tau"),
    [
        (
            5,
            (-4.042, -0.041, -2.165, 7.4877, 0.476, -0.0072, -0.6994, 0.0318, 14.314, 5.165, 3.507),
            0.94,
            0.439,
        ),
        (
            1,
            (-3.831, -0.339, -2.165, 7.5813, 0.4519, -0.0037, -1.22, -0.0024, 3.714, 6.0, 3.811),
            1.025,
            0.6,
        ),
        (
            0.2,
            (-3.582, -1.074, -1.86, 7.5818, 0.45, -0.0008, -0.933, -0.0315, 1.928, 6.432, 3.837),
            1.184,
            0.24,
        ),
    ],
)
def test_ergodic_model_follows_equation_3(frequency, printed, sigma, tau):
    c1, c3, c4, c5, c6, c7, c8, c9, cn, cm, chm = printed
    m, r = RUPTURES.mag, RUPTURES.rrup
    expected = c1 + 1.27 * (m - 6) + c3 * np.log(1 + np.exp(cn * (cm - m))) + c7 * r
    expected += c4 * np.log(r + c5 * np.cosh(c6 * np.maximum(m - chm, 0))) + (-0.5 - c4) * np.log(
        np.sqrt(r**2 + 2500)
    )
    expected += c8 * np.log(np.minimum(RUPTURES.vs30, 1000) / 1000) + c9 * np.minimum(
        RUPTURES.ztor, 20
    )
    np.testing.assert_allclose(
        ergodic(frequency),
        np.broadcast_arrays(expected, sigma, tau, np.sqrt(sigma**2 - tau**2)),
        atol=1e-12,
    )


def test_below_1_hz_it_is_the_engines_bayless_abrahamson():
    # Hard rock and the reference basin depth switch off the terms that France leaves out.
    ruptures = context(mag=[4.0, 5.5, 7.0], vs30=1000.0, z1pt0=-999.0)
    for frequency in np.arange(2, 10) / 10:
        ours, theirs = (
            compute(valid.gsim(name), ruptures, f"EAS({frequency})")[0]
            for name in ("SungAbrahamson2020", "BaylessAbrahamson2018")
        )
        np.testing.assert_allclose(
            ours, theirs, atol=0.05
        )  # the report takes the nearest frequency


def test_all_52_frequencies_and_those_between():
    assert len(french.published()) == len(french.published("sung_abrahamson_2020_nonergodic")) == 52
    assert np.isfinite([ergodic(frequency) for frequency in french.published()]).all()
    np.testing.assert_allclose(
        ergodic(round(np.sqrt(5 * 5.5), 6))[:3], (ergodic(5) + ergodic(5.5))[:3] / 2, atol=1e-5
    )


@pytest.mark.parametrize("imt", ["EAS(24)", "EAS(0.05)", "PGA", "SA(0.2)"])
def test_other_imts_are_errors(imt):
    with pytest.raises(InputError, match="SungAbrahamson2020"):
        compute(valid.gsim("SungAbrahamson2020"), RUPTURES, imt)


def test_one_warning_below_1_hz(caplog):
    sung_abrahamson_2020._warn_provisional.cache_clear()
    with caplog.at_level(logging.WARNING):
        for frequency in (1, 0.5, 0.9):
            ergodic(frequency)
    assert caplog.text.count("provisional") == 1


def test_errata_of_the_nonergodic_tables(france):
    sds = [
        france.fits[f"EAS({f:g})"].values["cells_sd"]
        for f in (2, 2.1, 2.2, 2.4, 2.6, 2.8, 3, 3.2, 3.4, 3.6, 5)
    ]
    assert sds == pytest.approx(
        1e-3 * np.array([1.57, 1.66, 1.73, 1.77, 1.79, 1.88, 1.91, 1.95, 2.02, 2.13, 2.52])
    )
    assert france.fits["EAS(0.1)"].values["site_length"] == 1.064
    assert np.hypot(france.fits["EAS(0.4)"].tau, france.fits["EAS(0.4)"].phi) == pytest.approx(
        0.923, abs=5e-4
    )
