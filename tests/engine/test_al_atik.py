"""The single-station sigma of Al Atik (2015), against the engine's own GSIMs."""

import numpy as np
import pytest

from oq_nonergodic import InputError
from oq_nonergodic.engine.gsim import al_atik

IMTS = ["PGA", "PGV", "SA(0.01)", "SA(0.17)", "SA(0.33)", "SA(1)", "SA(2.4)", "SA(10)"]
MAGNITUDES = np.arange(4.0, 8.01, 0.13).round(2)


def between(magnitudes, values):
    return np.apply_along_axis(lambda one: np.interp(MAGNITUDES, magnitudes, one), -1, values)


@pytest.mark.slow
def test_the_totals_are_the_engines_at_5_50_and_95_percent():
    from openquake.hazardlib.gsim import nga_east
    from openquake.hazardlib.imt import from_string

    magnitudes, tau, phi = al_atik.al_atik_2015(IMTS)
    ours = np.hypot(between(magnitudes, tau), between(magnitudes, phi))
    for found, quantile in zip(ours, (0.05, 0.5, 0.95), strict=True):
        gsim = nga_east.NGAEastGMPETotalSigma(
            gmpe_table="NGAEast_PEER_GP.hdf5", sigma_quantile=quantile
        )
        expected = [
            [nga_east._get_total_sigma(gsim, from_string(imt), mag) for mag in MAGNITUDES]
            for imt in IMTS
        ]
        # We interpolate the two parts in magnitude, and the engine the total, in period too.
        np.testing.assert_allclose(found, expected, atol=0.001)


@pytest.mark.slow
def test_the_branches_average_to_the_engines_mean_tau_and_phi():
    from openquake.hazardlib.contexts import simple_cmaker
    from openquake.hazardlib.gsim.mgmpe.modifiable_gmpe import ModifiableGMPE

    gsim = ModifiableGMPE(gmpe={"BooreEtAl2014": {}}, sigma_model_alatik2015={"ergodic": False})
    maker = simple_cmaker([gsim], IMTS)
    context = maker.new_ctx(len(MAGNITUDES))
    context.mag, context.rjb, context.vs30 = MAGNITUDES, 20, 760
    by_imt = dict(
        zip(maker.imtls, maker.get_mean_stds([context])[2:, 0].swapaxes(0, 1), strict=True)
    )
    expected = np.array([by_imt[imt] for imt in maker.imtls]).swapaxes(0, 1)
    magnitudes, *parts = al_atik.al_atik_2015(list(maker.imtls))
    squares = np.einsum("b,pbim->pim", al_atik.WEIGHTS, between(magnitudes, np.array(parts)) ** 2)
    # Three points stand for a skewed distribution of the variance.
    np.testing.assert_allclose(np.sqrt(squares), expected, atol=0.001)
    assert (np.diff(parts, axis=1) > 0).all()


def test_other_imts_are_refused():
    assert all(map(al_atik.covers, IMTS))
    others = ["SA(0.005)", "SA(15)", "EAS(5)", "AvgSA", "AvgSA(1)", "PGD", "MMI"]
    assert not any(map(al_atik.covers, others))
    with pytest.raises(InputError, match=r"not for SA\(15\)"):
        al_atik.al_atik_2015(["PGA", "SA(15)"])
