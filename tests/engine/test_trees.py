"""Logic trees: tying regions, site labels, and our branches inside other GSIMs."""

import shutil
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openquake.commonlib import datastore
from openquake.hazardlib.gsim_lt import GsimLogicTree
from openquake.hazardlib.stats import quantile_curve

import oq_nonergodic
from oq_nonergodic import logic_tree, read_hazard, write_report
from oq_nonergodic.engine import matched
from oq_nonergodic.engine.gsim.nesting import ours_in
from oq_nonergodic.engine.trees.writing import logic_tree_xml
from tests.helpers import (
    ACTIVE,
    SITE_1,
    STABLE,
    command,
    hazard,
    largest_difference,
    latest_datastore,
    make_table,
    our_branch,
    ramp,
    run_engine,
    run_stock,
    write_job,
    write_tree,
)

ERGODIC = "SungAbrahamson2020"
TWO_REGIONS = {ACTIVE: ["point"], STABLE: ["area"]}
OTHERS = ("BooreAtkinson2008", "AkkarBommer2010")


def shifts(lon, lat, k, mag):
    return 0.15 * (k - 5)


def branches(count, share=1.0, table="t.hdf5"):
    return [(our_branch(k, table), share / count) for k in range(count)]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return make_table(tmp_path_factory.mktemp("trees") / "t.hdf5", ramp, 4).parent


@given(st.integers(0, 10_000))
def test_tied_paths_agree_on_the_realization_and_every_branch_keeps_its_weight(folder, seed):
    random = np.random.default_rng(seed)
    weights, sets = random.dirichlet(np.ones(4)), {}
    for region in "ABC"[: random.integers(2, 4)]:
        kept = weights * random.choice([np.ones(4), np.full(4, 0.7), random.uniform(0.2, 1, 4)])
        others = OTHERS[: random.integers(1, 3)] if kept.sum() < 0.999 else ()
        rest = random.dirichlet(np.ones(len(others))) * (1 - kept.sum()) if others else ()
        sets[region] = [
            *zip(map(our_branch, range(4)), kept, strict=True),
            *zip(others, rest, strict=True),
        ]
    write_tree(folder, sets | {"D": [(OTHERS[0], 0.4), (OTHERS[1], 0.6)]})
    tree = matched.match(GsimLogicTree(str(folder / "tree.xml")))
    paths, sampled = list(tree), tree.sample(1500, seed)
    assert len(paths) == len({path.lt_path for path in paths}) == tree.get_num_paths()
    assert all(
        len({g.realization for g in ours_in(path.value)}) <= 1 for path in paths + sampled[:50]
    )
    for branch in tree.branches:
        weight = sum(path.weight[-1] for path in paths if branch.id in path.lt_path)
        assert weight == pytest.approx(branch.weight["weight"], abs=1e-9)
        share = np.mean([branch.id in path.lt_path for path in sampled])
        assert share == pytest.approx(weight, abs=0.06)  # 4.6 sd at most


@pytest.mark.parametrize("run", [run_engine, run_stock])
def test_an_ergodic_branch_beside_ours_leaves_the_regions_tied(tmp_path, run):
    make_table(tmp_path / "t.hdf5", shifts, 10)
    write_tree(tmp_path, {ACTIVE: branches(10)})
    point, area = (hazard(write_job(tmp_path, [s])).rates[0, :, 0] for s in ("point", "area"))
    ergodic = hazard(write_job(tmp_path, ["point"], gsim=ERGODIC)).rates[0, 0, 0]
    write_tree(tmp_path, {ACTIVE: [*branches(10, 0.998), (ERGODIC, 0.002)], STABLE: branches(10)})
    write_report(run(write_job(tmp_path, TWO_REGIONS)), tmp_path / "out", ergodic=False)
    curves = pd.read_csv(tmp_path / "out" / "curves.csv")
    rates, weights = np.vstack([point + area, ergodic + area]), np.repeat([0.0998, 0.0002], 10)
    assert largest_difference(curves["mean"].to_numpy(), weights @ rates) < 1e-3
    for column, fractile in (("fractile_16", 0.16), ("fractile_95", 0.95)):
        expected = quantile_curve(fractile, rates, weights)
        assert largest_difference(curves[column].to_numpy(), expected) < 2e-3


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (branches(5), "could not be tied"),
        ([(our_branch("marginal"), 1)], "could not be tied"),
        (branches(10, table="other.hdf5"), "hold different draws"),
    ],
)
def test_where_tying_is_impossible_the_screen_and_the_report_say_so(
    tmp_path, second, message, caplog
):
    make_table(tmp_path / "t.hdf5", shifts, 10)
    make_table(tmp_path / "other.hdf5", lambda lon, lat, k, mag: np.sin(7 * k), 10)
    write_tree(tmp_path, {ACTIVE: branches(10), STABLE: second})
    oq_nonergodic.run(write_job(tmp_path, TWO_REGIONS), tmp_path / "out", quiet=True)
    page = (tmp_path / "out" / "report.html").read_text()
    assert message in caplog.text and message in page and "same realization on every" not in page


