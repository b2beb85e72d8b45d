"""`convert`: what it changes, what it leaves, and what it refuses."""

import shutil
import zipfile

import numpy as np
import pytest

import oq_nonergodic
from oq_nonergodic import InputError, TableOptions, convert, read_hazard, read_table
from oq_nonergodic.cli import main
from oq_nonergodic.engine.converting.ini import settings_in
from tests.engine_jobs.compare import installed_jobs
from tests.helpers import (
    ACTIVE,
    SITE_1,
    STABLE,
    largest_difference,
    run_plain,
    run_stock,
    write_job,
    write_tree,
)

SLAB, FRENCH = "Subduction IntraSlab", "SungAbrahamson2020"
LONE_SOURCE_MODEL = {"source_model_logic_tree_file": None, "source_model_file": "sources.xml"}
FEW = TableOptions(realizations=4, spacing=0.5)
PSA = {"intensity_measure_types_and_levels": '{"PGA": logscale(1e-3, 2, 12)}'}


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def french_job(folder, sources=("point",), **changes):
    regions = sources if isinstance(sources, dict) else [ACTIVE]
    job = write_job(folder, sources, **changes)
    write_tree(folder, {region: [(FRENCH, 1)] for region in regions})
    return job


@pytest.mark.slow
def test_it_equals_a_table_and_tree_made_by_hand_and_leaves_the_slab_and_the_original(tmp_path):
    sources = {ACTIVE: ["point"], STABLE: ["simple"], SLAB: ["complex"]}
    job = french_job(tmp_path / "original", sources, pointsource_distance=200)
    before = files(job.parent)
    converted = convert(job, "france", tmp_path / "out", FEW)
    assert files(job.parent) == before
    shutil.rmtree(job.parent)
    found = read_hazard(run_plain(converted))

    folder, options = tmp_path / "hand", TableOptions(4, spacing=0.5, max_distance=120)
    crust = write_job(folder, ["point", "simple"], pointsource_distance=200)
    oq_nonergodic.build_tables("france", [SITE_1], "EAS(5)", folder / "t.hdf5", options)
    oq_nonergodic.logic_tree(folder / "t.hdf5", folder / "tree.xml")
    expected = read_hazard(run_stock(crust)).rates
    expected = expected + read_hazard(run_stock(write_job(folder, ["complex"], gsim=FRENCH))).rates
    assert largest_difference(found.rates, expected) < 1e-3
    ergodic = read_hazard(run_plain(converted.with_name("job_ergodic.ini")))
    assert largest_difference(found.ergodic, ergodic.mean) < 1e-3
    assert f"{SLAB}: left as it is" in converted.with_name("conversion.txt").read_text()


@pytest.mark.parametrize(
    ("region", "gsim", "is_crustal"),
    [
        ("Shallow Default", "BooreEtAl2014", True),
        ("Craton", "BooreEtAl2014", True),
        ("Non-Subduction Deep", "BooreEtAl2014", False),
        ("Volcanic Shallow", "BooreEtAl2014", False),
        ("Non-Subduction Shallow Crust", "BooreEtAl2014", True),
        ("Shallow Inter", "ZhaoEtAl2006SInter", False),
        ("Type A", "BooreEtAl2014", True),
        ("Type B", "ZhaoEtAl2006SSlab", False),
    ],
)
def test_regions_are_told_by_name_and_else_by_their_gsims(tmp_path, region, gsim, is_crustal):
    from oq_nonergodic.engine.converting.ergodic_job import read_ergodic_job
    from oq_nonergodic.engine.converting.regions import shallow_crustal

    job = write_job(tmp_path, {region: ["point"]}, **PSA)
    write_tree(tmp_path, {region: [(gsim, 1)], "Shallow but empty": [(gsim, 1)]})
    assert shallow_crustal(read_ergodic_job(job)) == ([region] if is_crustal else [])


