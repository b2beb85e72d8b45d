"""Real flatfiles as published. The expected numbers were copied from the files' cells, and the
medians are pygmm's, not the engine's."""

import numpy as np
import pygmm
import pytest

import oq_nonergodic
from oq_nonergodic import InputError, Reading, Specification
from tests.records.reading import G, dropped, read_file

NEW_ZEALAND = "../new_zealand/psa_rotd50.csv"
#: Boore and Kishida (2017): RotD50 over the geometric mean, for PGA.
ROTD50_OVER_MEAN = 1.009
LACKING = {"gmprocess.csv": {"vs30": 400, "rake": 0}}

#: By file: its layout, and rows of line, (M, mechanism, Rjb, Vs30), and motions in g or cm/s.
WORKED = {
    "esm_2018.csv": (
        "ESM 2018",
        (26, (4.2, "SS", 136.8, 202), {"PGA": 0.495907 / G, "SA(1)": 0.5778295 / G}),
        (77, (5.34, "RS", 16.9, 773.752935), {"PGA": 43.7611105 / G, "SA(1)": 42.93035 / G}),
        (
            67,
            (3.7, "SS", 55, 981.186689),
            {"PGA": ROTD50_OVER_MEAN * np.sqrt(0.73698 * 0.555767) / G},
        ),
    ),
    "esm_web_service.csv": (
        "ESM web service",
        (2, (6.2, "SS", 261.4201157, 945.9), {"PGA": 1.8191215 / G, "PGV": 0.3457745}),
        (6, (6.2, "SS", 25.95181105, 723.5), {"PGA": 38.5271 / G, "SA(1)": 26.2095 / G}),
    ),
    "gem_global.csv": (
        "GEM global",
        (2, (4.8, "NS", 47.22, 762), {"PGA": 47.287677 / G, "PGV": np.sqrt(1.447443 * 0.891751)}),
        (7, (6.2, "SS", 238.848189, 742), {"PGA": 9.45492 / G, "SA(1)": 10.95777 / G}),
    ),
    "nga_west2_a.csv": (
        "NGA-West2",
        (7, (6.0, "SS", 2.07, 593.35), {"PGA": 0.157, "PGV": 10.1, "SA(3)": 0.0153}),
        (12, (6.95, "SS", 6.09, 213.44), {"PGA": 0.233, "SA(1)": 0.351, "SA(3)": 0.106}),
    ),
    "nga_west2_b.csv": (
        "GEM toolkit, worded headers",
        (2, (6.0, "SS", 2.07, 593.35), {"PGA": 0.15702, "PGV": 10.054, "SA(0.01)": 0.161934}),
        (61, (6.61, "RS", 217.54, 184.75), {"PGA": 0.0043448, "PGV": 1.3238}),
    ),
    "smtk_template.csv": (
        "GEM toolkit",
        (13, (7.36, "RS", 114.62, 316.46), {"PGA": 0.052746, "SA(1)": 0.105103}),
        (62, (6.61, "RS", 218.17, 256.82), {"PGA": 0.0056647, "SA(1)": 0.0140609}),
    ),
    "egsim.csv": (
        "eGSIM",
        (2, (7.83, "SS", 106.073847, 946), {"PGA": 0.0441342, "PGV": 17.349851}),
        (302, (7.55, "SS", 307.823317, 193), {"PGA": 0.011356016, "SA(1)": 0.032129357}),
    ),
    "gmprocess.csv": (
        "USGS gmprocess",
        (2, (4.5, "SS", 7.73, 400), {"PGA": 0.046477448, "PGV": 2.159949}),
        (5, (4.5, "SS", 9.88, 400), {"PGA": 0.019223071, "SA(1)": 0.0052040298}),
    ),
    "kaklamanos_baise.csv": (
        "Kaklamanos and Baise",
        (3, (6.5, "RS", 27.834, 712.822), {"PGA": 0.139227123, "SA(1)": 0.086757997}),
        (702, (5.4, "RS", 28.8, 271.441), {"PGA": 0.096531812, "SA(1)": 0.076815363}),
    ),
    NEW_ZEALAND: (
        "GeoNet",
        (1902, (7.08, "RS", 73.4, 270), {"PGV": 11.6842, "SA(3)": 0.037221733}),
        (2002, (4.8, "SS", 11.74, 201), {"PGA": 0.090171, "SA(0.2)": 0.280697726}),
    ),
}


