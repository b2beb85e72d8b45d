"""`seal`: a copy, in today's format, of a file from an earlier release."""

from pathlib import Path

from oq_nonergodic.fitted.storage import parse_model, write_model
from oq_nonergodic.hazard import archive
from oq_nonergodic.io import hdf5
from oq_nonergodic.io.files import PathLike, check_output, read_bytes
from oq_nonergodic.python_terms import public
from oq_nonergodic.tables.storage import parse_table, write_table


@public
def seal(file: PathLike, output: PathLike) -> Path:
    """Copy a table, a model or a result into the newest format, which detects any later change.

    The copy gives the same numbers. It vouches for the file as it is now, so damage that the
    earlier format cannot detect is copied too.

    Parameters
    ----------
    file : str or path
        A table, a model, or a results folder's ``hazard.hdf5``. It is not changed.
    output : str or path
        The HDF5 file to write.

    Returns
    -------
    pathlib.Path
        The copy.

    Examples
    --------
    >>> import oq_nonergodic as nonergodic
    >>> nonergodic.info(nonergodic.seal("site1.hdf5", "sealed.hdf5"))["Format"]
    'oq-nonergodic table, version 9'
    """
    check_output(output, [file])
    data = read_bytes(file, hdf5.MAX_RESULTS_BYTES)
    kind, _ = hdf5.declared(data)
    if kind == hdf5.MODEL:
        write_model(parse_model(data, file), output)
    elif kind == hdf5.RESULTS:
        archive.write_result(archive.parse_result(data, file), output)
    else:
        write_table(parse_table(data, file), output)
    return Path(output)
