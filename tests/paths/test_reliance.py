"""What a result rests on: the reach of the records, and the motion without some of them."""

import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from oq_nonergodic import InputError, TableOptions, build_tables, convert, read_hazard, write_report
from oq_nonergodic.building.reliance import leaving_out
from oq_nonergodic.building.reliance.groups import choose
from oq_nonergodic.geometry import destination
from oq_nonergodic.hazard import archive
from oq_nonergodic.hazard.curves import summarize
from oq_nonergodic.hazard.disaggregation.splits import disaggregate
from oq_nonergodic.hazard.reliance import reliance_of
from oq_nonergodic.hazard.result import combine
from oq_nonergodic.inference.record_space.cholesky import Cholesky
from oq_nonergodic.inference.record_space.deletion import Deletion
from oq_nonergodic.tables.influence import SEQUENCE, STATION, Group
from oq_nonergodic.tables.lookup import look_up
from oq_nonergodic.tables.storage import read_table, write_table
from tests.helpers import ACTIVE, STABLE, context, run_engine, write_job, write_tree
from tests.paths import dense
from tests.paths.conftest import held_model
from tests.report.study.helpers import section, split_up

SITE, NEAR = (5.7664, 43.6748, 600.0), TableOptions(4, max_distance=60)
SHOCK = Group(SEQUENCE, "shock", 4.6, "2015-06-01", events=2, records=2)
OWN = Group(STATION, "own", events=2, records=2)


@pytest.fixture(scope="module")
def data(rows, residuals):
    """The network, and a station at the site that recorded only one strong little sequence."""
    own = dense.ruptures(SITE, [5.9, 5.91], 43.8, [4.6, 4.1], "own")
    own = own.assign(event_id=["shock", "aftershock"], event_depth=10.0, ztor=10.0, rake=0)
    own = own.assign(rjb=np.sqrt(own.rrup**2 - 100), event_time=[16587.5, 16589.0])
    dated = rows.assign(event_time=3000.0 * pd.factorize(rows.event_id)[0] - 80_000)
    strong = pd.DataFrame({"PGA": [2.4, 2.0], "SA(1)": [1.0, 0.6]})
    return pd.concat([dated, own], ignore_index=True), pd.concat(
        [residuals, strong], ignore_index=True
    )


@pytest.fixture(scope="module")
def table(data):
    return build_tables(held_model(*data), [SITE], ["PGA", "SA(0.1)", "SA(1)"], options=NEAR)


def model_without(data, column, names):
    kept = ~data[0][column].isin(names)
    return held_model(*(frame[kept].reset_index(drop=True) for frame in data))


@given(st.integers(0, 2**32 - 1), st.integers(0, 8))
def test_leaving_records_out_gives_the_posterior_of_the_others(seed, count):
    random = np.random.default_rng(seed)
    root, residuals = random.normal(size=(13, 13)), random.normal(size=(2, 12))
    joint, group = root @ root.T + np.eye(13), random.permutation(12)[:count]
    records, k, rest = joint[:12, :12], joint[12, :12], np.setdiff1d(range(12), group)
    deletion = Deletion.of(Cholesky.of(lambda rows: records[rows].copy(), 12), residuals)
    changes, directions = deletion.without(group)
    of_all, of_rest = np.linalg.solve(records, k), np.linalg.solve(records[rest][:, rest], k[rest])
    # The inverse is held in single precision.
    expected = residuals[:, rest] @ of_rest - residuals @ of_all
    np.testing.assert_allclose(k @ changes, expected, atol=1e-4)
    assert k @ deletion.weight_changes([group])[:, 0] == pytest.approx(expected[0], abs=1e-4)
    added = k @ of_all - k[rest] @ of_rest
    assert np.sum((k @ directions) ** 2) == pytest.approx(added, abs=1e-4)


def test_a_group_that_rules_one_scenario_is_chosen_before_many_that_are_felt_in_the_others():
    effects = np.full((50, 30), 0.1)
    effects[:, 17] = np.eye(50)[3] * 0.15
    assert 17 in choose(effects, 4)


def nodes_at(table, distance, azimuth):
    """Return the positions of the grid's nodes that are nearest to some around the site."""
    site, lon_lat = (
        np.zeros(len(distance), int),
        destination(*SITE[:2], np.array(distance), azimuth),
    )
    return table.grid.position(site, table.grid.nearest_node(site, *lon_lat))


