"""The fast path under plain `oq`, on trees as national models have them."""

import re
import signal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openquake.calculators.classical import ClassicalCalculator
from openquake.commonlib import datastore
from openquake.hazardlib import stats

from oq_nonergodic import InputError, read_hazard
from oq_nonergodic.engine.fast import ERGODIC_RATES, tasks
from oq_nonergodic.engine.trees.writing import logic_tree_xml
from tests.helpers import (
    ACTIVE,
    SITE_1,
    SOURCES,
    STABLE,
    command,
    hazard,
    largest_difference,
    make_table,
    our_branch,
    ramp,
    run_engine,
    run_plain,
    run_stock,
    write_job,
    write_tree,
)

SITES = [SITE_1, (5.5, 43.9, SITE_1[2])]
PSA = {"imts": ("PGA", "SA(1)"), "backbone": "AkkarEtAlRjb2014", "lookup": "hypocentre"}
JOB = {
    "intensity_measure_types_and_levels": '{"PGA": logscale(1e-3, 2, 9), "SA(1.0)": '
    "logscale(1e-4, 1, 9)}",
    "sites": None,
    "site_model_file": "sites.csv",
    "investigation_time": 1,
    "individual_rlzs": "true",
    "quantiles": "0.1 0.5",
    "poes": "0.001",
}
ONE_SITE = {"sites": f"{SITE_1[0]} {SITE_1[1]}", "site_model_file": None}
#: RotD50, GMRotI50, the geometric mean, and a mixture of three medians.
BACKBONES = {"BooreEtAl2014": 0.4, "BooreAtkinson2008": 0.2, "BindiEtAl2011": 0.1}
NSHMP = 'gmpe_name = "BooreEtAl2014"\nsgn = 0'
GRID = """<multiPointSource id="grid" name="grid"><multiPointGeometry>
<gml:posList>5.6 43.6 5.9 43.7 6.3 43.9 5.1 44.2</gml:posList><upperSeismoDepth>0</upperSeismoDepth>
<lowerSeismoDepth>18</lowerSeismoDepth></multiPointGeometry><magScaleRel>WC1994</magScaleRel>
<ruptAspectRatio>1.5</ruptAspectRatio><multiMFD kind="truncGutenbergRichterMFD" size="4">
<a_val>2 2.5 3 2.2</a_val><b_val>1 0.9 1.1 1</b_val><min_mag>5</min_mag>
<max_mag>7 7 6.4 7</max_mag></multiMFD>"""
GRID += re.search(r"(?s)<nodalPlaneDist>.*</hypoDepthDist>", SOURCES["point"])[0]
GRID += "</multiPointSource>"


def tree(ours, weights=BACKBONES):
    """Return a tree of three backbones, a mixture and a GSIM left alone, with our table or not."""

    def text(name, arguments=""):
        nested = f"{our_branch('all')}\n[NonErgodicGMPE.gmpe.{name}]" if ours else f"[{name}]"
        return f"{nested}\n{arguments}"

    branches = [(text(name), weight) for name, weight in weights.items()]
    branches += [(text("NSHMP2014", NSHMP), 0.2), ("CauzziEtAl2014", 0.1)]
    return logic_tree_xml({ACTIVE: branches, STABLE: [(text("BindiEtAl2011"), 1)]})


def by_imt(xml):
    """Give SA(1.0) other weights, one of them zero."""
    own = iter([0, 0.5, 0.1, 0.1, 0.3, 1])
    ending = '<uncertaintyWeight imt="SA(1.0)">{}</uncertaintyWeight></logicTreeBranch>'
    return re.sub("</logicTreeBranch>", lambda _: ending.format(next(own)), xml)


def by_label(ours):
    other = tree(ours, {"BindiEtAl2011": 0.5, "AkkarEtAlRjb2014": 0.1, "BooreEtAl2014": 0.1})
    other = other[other.index("<logicTree ") :].replace('"lt"', '"Soft"')
    return tree(ours).replace('"lt"', '"Default"').replace("</nrml>", other)


CASES = {
    "components": (tree, {"horiz_comp_to_geom_mean": "true"}),
    "many sites": (tree, {"max_sites_disagg": 1, "pointsource_distance": 30}),
    "by source": (tree, {"disagg_by_src": "true", "use_rates": "true"}),
    "weights by IMT": (lambda ours: by_imt(tree(ours)), {}),
    "labels": (by_label, {"site_labels": '{"Soft": 1}'}),
    "sampled": (tree, {"number_of_logic_tree_samples": 6}),
    "sampled labels": (by_label, {"site_labels": '{"Soft": 1}', "number_of_logic_tree_samples": 6}),
}


