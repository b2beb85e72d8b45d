"""`info`."""

from oq_nonergodic.io import hdf5
from oq_nonergodic.io.files import PathLike, read_bytes
from oq_nonergodic.model.description import describe_model
from oq_nonergodic.model.storage import model_path, read_model
from oq_nonergodic.tables.description import cautions, describe_table
from oq_nonergodic.tables.storage import parse_table


def info(file: PathLike) -> dict[str, str]:
    """Describe a table or a model, by heading."""
    data = read_bytes(model_path(file), hdf5.MAX_BYTES)
    kind, version = hdf5.declared(data)
    if kind == hdf5.MODEL:
        facts = describe_model(read_model(file))
    else:
        facts = describe_table(table := parse_table(data, file))
        facts |= {"Warnings": "\n".join(found)} if (found := cautions(table)) else {}
    return {"Format": f"{kind}, version {version}"} | facts
