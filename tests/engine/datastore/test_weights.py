"""Weights that depend on the IMT or on the site's label."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from openquake import qa_tests_data
from openquake.baselib import __version__ as engine_version
from openquake.hazardlib import valid
from openquake.hazardlib.gsim_lt import GsimLogicTree
from openquake.hazardlib.imt import PGA

from oq_nonergodic import InputError, TableOptions, build_tables, read_hazard, write_report
from oq_nonergodic.engine.datastore.comparison import ergodic_rates
from oq_nonergodic.engine.fast import ERGODIC_RATES
from oq_nonergodic.hazard.curves import motions
from oq_nonergodic.hazard.sampling_error.curve_family import CurveFamily
from oq_nonergodic.hazard.sampling_error.estimate import sampling_errors
from oq_nonergodic.hazard.sampling_error.reseeding import Draws, scatter_and_shortfall
from tests.engine.datastore import jobs
from tests.engine.datastore.jobs import BACKBONE, OTHER, PRECISION, SITES, THIRD, weighted
from tests.helpers import ACTIVE, STABLE, our_branch, run_engine, run_stock, unavailable

TIED = "The tectonic regions take the same realization on every path."
pytestmark = pytest.mark.slow
with_labels = pytest.mark.skipif(engine_version.startswith("3.23"), reason="3.23 has no labels")


def one_region(branches):
    return {"Default": {ACTIVE: branches}}


def by_imt(folder):
    texts = [*jobs.table(folder), OTHER]
    return weighted(texts, [0.2, 0.3, 0.4, 0.1], sa=[0.5, 0, 0.1, 0.4])


#: For tests of the check against the engine, which passes any probabilities below 3e-7.
YEAR = jobs.BRIEF | {"investigation_time": 1}
ERGODIC_BY_IMT = weighted([BACKBONE, OTHER], [0.9, 0.1], sa=[0.6, 0.4])


@pytest.mark.parametrize(
    "case",
    [
        "logictree/case_39",
        "logictree/case_30",
        pytest.param("classical/case_06", marks=with_labels),
        "classical/case_49",
        "classical/case_50",
        "classical/case_55",
    ],
)
def test_the_engines_own_jobs(tmp_path, case):
    path = Path(qa_tests_data.__file__).parent / case / "job.ini"
    if not path.is_file():
        unavailable("the engine's test jobs are not installed")
    means = jobs.BRIEF if case.startswith("logictree") else {"use_rates": "true"}
    datastore = run_stock(path, individual_rlzs="true", export_dir=tmp_path, **means)
    found = read_hazard(datastore)
    # These curves reach probabilities near 1, where single precision gives the rate less well.
    years = found.calculations[0]["investigation_time"]
    for ours, name in ((found.rates, "hcurves-rlzs"), (found.mean[:, None], "hcurves-stats")):
        expected = -np.expm1(-years * jobs.engine_rates(datastore, name))
        np.testing.assert_allclose(
            -np.expm1(-years * ours), expected, rtol=2e-5, atol=1e-11 * years
        )


def mean_probability(calculation):
    """Return the mean probability in a year: the engine's, or that of a `Hazard`'s paths."""
    if isinstance(calculation, Path):
        return -np.expm1(-jobs.engine_rates(calculation)[:, 0])
    return (-np.expm1(-calculation.rates) * calculation.varying_weights[..., None]).sum(axis=1)


def test_each_imt_has_its_own_weights(tmp_path):
    curves, datastore = jobs.run(jobs.job(tmp_path, one_region(by_imt(tmp_path))))
    jobs.assert_engines_statistics(curves, datastore)
    ergodic = run_stock(jobs.job(tmp_path / "ergodic", one_region(ERGODIC_BY_IMT)))
    jobs.assert_is_mean_of(curves.ergodic, ergodic)
    found = read_hazard(tmp_path / "out")
    np.testing.assert_allclose(sorted(found.weights), [0.1, 0.2, 0.3, 0.4])
    np.testing.assert_allclose(sorted(found.varying_weights[0, :, 1]), [0, 0.1, 0.4, 0.5])
    assert any("Some paths have no weight for SA(1.0)" in note for note in found.notes)


def test_tied_regions_have_each_imts_weights(tmp_path):
    branches = weighted(jobs.table(tmp_path), [0.2, 0.3, 0.5], sa=[0.6, 0.3, 0.1])
    path = jobs.job(tmp_path, {"Default": {ACTIVE: branches, STABLE: branches}})
    curves, datastore = jobs.run(path)
    jobs.assert_engines_statistics(curves, datastore)
    plain = run_stock(path)
    found = read_hazard(plain)
    assert len(found.weights) == 3 and TIED in found.notes
    jobs.assert_is_mean_of(found.mean, plain)


def test_a_sampled_tree_has_only_its_default_weights(tmp_path):
    path = jobs.job(tmp_path, one_region(by_imt(tmp_path)), number_of_logic_tree_samples=13)
    jobs.assert_engines_statistics(*jobs.run(path))
    assert read_hazard(tmp_path / "out").varying_weights is None


def test_an_imt_without_any_weight_has_no_motions(tmp_path):
    if engine_version.startswith("3.26"):
        pytest.skip("3.26 refuses such a tree")
    branches = weighted(jobs.table(tmp_path), [0.2, 0.3, 0.5], sa=[0, 0, 0])
    jobs.assert_engines_statistics(*jobs.run(jobs.job(tmp_path, one_region(branches))))
    motions = pd.read_csv(tmp_path / "out" / "motions.csv").set_index("imt")
    assert motions.loc["SA(1)", ["mean", "ergodic", "fractile_50"]].isna().all(axis=None)
    assert "No path has any weight for SA(1.0)" in (tmp_path / "out" / "report.html").read_text()
    other = run_stock(jobs.job(tmp_path / "other", one_region(ERGODIC_BY_IMT)))
    with pytest.raises(InputError, match=r"gives SA\(1\) no weight"):
        write_report([tmp_path / "out", other], tmp_path / "both")


def test_nor_does_it_take_the_sums_of_a_region_that_gives_it_weight(tmp_path):
    if engine_version.startswith("3.26"):
        pytest.skip("3.26 refuses such a tree")
    path, options = tmp_path / "t.hdf5", TableOptions(3)
    weights = build_tables("site", SITES, jobs.IMTS, path, options, backbone=BACKBONE).weights
    ours = weighted([our_branch(k) for k in range(3)], weights, sa=weights)
    sets = {ACTIVE: ours, STABLE: weighted([OTHER], [1], sa=[0])}
    found = read_hazard(run_engine(jobs.job(tmp_path, {"Default": sets})))
    for rates in (found.mean, found.exact_mean, found.ergodic):
        assert rates[:, 0].any() and not rates[:, 1].any()


def test_a_branch_set_that_lists_no_imt_keeps_its_default_weights(tmp_path):
    def job(folder, active, **stable):
        sets = {ACTIVE: active, STABLE: weighted([OTHER, THIRD], [0.9, 0.1], **stable)}
        return jobs.job(folder, {"Default": sets}, **YEAR)

    listed = run_stock(job(tmp_path, by_imt(tmp_path), sa=[0.9, 0.1]))
    unlisted = run_stock(job(tmp_path, by_imt(tmp_path)))
    found = read_hazard(unlisted)
    np.testing.assert_allclose(mean_probability(found), mean_probability(listed), **PRECISION)
    engine_errs = not np.allclose(mean_probability(unlisted), mean_probability(listed), rtol=1e-3)
    assert any("a weight of 1" in note for note in found.notes) == engine_errs
    assert (found.engine_mean is None) == engine_errs
    ergodic = read_hazard(run_stock(job(tmp_path / "ergodic", ERGODIC_BY_IMT, sa=[0.9, 0.1])))
    np.testing.assert_allclose(ergodic_rates(found), ergodic.mean, **PRECISION)


def test_a_collapsed_set_has_its_default_weights_in_the_ergodic_curves_too(tmp_path):
    path = jobs.job(tmp_path, one_region(by_imt(tmp_path)), collapse_gsim_logic_tree="bs0")
    ergodic = jobs.job(
        tmp_path / "ergodic", one_region(ERGODIC_BY_IMT), collapse_gsim_logic_tree="bs0"
    )
    jobs.assert_is_mean_of(jobs.run(path)[0].ergodic, run_stock(ergodic))


def test_the_check_tells_one_imts_weights_from_anothers(tmp_path):
    original = run_stock(jobs.job(tmp_path, one_region(ERGODIC_BY_IMT), **YEAR))
    datastore = shutil.copy(original, tmp_path)
    assert read_hazard(datastore).engine_mean is not None
    branches = weighted([BACKBONE, OTHER], [0.9, 0.1])
    default = run_stock(jobs.job(tmp_path, one_region(branches), **YEAR))
    with h5py.File(datastore, "r+") as ours, h5py.File(default, "r") as theirs:
        ours["hcurves-stats"][:] = theirs["hcurves-stats"][:]
    with pytest.raises(InputError, match="disagree with the engine's own mean"):
        read_hazard(datastore)


def labelled(folder):
    """Each table covers only its label's sites, and they hold 3 and 2 of the 3 branches."""
    soft = [*jobs.table(folder, "soft.hdf5", 2, 0.4, SITES[1:2], THIRD), OTHER]
    return {
        "Default": {ACTIVE: weighted(jobs.table(folder, sites=SITES[::2]), [0.2, 0.3, 0.5])},
        "Soft": {ACTIVE: weighted(soft, [0.1, 0.6, 0.3], sa=[0.25, 0.2, 0.55])},
    }


