"""Branches that name their own backbone."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from openquake import qa_tests_data
from openquake.commonlib import datastore
from openquake.hazardlib import valid

from oq_nonergodic import InputError, read_hazard
from oq_nonergodic.engine.gsim import backbone
from tests.helpers import (
    ACTIVE,
    SITE_1,
    compute,
    context,
    hazard,
    largest_difference,
    make_table,
    our_branch,
    ramp,
    run_engine,
    run_stock,
    write_job,
    write_tree,
)

LEVELS = {"intensity_measure_types_and_levels": '{"SA(1.0)": logscale(1e-4, 1, 15)}'}
SA = {"imts": ("SA(1)",), "backbone": "AkkarEtAlRjb2014"}
GMPE_TABLE = Path(qa_tests_data.__file__).parent / "classical/case_18/Wcrust_low_rhypo.hdf5"


@pytest.mark.parametrize(
    ("ours", "alone"),
    [
        ("gmpe.BooreEtAl2014 = {}", "BooreEtAl2014"),
        ('gmpe = "BooreEtAl2014"', "BooreEtAl2014"),
        ("gmpe.KothaEtAl2020 = {sigma_mu_epsilon = 1.5}", "[KothaEtAl2020]\nsigma_mu_epsilon=1.5"),
        ("[NonErgodicGMPE.gmpe.KothaEtAl2020]\nergodic = false", "[KothaEtAl2020]\nergodic=false"),
        ("gmpe.NGAEastUSGSSammons1 = {}", "NGAEastUSGSSammons1"),  # an alias
        (
            "gmpe.NGAEastUSGSGMPE.gmpe_table = 'nga_east_usgs_17.hdf5'",  # inside the engine
            "[NGAEastUSGSGMPE]\ngmpe_table = 'nga_east_usgs_17.hdf5'",
        ),
    ],
)
def test_the_median_is_the_named_backbones_plus_the_adjustment(tmp_path, ours, alone):
    make_table(tmp_path / "t.hdf5", ramp, 3, sigma="backbone", **SA)
    gsim, rupture = valid.gsim(f"{our_branch(2)}\n{ours}", str(tmp_path)), context()
    expected = compute(valid.gsim(alone), rupture, "SA(1.0)")
    expected[0] += ramp(5.9, 43.8, 2, 6)
    for copy in (gsim, valid.gsim(str(gsim)), pickle.loads(pickle.dumps(gsim))):
        assert copy == gsim
        np.testing.assert_allclose(compute(copy, rupture, "SA(1.0)"), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("gmpe.NoSuchModel = {}", "no ergodic GSIM 'NoSuchModel'"),
        ("gmpe = 3", "names one backbone"),
        ("gmpe.BooreEtAl2014 = {}\ngmpe.BindiEtAl2011 = {}", "names one backbone"),
        ("gmpe.GMPETable.gmpe_table = 'lost.hdf5'", "lost.hdf5 does not exist"),
    ],
)
def test_a_backbone_that_cannot_be_built_is_an_error(tmp_path, text, message):
    make_table(tmp_path / "t.hdf5", ramp, **SA)
    with pytest.raises(InputError, match=message):
        valid.gsim(f"{our_branch(0)}\n{text}", str(tmp_path))


def test_a_command_line_takes_the_engines_looser_toml_and_its_own_files():
    loose = "[ModifiableGMPE]\\ngmpe.BooreEtAl2014 = {}\\nnrcan15_site_term = {}\\n"
    _, arguments = backbone.parsed(loose + "nrcan15_site_term.kind = 'base'")
    assert arguments == {"gmpe": {"BooreEtAl2014": {}}, "nrcan15_site_term": {"kind": "base"}}
    gsim = backbone.instantiate("[NGAEastUSGSGMPE]\ngmpe_table = 'nga_east_usgs_17.hdf5'")
    assert Path(gsim.gmpe_table).is_file()


def test_a_backbones_file_lies_beside_the_tree_and_stays_in_the_datastore(tmp_path):
    folder = tmp_path / "job"
    job = write_job(folder, ["point"], **LEVELS)
    shutil.copyfile(GMPE_TABLE, folder / "own.hdf5")
    make_table(folder / "t.hdf5", lambda *_: 0, sigma="backbone", **SA)
    write_tree(folder, {ACTIVE: [('[GMPETable]\ngmpe_table = "own.hdf5"', 1)]})
    alone = read_hazard(run_stock(job)).rates
    write_tree(folder, {ACTIVE: [(f'{our_branch(0)}\ngmpe.GMPETable.gmpe_table = "own.hdf5"', 1)]})
    path = run_engine(job)
    shutil.rmtree(folder)
    assert largest_difference(read_hazard(path).rates, alone) < 1e-3
    with datastore.read(str(path)) as store:
        stored = store.hdf5["full_lt/gsim_lt"].branches[0].gsim.named.files
    assert list(stored.values()) == [GMPE_TABLE.read_bytes()]


@pytest.mark.parametrize("kind", ["AvgGMPE", "AvgPoeGMPE"])
def test_averaged_gsims_are_each_adjusted_and_then_averaged(tmp_path, kind):
    make_table(tmp_path / "t.hdf5", ramp, 2, **SA)
    job, names = write_job(tmp_path, ["point"], **LEVELS), ("BooreEtAl2014", "BindiEtAl2011")
    weighted = list(zip(names, (0.3, 0.7), strict=True))
    write_tree(tmp_path, {ACTIVE: [(f"{our_branch(1)}\ngmpe.{n} = {{}}", w) for n, w in weighted]})
    expected = hazard(job).mean
    members = "".join(f"\ngmpe.{kind}.b{n}.{n}.weight = {w}" for n, w in weighted)
    write_tree(tmp_path, {ACTIVE: [(our_branch(1) + members, 1)]})
    assert largest_difference(hazard(job).mean, expected) < 1e-3


def test_a_site_on_the_equator_is_not_taken_for_a_missing_latitude(tmp_path):
    from oq_nonergodic.tables.null import null_table
    from oq_nonergodic.tables.storage import write_table

    table = null_table(np.array([0.3]), np.zeros(1), ["SA(1)"], SA["backbone"], "closest")
    write_table(table, tmp_path / "t.hdf5")
    (tmp_path / "sites.csv").write_text(f"lon,lat,vs30\n0.3,0,{SITE_1[2]}\n")
    changes = {"sites": "0.3 0", "site_model_file": "sites.csv", **LEVELS}
    job = write_job(tmp_path, ["point"], gsim=SA["backbone"], **changes)
    sources = tmp_path / "sources.xml"
    sources.write_text(sources.read_text().replace("5.93 43.81", "0.1 0.1"))
    alone = hazard(job).rates
    job.write_text(job.read_text().replace(SA["backbone"], our_branch(0).replace("\n", "\n  ")))
    assert largest_difference(hazard(job).rates, alone) < 1e-3


def test_a_wrapped_branch_gets_the_site_parameters_that_its_backbone_does_not_declare(tmp_path):
    make_table(tmp_path / "t.hdf5", lambda *_: 0, sigma="backbone", **SA)
    (tmp_path / "sites.csv").write_text("lon,lat,vs30,amplfactor\n{},{},{},0.3\n".format(*SITE_1))
    job = write_job(tmp_path, ["point"], sites=None, site_model_file="sites.csv", **LEVELS)
    swiss = "gmpe.ToroEtAl2002 = {}\napply_swiss_amplification = {}"
    write_tree(tmp_path, {ACTIVE: [(f"[ModifiableGMPE]\n{swiss}", 1)]})
    expected = read_hazard(run_stock(job)).rates
    outer = "[ModifiableGMPE]\nset_scale_median_scalar.scaling_factor = 1.0"
    ours = our_branch(0).replace("[", "[ModifiableGMPE.gmpe.")
    inner = f"[ModifiableGMPE.gmpe.NonErgodicGMPE.gmpe.ModifiableGMPE]\n{swiss}"
    write_tree(tmp_path, {ACTIVE: [(f"{outer}\n{ours}\n{inner}", 1)]})
    assert largest_difference(hazard(job).rates, expected) < 1e-5