def bssa14(imt, mag, mechanism, rjb, vs30):
    scenario = pygmm.Scenario(mag=mag, mechanism=mechanism, dist_jb=rjb, v_s30=vs30)
    model = pygmm.BooreStewartSeyhanAtkinson2014(scenario)
    if imt in ("PGA", "PGV"):
        return getattr(model, imt.lower())
    return model.interp_spec_accels([float(imt[3:-1])])[0]


@pytest.mark.filterwarnings("ignore:dist_jb")
@pytest.mark.parametrize("name", WORKED)
def test_residuals_equal_those_worked_out_from_the_file(data, name):
    layout, *rows = WORKED[name]
    found = read_file(data / "flatfiles" / name, defaults=LACKING.get(name, {}))
    assert found.provenance["layout"] == layout
    for line, scenario, motions in rows:
        for imt, motion in motions.items():
            # The two programs print the coefficients to different numbers of digits.
            expected = pytest.approx(np.log(motion / bssa14(imt, *scenario)), abs=2e-3)
            assert found.values.loc[line, imt] == expected, (line, imt)


@pytest.mark.parametrize(
    ("name", "line", "z1pt0", "z2pt5"),
    [
        ("nga_west2_a.csv", 12, 1440, 3.14),
        ("nga_west2_b.csv", 13, 260, 2.54),
        ("smtk_template.csv", 13, 260, 2.54),
    ],
)
def test_basin_depths_come_in_the_engines_units(data, name, line, z1pt0, z2pt5):
    found = read_file(data / "flatfiles" / name, needs=["z1pt0", "z2pt5"], imts="PGA")
    assert list(found.records.loc[line, ["z1pt0", "z2pt5"]]) == pytest.approx([z1pt0, z2pt5])


@pytest.mark.slow
def test_the_mistakes_in_real_files_are_found(data):
    toolkit = read_file(data / "flatfiles" / "smtk_template.csv")
    assert dropped(toolkit, "outside -") == [2, 3] and dropped(toolkit, "ln residual") == [4, 5]
    assert toolkit.values.loc[4].count() > 50  # only its PGA is 40,961 g
    weak_but_real = read_file(data / "flatfiles" / "nga_west2_b.csv")
    assert not dropped(weak_but_real, "ln residual")
    anza_at_35_north = read_file(data / "flatfiles" / "kaklamanos_baise.csv")
    assert len(dropped(anza_at_35_north, "but the epicentre is")) == 126


@pytest.mark.parametrize(
    ("backbone", "where", "count"),
    [
        ("BooreEtAl2014", (), 2319),
        ("ZhaoEtAl2006SInter", (), 326),
        ("BooreEtAl2014", "TectClass=Interface", 326),
    ],
)
def test_new_zealand_by_tectonic_class(data, backbone, where, count):
    """The counts are those of the file's TectClass."""
    path = data / "flatfiles" / NEW_ZEALAND
    assert len(read_file(path, backbone, imts="PGA", where=where, repeats="keep").values) == count


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "refusal"),
    [
        ("esm_web_service.csv", "too few usable records: at most 9 of 9 events"),
        ("gmprocess.csv", "no column for vs30, rake"),
        *((name, None) for name in WORKED if name not in ("esm_web_service.csv", "gmprocess.csv")),
    ],
)
def test_each_file_fits_or_is_refused_for_its_true_reason(data, name, refusal):
    path, large = data / "flatfiles" / name, name.startswith(("egsim", "kakl", NEW_ZEALAND))
    reading = Reading(imts=["PGA", "SA(2)"] if large else ())
    arguments = path, "BooreEtAl2014", None, Specification(without="cells"), reading
    if refusal:
        with pytest.raises(InputError, match=refusal):
            oq_nonergodic.fit(*arguments)
    else:
        fits = oq_nonergodic.fit(*arguments).fits.values()
        assert all(0.15 < np.hypot(fit.tau, fit.phi) < 1.3 for fit in fits)
