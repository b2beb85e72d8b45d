"""Reading site terms with levels, an aleatory sd and profiles, and the engine's amplification."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from oq_nonergodic import InputError
from oq_nonergodic.building.request.routes import Route
from oq_nonergodic.building.site_terms.covered import covered_levels
from oq_nonergodic.building.site_terms.curves import SiteTerms
from oq_nonergodic.building.site_terms.reading import is_engine_amplification, read_site_terms
from oq_nonergodic.model import correlation
from oq_nonergodic.spectra.average import Average
from oq_nonergodic.tables.alternatives import SITE_PROFILE, Node
from oq_nonergodic.tables.sites import make_sites

SITES = make_sites([(5, 44, 760), (6, 45, 760)])
AVERAGE = {"AvgSA": Average((0.1, 1.0), np.array([[1, 0.5], [0.5, 1]]), "ours")}
PGA, AVERAGED = Route(["PGA"], False, {}, {}), Route(["AvgSA"], False, AVERAGE, {})
PROFILES = (
    "period,level,mean,sd,aleatory_sd,branch,weight\n"
    "0,1,-0.4,0.2,0.3,Soft clay,0.25\n0,0.01,0.6,0.1,0.2,softclay,\n"
    "0,0.01,0.2,0.3,0.1,stiff,0.75\n0,0.1,0.2,0.3,0.1,stiff,0.75\n0,1,0,0.3,0.1,stiff,0.75\n"
    "1,,0.4,0.1,0,,\n"
)
ENGINE = (
    '#,,,,,"vs30_ref=760"\nampcode,level,PGA,SA(1.0),sigma_PGA,sigma_SA(1.0)\n'
    "A,0,2.4,1.5,0.1,0\nA,0.05,1.6,1.5,0.25,0.15\nA,3,0.3,1.2,0.5,0.2\n"
    "B,0.001,1.1,1.2,0.2,0.2\nB,5,0.9,1.2,0.2,0.2\n"
)


def route(*imts):
    return Route(list(imts), False, {}, {})


def read(folder, text, wanted=PGA, codes=None, encoding="utf-8"):
    (folder / "terms.csv").write_text(text, encoding)
    return read_site_terms(folder / "terms.csv", SITES, wanted, True, codes)


def at_levels(table, levels):
    """Return one curve's three values at some levels, from its part of `tabulated`."""
    return np.array([np.interp(np.log(levels), table[0], values) for values in table[1:]])


def test_profiles_are_linear_in_ln_level_and_ln_period(tmp_path):
    wanted = route("PGA", "SA(0.1)", "SA(1)")
    terms = read(tmp_path, PROFILES, wanted)
    assert terms.node == Node(SITE_PROFILE, ("Soft clay", "stiff"), (0.25, 0.75))
    assert terms.is_nonlinear and not terms.is_plain
    table, levels = terms.tabulated(wanted), [1e-4, 0.1, 50]
    assert table.shape == (4, 2, 3, 1, 3) and (np.diff(table[0]) > 0).all()
    soft = np.array([[0.6, 0.1, -0.4], [0.1, 0.15, 0.2], [0.2, 0.25, 0.3]])
    shared = np.repeat([[0.4], [0.1], [0]], 3, axis=1)
    for imt, expected in enumerate([soft, (soft + shared) / 2, shared]):
        np.testing.assert_allclose(at_levels(table[:, 0, imt, 0], levels), expected, atol=1e-9)
    np.testing.assert_allclose(at_levels(table[:, 1, 0, 0], levels)[0], [0.2, 0.2, 0])


def test_the_summary_is_the_mixture_for_weak_motion(tmp_path):
    found = read(tmp_path, PROFILES, route("PGA", "SA(0.1)")).at(["PGA", "SA(0.1)"])[..., 0]
    for imt, (means, sds) in enumerate([([0.6, 0.2], [0.1, 0.3]), ([0.5, 0.3], [0.1, 0.2])]):
        mean = np.dot([0.25, 0.75], means)
        square = np.dot([0.25, 0.75], np.square(means) + np.square(sds))
        np.testing.assert_allclose(found[:, imt], [mean, np.sqrt(square - mean**2)])


