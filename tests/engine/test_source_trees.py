"""Trees of many source paths, whose sets of sources times branches pass the engine's 16 bits."""

import numpy as np
import pytest
from openquake.commonlib import datastore

from oq_nonergodic import InputError, TableOptions, convert, read_hazard
from oq_nonergodic.engine import fast, numbering
from oq_nonergodic.engine.converting import limits
from tests.helpers import (
    ACTIVE,
    SOURCES,
    around,
    hazard,
    make_table,
    ramp,
    run_plain,
    run_stock,
    write_job,
    write_tree,
)

LEVELS = {"intensity_measure_types_and_levels": '{"PGA": logscale(0.01, 1, 5)}'}
MAGNITUDES = {6.2: 0.3, 7.0: 0.7}
FRACTILES = 0.05, 0.5, 0.84
with_quick_tasks = pytest.mark.skipif(not fast.has_quick_tasks(), reason="needs engine 3.25")


def branch_set(kind, weights):
    branches = "".join(
        f'<logicTreeBranch branchID="{kind}{number:02}">'
        f"<uncertaintyModel>{value}</uncertaintyModel>"
        f"<uncertaintyWeight>{weight}</uncertaintyWeight></logicTreeBranch>"
        for number, (value, weight) in enumerate(weights.items())
    )
    attributes = f'uncertaintyType="{kind}" branchSetID="{kind}" applyToSources="point"'
    return f"<logicTreeBranchSet {attributes}>{branches}</logicTreeBranchSet>"


def write_case(folder, activities, realizations, **settings):
    """Write a job with a fault and an uncertain point. ``activities`` has each a-value's weight."""
    job = write_job(folder, ("point", "simple"), **LEVELS, **settings)
    sets = branch_set("maxMagGRAbsolute", MAGNITUDES)
    sets += branch_set("abGRAbsolute", {f"{a} 1": weight for a, weight in activities.items()})
    tree = folder / "sources_tree.xml"
    tree.write_text(tree.read_text().replace("</logicTree>", f"{sets}</logicTree>"))
    make_table(
        folder / "t.hdf5",
        lambda lon, lat, k, mag: ramp(lon, lat, 0, mag) + np.sin(k),
        realizations,
        imts=("PGA",),
        backbone="AkkarEtAlRjb2014",
    )
    write_tree(folder, {ACTIVE: [(around("AkkarEtAlRjb2014"), 1)]})
    return job


@pytest.mark.slow
@with_quick_tasks
def test_71000_columns_give_the_statistics_of_each_source_computed_alone(tmp_path):
    """A path's rates are the fault's, plus 10^(a - 2.5) times those of the point at its Mmax."""
    shares = np.arange(1, 36) / 630
    activities = dict(zip(np.linspace(2, 3.7, 35).round(2).tolist(), shares.tolist(), strict=True))
    quantiles = " ".join(map(str, FRACTILES))
    job = write_case(tmp_path, activities, 1000, quantiles=quantiles, max_potential_paths=70_000)
    path = run_plain(job)

    def alone(source):
        return hazard(write_job(tmp_path, [source], **LEVELS)).rates[0, :, 0].astype(float)

    points = [alone(SOURCES["point"].replace('maxMag="7"', f'maxMag="{m}"')) for m in MAGNITUDES]
    factors = 10 ** (np.array([*activities]) - 2.5)
    rates = (np.einsum("mkl,a->makl", points, factors) + alone("simple")).reshape(70_000, -1)
    weights = np.repeat(np.outer([*MAGNITUDES.values()], shares), 1000) / 1000

    found = read_hazard(path)
    np.testing.assert_allclose(found.weights, weights, rtol=1e-5)  # single precision
    np.testing.assert_allclose(found.rates[0, :, 0], rates, rtol=1e-4, atol=1e-12)
    chances = -np.expm1(-rates)
    expected = [weights @ chances]
    for fractile in FRACTILES:
        order = np.argsort(chances, axis=0).T
        pairs = zip(order, chances.T, strict=True)
        expected += [[np.interp(fractile, weights[by].cumsum(), one[by]) for by, one in pairs]]
    with datastore.read(str(path)) as store:
        assert store["_rates/gid"][:].max() == 70_999
        np.testing.assert_allclose(store["hcurves-stats"][0, :, 0], expected, rtol=1e-3, atol=1e-10)


@pytest.mark.parametrize("why", ["the stock engine", "many sites", "memory"])
def test_columns_that_cannot_be_stored_are_refused(tmp_path, monkeypatch, why):
    """Each of 3 branches counts for the fault, and for each of the point's 4 forms."""
    monkeypatch.setattr(numbering, "MOST_BRANCHES", 14)
    many = {"max_sites_disagg": 1, "sites": "5.7 43.6, 5.8 43.7"} if why == "many sites" else {}
    job = write_case(tmp_path, {2.5: 0.5, 3: 0.5}, 3, **many)
    if why == "memory":
        monkeypatch.setattr(numbering, "_MOST_RATES", 14 * 5)
    with pytest.raises(InputError, match="15 pairs of a branch and a set of sources.* take 14"):
        (run_stock if why == "the stock engine" else run_plain)(job)


@pytest.mark.slow
@with_quick_tasks
def test_convert_builds_no_source_of_a_site_study(tmp_path, monkeypatch):
    monkeypatch.setattr(numbering, "MOST_BRANCHES", 14)
    monkeypatch.delattr(limits, "_source_sets")
    job = write_case(tmp_path / "in", {2.5: 0.5, 3: 0.5}, 1)
    write_tree(job.parent, {ACTIVE: [("AkkarEtAlRjb2014", 1)]})
    convert(job, "france", tmp_path / "out", TableOptions(4))
    assert len(hazard(tmp_path / "out" / "job.ini").weights) == 16
