"""Random vibration theory and its factors, against pyrvt."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pygmm import AbrahamsonSilva1996, Scenario
from pyrvt.motions import RvtMotion
from pyrvt.peak_calculators import BooreThompson2015

from oq_nonergodic import response_spectrum
from oq_nonergodic.model import french
from oq_nonergodic.spectra import aleatory, seismology
from oq_nonergodic.spectra.converter import Converter, ergodic_power

PERIODS = np.geomspace(0.01, 10, 16)
FREQUENCIES = np.geomspace(0.1, 23.5, 40)
FINE = seismology.FREQUENCIES


def shape(frequencies, mag, rrup, vs30):
    return np.array([french.ln_median(f, mag, rrup, vs30, 5.0) for f in frequencies])


def spectrum(mag, rrup, vs30):
    return np.sqrt(ergodic_power(shape, *np.array([[mag], [rrup], [vs30]], float)))[0]


def pyrvt_psa(amplitudes, mag, rrup, vs30, periods=PERIODS):
    duration = float(seismology.abrahamson_silva_1996(mag, rrup, vs30))
    return RvtMotion(
        FINE, amplitudes, duration, peak_calculator=BooreThompson2015("wna", mag, rrup)
    ).calc_osc_accels(1 / periods)


def converter(magnitudes=(3.0, 5.5, 8.0), vs30=800.0):
    return Converter.of(shape, FREQUENCIES, PERIODS, np.array(magnitudes), np.array([vs30]))


def factors(adjustment, rrup=30.0, **choices):
    """Return the factors of one spectrum, with axes (period, magnitude)."""
    return converter(**choices).factors(
        adjustment[:, None, None, None], np.array([rrup]), np.array([800.0])
    )[:, 0, :, 0]


@pytest.mark.parametrize("mag", [3, 4.3, 5.5, 6.8, 8])
@pytest.mark.parametrize("rrup", [5, 37, 300])
def test_psa_is_within_half_a_percent_of_pyrvt(mag, rrup):
    for vs30 in (300, 1500):
        amplitudes, duration = (
            spectrum(mag, rrup, vs30),
            seismology.abrahamson_silva_1996(mag, rrup, vs30),
        )
        ours = response_spectrum(FINE, amplitudes, PERIODS, mag, rrup, duration)[0]
        np.testing.assert_allclose(ours, pyrvt_psa(amplitudes, mag, rrup, vs30), rtol=0.005)


@pytest.mark.parametrize(("mag", "rrup", "vs30"), [(5, 5, 760), (6.5, 50, 300), (7.5, 150, 760)])
def test_duration_equals_pygmms(mag, rrup, vs30):
    model = AbrahamsonSilva1996(
        Scenario(mag=mag, dist_rup=rrup, site_cond="soil" if vs30 < 500 else "rock")
    )
    # pygmm also applies eq. 16 at 75%, where it should be 1 and is 1.009.
    expected = model.interp([0.85])[0] / np.exp(model.calc_ln_dur_incr(0.75))
    assert seismology.abrahamson_silva_1996(mag, rrup, vs30) == pytest.approx(expected, rel=1e-6)


def test_extensions_follow_omega_square_and_kappa():
    ln_amplitude = np.log(spectrum(4, 30, 760))
    assert np.diff(ln_amplitude[:2]) / np.diff(np.log(FINE[:2])) == pytest.approx(2, abs=1e-3)
    assert np.diff(ln_amplitude[-2:]) / np.diff(FINE[-2:]) == pytest.approx(-np.pi * np.exp(-3.5))
    # 100 bar, M 6 and 3.5 km/s give Brune's 0.356 Hz.
    assert seismology.corner_frequency(6, 100, 3.5) == pytest.approx(0.356, abs=1e-3)


@given(st.floats(-2, 2), st.floats(5, 300))
def test_a_flat_adjustment_is_the_factor(value, rrup):
    np.testing.assert_allclose(
        factors(np.full(len(FREQUENCIES), value), rrup, magnitudes=(3.0, 8.0)), value, atol=1e-4
    )


@pytest.mark.parametrize("rrup", [12.0, 170.0])
def test_factors_equal_the_ratio_of_pyrvts_spectra_and_depend_on_magnitude(rrup):
    def adjustment(frequencies):
        return 0.5 * np.sin(1.2 * np.log(np.clip(frequencies, 0.1, 23.5)) - 1)

    ours = factors(adjustment(FREQUENCIES), rrup)
    for column, mag in enumerate((3.0, 5.5, 8.0)):
        ergodic = spectrum(mag, rrup, 800)
        ratio = pyrvt_psa(ergodic * np.exp(adjustment(FINE)), mag, rrup, 800) / pyrvt_psa(
            ergodic, mag, rrup, 800
        )
        np.testing.assert_allclose(ours[:, column], np.log(ratio), atol=0.005)
    assert ours[0, 0] - ours[0, 2] > 0.1  # a small earthquake's PGA lies at higher frequencies


def test_fully_correlated_variability_passes_through_unchanged():
    np.testing.assert_allclose(
        aleatory.propagated_sd(converter(), np.full((40, 40), 0.25)), 0.5, atol=1e-3
    )
    assert aleatory.propagated_sd(converter(), 0.25 * np.eye(40))[0].max() < 0.25