def test_columns_that_change_nothing_leave_the_terms_plain(tmp_path):
    text = "imt,level,mean,sd,aleatory_sd,branch,weight\nPGA,.1,.5,.2,0,a,1\nPGA,.2,.5,.2,0,a,1"
    for terms in (read(tmp_path, text), SiteTerms.constant(0.5, 0.2, 2)):
        assert terms.is_plain and terms.node == Node.without_choice(SITE_PROFILE)
        assert terms.tabulated(PGA)[1:].tolist() == [[[[[x]]]] for x in (0.5, 0.2, 0)]
        assert terms.at(["PGA"]).tolist() == [[[0.5, 0.5]], [[0.2, 0.2]]]
        terms.check_levels({"PGA": [1e-3, 5]})
    random = read(tmp_path, "imt,mean,sd,aleatory_sd\nPGA,0.5,0.2,0.3")
    assert not (random.is_plain or random.is_nonlinear) and random.tabulated(PGA).shape[-1] == 1


def test_each_site_has_its_own_profiles(tmp_path):
    text = "lon,lat,imt,mean,sd,profile,weight\n6,45,PGA,0.3,0,,\n5,44,PGA,0.1,0,a,0.5\n"
    terms = read(tmp_path, text + "5,44,PGA,0.2,0,b,0.5")
    assert terms.tabulated(PGA)[1, :, 0, terms.curve_of_site, 0].tolist() == [
        [0.1, 0.2],
        [0.3, 0.3],
    ]
    with pytest.raises(InputError, match="from line 2, has a site with no rows of the branch 'b'"):
        read(tmp_path, text + "5,44,PGA,0.2,0,b,0.5\n6,45,PGV,0.3,0,a,0.5")


def test_an_average_takes_its_own_rows_or_linear_ones_of_its_periods(tmp_path):
    head, rows = "imt,level,mean,sd,aleatory_sd\n", "SA(0.1),,0.2,0.3,0.1\nSA(1),,0.6,0.4,0.2\n"
    rho = correlation.matrix({}, "station", ["SA(0.1)", "SA(1)"])[0, 1]
    expected = [0.4, np.sqrt(0.25 + 0.24 * rho) / 2, np.sqrt(0.05 + 0.02) / 2]
    found = read(tmp_path, head + rows, AVERAGED).tabulated(AVERAGED)
    np.testing.assert_allclose(found[1:].ravel(), expected)
    constant = SiteTerms.constant(0.5, 0.2, 1).tabulated(AVERAGED)[1:3].ravel()
    np.testing.assert_allclose(constant, [0.5, 0.2 * np.sqrt((1 + rho) / 2)])
    assert read(tmp_path, head + "AvgSA,,0.7,0,0", AVERAGED).tabulated(AVERAGED)[1] == 0.7
    own = read(tmp_path, head + "AvgSA,0.01,0.7,0,0\nAvgSA,1,0,0,0", AVERAGED)
    assert own.tabulated(AVERAGED)[1].ravel().tolist() == [0.7, 0]
    with pytest.raises(InputError, match="levels of AvgSA from 0.01 to 1 g"):
        own.check_levels({"AvgSA": [0.01, 2]})
    with pytest.raises(InputError, match="has no rows for AvgSA"):
        read(tmp_path, head + "SA(0.1),0.01,0.2,0,0\nSA(0.1),1,0,0,0\nSA(1),,0,0,0", AVERAGED)


def test_only_plain_terms_go_through_rvt(tmp_path, caplog):
    through_rvt = Route(["SA(0.2)"], True, {}, {})
    text = "frequency,mean,sd,aleatory_sd\n5,0.5,0.1,{}\n"
    assert read(tmp_path, text.format(0), through_rvt).are_fourier and not caplog.text
    assert read(tmp_path, text.format(0.2), route("EAS(5)")).are_fourier
    assert read(tmp_path, text.format(0.2), through_rvt).curves[0].imts == ("SA(0.2)",)
    assert "SA's oscillators" in caplog.text
    with pytest.raises(InputError, match="cannot go through random vibration"):
        read(tmp_path, "imt,mean,sd,aleatory_sd\nEAS(5),0.5,0.1,0.2", through_rvt)


def test_the_levels_must_cover_the_jobs_on_rock_or_on_soil(tmp_path, caplog):
    text = "imt,level,mean,sd\nPGA,0.01,{},0\nPGA,1,{},0\n"
    amplifying, damping = (read(tmp_path, text.format(*x)) for x in ((0.8, 0.7), (-0.7, -0.8)))
    amplifying.check_levels({"PGA": [0.009995, 2.014]})
    assert not caplog.text
    damping.check_levels({"PGA": [0.005, 1]})
    assert "end at a soil motion of 0.449 g for PGA" in caplog.text
    for terms, levels in [
        (amplifying, [0.009, 1]),
        (amplifying, [0.1, 2.1]),
        (damping, [0.1, 1.1]),
    ]:
        with pytest.raises(InputError, match=r"0.01 to 1 g, .* the job's, from .* g. Add rows, or"):
            terms.check_levels({"PGA": levels})
    in_metres = read(tmp_path, "imt,level,mean,sd\nPGA,0.098,0.5,0\nPGA,15,0,0")
    with pytest.raises(InputError, match="m/s2 by 9.81"):
        in_metres.check_levels({"PGA": [0.01, 1.5]})