def test_regions_with_no_realization_in_common_stay_independent(folder):
    first = [(our_branch("marginal"), 0.5), (ERGODIC, 0.5)]
    write_tree(folder, {ACTIVE: first, STABLE: [*branches(4, 0.5), (ERGODIC, 0.5)]})
    assert len(list(matched.match(GsimLogicTree(str(folder / "tree.xml"))))) == 2 * 5


def test_regions_with_the_same_two_tables_take_the_same_table(tmp_path):
    tables = [
        make_table(tmp_path / f"{i}.hdf5", lambda *axes, i=i: ramp(*axes) + i, 3) for i in (0, 1)
    ]
    tree = logic_tree(tables, tmp_path / "tree.xml", [ACTIVE, STABLE], weights=[0.3, 0.7])
    paths = list(matched.match(GsimLogicTree(str(tree))))
    assert [path.value[0] == path.value[1] for path in paths] == [True] * 6


@pytest.mark.parametrize("alike", [True, False])
def test_site_labels_with_two_regions(tmp_path, alike, caplog):
    sites = [SITE_1, (5.5, 43.9, SITE_1[2])]
    for name, shift in (("t", 0), ("label", 0.5)):
        make_table(
            tmp_path / f"{name}.hdf5", lambda *axes, shift=shift: shifts(*axes) + shift, 3, sites
        )
    labelled = {ACTIVE: branches(3, table="label.hdf5")}
    labelled[STABLE] = labelled[ACTIVE] if alike else labelled[ACTIVE][::-1]
    default, label = (
        logic_tree_xml(sets).replace('logicTreeID="lt"', f'logicTreeID="{name}"')
        for name, sets in (("Default", dict.fromkeys(TWO_REGIONS, branches(3))), ("Soft", labelled))
    )
    (tmp_path / "labels.xml").write_text(
        default.replace("</nrml>", label[label.index("<logicTree ") :])
    )
    (tmp_path / "sites.csv").write_text(
        "lon,lat,vs30,ilabel\n5.7664,43.6748,2100,0\n5.5,43.9,2100,1\n"
    )
    changes = {"sites": None, "site_model_file": "sites.csv", "site_labels": '{"Soft": 1}'}
    job = write_job(
        tmp_path, TWO_REGIONS, gsim_logic_tree_file="labels.xml", individual_rlzs="true", **changes
    )
    oq_nonergodic.run(job, tmp_path / "out", quiet=True, with_report=False)
    curves = []
    for path in (latest_datastore(), run_stock(job)):
        with datastore.read(str(path)) as store:
            curves.append(store["hcurves-rlzs"][:])
    assert largest_difference(curves[0], curves[1][:, [0, 4, 8]] if alike else curves[1]) < 1e-3
    assert ("could not be tied" in caplog.text) != alike


def modified(realization):
    return (
        "[ModifiableGMPE]\nset_scale_median_scalar.scaling_factor = 2\n"
        f'gmpe.NonErgodicGMPE = {{adjustment_file = "sub/t.hdf5", realization = {realization}}}'
    )


def doubled(lon, lat, k, mag):
    return shifts(lon, lat, k, mag) + np.log(2)