def outputs(path):
    with datastore.read(str(path)) as store:
        names = ("hcurves-rlzs", "hcurves-stats", "hmaps-rlzs", "hmaps-stats")
        return [store[name][:] for name in names], ERGODIC_RATES in store.hdf5


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_curves_equal_the_stock_engines_and_ergodic_rates_the_original_jobs(tmp_path, case):
    xml, changes = CASES[case]
    make_table(tmp_path / "t.hdf5", ramp, 3, SITES, sigma="5:0.7,7:0.5", **PSA)
    rows = "".join(f"{lon},{lat},{vs30},{n}\n" for n, (lon, lat, vs30) in enumerate(SITES))
    (tmp_path / "sites.csv").write_text(f"lon,lat,vs30,ilabel\n{rows}")
    job = write_job(tmp_path, {ACTIVE: ["area", "simple"], STABLE: [GRID]}, **JOB | changes)
    (tmp_path / "tree.xml").write_text(xml(ours=False))
    original = read_hazard(run_plain(job))
    (tmp_path / "tree.xml").write_text(xml(ours=True))
    path = run_plain(job)
    (ours, is_fast), (stock, stock_is_fast) = outputs(path), outputs(run_stock(job))
    assert is_fast and not stock_is_fast
    for found, expected in zip(ours, stock, strict=True):
        assert largest_difference(found, expected) < 1e-3
    assert largest_difference(read_hazard(path).ergodic, original.mean) < 1e-3


def test_plain_oq_ties_numbered_regions_and_the_switch_does_not(tmp_path, monkeypatch):
    make_table(tmp_path / "t.hdf5", ramp, 3)
    write_tree(
        tmp_path, {name: [(our_branch(k), 1) for k in range(3)] for name in (ACTIVE, STABLE)}
    )
    job = write_job(tmp_path, {ACTIVE: ["point"], STABLE: ["simple"]}, individual_rlzs="true")
    with datastore.read(str(run_plain(job))) as tied, datastore.read(str(run_stock(job))) as stock:
        expected = stock["hcurves-rlzs"][:][:, [0, 4, 8]]
        assert largest_difference(tied["hcurves-rlzs"][:], expected) < 1e-3
    monkeypatch.setenv("OQ_NONERGODIC", "of")
    with pytest.raises(InputError, match="OQ_NONERGODIC is 'of'"):
        run_plain(job)


def test_a_job_without_our_branches_keeps_the_engines_calculator(tmp_path, monkeypatch):
    used, execute = [], ClassicalCalculator.execute
    monkeypatch.setattr(
        ClassicalCalculator, "execute", lambda self: used.append(type(self)) or execute(self)
    )
    make_table(tmp_path / "t.hdf5", ramp)
    write_tree(tmp_path, {ACTIVE: [(our_branch(0), 1)]})
    job = write_job(tmp_path, ["point"])
    run_plain(job)
    commented = f"<!-- {our_branch(0)} --></nrml>"
    xml = logic_tree_xml({ACTIVE: [("SungAbrahamson2020", 1)]}).replace("</nrml>", commented)
    (tmp_path / "tree.xml").write_text(xml)
    run_plain(job)
    assert [kind is ClassicalCalculator for kind in used] == [False, True]


@given(st.integers(0, 1000), st.sampled_from([0, 0.05, 0.5, 0.84, 1]), st.integers(1, 30))
def test_quantiles_are_the_engines_even_among_ties_and_zero_weights(seed, quantile, paths):
    random = np.random.default_rng(seed)
    curves, weights = random.integers(5, size=(paths, 7)) / 7, random.integers(4, size=paths) + 0.0
    weights[0] += 1
    weights /= weights.sum()
    together = tasks._Quantiles([0.3, quantile], imts=2)
    parts = (curves, weights), (curves, weights[::-1]), (curves[::-1], weights)
    for position, one in enumerate(together.quantiles):
        for part in (*parts, *parts[1:]):
            expected = stats.quantile_curve(one, *part)
            np.testing.assert_array_equal(together(position, *part), expected)


