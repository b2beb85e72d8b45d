"""What a simulation is refused for, or warned of, by `convert` and under plain `oq`."""

from dataclasses import replace

import h5py
import pytest

from oq_nonergodic import InputError, TableOptions, convert, read_table
from oq_nonergodic.engine.jobs import run_notices
from oq_nonergodic.tables.storage import write_table
from oq_nonergodic.workflows.tables.job_tables import JobTables
from tests.engine.simulations.jobs import (
    BACKBONE,
    FIELDS,
    RISK,
    SCENARIO,
    SCENARIO_RISK,
    risk_job,
    simulation,
    write_inputs,
    write_stations,
)
from tests.helpers import ACTIVE, STABLE, our_branch, run_plain, write_job, write_tree

EVENT_BASED = FIELDS | {"calculation_mode": "event_based", "minimum_intensity": 1e-3}
FEW = TableOptions(realizations=4, spacing=0.5)


def scaled(count):
    text = f"[ModifiableGMPE]\ngmpe.{BACKBONE} = {{}}\nset_scale_median_scalar.scaling_factor = "
    return [(f"{text}{1 + number / 100}", 1 / count) for number in range(count)]


def ergodic(folder, settings):
    write_inputs(folder)
    write_tree(folder, {ACTIVE: [(BACKBONE, 1)]})
    return write_job(folder, ["point"], **settings)


def warnings_of(path):
    with h5py.File(path) as file:
        return " ".join(run_notices.recorded(file))


def test_paths_past_16_bits_are_refused_by_convert_and_by_plain_oq(tmp_path, monkeypatch):
    regions = {ACTIVE: ["point"], "Subduction": ["simple"], "Volcanic": ["complex"]}
    simulation(tmp_path, EVENT_BASED, 100)
    job = write_job(tmp_path, regions, max_potential_paths=10**5, **EVENT_BASED)
    others = {"Subduction": scaled(32), "Volcanic": scaled(32)}
    write_tree(tmp_path, {ACTIVE: [(our_branch("all"), 1)], **others})
    with pytest.raises(InputError, match="102,400 logic-tree paths.*number_of_logic_tree_samples"):
        run_plain(job)
    write_tree(tmp_path, {ACTIVE: [(BACKBONE, 1)], **others})
    monkeypatch.delattr(JobTables, "build")  # no table is begun
    with pytest.raises(InputError, match="102,400 logic-tree paths.*realizations=64. or fewer"):
        convert(job, "france", tmp_path / "out")


@pytest.mark.parametrize(
    ("backbones", "realizations", "changes", "message"),
    [
        (2, 20_000, {}, "80,000 pairs of a branch"),
        (1, 7000, {"number_of_logic_tree_samples": 5}, "70,000 logic-tree samples"),
        (
            1,
            20_000,
            {
                "source_model_logic_tree_file": "two.xml",
                "max_sites_disagg": 1,
                "sites": "5.7 43.6, 5.8 43.7",
            },
            "80,000 pairs of a branch",
        ),
    ],
)
def test_convert_checks_the_engines_limits_before_any_table(
    tmp_path, monkeypatch, backbones, realizations, changes, message
):
    levels = {"intensity_measure_types_and_levels": '{"PGA": [0.1]}'}
    write_job(tmp_path, {ACTIVE: ["area"], STABLE: ["complex"]})
    (tmp_path / "sources.xml").rename(tmp_path / "others.xml")
    job = write_job(tmp_path, {ACTIVE: ["point"], STABLE: ["simple"]}, **levels, **changes)
    tree = (tmp_path / "sources_tree.xml").read_text().replace(">1<", ">0.5<")
    first = tree[tree.index("<logicTreeBranch ") : tree.index("</logicTreeBranchSet>")]
    second = first.replace('"b"', '"c"').replace("sources.xml", "others.xml")
    (tmp_path / "two.xml").write_text(tree.replace(first, first + second))
    write_tree(tmp_path, dict.fromkeys((ACTIVE, STABLE), scaled(backbones)))
    monkeypatch.delattr(JobTables, "build")
    with pytest.raises(InputError, match=message):
        convert(job, "france", tmp_path / "out", TableOptions(realizations))


def test_the_marginal_branch_is_not_conditioned(tmp_path):
    settings = SCENARIO | write_stations(tmp_path, "PGA")
    with pytest.raises(InputError, match="cannot be conditioned on stations"):
        run_plain(simulation(tmp_path, settings, marginal=True))
    with pytest.raises(InputError, match="cannot be conditioned on stations"):
        convert(ergodic(tmp_path, settings), "france", tmp_path / "out", marginal=True)


@pytest.mark.slow
def test_a_station_files_other_imts_are_in_the_table_and_the_prior_weights_are_stated(tmp_path):
    settings = SCENARIO | write_stations(tmp_path, "PGA", "SA(0.3)", "PGV")
    job = ergodic(tmp_path, settings | {"intensity_measure_types": "PGA"})
    converted = convert(job, "france", tmp_path / "out", FEW)
    assert read_table(converted.with_name("table_france.hdf5")).imts == ("PGA", "SA(0.3)")
    record = converted.with_name("conversion.txt")
    assert "keeps its prior weight" in record.read_text() and "--marginal" not in record.read_text()
    record.unlink()
    assert "keeps its prior weight" in warnings_of(run_plain(converted))

    write_stations(tmp_path, "PGA", "SA(20.0)")
    with pytest.raises(InputError, match=r"need SA\(20.0\) too.*remove its columns"):
        convert(job, "france", tmp_path / "other", FEW)


def test_nine_branches_are_refused_for_losses_and_warned_of_in_fields(tmp_path):
    job = simulation(tmp_path, SCENARIO, 9)
    table = read_table(tmp_path / "t.hdf5")
    variance = table.values.var(axis=-1)[..., None] + 0.01
    moments = {"mean": table.values.mean(axis=-1), "covariance": variance}
    write_table(replace(table, remainder_in_sigma=True, **moments), tmp_path / "t.hdf5")
    fields = run_plain(job)
    assert "do not use them for losses" in warnings_of(fields)
    with pytest.raises(InputError, match="leave out --nine-branches"):
        run_plain(risk_job(tmp_path, **SCENARIO_RISK), hc=int(fields.stem.removeprefix("calc_")))
    with pytest.raises(InputError, match="leave out TableOptions.nine_branches=True"):
        convert(
            ergodic(tmp_path, RISK), "france", tmp_path / "out", TableOptions(nine_branches=True)
        )


def test_an_average_of_realizations_is_refused(tmp_path):
    job = simulation(tmp_path, SCENARIO, 4, collapse_gsim_logic_tree="bs0")
    with pytest.raises(InputError, match="averages several realizations"):
        run_plain(job)


def test_a_marginal_branch_of_few_realizations_is_warned_of(tmp_path):
    assert "only 4 realizations" in warnings_of(run_plain(simulation(tmp_path, SCENARIO, 4, True)))
    assert not warnings_of(run_plain(simulation(tmp_path, SCENARIO, 30, True)))


@pytest.mark.slow
def test_convert_warns_of_the_engines_mean_loss_curve(tmp_path):
    converted = convert(ergodic(tmp_path / "original", RISK), "france", tmp_path / "out", FEW)
    assert "Use the output mean_loss_curves" in converted.with_name("conversion.txt").read_text()