@pytest.mark.slow
def test_the_command_takes_a_model_for_each_region_and_prints_what_changed(tmp_path, capsys):
    sources = {ACTIVE: ["point"], STABLE: ["simple"], SLAB: ["complex"]}
    job = french_job(tmp_path / "original", sources, ps_grid_spacing=50)
    models = ["--model", "null", "--trt", SLAB.lower(), "--model", f"{ACTIVE}=france"]
    options = ["--realizations", "4", "--spacing", "0.5", "-o", str(tmp_path / "out")]
    assert main(["convert", str(job), *models, *options]) == 0
    printed, written = capsys.readouterr().out, settings_in((tmp_path / "out/job.ini").read_text())
    assert f"{ACTIVE}: 1 backbone, with 4 realizations" in printed
    assert f"{STABLE}: left as it is" in printed and "1 realization of table_null" in printed
    assert "ps_grid_spacing is removed (was 50): it moves ruptures" in printed
    assert "ps_grid_spacing" not in written
    assert written["pointsource_distance"] == repr({"default": 40.0, ACTIVE: 150.0})
    assert len(read_hazard(run_plain(tmp_path / "out/job.ini")).weights) == 4


@pytest.mark.parametrize(
    ("model", "keywords", "changes", "expected"),
    [
        ("france", {}, {"number_of_logic_tree_samples": 5}, {"number_of_logic_tree_samples": "40"}),
        (
            "france",
            {},
            {"number_of_logic_tree_samples": 41},
            {"number_of_logic_tree_samples": "44"},
        ),
        ("france", {}, {"max_potential_paths": 3}, {"max_potential_paths": "4"}),
        ("france", {}, {"collapse_gsim_logic_tree": "bs0"}, {"collapse_gsim_logic_tree": None}),
        ("france", {"marginal": True}, {"number_of_logic_tree_samples": 5}, {}),
        ("france", {"keep_settings": True}, {"ps_grid_spacing": 50}, {}),
        ("france", {}, {"mean": "false"}, {"mean": "true"}),
        (
            "france",
            {},
            {"pointsource_distance": "{'default': [(5, 40), (7, 200)]}"},
            {"pointsource_distance": "150"},
        ),
        ("null", {}, {"ps_grid_spacing": 50, "number_of_logic_tree_samples": 5}, {}),
    ],
)
def test_settings_change_only_where_they_must(tmp_path, model, keywords, changes, expected):
    job = french_job(tmp_path / "original", **{"pointsource_distance": 150} | changes)
    before = settings_in(job.read_text())
    after = settings_in(convert(job, model, tmp_path / "out", FEW, **keywords).read_text())
    differing = {k: after.get(k) for k in {*before, *after} if after.get(k) != before.get(k)}
    assert differing == {"gsim_logic_tree_file": "gmpe_logic_tree_nonergodic.xml", **expected}


def test_gsim_in_job_ini_becomes_a_tree_for_several_regions(tmp_path):
    job = write_job(tmp_path / "original", {ACTIVE: ["point"], SLAB: ["complex"]}, gsim=FRENCH)
    converted = convert(job, "null", tmp_path / "out", regions=ACTIVE)
    assert "gsim" not in settings_in(converted.read_text())
    one_region = write_job(tmp_path / "original", ["point", "complex"], gsim=FRENCH)
    ours, original = (read_hazard(run_plain(one)).rates for one in (converted, one_region))
    assert largest_difference(ours, original) < 1e-3


@pytest.mark.slow
def test_it_says_that_the_backbones_are_others_and_may_count_twice(tmp_path, caplog):
    job = write_job(tmp_path / "original", ["point"], maximum_distance=40, **PSA)
    scaled = [(f"[KothaEtAl2020]\nsigma_mu_epsilon = {epsilon}", 0.5) for epsilon in (-1, 1)]
    write_tree(job.parent, {ACTIVE: scaled})
    converted = convert(job, "france", tmp_path / "out", FEW)
    oq_nonergodic.run(converted, tmp_path / "results", quiet=True)
    record, page = converted.with_name("conversion.txt"), tmp_path / "results/report.html"
    for text in (caplog.text, record.read_text(), page.read_text()):
        assert f"against {FRENCH}, and scale the response spectra of 2 variants of Kotha" in text
        assert "may count twice. The 2 backbones, through sigma_mu_epsilon," in text
    assert [path.name for path in converted.parent.glob("*.hdf5")] == ["table_france.hdf5"]


def test_the_models_own_backbone_draws_no_warning(tmp_path, caplog):
    convert(french_job(tmp_path / "original"), "france", tmp_path / "out", FEW)
    assert "fitted" not in caplog.text and "twice" not in caplog.text


