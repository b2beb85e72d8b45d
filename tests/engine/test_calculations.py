"""Real engine runs: every kind of calculation and source, and the datastore's life cycle."""

import os
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from openquake.calculators.export import export
from openquake.commonlib import datastore, readinput
from openquake.hazardlib import valid
from scipy import stats

import oq_nonergodic
from oq_nonergodic import InputError, logic_tree, notices, read_hazard
from oq_nonergodic.engine.trees.writing import logic_tree_xml, table_branches
from tests.helpers import (
    ACTIVE,
    SITE_1,
    STABLE,
    command,
    compute,
    context,
    hazard,
    largest_difference,
    latest_datastore,
    make_table,
    ramp,
    run_engine,
    run_stock,
    write_job,
)

CHILD = {"source_model_logic_tree_file": None, "gsim_logic_tree_file": None, "name": "child.ini"}
DISAGGREGATION = {
    "calculation_mode": "disaggregation",
    "mag_bin_width": 0.5,
    "distance_bin_width": 20,
    "coordinate_bin_width": 1,
    "num_epsilon_bins": 2,
    "disagg_outputs": "Mag_Dist",
}
SHIFTS = np.array([-0.4, 0.1, 0.5])


def shifted(lon, lat, k, mag):
    return SHIFTS[k]


def job_with(folder, function, realizations, sources=("point", "area"), table=None, **changes):
    job = write_job(folder, sources, **changes)
    regions = list(sources) if isinstance(sources, dict) else []
    logic_tree(
        make_table(folder / "table.hdf5", function, realizations, **(table or {})),
        folder / "tree.xml",
        regions,
    )
    return job


@pytest.mark.parametrize("sigma", [0.94, "backbone"])
def test_zeros_with_the_ergodic_sigma_give_the_ergodic_curves(tmp_path, sigma):
    ours = read_hazard(run_stock(job_with(tmp_path, lambda *_: 0, 1, table={"sigma": sigma})))
    ergodic = read_hazard(run_stock(write_job(tmp_path, gsim="SungAbrahamson2020")))
    np.testing.assert_allclose(ours.rates, ergodic.rates, rtol=1e-6)


@pytest.mark.parametrize("lookup", ["closest", "hypocentre"])
@pytest.mark.parametrize("source", ["point", "area", "simple", "complex", "multi"])
def test_each_kind_of_source_is_read_at_the_right_point(tmp_path, source, lookup):
    """The expected curves come from the engine's own ruptures and surfaces, summed here."""
    changes = {"pointsource_distance": 1000, "area_source_discretization": 40}
    path = run_engine(job_with(tmp_path, ramp, 2, [source], {"lookup": lookup}, **changes))
    found = read_hazard(path)
    oq = readinput.get_oqparam(str(tmp_path / "job.ini"))
    with datastore.read(str(path)) as store:
        site, rows = store["sitecol"], []
        if source == "multi":  # both ruptures lie on the meridian 6.2, dipping east
            stored = store.read_df("rup")
            rates = {6.0: -np.log(0.998), 6.5: -np.log(0.999)}
            assert stored.clon.to_numpy() == pytest.approx(6.2, abs=0.01)
            assert stored.sort_values("mag").clat.to_numpy() == pytest.approx(
                [43.9, SITE_1[1]], abs=0.03
            )
            prefix = "c" if lookup == "closest" else "hypo_"
            rows = [
                (rates[r.mag], r.mag, r.rrup, r.ztor, r[f"{prefix}lon"], r[f"{prefix}lat"])
                for _, r in stored.iterrows()
            ]
    for one in readinput.get_composite_source_model(oq).get_sources() if not rows else ():
        for rupture in one.iter_ruptures():
            surface, centre = rupture.surface, rupture.hypocenter
            near = surface.get_closest_points(site.mesh)
            point = (
                (near.lons.item(), near.lats.item())
                if lookup == "closest"
                else (centre.x, centre.y)
            )
            rows.append(
                (
                    rupture.occurrence_rate,
                    rupture.mag,
                    surface.get_min_distance(site.mesh)[0],
                    surface.get_top_edge_depth(),
                    *point,
                )
            )
    rate, mag, rrup, ztor, lon, lat = np.array([row for row in rows if row[2] < 120]).T
    median = compute(valid.gsim("SungAbrahamson2020"), context(mag=mag, rrup=rrup, ztor=ztor))[0]
    for k in range(2):
        expected = (
            stats.truncnorm.sf(np.log(found.levels.T), -4, 4, median + ramp(lon, lat, k, 6), 0.6)
            @ rate
        )
        assert (
            largest_difference(found.rates[0, k, 0], expected, 1e-6) < 2e-3
        )  # single precision, and 1 - exp(-x)


