"""Running a job in the engine, in this process."""

import copy
import getpass
import logging
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

from oq_nonergodic import notices
from oq_nonergodic.engine import patches, replacing, switch
from oq_nonergodic.engine.jobs import disk_space
from oq_nonergodic.engine.jobs.parameters import engine_errors
from oq_nonergodic.engine.messages.capture import captured
from oq_nonergodic.engine.messages.stages import stages_shown
from oq_nonergodic.engine.patches import catalogue
from oq_nonergodic.engine.startup import load_engine
from oq_nonergodic.io import signals
from oq_nonergodic.io.files import make_folder
from oq_nonergodic.io.places import ANY_DISK, cannot_write, check_writable, lack_of_room

#: Is given the engine's calculator when that has read its inputs, and may refuse the job.
InputCheck = Callable[[Any], None]
#: What a run has beyond plain `oq`.
_FEATURES = (
    catalogue.WORKERS,
    catalogue.WORKERS_LOG,
    catalogue.INPUT_CHECK,
    catalogue.CLEAN_RUN,
    catalogue.DISK_ROOM,
)


def prepare_database() -> None:
    """Create the engine's data folder and its local database, and check that they take writes."""
    from openquake.baselib import config
    from openquake.commonlib import datastore, dbapi
    from openquake.server.db import actions

    folder = Path(datastore.get_datadir())
    check_writable(folder, disk_space.remedy_for(folder))
    try:
        disk_space.check_room(make_folder(folder) / "calc.hdf5")
    except OSError as error:
        raise cannot_write(f"in {folder}", error, disk_space.remedy_for(folder)) from None
    if config.dbserver.host in ("127.0.0.1", "localhost") and getpass.getuser() != "openquake":
        database = Path(config.dbserver.file).expanduser()
        check_writable(database.parent, "move the engine's database, in openquake.cfg")
        if not (database.exists() and database.stat().st_size):
            make_folder(database.parent)
            actions.upgrade_db(dbapi.db)


def _inputs_checked(check: InputCheck | None) -> AbstractContextManager[None]:
    """Check a job when its sites and logic trees are known, and nothing has been computed."""
    if check is None or not patches.is_on(catalogue.INPUT_CHECK):
        return nullcontext()
    from openquake.calculators.base import HazardCalculator

    read = HazardCalculator.read_inputs

    def read_and_check(calculator: Any) -> None:
        read(calculator)
        check(calculator)

    return patches.replaced("calculators.base:HazardCalculator.read_inputs", read_and_check)


def _workers_watched() -> AbstractContextManager[None]:
    if not patches.is_on(catalogue.WORKERS):
        return nullcontext()
    from oq_nonergodic.engine.workers import processes

    return processes.watched()


@contextmanager
def _complete_exports() -> Iterator[None]:
    """Stop at an export that the disk did not take. The engine would log it, and carry on."""

    def raise_failure(record: logging.LogRecord) -> bool:
        if record.funcName == "_export":
            for error in record.args or ():
                if isinstance(error, Exception) and (cause := lack_of_room(error)):
                    raise cannot_write("the engine's exports", cause, ANY_DISK)
        return True

    root = logging.getLogger()
    root.filters.insert(0, raise_failure)
    try:
        yield
    finally:
        root.removeFilter(raise_failure)


def run_job(
    parameters: dict[str, Any],
    fast: bool = True,
    quiet: bool = False,
    check: InputCheck | None = None,
) -> Path:
    """Run a job through the engine, on the fast path or not, and return its datastore."""
    load_engine()
    from openquake.baselib import config, parallel
    from openquake.commonlib import datastore, logs
    from openquake.engine import engine

    with captured(quiet), engine_errors(parameters["inputs"]["job_ini"]):
        prepare_database()
    parameters = copy.deepcopy(parameters)
    parent = parameters.pop("hazard_calculation_id", None)
    parent = int(parent) if str(parent).lstrip("-").isdigit() else parent
    if parent == -1:  # the user's latest, as in `oq run`
        parent = logs.dbcmd("get_job", -1, getpass.getuser()).id
    if str(parameters.pop("cache", "")).lower() in ("true", "1"):
        notices.warn(
            "cache-ignored",
            "Computing anew in spite of cache = true: the engine's cache cannot tell how an "
            "earlier calculation was run.",
        )
    with (
        # CI keeps the engine from asking GEM's server for its latest version.
        replacing.entries(os.environ, CI="true"),
        # The engine would wait for every job that it lists as executing, dead ones too.
        replacing.entries(config.distribution, serialize_jobs=0),
        # Its own handlers would ignore a hang-up, and outlast the job in the caller's process.
        patches.replaced("engine.engine:register_signals", lambda *_: None),
        signals.raised_as_stopped(),
        switch.fast_path(fast),
        _workers_watched(),
        _inputs_checked(check),
        captured(quiet),
        _complete_exports(),
        stages_shown(),
        engine_errors(parameters["inputs"]["job_ini"]),
    ):
        logging.getLogger().setLevel(logging.INFO)
        notices.give_in_engine(*patches.losses(*_FEATURES))
        (job,) = engine.create_jobs(
            [parameters], "info", os.devnull if quiet else None, hc_id=parent
        )
        try:
            engine.run_jobs([job])
        finally:  # the engine does not get as far if its database fails
            parallel.Starmap.shutdown()
    return Path(datastore.get_datadir(), f"calc_{job.calc_id}.hdf5").resolve()
