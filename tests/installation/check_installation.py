"""Plain pip gives a working engine that knows our GSIMs. `make test-install` runs this file.

It downloads packages and compiles the engine, so `make test` leaves it out.
"""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np

from oq_nonergodic import read_hazard
from tests.helpers import hazard, largest_difference, latest_datastore, write_job
from tests.test_public_api import USER_PROGRAM

ROOT = Path(__file__).parents[2]


def test_a_wheel_and_a_git_url_install_everything(tmp_path):
    def run(*arguments, **environment):
        done = subprocess.run(
            list(map(str, arguments)),
            cwd=tmp_path,
            env=os.environ | environment,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
        return done.stdout + done.stderr

    scripts = tmp_path / "venv" / "bin"
    run(sys.executable, "-m", "venv", "venv")
    run(
        sys.executable, "-m", "build", "--outdir", "dist", ROOT
    )  # the wheel is built from the sdist
    run(scripts / "pip", "install", *(tmp_path / "dist").glob("*.whl"))
    assert "openquake.engine==3.25.1" in run(scripts / "pip", "freeze").replace("_", ".")
    assert "compiles" in run(scripts / "oq-nonergodic", "demo", "demo")
    assert "PASSED. " in run(scripts / "oq-nonergodic", "check")

    (tmp_path / "user.py").write_text(USER_PROGRAM)
    mypy = sys.executable, "-m", "mypy", "--python-executable", scripts / "python", "user.py"
    checked = subprocess.run(mypy, cwd=tmp_path, capture_output=True, text=True)
    assert 'Unexpected keyword argument "trt" for "logic_tree"' in checked.stdout
    assert "Found 4 errors in 1 file" in checked.stdout

    job = write_job(tmp_path / "demo", gsim_logic_tree_file="gmpe_logic_tree_site1.xml")
    expected = hazard(job).rates
    run(scripts / "oq", "run", job, OQ_DISTRIBUTE="processpool")
    assert largest_difference(read_hazard(latest_datastore()).rates, expected) < 1e-3

    run(scripts / "pip", "uninstall", "--yes", "oq-nonergodic")
    assert not list((tmp_path / "venv").rglob("*nonergodic*.pth"))
    run(scripts / "pip", "install", f"git+{ROOT.as_uri()}")
    run(scripts / "oq", "engine", "--run", job, OQ_DISTRIBUTE="processpool")
    np.testing.assert_allclose(
        read_hazard(latest_datastore()).rates, expected, rtol=1e-3, atol=1e-9
    )


def test_a_wheel_holds_no_module_of_an_earlier_build(tmp_path):
    subprocess.run(["git", "clone", "--quiet", ROOT, tmp_path / "clone"], check=True)
    moved = tmp_path / "clone" / "build" / "lib" / "oq_nonergodic" / "moved.py"
    moved.parent.mkdir(parents=True)
    moved.touch()
    build = sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, tmp_path / "clone"
    subprocess.run(build, check=True, capture_output=True)
    names = zipfile.ZipFile(next(tmp_path.glob("*.whl"))).namelist()
    assert "oq_nonergodic/engine/fast/calculator.py" in names and "oq_nonergodic/py.typed" in names
    assert "oq_nonergodic/moved.py" not in names


def test_plain_pip_leaves_an_installed_engine_alone(tmp_path):
    """The engine's record stands for GEM's installation. Nothing is installed, only planned."""
    subprocess.run(["git", "clone", "--quiet", ROOT, tmp_path / "clone"], check=True)
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "venv"], check=True)
    (packages,) = (tmp_path / "venv").glob("lib/python*/site-packages")
    record = packages / "openquake_engine-3.26.2.dist-info"
    record.mkdir()
    (record / "METADATA").write_text(
        "Metadata-Version: 2.1\nName: openquake.engine\nVersion: 3.26.2\n"
    )
    pip = tmp_path / "venv" / "bin" / "pip", "install", "--dry-run", tmp_path / "clone"
    plan = subprocess.run(pip, check=True, capture_output=True, text=True).stdout
    planned = plan.partition("Would install")[2].lower()
    assert "nonergodic" in planned and "jinja2" in planned
    assert "openquake" not in planned and "xarray" not in planned
