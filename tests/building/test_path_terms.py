"""The path term follows each rupture's own distance, as it does in the fit."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import oq_nonergodic
from oq_nonergodic import Specification, TableOptions, build_tables
from oq_nonergodic.building.request.routes import rvt_frequencies
from oq_nonergodic.model import french
from oq_nonergodic.spectra import seismology
from oq_nonergodic.spectra.converter import SPECTRUM_FREQUENCIES
from oq_nonergodic.tables.lookup import look_up
from tests import synthetic
from tests.helpers import context
from tests.spectra.test_rvt import pyrvt_psa

SITE = (5.03, 44.01, 400.0)
#: Nodes, and distances unlike theirs: a long fault that passes the site, and a deep rupture.
NODES = {"clon": [5.0, 4.4, 5.6, 5.2], "clat": [44.0, 43.4, 44.6, 44.0]}
RRUP = np.array([3.0, 3.0, 37.0, 70.0])


@pytest.fixture(scope="module")
def recordings(tmp_path_factory):
    rows = synthetic.with_residuals(synthetic.network(0), 1)
    rows["residual_EAS(5)"] -= 0.008 * rows.rrup
    path = synthetic.save(rows, tmp_path_factory.mktemp("paths") / "rows.csv")
    return rows, oq_nonergodic.fit(path, french.BACKBONE, None, Specification(free=["anelastic"]))


@pytest.mark.parametrize("lookup", ["closest", "hypocentre"])
@pytest.mark.parametrize("layout", ["net", "parts"])
def test_tables_equal_the_dense_posterior_of_rays_scaled_to_rrup(recordings, layout, lookup):
    rows, model = recordings
    new = pd.DataFrame({"event_lon": NODES["clon"], "event_lat": NODES["clat"], "rrup": RRUP})
    new = new.assign(event_id="new", station_id="new", station_lon=SITE[0], station_lat=SITE[1])
    both = pd.concat([rows, new.assign(vs30=SITE[2])])
    covariances = synthetic.sung_covariances(both, model.fits["EAS(5)"].values)
    mean, covariance = synthetic.conditional(*covariances, rows["residual_EAS(5)"])
    options = TableOptions(3000, max_distance=90, spacing=0.2, layout=layout, lookup=lookup)
    table = build_tables(model, [SITE], ["EAS(5)"], options=options)
    found = look_up(table, context(SITE, **NODES, rrup=RRUP), ["EAS(5)"])
    sd, draws = np.sqrt(covariance.diagonal()), found.realizations(0)
    np.testing.assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=0.07)  # 4 sd
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.05)
    if layout == "net":
        np.testing.assert_allclose(found.moments(0), [mean, sd**2], atol=1e-4)
    assert "rrup" in table.needs


def factor_by_pyrvt(frequencies, adjustment, mag, rrup, periods):
    """Return ln PSA of an adjusted French spectrum over the ergodic one's."""
    ztor, fine = min(np.clip(10 - 4 * (mag - 5), 0, 10), rrup), seismology.FREQUENCIES
    ergodic = np.array(
        [[french.ln_median(f, mag, rrup, SITE[2], ztor) for f in SPECTRUM_FREQUENCIES]]
    )
    spectrum = np.exp(
        seismology.extend(SPECTRUM_FREQUENCIES, ergodic, np.array([mag]), np.array([SITE[2]]))[0]
    )
    gain = np.sqrt(np.interp(np.log(fine), np.log(frequencies), np.exp(2 * adjustment)))
    both = [pyrvt_psa(x, mag, rrup, SITE[2], periods) for x in (spectrum * gain, spectrum)]
    return np.log(both[0] / both[1])


@pytest.mark.parametrize("preset", ["sung", "landwehr"])
def test_response_spectra_follow_the_rupture_too(recordings, preset, tmp_path):
    """The EAS table of the same seed holds the same draws; pyrvt converts them here."""
    rows, values = recordings[0], recordings[0]["residual_EAS(5)"]
    spectra = {
        f"residual_EAS({f})": values - 0.0006 * f * rows.rrup + 0.4 * (rows.rake > 0)
        for f in (0.5, 5, 15)
    }
    path = synthetic.save(rows.assign(**spectra), tmp_path / "rows.csv")
    model = oq_nonergodic.fit(
        path, french.BACKBONE, None, Specification(preset, free=["anelastic"])
    )
    options = TableOptions(3, max_distance=10, spacing=0.2, layout="net", lookup="hypocentre")
    options = replace(options, fourier_variance=True)
    imts = ["PGA", "SA(0.2)", "SA(1)"]
    frequencies = rvt_frequencies(model, imts)
    fourier = build_tables(model, [SITE], frequencies, options=options)
    table = build_tables(model, [SITE], imts, options=options, backbone="AbrahamsonEtAl2014")
    mag, rake = np.array([5.2, 7.4, 6.1, 4.5]), [0, 90, -90, 120]
    ruptures = context(SITE, **NODES, rrup=RRUP, rjb=[0.0, 1.0, 35.0, 14.0], mag=mag, rake=rake)
    eas, psa = (
        np.array([found.realization(i, 1) for i in range(3)])
        for found in (look_up(fourier, ruptures, frequencies), look_up(table, ruptures, imts))
    )
    for i in range(len(mag)):
        expected = factor_by_pyrvt(
            [0.5, 5, 15], eas[:, i], mag[i], RRUP[i], np.array([0.01, 0.2, 1.0])
        )
        np.testing.assert_allclose(psa[:, i], expected, atol=0.02)  # the stated interpolation error

    # By default, the mean is that of the exact mean spectrum, less a constant for the site.
    options = replace(options, fourier_variance=False)
    fourier = look_up(
        build_tables(model, [SITE], frequencies, options=options), ruptures, frequencies
    )
    table = build_tables(model, [SITE], imts, options=options, backbone="AbrahamsonEtAl2014")
    table.anchor.added_power[:] = 0
    eas, psa = (
        np.array([found.moments(i)[0] for i in range(3)])
        for found in (fourier, look_up(table, ruptures, imts))
    )
    for i in range(len(mag)):
        expected = factor_by_pyrvt(
            [0.5, 5, 15], eas[:, i], mag[i], RRUP[i], np.array([0.01, 0.2, 1])
        )
        np.testing.assert_allclose(psa[:, i], expected, atol=0.02)
