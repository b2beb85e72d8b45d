"""Trees whose tables are alternative models of a region, each serving some of the realizations."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from openquake.commonlib import datastore
from openquake.hazardlib.gsim_lt import GsimLogicTree

from oq_nonergodic import InputError, logic_tree, read_hazard, read_table
from oq_nonergodic.engine.converting.trees import rewritten
from oq_nonergodic.engine.matched import match_together
from oq_nonergodic.tables.alternatives import MODEL, Alternatives, Node
from oq_nonergodic.tables.storage import write_table
from tests.helpers import (
    ACTIVE,
    STABLE,
    around,
    largest_difference,
    make_table,
    ramp,
    run_plain,
    run_stock,
    write_job,
    write_tree,
)

LEVELS = {"intensity_measure_types_and_levels": '{"PGA": logscale(1e-3, 2, 12)}'}
BACKBONES = {"BooreEtAl2014": 0.7, "BindiEtAl2011": 0.3}
MODELS = {"a.hdf5": 0.6, "b.hdf5": 0.4}
#: Each realization's model and weight.
CHOSEN, WEIGHTS = np.array([0, 1, 0, 0, 1]), np.array([0.1, 0.25, 0.2, 0.3, 0.15])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Holds the tables of two models, and all.hdf5, which serves every realization."""
    folder = tmp_path_factory.mktemp("models")
    node = Node(MODEL, tuple(MODELS), tuple(MODELS.values()))
    for number, name in enumerate([*MODELS, "all.hdf5"]):

        def shifted(*arguments, shift=0.5 * number):
            return ramp(*arguments) + shift

        make_table(folder / name, shifted, 5, imts=("PGA",), backbone="BooreEtAl2014")
        alternatives = Alternatives((node,), CHOSEN[None], (0, number) if name in MODELS else None)
        table = replace(read_table(folder / name), weights=WEIGHTS, alternatives=alternatives)
        write_table(table, folder / name)
    return folder


def branches(models=MODELS, backbones=BACKBONES):
    return [
        (around(backbone, table=table), weight * share)
        for backbone, weight in backbones.items()
        for table, share in models.items()
    ]


def tree_of(folder, sets):
    write_tree(folder, sets)
    return GsimLogicTree(str(folder / "tree.xml"), list(sets))


def backbones_of(path):
    return [gsim.named.name for gsim in path.value]


@pytest.mark.slow
def test_two_regions_take_one_model_and_add_up_to_separate_jobs_on_the_stock_engine(folder):
    sources, alone = {ACTIVE: ["point"], STABLE: ["simple"]}, {}
    tables = [list(MODELS)[model] for model in CHOSEN]
    for region in sources:
        texts = [around(name, k, tables[k]) for name in BACKBONES for k in range(5)]
        write_tree(folder, {region: [(text, 0.1) for text in texts]})
        job = write_job(folder, {region: sources[region]}, **LEVELS)
        alone[region] = read_hazard(run_stock(job)).rates[0].reshape(2, 5, -1)
    rates = alone[ACTIVE][:, None] + alone[STABLE]  # backbone, backbone, realization, level
    weights = np.einsum("i,j,k->ijk", *[list(BACKBONES.values())] * 2, WEIGHTS)

    write_tree(folder, dict.fromkeys(sources, branches()))
    calculation = run_plain(write_job(folder, sources, **LEVELS))
    found = read_hazard(calculation)
    with datastore.read(str(calculation)) as store:
        paths = [one.gsim_rlz for one in store["full_lt"].get_realizations()]
        assert len(set(store["full_lt"].rlzs["branch_path"])) == len(paths) == 20
        engines_mean = store["hcurves-stats"][0, 0, 0]
    i, j = np.array([[list(BACKBONES).index(one) for one in backbones_of(p)] for p in paths]).T
    assert largest_difference(found.rates[0, :, 0], rates[i, j, found.realization]) < 1e-3
    np.testing.assert_allclose(found.weights, weights[i, j, found.realization], rtol=1e-6)
    np.testing.assert_array_equal(found.table, CHOSEN[found.realization])
    mean = np.einsum("ijk,ijkl->l", weights, -np.expm1(-rates))
    assert largest_difference(engines_mean, mean) < 1e-3
    write_tree(folder, dict.fromkeys(sources, tuple(BACKBONES.items())))
    ergodic = read_hazard(run_stock(write_job(folder, sources, **LEVELS)))
    assert largest_difference(found.ergodic, ergodic.mean) < 1e-3


#: Hand-edited sets that still agree with the tables. In the last, the models have other backbones.
SETS = [
    branches(),
    branches({"all.hdf5": 1}),
    [("BindiEtAl2011", 0.5), *branches(backbones={"BooreEtAl2014": 0.5})],
    [*branches({"a.hdf5": 0.6}), *branches({"b.hdf5": 0.4}, {"AkkarEtAlRjb2014": 1})],
]


