"""`info`."""

from oq_nonergodic.fitted.description import describe_model
from oq_nonergodic.fitted.storage import model_path, parse_model
from oq_nonergodic.io import hdf5
from oq_nonergodic.io.files import PathLike, read_bytes
from oq_nonergodic.tables.cautions import cautions
from oq_nonergodic.tables.description import describe_table
from oq_nonergodic.tables.storage import parse_table


def info(file: PathLike, *, every_constant: bool = False) -> dict[str, str]:
    """Describe a table or a model in words.

    Parameters
    ----------
    file : str or path
        A table's or a model's file, or a shipped one's name.
    every_constant : bool
        Give a model's intercept and other constants even if it has more than four IMTs. Each IMT
        takes a solve.

    Returns
    -------
    dict of str
        Text by heading, with the units in it.

    Examples
    --------
    >>> import oq_nonergodic as nonergodic
    >>> facts = nonergodic.info("site1.hdf5")
    >>> facts["Basis in data"]
    'EAS(5): fitted to 5,992 records'
    """
    path = model_path(file)
    data = read_bytes(path, hdf5.MAX_BYTES)
    kind, version = hdf5.declared(data)
    facts = {"Format": f"{kind}, version {version}"}
    if kind == hdf5.MODEL:
        return facts | describe_model(parse_model(data, path), every_constant)
    table = parse_table(data, file)
    facts |= describe_table(table)
    if warnings := cautions(table):
        facts["Warnings"] = "\n".join(warnings)
    return facts
