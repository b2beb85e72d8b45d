"""Plain pip gives a working engine that knows our GSIMs. `make test-install` runs this file.

It downloads packages and compiles the engine, so `make test` leaves it out.
"""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from oq_nonergodic import read_hazard
from tests.helpers import hazard, largest_difference, latest_datastore, write_job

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