def test_a_table_records_the_levels_that_every_profile_covers(tmp_path):
    wanted = route("PGA", "SA(1)")
    text = PROFILES.replace("0,1,0,0.3", "0,0.5,0.1,0.3")
    assert covered_levels(read(tmp_path, text, wanted), wanted) == {
        "PGA": pytest.approx((0.01, 0.5 * np.exp(0.1)))
    }
    assert covered_levels(SiteTerms.constant(0, 0, 1), wanted) == {}


NONLINEAR = "imt,{},mean,sd\nPGA,{},0.5,0.1\nPGA,{},0,0.1\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (NONLINEAR.format("level", 0, 1), "line 2: level is '0'.* a positive motion"),
        (NONLINEAR.format("level", -4.6, 0.1), "not its logarithm"),
        (NONLINEAR.format("level", 0.1, "0.10"), "lines 2, 3: one site has PGA more than once"),
        (NONLINEAR.format("level", "", 1), "more than once"),
        (NONLINEAR.format("level", 9.81, 981), "cannot be in g"),
        (NONLINEAR.format("level", 1, 150), "percent of g"),
        (NONLINEAR.format("level (cm/s2)", 0.1, 1), "cannot be read as it is"),
        (NONLINEAR.format("level (%g)", 0.1, 1), "cannot be read as it is"),
        (NONLINEAR.format("ln(level)", 0.1, 1), "cannot be read as it is"),
        (NONLINEAR.format("level (g)", 0.1, 1) + "PGV,0.1,0,0", "levels of PGV must be in cm/s"),
        (NONLINEAR.format("level", 0.1, 1) + "MMI,5,0,0", "MMI is not a logarithm"),
        ("imt,mean,sd,aleatory_sd (log10)\nPGA,0,0,0.1", "aleatory_sd, in ln units"),
        ("imt,mean,sd,aleatory_sd\nPGA,0,0,20", "aleatory_sd is '20'"),
        ("imt,mean,sd,aleatory_sd\nPGA,0,0,", "aleatory_sd is ''"),
        ("imt,level,mean AF,sd\nPGA,0.1,1.5,0", "the ln of an amplification factor"),
        ("imt,mean,sd,branch,weight\nPGA,0,0,a,.5\nPGV,0,0,b,.5", "'b', has PGV, which do not"),
        ("imt,mean,sd,branch,weight\nPGA,0,0,a,50\nPGA,0,0,b,50", "not a percentage"),
        ("imt,mean,sd,model,weight\nPGA,0,0,a,.5\nPGA,0,0,b,.5", "belongs to no branch"),
        ("imt,level,mean,sd" + "".join(f"\nPGA,{i / 99},0,0" for i in range(1, 202)), "is 200"),
        (ENGINE.replace("=760", "=800"), r"vs30_ref=800 m/s, but the site \(5.0.* of 760 m/s"),
        (ENGINE + "#,vs30_ref=1100\nC,0.1,1,1,0,0", "vs30_ref=1100"),
        (ENGINE.partition("\n")[2], "does not say which rock"),
        (ENGINE.replace("B,", "C,"), r"the site \(6.0.* has 'B'"),
        (ENGINE.replace("\nB,5", "\n,5"), "line 7: give an ampcode"),
        (ENGINE.replace("A,3,", "A,0.05,"), "lines 4, 5: the ampcode 'A' has one level more"),
        (ENGINE.replace("0.3,1.2", "-0.3,1.2"), "PGA is '-0.3'.* not its ln"),
        (ENGINE.replace("sigma_PGA", "sigma_PAG"), "unknown column 'sigma_PAG'"),
        (ENGINE.replace("sigma_PGA", "sigma_PGV"), "sigma_PGV, but no column PGV"),
        (ENGINE.replace(",SA(1.0)", ",pga"), "repeated column 'pga'"),
        ("#vs30_ref=760\nampcode,level,PGA\nA,10,2\nA,900,1", "cannot be in g"),
        (
            "#vs30_ref=760\nampcode,from_mag,from_rrup,level,PGA\nA,4,0,0.1,2\nA,6,0,0.1,1",
            "line 4: the ampcode 'A' has several values of from_mag",
        ),
    ],
    ids=lambda text: text[-40:],
)
def test_bad_files(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text, codes=["A", "B"])


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("imt,level,mean,sd\nPGA,0.01,2.1,0\nPGA,1,0.7,0", "If these are amplification factors"),
        (NONLINEAR.format("level", 0.01, 8) + "PGA,15,-1,0", "levels reach 15 g for PGA"),
        ("#vs30_ref=760\nampcode,PGA,PGV,sigma_PGA\nA,2,2,0.1", "PGV has no column of sigma"),
        ("#vs30_ref=760\nampcode,PGA,checked\nA,2,yes", "passing over the columns 'checked'"),
        ("#vs30_ref=760\nampcode,PGA\nZ,2", "'Z', also serves the sites of A"),
        ("imt,mean,sd,level of confidence\nPGA,0,0,high", "passing over"),
        (NONLINEAR.format("Rock level (g)", 0.01, 2), ""),
    ],
)
def test_doubtful_values_are_warned_of(text, warning, tmp_path, caplog):
    read(tmp_path, text, codes=["A", None])
    assert warning in caplog.text and bool(warning) == bool(caplog.text)


