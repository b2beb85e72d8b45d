"""Jobs converted with a model of paths: each backbone is corrected by its own residuals."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import oq_nonergodic
from oq_nonergodic import InputError, TableOptions, convert, read_hazard, read_table
from tests import synthetic
from tests.helpers import (
    ACTIVE,
    SITE_1,
    compute,
    context,
    largest_difference,
    run_plain,
    run_stock,
    write_job,
    write_tree,
)
from tests.paths import dense
from tests.paths.conftest import held_model

BOORE, AKKAR = "BooreEtAl2014", "AkkarEtAlRjb2014"
DOUBLED = "[ModifiableGMPE]\ngmpe.BooreEtAl2014 = {}\nset_scale_median_scalar.scaling_factor = 2.0"
PGA = {"intensity_measure_types_and_levels": '{"PGA": logscale(1e-3, 2, 12)}'}
SITE, FEW = (*SITE_1[:2], 600.0), TableOptions(realizations=4)


def converted(folder, model, backbones, options=FEW, sources=("point", "simple"), **keywords):
    job = write_job(folder / "original", sources, reference_vs30_value=SITE[2], **PGA)
    write_tree(job.parent, {ACTIVE: [(text, 1 / len(backbones)) for text in backbones]})
    return convert(job, model, folder / "out", options, **keywords)


def branch(job, backbone, realization):
    from oq_nonergodic.engine.gsim.gmpe import NonErgodicGMPE

    table = str(job.with_name("table_model.hdf5"))
    return NonErgodicGMPE(adjustment_file=table, realization=realization, gmpe=backbone)


def doubling(rows, residuals, target):
    """Return by how much the mean adjustment of PGA changes if the backbone is doubled."""
    lowered = residuals["PGA"] - np.log(2)
    after, _, _ = dense.posterior(rows, lowered, target, dense.own_constants(rows, lowered))
    return (after - dense.posterior(rows, residuals["PGA"], target)[0]).item()


def test_each_backbone_gets_the_mean_of_its_own_residuals_and_the_same_draws(
    rows, residuals, model, tmp_path
):
    job = converted(tmp_path, model, [BOORE, DOUBLED, AKKAR])
    targets = dense.ruptures(SITE, 5.9, 43.8, 6.3)
    rupture = context(SITE, mag=6.3, rrup=targets.rrup[0])
    medians = {
        text: np.array([compute(branch(job, text, k), rupture, "PGA")[0, 0] for k in range(4)])
        for text in (BOORE, DOUBLED, AKKAR)
    }
    # Doubling the backbone takes ln 2 from every residual. The intercept takes that up, and fades.
    weight = np.interp(6.3, dense.KNOTS, dense.fading_of(rows))
    np.testing.assert_allclose(
        medians[DOUBLED] - medians[BOORE], doubling(rows, residuals, targets) + np.log(2), atol=2e-3
    )
    np.testing.assert_allclose(
        medians[DOUBLED] - medians[BOORE], (1 - weight) * np.log(2), atol=0.02
    )
    assert np.ptp(medians[AKKAR] - medians[BOORE]) < 1e-5 < np.ptp(medians[BOORE])
    record = job.with_name("conversion.txt").read_text()
    assert f"{AKKAR}: mean " in record and "own bias" not in record


def test_same_terms_leave_the_backbones_difference_and_say_so(model, tmp_path):
    job = converted(tmp_path, model, [BOORE, DOUBLED], TableOptions(4, same_terms=True))
    own, doubled = (
        compute(branch(job, text, 1), context(SITE), "PGA") for text in (BOORE, DOUBLED)
    )
    assert doubled[0, 0] - own[0, 0] == pytest.approx(np.log(2), abs=1e-6)
    assert (
        "do not correct another backbone's own bias" in job.with_name("conversion.txt").read_text()
    )


@pytest.mark.slow
@pytest.mark.parametrize("marginal", [False, True])
def test_the_fast_path_equals_the_stock_engine_and_each_backbone_alone(model, tmp_path, marginal):
    sources = "point", "area", "simple"
    job = converted(tmp_path / "both", model, [BOORE, AKKAR], sources=sources, marginal=marginal)
    fast, stock = read_hazard(run_plain(job)), read_hazard(run_stock(job))
    assert largest_difference(fast.rates, stock.rates) < 1e-3
    alone = converted(tmp_path / "alone", model, [AKKAR], sources=sources, marginal=marginal)
    expected = read_hazard(run_stock(alone)).rates
    assert largest_difference(fast.rates[:, -expected.shape[1] :], expected) < 1e-3


def test_an_average_has_the_weighted_mean_of_its_members_corrected_medians(model, tmp_path):
    """The engine calls the members for curves, and the average itself in simulations."""
    average = f"[AvgGMPE]\nb1.{AKKAR}.weight = 0.25\nb2.BindiEtAl2014Rjb.weight = 0.75"
    gsim = branch(converted(tmp_path, model, [DOUBLED, average]), average, 2)
    whole, first, second = (compute(one, context(SITE), "PGA")[0, 0] for one in (gsim, *gsim.gsims))
    assert whole == pytest.approx(0.25 * first + 0.75 * second, abs=2e-3)
    assert "own bias" not in (tmp_path / "out/conversion.txt").read_text()


def test_records_without_a_region_take_that_of_the_jobs_sites(rows, residuals, model, tmp_path):
    site_model = tmp_path / "original/sites.csv"
    site_model.parent.mkdir()
    site_model.write_text(f"lon,lat,vs30,vs30measured,region\n{SITE[0]},{SITE[1]},600,1,5\n")
    kotha, overrides = "KothaEtAl2020ESHM20", {"site_model_file": "sites.csv"}
    job = converted(tmp_path, model, [kotha], overrides=overrides)
    stated = held_model(rows.assign(region=5.0), residuals)
    options = TableOptions(4, max_distance=120)
    expected = oq_nonergodic.build_tables(stated, [SITE], "PGA", options=options, backbone=kotha)
    unknown = oq_nonergodic.build_tables(model, [SITE], "PGA", options=options, backbone=kotha)
    found = read_table(job.with_name("table_model.hdf5")).values
    np.testing.assert_array_equal(found.means, expected.values.means)
    np.testing.assert_array_equal(found.level_means, expected.values.level_means)
    assert np.abs(found.level_means - unknown.values.level_means).max() > 0.1


@pytest.mark.parametrize("backbone", ["CampbellBozorgnia2003NSHMP2007", "DummyGMPE"])
def test_a_backbone_that_the_records_contradict_is_refused(backbone):
    """The first one's hanging-wall term grows without bound with distance."""
    with pytest.raises(InputError, match=f"Against {backbone}, the ln residuals of PGA are"):
        oq_nonergodic.build_tables("new_zealand", [(174.8, -41.3, 760)], "PGA", backbone=backbone)