def effects_at(table, imt, lon, lat, mag, rrup):
    ruptures = context(SITE, mag=mag, rrup=rrup, clon=lon, clat=lat)
    weights = table.influence.weights(look_up(table, ruptures, [imt]).pair, ruptures.mag)
    return ruptures, table.influence.effects(table.find(imt), 0, 0, ruptures, weights)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("group", "column", "names"),
    [(SHOCK, "event_id", ["shock", "aftershock"]), (OWN, "station_id", ["own"])],
)
def test_a_tables_effects_are_those_of_a_refit(data, table, group, column, names):
    lon, lat = nodes_at(table, [3, 18, 25], [10, 40, 350])
    refit = build_tables(model_without(data, column, names), [SITE], list(table.imts), options=NEAR)
    for imt in table.imts:
        ruptures, found = effects_at(table, imt, lon, lat, [7.5, 5.3, 6.4], [8.0, 22.0, 90.0])
        before, after = (look_up(one, ruptures, [imt]).offset(0) for one in (table, refit))
        assert np.abs(after - before).max() > 0.1
        # Each of three coefficients is rounded to 0.001, and so are both tables' means.
        np.testing.assert_allclose(
            found.mean[:, found.groups.index(group)], after - before, atol=3e-3
        )


@pytest.mark.slow
def test_a_users_whole_site_response_stays_when_records_are_left_out(data):
    options = replace(NEAR, known_site_term=(0.3, 0.0), site_terms_replace="whole")
    models = held_model(*data), model_without(data, "station_id", ["own"])
    tables = [build_tables(model, [SITE], ["PGA"], options=options) for model in models]
    lon, lat = nodes_at(tables[0], [3, 18], [10, 40])
    ruptures, found = effects_at(tables[0], "PGA", lon, lat, [7.5, 5.3], [8.0, 22.0])
    before, after = (look_up(one, ruptures, ["PGA"]).offset(0) for one in tables)
    np.testing.assert_allclose(found.mean[:, found.groups.index(OWN)], after - before, atol=3e-3)


@pytest.mark.slow
def test_the_added_variance_is_that_of_a_refit(data, table):
    lon, lat = nodes_at(table, [5, 16, 25], [0, 45, 180])
    targets = dense.ruptures(SITE, lon, lat, [7.0, 5.0, 6.0], "own").assign(hypo_depth=10.0)
    models = held_model(*data), model_without(data, "station_id", ["own"])
    before, after = (model.evidence.mean_and_sd(targets, "PGA")[1] ** 2 for model in models)
    _, found = effects_at(table, "PGA", lon, lat, targets.mag, targets.rrup)
    # The stored sds are rounded to 0.001.
    np.testing.assert_allclose(
        found.variance[:, found.groups.index(OWN)], after - before, atol=1e-3
    )


@pytest.mark.slow
def test_the_other_groups_effect_bounds_every_group_that_was_not_kept(data, table, monkeypatch):
    monkeypatch.setattr(leaving_out, "KEPT", {SEQUENCE: 1, STATION: 1})
    few = build_tables(held_model(*data), [SITE], ["PGA"], options=NEAR)
    lon, lat = nodes_at(table, [10, 22], [45, 270])
    scenarios = "PGA", lon, lat, [6.0, 7.0], dense.ruptures(SITE, lon, lat, 6).rrup
    (_, most), (_, found) = effects_at(table, *scenarios), effects_at(few, *scenarios)
    assert found.groups == [SHOCK, OWN, Group(SEQUENCE), Group(STATION)]
    others = [group.kind == SEQUENCE and group != SHOCK for group in most.groups]
    np.testing.assert_allclose(found.mean[:, 2], np.abs(most.mean[:, others]).max(1), atol=3e-3)


@pytest.mark.slow
def test_a_table_keeps_its_influence_and_is_refused_if_that_does_not_fit(table, tmp_path):
    write_table(table, tmp_path / "t.hdf5")
    np.testing.assert_equal(vars(read_table(tmp_path / "t.hdf5").influence), vars(table.influence))
    cut = replace(table.influence, mean=table.influence.mean[:1])
    with pytest.raises(InputError, match="the influence is wrong"):
        write_table(replace(table, influence=cut), tmp_path / "cut.hdf5")


