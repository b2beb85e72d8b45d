"""Jobs converted with a model of paths: each backbone is corrected by its own residuals."""

import numpy as np
import pytest

import oq_nonergodic
from oq_nonergodic import TableOptions, convert, read_hazard, read_table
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

BOORE, AKKAR = "BooreEtAl2014", "AkkarEtAlRjb2014"
DOUBLED = "[ModifiableGMPE]\ngmpe.BooreEtAl2014 = {}\nset_scale_median_scalar.scaling_factor = 2.0"
PGA = {"intensity_measure_types_and_levels": '{"PGA": logscale(1e-3, 2, 12)}'}
SITE, FEW = (*SITE_1[:2], 600.0), TableOptions(realizations=4)


def converted(folder, model, backbones, options=FEW, sources=("point", "simple"), **keywords):
    job = write_job(folder / "original", sources, reference_vs30_value=SITE[2], **PGA)
    write_tree(job.parent, {ACTIVE: [(text, 1 / len(backbones)) for text in backbones]})
    return convert(job, model, folder / "out", options, **keywords)


def branch(job, backbone, realization):
    from oq_nonergodic.engine.gmpe import NonErgodicGMPE

    table = str(job.with_name("table_model.hdf5"))
    return NonErgodicGMPE(adjustment_file=table, realization=realization, gmpe=backbone)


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
    # Doubling the backbone takes ln 2 from every residual.
    shift, _, _ = dense.posterior(rows, np.full(len(rows), -np.log(2)), targets)
    np.testing.assert_allclose(medians[DOUBLED] - medians[BOORE], np.log(2) + shift[0], atol=2e-3)
    assert abs(np.log(2) + shift[0]) < 0.02
    assert np.ptp(medians[AKKAR] - medians[BOORE]) < 1e-5 < np.ptp(medians[BOORE])
    record = job.with_name("conversion.txt").read_text()
    assert "residuals against each of 3 backbones" in record and "own bias" not in record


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


def test_a_backbone_in_a_file_or_in_an_average_finds_its_own_means(model, tmp_path):
    average = f"[AvgGMPE]\nb1.{BOORE}.weight = 0.5\nb2.{AKKAR}.weight = 0.5"
    job = converted(tmp_path, model, [average])
    table = read_table(job.with_name("table_model.hdf5"))
    assert table.corrected_backbones == (BOORE, AKKAR)
    assert [member.means for member in branch(job, average, 0).gsims] == [0, 1]


def test_tables_around_another_backbone_use_its_residuals(rows, residuals, model):
    options, targets = TableOptions(2, max_distance=50), dense.ruptures(SITE, 5.9, 43.8, 6.0)
    own, doubled = (
        oq_nonergodic.adjustment_maps(
            oq_nonergodic.build_tables(model, [SITE], "PGA", options=options, backbone=text)
        )["mean"].sel(lon=5.9, lat=43.8)
        for text in (BOORE, DOUBLED)
    )
    shift, _, _ = dense.posterior(rows, np.full(len(rows), -np.log(2)), targets)
    assert (doubled - own).item() == pytest.approx(shift[0], abs=2e-3)