@pytest.mark.slow
def test_disaggregation_moves_with_the_adjustment(tmp_path):
    settings = DISAGGREGATION | {"intensity_measure_types_and_levels": None}
    ours = job_with(
        tmp_path / "a",
        lambda *_: np.log(2),
        1,
        table={"sigma": 0.94},
        iml_disagg='{"EAS(5)": 0.02}',
        **settings,
    )
    ergodic = write_job(
        tmp_path / "b", gsim="SungAbrahamson2020", iml_disagg='{"EAS(5)": 0.01}', **settings
    )
    matrices = []
    for path in (run_stock(ours), run_engine(ours), run_stock(ergodic)):
        with datastore.read(str(path)) as store:
            matrices.append(store["disagg-rlzs/Mag_Dist"][:])
    assert matrices[2].sum() > 1e-4
    np.testing.assert_allclose(matrices[:2], [matrices[2]] * 2, rtol=1e-3, atol=1e-10)


def ln_fields(path):
    with datastore.read(str(path)) as store:
        fields, events = store.read_df("gmf_data"), store.read_df("events", "id")
    column = next(name for name in fields if name not in ("sid", "eid"))
    return np.log(fields[column].to_numpy()), events.rlz_id[fields.eid].to_numpy()


def test_event_based_fields_reproduce_the_classical_curves(tmp_path):
    job = job_with(tmp_path, shifted, 3, ["point"], {"sigma": "6:0.3:0.5"}, minimum_intensity=1e-9)
    classical = hazard(job)
    motions, path = ln_fields(
        run_stock(job, calculation_mode="event_based", ses_per_logic_tree_path=1_000_000)
    )
    for k in range(3):
        counts, expected = (
            (motions[path == k, None] > np.log(classical.levels[0])).sum(axis=0),
            1e6 * classical.rates[0, k, 0],
        )
        assert (np.abs(counts - expected) <= 4 * np.sqrt(expected) + 2).all()


def test_scenario_fields_have_the_tables_median_and_sigma(tmp_path):
    (tmp_path / "rupture.xml").write_text(
        '<nrml xmlns="http://openquake.org/xmlns/nrml/0.5"><singlePlaneRupture><magnitude>6</magnitude><rake>0</rake>'
        '<hypocenter lon="6.3" lat="43.6748" depth="8"/><planarSurface strike="90" dip="90">'
        '<topLeft lon="6.1" lat="43.6748" depth="3"/><topRight lon="6.5" lat="43.6748" depth="3"/>'
        '<bottomLeft lon="6.1" lat="43.6748" depth="13"/><bottomRight lon="6.5" lat="43.6748" '
        'depth="13"/>'
        "</planarSurface></singlePlaneRupture></nrml>"
    )
    settings = {
        "calculation_mode": "scenario",
        "source_model_logic_tree_file": None,
        "rupture_model_file": "rupture.xml",
        "investigation_time": None,
    }
    settings |= {
        "intensity_measure_types_and_levels": None,
        "intensity_measure_types": "EAS(5)",
        "number_of_ground_motion_fields": 4000,
    }
    job = job_with(tmp_path, ramp, 2, table={"sigma": "6:0.3:0.4"}, **settings)
    assert oq_nonergodic.run(job, tmp_path / "out", quiet=True) is None
    assert list((tmp_path / "out").glob("gmf-data*.csv"))
    motions, path = ln_fields(run_stock(job))
    median = compute(valid.gsim("SungAbrahamson2020"), context(rrup=np.hypot(26.83, 3), ztor=3.0))[
        0, 0
    ]
    for k in range(2):
        found = motions[path == k].mean(), motions[path == k].std()
        assert found == pytest.approx((median + ramp(6.1, 43.6748, k, 6), 0.5), abs=0.03)  # 4 sd


