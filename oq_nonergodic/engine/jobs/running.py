"""Running a job in the engine, in this process."""

import copy
import getpass
import logging
import os
from pathlib import Path
from typing import Any
from unittest import mock

from oq_nonergodic.engine import switch
from oq_nonergodic.engine.jobs.parameters import engine_errors
from oq_nonergodic.engine.messages.capture import captured
from oq_nonergodic.engine.messages.stages import stages_shown
from oq_nonergodic.engine.startup import load_engine
from oq_nonergodic.io.files import make_folder

log = logging.getLogger(__name__)


def prepare_database() -> None:
    """Create the engine's data folder and its local database, if they are missing."""
    from openquake.baselib import config
    from openquake.commonlib import datastore, dbapi
    from openquake.server.db import actions

    make_folder(datastore.get_datadir())
    database = Path(config.dbserver.file).expanduser()
    local = config.dbserver.host in ("127.0.0.1", "localhost") and getpass.getuser() != "openquake"
    if local and not (database.exists() and database.stat().st_size):
        make_folder(database.parent)
        actions.upgrade_db(dbapi.db)


def run_job(parameters: dict[str, Any], fast: bool = True, quiet: bool = False) -> Path:
    """Run a job through the engine, on the fast path or not, and return its datastore."""
    load_engine()
    from openquake.baselib import config
    from openquake.commonlib import datastore, logs
    from openquake.engine import engine

    with captured(quiet):
        prepare_database()
    parameters = copy.deepcopy(parameters)
    parent = parameters.pop("hazard_calculation_id", None)
    parent = int(parent) if str(parent).lstrip("-").isdigit() else parent
    if parent == -1:  # the user's latest, as in `oq run`
        parent = logs.dbcmd("get_job", -1, getpass.getuser()).id
    if str(parameters.pop("cache", "")).lower() in ("true", "1"):
        log.warning(
            "Computing anew in spite of cache = true: the engine's cache cannot tell how an "
            "earlier calculation was run."
        )
    with (
        # CI keeps the engine from asking GEM's server for its latest version.
        mock.patch.dict(os.environ, CI="true"),
        # The engine would wait for every job that it lists as executing, dead ones too.
        mock.patch.dict(config.distribution, serialize_jobs=0),
        switch.fast_path(fast),
        captured(quiet),
        stages_shown(),
        engine_errors(parameters["inputs"]["job_ini"]),
    ):
        logging.getLogger().setLevel(logging.INFO)
        (job,) = engine.create_jobs(
            [parameters], "info", os.devnull if quiet else None, hc_id=parent
        )
        engine.run_jobs([job])
    return Path(datastore.get_datadir(), f"calc_{job.calc_id}.hdf5").resolve()
