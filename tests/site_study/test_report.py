"""The report of a site study: nothing on rock passes for soil, and no site term for records."""

import html
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr
from scipy.stats import norm

from oq_nonergodic import (
    InputError,
    TableOptions,
    adjustment_maps,
    convert,
    info,
    read_table,
    variance_budget,
    write_report,
)
from oq_nonergodic.engine.datastore.reading import open_alternatives
from oq_nonergodic.engine.datastore.ruptures import backbone_of
from oq_nonergodic.hazard.disaggregation.branches import _in_proportion
from oq_nonergodic.hazard.study import study_of, summarize_alternatives
from oq_nonergodic.tables.shared_draws import have_other_alternatives, have_other_draws
from tests.helpers import ACTIVE, run_plain, write_tree
from tests.site_study.jobs import (
    RUPTURES,
    SIGMAS,
    backbone_moments,
    ergodic_job,
    write_sigmas,
    write_terms,
)

IMTS = ("PGA", "SA(1)")
#: Two profiles, with their weights and intercepts. Their term is a + SLOPE x, with two sds.
INTERCEPTS, SLOPE, SD, ALEATORY_SD = {"a": (0.4, 0.1), "b": (0.6, 0.5)}, -0.3, 0.2, 0.25
MAGNITUDES, RATES = np.array(list(RUPTURES.values())).T
#: The root mean square of sigma's branches, in each region.
SIGMA = np.sqrt(sum(weight * np.square(own) for weight, own in SIGMAS.values()))
SCORES = np.linspace(-6, 6, 241)[:, None]
DENSITY = norm.pdf(SCORES) / norm.pdf(SCORES).sum()


def converted(folder, model="site", regions=(), **changes):
    profiles = {
        name: (weight, lambda level, a=a: a + SLOPE * np.log(level))
        for name, (weight, a) in INTERCEPTS.items()
    }
    terms = write_terms(folder / "terms.csv", profiles, SD, ALEATORY_SD)
    options = TableOptions(sigma=write_sigmas(folder / "sigma.csv"), site_terms=terms)
    if model != "site":
        options = replace(options, site_terms_replace="whole", realizations=30)
    job = ergodic_job(folder / "job", **changes)
    return convert(job, model, folder / "out", options, regions=regions)


def studied(datastore):
    (calculation,), weights = open_alternatives(datastore)
    hazard, _ = calculation.completed(False)
    return study_of(*summarize_alternatives([hazard], weights, [10_000], 100), backbone_of)


@pytest.fixture(scope="module")
def on_soil(tmp_path_factory):
    job = converted(tmp_path_factory.mktemp("soil"))
    datastore = run_plain(job)
    return job, datastore, studied(datastore)


def by_rupture(imt, motion):
    """Return each rupture's rate of exceeding a motion on soil, and that times epsilon.

    The rock's epsilon that reaches it is normal, with a mean e and an sd s. With r^2 = 1 + s^2,
    E[Q] = Q(e / r), and E[epsilon Q] = e Q(e / r) - s^2 pdf(e / r) / r.
    """
    median, sums = backbone_moments(imt)[0], np.zeros((2, len(RATES)))
    for share, intercept in INTERCEPTS.values():
        for weight, sigmas in SIGMAS.values():
            rock = (np.log(motion) - intercept - SD * SCORES) / (1 + SLOPE)
            e, s = (rock - median) / sigmas, ALEATORY_SD / (1 + SLOPE) / np.array(sigmas)
            r = np.hypot(1, s)
            both = ndtr(-e / r), e * ndtr(-e / r) - s**2 * norm.pdf(e / r) / r
            sums += share * weight * RATES * (DENSITY * both).sum(axis=1)
    return sums