ERGODIC_LABELLED = {
    "Default": {ACTIVE: weighted([BACKBONE, OTHER], [1 - 1e-12, 1e-12])},
    "Soft": {ACTIVE: weighted([THIRD, OTHER], [0.7, 0.3], sa=[0.45, 0.55])},
}
LABELS = (0, 1, 0)


@with_labels
@pytest.mark.parametrize("amplified", [False, True])
def test_each_site_has_its_labels_tree(tmp_path, amplified):
    def job(folder, trees):
        return jobs.job(folder, trees, LABELS, **jobs.convolution(folder) if amplified else {})

    curves, datastore = jobs.run(job(tmp_path, labelled(tmp_path)))
    jobs.assert_engines_statistics(curves, datastore)
    jobs.assert_is_mean_of(curves.ergodic, run_stock(job(tmp_path / "ergodic", ERGODIC_LABELLED)))
    assert curves.groupby("site_index").site_label.first().tolist() == [
        "Default",
        "Soft",
        "Default",
    ]
    found = read_hazard(tmp_path / "out")
    assert [table_file.name for table_file in found.tables] == ["t.hdf5", "soft.hdf5"]
    assert found.site_paths.table.tolist() == [[0, 0, 0], [1, 1, -1], [0, 0, 0]]
    write_report(tmp_path / "out", tmp_path / "again")
    for name in ("report.html", "motions.csv", "curves.csv"):
        assert (tmp_path / "again" / name).read_bytes() == (tmp_path / "out" / name).read_bytes()


