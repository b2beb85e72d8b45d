"""What every test shares: a scratch home for the engine, and the public data."""

import atexit
import os
import shutil
import tempfile
from pathlib import Path

# The engine keeps its database in the home folder, and reads these when it is imported.
_HOME = Path(tempfile.mkdtemp(prefix="oq-nonergodic-tests-"))
atexit.register(shutil.rmtree, _HOME, ignore_errors=True)
(_HOME / "oqdata").mkdir()
os.environ.setdefault("MPLCONFIGDIR", str(Path(tempfile.gettempdir(), "oq-nonergodic-matplotlib")))
os.environ.update(HOME=str(_HOME), OQ_DATADIR=str(_HOME / "oqdata"), CI="true", OQ_DISTRIBUTE="no")
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ["OPENBLAS_NUM_THREADS"] = "1"

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

import oq_nonergodic  # noqa: E402
from tests.helpers import SITE_1, unavailable  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    # In pyproject.toml, this would import an installed copy of the package before the clone's.
    config.addinivalue_line("filterwarnings", "ignore::oq_nonergodic.NonErgodicWarning")


@pytest.fixture(scope="session")
def data():
    folder = Path(
        os.environ.get("OQ_NONERGODIC_DATA", Path(__file__).parents[2] / "shared" / "data")
    )
    if not folder.is_dir():
        unavailable("the public data are not in ../shared/data or $OQ_NONERGODIC_DATA")
    return folder


@pytest.fixture(scope="session")
def france():
    return oq_nonergodic.read_model("france")


@pytest.fixture(scope="session")
def site1_table(tmp_path_factory):
    """The default table of the papers' Site 1, at 5 and 1 Hz."""
    path = tmp_path_factory.mktemp("table") / "site1.hdf5"
    oq_nonergodic.build_tables("france", [SITE_1], ["EAS(5)", "EAS(1)"], path)
    return path
