"""Jobs with weights by IMT, site labels or amplification, and the engine's own curves of them."""

import json
from pathlib import Path

import h5py
import numpy as np
import pandas as pd

import oq_nonergodic
from oq_nonergodic.hazard.curves import FRACTILES, fractile_name
from tests.helpers import SITE_1, make_table, our_branch, ramp, write_job

BACKBONE, OTHER, THIRD = "BooreEtAl2014", "AkkarEtAlRjb2014", "BindiEtAl2014Rjb"
IMTS = ("PGA", "SA(1.0)")
SITES = [(*SITE_1[:2], 760.0), (5.5, 43.9, 760.0), (6.1, 43.6, 760.0)]
#: With use_rates, the engine's statistics are those of the rates, as the report's are.
STATISTICS = {"use_rates": "true", "quantiles": " ".join(map(str, FRACTILES))}
#: The engine refuses use_rates with weights by IMT. In so short a time, a probability is the
#: expected count within 1e-6.
BRIEF = {"use_rates": "false", "investigation_time": 1e-4}
#: The engine and we both add up in single precision.
PRECISION = {"rtol": 2e-5, "atol": 1e-11}


def table(folder, name="t.hdf5", realizations=3, shift=0.0, sites=SITES, backbone=BACKBONE):
    """Write a table, and return its branches."""

    def adjustment(lon, lat, k, mag):
        return ramp(lon, lat, k, mag) + k / realizations + shift

    folder.mkdir(exist_ok=True)
    make_table(folder / name, adjustment, realizations, sites, IMTS, backbone=backbone)
    return [our_branch(k, name) for k in range(realizations)]


def _branch(number, text, weight, by_imt=None):
    own = [
        f'<uncertaintyWeight imt="{i}">{w}</uncertaintyWeight>' for i, w in (by_imt or {}).items()
    ]
    return (
        f'<logicTreeBranch branchID="b{number}"><uncertaintyModel>{text}</uncertaintyModel>'
        f"<uncertaintyWeight>{weight}</uncertaintyWeight>{''.join(own)}</logicTreeBranch>"
    )


def _tree(label, sets):
    body = ""
    for number, (region, branches) in enumerate(sets.items()):
        body += (
            f'<logicTreeBranchSet uncertaintyType="gmpeModel" branchSetID="bs{number}" '
            f'applyToTectonicRegionType="{region}">'
            + "".join(_branch(f"{number}_{i}", *branch) for i, branch in enumerate(branches))
            + "</logicTreeBranchSet>"
        )
    return f'<logicTree logicTreeID="{label}">{body}</logicTree>'


def weighted(texts, weights, **by_imt):
    """Return branches. ``pga`` and ``sa`` are the weights of the two IMTs, where they have any."""
    names = dict(zip(("pga", "sa"), IMTS, strict=True))
    return [
        (text, weight, {names[key]: own[i] for key, own in by_imt.items()})
        for i, (text, weight) in enumerate(zip(texts, weights, strict=True))
    ]


def job(folder, trees, labels=(0,), **changes):
    """Write a job with a site for each label. ``trees`` holds branches by label and region."""
    folder.mkdir(exist_ok=True)
    body = "".join(_tree(label, sets) for label, sets in trees.items())
    (folder / "tree.xml").write_text(
        f'<nrml xmlns="http://openquake.org/xmlns/nrml/0.5">{body}</nrml>'
    )
    sites = pd.DataFrame(SITES[: len(labels)], columns=["lon", "lat", "vs30"])
    if len(trees) > 1:
        sites["ilabel"] = labels
        numbers = {label: number for number, label in enumerate(trees) if number}
        changes = {"site_labels": json.dumps(numbers)} | changes
    if "soil_intensities" in changes:
        sites["ampcode"] = ["A", "B", "A"][: len(labels)]
    sites.to_csv(folder / "sites.csv", index=False)
    levels = ", ".join(f'"{imt}": logscale(1e-3, 3, 25)' for imt in IMTS)
    settings = {
        "sites": None,
        "reference_vs30_value": None,
        "site_model_file": "sites.csv",
        "intensity_measure_types_and_levels": f"{{{levels}}}",
    }
    if "imt=" in _tree("Default", trees["Default"]):
        changes = BRIEF | changes
    sources = dict(zip(trees["Default"], (["point"], ["simple"]), strict=False))
    return write_job(folder, sources, **settings | STATISTICS | changes)


def convolution(folder, factor=2.0):
    """Write a non-linear amplification and one without scatter, and return the job's settings."""
    folder.mkdir(exist_ok=True)
    (folder / "soil.csv").write_text(
        "#,,,,,vs30_ref=760\nampcode,level,PGA,SA(1.0),sigma_PGA,sigma_SA(1.0)\n"
        f"A,0.01,{factor},3,0.2,0.3\nA,0.3,1.2,2.5,0.3,0.3\nA,1,0.7,2,0.4,0.2\nB,0.01,1.5,1.1,0,0\n"
    )
    levels = " ".join(f"{level:.4g}" for level in np.geomspace(0.01, 2, 12))
    return {"amplification_csv": "soil.csv", "soil_intensities": levels, "vs30_tolerance": -1}


def engine_rates(datastore, name="hcurves-stats"):
    """Return the engine's annual rates, with axes (site, statistic or path, IMT, level)."""
    with h5py.File(datastore, "r") as file:
        years = json.loads(file["oqparam"][()])["investigation_time"]
        return -np.log1p(-file[name][:].astype(float)) / years


def run(path, **options):
    """Run a job into the folder "out" beside it, and return its curves and its datastore."""
    oq_nonergodic.run(path, path.parent / "out", quiet=True, **options)
    pointer = json.loads((path.parent / "out" / "calculation.json").read_text())
    return pd.read_csv(path.parent / "out" / "curves.csv"), Path(pointer["datastore"])


def assert_engines_statistics(curves, datastore):
    expected = engine_rates(datastore)
    for position, name in enumerate(["mean", *map(fractile_name, FRACTILES)]):
        np.testing.assert_allclose(curves[name], expected[:, position].ravel(), **PRECISION)
    assert expected.max() > 1e-4


def assert_is_mean_of(rates, datastore):
    np.testing.assert_allclose(np.ravel(rates), engine_rates(datastore)[:, 0].ravel(), **PRECISION)