@pytest.mark.parametrize("preset", ["paths", "sung"])
def test_a_table_knows_how_far_the_records_reach(data, preset):
    rows, residuals = data
    values = {"PGA": dense.VALUES | {"vs30_slope_length": 50.0}}
    model = held_model(rows, residuals[["PGA"]], values, preset=preset)
    table = build_tables(model, [SITE, (4.0, 42.5, 600.0)], ["PGA"], options=NEAR)
    reach, counts = table.origin.reach["PGA"], rows.groupby("event_id").mag.agg(["first", "size"])
    supported = max(
        mag
        for mag in counts["first"]
        if len(above := counts[counts["first"] >= mag]) >= 5 and above["size"].sum() >= 50
    )
    assert reach.magnitude == supported < rows.mag.max()
    assert [(site.records, site.stations) for site in reach.sites] == [(2, 1), (0, 0)]
    assert reach.sites[0].km == pytest.approx(rows.rrup.iloc[-2], abs=0.06)
    assert reach.sites[1].km is None and reach.has_rrup == (preset == "paths")
    assert (table.influence is None) == ("does not hold" in str(table.origin.no_influence))
    assert (table.influence is None) == (preset == "sung")


def calculation(folder, model, **keywords):
    """Run two backbones in a region that the model adjusts, and one in another region."""
    levels = {"intensity_measure_types_and_levels": '{"PGA": logscale(1e-3, 8, 50)}'}
    sources = {ACTIVE: ["point", "simple"], STABLE: ["complex"]}
    job = write_job(folder / "original", sources, reference_vs30_value=SITE[2], **levels)
    active = [("BooreEtAl2014", 0.3), ("AkkarEtAlRjb2014", 0.7)]
    write_tree(job.parent, {ACTIVE: active, STABLE: [("BooreEtAl2014", 1)]})
    converted = convert(job, {ACTIVE: model}, folder / "out", TableOptions(200), **keywords)
    return run_engine(converted)


@pytest.fixture(scope="module")
def datastore(data, tmp_path_factory):
    return calculation(tmp_path_factory.mktemp("reliance"), held_model(*data))


@pytest.mark.slow
def test_the_reported_motion_without_a_sequence_is_that_of_a_refit(data, datastore, tmp_path):
    motions = write_report(datastore, tmp_path / "report", return_periods=[475, 2475])
    refit = calculation(tmp_path, model_without(data, "event_id", ["shock", "aftershock"]))
    expected = summarize(read_hazard(refit), [475, 2475]).motions["mean"].to_numpy()
    rows = pd.read_csv(tmp_path / "report" / "influence.csv")
    first = rows[rows.kind == SEQUENCE].groupby("return_period").head(1)
    assert set(first["name"]) == {"shock"} and (expected < 0.8 * motions["mean"]).all()
    # Each table's 200 realizations leave about 1% of sampling error in its motions.
    np.testing.assert_allclose(first["motion_without"], expected, rtol=0.03)
    name = "shock (M 4.6 on 2015-06-01; 2 events, 2 records)"
    warnings = section(tmp_path / "report", "caveats")
    assert warnings.count("One earthquake sequence moves") == 1 and name in warnings
    text = section(tmp_path / "report", "reliance")
    assert name in text and "2 records of its own, from 1 station" in text

    shutil.copytree(tmp_path / "report", tmp_path / "moved")
    write_report(tmp_path / "moved", tmp_path / "again", return_periods=[475, 2475])
    for name in ("influence.csv", "support.csv"):
        assert (tmp_path / "again" / name).read_text() == (tmp_path / "report" / name).read_text()


@pytest.mark.slow
def test_alternatives_add_their_changes_by_group(datastore, tmp_path):
    hazard, found = split_up(datastore)
    sums = hazard.contributions
    turned = replace(sums, omitted=sums.omitted.iloc[::-1], omissions=sums.omissions[::-1])
    archive.write_archives([hazard, replace(hazard, contributions=turned)], [0.3, 0.7], tmp_path)
    both = combine(*archive.read_archives(tmp_path))
    combined = reliance_of(both, disaggregate(both, summarize(both, [2475.0]).motions))
    pd.testing.assert_frame_equal(
        combined.influence, reliance_of(hazard, found).influence, atol=1e-5
    )
