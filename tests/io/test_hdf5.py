"""Writing HDF5 where there is no room."""

import subprocess
import sys

#: A limit on the size of files fails a write as a full disk does, for root too. It has a process
#: of its own, because libhdf5 crashes when it closes a file that it could not write.
WRITE_WITHOUT_ROOM = """
import resource, sys
import numpy as np
from oq_nonergodic.errors import InputError
from oq_nonergodic.io import hdf5

for room in (0, 3_000, 50_000, 800_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, resource.RLIM_INFINITY))
    try:
        with hdf5.create(sys.argv[1], hdf5.TABLE, {}) as file:
            for name in "abcdefghij":
                hdf5.put(file, name, np.arange(10_000.0), "value")
    except InputError as error:
        print(error)
"""


def test_a_full_disk_is_an_error_that_leaves_the_earlier_file(tmp_path):
    path = tmp_path / "table.hdf5"
    path.write_bytes(b"earlier")
    done = subprocess.run(
        [sys.executable, "-c", WRITE_WITHOUT_ROOM, path], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.count(f"Cannot write {path}: File too large") == 4
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == b"earlier"
