"""`info`."""

from oq_nonergodic.io import hdf5
from oq_nonergodic.io.files import PathLike, read_bytes
from oq_nonergodic.model.description import describe_model
from oq_nonergodic.model.storage import model_path, read_model
from oq_nonergodic.tables.description import describe_table
from oq_nonergodic.tables.storage import parse_table


def info(file: PathLike) -> dict[str, str]:
    """Describe a table or a model, by heading."""
    data = read_bytes(model_path(file), hdf5.MAX_BYTES)
    kind, version = hdf5.declared(data)
    facts = (
        describe_model(read_model(file))
        if kind == hdf5.MODEL
        else describe_table(parse_table(data, file))
    )
    return {"Format": f"{kind}, version {version}"} | facts
