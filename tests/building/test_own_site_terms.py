"""`--site-terms`: the user's own site response, by frequency or period and by site."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import oq_nonergodic
from oq_nonergodic import InputError, TableOptions, build_tables
from oq_nonergodic.building.request.routes import Route
from oq_nonergodic.building.site_terms.reading import read_site_terms
from oq_nonergodic.cli import main
from oq_nonergodic.engine.gsim import backbone as backbones
from oq_nonergodic.tables.lookup import look_up
from oq_nonergodic.tables.sites import make_sites
from tests.building.test_anchoring import (
    ASK14,
    CY14,
    FREQUENCIES,
    NEAR,
    fourier_model,
    named,
    ruptures,
)
from tests.building.test_path_terms import SITE, factor_by_pyrvt
from tests.helpers import ACTIVE, compute, write_job, write_tree

SITE_6, OTHER = (1.0, 42.2, 783.0), (5.4, 44.3, 600.0)
TWO_SITES = make_sites([NEAR, OTHER])


@pytest.fixture(scope="module")
def model():
    return fourier_model()


def with_terms(folder, text, model, sites, imts, backbone=None, realizations=200, **choices):
    """Return the table with some site terms, having written it to t.hdf5."""
    (folder / "terms.csv").write_text(text)
    settings = {"max_distance": 40, "spacing": 0.2, "magnitude_range": (5, 7.5)} | choices
    options = TableOptions(realizations, site_terms=folder / "terms.csv", **settings)
    return build_tables(model, sites, imts, folder / "t.hdf5", options, backbone=backbone)


def added(folder, text, zeros, model, sites, imts, *more, **choices):
    """Return what terms add to zeros, with axes (site, IMT, realization, rupture)."""
    found = []
    for one in (text, zeros):
        table = with_terms(folder, one, model, sites, imts, *more, **choices)
        lookups = (look_up(table, ruptures(site, 6.5, [10, 28]), imts) for site in sites)
        found.append([[lookup.realizations(i) for i in range(len(imts))] for lookup in lookups])
    return np.subtract(*found)


@pytest.mark.slow
def test_the_whole_site_effect_drops_the_regional_term_at_site_6(france, tmp_path, caplog):
    moments, where = {}, ruptures(SITE_6, 5.0, [20])
    for replaced in (None, "whole"):
        caplog.clear()
        text = "frequency,mean,sd\n5,0.5,0.2\n"
        table = with_terms(tmp_path, text, france, [SITE_6], "EAS(5)", site_terms_replace=replaced)
        moments[replaced] = np.ravel(look_up(table, where, ["EAS(5)"]).moments(0))
        assert ("count it twice" in caplog.text and "+0.39" in caplog.text) == (replaced is None)
    assert moments[None][0] - moments["whole"][0] == pytest.approx(0.387, abs=0.01)
    known = TableOptions(2, known_site_term=(0.5, 0.2), max_distance=40, spacing=0.2)
    table = build_tables(france, [SITE_6], "EAS(5)", options=known)
    np.testing.assert_allclose(
        np.ravel(look_up(table, where, ["EAS(5)"]).moments(0)), moments[None]
    )


@pytest.mark.parametrize("preset", ["sung", pytest.param("paths", marks=pytest.mark.slow)])
def test_each_site_takes_its_own_terms_correlated_across_frequency(preset, tmp_path):
    text = "lon,lat,frequency,mean,sd\n5.4,44.3,0.5,-0.3,0.1\n5.4,44.3,12,-0.3,0.1\n"
    text += "5.03,44.01,12,0.6,0.5\n5.03,44.01,0.75,0.2,0.3\n5.03,44.01,0.5,0,0.4\n"
    zeros = "frequency,mean,sd\n0.5,0,0\n12,0,0\n"
    model, sites = fourier_model(preset), [NEAR, OTHER]
    terms = added(tmp_path, text, zeros, model, sites, FREQUENCIES, None, 1000)[..., 0]
    # 3 Hz is midway in ln frequency. The means of 1,000 draws are exact, being stratified.
    np.testing.assert_allclose(terms.mean(-1), [[0, 0.4, 0.6], [-0.3] * 3], atol=0.005)
    np.testing.assert_allclose(terms[0].std(-1), [0.4, 0.4, 0.5], rtol=0.07)
    assert np.corrcoef(terms[0])[1, 2] == pytest.approx(
        0.35, abs=0.1
    )  # docs/spectra.md, at 4 times
    assert abs(np.corrcoef(terms[:, 1])[0, 1]) < 0.1


def test_a_resonance_between_fitted_periods_is_kept(psa_model, tmp_path):
    text, zeros = "period,mean,sd\n0.2,0.8,0.3\n0.4,0.1,0\n", "period,mean,sd\n0.2,0,0\n0.4,0,0\n"
    (terms,) = added(tmp_path, text, zeros, psa_model, [NEAR], ["SA(0.2)", "SA(0.4)"], None, 1000)
    np.testing.assert_allclose(terms.mean(axis=1), [[0.8] * 2, [0.1] * 2], atol=0.005)
    np.testing.assert_allclose(terms.std(axis=1), [[0.3] * 2, [0] * 2], atol=0.02)


@pytest.mark.parametrize("fourier_variance", [False, True])
def test_terms_by_period_join_any_backbone_as_they_are(model, fourier_variance, tmp_path):
    where, found = ruptures(NEAR, 7.0, [5, 30]), []
    for row in ("PGA,0.4,0.3", "PGA,0,0"):
        choices = {"fourier_variance": fourier_variance, "site_terms_replace": "whole"}
        table = with_terms(
            tmp_path, f"imt,mean,sd\n{row}", model, [NEAR], "PGA", ASK14, 20, **choices
        )
        found.append(
            [compute(named(tmp_path / "t.hdf5", k, CY14), where, "PGA")[:2] for k in (0, 7)]
        )
        if row.endswith("3"):
            deviations = table.site_response.deviations[0, 0, [0, 7], None]
    median, sigma = np.subtract(*found).swapaxes(0, 1)
    np.testing.assert_allclose(median, 0.4 + np.tile(deviations, 2), atol=1e-5)
    assert not sigma.any() and deviations.all()


def test_their_variance_adds_to_what_the_model_keeps(model, tmp_path):
    where, variances = ruptures(NEAR, 7.0, [5, 30]), []
    for sd in (0.5, 0):
        with_terms(tmp_path, f"period,mean,sd\n0.3,0,{sd}", model, [NEAR], "SA(0.3)", ASK14, 1000)
        variances.append(
            compute(named(tmp_path / "t.hdf5", "marginal", CY14), where, "SA(0.3)")[1] ** 2
        )
    np.testing.assert_allclose(np.subtract(*variances), 0.25, atol=0.02)
    assert (variances[1] < compute(backbones.instantiate(CY14), where, "SA(0.3)")[1] ** 2).all()


def test_a_sharp_fourier_resonance_goes_through_rvt_at_its_own_resolution(model, tmp_path):
    """It lies at 6 Hz, between the model's 3 and 12. pyrvt converts it here."""
    hertz = np.geomspace(0.05, 100, 600)
    resonance = 1.2 * np.exp(-((np.log(hertz / 6) / 0.1) ** 2))
    text, zeros = (
        pd.DataFrame({"frequency": hertz, "mean": mean, "sd": 0}).to_csv(index=False)
        for mean in (resonance, 0)
    )
    imts, periods = ["PGA", "SA(0.167)", "SA(1)"], np.array([0.01, 0.167, 1])
    (terms,) = added(tmp_path, text, zeros, model, [SITE], imts, ASK14, 2)
    for column, rrup in enumerate(np.hypot([10, 28], 10)):
        expected = factor_by_pyrvt(hertz, resonance, 6.5, rrup, periods)
        np.testing.assert_allclose(terms[:, 0, column], expected, atol=0.01)