@with_labels
def test_other_gsims_join_the_stored_backbone_rates_with_their_own_weights(tmp_path):
    datastore = shutil.copy(run_stock(jobs.job(tmp_path, labelled(tmp_path), LABELS)), tmp_path)
    ergodic = run_stock(
        jobs.job(tmp_path / "ergodic", ERGODIC_LABELLED, LABELS, individual_rlzs="true")
    )
    backbones = jobs.engine_rates(ergodic, "hcurves-rlzs")[:, 0]
    weights = np.array([[1, 1], [0.7, 0.45], [1, 1]])
    with h5py.File(datastore, "r+") as file:
        file[ERGODIC_RATES] = (backbones * weights[..., None]).reshape(len(SITES), -1)
    jobs.assert_is_mean_of(read_hazard(datastore).ergodic, ergodic)


@with_labels
@pytest.mark.parametrize("alike", [True, False])
def test_labels_are_tied_together_or_not_at_all(tmp_path, alike):
    default = weighted(jobs.table(tmp_path), [0.2, 0.3, 0.5])
    soft = weighted(jobs.table(tmp_path, "soft.hdf5", shift=0.4), [0.6, 0.3, 0.1])
    trees = {
        "Default": {ACTIVE: default, STABLE: default},
        "Soft": {ACTIVE: soft, STABLE: soft if alike else soft[::-1]},
    }
    path = jobs.job(tmp_path, trees, LABELS)
    curves, datastore = jobs.run(path, fast=False)
    jobs.assert_engines_statistics(curves, datastore)
    backbone = {"Default": {region: [(BACKBONE, 1)] for region in (ACTIVE, STABLE)}}
    jobs.assert_is_mean_of(
        curves.ergodic, run_stock(jobs.job(tmp_path / "ergodic", backbone, LABELS))
    )
    write_report(plain := run_stock(path), tmp_path / "plain", ergodic=False)
    jobs.assert_engines_statistics(pd.read_csv(tmp_path / "plain" / "curves.csv"), datastore)
    notes = read_hazard(plain).notes
    assert (TIED in notes) == alike != any("could not be tied" in note for note in notes)


