"""Jobs run from a folder with a space in its name, and from the WebUI's own."""

import os
import signal
import socket
import subprocess
import sys
import time
import zipfile

import pytest
import requests

from oq_nonergodic import TableOptions, convert, read_hazard
from tests.helpers import (
    ACTIVE,
    SITE_1,
    command,
    largest_difference,
    latest_datastore,
    run_plain,
    write_job,
    write_tree,
)

FRENCH = "SungAbrahamson2020"
LONE_MODEL = {"source_model_logic_tree_file": None, "source_model_file": "sources.xml"}


def french_job(folder, **changes):
    job = write_job(folder, ["point"], **LONE_MODEL, **changes)
    write_tree(folder, {ACTIVE: [(FRENCH, 0.5), ("BaylessAbrahamson2018", 0.5)]})
    return job


@pytest.mark.slow
def test_plain_oq_runs_both_jobs_in_a_folder_with_a_space_and_ours_once_moved_to_one(tmp_path):
    job = french_job(tmp_path / "original", number_of_logic_tree_samples=1)
    expected = read_hazard(run_plain(job)).rates
    there = convert(job, "null", tmp_path / "my study" / "out")
    moved = convert(job, "null", tmp_path / "out").parent.rename(tmp_path / "my out")
    for one in (there, there.with_name("job_ergodic.ini"), moved / "job.ini"):
        command("oq", "run", one)
        assert largest_difference(read_hazard(latest_datastore()).rates, expected) < 1e-4


def test_a_space_in_the_originals_folder_stays_out_of_the_lists_of_files(tmp_path):
    job = french_job(tmp_path / "study" / "my job")
    expected = read_hazard(run_plain(french_job(tmp_path / "plain"))).rates
    (job.parent / "tree.xml").rename(tmp_path / "study" / "tree.xml")
    job.write_text(job.read_text().replace("= tree.xml", "= ../tree.xml"))
    converted = convert(job, "null", tmp_path / "out")
    assert largest_difference(read_hazard(run_plain(converted)).rates, expected) < 1e-4


def _until(answer, seconds=180):
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        try:
            if found := answer():
                return found
        except requests.ConnectionError:
            pass
        time.sleep(0.5)
    pytest.fail("The WebUI did not answer.")


@pytest.fixture
def webui(tmp_path):
    """Start the engine's WebUI on the loopback address, and yield a session and its address."""
    home = tmp_path / "home"
    (home / "oqdata").mkdir(parents=True)
    variables = {"HOME": str(home), "OQ_DATADIR": str(home / "oqdata")}
    command("oq", "engine", "--upgrade-db", "--yes", **variables)
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    start = [sys.executable, "-m", "openquake.server.manage", "runserver", "--noreload", address]
    with (home / "webui.log").open("w") as log:
        server = subprocess.Popen(
            start, env=os.environ | variables, stdout=log, stderr=log, start_new_session=True
        )
    try:
        with requests.Session() as session:
            session.trust_env = False  # no proxy
            _until(lambda: session.get(f"http://{address}/v1/calc/list", timeout=60).ok)
            yield session, f"http://{address}/v1/calc"
    finally:
        os.killpg(server.pid, signal.SIGKILL)
        server.wait()


@pytest.mark.slow
def test_the_webui_runs_a_converted_job_as_oq_zip_packs_it(tmp_path, webui):
    from openquake.commands import zip as zip_command

    sites = f"{SITE_1[0]} {SITE_1[1]}, 5.6 43.9"
    original = french_job(tmp_path / "original", sites=sites, max_sites_disagg=1)
    job = convert(original, "france", tmp_path / "out", TableOptions(4, spacing=0.5))
    zip_command.main(str(job), str(archive := tmp_path / "job.zip"))
    assert "table_france.hdf5" in zipfile.ZipFile(archive).namelist()
    session, url = webui
    files = {"archive": ("job.zip", archive.read_bytes())}
    number = session.post(f"{url}/run", files=files, timeout=120).json()["job_id"]

    def final_status():
        status = session.get(f"{url}/{number}/status", timeout=60).json()["status"]
        return status in ("complete", "failed") and status

    assert _until(final_status) == "complete", session.get(f"{url}/{number}/traceback").text
    found = read_hazard(tmp_path / "home" / "oqdata" / f"calc_{number}.hdf5")
    assert largest_difference(found.rates, read_hazard(run_plain(job)).rates) < 1e-4
