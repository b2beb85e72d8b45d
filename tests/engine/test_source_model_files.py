"""Engine 3.23 holds a source_model_file as one name, and later engines as a list."""

from pathlib import Path
from types import SimpleNamespace

import pytest

from oq_nonergodic.engine.converting.mirror import source_model_files


@pytest.mark.parametrize("held", ["/job/sources.xml", ["/job/sources.xml"]])
def test_either_gives_the_one_file(held):
    oq = SimpleNamespace(inputs={"source_model": held})
    assert source_model_files(oq) == [Path("/job/sources.xml")]