def test_files_outside_the_folder_and_in_archives_come_along(tmp_path):
    job = french_job(tmp_path / "study" / "jobs")
    expected = read_hazard(run_plain(job)).rates
    (job.parent / "tree.xml").rename(tmp_path / "study" / "tree.xml")
    with zipfile.ZipFile(job.parent / "model.zip", "w") as archive:
        for name, packed in (("sources.xml", "sources.xml"), ("sources_tree.xml", "ssmLT.xml")):
            archive.write(job.parent / name, packed)
            (job.parent / name).unlink()
    text = job.read_text().replace("sources_tree.xml", "model.zip")
    job.write_text(text.replace("= tree.xml", "= ../tree.xml"), "utf-8-sig", newline="\r\n")
    before = files(tmp_path / "study")
    converted = convert(job, "null", tmp_path / "out")
    assert files(tmp_path / "study") == before
    shutil.rmtree(tmp_path / "study")
    assert largest_difference(read_hazard(run_plain(converted)).rates, expected) < 1e-3


@pytest.mark.parametrize("detour", ["tree.xml", "sources_tree.xml"])
def test_a_path_that_leaves_the_jobs_folder_and_comes_back_works_in_the_copy(tmp_path, detour):
    job = write_job(tmp_path / "original", ["point"], **PSA)
    shutil.copyfile(installed_jobs() / "classical/case_18/Wcrust_low_rhypo.hdf5", job.parent / "g")
    write_tree(job.parent, {ACTIVE: [('[GMPETable]\ngmpe_table = "g"', 1)]})
    expected = read_hazard(run_plain(job)).rates
    text = (job.parent / detour).read_text().replace('"g"', '"../original/g"')
    (job.parent / detour).write_text(text.replace("sources.xml", "../original/sources.xml"))
    assert "../" in (job.parent / detour).read_text()
    converted = convert(job, "null", tmp_path / "out")
    shutil.rmtree(job.parent)
    for one in (converted, converted.with_name("job_ergodic.ini")):
        assert largest_difference(read_hazard(run_plain(one)).rates, expected) < 1e-3


@pytest.mark.slow
def test_a_zipped_job_with_several_vs30_gets_its_sites_and_its_reach(tmp_path):
    job = french_job(tmp_path / "original", override_vs30="400 800", max_sites_disagg=1)
    archive = shutil.make_archive(tmp_path / "job", "zip", job.parent)
    convert(archive, "france", tmp_path / "out", FEW, overrides={"maximum_distance": "70"})
    table = read_table(tmp_path / "out" / "table_france.hdf5")
    np.testing.assert_array_equal(table.sites.vs30, [400, 800])
    assert (table.lookup, table.about["max_distance"]) == ("closest", 70)


@pytest.mark.parametrize(
    ("changes", "keywords", "message"),
    [
        ({}, {"regions": "Craton"}, f'no region "Craton". Choose from "{ACTIVE}"'),
        ({}, {"overrides": {"maximum_distanse": "5"}}, "no parameter maximum_distanse"),
        ({"hazard_calculation_id": 3}, {}, "Convert the parent's job"),
        ({"maximum_distance": 1500}, {}, "1500 km, and a table reaches 1000"),
        ({"source_model_logic_tree_file": "lost.xml"}, {}, "lost.xml"),
        (
            {
                "intensity_measure_types_and_levels": '{"PGV": [1], "PGA": [1]}',
                "gsim": "BindiEtAl2011",
            },
            {},
            "PGV.*SA",
        ),
        (
            {"gsim": "ToroEtAl2002", "reference_vs30_value": None, **PSA},
            {},
            "The model needs each site's Vs30.*overrides=",
        ),
    ],
)
def test_a_refusal_names_its_cause_and_writes_nothing(tmp_path, changes, keywords, message):
    job = french_job(tmp_path / "original", **changes)
    with pytest.raises(InputError, match=message) as caught:
        convert(job, "france", tmp_path / "out", FEW, **keywords)
    assert "draft" not in str(caught.value) and not (tmp_path / "out").exists()


def test_it_replaces_only_an_earlier_conversion(tmp_path):
    job = french_job(tmp_path / "original")
    for _ in range(2):
        converted = convert(job, "null", tmp_path / "out")
    other = french_job(tmp_path / "other")
    before = files(tmp_path)
    for source, folder, message in (
        (job, job.parent, "the job's own folder"),
        (job, other.parent, "exists, and is not ours"),
        (converted, tmp_path / "twice", "non-ergodic already"),
    ):
        with pytest.raises(InputError, match=message):
            convert(source, "null", folder)
    assert files(tmp_path) == before