@pytest.mark.slow
def test_inside_another_gsim_the_table_is_the_trees_and_the_report_knows_it(tmp_path, monkeypatch):
    make_table(tmp_path / "cwd" / "sub" / "t.hdf5", lambda *_: 3, 3)  # a decoy
    monkeypatch.chdir(tmp_path / "cwd")
    logic_tree(make_table(tmp_path / "same" / "t.hdf5", doubled, 3), tmp_path / "same" / "tree.xml")
    expected = hazard(write_job(tmp_path / "same"))
    job = write_job(tmp_path / "job", TWO_REGIONS, gsim_logic_tree_file="trees/tree.xml")
    make_table(tmp_path / "job" / "trees" / "sub" / "t.hdf5", shifts, 3)
    write_tree(
        tmp_path / "job" / "trees",
        {region: [(modified(k), 1 / 3) for k in range(3)] for region in TWO_REGIONS},
    )
    oq_nonergodic.run(job, tmp_path / "out", quiet=True)
    found, page = read_hazard(tmp_path / "out"), (tmp_path / "out" / "report.html").read_text()
    assert largest_difference(found.rates, expected.rates) < 1e-3
    assert "Non-ergodic seismic hazard" in page and "inside ModifiableGMPE" in page
    twice = f"[ModifiableGMPE]\ngmpe.{ERGODIC} = {{}}\nset_scale_median_scalar.scaling_factor = 2"
    write_tree(tmp_path / "same", {ACTIVE: [(twice, 1)]})
    assert largest_difference(found.ergodic, hazard(tmp_path / "same" / "job.ini").mean) < 1e-3

    # `oq zip` takes the table along, and a new process needs only the datastore.
    from openquake.commands import zip as zip_command

    zip_command.main(str(job), str(tmp_path / "job.zip"))
    assert "trees/sub/t.hdf5" in zipfile.ZipFile(tmp_path / "job.zip").namelist()
    parent = run_stock(job, calculation_mode="preclassical")
    shutil.rmtree(tmp_path / "job")
    child = write_job(tmp_path, [], source_model_logic_tree_file=None, gsim_logic_tree_file=None)
    command("oq", "run", child, "--hc", parent.stem.removeprefix("calc_"))
    assert largest_difference(read_hazard(latest_datastore()).rates, expected.rates) < 1e-3


def test_a_collapsed_tree_keeps_two_tables_of_one_name_apart(tmp_path):
    tables = [
        make_table(tmp_path / name / "t.hdf5", f, 2) for name, f in (("a", shifts), ("b", doubled))
    ]
    logic_tree(tables, tmp_path / "tree.xml")
    job = write_job(tmp_path, ["point"])
    whole, collapsed = hazard(job), run_stock(job, collapse_gsim_logic_tree="bs0")
    for name in "ab":
        shutil.rmtree(tmp_path / name)
    found = read_hazard(collapsed)
    assert largest_difference(found.mean, whole.mean) < 1e-3
    assert {t.digest for t in found.tables} == {t.digest for t in whole.tables}


def test_gsims_that_take_ours_by_name_keep_two_tables_of_one_name_apart(tmp_path):
    site, sets = (*SITE_1[:2], 760.0), {}
    for region, name, function in ((ACTIVE, "a", shifts), (STABLE, "b", doubled)):
        make_table(
            tmp_path / name / "t.hdf5", function, 1, [site], ("PGA",), backbone="BooreAtkinson2008"
        )
        sets[region] = our_branch(0, f"{name}/t.hdf5")
    levels = '{"PGA": logscale(1e-3, 2, 12)}'
    job = write_job(
        tmp_path, TWO_REGIONS, reference_vs30_value=760, intensity_measure_types_and_levels=levels
    )
    found = []
    for head in (
        "[NonErgodicGMPE]",
        '[BA08SiteTerm]\ngmpe_name = "NonErgodicGMPE"',
    ):  # 1 at 760 m/s
        write_tree(
            tmp_path, {r: [(text.replace("[NonErgodicGMPE]", head), 1)] for r, text in sets.items()}
        )
        found.append(read_hazard(run_stock(job)))
    assert largest_difference(found[1].rates, found[0].rates) < 1e-4
    assert len(found[1].tables) == 2
