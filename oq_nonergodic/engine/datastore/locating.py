"""Finding the datastore behind a calculation's number, file or results folder."""

import json
import re
from pathlib import Path
from typing import Any

import h5py

from oq_nonergodic.engine.startup import load_engine
from oq_nonergodic.errors import InputError
from oq_nonergodic.io.files import PathLike, read_text

#: In a run's output folder, the file that names its datastore and inputs.
POINTER = "calculation.json"


def _engine_checksum(path: Path) -> str:
    with h5py.File(path, "r") as file:
        return str(file.attrs.get("checksum32", ""))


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


def locate(calculation: PathLike | int) -> tuple[Path, dict[str, Any]]:
    """Return the datastore of a run's folder, number or file, and what `run` noted of it."""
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