@with_labels
@pytest.mark.parametrize("method", ["early_weights", "late_weights"])
def test_sampled_labels(tmp_path, method):
    sampling = {"number_of_logic_tree_samples": 13, "sampling_method": method}
    path = jobs.job(tmp_path, labelled(tmp_path), LABELS, **sampling)
    jobs.assert_engines_statistics(*jobs.run(path, fast=False))
    page = (tmp_path / "out" / "report.html").read_text()
    assert ("those of Soft were not used" in page) == (method == "early_weights")
    assert "no ergodic comparison: the tree is sampled" in page


@with_labels
def test_labels_that_the_engine_swaps_are_refused(tmp_path):
    gsims = {"Default": BACKBONE, "Soft": OTHER, "Hard": THIRD}
    trees = {label: {ACTIVE: [(gsim, 1)]} for label, gsim in gsims.items()}
    swapped = run_stock(jobs.job(tmp_path, trees, (0, 1, 2), site_labels='{"Soft": 2, "Hard": 1}'))
    in_order = run_stock(jobs.job(tmp_path, trees, (0, 1, 2)))
    np.testing.assert_array_equal(jobs.engine_rates(swapped), jobs.engine_rates(in_order))
    with pytest.raises(InputError, match="Number them from 1 in the order written"):
        read_hazard(swapped)


@with_labels
def test_combined_calculations_keep_their_own_weights(tmp_path):
    first = run_stock(
        jobs.job(tmp_path, one_region(weighted(jobs.table(tmp_path), [0.5, 0.3, 0.2])), LABELS)
    )
    second = run_stock(jobs.job(tmp_path / "b", labelled(tmp_path / "b"), LABELS))
    write_report([first, second], tmp_path / "out", weights=[0.25, 0.75], ergodic=False)
    expected = 0.25 * jobs.engine_rates(first)[:, 0] + 0.75 * jobs.engine_rates(second)[:, 0]
    curves = pd.read_csv(tmp_path / "out" / "curves.csv")
    np.testing.assert_allclose(curves["mean"], expected.ravel(), **PRECISION)


@with_labels
def test_the_sampling_error_is_that_of_each_labels_and_imts_weights(tmp_path):
    even, uneven = np.full(12, 1 / 12), np.r_[0, np.arange(1, 12)] / 66
    trees = {
        "Default": {ACTIVE: weighted(jobs.table(tmp_path, realizations=12), even, sa=uneven)},
        "Soft": {ACTIVE: weighted(jobs.table(tmp_path, "soft.hdf5", 12, 0.4), uneven[::-1])},
    }
    datastore = run_stock(jobs.job(tmp_path, trees, LABELS, individual_rlzs="true"))
    hazard, rates = read_hazard(datastore), jobs.engine_rates(datastore, "hcurves-rlzs")
    means = motions(hazard.levels, hazard.mean, 1e-4)
    found = sampling_errors(hazard, means[..., None]).sd[..., 0]
    weights = np.array([[even, uneven], [uneven[::-1]] * 2, [even, uneven]])
    for site, imt in np.ndindex(means.shape):  # each alone, from the engine's curves
        levels, own = hazard.levels[imt], weights[site, imt]
        draws = Draws(CurveFamily.extended(levels, rates[site, own > 0, imt]), own[own > 0])
        nothing = CurveFamily.extended(levels, np.zeros((1, len(levels))))
        expected, _ = scatter_and_shortfall([draws], nothing, means[site, imt], 500)
        assert found[site, imt] == pytest.approx(expected, rel=1e-3)