@pytest.mark.parametrize("other", SETS)
def test_the_paths_are_counted_and_give_every_branch_its_weight(folder, other):
    tree = tree_of(folder, {ACTIVE: branches(), STABLE: other})
    paths, totals = list(tree), Counter()
    assert tree.get_num_paths() == len(paths) and tree.reduce({ACTIVE}).get_num_paths() == 10
    for path in paths:
        totals.update(dict.fromkeys(path.lt_path, path.weight[-1]))
    assert totals == pytest.approx({one.id: one.weight["weight"] for one in tree.branches})
    active = [one.weight["weight"] for one in tree.branches if one.trt == ACTIVE]
    expected = np.outer(list(BACKBONES.values()), WEIGHTS[np.argsort(CHOSEN, kind="stable")])
    np.testing.assert_allclose(active, expected.ravel())


@pytest.mark.parametrize("method", ["early_weights", "late_weights"])
@pytest.mark.parametrize("other", SETS[2:])
def test_samples_tend_to_the_weights_of_the_enumeration(folder, other, method):
    tree, sampled = tree_of(folder, {ACTIVE: branches(), STABLE: other}), Counter()
    for path in tree.sample(5000, 1, method):
        sampled[path.lt_path] += path.weight[0] if method == "late_weights" else 1
    shares = {path: weight / sampled.total() for path, weight in sampled.items()}
    # Three standard errors of the heaviest path's share, of 0.15.
    assert shares == pytest.approx({path.lt_path: path.weight[-1] for path in tree}, abs=0.015)


@settings(max_examples=10)
@given(st.integers(0, 999), st.sampled_from(["early_weights", "late_weights", "early_latin"]))
def test_a_sample_has_the_engines_backbones_and_each_realization_by_weight(folder, seed, method):
    ours, ergodic = (
        tree_of(folder, dict.fromkeys((ACTIVE, STABLE), one)).sample(110, seed, method)
        for one in (branches(), list(BACKBONES.items()))
    )
    for path, twin in zip(ours, ergodic, strict=True):
        assert backbones_of(path) == [type(gsim).__name__ for gsim in twin.value]
        assert path.weight == pytest.approx(twin.weight)
        ((table, k),) = {(gsim.table_file, gsim.realization) for gsim in path.value}
        assert table.table.served[k]
    counts = np.bincount([path.value[0].realization for path in ours])
    assert np.abs(counts - 110 * WEIGHTS).max() < 1


@pytest.mark.parametrize("models", [{"a.hdf5": 0.5, "b.hdf5": 0.5}, {"a.hdf5": 1}])
def test_weights_that_disagree_with_the_tables_are_refused(folder, models):
    with pytest.raises(InputError, match=r"disagree .* built with: 0.6 for .*a.hdf5"):
        tree_of(folder, {ACTIVE: branches(models)})


def test_site_labels_with_the_models_in_other_places_are_refused(folder):
    trees = [tree_of(folder, {ACTIVE: one}) for one in (branches(), branches()[::-1])]
    with pytest.raises(InputError, match="same models in the same places"):
        match_together(trees)


def test_numbered_branches_have_the_weights_of_all_a_tables_realizations(folder):
    path = logic_tree([folder / name for name in MODELS], folder / "all.xml", weights=[0.9, 0.1])
    found = [one.weight["weight"] for one in GsimLogicTree(str(path), [ACTIVE]).branches]
    np.testing.assert_allclose(found, np.outer([0.9, 0.1], WEIGHTS).ravel())


def test_a_branch_is_divided_among_the_models_at_every_imt(folder):
    write_tree(folder, {ACTIVE: list(BACKBONES.items())})
    text = (folder / "tree.xml").read_text().replace('"b0_1"', '"b0_0_1"')
    for default, own in (("0.7", "1e-1"), ("0.3", " 0.9<!-- c -->")):
        weight = f"{default}</uncertaintyWeight>"
        text = text.replace(
            weight, f'{weight}<uncertaintyWeight imt="PGA">{own}</uncertaintyWeight>'
        )
    (folder / "tree.xml").write_text(text)

    def rewrite(branch):
        return [(branch.around(name, "all", folder), share) for name, share in MODELS.items()]

    text = rewritten(str(folder / "tree.xml"), rewrite, folder)
    assert len({part.split('"')[0] for part in text.split('branchID="')[1:]}) == 4
    (folder / "tree.xml").write_text(text)
    weights = np.array([path.weight for path in GsimLogicTree(str(folder / "tree.xml"), [ACTIVE])])
    in_order = WEIGHTS[np.argsort(CHOSEN, kind="stable")]
    np.testing.assert_allclose(weights, np.kron([[0.1, 0.7], [0.9, 0.3]], in_order[:, None]))