@pytest.mark.slow
@pytest.mark.parametrize("imt", IMTS)
def test_the_disaggregation_on_soil_agrees_with_a_closed_form(on_soil, imt):
    split = on_soil[2].disaggregation.splits[0, imt, 10_000]["mean"]
    rates, with_epsilon = by_rupture(imt, split.motion)
    shares = rates / rates.sum()
    # The convolution's steps on rock leave these errors. No realization enters an exact mean.
    assert split.by_scenario.sum(axis=1)[(2 * MAGNITUDES).astype(int)] == pytest.approx(
        shares, abs=0.002
    )
    assert split.means["epsilon"] == pytest.approx(with_epsilon.sum() / rates.sum(), abs=0.01)
    assert split.means["magnitude"] == pytest.approx(shares @ MAGNITUDES, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("imt", IMTS)
def test_the_steps_are_on_rock_until_the_site_step_takes_them_to_soil(on_soil, imt):
    steps = on_soil[2].steps.rows.query("imt == @imt").set_index("step")["motion"]
    assert list(steps.index) == ["ergodic", "sigma", "site", "epistemic"]
    median = backbone_moments(imt)[0]
    intercept = sum(weight * a for weight, a in INTERCEPTS.values())
    on_rock = ndtr((median - np.log(steps["sigma"])) / SIGMA)
    soil_median, soil_sd = (
        intercept + (1 + SLOPE) * median,
        np.hypot((1 + SLOPE) * SIGMA, ALEATORY_SD),
    )
    amplified = ndtr((soil_median - np.log(steps["site"])) / soil_sd)
    # The slopes are up to 6, so that is under 1% of the motions.
    assert [on_rock @ RATES, amplified @ RATES] == pytest.approx([1e-4, 1e-4], rel=0.04)


@pytest.mark.slow
def test_the_profiles_and_the_site_term_share_the_spread_by_their_variances(on_soil):
    """Each shifts a whole curve on soil: by its intercept, and by SD z."""
    (first, a), (second, b) = INTERCEPTS.values()
    for _, rows in on_soil[2].node_spread.rows.groupby("imt"):
        variance = rows.set_index("node").eval("share * sd ** 2")
        assert variance["site profile"] == pytest.approx(first * second * (a - b) ** 2, rel=0.02)
        assert variance["site term"] == pytest.approx(SD**2, rel=0.02)
        assert variance["sigma"] > 0.002 and rows["share"].sum() == pytest.approx(1)


@pytest.mark.slow
def test_a_site_term_alone_has_no_sampling_error_to_warn_of(on_soil):
    motions = on_soil[2].summary.motions
    assert (motions["mean_ln_sampling_error"] < 0.003).all()
    assert (motions["mean_ln_shortfall"].abs() < 0.01).all()
    for row in motions.itertuples():  # and there is none
        assert by_rupture(row.imt, row.mean)[0].sum() == pytest.approx(1e-4, rel=0.04)


@pytest.mark.slow
def test_the_page_says_what_is_on_rock_and_claims_no_records(on_soil, tmp_path):
    write_report(on_soil[1], tmp_path / "first", return_periods=[10_000])
    write_report(tmp_path / "first", tmp_path / "again", return_periods=[10_000])
    page = (tmp_path / "again" / "report.html").read_text()
    assert page == (tmp_path / "first" / "report.html").read_text()
    for words in (
        "rests on no recordings",
        "given in sigma.csv",
        "at the job's Vs30, without the site terms",
        "This budget is of the motion on rock",
        "high (0.2), PGA: 0.650",
        "amplification_site0.png",
    ):
        assert words in html.unescape(page)
    for words in ("eyond the data", "model's records", "Basis in data", "Look-up", "nodes,"):
        assert words not in html.unescape(page)
    assert page.count("the levels reach") <= 1  # which both tables warn of
    written = {path.name for path in (tmp_path / "again").iterdir()}
    assert not any(name.startswith(("adjustment", "support", "spread.")) for name in written)
    assert pd.read_csv(tmp_path / "again" / "budget.csv")["on_rock"].all()
    assert pd.read_csv(tmp_path / "again" / "disaggregation.csv")["share_beyond_data"].isna().all()


@pytest.mark.slow
def test_a_table_of_the_site_alone_has_no_maps_and_lists_its_alternatives(on_soil):
    table = on_soil[0].with_name("table_site.hdf5")
    with pytest.raises(InputError, match="has no maps"):
        adjustment_maps(table)
    assert "site profile: a (0.4), b (0.6)" in info(table)["Alternatives"]


@pytest.fixture(scope="module")
def fitted_job(tmp_path_factory):
    """A low truncation level needs finer levels on rock than on soil."""
    levels = dict.fromkeys(("PGA", "SA(1.0)"), np.geomspace(0.01, 20, 45).tolist())
    settings = {"truncation_level": 2, "intensity_measure_types_and_levels": levels}
    return converted(tmp_path_factory.mktemp("fitted"), "france", **settings)


@pytest.mark.slow
def test_a_fitted_model_on_soil_supports_only_its_own_regions_hazard(fitted_job, caplog):
    job = fitted_job
    study = studied(run_plain(job))
    assert not study.disaggregation.gaps and not study.steps.gaps  # the sums are the engine's
    for split in (one["mean"] for one in study.disaggregation.splits.values()):
        crustal = split.by_scenario[int(2 * RUPTURES[ACTIVE][0])].sum()
        assert split.coverage["adjusted"] == pytest.approx(crustal, abs=1e-5) and crustal < 0.95
    assert study.spread.rows.empty and "depend on the level" in study.spread.left_out[0]
    assert not {"different-draws", "rock-beside-soil"} & {note.code for note in study.hazard.notes}
    assert adjustment_maps(job.with_name("table_france.hdf5"), "PGA").attrs["on_rock"]
    assert "are those of the rock" in caplog.text


@pytest.mark.slow
def test_a_region_that_is_left_on_rock_gets_a_warning(tmp_path, caplog):
    converted(tmp_path, regions=[ACTIVE])
    assert "In Subduction Interface, some or all branches lack the site terms" in caplog.text


@pytest.mark.slow
def test_a_fitted_models_budget_has_linear_profiles_only_at_its_sites(fitted_job):
    table = read_table(fitted_job.with_name("table_france.hdf5"))
    curves = {x: getattr(table.site_terms, x)[..., :1] for x in ("ln_levels", "sd", "aleatory_sd")}
    mean = np.array([a for _, a in INTERCEPTS.values()])[:, None, None, None] + 0 * curves["sd"]
    table = replace(table, site_terms=replace(table.site_terms, mean=mean, **curves))
    ours, without = variance_budget(table), variance_budget(replace(table, site_terms=None))
    assert np.allclose(ours["aleatory"], np.hypot(SIGMA[0], ALEATORY_SD), atol=1e-3)
    assert np.allclose(ours["mean"] - without["mean"], 0.4 * 0.1 + 0.6 * 0.5, atol=0.01)
    assert ours["total_without_data"].equals(without["total_without_data"])


@pytest.mark.slow
def test_the_budget_of_an_unknown_site_keeps_the_backbones_tau_and_its_total(tmp_path):
    job = convert(ergodic_job(tmp_path / "job"), "site", tmp_path / "out")
    table = read_table(job.with_name("table_site_2.hdf5"))
    budget = variance_budget(table)
    assert table.sigma.kind == "within"
    assert np.allclose(budget["total"], budget["backbone"], atol=2e-3)
    large = budget.query("imt == 'SA(1)' and mag == 7")
    # Boore et al. (2014) have a tau of 0.298 at 1 s from M 5.5.
    assert np.allclose(large["aleatory"], np.hypot(0.298, table.sigma.phi[1, 0, -1]), atol=2e-3)


@pytest.mark.slow
def test_the_tables_of_one_conversion_agree_and_those_of_two_do_not(tmp_path):
    job = ergodic_job(tmp_path / "job")
    options = TableOptions(known_site_term=(0.1, 0.2), realizations=30)
    first = convert(job, "france", tmp_path / "a", replace(options, site_terms_replace="specific"))
    second = convert(job, "site", tmp_path / "b", replace(options, seed=2))
    fitted, site = (read_table(first.with_name(f"table_{x}.hdf5")) for x in ("france", "site"))
    other = read_table(second.with_name("table_site.hdf5"))
    assert not have_other_draws(fitted, site) and not have_other_alternatives(fitted, site)
    assert have_other_draws(fitted, other) and have_other_draws(other, site)
    assert have_other_alternatives(fitted, other)


@pytest.mark.slow
@pytest.mark.parametrize(
    "known, given, absent",
    [
        ((0.1, 0.2), "differ only in sigma", "single-station sigma lacks"),
        (None, "single-station sigma lacks", "differ only in sigma"),
    ],
)
def test_backbones_sigmas_are_lost_to_a_known_site_and_matter_to_an_unknown_one(
    tmp_path, caplog, known, given, absent
):
    job = ergodic_job(tmp_path / "job")
    text = "[ModifiableGMPE]\ngmpe.BooreEtAl2014={{}}\nadd_delta_std_to_total_std.delta={}"
    write_tree(job.parent, {x: [(text.format(d), 0.5) for d in (0.2, -0.2)] for x in RUPTURES})
    convert(job, "site", tmp_path / "out", TableOptions(known_site_term=known))
    assert given in caplog.text and absent not in caplog.text


def test_weights_are_split_into_outer_products_that_add_up():
    random = np.random.default_rng(0)
    patterns = random.random((3, 8)) * (random.random((3, 8)) < 0.6)
    weights = random.random((12, 1)) * np.vstack([patterns, np.zeros(8)])[np.arange(12) % 4]
    parts = [np.outer(totals, shares) for shares, totals in _in_proportion(weights)]
    assert len(parts) == 3 and np.allclose(sum(parts), weights)
