"""A job's sites, with the Vs30 that the engine will give them."""

import configparser
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from oq_nonergodic.engine.jobs.parameters import engine_errors
from oq_nonergodic.engine.startup import load_engine
from oq_nonergodic.io.files import PathLike, read_text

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