def test_a_second_conversion_removes_a_stale_table_and_keeps_an_edited_job(tmp_path):
    job = french_job(tmp_path / "original")
    convert(job, "france", tmp_path / "out", FEW)
    converted = convert(job, "null", tmp_path / "out")
    assert [path.name for path in converted.parent.glob("*.hdf5")] == ["table_null.hdf5"]
    converted.write_text(converted.read_text() + "# my note\n")
    with pytest.raises(InputError, match="job.ini has been edited"):
        convert(job, "null", tmp_path / "out")
    assert "my note" in converted.read_text()


def test_a_simulation_with_fewer_samples_than_realizations_takes_the_marginal(tmp_path, caplog):
    changes = {"calculation_mode": "event_based", "number_of_logic_tree_samples": 1}
    converted = convert(french_job(tmp_path / "original", **changes), "france", tmp_path / "o", FEW)
    tree = converted.with_name("gmpe_logic_tree_nonergodic.xml").read_text()
    assert 'realization = "marginal"' in tree and "1 logic-tree sample, too few" in caplog.text


def test_too_many_paths_are_sampled_even_without_a_tree_of_sources(tmp_path, monkeypatch):
    from oq_nonergodic.engine.converting import settings

    monkeypatch.setattr(settings, "_MOST_PATHS", 7)
    monkeypatch.setattr(settings, "_SAMPLES", 4)
    job = write_job(tmp_path / "original", ["point"], **LONE_SOURCE_MODEL)
    write_tree(job.parent, {ACTIVE: [(FRENCH, 0.5), ("BaylessAbrahamson2018", 0.5)]})
    found = read_hazard(run_plain(convert(job, "france", tmp_path / "out", FEW)))
    assert sorted(found.realization) == [0, 1, 2, 3]


def test_branches_of_sigma_are_said_to_be_lost_and_not_to_count_twice(tmp_path, caplog):
    job = write_job(tmp_path / "original", ["point"])
    scaled = (
        f"[ModifiableGMPE]\ngmpe.{FRENCH} = {{}}\nset_scale_total_sigma_scalar.scaling_factor = "
    )
    write_tree(job.parent, {ACTIVE: [(f"{scaled}{factor}", 0.5) for factor in (0.8, 1.3)]})
    convert(job, "france", tmp_path / "out", FEW)
    assert "differ only in sigma" in caplog.text and "count twice" not in caplog.text


@pytest.mark.slow
def test_averages_with_other_correlations_get_their_own_sigmas(tmp_path):
    levels = {"intensity_measure_types_and_levels": '{"AvgSA": [0.1]}', "maximum_distance": 30}
    job = write_job(tmp_path / "original", ["point"], **levels)
    average = (
        '[GenericGmpeAvgSA]\ngmpe_name = "BooreEtAl2014"\navg_periods = [0.2, 1.0]\ncorr_func = '
    )
    write_tree(job.parent, {ACTIVE: [(f'{average}"{c}"', 0.5) for c in ("baker_jayaram", "akkar")]})
    convert(job, "france", tmp_path / "out", FEW)
    first, second = (read_table(path).sigma.phi for path in (tmp_path / "out").glob("table*"))
    assert not np.allclose(first, second, rtol=1e-3)


@pytest.mark.parametrize("given", ["0", "8"])
def test_a_given_number_of_samples_is_kept_however_many_the_paths(tmp_path, monkeypatch, given):
    from oq_nonergodic.engine.converting import settings

    monkeypatch.setattr(settings, "_MOST_PATHS", 3)
    monkeypatch.setattr(settings, "_SAMPLES", 2)
    job = french_job(tmp_path / "original", **LONE_SOURCE_MODEL)
    overrides = {"number_of_logic_tree_samples": given}
    text = convert(job, "france", tmp_path / "out", FEW, overrides=overrides).read_text()
    assert f"number_of_logic_tree_samples = {given}\n" in text
    assert ("source_model_logic_tree_file" in text) == (given != "0")


def test_a_simulation_that_the_engine_would_misweigh_is_refused(tmp_path):
    changes = {"calculation_mode": "event_based", "number_of_logic_tree_samples": 20}
    job = french_job(tmp_path / "original", **changes, **LONE_SOURCE_MODEL)
    with pytest.raises(InputError, match='overrides={"number_of_logic_tree_samples": "0"}'):
        convert(job, "france", tmp_path / "out", FEW)
    remedy = {"number_of_logic_tree_samples": "0"}
    assert convert(job, "france", tmp_path / "out", FEW, overrides=remedy).exists()
