"""No change to a sealed file is read as other content, and few to a file without a seal."""

import hashlib
import re
import shutil
import struct
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

import oq_nonergodic
from oq_nonergodic import InputError
from oq_nonergodic.fitted.storage import parse_model
from oq_nonergodic.hazard.archive import parse_result
from oq_nonergodic.io import hdf5
from oq_nonergodic.resources import GSIM_TABLES
from oq_nonergodic.tables.storage import parse_table
from tests.helpers import branch
from tests.io.test_formats import FOLDER, contents

SEALED = ["table_v6_net.hdf5", "model_v4_tapered.hdf5", "result_v4/hazard.hdf5"]
UNSEALED = ["table_v5_net.hdf5", "model_v3_tapered.hdf5", "result_v3/hazard.hdf5"]
MARKER = b"SHA-256 of the rest of this file: "


def parse(name, data):
    parsers = {"table": parse_table, "model": parse_model, "result": parse_result}
    return parsers[name.partition("_")[0]](data, name)


def flipped(data, bit):
    changed = bytearray(data)
    changed[bit // 8] ^= 1 << bit % 8
    return bytes(changed)


def is_refused(name, data):
    try:
        parse(name, data)
    except InputError:
        return True
    return False


@pytest.mark.parametrize("name", SEALED)
def test_every_flipped_bit_is_refused(name):
    data = (FOLDER / name).read_bytes()
    anywhere = np.random.default_rng(23).integers(8 * len(data), size=1000)
    seal = data.index(MARKER)
    of_the_seal = range(8 * seal, 8 * (seal + len(MARKER) + 64), 3)
    of_the_version = range(8 * (at := data.index(b"format_version")), 8 * (at + 48), 3)
    assert not is_refused(name, data)
    for bit in (*anywhere, *of_the_seal, *of_the_version, 0, 8 * len(data) - 1):
        assert is_refused(name, flipped(data, bit)), bit


@pytest.mark.parametrize("name", SEALED)
def test_a_file_cut_short_or_made_longer_is_refused(name):
    data = (FOLDER / name).read_bytes()
    seal = data.index(MARKER)
    for length in (0, 8, 100, seal, seal + 10, seal + 50, len(data) // 2, len(data) - 1):
        assert is_refused(name, data[:length]), length
    assert is_refused(name, data + b"\0")


def _lower_the_version(file):
    file.attrs.modify("format_version", 1)


def _blank_the_seal_and_lower_the_version(file):
    file["seal"][()] = b""
    _lower_the_version(file)


@pytest.mark.parametrize("name", SEALED)
@pytest.mark.parametrize(
    "edit",
    [
        _lower_the_version,
        _blank_the_seal_and_lower_the_version,
        lambda file: file.pop("seal"),
        lambda file: file.attrs.create("note", "mine"),
        lambda file: file.get("weights", file.get("places/event")).__setitem__(0, 0.25),
    ],
)
def test_an_edit_with_h5py_is_refused(name, edit, tmp_path):
    path = Path(shutil.copy(FOLDER / name, tmp_path))
    with h5py.File(path, "r+") as file:
        edit(file)
    with pytest.raises(InputError, match="damaged.*(SHA-256|seal).*Copy it again"):
        parse(name, path.read_bytes())


def test_opening_a_file_to_write_does_not_break_its_seal(tmp_path):
    path = shutil.copy(FOLDER / SEALED[0], tmp_path)
    h5py.File(path, "r+").close()
    assert oq_nonergodic.read_table(path).imts == ("EAS(3)",)


@pytest.mark.parametrize("name", SEALED)
def test_the_seal_is_the_sha256_that_the_manual_describes(name):
    with h5py.File(FOLDER / name) as file:
        digits = file["seal"][()].removeprefix(MARKER)
    rest = (FOLDER / name).read_bytes().replace(digits, b"")
    assert hashlib.sha256(rest).hexdigest() == digits.decode()


def test_every_reader_checks_the_seal(tmp_path):
    table, model, result = (Path(shutil.copy(FOLDER / name, tmp_path)) for name in SEALED)
    for path in (table, model, result):
        path.write_bytes(path.read_bytes().replace(b'"imts"', b'"imtr"', 1))
        assert hdf5.declared(path.read_bytes()) == (None, 0)
    for read in (
        lambda: oq_nonergodic.read_table(table),
        lambda: oq_nonergodic.info(table),
        lambda: branch(table, 0),
        lambda: oq_nonergodic.read_model(model),
        lambda: oq_nonergodic.info(model),
        lambda: oq_nonergodic.read_hazard(tmp_path),
        lambda: oq_nonergodic.seal(result, tmp_path / "copy.hdf5"),
    ):
        with pytest.raises(InputError, match="no longer matches its SHA-256"):
            read()


@pytest.mark.parametrize("name", UNSEALED)
def test_a_sealed_copy_has_the_same_content_and_always_the_same_bytes(name, tmp_path):
    first, second = (oq_nonergodic.seal(FOLDER / name, tmp_path / copy) for copy in "ab")
    assert MARKER in first.read_bytes() and first.read_bytes() == second.read_bytes()
    np.testing.assert_equal(contents(first), contents(FOLDER / name))
    with pytest.raises(InputError, match="also an input"):
        oq_nonergodic.seal(first, first)


def test_the_shipped_files_are_sealed():
    paths = [*GSIM_TABLES.glob("*.hdf5"), *GSIM_TABLES.with_name("demo_jobs").rglob("*.hdf5")]
    assert len(paths) == 7 and all(MARKER in path.read_bytes() for path in paths)


@pytest.mark.parametrize(
    ("name", "right", "wrong", "cause"),
    [
        ("table_v5_net", b'"lon_step": 0.2', b'"lon_step": 0.3', "the grid"),
        ("table_v5_net", b'[\n  "EAS(3)"', b'[\n  "EAS(2)"', "a key"),
        ("table_v5_net", b'"ray_length"', b'"ray_lengti"', "the covariates"),
        ("table_v5_anchored", b'"anchor"', b'"anchos"', "a key"),
        ("table_v5_anchored", b'},\n  "follows_ruptures"', b'},\n  "follows_rupturer"', "a key"),
        ("table_v5_anchored", b'"row": 217', b'"row": 216', "the cells"),
        ("table_v5_anchored", b'"size": 0.2', b'"size": 0.3', "the cells"),
        ("table_v5_anchored", b'"cell_size": 0.2', b'"cell_size": 0.3', "the anchor"),
        ("table_v5_anchored", b'channels": [\n   0', b'channels": [\n   1', "the source channels"),
        ("model_v3_tapered", b'"tapers_phi"', b'"tapers_phh"', "a key"),
        ("model_v3_tapered", b'"tau_ratio"', b'"tau_ratin"', "the hyperparameters"),
        ("model_v3_tapered", b'"taper": "tau"', b'"taper": "tat"', "the terms"),
        ("model_v3_tapered", b'"cell_size": 0.2', b'"cell_size": 0.3', "the cells"),
        ("model_v3_tapered", b'"km"', b'"kl"', "the metric"),
        ("model_v1_kotha", b'"count": 34', b'"count": 35', "the numbers of records"),
    ],
)
def test_an_unsealed_description_must_agree_with_the_rest(name, right, wrong, cause):
    data = (FOLDER / f"{name}.hdf5").read_bytes()
    with pytest.raises(InputError, match=f"description is wrong about ({cause})"):
        parse(name, data.replace(right, wrong, 1))


def test_an_unsealed_address_that_strays_into_zeros_is_refused():
    """Zeros have a Fletcher checksum of zero, so libhdf5 would read a sigma at magnitude 0."""
    data = (FOLDER / UNSEALED[0]).read_bytes()
    with h5py.File(FOLDER / UNSEALED[0]) as file:
        address = struct.pack("<Q", file["sigma/magnitudes"].id.get_chunk_info(0).byte_offset)
    assert data.count(address) == 1
    for zeros in (data.index(b"GCOL") + 4000, data.index(b"TREE") + 1000):
        with pytest.raises(InputError, match="overlaps"):
            parse("table", data.replace(address, struct.pack("<Q", zeros)))


@pytest.mark.slow
@pytest.mark.parametrize("name", UNSEALED)
def test_no_flipped_bit_in_an_unsealed_index_changes_an_array(name, tmp_path):
    data, expected = (FOLDER / name).read_bytes(), contents(FOLDER / name)
    leaves, generator = [m.start() for m in re.finditer(b"TREE", data)], np.random.default_rng(23)
    # A leaf's header, first key, first address and next key take 80 bytes or more.
    bits = 8 * generator.choice(leaves, 200) + generator.integers(8 * 80, size=200)
    for bit in bits:
        if not is_refused(name, flipped(data, bit)):
            (tmp_path / "read.hdf5").write_bytes(flipped(data, bit))
            np.testing.assert_equal(contents(tmp_path / "read.hdf5"), expected)


def test_a_damaged_heap_does_not_hang_the_reader(tmp_path):
    data = (FOLDER / UNSEALED[0]).read_bytes()
    size_of_first_entry = data.index(b"GCOL") + 24
    (tmp_path / "table.hdf5").write_bytes(flipped(data, 8 * size_of_first_entry + 11))
    read = "import sys, oq_nonergodic; oq_nonergodic.read_table(sys.argv[1])"
    done = subprocess.run(
        [sys.executable, "-c", read, tmp_path / "table.hdf5"], capture_output=True, timeout=120
    )
    assert b"the heap of its attributes is broken" in done.stderr
