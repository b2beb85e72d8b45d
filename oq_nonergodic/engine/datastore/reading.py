"""Finding and reading a finished calculation, from its number, datastore or results folder."""

import json
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from oq_nonergodic.engine.datastore import datastores, ruptures
from oq_nonergodic.engine.datastore.calculation import Calculation, DatastoreCalculation
from oq_nonergodic.engine.datastore.curves import read_curves
from oq_nonergodic.engine.jobs.inputs import engine_checksum
from oq_nonergodic.engine.jobs.parameters import engine_errors
from oq_nonergodic.engine.startup import load_engine
from oq_nonergodic.errors import InputError
from oq_nonergodic.hazard.archive import archives_in, read_archives
from oq_nonergodic.hazard.result import Hazard, combine
from oq_nonergodic.io.files import PathLike, read_text
from oq_nonergodic.python_terms import public

#: In a run's output folder, the file that names its datastore and inputs.
POINTER = "calculation.json"


def _engine_checksum(path: Path) -> str:
    with h5py.File(path, "r") as file:
        return engine_checksum(file)


def _check_pointer(folder: Path, datastore: Path) -> None:
    """Refuse a datastore that has only the name of the one behind a folder's CSV exports."""
    number = datastore.stem.rpartition("_")[2]
    export = folder / f"realizations_{number}.csv"
    written = re.search(r"checksum=(\d+)", read_text(export)) if export.is_file() else None
    if not written or written[1] != _engine_checksum(datastore):
        raise InputError(
            f"{datastore} does not have the checksum of the exports in {folder}, so it may be "
            "another calculation. Give the right datastore, or run the job again."
        )


def _locate(calculation: PathLike | int) -> tuple[Path, dict[str, Any]]:
    """Return the datastore of a run's folder, number or file, and the contents of any `POINTER`."""
    path = given = Path(str(calculation))
    pointer = {}
    if given.is_dir():
        if not (given / POINTER).is_file():
            raise InputError(
                f"{given} holds no curves from `oq-nonergodic run` or `report`. A report of an "
                "earlier release kept none: give the calculation that it was made from."
            )
        try:
            pointer = json.loads(read_text(given / POINTER))
            path = Path(pointer["datastore"])
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{path} is not the output folder of `oq-nonergodic run`.") from None
    elif str(calculation).isdigit() and not path.exists():
        load_engine()
        from openquake.commonlib.datastore import get_datadir

        path = Path(get_datadir(), f"calc_{calculation}.hdf5")
    if not (path.is_file() and h5py.is_hdf5(path)):
        raise InputError(
            f"{path} is not a datastore. Give a run's output folder, a calculation number (with "
            "the same OQ_DATADIR), or the path of its calc_N.hdf5."
        )
    if pointer:
        _check_pointer(given, path)
    return path.resolve(), pointer


def open_alternatives(
    calculation: PathLike | int, disaggregation: bool = True
) -> tuple[list[Calculation], np.ndarray]:
    """Return the calculations behind a name, and their weights. A folder may hold several."""
    if archives_in(folder := Path(str(calculation))):
        hazards, weights = read_archives(folder)
        return [Calculation(hazard) for hazard in hazards], weights
    path, pointer = _locate(calculation)
    with datastores.opened(path) as store:
        return [DatastoreCalculation(store, pointer, disaggregation=disaggregation)], np.ones(1)


@public
def read_hazard(calculation: PathLike | int) -> Hazard:
    """Read a classical calculation's hazard curves on every path of its logic tree.

    A datastore's rates are first checked against the statistics that the engine stored.

    Parameters
    ----------
    calculation : str, path or int
        A folder of `run` or `write_report`, a calculation number or a datastore. Where a report
        combined several calculations, the paths are those of them all, with its weights.

    Returns
    -------
    Hazard

    Examples
    --------
    >>> import oq_nonergodic as nonergodic
    >>> hazard = nonergodic.read_hazard("site1")
    >>> hazard.rates.shape  # site, path, IMT, level
    (1, 100, 1, 30)
    """
    if archives_in(folder := Path(str(calculation))):
        return combine(*read_archives(folder))
    path, pointer = _locate(calculation)
    with datastores.opened(path) as store, engine_errors(path):
        hazard, paths = read_curves(store, pointer)
        if "rup" not in store:
            return hazard
    return replace(  # these three are only for the caller
        hazard,
        group_weights=ruptures.group_weights(paths),
        group_backbones=ruptures.group_backbones(paths),
        columns=(paths, paths.label_of_site),
    )