@pytest.mark.parametrize("run", [run_stock, run_engine])
def test_sampled_trees_give_the_curves_of_their_branches(tmp_path, run):
    job = job_with(tmp_path, ramp, 12)
    whole, sampled = hazard(job), read_hazard(run(job, number_of_logic_tree_samples="5"))
    assert len(set(sampled.realization)) > 1
    assert largest_difference(sampled.rates, whole.rates[:, sampled.realization]) < 1e-3


@pytest.mark.slow
def test_our_branches_beside_another_gsim_and_around_a_backbone_with_arguments(tmp_path):
    backbone, levels = '[AbrahamsonEtAl2014]\nregion = "JPN"', '{"SA(0.2)": logscale(1e-3, 3, 20)}'
    job = write_job(tmp_path, intensity_measure_types_and_levels=levels)
    table = make_table(
        tmp_path / "t.hdf5", lambda *_: 0, imts=("SA(0.2)",), sigma="backbone", backbone=backbone
    )
    branches = [
        *table_branches(table, tmp_path / "tree.xml", [0.5]),
        (backbone, 0.3),
        ("AbrahamsonEtAl2014", 0.2),
    ]
    (tmp_path / "tree.xml").write_text(logic_tree_xml({ACTIVE: branches}))
    motions = oq_nonergodic.run(job, tmp_path / "out", quiet=True)
    rates = read_hazard(tmp_path / "out").rates[0]
    assert (
        largest_difference(rates[0], rates[1])
        < 1e-5
        < 0.02
        < largest_difference(rates[0], rates[2])
    )
    np.testing.assert_allclose(motions.mean_over_ergodic, 1, rtol=1e-4)


@pytest.mark.slow
def test_a_backbone_that_reads_a_file_travels_inside_the_table(tmp_path):
    source = (
        Path(valid.__file__).parent / "gsim" / "can15" / "nbcc2015_tables" / "Wcrust_med_clC.hdf5"
    )
    backbone = f'[GMPETable]\ngmpe_table = "{shutil.copy(source, tmp_path / "backbone.hdf5")}"'
    options = oq_nonergodic.TableOptions(
        2, max_distance=120, sigma="backbone", independent_frequencies=True, magnitude_range=(5, 7)
    )
    oq_nonergodic.build_tables(
        "france", [SITE_1], ["PGA"], tmp_path / "t.hdf5", options, backbone=backbone
    )
    (tmp_path / "backbone.hdf5").unlink()
    logic_tree(tmp_path / "t.hdf5", tmp_path / "tree.xml")
    ours = hazard(
        write_job(tmp_path, intensity_measure_types_and_levels='{"PGA": logscale(1e-3, 2, 20)}')
    )
    shutil.copy(source, tmp_path / "again.hdf5")
    (tmp_path / "tree.xml").write_text(
        logic_tree_xml({ACTIVE: [('[GMPETable]\ngmpe_table = "again.hdf5"', 1)]})
    )
    assert largest_difference(ours.ergodic, hazard(tmp_path / "job.ini").mean) < 1e-3


@pytest.mark.slow
def test_tables_with_one_name_survive_zip_deletion_export_and_a_child(tmp_path):
    job = write_job(tmp_path / "here", ["point"], individual_rlzs="true")
    tables = [
        make_table(tmp_path / "here" / name / "table.hdf5", lambda *_, k=k: SHIFTS[k])
        for k, name in enumerate("ab")
    ]
    logic_tree(tables, tmp_path / "here" / "tree.xml")
    expected = hazard(job_with(tmp_path / "one", shifted, 2, ["point"])).rates
    from openquake.commands import zip as zip_command

    zip_command.main(str(job), str(tmp_path / "job.zip"))
    shutil.rmtree(tmp_path / "here")
    zipfile.ZipFile(tmp_path / "job.zip").extractall(tmp_path / "elsewhere")
    parent = run_stock(tmp_path / "elsewhere" / "job.ini", calculation_mode="preclassical")
    whole = run_stock(tmp_path / "elsewhere" / "job.ini")
    assert largest_difference(read_hazard(whole).rates, expected) < 1e-3
    shutil.rmtree(tmp_path / "elsewhere")

    # A new process has only the datastore.
    write_job(tmp_path, [], individual_rlzs="true", **CHILD)
    command("oq", "run", "child.ini", "--hc", parent.stem.removeprefix("calc_"), cwd=tmp_path)
    assert largest_difference(read_hazard(latest_datastore()).rates, expected) < 1e-3
    with datastore.read(str(whole)) as store:
        store.export_dir = str(tmp_path)
        files = sorted(name for name in export(("hcurves", "csv"), store) if "rlz" in name)
    curves = np.array([pd.read_csv(name, comment="#").iloc[0, 3:] for name in files])
    assert largest_difference(curves, -np.expm1(-expected[0, :, 0]), 1e-5) < 1e-3