@pytest.mark.parametrize("text", [PROFILES, ENGINE], ids=["profiles", "engine"])
def test_a_spreadsheets_dialect_gives_the_same_terms(text, tmp_path):
    saved = "Our site\n\n" + text.replace(",", ";").replace(".", ",").replace("\n", "\r\n")
    expected = read(tmp_path, text, codes="AB").tabulated(PGA)
    found = read(tmp_path, saved, codes="AB", encoding="utf-16").tabulated(PGA)
    np.testing.assert_array_equal(found, expected)
    assert is_engine_amplification(tmp_path / "terms.csv") == (text == ENGINE)


@pytest.mark.slow
def test_the_engines_file_gives_the_engines_factors_within_two_per_mille(tmp_path):
    from openquake.hazardlib.site_amplification import AmplFunction, Amplifier

    wanted, levels = route("PGA", "SA(1)"), np.geomspace(1e-8, 20, 3000)
    terms = read(tmp_path, ENGINE, wanted, [b"B", "A"])
    table, names = terms.tabulated(wanted), ["PGA", "SA(1.0)"]
    functions = AmplFunction.read_df(str(tmp_path / "terms.csv"))
    engine = Amplifier({name: [0.1] for name in names}, functions)
    for curve, code in zip(terms.curve_of_site, (b"B", b"A"), strict=True):
        for imt, name in enumerate(names):
            factor, sigma = engine._interp(code, name, levels)
            mean, sd, aleatory_sd = at_levels(table[:, 0, imt, curve], levels)
            np.testing.assert_allclose(np.exp(mean), factor, rtol=0.002)
            np.testing.assert_allclose(aleatory_sd, sigma, rtol=0.002, atol=1e-4)
            assert not sd.any()


def test_the_engines_level_of_zero_covers_every_weak_motion(tmp_path):
    read(tmp_path, ENGINE, codes="AA").check_levels({"PGA": [1e-12, 0.5]})
    with pytest.raises(InputError, match="for the ampcode 'B', has levels of PGA from 0.001"):
        read(tmp_path, ENGINE, codes="AB").check_levels({"PGA": [1e-4, 0.5]})
    with pytest.raises(InputError, match="has none"):
        read(tmp_path, ENGINE)
    linear = read(tmp_path, "#,vs30_ref=760\nampcode,PGA\nA,2")
    assert linear.is_plain and linear.at(["PGA"]).ravel().tolist() == [np.log(2)] * 2 + [0, 0]


@settings(max_examples=20, derandomize=True)
@given(st.lists(st.floats(0.1, 8), min_size=4, max_size=4), st.sampled_from([0, 1e-4]))
def test_any_factors_stay_linear_in_the_level(tmp_path_factory, factors, lowest):
    knots, levels = [lowest, 0.01, 0.012, 2], np.geomspace(1e-9, 5, 4000)
    rows = "".join(f"\nA,{x!r},{factor!r}" for x, factor in zip(knots, factors, strict=True))
    terms = read(tmp_path_factory.mktemp("terms"), "#vs30_ref=760\nampcode,level,PGA" + rows)
    mean = at_levels(terms.tabulated(PGA)[:, 0, 0, 0], levels)[0]
    np.testing.assert_allclose(np.exp(mean), np.interp(levels, knots, factors), rtol=0.002)
