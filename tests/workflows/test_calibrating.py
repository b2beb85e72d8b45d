"""`convert` calibrates the realizations on a sample of the job's own ruptures."""

import numpy as np
import pytest
from scipy.stats import truncnorm

from oq_nonergodic import NonErgodicWarning, TableOptions, convert, read_hazard, read_table
from oq_nonergodic.engine.converting.ergodic_job import read_ergodic_job
from oq_nonergodic.engine.converting.sampling import job_sample
from oq_nonergodic.engine.startup import load_engine
from oq_nonergodic.tables.lookup import look_up_points
from tests.helpers import ACTIVE, STABLE, run_engine, write_job

pytestmark = pytest.mark.slow

BACKBONE = "SungAbrahamson2020"
LEVELS = '{"EAS(5)": logscale(1e-4, 10, 50), "EAS(4)": logscale(1e-4, 10, 50)}'
CHANGED_RATES = """<logicTreeBranchSet uncertaintyType="abGRAbsolute" applyToSources="point"
branchSetID="ab"><logicTreeBranch branchID="none"><uncertaintyModel>-9 1</uncertaintyModel>
<uncertaintyWeight>0.001</uncertaintyWeight></logicTreeBranch><logicTreeBranch branchID="high">
<uncertaintyModel>4 1</uncertaintyModel><uncertaintyWeight>0.999</uncertaintyWeight>
</logicTreeBranch></logicTreeBranchSet></logicTree>"""


@pytest.mark.parametrize("sources", [["area", "point"], ["simple", "complex"], ["multi"]])
def test_the_sample_gives_the_engines_ergodic_curve(tmp_path, sources):
    load_engine()
    finer = {"area_source_discretization": 5, "rupture_mesh_spacing": 1.5}
    job = write_job(tmp_path, sources, gsim=BACKBONE, **finer)
    if "point" in sources:
        tree = tmp_path / "sources_tree.xml"
        tree.write_text(tree.read_text().replace("</logicTree>", CHANGED_RATES))
    study = read_ergodic_job(job)
    (sample,) = job_sample.sample_job(study, {ACTIVE: {"lon", "lat", "mag"}})
    (*_, predicted), levels = sample.backbones[0], np.log(study.oq.imtls["EAS(5.000000)"])
    epsilon = (levels[:, None] - predicted.ln_median[0]) / predicted.sigma[0]
    found = truncnorm.sf(epsilon, -4, 4) @ sample.contexts.occurrence_rate
    expected = read_hazard(run_engine(job)).mean[0, 0]
    assert len(sample.contexts) <= 1000
    assert (expected > 1e-7).sum() > 10
    np.testing.assert_allclose(found[expected > 1e-7], expected[expected > 1e-7], rtol=0.1)


def draws(folder, name="table_france.hdf5"):
    """Return the adjustments with axes (IMT, realization, one of two ruptures)."""
    table, places = read_table(folder / name), (np.array([5.6, 6.4]), np.array([43.7, 44.2]))
    return np.array([look_up_points(table, 0, x, *places, 6).realizations(0) for x in table.imts])


def test_two_regions_get_the_exact_mean_and_stay_joint_draws(tmp_path):
    sources = {ACTIVE: ["simple"], STABLE: ["point"]}
    job = write_job(tmp_path, sources, gsim=BACKBONE, intensity_measure_types_and_levels=LEVELS)
    sigma = tmp_path / "sigma.csv"  # which gives each region a table of its own
    sigma.write_text(
        "region,imt,sigma\n"
        + "".join(
            f"{region},EAS({hz}),{sd}\n"
            for region, sd in ((ACTIVE, 0.5), (STABLE, 0.6))
            for hz in (4, 5)
        )
    )
    options = TableOptions(seed=3, sigma=sigma, spacing=0.3)
    hazard = read_hazard(run_engine(convert(job, "france", tmp_path / "out", options)))
    for levels, mean, exact in zip(
        hazard.levels, hazard.mean[0], hazard.exact_mean[0], strict=True
    ):
        at = [
            np.interp(-np.log([1e-4, 1e-6]), -np.log(x + 1e-30), np.log(levels))
            for x in (mean, exact)
        ]
        np.testing.assert_allclose(*at, atol=0.02)
    assert "calibrated on this job's hazard" in (tmp_path / "out/conversion.txt").read_text()
    moved = draws(tmp_path / "out")
    np.testing.assert_array_equal(moved, draws(tmp_path / "out", "table_france_2.hdf5"))
    convert(job, "france", tmp_path / "plain", options, regions=ACTIVE, marginal=True)
    plain = draws(tmp_path / "plain")
    shift = moved - plain
    np.testing.assert_allclose(shift[..., 0], shift[..., 1], atol=1e-5)
    assert 0 < shift.var() < 0.05 * plain.var()
    before, after = (np.corrcoef(x.swapaxes(1, 2).reshape(4, -1)) for x in (plain, moved))
    np.testing.assert_allclose(after, before, atol=0.08)  # the sd of one from 100 draws


def test_a_job_whose_ruptures_cannot_be_sampled_is_converted_with_a_warning(tmp_path, monkeypatch):
    monkeypatch.setattr(job_sample, "typical_sources", lambda _: 1 / 0)
    job = write_job(tmp_path, gsim=BACKBONE)
    with pytest.warns(NonErgodicWarning, match="not-calibrated.*ZeroDivisionError"):
        convert(job, "france", tmp_path / "out", TableOptions(30, spacing=0.5))
    assert "are calibrated" not in (tmp_path / "out/conversion.txt").read_text()
