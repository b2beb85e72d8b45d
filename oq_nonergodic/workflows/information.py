"""The command `info`, which describes a table or a model, and a table's variance budget."""

import pandas as pd

from oq_nonergodic.errors import InputError
from oq_nonergodic.fitted.description import describe_model
from oq_nonergodic.fitted.storage import model_path, parse_model
from oq_nonergodic.io import hdf5
from oq_nonergodic.io.files import PathLike, read_bytes
from oq_nonergodic.python_terms import public
from oq_nonergodic.tables.storage import as_table, parse_table
from oq_nonergodic.tables.table import Table
from oq_nonergodic.tables.text.budget import budget_frame, describe_budget
from oq_nonergodic.tables.text.cautions import cautions
from oq_nonergodic.tables.text.description import describe_table
from oq_nonergodic.workflows.tables.budgets import budget_of


@public
def info(file: PathLike, *, every_constant: bool = False) -> dict[str, str]:
    """Describe a table or a model in words.

    Parameters
    ----------
    file : str or path
        A table's or a model's file, or a shipped one's name.
    every_constant : bool
        Give a model's intercept and other constants even if it has more than four IMTs. Each IMT
        takes a solve. It is refused for a table.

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
    if every_constant:
        raise InputError(
            f"--every-constant is for a model, and {file} is a table. Give its model, or drop it."
        )
    facts |= describe_table(table)
    if not table.is_null:
        facts["Variance budget"] = describe_budget(table, budget_of(table))
    if warnings := cautions(table):
        facts["Warnings"] = "\n".join(warnings)
    return facts


@public
def variance_budget(table: Table | PathLike) -> pd.DataFrame:
    """Return a table's standard deviations beside its backbone's.

    They are averages over strike-slip ruptures in every direction from a site. A table of more than
    ten sites gives them for ten, which span its range of Vs30.

    Parameters
    ----------
    table : Table, str or path
        A table or its file.

    Returns
    -------
    pandas.DataFrame
        A row for each ``imt``, site (``lon``, ``lat``, ``vs30``), ``mag`` and ``rrup`` in km. In ln
        units, it has the ``backbone``'s sigma, the table's ``aleatory``, ``epistemic`` and
        ``total`` sd, and its ``mean`` adjustment. The columns that end in ``_without_data`` hold
        what the model gives far from its records, and the ``ratio`` of that motion to the
        backbone's, two sds above the median. They are NaN for imported and older tables, and for
        a site term alone. Site terms that depend on the level of shaking are left out: the budget
        is then the rock's, and has one more column, ``on_rock``, to say so.

    Examples
    --------
    >>> import oq_nonergodic as nonergodic
    >>> budget = nonergodic.variance_budget("site1.hdf5").query("mag == 6 and rrup == 30")
    >>> budget[["backbone", "aleatory", "total", "total_without_data"]].round(2)
       backbone  aleatory  total  total_without_data
    6      0.94      0.59   0.84                0.89
    """
    table = as_table(table)
    return budget_frame(table, budget_of(table))
