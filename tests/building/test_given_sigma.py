"""`--sigma FILE`: reading a sigma by IMT, magnitude, region and branch."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from oq_nonergodic import InputError
from oq_nonergodic.building.given_sigma.reading import read_sigma_file
from oq_nonergodic.building.request.routes import Route
from oq_nonergodic.spectra.average import Average
from oq_nonergodic.tables.alternatives import SIGMA, Node

AVERAGE = {"AvgSA": Average((0.1, 1.0), np.array([[1, 0.5], [0.5, 1]]), "ours")}


def route(*imts, averages=None):
    return Route(list(imts or ["PGA"]), False, averages or {}, {})


def read(folder, text, encoding="utf-8"):
    (folder / "sigma.csv").write_text(text, encoding)
    return read_sigma_file(folder / "sigma.csv")


def test_it_is_linear_in_ln_period_and_in_each_periods_own_magnitudes(tmp_path):
    text = "period,magnitude,tau,phi\n0.1,7,0.3,0.4\n0.1,5,0.4,0.6\n0.4,6,0.2,0.5\n0.4,8,0.4,0.5\n"
    found = read(tmp_path, text + "PGA,,0.35,0.45").branches(None, route("SA(0.2)", "PGA"))
    (sigma,) = found.sigmas
    assert found.node == Node.without_choice(SIGMA) and found.origin == "given in sigma.csv"
    assert sigma.kind == "split" and sigma.tau.shape == (2, 1, 4) and "sha256" in found.file
    where = np.zeros(3, dtype=int), np.array([4, 6.5, 9])
    np.testing.assert_allclose(sigma.at(0, *where), [[0.3, 0.2875, 0.35], [0.55, 0.475, 0.45]])
    np.testing.assert_allclose(sigma.at(1, *where), [[0.35] * 3, [0.45] * 3])


def test_names_tie_branches_across_regions(tmp_path):
    found = read(
        tmp_path,
        "region,imt,sigma,branch,weight\nActive Crust,PGA,0.5,Low,0.333\n"
        "activecrust,PGA,0.6,mid,0.333\nACTIVE  CRUST,PGA,0.7,high,0.333\nActive Crust,PGV,0.55,,\n"
        "Slab,PGA,0.9,HIGH,\nSlab,PGA,0.7,low,0.333\nSlab,PGA,0.8,M id,\n,PGA,0.65,,\n"
        "Interface,PGA,0.6,a,0.25\nInterface,PGA,0.8,b,0.75\n",
    )
    assert found.regions == ("Active Crust", "Slab", "Interface") and found.covers("Volcanic")
    crust = found.branches("active crust", route("PGA", "PGV"))
    slab, interface, other = (found.branches(x, route()) for x in ("slab", "Interface", "Volcanic"))
    assert crust.node == slab.node and crust.node.branches == ("Low", "mid", "high")
    assert crust.node.weights == pytest.approx([1 / 3] * 3, abs=1e-15)
    assert [one.phi.ravel().tolist() for one in crust.sigmas] == [
        [x, 0.55] for x in (0.5, 0.6, 0.7)
    ]
    assert [one.phi.item() for one in slab.sigmas] == [0.7, 0.8, 0.9]
    assert interface.node == Node(SIGMA, ("a", "b"), (0.25, 0.75))
    assert len(other.node) == 1 and other.sigmas[0].phi.item() == 0.65
    assert other.sigmas[0].kind == "total" and not other.sigmas[0].tau.any()
    with pytest.raises(InputError, match="several regions"):
        found.branches(None, route())
    with pytest.raises(InputError, match=r"for Slab, in the branch 'Low', has PGA, .* reach PGV"):
        found.branches("Slab", route("PGV"))


def test_regions_must_be_the_jobs(tmp_path, caplog):
    found = read(tmp_path, "region,imt,sigma\nSlab,PGA,0.6\n")
    assert found.covers("SLAB") and not found.covers("Crust")
    assert found.branches(None, route()).sigmas[0].phi.item() == 0.6
    with pytest.raises(InputError, match="line 2: the job has no region 'Slab'"):
        found.check_regions(["Crust"])
    with pytest.raises(InputError, match="no rows for the region 'Crust'"):
        found.branches("Crust", route())
    read(tmp_path, "region,imt,mag,sigma\nSlab,PGA,5,0.6\n,PGA,7,0.5").check_regions(["slab"])
    assert "from line 3, are not used" in caplog.text


def test_an_average_takes_its_own_row_or_those_of_its_periods(tmp_path):
    wanted, rows = route("AvgSA", averages=AVERAGE), "imt,sigma\nSA(0.1),0.6\nSA(1),0.8\n"
    averaged = read(tmp_path, rows).branches(None, wanted).sigmas[0].phi.item()
    assert averaged == pytest.approx(np.sqrt(0.36 + 0.64 + 0.48) / 2)
    assert read(tmp_path, "imt,sigma\navgsa,0.5").branches(None, wanted).sigmas[0].phi == 0.5


def test_any_imt_of_the_engine_may_be_named(tmp_path):
    rows = {"PGV": 0.5, "eas(5.0)": 0.6, "cav": 0.4, "MMI": 0.9, "sa_avg2(1)": 0.55, "AvgSA": 0.45}
    found = read(tmp_path, "imt,sigma\n" + "".join(f"{imt},{sd}\n" for imt, sd in rows.items()))
    (sigma,) = found.branches(None, route("MMI", "EAS(5)", "Sa_avg2(1.0)")).sigmas
    assert sigma.phi.ravel().tolist() == [0.9, 0.6, 0.55]
    assert found.branches(None, route("CAV")).sigmas[0].phi == 0.4


@pytest.mark.parametrize(
    "text",
    [
        "Table 4\n\nT (s);Tau;Phi_SS;Branch;Weight\n0;0,3;0,4;Café;0,4\n0;0,36;0,48;b;0,6\n;;;;\n",
        "imt,sigma,tau,phi,branch,weight,note\npga,0.5,0.3,0.4,Café,.4,x\nPGA,0.6,.36,.48,b,.6,y",
        "period\tτ\tφ\tbranch\tweight\nPGA\t0.3\t0.4\tCafé\t0.4\n0\t0.36\t0.48\tb\t0.6\n"
        "1\t0.3\t0.5\tCafe\N{COMBINING ACUTE ACCENT}\t\n"
        "1\t0.3\t0.5\t\N{FULLWIDTH LATIN SMALL LETTER B}\t",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_as_people_write_them(text, encoding, tmp_path):
    found = read(tmp_path, text, encoding).branches(None, route())
    assert found.node == Node(SIGMA, ("Café", "b"), (0.4, 0.6))
    assert [(x.tau.item(), x.phi.item()) for x in found.sigmas] == [(0.3, 0.4), (0.36, 0.48)]


BRANCHED = "imt,sigma,branch,weight\nPGA,0.5,a,{}\nPGA,0.6,b,{}\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("period,tau\n0,0.3", "one column for phi"),
        ("period,sd\n0,0.6", "one column for sigma"),
        ("period,imt,sigma\n0,PGA,0.6", "one column for imt or period"),
        ("period,tau,phi,phi_ss\n0,0.3,0.6,0.4", "one column for phi"),
        ("period,sigma (log10)\n0,0.25", "multiply log10 units"),
        ("period,tau,phi,sigma_log10\n0,0.15,0.2,0.25", "multiply log10 units"),
        ("period,sigma (%)\n0,2", r"the column 'sigma \(%\)'"),
        ("period,tau^2,phi^2\n0,0.1,0.2", "root of a variance"),
        ("period,sigma\n0,60", "line 2: sigma is '60'.* not in percent"),
        ("period,sigma\n0,0", "sigma is 0"),
        ("period,sigma\n0,-999", "sigma is '-999'"),
        ("period,tau,phi\n0,,0.5", "line 2: give a sigma, or both tau and phi"),
        ("period,sigma,tau,phi\n0,0.7,0.3,0.4", "add up as variances"),
        ("period,sigma,tau,phi\n0,0.55,0.3,0.4", "give 0.5. Correct"),
        ("period,sigma,tau,phi\n0,0.5,0.3,0.4\n1,0.6,,", "line 3 only a total"),
        ("period,sigma\n0.1,0.6\n1,0.6", "do not reach PGA"),
        ("period,sigma\n0,0.6\nPGA,0.7", "lines 2, 3: PGA is given more than once"),
        ("period,mag,sigma\n0,5,0.6\n0,,0.7", "more than once"),
        ("period,mag,sigma\n0,5-6,0.6", "magnitude is '5-6'"),
        ("imt,sigma\nPGA,0.6\nSA 1,0.6", "line 3: Unknown IMT 'SA 1'"),
        (BRANCHED.format(40, 60), "weight is '40'.* not a percentage"),
        (BRANCHED.format("0.4%", "0.6%"), "not a percentage"),
        (BRANCHED.format(0, 1), "weight is '0'"),
        (BRANCHED.format("1/2", "1/2"), "weight is '1/2'"),
        (BRANCHED.format(0.4, 0.5), "add up to 0.9: a 0.4, b 0.5"),
        (BRANCHED.format(0.185, 0.81), "add up to 0.995"),
        (BRANCHED.format(0.4, ""), "line 3: the branch 'b' has no weight"),
        (BRANCHED.format(0.4, 0.6) + "PGV,0.5,A,0.5", "lines 2 and 4: .* weights 0.4 and 0.5"),
        (BRANCHED.format(0.4, 0.6) + "PGA,0.5,,", "more than once"),
        (BRANCHED.format(0.4, 0.6) + "PGV,0.5,,0.4", "belongs to no branch"),
        ("imt,sigma,branch,weight\nPGA,0.5,a,0.4\n", "add up to 0.4"),
        ("imt,sigma,branch\nPGA,0.5,a\nPGA,0.6,b", "has no weight"),
        ("imt,sigma,branch\nPGA,0.5,\x1b[32ma", "printable characters"),
        (
            "imt,m,sigma,branch,weight\nPGA,5,.5,a,.5\nPGA,7,.4,,\nPGA,5,.7,b,.5\nPGA,8,.6,,",
            "merged cells",
        ),
        (
            "region,imt,sigma,branch,weight\nA,PGA,.5,a,.5\nA,PGA,.6,b,.5\nB,PGA,.5,a,.5\n"
            "B,PGA,.6,c,.5",
            "share the branch 'a', but not 'b'",
        ),
        ("imt,sigma,branch,weight" + "".join(f"\nPGA,.5,{i},.01" for i in range(101)), "is 100"),
        ("imt,sigma,m" + "".join(f"\nPGA,.5,{4 + i / 100}" for i in range(201)), "limit is 200"),
        ("imt,sigma,region" + "".join(f"\nPGA,.5,r{i}" for i in range(101)), "101 regions"),
    ],
    ids=lambda text: text[:40],
)
def test_bad_files(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text).branches(None, route())


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("period,sigma\n0,0.26\n1,0.31", "low for ln units"),
        ("period,tau,phi\n0,0.12,0.25", "If they are variances"),
        ("period,sigma\n0,1.8", "high for ln units"),
        ("In log10 units\nperiod,sigma\n0,0.4", "speaks of log10"),
        ("imt,sigma,branch,weight\nPGA,.5,a,.33\nPGA,.6,b,.33\nPGA,.7,c,.33", "scaled to add up"),
        ("imt,sigma\nPGA,0.55\nMMI,1.6", ""),
    ],
)
def test_doubtful_values_are_warned_of(text, warning, tmp_path, caplog):
    read(tmp_path, text)
    assert warning in caplog.text and bool(warning) == bool(caplog.text)


@settings(max_examples=15, derandomize=True)
@given(st.permutations(range(12)), st.floats(0.05, 4), st.floats(4, 8))
def test_a_plane_is_recovered_in_any_order_of_rows(tmp_path_factory, order, period, magnitude):
    def plane(period, magnitude, branch):
        return 1 + 0.03 * np.log(period) - 0.05 * magnitude + 0.1 * branch

    knots = [(t, m, b) for t in (0.05, 4) for b in (0, 1) for m in (4, 5 + b + t / 4, 8)]
    rows = [f"\n{t},{m},{plane(t, m, b):.9f},{b},0.5" for t, m, b in knots]
    text = "period,magnitude,sigma,branch,weight" + "".join(rows[i] for i in order)
    found = read(tmp_path_factory.mktemp("sigma"), text).branches(None, route(f"SA({period:.6g})"))
    for name, sigma in zip(found.node.branches, found.sigmas, strict=True):
        _, total = sigma.at(0, np.array([0]), np.array([magnitude]))
        assert total == pytest.approx(plane(period, magnitude, int(name)), abs=2e-5)
