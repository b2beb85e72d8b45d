"""Reading and running the engine's jobs."""

import configparser
import copy
import getpass
import logging
import os
import re
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from oq_nonergodic.engine.inputs import Inputs
from oq_nonergodic.engine.startup import engine_is_compiled, load_engine
from oq_nonergodic.errors import InputError
from oq_nonergodic.io.files import PathLike, make_folder, read_text

#: Where our calculator stores the backbones' annual rates, with axes (site, level).
ERGODIC_RATES = "nonergodic_backbone_rates"
#: From this pointsource_distance in km, the curves were measured to be within 1% of uncollapsed.
SAFE_POINTSOURCE_DISTANCE = 150.0
_SITE_SETTINGS = (
    "sites",
    "sites_csv",
    "site_model_file",
    "region",
    "region_grid_spacing",
    "reference_vs30_value",
    "override_vs30",
    "max_site_model_distance",
)
#: The engine gives a site the parameters of the site model's nearest point, within so many km.
_SITE_MODEL_REACH = 8.0
log = logging.getLogger(__name__)


def collapse_advice(oq: Any, sources: Sequence[Any]) -> Iterator[str]:
    """Warn about settings that merge ruptures enough to move non-ergodic curves by over 1%."""
    if not any(hasattr(source, "nodal_plane_distribution") for source in sources):
        return
    if oq.ps_grid_spacing:
        yield (
            f"ps_grid_spacing = {oq.ps_grid_spacing:g} moves ruptures, and the non-ergodic median "
            "depends on their position: branches can be off by more than 1%. Remove it."
        )
    if (least := min(oq.pointsource_distance.values())) < SAFE_POINTSOURCE_DISTANCE:
        yield (
            f"pointsource_distance = {least:g} merges ruptures close enough to move branches by "
            f"more than 1%. Use {SAFE_POINTSOURCE_DISTANCE:g} or more."
        )


@contextmanager
def engine_errors(path: PathLike) -> Iterator[None]:
    """Turn whatever stops the engine into an `InputError`, without its workers' tracebacks.

    The engine also reconfigures the root logger, which is put back afterwards.
    """
    root = logging.getLogger()
    handlers, level = list(root.handlers), root.level
    root.addHandler(logging.NullHandler())
    try:
        yield
    except Exception as error:
        text = str(error).strip()
        if "\n  File " in f"\n  {text}":
            text = re.split(r"^[\w.]+(?:Error|Exception|File): ", text, flags=re.MULTILINE)[-1]
        ours = isinstance(error, InputError)
        raise InputError(
            text if ours else f"The engine stopped on {path}. {type(error).__name__}: {text}"
        ) from error
    finally:
        root.handlers[:] = handlers
        root.setLevel(level)


def read_parameters(job: PathLike, overrides: Mapping[str, str] | None = None) -> dict[str, Any]:
    """Return a job's parameters, as the engine reads them."""
    if not Path(job).is_file():
        raise InputError(f"{job} does not exist. Give the path of a job.ini, or of a zip with one.")
    load_engine()
    from openquake.commonlib import readinput

    with engine_errors(job):
        return readinput.get_params(os.path.abspath(job), dict(overrides or {}))


def inputs_of(parameters: dict[str, Any]) -> Inputs:
    """Return the contents of the job that some parameters describe."""
    from openquake.commonlib import readinput

    with engine_errors(parameters["inputs"]["job_ini"]):
        # The engine rewrites the parameters that it is given: read twice, sites_csv gives
        # another Vs30.
        return Inputs.of(readinput.get_oqparam(copy.deepcopy(parameters)))


def _with_site_parameters(sites: Any, oq: Any, store: Any) -> Any:
    """Set the sites' Vs30 as a calculation does: with sites_csv, the job's reference value wins."""
    from openquake.commonlib import readinput

    if oq.prefer_global_site_params and not np.isnan(oq.reference_vs30_value):
        sites.set_global_params(oq, ())
    elif "site_model" in oq.inputs:
        reach = 1.414 * oq.region_grid_spacing if oq.region_grid_spacing else _SITE_MODEL_REACH
        mode = "warn" if oq.region_grid_spacing else "strict"
        sites.assoc(readinput.get_site_model(oq, store), reach, mode)
    return sites


def job_sites(path: PathLike) -> np.ndarray:
    """Return the rows (lon, lat, vs30) of a job's sites or region grid, or of an XML site model."""
    load_engine()
    from openquake.baselib import hdf5
    from openquake.commonlib import readinput
    from openquake.commonlib.oqvalidation import OqParam

    path, settings = Path(path).absolute(), configparser.ConfigParser(interpolation=None)
    with engine_errors(path):
        if path.suffix.lower() == ".xml":
            items = [("site_model_file", path.name)]
        else:  # only the sites: the job's logic tree may name the very table that is to be built
            settings.read_string(read_text(path))
            items = [
                item
                for name in settings.sections()
                for item in settings.items(name)
                if item[0] in _SITE_SETTINGS
            ]
        parameters = {"base_path": str(path.parent), "inputs": {"job_ini": str(path)}}
        readinput.update(parameters, items, str(path.parent))
        oq = OqParam(calculation_mode="custom", truncation_level="3", **parameters)
        oq.req_site_params = {"vs30"}
        # The engine assigns a site model to the sites through a datastore.
        with (
            tempfile.TemporaryDirectory() as folder,
            hdf5.File(f"{folder}/sites.hdf5", "w") as store,
        ):
            sites = _with_site_parameters(readinput.get_site_collection(oq, store), oq, store)
    return np.column_stack([sites.lons, sites.lats, sites.vs30])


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


@contextmanager
def early_workers() -> Iterator[None]:
    """Start the engine's own pool now, so that its workers import the engine while we do."""
    if "openquake.hazardlib" in sys.modules or not engine_is_compiled():
        yield
        return
    from openquake.baselib import parallel

    try:
        if parallel.oq_distribute() == "processpool":
            parallel.Starmap.init()
            for _ in parallel.Starmap.pids:
                parallel.Starmap.pool.apply_async(load_engine)
        yield
    finally:
        parallel.Starmap.shutdown()


def run_stock(parameters: dict[str, Any], quiet: bool = False) -> Path:
    """Run a job with whatever calculators the engine has now, and return its datastore."""
    load_engine()
    from openquake.baselib import config
    from openquake.commonlib import datastore, logs
    from openquake.engine import engine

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
        engine_errors(parameters["inputs"]["job_ini"]),
    ):
        logging.getLogger().setLevel(logging.INFO)
        (job,) = engine.create_jobs(
            [parameters], "info", os.devnull if quiet else None, hc_id=parent
        )
        engine.run_jobs([job])
    return Path(datastore.get_datadir(), f"calc_{job.calc_id}.hdf5").resolve()


def run_job(parameters: dict[str, Any], fast: bool = True, quiet: bool = False) -> Path:
    """Run a job through the engine, with our calculator, and return its datastore."""
    load_engine()
    from oq_nonergodic.engine import calculator

    undo = calculator.install(fast)
    try:
        return run_stock(parameters, quiet)
    finally:
        undo()
