"""A job's sites, with the Vs30 that the engine will give them.

The engine's versions settle sites in different ways, so its own calculator does it here too.
"""

import configparser
import copy
from pathlib import Path
from typing import Any

import numpy as np

from oq_nonergodic import notices
from oq_nonergodic.engine import patches
from oq_nonergodic.engine.jobs.parameters import engine_errors
from oq_nonergodic.engine.numbering import check_numbering
from oq_nonergodic.engine.patches import catalogue
from oq_nonergodic.engine.startup import load_engine
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.io.files import PathLike, read_text
from oq_nonergodic.io.places import scratch_folder

#: Only these are read: the job's logic tree may name the very table that is to be built.
_SITE_SETTINGS = {
    *("sites", "sites_csv", "sites_file", "siteid", "tile_spec"),
    *("region", "region_constraint", "region_grid_spacing"),
    *("site_model_file", "site_model_csv", "prefer_global_site_params"),
    *("reference_vs30_value", "override_vs30"),
    *("exposure_file", "exposure_csv", "asset_hazard_distance", "station_data_file"),
    *("ignore_encoding_errors", "ignore_missing_costs"),
}
#: A scenario keeps only the assets that its rupture reaches.
_RUPTURE_SETTINGS = {
    *("rupture_model_file", "rupture_dict", "maximum_distance"),
    *("rupture_mesh_spacing", "complex_fault_mesh_spacing"),
}
_PARENT = "hazard_calculation_id"


def job_sites(path: PathLike, needs_vs30: bool = True) -> np.ndarray:
    """Return the rows (lon, lat, vs30) of a job.ini, a zipped job or an XML site model."""
    sites = _site_collection(path, ["vs30"] if needs_vs30 else [])
    vs30 = sites.vs30 if "vs30" in sites.array.dtype.names else np.full(len(sites), np.nan)
    if needs_vs30 and np.isnan(vs30).any():
        raise InputError(
            f"{path} gives its sites no Vs30. Set reference_vs30_value, or name a site_model_file."
        )
    check_numbering(sites.array, path)
    return np.column_stack([sites.lons, sites.lats, vs30])


def amplification_codes(path: PathLike) -> list[str] | None:
    """Return the ``ampcode`` of each of `job_sites`, or None if the job gives none."""
    sites = _site_collection(path, []).array
    if "ampcode" not in sites.dtype.names or not any(sites["ampcode"]):
        return None
    return [code.decode(errors="replace") for code in sites["ampcode"]]


def sites_for(oq: Any, required: set[str]) -> Any:
    """Return the engine's site collection of a job that it has read, with some parameters."""
    oq = copy.deepcopy(oq)
    oq.req_site_params = sorted(required)
    with scratch_folder() as scratch:
        return _calculation_sites(oq, scratch)


def _site_collection(path: PathLike, required: list[str]) -> Any:
    if not Path(path).is_file():
        raise InputError(f"{path} does not exist. Check the name and the folder.")
    load_engine()
    patches.require(catalogue.JOB_SITES)
    with scratch_folder() as scratch:
        job = Path(path).absolute()
        if job.suffix.lower() == ".zip":
            job = unpacked_job(job, scratch)
        with engine_errors(path):
            settings = _settings(job)
            oq = _site_parameters(job, settings)
            oq.req_site_params = required
            sites = _calculation_sites(oq, scratch)
    if settings.get(_PARENT):
        _check_parent(path, has_sites=sites is not None, has_model="site_model" in oq.inputs)
    if sites is None:
        raise InputError(
            f"{path} has no sites. Give it sites, a site_model_file, an exposure_file, or a "
            "region with a region_grid_spacing."
        )
    return sites


def unpacked_job(archive: Path, scratch: Path) -> Path:
    """Unpack a job, and return the job.ini that the engine takes."""
    from openquake.commonlib import readinput

    with engine_errors(archive):
        jobs = [Path(job) for job in readinput.extract_from_zip(archive, ".ini", f"{scratch}/job")]
    if not jobs:
        raise InputError(f"{archive} holds no job.ini. Give a job, or a file of sites.")
    if len(jobs) > 1:
        names = listing(job.name for job in jobs)
        notices.warn("several-jobs", f"{archive} holds several jobs: {names}. This is the first.")
    return jobs[0]


def _settings(job: Path) -> dict[str, str]:
    if job.suffix.lower() == ".xml":
        return {"site_model_file": job.name}
    parser = configparser.ConfigParser(interpolation=None)
    parser.read_string(read_text(job), job.name)
    return {key: value for section in parser.sections() for key, value in parser.items(section)}


def _site_parameters(job: Path, settings: dict[str, str]) -> Any:
    """Return the engine's parameters for a job that has these sites and computes nothing."""
    from openquake.commonlib import readinput
    from openquake.commonlib.oqvalidation import OqParam

    has_assets = any(key.startswith("exposure_") for key in settings)
    wanted = _SITE_SETTINGS | _RUPTURE_SETTINGS if has_assets else _SITE_SETTINGS
    parameters = {"base_path": str(job.parent), "inputs": {"job_ini": str(job)}}
    items = [(key, value) for key, value in settings.items() if key in wanted]
    readinput.update(parameters, items, str(job.parent))
    oq = OqParam(
        calculation_mode="custom",
        truncation_level="3",
        ground_motion_fields="false",
        discard_assets="true",
        **parameters,
    )
    return oq


def _calculation_sites(oq: Any, scratch: Path) -> Any:
    """Take the steps of `HazardCalculator.read_inputs` that settle the site collection, if any."""
    from openquake.calculators.classical import ClassicalCalculator
    from openquake.commonlib.datastore import DataStore

    calculator = object.__new__(ClassicalCalculator)  # its constructor needs the database
    calculator.oqparam = oq
    calculator.datastore = DataStore(f"{scratch}/calc_1.hdf5")  # engine 3.23 needs a number
    try:
        calculator._read_risk1()
        calculator._read_risk3()
    finally:
        calculator.datastore.close()
    return calculator.sitecol.complete if calculator.sitecol else None


def _check_parent(path: PathLike, has_sites: bool, has_model: bool) -> None:
    if not has_sites:
        raise InputError(
            f"{path} takes its sites from a parent calculation ({_PARENT}). Give the parent's job."
        )
    if not has_model:
        notices.warn(
            "parent-not-read",
            f"{path} has a parent calculation ({_PARENT}), from which the engine may take another "
            "Vs30. The parent was not read.",
        )
