"""AvgSA, against the engine's own averaging of our SA."""

from dataclasses import replace

import numpy as np
import pytest

import oq_nonergodic
from oq_nonergodic import InputError, TableOptions, build_tables
from oq_nonergodic.engine.gsim import backbone as backbones
from oq_nonergodic.engine.gsim.averaging import average_of, check_same_periods, periods_of
from oq_nonergodic.tables.lookup import look_up
from tests.helpers import branch, compute, context

SITE = (5.03, 44.01, 400.0)
PERIODS = [0.1, 0.25, 0.4, 1.0]
RUPTURES = context(SITE, clon=[5.0, 4.7, 5.3], clat=[44.0, 43.8, 44.2], rrup=[9, 38, 31.0])
WEATHERILL = "Weatherill2024ESHM20AvgSA"


def listed(periods=PERIODS, rho="baker_jayaram", header="GenericGmpeAvgSA"):
    return f'[{header}]\ngmpe_name = "BooreEtAl2014"\navg_periods = {periods}\ncorr_func = "{rho}"'


def scaled(rho="baker_jayaram", t_high=2.0):
    return (
        f'[GmpeIndirectAvgSA]\ngmpe_name = "BooreEtAl2014"\ncorr_func = "{rho}"\nt_low = 0.5\n'
        f"t_high = {t_high}\nn_per = 4"
    )


def build(model, imts, backbone, path=None, **options):
    options = {"fourier_variance": True} | options
    options = TableOptions(30, max_distance=40, spacing=0.2, magnitude_range=(6, 6.1), **options)
    return build_tables(model, [SITE], imts, path, options, backbone=backbone)


def spectrum(periods):
    return [f"SA({period:.6g})" for period in periods]


def by_the_engine(path, periods, rho, realization):
    """Return the mean and sigma that GenericGmpeAvgSA makes of a branch of an SA table."""
    from openquake.hazardlib.gsim.mgmpe.generic_gmpe_avgsa import GenericGmpeAvgSA

    ours = {"adjustment_file": str(path), "realization": realization}
    gsim = GenericGmpeAvgSA(gmpe_name="NonErgodicGMPE", avg_periods=periods, corr_func=rho, **ours)
    return compute(gsim, RUPTURES, "AvgSA")[:2]


def correlations(rho, periods):
    from openquake.hazardlib.gsim.mgmpe.generic_gmpe_avgsa import CORRELATION_FUNCTION_HANDLES

    return CORRELATION_FUNCTION_HANDLES[rho](periods).rho


def engine_passes_imts_on():
    backbones.instantiate("BooreEtAl2014")
    from openquake.baselib import __version__ as version

    return not version.startswith("3.23")


