"""A real study: the European model's logic tree on the SHARE zones, through `convert`."""

import shutil
from pathlib import Path

import numpy as np

from benchmarks.measure import SITE_1, cost, latest_datastore, verdict
from oq_nonergodic import read_hazard
from oq_nonergodic.engine.converting.trees import Branch, branches_of
from oq_nonergodic.engine.jobs.parameters import read_parameters
from oq_nonergodic.engine.jobs.running import run_job
from oq_nonergodic.engine.trees.writing import logic_tree_xml
from oq_nonergodic.hazard.curves import summarize
from oq_nonergodic.hazard.result import Hazard, combine

_CRUST = "Shallow Default"
_JOB = """[general]
description = The European tree on the SHARE zones
calculation_mode = classical
site_model_file = sites.csv
source_model_file = share.xml
gsim_logic_tree_file = gmmLT.xml
area_source_discretization = 10
width_of_mfd_bin = 0.1
rupture_mesh_spacing = 5
investigation_time = 1
intensity_measure_types_and_levels = {"PGA": logscale(0.002, 5, 25),
    "SA(0.2)": logscale(0.002, 10, 25), "SA(1.0)": logscale(0.0005, 3, 25)}
truncation_level = 5
maximum_distance = 300
horiz_comp_to_geom_mean = true
quantiles = 0.05 0.16 0.5 0.84 0.95
poes = 0.002105 0.0001
"""


def _write_job(folder: Path, sources: Path) -> None:
    from openquake import qa_tests_data

    tree = Path(qa_tests_data.__file__).parent / "mosaic" / "EUR" / "in" / "gmmLT.xml"
    shutil.copyfile(tree, folder / tree.name)
    text = sources.read_text().replace("Active Shallow Crust", _CRUST)
    (folder / "share.xml").write_text(text.replace("Stable Continental Crust", "Craton"))
    site = ",".join(map(str, SITE_1))
    (folder / "sites.csv").write_text(
        f"lon,lat,vs30,vs30measured,region,xvf,z1pt0,z2pt5\n{site},1,0,150,20,0.5\n"
    )
    (folder / "job.ini").write_text(_JOB)


def _alone(job: Path, backbone: Branch) -> Hazard:
    """Run the converted job with one backbone, whose 100 branches are written out."""
    texts = [backbone.around("table_france.hdf5", k, job.parent) for k in range(100)]
    job.with_name("alone.xml").write_text(logic_tree_xml({_CRUST: [(text, 1) for text in texts]}))
    parameters = read_parameters(job, {"gsim_logic_tree_file": "alone.xml"})
    return read_hazard(run_job(parameters, quiet=True))


def _against_separate_jobs(folder: Path, together: Hazard) -> None:
    from openquake.commonlib.readinput import get_oqparam

    branches = branches_of(get_oqparam(str(folder / "job.ini")))
    backbones = [branch for branch in branches if branch.region == _CRUST]
    hazards = [_alone(folder / "converted" / "job.ini", backbone) for backbone in backbones]
    apart = combine(hazards, np.array([backbone.weight for backbone in backbones]))
    ours, theirs = (summarize(hazard, [1e4]).motions for hazard in (together, apart))
    for name, columns, limit in (("mean", "^mean$", 2), ("fractiles", "^fractile", 6)):
        ratios = ours.filter(regex=columns).to_numpy() / theirs.filter(regex=columns).to_numpy()
        verdict(
            f"{name} at 1e-4 against 15 separate jobs, %", 100 * np.abs(ratios - 1).max(), limit
        )
    print(ours[["imt", "ergodic", "mean", "fractile_5", "fractile_95"]].to_string(index=False))


def european_tree(folder: Path, data: Path) -> None:
    """15 backbones by 100 realizations at Site 1; then with the craton's backbones too."""
    for name in ("sources_one_region.xml", "sources_two_regions.xml"):
        _write_job(folder, data / "share_2013" / name)
        ergodic = cost(folder, "oq", "run", "job.ini")
        options = "--model", "france", "-o", "converted"
        converting = cost(folder, "oq-nonergodic", "convert", "job.ini", *options)
        running = cost(folder, "oq", "run", "converted/job.ini")
        hazard = read_hazard(latest_datastore())
        print(f"{name}, {len(hazard.weights):,} paths. ergodic oq run: {ergodic}")
        print(f"convert: {converting}; oq run: {running}")
        both = converting.seconds + running.seconds
        verdict("convert and oq run over ergodic, time", both / ergodic.seconds, 1)
        if "one_region" in name:
            _against_separate_jobs(folder, hazard)
