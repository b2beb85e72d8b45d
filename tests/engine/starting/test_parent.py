"""A job never runs without the tables that it names, although a child takes its parent's tree."""

import shutil
from pathlib import Path

import h5py
import pytest

from oq_nonergodic import InputError, logic_tree, read_hazard
from oq_nonergodic.engine import patches
from oq_nonergodic.engine.jobs import run_notices
from oq_nonergodic.engine.jobs.running import prepare_database
from tests.engine.simulations.jobs import (
    BACKBONE,
    FIELDS,
    SCENARIO,
    SCENARIO_RISK,
    risk_job,
    simulation,
    stored_pga,
    write_stations,
)
from tests.helpers import (
    ACTIVE,
    STABLE,
    command,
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

FRENCH = "SungAbrahamson2020"
OURS = [(our_branch(0), 0.5), (our_branch(1), 0.5)]
PRECLASSICAL = {"calculation_mode": "preclassical"}
MIXTURE = "mixture_model = {factors = [0.8, 1.2], weights = [0.5, 0.5]}"
ENGINE = patches.engine_version()[:4]
takes_a_file_as_parent = pytest.mark.skipif(ENGINE == "3.23", reason="it takes only a number")


def doubled(realization):
    return (
        '[ModifiableGMPE]\ngmpe.NonErgodicGMPE = {adjustment_file = "t.hdf5", realization = '
        f"{realization}}}\nset_scale_median_scalar.scaling_factor = 2"
    )


def number(path):
    return int(path.stem.removeprefix("calc_"))


def job_with(folder, active, stable=((FRENCH, 1),), function=ramp):
    job = write_job(folder, {ACTIVE: ["point"], STABLE: ["simple"]})
    make_table(folder / "t.hdf5", function, 2)
    write_tree(folder, {ACTIVE: list(active), STABLE: list(stable)})
    return job


@pytest.fixture(scope="module")
def parents(tmp_path_factory):
    return {
        name: number(run_plain(job_with(tmp_path_factory.mktemp(name), branches), **PRECLASSICAL))
        for name, branches in (("ergodic", [(FRENCH, 1)]), ("ours", OURS))
    }


@pytest.mark.parametrize("run", [run_plain, run_stock, run_engine])
def test_an_ergodic_parent_is_refused(tmp_path, parents, run):
    with pytest.raises(InputError, match="would ignore them.*which is ergodic.*preclassical"):
        run(job_with(tmp_path, OURS), hazard_calculation_id=parents["ergodic"])


@pytest.mark.parametrize(
    "unlike",
    [
        {"active": OURS, "function": lambda *_: 1},
        {"active": [(our_branch(0), 1)]},
        {"active": [(our_branch(0), 0.9), (our_branch(1), 0.1)]},
        {"active": [(our_branch("marginal"), 1)]},
        {"active": [(f"{text}\ngmpe.BaylessAbrahamson2018 = {{}}", w) for text, w in OURS]},
        {"active": OURS, "stable": OURS},
        {"active": [(f"{text}\n{MIXTURE}", weight) for text, weight in OURS]},
        {"active": [(doubled(number), 0.5) for number in (0, 1)]},
    ],
)
def test_a_parent_with_other_branches_is_refused(tmp_path, parents, unlike):
    with pytest.raises(InputError, match="has other tables, realizations, backbones or weights"):
        run_plain(job_with(tmp_path, **unlike), hc=parents["ours"])


def test_the_same_branches_in_another_folder_are_accepted(tmp_path, parents):
    job = job_with(tmp_path, [(our_branch("all"), 1)])
    child, alone = (read_hazard(run_plain(job, hc=hc)).rates for hc in (parents["ours"], None))
    assert largest_difference(child, alone) < 1e-4


@pytest.mark.parametrize("text", [doubled('"all"'), f"{our_branch('all')}\n{MIXTURE}"])
def test_the_same_wrapper_or_mixture_is_accepted(tmp_path, text):
    parent = run_plain(job_with(tmp_path / "parent", [(text, 1)]), **PRECLASSICAL)
    child = run_plain(job_with(tmp_path / "child", [(text, 1)]), hc=number(parent))
    assert len(read_hazard(child).weights) == 2


def test_a_risk_job_needs_no_file_of_a_parent_with_one_gsim(tmp_path):
    """The loss ratio is half the PGA, and each of the two assets is worth 1,000."""
    branch = {"gsim": our_branch(0).replace("\n", "\n  "), "truncation_level": 0}
    parent = run_plain(simulation(tmp_path / "hazard", SCENARIO, 2, **branch))
    shutil.rmtree(tmp_path / "hazard")
    child = run_plain(risk_job(tmp_path, **SCENARIO_RISK), hc=number(parent))
    with h5py.File(parent) as fields, h5py.File(child) as losses:
        has_asset = fields["sitecol/lon"][:] > 5.5
        pga = stored_pga(fields)[has_asset[fields["gmf_data/sid"][:]]]
        assert losses["aggrisk/loss"][:].sum() == pytest.approx(500 * pga.sum(), rel=1e-4)


@pytest.mark.slow
def test_the_child_of_conditioned_fields_states_the_prior_weights_too(tmp_path):
    parent = run_plain(simulation(tmp_path, SCENARIO | write_stations(tmp_path, "PGA"), 2))
    with h5py.File(run_plain(risk_job(tmp_path, **SCENARIO_RISK), hc=number(parent))) as file:
        assert "keeps its prior weight" in " ".join(run_notices.recorded(file))


def test_a_missing_table_is_not_passed_over(tmp_path, parents):
    job = write_job(tmp_path, gsim=our_branch(0, "lost.hdf5").replace("\n", "\n  "))
    with pytest.raises(InputError, match="lost.hdf5"):
        run_plain(job, hc=parents["ergodic"])


def test_an_ergodic_child_is_told_that_it_inherits_a_model(tmp_path, parents):
    with h5py.File(run_plain(job_with(tmp_path, [(FRENCH, 1)]), hc=parents["ours"])) as file:
        assert f"non-ergodic in {ACTIVE}, although" in " ".join(run_notices.recorded(file))


def test_fields_are_not_simulated_on_the_ruptures_of_an_ergodic_parent(tmp_path):
    settings = FIELDS | {"calculation_mode": "event_based", "ses_per_logic_tree_path": 5000}
    job = simulation(tmp_path, settings, 2)
    write_tree(tmp_path, {ACTIVE: [(BACKBONE, 1)]})
    ruptures = run_plain(job, ground_motion_fields="false")
    logic_tree(tmp_path / "t.hdf5", tmp_path / "tree.xml")
    with pytest.raises(InputError, match="which is ergodic"):
        run_plain(job, hc=number(ruptures))


def test_fields_from_a_file_do_not_pass_for_the_tables(tmp_path):
    (tmp_path / "fields.csv").write_text("event_id,site_id,gmv_PGA\n0,0,0.1\n")
    (tmp_path / "sites.csv").write_text("site_id,lon,lat\n0,5.7664,43.6748\n")
    job = simulation(
        tmp_path, SCENARIO, 2, gmfs_file="fields.csv", sites=None, sites_csv="sites.csv"
    )
    with pytest.raises(InputError, match="takes its hazard from its gmfs_file"):
        run_plain(job)


@pytest.mark.slow
def test_oq_engine_does_not_chain_a_job_to_an_ergodic_one(tmp_path):
    jobs = job_with(tmp_path / "a", [(FRENCH, 1)]), job_with(tmp_path / "b", OURS)
    done = command("oq", "engine", "--run", *jobs, cwd=tmp_path, check=False)
    assert done.returncode and "which is ergodic" in done.stderr


@pytest.mark.parametrize("branches", [[(FRENCH, 1)], OURS], ids=["ergodic", "ours"])
@pytest.mark.parametrize("missing", ["number", "file", "grandparent"])
def test_a_missing_parent_is_the_engines_error_and_stops_no_later_job(tmp_path, missing, branches):
    job = job_with(tmp_path / "orphan", branches)
    if missing == "grandparent":
        grandparent = run_plain(job, **PRECLASSICAL)
        parent = number(run_plain(job, hc=number(grandparent)))
        grandparent.unlink()
    else:
        parent = {"number": 987_654, "file": "no_such_calc.hdf5"}[missing]
    with pytest.raises((Exception, SystemExit)) as caught:  # its class depends on the engine
        run_plain(job, hc=parent)
    assert not isinstance(caught.value, InputError)
    assert run_plain(job_with(tmp_path / "later", OURS), **PRECLASSICAL).exists()


@takes_a_file_as_parent
def test_a_program_that_runs_a_calculator_itself_stops_no_later_job(tmp_path):
    from openquake.calculators import base
    from openquake.commonlib import logs

    prepare_database()
    log = logs.init(str(job_with(tmp_path / "orphan", [(FRENCH, 1)])), log_level="error")
    oq = log.get_oqparam()
    oq.hazard_calculation_id = "no_such_calc.hdf5"
    base.calculators(oq, log.calc_id).datastore.close()
    assert run_plain(job_with(tmp_path / "later", OURS), **PRECLASSICAL).exists()


@takes_a_file_as_parent
def test_the_parent_that_is_checked_is_the_one_that_the_engine_reads(tmp_path, monkeypatch):
    """Engine 3.25 looks for a relative path in the working folder, and 3.26 in the job's."""
    job, ergodic = job_with(tmp_path / "job", OURS), job_with(tmp_path / "other", [(FRENCH, 1)])
    here, beside = tmp_path / "parent.hdf5", job.with_name("parent.hdf5")
    read, ignored = (here, beside) if ENGINE == "3.25" else (beside, here)
    our_parent, ergodic_parent = (run_plain(one, **PRECLASSICAL) for one in (job, ergodic))
    monkeypatch.chdir(tmp_path)

    shutil.copy(ergodic_parent, read)
    shutil.copy(our_parent, ignored)
    with pytest.raises(InputError, match="which is ergodic"):
        run_plain(job, hc="parent.hdf5")

    shutil.copy(our_parent, read)
    shutil.copy(ergodic_parent, ignored)
    child, alone = run_plain(job, hc="parent.hdf5"), read_hazard(run_plain(job)).rates
    monkeypatch.chdir(ergodic.parent)
    assert largest_difference(read_hazard(child).rates, alone) < 1e-5


@pytest.mark.parametrize("by", ["number", pytest.param("path", marks=takes_a_file_as_parent)])
def test_a_report_takes_no_parent_with_the_same_sources_and_other_branches(tmp_path, by):
    job, archive = job_with(tmp_path / "job", OURS), tmp_path / "archive"
    parent = run_plain(job, **PRECLASSICAL)
    if by == "path":
        parent = Path(shutil.copy(parent, tmp_path / "parent.hdf5"))
    archive.mkdir()
    child = shutil.copy(run_plain(job, hc=str(parent) if by == "path" else number(parent)), archive)
    swapped = run_plain(job_with(tmp_path / "swapped", OURS[::-1]), **PRECLASSICAL)
    true_parent = parent.read_bytes()

    shutil.copy(swapped, parent)
    with pytest.raises(InputError, match="not its parent"):
        read_hazard(child)
    (archive / parent.name).write_bytes(true_parent)
    assert list(read_hazard(child).realization) == [0, 1]


@pytest.mark.skipif(ENGINE != "3.23", reason="only engine 3.23 takes the trees of such a file")
def test_the_trees_in_a_file_of_ruptures_do_not_pass_for_the_tables(tmp_path):
    h5py.File(tmp_path / "ses.hdf5", "w").close()
    job = simulation(tmp_path, SCENARIO, 2, rupture_model_file="ses.hdf5")
    with pytest.raises(InputError, match="the logic trees in its rupture_model_file"):
        run_plain(job)
