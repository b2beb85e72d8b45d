"""The notices about a calculation that its datastore keeps, also under plain `oq`."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from oq_nonergodic import notices
from oq_nonergodic.engine import patches, switch
from oq_nonergodic.notices import Notice

#: The record that `convert` leaves beside a job, and how its warnings begin.
RECORD, WARNING = "conversion.txt", "Warning: "
#: The checksums of all that `convert` wrote, in the format of sha256sum.
CHECKSUMS = "conversion.sha256"
#: Its choices, from which it can convert the job again.
STUDY = "study.toml"
#: The attribute of a datastore that holds the notices, as JSON.
_ATTRIBUTE = "nonergodic_warnings"
_STOCK = Notice(
    "stock-path",
    f"The job took the engine's stock path, because {switch.VARIABLE} was {switch.STOCK}.",
)


@patches.recognizer
def is_of_our_job(store: Any) -> bool:
    """Tell whether the engine's datastore is of a job with our branches, or of its descendant."""
    return _ATTRIBUTE in store.hdf5.attrs


def recorded(datastore: Any) -> list[Notice]:
    """Return the notices in an open HDF5 datastore."""
    return list(notices.restored(json.loads(datastore.attrs.get(_ATTRIBUTE, "[]"))))


def record(datastore: Any, new: Iterable[Notice]) -> None:
    """Add notices to an open HDF5 datastore, each once."""
    distinct = dict.fromkeys([*recorded(datastore), *new])
    datastore.attrs[_ATTRIBUTE] = json.dumps(notices.as_fields(distinct))


def at_the_start(oq: Any) -> list[Notice]:
    """Return the warnings that `convert` gave for a job, and one if it must take the stock path."""
    path = Path(oq.base_path, RECORD)
    lines = path.read_text("utf-8", "replace").split("\n") if path.is_file() else []
    found = [
        Notice(notices.FROM_CONVERSION, line.removeprefix(WARNING), concerns=notices.CONVERSION)
        for line in lines
        if line.startswith(WARNING)
    ]
    return [*found, _STOCK] if switch.is_stock() else found