def test_a_backbones_file_must_be_the_one_of_the_fit(rows, tmp_path, monkeypatch):
    from openquake import qa_tests_data

    tables = Path(qa_tests_data.__file__).parent / "classical/case_18"
    monkeypatch.chdir(tmp_path)
    shutil.copyfile(tables / "Wcrust_low_rhypo.hdf5", "t.hdf5")
    large = rows[rows.mag > 5].assign(
        rhypo=rows.rrup, **{"residual_SA(1)": np.sin(rows.index[rows.mag > 5]) / 2}
    )
    fitted, few = '[GMPETable]\ngmpe_table = "t.hdf5"', TableOptions(2, max_distance=20)
    held = oq_nonergodic.Specification("paths", hyperparameters="new_zealand")
    oq_nonergodic.fit(synthetic.save(large, "a.csv"), fitted, "m.hdf5", held, with_page=False)
    table = oq_nonergodic.build_tables("m.hdf5", [SITE], "SA(1)", options=few, backbone=BOORE)
    assert table.corrected_backbones == (BOORE,)
    shutil.copyfile(tables / "Wcrust_high_rhypo.hdf5", "t.hdf5")
    with pytest.raises(InputError, match="t.hdf5, which has changed since the fit"):
        oq_nonergodic.build_tables("m.hdf5", [SITE], "SA(1)", options=few, backbone=BOORE)
    amplitudes = large.drop(columns="residual_SA(1)").assign(**{"SA(1)": 0.01})
    with pytest.raises(InputError, match="has changed since the fit"):
        oq_nonergodic.update("m.hdf5", synthetic.save(amplitudes, "b.csv"), "n.hdf5")


def test_branches_around_files_find_their_own_means(rows, residuals, tmp_path):
    from openquake import qa_tests_data

    files = sorted((Path(qa_tests_data.__file__).parent / "classical/case_18").glob("Wcrust_[lh]*"))
    (tmp_path / "original").mkdir()
    for file in files:
        shutil.copyfile(file, tmp_path / "original" / file.name)
    is_large = rows.mag > 5
    model = held_model(rows[is_large].assign(rhypo=rows.rrup), residuals[is_large])
    text = '[GMPETable]\ngmpe_table = "{}"'.format
    job = converted(tmp_path, model, [text(file.name) for file in files])
    assert [branch(job, text(job.with_name(file.name)), 0).means for file in files] == [0, 1]


def test_tables_around_another_backbone_use_its_residuals(rows, residuals, model):
    options, targets = TableOptions(2, max_distance=50), dense.ruptures(SITE, 5.9, 43.8, 6.0)
    own, doubled = (
        oq_nonergodic.adjustment_maps(
            oq_nonergodic.build_tables(model, [SITE], "PGA", options=options, backbone=text)
        )["mean"].sel(lon=5.9, lat=43.8)
        for text in (BOORE, DOUBLED)
    )
    assert (doubled - own).item() == pytest.approx(doubling(rows, residuals, targets), abs=2e-3)