def test_fourier_terms_must_cover_most_of_an_oscillators_response(model, tmp_path, caplog):
    text = "frequency,mean,sd\n1,0.2,0.1\n5,0.2,0.1\n"
    with_terms(tmp_path, text, model, [NEAR], "SA(0.4)", ASK14, 2)
    assert "end values hold" not in caplog.text
    with_terms(tmp_path, text, model, [NEAR], "PGA", ASK14, 2)
    assert "% of PGA" in caplog.text
    with pytest.raises(InputError, match=r"1 to 5 Hz, and SA\(3\) responds mostly to other"):
        with_terms(tmp_path, text, model, [NEAR], "SA(3)", ASK14, 2)


def read(folder, text, imts=("SA(0.2)",), sites=TWO_SITES, encoding="utf-8"):
    (folder / "terms.csv").write_text(text, encoding)
    return read_site_terms(folder / "terms.csv", sites, Route(list(imts), False, {}, {}), True).at(
        imts
    )


@pytest.mark.parametrize(
    "text",
    [
        "lon,lat,period,mean,sd\n5.4,44.3,0.2,-0.1,0.3\n5.03,44.01,0.2,0.5,0.25\n",
        "Our study\n\nLatitude;Longitude;T (s);Mean (ln);Sigma\n44,01;5,03;0,2;0,5;0,25\n"
        "44,3;5,4;0,2;-0,1;0,3\n;;;;\n",
        "site,imt,mean,sd\n1,sa(0.20),-0.1,0.3\n0,SA(0.2),0.5,0.25\n",
        "site,frequency,mean,sd\n1,5,0.5,0.25\n2,5,-0.1,0.3\n",
        "vs30,period,mean,sd\n600,0.2,-0.1,0.3\n300,0.2,0.5,0.25\n",
        "name,site,lon,lat,vs30,period,mean,sd\nx,A,5.03,44.01,300,0.2,0.5,0.25\n"
        "x,A,5.03,44.01,800,0.2,0,0\ny,B,5.4,44.3,600,0.2,-0.1,0.3\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_as_people_write_them(text, encoding, tmp_path):
    np.testing.assert_allclose(
        read(tmp_path, text, encoding=encoding)[:, 0], [[0.5, -0.1], [0.25, 0.3]]
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("period,amplification,sd\n0.2,1.5,0.1", "exactly one column for mean"),
        ("period,mean (log10),sd\n0.2,0.2,0.1", "exactly one column for mean"),
        ("period,frequency,mean,sd\n0.2,5,0,0", "one column for frequency, period or imt"),
        ("lon,period,mean,sd\n5,0.2,0,0", "one column for lat"),
        ("period,mean,sd\n0.2,0.1,-0.1", "line 2: sd is '-0.1'"),
        ("period,mean,sd\n0.1,0,0\n0.2,,0.1", "line 3: mean is ''"),
        ("period,mean,sd\n0.2,-999,0.1", "mean is '-999'"),
        (
            "period,mean,sd\n0.2,0,0\n0.20,0.1,0",
            r"lines 2, 3: one site has SA\(0.2\) more than once",
        ),
        ("period,mean,sd\n0,0,0\n0.1,0,0", r"do not reach SA\(0.2\)"),
        ("imt,mean,sd\nEAS(1),0,0\nEAS(10),0,0", r"do not reach SA\(0.2\)"),
        ("imt,mean,sd\nPGA,0,0\nSA 0.2,1,0\nSA(1),0,0", "line 3: Unknown IMT 'SA 0.2'"),
        ("lon,lat,period,mean,sd\n5.03,44.01,0.2,0,0", r"no terms for the site \(5.40000"),
        ("lon,lat,period,mean,sd\n44.01,5.03,0.2,0,0\n44.3,5.4,0.2,0,0", "no terms for the site"),
        ("vs30,period,mean,sd\n300,0.2,0,0\n650,0.2,0,0", "at 600 m/s"),
        ("site,vs30,period,mean,sd\n0,600,0.2,0,0\n1,300,0.2,0,0", "no terms for the site"),
        ("site,period,mean,sd\nA,0.2,0,0\nB,0.2,0,0", "add the columns lon and lat"),
        ("site,period,mean,sd\n1,0.2,0,0", "Number them all"),
        ("custom_site_id,period,mean,sd\n2,0.2,0,0\n1,0.2,1,0", "Add the columns lon and lat"),
    ],
)
def test_bad_files(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


def test_a_jobs_sites_cannot_be_numbered_since_the_engine_sorts_them(model, tmp_path):
    (tmp_path / "terms.csv").write_text("site,frequency,mean,sd\n1,3,1,0\n2,3,-1,0\n")
    levels = {"intensity_measure_types_and_levels": '{"EAS(3)": [0.01, 0.1]}'}
    job = write_job(tmp_path / "job", gsim=model.backbone, sites="5.9 43.7, 5.6 43.9", **levels)
    options = TableOptions(2, site_terms=tmp_path / "terms.csv")
    with pytest.raises(InputError, match="an order of its own"):
        oq_nonergodic.convert(job, model, tmp_path / "converted", options)
    with pytest.raises(InputError, match="an order of its own"):
        build_tables(model, job, "EAS(3)", options=options)


@pytest.mark.parametrize(
    ("labels", "clash"), [((2, 1), True), ((7, 8), True), ((1, 2), False), ("ba", False)]
)
def test_numbers_are_refused_if_the_file_of_sites_has_others(labels, clash, model, tmp_path):
    rows = "{},5.9,43.7,800\n{},5.6,43.9,800\n".format(*labels)
    (tmp_path / "sites.csv").write_text("Site,lon,lat,vs30\n" + rows)
    text = "site,frequency,mean,sd\n1,3,1,0\n2,3,-1,0\n"
    arguments = tmp_path, text, model, tmp_path / "sites.csv", "EAS(3)", None, 2
    if clash:
        with pytest.raises(InputError, match="an order of its own"):
            with_terms(*arguments)
    else:
        first, second = with_terms(*arguments).budget.mean[0, :, 1, 1]
        assert first - second == pytest.approx(2, abs=0.6)  # the model's terms differ a little too


def test_the_whole_site_effect_warns_of_the_constants_that_stay(tmp_path, caplog):
    text = "frequency,mean,sd\n3,0.5,0\n"
    with_terms(
        tmp_path,
        text,
        fourier_model(offset=2),
        [NEAR],
        "EAS(3)",
        None,
        2,
        site_terms_replace="whole",
    )
    stays = float(re.search(r"constants stay: up to (\S+) ln", caplog.text)[1])
    assert stays == pytest.approx(2, abs=0.3)  # the truth has constants of its own, of sd 0.2


def test_sites_that_differ_only_in_vs30_need_that_column(tmp_path):
    sites = make_sites([NEAR, (*NEAR[:2], 800)])
    with pytest.raises(InputError, match="Add a column vs30"):
        read(tmp_path, "lon,lat,period,mean,sd\n5.03,44.01,0.2,0,0", sites=sites)


@given(st.permutations([0.05, 0.1, 0.4, 1.5, 4]), st.floats(0.05, 4), st.floats(-1, 1))
def test_a_power_law_is_interpolated_exactly(tmp_path_factory, periods, period, slope):
    text = "".join(f"\n{one},{slope * np.log(one):.9f},0.2" for one in periods)
    found = read(tmp_path_factory.mktemp("terms"), f"period,mean,sd{text}", [f"SA({period:.6g})"])
    np.testing.assert_allclose(found[:, 0, 0], [slope * np.log(period), 0.2], atol=1e-3)


@pytest.mark.parametrize(
    "choices",
    [
        {"site_terms": "a.csv", "known_site_term": (0, 0)},
        {"site_terms": "a.csv", "stations": "OGMA"},
        {"site_terms": "a.csv", "site_terms_replace": "regional"},
        {"site_terms_replace": "whole"},
    ],
)
def test_options_that_contradict_each_other(choices):
    with pytest.raises(InputError, match="TableOptions.site_terms"):
        TableOptions(**choices)


def test_the_commands_record_the_file_and_never_write_over_it(tmp_path, capsys):
    terms = tmp_path / "terms.csv"
    terms.write_text("frequency,mean,sd\n5,0.5,0.2\n")
    common = ["--model", "france", "--site-terms", str(terms), "--realizations", "2"]
    by_hand = ["tables", *common, "--site", "1", "42.2", "783", "--imt", "EAS(5)"]
    assert main([*by_hand, "-o", str(terms)]) == 2 and terms.read_text().startswith("frequency")
    job = write_job(tmp_path / "job", {ACTIVE: ["point"], "Volcanic": ["area"]})
    write_tree(job.parent, dict.fromkeys([ACTIVE, "Volcanic"], (("SungAbrahamson2020", 1.0),)))
    converted = tmp_path / "converted"
    main(["convert", str(job), *common, "--site-terms-replace", "whole", "-o", str(converted)])
    printed = capsys.readouterr()
    assert "given in terms.csv, for the whole site effect" in printed.out
    for table in ("table_france.hdf5", "table_site.hdf5"):  # the second is for Volcanic
        assert "SHA-256" in oq_nonergodic.info(converted / table)["Site terms"]
