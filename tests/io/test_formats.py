"""Files of every released format version still open, whole. Never regenerate tests/formats."""

import json
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

import oq_nonergodic
from oq_nonergodic import read_hazard
from oq_nonergodic.fitted.storage import write_model
from oq_nonergodic.hazard.curves import summarize
from oq_nonergodic.io import hdf5
from oq_nonergodic.tables.lookup import look_up_points
from oq_nonergodic.tables.storage import write_table

FOLDER = Path(__file__).parents[1] / "formats"
#: What the release that wrote each file computed from it.
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


def values_of(path):
    if path.name.startswith("model"):
        imt = "EAS(3)" if "added" in path.name else "EAS(5)"
        found = oq_nonergodic.predict(path, FOLDER / "records.csv", imt)
        return found[["adjustment", "epistemic_sd", "aleatory_sd"]].to_numpy()
    table = oq_nonergodic.read_table(path)
    found = look_up_points(
        table, 0, table.imts[0], np.array([5.04, 4.93]), np.array([44.02, 43.9]), 5.6
    )
    return np.array(
        [
            *found.branch(0, "marginal"),
            found.branch(0, 1)[0],
            *table.sigma.at(0, found.site, np.full(2, 5.6)),
        ]
    )


def contents(path):
    found = {}
    with h5py.File(path) as file:
        file.visititems(
            lambda name, item: (
                found.update({name: item[()]}) if isinstance(item, h5py.Dataset) else None
            )
        )
    found.pop("seal", None)
    return found


@pytest.mark.parametrize("name", EXPECTED)
def test_stored_files_give_the_numbers_they_gave_and_lose_nothing(name, tmp_path):
    np.testing.assert_allclose(values_of(FOLDER / name), EXPECTED[name], atol=1e-5)
    version = name.split("_")[1].removeprefix("v")
    assert f"version {version}" in oq_nonergodic.info(FOLDER / name)["Format"]
    read, write = (
        (oq_nonergodic.read_model, write_model)
        if name.startswith("model")
        else (oq_nonergodic.read_table, write_table)
    )
    write(read(FOLDER / name), tmp_path / name)
    np.testing.assert_equal(contents(tmp_path / name), contents(FOLDER / name))


def test_a_stored_table_of_soil_keeps_the_profiles_that_it_was_given():
    table = oq_nonergodic.read_table(FOLDER / "table_v8_soil.hdf5")
    terms, aleatory_sd = table.site_terms.at(0, 0, np.log([0.01, 0.2, 3]))
    means = np.add([0.5, 0.3, -0.4], 0.4 * 0.2)  # the soft profile's are higher by 0.2
    np.testing.assert_allclose(table.weights @ terms, means, atol=1e-6)
    np.testing.assert_allclose(aleatory_sd, 0.1)
    assert [node.weights for node in table.alternatives.nodes] == [(0.185, 0.63, 0.185), (0.4, 0.6)]


def test_a_stored_results_folder_gives_the_report_it_gave(tmp_path):
    oq_nonergodic.write_report(FOLDER / "result_v1", tmp_path)
    for name in ("motions.csv", "spread.csv"):
        # That column was wrong. tests/hazard/test_shares.py has its closed form.
        stored = pd.read_csv(FOLDER / "result_v1" / name).drop(
            columns="sd_with_known_site", errors="ignore"
        )
        pd.testing.assert_frame_equal(
            pd.read_csv(tmp_path / name)[stored.columns], stored, rtol=1e-4
        )


def test_a_stored_result_keeps_its_exact_mean():
    hazard, stored = (
        read_hazard(FOLDER / "result_v6"),
        pd.read_csv(FOLDER / "result_v6/motions.csv"),
    )
    found = summarize(hazard, [2475.0]).motions
    for name in ("mean", "engine_mean", "fractile_84"):
        np.testing.assert_allclose(found[name], stored[name], rtol=1e-5)


def test_tables_of_version_1_say_how_they_measure_a_path():
    assert "grid node" in oq_nonergodic.info(FOLDER / "table_v1_net.hdf5")["Warnings"]
    assert "Warnings" not in oq_nonergodic.info(FOLDER / "table_v1_imported.hdf5")
    assert "version 1" not in oq_nonergodic.info(FOLDER / "table_v2_spectra.hdf5")["Warnings"]


def test_spectra_of_earlier_formats_are_warned_of():
    older, newer = (
        oq_nonergodic.info(FOLDER / f"table_{name}.hdf5") for name in ("v2_spectra", "v5_anchored")
    )
    assert "earlier format" in older["Warnings"] and "earlier format" not in newer["Warnings"]


def test_every_format_version_has_a_stored_file():
    stored = {hdf5.declared(path.read_bytes()) for path in FOLDER.rglob("*.hdf5")}
    assert stored == {
        (kind, version + 1) for kind, newest in hdf5.VERSIONS.items() for version in range(newest)
    }


def test_a_model_is_not_taken_for_a_table_nor_a_newer_model_read(tmp_path):
    with pytest.raises(
        oq_nonergodic.InputError, match="is an oq-nonergodic model, not an oq-nonergodic table"
    ):
        oq_nonergodic.read_table(FOLDER / "model_v1_sung.hdf5")
    (tmp_path / "new.hdf5").write_bytes((FOLDER / "model_v1_sung.hdf5").read_bytes())
    with h5py.File(tmp_path / "new.hdf5", "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(oq_nonergodic.InputError, match="Upgrade"):
        oq_nonergodic.read_model(tmp_path / "new.hdf5")