@pytest.mark.parametrize(
    ("model", "imt", "backbone", "periods", "rho"),
    [
        ("psa_model", "AvgSA", listed(), PERIODS, "baker_jayaram"),
        ("psa_model", "AvgSA", listed([1.0, 0.1, 0.3], "akkar"), [0.1, 0.3, 1.0], "akkar"),
        ("psa_model", "AvgSA", listed(rho="none"), PERIODS, "none"),
        ("psa_model", "AvgSA(0.4)", scaled("eshm20"), [0.2, 0.4, 0.6, 0.8], "eshm20"),
        ("psa_model", "AvgSA(0.4)", scaled("akkar"), [0.2, 0.4, 0.6, 0.8], "akkar"),
        pytest.param("france", "AvgSA", listed(), PERIODS, "baker_jayaram", marks=pytest.mark.slow),
    ],
    ids=["listed", "unsorted", "none", "scaled", "scaled akkar", "rvt"],
)
def test_a_branch_is_the_engines_average_of_ours(
    request, tmp_path, model, imt, backbone, periods, rho
):
    model = request.getfixturevalue(model)
    each = build(model, spectrum(periods), "BooreEtAl2014", tmp_path / "sa.hdf5")
    build(model, [imt], backbone, tmp_path / "average.hdf5")
    site, mag = np.zeros(1, int), np.array([6.0])
    taus, phis = np.array([each.sigma.at(i, site, mag) for i in range(len(periods))])[..., 0].T
    expected = [np.sqrt(sds @ correlations(rho, periods) @ sds) / len(sds) for sds in (taus, phis)]
    for realization in (0, 17):
        mean, sigma = by_the_engine(tmp_path / "sa.hdf5", periods, rho, realization)
        found = compute(branch(tmp_path / "average.hdf5", realization), RUPTURES, imt)
        np.testing.assert_allclose(found[0], mean, atol=1e-5)
        np.testing.assert_allclose(found[2:, 0], expected, rtol=1e-5)
        # The engine averages the total, which is the same if tau / phi is the same at each period.
        assert np.all(found[1] <= sigma + 1e-6)
        np.testing.assert_allclose(found[1], sigma, rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("rho", ["baker_jayaram", "none"])
def test_an_anchored_average_has_the_periods_mean_and_its_backbones_variance(france, tmp_path, rho):
    each, average = tmp_path / "sa.hdf5", tmp_path / "average.hdf5"
    build(france, spectrum(PERIODS), "BooreEtAl2014", each, fourier_variance=False)
    table = build(france, ["AvgSA"], listed(rho=rho), average, fourier_variance=False)
    mean, _ = by_the_engine(each, PERIODS, rho, 17)
    np.testing.assert_allclose(compute(branch(average, 17), RUPTURES, "AvgSA")[0], mean, atol=0.005)
    total = compute(backbones.instantiate(listed(rho=rho)), RUPTURES, "AvgSA")[1]
    np.testing.assert_allclose(table.budget.total_without_data[0, 0, 0, 1], total[0], rtol=0.01)


def test_a_direct_gsim_has_ten_periods_and_baker_and_jayarams_correlation(psa_model):
    periods = np.linspace(0.1, 0.75, 10)
    each = build(psa_model, spectrum(periods), "BooreEtAl2014")
    table = build(psa_model, ["AvgSA(0.5)"], WEATHERILL)
    found = look_up(each, RUPTURES, each.imts)
    np.testing.assert_allclose(
        look_up(table, RUPTURES, table.imts).realizations(0),
        np.mean([found.realizations(i) for i in range(10)], axis=0),
        atol=1e-5,
    )
    phi = each.sigma.phi.ravel()
    variance = phi @ correlations("baker_jayaram", periods) @ phi
    assert table.sigma.phi.item() == pytest.approx(np.sqrt(variance) / 10, rel=1e-5)


@pytest.mark.parametrize("model", ["psa_model", pytest.param("france", marks=pytest.mark.slow)])
def test_it_stands_beside_pga_and_sa(request, tmp_path, model):
    model, imts = request.getfixturevalue(model), ["PGA", "SA(0.25)", "AvgSA", "SA(1.0)"]
    backbone, path = listed([0.25, 1.0]), tmp_path / "t.hdf5"
    if not engine_passes_imts_on():
        with pytest.raises(InputError, match="predicts only AvgSA, not PGA"):
            build(model, imts, backbone)
        return
    build(model, imts, backbone, path)
    table = oq_nonergodic.read_table(path)
    together = look_up(table, RUPTURES, imts)
    _, shorter, average, longer = (together.realizations(i) for i in range(4))
    np.testing.assert_allclose(average, (shorter + longer) / 2, atol=1e-5)
    some = look_up(table, RUPTURES, ["AvgSA", "SA(0.25)"])
    np.testing.assert_allclose([*map(some.realizations, (0, 1))], [average, shorter], atol=1e-5)
    ergodic = compute(backbones.instantiate("BooreEtAl2014"), RUPTURES, "PGA")[0]
    np.testing.assert_allclose(
        compute(branch(path, 3), RUPTURES, "PGA")[0], ergodic + together.realization(0, 3)
    )
    assert set(table.about["data"]) == set(table.imts)
    assert oq_nonergodic.info(path)["Averaged over"] == "AvgSA: 0.25, 1 s; corr_func baker_jayaram"


def test_a_given_sigma_is_the_averages_own_and_a_published_one_is_averaged(psa_model):
    assert build(psa_model, ["AvgSA"], listed(), sigma=0.5).sigma.phi.item() == 0.5
    each = build(psa_model, spectrum(PERIODS), "BooreEtAl2014", sigma="ASK14").sigma
    average = build(psa_model, ["AvgSA"], listed(rho="none"), sigma="ASK14").sigma
    np.testing.assert_allclose(
        [average.tau[0], average.phi[0]], [each.tau.mean(0), each.phi.mean(0)]
    )


def test_the_site_term_in_sigma_is_averaged(psa_model):
    table = build(psa_model, ["AvgSA"], listed([0.1, 0.4], "none"), aleatory_site_term=True)
    fits = [psa_model.fits[imt].values for imt in ("SA(0.1)", "SA(0.4)")]
    phi, site_sd = (np.mean([fit[name] for fit in fits]) for name in ("phi", "station_sd"))
    assert table.sigma.phi.item() == pytest.approx(np.hypot(phi, site_sd))


def test_independent_periods_are_warned_of(psa_model, caplog):
    build(psa_model, ["AvgSA"], listed(), independent_frequencies=True)
    assert "spread too little" in caplog.text


def test_a_model_fitted_at_the_average_serves_it_over_the_same_periods(psa_model):
    fit = psa_model.fits["SA(0.4)"]
    model = replace(psa_model, backbone=WEATHERILL, fits=psa_model.fits | {"AvgSA(0.4)": fit})
    table = build(model, ["AvgSA(0.4)"], None)
    assert (table.sigma.phi.item(), table.about["data"]["AvgSA(0.4)"]["support"]) == (fit.phi, 1)
    with pytest.raises(InputError, match=r"over 0\.08, .* averages it over 0\.2, 0\.4, 0\.6, 0\.8"):
        build(model, ["AvgSA(0.4)"], scaled())


def test_definitions_are_found_inside_wrappers():
    modified = listed(header="ModifiableGMPE.gmpe.GenericGmpeAvgSA")
    by_imt = "[MultiGMPE.PGA.BooreEtAl2014]\n" + listed(header="MultiGMPE.AvgSA.GenericGmpeAvgSA")
    for text in (modified, by_imt):
        assert average_of(backbones.instantiate(text), "AvgSA").periods == tuple(PERIODS)
    two = "\n".join(
        listed(periods, header=f"AvgGMPE.{name}.GenericGmpeAvgSA") + "\nweight = 0.5"
        for name, periods in (("a", PERIODS), ("b", [0.1, 0.2]))
    )
    with pytest.raises(InputError, match="different periods"):
        periods_of(backbones.instantiate(two), "AvgSA")


@pytest.mark.parametrize(
    ("imt", "backbone", "message"),
    [
        ("AvgSA", scaled(), "periods in this backbone are unknown"),
        ("AvgSA", WEATHERILL, "periods in this backbone are unknown"),
        ("AvgSA(1)", "KothaEtAl2020ESHM20", "periods in this backbone are unknown"),
        ("AvgSA(1.5)", scaled(), r"averages 0.75 to 3 s.*SA from 0.01 to 2 s"),
        ("AvgSA(3)", scaled("akkar"), "does not cover the periods 1.5, 3, 4.5, 6 s"),
    ],
    ids=["scaled", "direct", "none", "too long", "akkar"],
)
def test_unknown_or_uncovered_averages_are_refused(psa_model, imt, backbone, message):
    with pytest.raises(InputError, match=message):
        build(psa_model, [imt], backbone)


def test_psa_residuals_are_refused_for_an_average(france):
    with pytest.raises(InputError, match="fits PGA and SA, not AvgSA"):
        build_tables(france, [SITE], "AvgSA", backbone=listed(), psa_residuals="any.csv")


def test_another_backbone_must_have_the_tables_periods(psa_model):
    table = build(psa_model, ["AvgSA(0.4)"], scaled())
    for same in (scaled("none"), listed([0.8, 0.6, 0.4, 0.2])):
        check_same_periods(table, backbones.instantiate(same))
    for other in (scaled(t_high=2.1), WEATHERILL, listed(), "BooreEtAl2014"):
        with pytest.raises(InputError, match=r"average over 0\.2, 0\.4, 0\.6, 0\.8 s, but"):
            check_same_periods(table, backbones.instantiate(other))
        check_same_periods(replace(table, about={}), backbones.instantiate(other))
