"""Random vibration theory against pyrvt, and the tables of response-spectral factors."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pygmm import AbrahamsonSilva1996, BaylessAbrahamson2018, Scenario
from pyrvt.motions import RvtMotion
from pyrvt.peak_calculators import BooreThompson2015

import oq_nonergodic
from benchmarks.studies import total_correlation
from oq_nonergodic import InputError, TableOptions, build_tables, response_spectrum
from oq_nonergodic.model import correlation, french
from oq_nonergodic.spectra import aleatory, seismology
from oq_nonergodic.spectra.converter import Converter, ergodic_power
from oq_nonergodic.tables import response
from oq_nonergodic.tables.lookup import look_up_points
from oq_nonergodic.workflows.tables import spectral_shape
from tests import synthetic
from tests.helpers import SITE_1

PERIODS = np.geomspace(0.01, 10, 16)
FREQUENCIES = np.geomspace(0.1, 23.5, 40)
FINE = seismology.FREQUENCIES
ASK14 = "AbrahamsonEtAl2014"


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
        aleatory.carried(converter(), np.full((40, 40), 0.25)), 0.5, atol=1e-3
    )
    assert aleatory.carried(converter(), 0.25 * np.eye(40))[0].max() < 0.25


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


@pytest.fixture(scope="module")
def french_psa(france):
    options = TableOptions(spacing=0.5)
    return build_tables(
        france, [SITE_1], ["PGA", "SA(0.2)", "SA(1)", "SA(10)"], options=options, backbone=ASK14
    )


def test_interpolation_in_magnitude_errs_by_under_0_02(france, french_psa):
    parts = build_tables(
        france,
        [SITE_1],
        french_psa.imts,
        options=TableOptions(spacing=0.5, layout="parts"),
        backbone=ASK14,
    ).values
    between = np.array([3.06, 4.43, 5.19, 5.57, 6.3, 7.44, 8.2])
    bands = np.array([oq_nonergodic.imts.frequency(name) for name in response.bands(france)])
    exact = Converter.of(
        spectral_shape(france), bands, np.array([0.01, 0.2, 1, 10]), between, parts.sites.vs30
    )
    site, node = parts.pairs(french_psa.grid)
    expected = replace(parts, converter=exact).at([0, 1, 2, 3], site, node)
    for row, imt in enumerate(french_psa.imts):
        for column, mag in enumerate(between):
            found = look_up_points(
                french_psa, 0, imt, *parts.grid.position(site, node), mag
            ).realizations(0)
            assert np.abs(found.T - expected[row, :, column]).max() < 0.02


def test_the_spread_is_wider_with_inter_frequency_correlation(france, french_psa):
    options = TableOptions(spacing=0.5, independent_frequencies=True)
    without = build_tables(
        france, [SITE_1], ["PGA", "SA(0.2)", "SA(1)"], options=options, backbone=ASK14
    )
    for imt in without.imts:
        sds = [
            look_up_points(table, 0, imt, np.array([6.0]), np.array([44.0]), 6)
            .realizations(0)
            .std()
            for table in (french_psa, without)
        ]
        assert sds[0] > 1.1 * sds[1]
    support = [french_psa.about["data"][imt]["support"] for imt in french_psa.imts]
    assert support[1] > 0.7 > support[0] > support[2] > support[3]


def test_sigma_options(france, french_psa):
    def sigma(**choices):
        options = TableOptions(
            2, max_distance=10, independent_frequencies=True, magnitude_range=(4, 7), **choices
        )
        table = build_tables(france, [SITE_1], ["SA(0.25)"], options=options, backbone=ASK14)
        return np.array(table.sigma.at(0, np.zeros(3, int), np.array([4.5, 5.75, 7.0])))

    np.testing.assert_allclose(
        sigma(sigma="published"), [[0.361, 0.305, 0.249], [0.504, 0.4445, 0.385]]
    )
    np.testing.assert_allclose(np.hypot(*sigma(sigma=0.55)), 0.55)
    # An oscillator averages over frequency, so it varies a little less than EAS at 4 Hz: 0.589.
    carried = np.hypot(*sigma())
    assert ((carried > 0.75 * 0.589) & (carried < 0.589)).all()
    assert (np.hypot(*sigma(aleatory_site_term=True)) > np.hypot(carried, 0.4)).all()
    assert (
        sigma(sigma="published", aleatory_site_term=True)[1] > np.hypot([0.504, 0.4445, 0.385], 0.4)
    ).all()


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


def test_a_users_model_borrows_a_shape_and_takes_a_shift_from_psa_residuals(tmp_path):
    rows = synthetic.with_residuals(synthetic.network(0, 30, 20), 1)
    values = rows.pop("residual_EAS(5)")
    spectra = rows.assign(**{f"residual_EAS({f})": values for f in (0.5, 2, 10)})
    model = oq_nonergodic.fit(
        synthetic.save(spectra, tmp_path / "eas.csv"),
        "NotInTheEngine",
        specification=oq_nonergodic.Specification("landwehr"),
    )
    request = {
        "sites": [(5, 44, 600)],
        "imts": ["PGA"],
        "backbone": ASK14,
        "options": TableOptions(4, max_distance=20, magnitude_range=(5, 6)),
    }
    with pytest.raises(InputError, match="--spectral-shape BA18"):
        build_tables(model, **request)
    path = synthetic.save(rows.assign(residual_PGA=values + 0.3), tmp_path / "psa.csv")
    plain, fitted = (
        build_tables(model, shape="BA18", psa_residuals=file, **request) for file in (None, path)
    )
    assert fitted.about["constant_shift"]["PGA"] == pytest.approx(0.3, abs=0.03)
    shifted, unshifted = (
        look_up_points(table, 0, "PGA", np.array([5.0, 5.2]), np.array([44.0, 43.8]), 5.4)
        for table in (fitted, plain)
    )
    np.testing.assert_allclose(
        shifted.realizations(0) - unshifted.realizations(0),
        fitted.about["constant_shift"]["PGA"],
        atol=1e-3,
    )
    # The spectra are flat, so the factors are the EAS adjustments themselves.
    records = pd.read_csv(path).assign(hypo_depth=10)
    expected = oq_nonergodic.predict(model, path, "EAS(2)").adjustment
    np.testing.assert_allclose(
        response.record_factors(model, shape, records, ["PGA"])[0], expected, atol=0.01
    )


@pytest.mark.parametrize(
    ("imts", "backbone", "message"),
    [
        (["SA(0.005)"], "BooreEtAl2014", "no coefficients|Periods run"),
        (["PGA"], "SungAbrahamson2020", "predicts EAS, not PGA"),
        (["PGA"], "Nobody2030", "no ergodic GSIM"),
        (["PGA", "EAS(5)"], ASK14, "one backbone"),
    ],
)
def test_bad_requests(france, imts, backbone, message):
    with pytest.raises(InputError, match=message):
        build_tables(france, [SITE_1], imts, backbone=backbone)
