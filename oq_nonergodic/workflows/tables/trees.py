"""The command `logic-tree`, which writes a table's realizations as a ground-motion logic tree."""

from collections.abc import Sequence
from pathlib import Path

from oq_nonergodic.engine.trees.writing import (
    DEFAULT_REGION,
    MIXTURE,
    checked_weights,
    logic_tree_xml,
    table_branches,
)
from oq_nonergodic.io.files import PathLike, as_list, check_output, write_text
from oq_nonergodic.python_terms import public
from oq_nonergodic.tables.storage import read_table


@public
def logic_tree(
    table: PathLike | Sequence[PathLike],
    output: PathLike,
    regions: str | Sequence[str] = (),
    marginal: bool = False,
    weights: Sequence[float] | None = None,
    mixture: bool = False,
) -> Path:
    """Write a ground-motion logic tree of a table's branches, the same in every tectonic region.

    Parameters
    ----------
    table : str or path, or a sequence of them
        The table's file. Several tables share the branch set.
    output : str or path
        The XML file to write. It names the tables relative to its own folder.
    regions : str or sequence of str
        The tectonic regions, as the source model spells them. By default, "Active Shallow Crust".
    marginal : bool
        One branch for each table, with the mean adjustment and the epistemic variance added to
        phi. It gives the mean hazard, and no fractiles.
    weights : sequence of float, optional
        Of several tables, adding up to 1. By default they are equal.
    mixture : bool
        Give every branch HAZ45's equal mixture of 0.8 and 1.2 times sigma.

    Returns
    -------
    pathlib.Path
        ``output``.

    Examples
    --------
    >>> import oq_nonergodic as nonergodic
    >>> tree = nonergodic.logic_tree("site1.hdf5", "tree.xml", regions="Stable Shallow Crust")
    >>> tree.read_text().count("[NonErgodicGMPE]")
    100
    """
    paths = as_list(table)
    check_output(output, paths)
    branches, ending = [], MIXTURE if mixture else ""
    for path, table_weight in zip(paths, checked_weights(weights, len(paths)), strict=True):
        realization_weights = read_table(path).weights.tolist()
        for text, weight in table_branches(path, output, None if marginal else realization_weights):
            branches.append((text + ending, table_weight * weight))
    regions = list(dict.fromkeys(as_list(regions))) or [DEFAULT_REGION]
    text = logic_tree_xml(dict.fromkeys(regions, branches))
    return write_text(output, text)
