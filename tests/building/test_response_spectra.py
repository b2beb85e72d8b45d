"""Tables of response-spectral factors as the paper makes them. `test_anchoring` has the default."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import oq_nonergodic
from oq_nonergodic import InputError, TableOptions, build_tables
from oq_nonergodic.building.request.routes import rvt_frequencies
from oq_nonergodic.building.table_imts.psa_residuals import record_factors
from oq_nonergodic.model import french
from oq_nonergodic.spectra.converter import Converter
from oq_nonergodic.tables.lookup import look_up_points
from oq_nonergodic.tables.response.spectra import ResponseSpectra
from oq_nonergodic.workflows.tables.backbones import ergodic_spectrum
from tests import synthetic
from tests.helpers import SITE_1

ASK14 = "AbrahamsonEtAl2014"


def shape(frequencies, mag, rrup, vs30):
    return np.array([french.ln_median(f, mag, rrup, vs30, 5.0) for f in frequencies])


@pytest.fixture(scope="module")
def french_psa(france):
    options = TableOptions(spacing=0.5, fourier_variance=True)
    return build_tables(
        france, [SITE_1], ["PGA", "SA(0.2)", "SA(1)", "SA(10)"], options=options, backbone=ASK14
    )


def test_interpolation_in_magnitude_errs_by_under_0_02(france, french_psa):
    parts = build_tables(
        france,
        [SITE_1],
        french_psa.imts,
        options=TableOptions(spacing=0.5, layout="parts", fourier_variance=True),
        backbone=ASK14,
    ).values
    between = np.array([3.06, 4.43, 5.19, 5.57, 6.3, 7.44, 8.2])
    hertz = np.array(
        [oq_nonergodic.imts.frequency(name) for name in rvt_frequencies(france, french_psa.imts)]
    )
    exact = Converter.of(
        ergodic_spectrum(france.backbone),
        hertz,
        np.array([0.01, 0.2, 1, 10]),
        between,
        parts.sites.vs30,
    )
    site, node = parts.grid.nodes_of(french_psa.grid)
    expected = ResponseSpectra(replace(parts, converter=exact)).factors([0, 1, 2, 3], site, node)
    for row, imt in enumerate(french_psa.imts):
        for column, mag in enumerate(between):
            found = look_up_points(
                french_psa, 0, imt, *parts.grid.position(site, node), mag
            ).realizations(0)
            assert np.abs(found.T - expected[row, :, column]).max() < 0.02


def test_the_spread_is_wider_with_inter_frequency_correlation(france, french_psa):
    options = TableOptions(spacing=0.5, independent_frequencies=True, fourier_variance=True)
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
    carried = np.hypot(*sigma(fourier_variance=True))
    assert ((carried > 0.75 * 0.589) & (carried < 0.589)).all()
    assert (
        np.hypot(*sigma(aleatory_site_term=True, fourier_variance=True)) > np.hypot(carried, 0.4)
    ).all()
    assert (
        sigma(sigma="published", aleatory_site_term=True)[1] > np.hypot([0.504, 0.4445, 0.385], 0.4)
    ).all()


@pytest.mark.slow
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
        "options": TableOptions(4, max_distance=20, magnitude_range=(5, 6), fourier_variance=True),
    }
    with pytest.raises(InputError, match='shape="BA18"'):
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
        record_factors(model, shape, rvt_frequencies(model, ["PGA"]), records, ["PGA"])[0],
        expected,
        atol=0.01,
    )


@pytest.mark.parametrize(
    ("imts", "backbone", "message"),
    [
        (["SA(0.005)"], "BooreEtAl2014", r"no SA\(0.005\).*from 0.01 to 10 s"),
        (["PGA"], "SungAbrahamson2020", "predicts EAS, not PGA"),
        (["PGA"], "Nobody2030", "no ergodic GSIM"),
        (["PGA", "EAS(5)"], ASK14, "one backbone"),
    ],
)
def test_bad_requests(france, imts, backbone, message):
    with pytest.raises(InputError, match=message):
        build_tables(france, [SITE_1], imts, backbone=backbone)
