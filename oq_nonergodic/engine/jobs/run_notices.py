"""The warnings about a calculation that its datastore keeps, also under plain `oq`."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from oq_nonergodic.engine import switch

#: The record that `convert` leaves beside a job, and how its warnings begin.
RECORD, WARNING = "conversion.txt", "Warning: "
#: The checksums of all that `convert` wrote, in the format of sha256sum.
CHECKSUMS = "conversion.sha256"
#: How a warning of `convert` begins in a datastore.
CONVERTED = "When the job was converted: "
#: Every note on regions that draw their realizations apart has this in it.
NOT_TIED = "could not be tied"
#: The attribute of a datastore that holds them, as JSON.
_ATTRIBUTE = "nonergodic_warnings"
_STOCK = f"The job took the engine's stock path, because {switch.VARIABLE} was {switch.STOCK}."


def are_kept(datastore: Any) -> bool:
    """Tell whether an open HDF5 datastore is of a job with our branches, or of its descendant."""
    return _ATTRIBUTE in datastore.attrs


def recorded(datastore: Any) -> list[str]:
    """Return the warnings in an open HDF5 datastore."""
    return json.loads(datastore.attrs.get(_ATTRIBUTE, "[]"))


def record(datastore: Any, warnings: Iterable[str]) -> None:
    """Add warnings to an open HDF5 datastore."""
    datastore.attrs[_ATTRIBUTE] = json.dumps([*dict.fromkeys([*recorded(datastore), *warnings])])


def at_the_start(oq: Any) -> list[str]:
    """Return those that are known before a job runs: from its conversion, and on the stock path."""
    path = Path(oq.base_path, RECORD)
    lines = path.read_text("utf-8", "replace").split("\n") if path.is_file() else []
    found = [CONVERTED + line.removeprefix(WARNING) for line in lines if line.startswith(WARNING)]
    return [*found, _STOCK] if switch.is_stock() else found
