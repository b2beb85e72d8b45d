"""The typed form of `Hazard.calculations`, against the dictionaries in stored results."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest

from oq_nonergodic import read_hazard, seal
from oq_nonergodic.hazard.metadata import Metadata, to_json
from oq_nonergodic.hazard.result import combine, metadata_of

FORMATS = Path(__file__).parents[1] / "formats"


def in_the_file(path):
    with h5py.File(path) as file:
        return json.loads(file["description"][()])["calculation"]


def test_the_fields_are_the_stored_keys_in_their_order():
    (metadata,) = metadata_of(read_hazard(FORMATS / "result_v4"))
    expected = in_the_file(FORMATS / "result_v4" / "hazard.hdf5")
    assert list(to_json(metadata.as_dict()).items()) == list(expected.items())
    assert metadata.datastore == Path(expected["datastore"]) and metadata.truncation_level == 99


@pytest.mark.parametrize("version", [1, 2])
def test_a_copy_of_an_old_result_claims_nothing_that_it_did_not_know(version, tmp_path):
    old = FORMATS / f"result_v{version}" / "hazard.hdf5"
    before, after = in_the_file(old), in_the_file(seal(old, tmp_path / "hazard.hdf5"))
    assert list(after.items())[: len(before)] == list(before.items())
    assert after.keys() - before.keys() <= {"amplification", "imt_weights", "not_disaggregated"}
    (metadata,) = metadata_of(read_hazard(tmp_path))
    assert not metadata.has_engine_warnings and "earlier release" in metadata.not_disaggregated


def test_a_callers_dictionary_may_lack_keys_and_have_others():
    metadata = Metadata.from_dict({"description": "Dam", "client": "x", "warnings": ["Careful."]})
    assert metadata.description == "Dam" and metadata.weight == 1 and not metadata.amplification
    assert [(one, one.code) for one in metadata.warnings] == [("Careful.", "from-file")]


def test_combined_calculations_have_their_weights_and_one_copy_of_a_table():
    parts = [read_hazard(FORMATS / f"result_v{version}") for version in (3, 4)]
    both = combine(parts, np.array([0.25, 0.75]))
    assert [one["weight"] for one in both.calculations] == [0.25, 0.75]
    assert both.tables == parts[0].tables == parts[1].tables and not both.table.any()