def test_disaggregation_as_a_child_after_the_inputs_are_deleted(tmp_path):
    parent = run_stock(job_with(tmp_path / "parent", ramp, 2, poes=0.001))
    shutil.rmtree(tmp_path / "parent")
    write_job(tmp_path, [], poes_disagg=0.001, num_rlzs_disagg=0, **DISAGGREGATION, **CHILD)
    oq_nonergodic.run(
        tmp_path / "child.ini",
        tmp_path / "out",
        overrides={"hazard_calculation_id": parent.stem[5:]},
        quiet=True,
        with_report=False,
    )
    with datastore.read(str(latest_datastore())) as store:
        assert store["disagg-rlzs/Mag_Dist"][:].sum() / 2 == pytest.approx(
            0.001, rel=0.05
        )  # levels are interpolated


@pytest.mark.slow
def test_regions_are_matched_by_run_and_by_report(tmp_path):
    one = hazard(job_with(tmp_path / "one", ramp, 12))
    job = job_with(tmp_path / "two", ramp, 12, {ACTIVE: ["point"], STABLE: ["area"]})
    plain = run_stock(job)
    with datastore.read(str(plain)) as store:
        assert len(store["weights"]) == 144
    for found in (hazard(job), read_hazard(plain)):
        assert largest_difference(found.rates, one.rates) < 1e-3
        np.testing.assert_allclose(found.weights, 1 / 12)
    sampled = hazard(job, number_of_logic_tree_samples="6")
    assert largest_difference(sampled.rates, one.rates[:, sampled.realization]) < 1e-3
    untied = read_hazard(run_stock(job, number_of_logic_tree_samples=6)).notes[0]
    assert "too narrow" in untied
    assert notices.has(notices.restored([untied]), notices.REGIONS_NOT_TIED)  # so no sampling error


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"reference_vs30_value": 800}, "Vs30 of 800"),
        ({"sites": "5.8 43.7"}, "is not in table.hdf5"),
        ({"intensity_measure_types_and_levels": '{"EAS(2)": [0.01, 0.1]}'}, r"EAS\(2\) is not in"),
        ({"truncation_level": "many"}, "The engine stopped.*truncation_level"),
    ],
)
def test_a_job_that_the_table_does_not_cover_stops_with_one_message(tmp_path, changes, message):
    sites = [SITE_1, (5.5, 43.5, SITE_1[2])]
    with pytest.raises(InputError, match=message) as caught:
        run_engine(job_with(tmp_path, ramp, 2, table={"sites": sites}, **changes))
    assert "Traceback" not in str(caught.value) and 'File "' not in str(caught.value)


@pytest.mark.slow
@pytest.mark.parametrize("switch", ["", "stock"])
def test_oq_engine_knows_the_gsims_in_forked_and_in_spawned_workers(tmp_path, switch):
    job = job_with(tmp_path / "job", ramp, 3, ["point", "area", "simple"])
    assert "OQ_IMPORT_PATH" not in os.environ
    variables = {"OQ_DISTRIBUTE": "processpool", "OQ_NONERGODIC": switch}
    done = command("oq", "engine", "--run", job, cwd=tmp_path, **variables)
    assert done.stderr.count("takes the fast path") == (0 if switch else 1)
    assert largest_difference(read_hazard(latest_datastore()).rates, hazard(job).rates) < 1e-3