@with_labels
def test_the_shares_follow_each_labels_table_and_each_imts_weights(tmp_path):
    """A site and an IMT have the shares of a job that has only their tree and weights."""
    imts, levels = ["EAS(1)", "EAS(5)"], '{"EAS(1)": L, "EAS(5)": L}'
    settings = {"intensity_measure_types_and_levels": levels.replace("L", "logscale(1e-4, 1, 20)")}
    for name, seed in (("t", 1), ("soft", 2)):
        build_tables(
            "france",
            SITES,
            imts,
            tmp_path / f"{name}.hdf5",
            TableOptions(realizations=4, seed=seed),
        )

    def sets(table, share, at_5_hz):
        ours = [our_branch(k, f"{table}.hdf5") for k in range(4)]
        stable = [(text, share / 4, {"EAS(5.0)": at_5_hz / 4}) for text in ours]
        stable.append(("SungAbrahamson2020", 1 - share, {"EAS(5.0)": 1 - at_5_hz}))
        return {ACTIVE: [(text, 0.25, {"EAS(5.0)": 0.25}) for text in ours], STABLE: stable}

    def shares(trees):
        jobs.run(jobs.job(tmp_path, trees, LABELS, **settings))
        return pd.read_csv(tmp_path / "out" / "spread.csv").set_index(["site_index", "imt"])

    found = shares({"Default": sets("t", 0.9, 0.1), "Soft": sets("soft", 0.5, 0.5)})
    assert len(found) == 6 and set(found.weights) == {"hazard"}
    for table, share, rows in (
        ("t", 0.9, [(0, "EAS(1)"), (2, "EAS(1)")]),
        ("t", 0.1, [(0, "EAS(5)"), (2, "EAS(5)")]),
        ("soft", 0.5, [(1, "EAS(1)"), (1, "EAS(5)")]),
    ):
        expected = shares({"Default": sets(table, share, share)})
        pd.testing.assert_frame_equal(found.loc[rows], expected.loc[rows], rtol=1e-4)


def test_a_report_reads_the_stored_tree_once(tmp_path, monkeypatch):
    datastore = run_stock(jobs.job(tmp_path, one_region(by_imt(tmp_path))))
    read, trees = GsimLogicTree.__fromh5__, []

    def counted(tree, *arguments):
        trees.append(tree)
        read(tree, *arguments)

    monkeypatch.setattr(GsimLogicTree, "__fromh5__", counted)
    write_report(datastore, tmp_path / "out", ergodic=False)
    assert len(trees) == 1


@with_labels
@pytest.mark.parametrize("of_default", [BACKBONE, "AmeriEtAl2017Repi"])
def test_a_sites_ruptures_take_the_backbone_of_its_own_label(tmp_path, of_default):
    """The engine stores no Repi for the ruptures of a label whose backbone does not read it."""
    (branch,) = jobs.table(tmp_path, realizations=1)
    trees = {
        label: {ACTIVE: [(f"{branch}\n[NonErgodicGMPE.gmpe.{backbone}]", 1)]}
        for label, backbone in {"Default": of_default, "Soft": OTHER}.items()
    }
    jobs.run(jobs.job(tmp_path, trees, LABELS))
    (sample,) = read_hazard(tmp_path / "out").ruptures.values()
    for site, backbone in enumerate([of_default, OTHER, of_default]):
        rows = sample[sample.sids == site]
        median, *sds = np.zeros((4, 1, len(rows)))
        valid.gsim(backbone).compute(rows.to_records(), [PGA()], median, *sds)
        assert len(rows) > 0
        np.testing.assert_allclose(rows.ln_median_0, median[0], atol=1e-3)
