"""Trees with realization = "all": the full product, with one realization on a path."""

import itertools
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openquake.calculators import extract, views
from openquake.commonlib import datastore
from openquake.hazardlib.gsim_lt import GsimLogicTree

from oq_nonergodic import InputError, read_hazard
from oq_nonergodic.engine import numbering
from tests.helpers import (
    ACTIVE,
    STABLE,
    around,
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

LEVELS = {"intensity_measure_types_and_levels": '{"PGA": logscale(1e-3, 2, 12)}'}
PGA = {"imts": ("PGA",), "backbone": "AkkarEtAlRjb2014"}
BACKBONES = {"AkkarEtAlRjb2014": 0.5, "BooreEtAl2014": 0.3, "BindiEtAl2011": 0.2}


def every(backbones=BACKBONES):
    return [(around(name), weight) for name, weight in backbones.items()]


def test_300_branches_equal_a_job_for_each_backbone_on_the_stock_engine(tmp_path):
    make_table(tmp_path / "t.hdf5", ramp, 100, **PGA)
    job, apart = write_job(tmp_path, ["point"], **LEVELS), []
    for name in BACKBONES:
        write_tree(tmp_path, {ACTIVE: [(around(name, k), 0.01) for k in range(100)]})
        apart.append(read_hazard(run_stock(job)).rates)
    write_tree(tmp_path, {ACTIVE: every()})
    path = run_plain(job)
    together = read_hazard(path)
    assert largest_difference(together.rates, np.concatenate(apart, axis=1)) < 1e-3
    np.testing.assert_allclose(together.weights, np.repeat([*BACKBONES.values()], 100) / 100)
    with datastore.read(str(path)) as store:
        assert len(set(store["full_lt"].rlzs["branch_path"])) == 300
        assert len(views.view("branches", store)) == 301


def test_two_regions_add_up_at_one_realization_and_another_gsim_keeps_its_weight(tmp_path):
    make_table(tmp_path / "t.hdf5", ramp, 4, **PGA)
    sets = {
        ACTIVE: [(around("BooreEtAl2014"), 0.6), ("BindiEtAl2011", 0.4)],
        STABLE: [(around("BindiEtAl2011"), 0.9), ("BooreEtAl2014", 0.1)],
    }
    sources, alone = {ACTIVE: ["point"], STABLE: ["simple"]}, {}
    for region, ((ours, _), (other, _)) in sets.items():
        numbered = [ours.replace('"all"', str(k)) for k in range(4)]
        write_tree(tmp_path, {region: [(text, 0.2) for text in (*numbered, other)]})
        job = write_job(tmp_path, {region: sources[region]}, **LEVELS)
        alone[region] = read_hazard(run_stock(job)).rates[0]
    write_tree(tmp_path, sets)
    found = hazard(write_job(tmp_path, sources, **LEVELS))
    ours, other, four = np.arange(4), np.full(4, 4), 4
    pairs = [(ours, ours), (ours, other), (other, ours), (other[:1], other[:1])]
    expected = np.concatenate([alone[ACTIVE][a] + alone[STABLE][s] for a, s in pairs])
    assert largest_difference(found.rates[0], expected) < 1e-3
    weights = np.repeat([0.54 / four, 0.06 / four, 0.36 / four, 0.04], [4, 4, 4, 1])
    np.testing.assert_allclose(found.weights, weights)


@pytest.fixture(scope="module")
def two_sets(tmp_path_factory):
    """A tree of two regions around a table of ten realizations, and its ergodic twin."""
    folder, trees = tmp_path_factory.mktemp("product"), []
    make_table(folder / "t.hdf5", ramp, 10, **PGA)
    for branches in (every(), list(BACKBONES.items())):
        write_tree(folder, {ACTIVE: branches, STABLE: branches[::-1]})
        trees.append(GsimLogicTree(str(folder / "tree.xml"), [ACTIVE, STABLE]))
    return trees


@given(st.integers(0, 999), st.sampled_from(["early_weights", "late_weights", "early_latin"]))
def test_a_sample_has_the_engines_backbones_and_every_realization_alike(two_sets, seed, method):
    ours, ergodic = (tree.sample(200, seed, method) for tree in two_sets)
    for path, twin in zip(ours, ergodic, strict=True):
        assert [g.named.name for g in path.value] == [type(g).__name__ for g in twin.value]
        assert path.weight == twin.weight and len({g.realization for g in path.value}) == 1
    assert Counter(path.value[0].realization for path in ours) == dict.fromkeys(range(10), 20)
    pairs = Counter((path.value[0].named.name, path.value[0].realization) for path in ours)
    for name in BACKBONES:
        assert np.ptp([pairs[name, k] for k in range(10)]) <= 2


def test_the_count_of_paths_is_that_of_the_enumeration(two_sets):
    tree, _ = two_sets
    assert tree.get_num_paths() == len(list(tree)) == 90
    assert tree.reduce({STABLE}).get_num_paths() == 30


@pytest.mark.parametrize("mode", ["disaggregation", "event_based"])
def test_other_calculators_take_every_path(tmp_path, mode):
    make_table(tmp_path / "t.hdf5", ramp, 3, **PGA)
    changes = {"calculation_mode": mode, "ses_per_logic_tree_path": 300, **LEVELS}
    changes |= {"mag_bin_width": 1, "distance_bin_width": 60, "coordinate_bin_width": 5}
    changes |= {"num_epsilon_bins": 2, "poes_disagg": 1e-3} if mode == "disaggregation" else {}
    job, found = write_job(tmp_path, ["point"], **changes), []
    numbered = itertools.product(BACKBONES.items(), range(3))
    for branches in (every(), [(around(name, k), weight / 3) for (name, weight), k in numbered]):
        write_tree(tmp_path, {ACTIVE: branches})
        with datastore.read(str(run_engine(job))) as store:
            name = "disagg-rlzs/Mag_Dist" if mode == "disaggregation" else "gmf_data/PGA"
            found.append(store[name][:])
    assert found[0].size > 8 and found[0].any()
    np.testing.assert_allclose(*found, rtol=1e-4)


@pytest.mark.parametrize(
    ("stable", "changes", "message"),
    [
        (our_branch(1), {}, 'both realization = "all" and numbered'),
        (our_branch("all", "other.hdf5"), {}, "differ in their realizations"),
        (our_branch("all"), {"collapse_gsim_logic_tree": "bs0"}, "does not go with"),
    ],
)
def test_what_could_not_share_a_realization_is_refused(tmp_path, stable, changes, message):
    make_table(tmp_path / "t.hdf5", ramp, 3, **PGA)
    make_table(tmp_path / "other.hdf5", ramp, 2, **PGA)
    write_tree(tmp_path, {ACTIVE: every(), STABLE: [(stable, 1)]})
    with pytest.raises(InputError, match=message):
        hazard(write_job(tmp_path, {ACTIVE: ["point"], STABLE: ["simple"]}, **LEVELS, **changes))


def test_more_columns_than_the_engine_can_number_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(numbering, "MOST_BRANCHES", 8)
    make_table(tmp_path / "t.hdf5", ramp, 3, **PGA)
    write_tree(tmp_path, {ACTIVE: every()})
    with pytest.raises(InputError, match="9 pairs of a branch and a set of sources"):
        hazard(write_job(tmp_path, ["point"], **LEVELS))


def test_a_scenarios_export_names_each_backbone_and_realization(tmp_path):
    make_table(tmp_path / "t.hdf5", ramp, 2, **PGA)
    write_tree(tmp_path, {ACTIVE: every()})
    rupture = {"lon": 5.9, "lat": 43.8, "dep": 10, "mag": 6, "rake": 0, "strike": 0, "dip": 90}
    changes = {"calculation_mode": "scenario", "rupture_dict": rupture}
    changes |= dict.fromkeys(["source_model_logic_tree_file", "investigation_time", *LEVELS])
    changes |= {"intensity_measure_types": "PGA", "number_of_ground_motion_fields": 2}
    with datastore.read(str(run_engine(write_job(tmp_path, **changes)))) as store:
        texts = [row["branch_path"].decode() for row in extract.extract(store, "realizations")]
    for text, (name, k) in zip(texts, itertools.product(BACKBONES, range(2)), strict=True):
        # The engine doubles a text's quotes, and loses as many characters from its end.
        assert name[:-1] in text and f"realization = {k}" in text