def test_a_zero_weight_at_an_imt_empties_that_branch_alone(tmp_path):
    make_table(tmp_path / "t.hdf5", ramp, 2, **PSA)
    own = iter([0, 1])
    ending = '<uncertaintyWeight imt="SA(1.0)">{}</uncertaintyWeight></logicTreeBranch>'
    xml = logic_tree_xml({ACTIVE: [(our_branch(k), 0.5) for k in range(2)]})
    job = write_job(tmp_path, ["point"], **JOB | ONE_SITE)
    (tmp_path / "tree.xml").write_text(
        re.sub("</logicTreeBranch>", lambda _: ending.format(next(own)), xml)
    )
    (ours, *_), (stock, *_) = (outputs(run(job))[0] for run in (run_plain, run_stock))
    assert not stock[0, 0, 1].any() and stock[0, 1, 1].any()
    np.testing.assert_allclose(ours, stock, rtol=1e-3, atol=1e-9)


def test_a_backbone_without_a_sigma_takes_the_tables_and_has_no_ergodic_rates(tmp_path):
    make_table(tmp_path / "t.hdf5", ramp, **PSA)
    backbone = "gmpe.BindiEtAl2011 = {}\nset_scale_total_sigma_scalar.scaling_factor = 0.0"
    text = f"{our_branch(0)}\n[NonErgodicGMPE.gmpe.ModifiableGMPE]\n{backbone}"
    write_tree(tmp_path, {ACTIVE: [(text, 1)]})
    job = write_job(tmp_path, ["point"], **JOB | ONE_SITE)
    ours = read_hazard(run_plain(job))
    assert ours.ergodic is None
    assert largest_difference(ours.rates, read_hazard(run_stock(job)).rates) < 1e-3


def test_a_child_of_a_preclassical_calculation_takes_the_fast_path(tmp_path):
    make_table(tmp_path / "t.hdf5", ramp, 3)
    write_tree(tmp_path, {ACTIVE: [(our_branch("all"), 1)]})
    job = write_job(tmp_path)
    parent = run_engine(job, calculation_mode="preclassical").stem.removeprefix("calc_")
    child, whole = hazard(job, hazard_calculation_id=parent), hazard(job)
    assert largest_difference(child.rates, whole.rates) < 1e-5
    assert largest_difference(child.ergodic, whole.ergodic) < 1e-5


@pytest.mark.slow
def test_forked_workers_ignore_a_hang_up_if_their_parent_does():
    program = (
        "import signal; from openquake.baselib import parallel\n"
        "from oq_nonergodic.engine.workers import processes\n"
        "signal.signal(signal.SIGHUP, signal.SIG_IGN); signal.signal(signal.SIGTERM, print)\n"
        "processes.fork(); pool = parallel.Starmap.pool\n"
        "print(*(int(pool.apply(signal.getsignal, [s])) for s in (signal.SIGHUP, signal.SIGTERM)))"
    )
    done = command("python", "-c", program, OQ_DISTRIBUTE="processpool")
    assert done.stdout.split() == [str(int(signal.SIG_IGN)), str(int(signal.SIG_DFL))]


def test_a_cluster_out_of_reach_does_not_hide_the_next_one(tmp_path):
    def cluster(name, position, largest):
        point = SOURCES["point"].replace("5.93 43.81", position)
        point = point.replace('maxMag="7"', f'maxMag="{largest}"')
        points = "".join(point.replace('id="point"', f'id="{name}:{k}"') for k in (1, 2))
        return (
            f'<sourceGroup name="{name}" tectonicRegion="{ACTIVE}" cluster="true" '
            f'tom="ClusterPoissonTOM" occurrence_rate="0.001">{points}</sourceGroup>'
        )

    sites = [SITE_1, (5.8, 43.7, SITE_1[2])]
    make_table(tmp_path / "t.hdf5", lambda *_: 0, sites=sites, sigma="backbone")
    positions = ", ".join(f"{lon} {lat}" for lon, lat, _ in sites)
    job = write_job(tmp_path, ["point"], sites=positions, maximum_distance=60)
    sources, groups = tmp_path / "sources.xml", cluster("near", "5.93 43.81", 5.2)
    groups += cluster("far", "6.8 43.7", 7)  # the engine takes the heavier one first
    sources.write_text(re.sub(r"(?s)<sourceGroup.*</sourceGroup>", groups, sources.read_text()))
    write_tree(tmp_path, {ACTIVE: [("SungAbrahamson2020", 1)]})
    expected = read_hazard(run_stock(job)).rates
    write_tree(tmp_path, {ACTIVE: [(our_branch(0), 1)]})
    assert largest_difference(read_hazard(run_plain(job)).rates, expected) < 1e-4
