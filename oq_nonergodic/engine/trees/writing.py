"""Writing gmpe_logic_tree.xml."""

import json
import os
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from oq_nonergodic import notices
from oq_nonergodic.errors import InputError
from oq_nonergodic.io.files import PathLike

MAX_BRANCHES = 183
DEFAULT_REGION = "Active Shallow Crust"
#: The region of the one branch that ``gsim =`` gives.
ANY_REGION = "*"
MIXTURE = "\n[NonErgodicGMPE.mixture_model]\nfactors = [0.8, 1.2]\nweights = [0.5, 0.5]"

#: A branch: the text of its uncertaintyModel, and its weight.
WeightedText = tuple[str, float]


def checked_weights(weights: Sequence[float] | None, count: int) -> np.ndarray:
    """Return a user's weights for ``count`` things, or equal ones."""
    values = np.full(count, 1 / count) if weights is None else np.array(weights, dtype=float)
    if len(values) != count or not (values > 0).all() or abs(values.sum() - 1) > 1e-3:
        raise InputError(
            f"Give {count} positive --weights that add up to 1, not {values.tolist()}."
        )
    return values / values.sum()


def exact_weights(weights: Sequence[float]) -> list[Decimal]:
    """Round weights to 12 decimals so that, as written, they add up to exactly 1."""
    units = np.floor(np.array(weights) / np.sum(weights) * 1e12 + 1e-3).astype(np.int64)
    units[np.argsort(-units, kind="stable")[: 10**12 - units.sum()]] += 1
    return [Decimal(int(unit)).scaleb(-12).normalize() for unit in units]


def table_branches(
    table: PathLike, tree: PathLike, weights: Sequence[float] | None
) -> list[WeightedText]:
    """Return a branch for each realization of a table, for a logic tree stored at ``tree``.

    Without ``weights``, the result is the one marginal branch.
    """
    folder = Path(tree).parent.resolve()
    table_path = Path(table).parent.resolve() / Path(table).name
    relative = Path(os.path.relpath(table_path, folder)).as_posix()
    if relative.startswith("../"):
        notices.warn(
            "table-outside-folder",
            "The table is outside the logic tree's folder: keep the two in place together.",
        )
    # The engine looks for files by splitting lines at "=", so none may stand in the name.
    name = json.dumps(relative, ensure_ascii=False).replace("=", "\\u003d")
    choices = {'"marginal"': 1.0} if weights is None else dict(enumerate(weights))
    return [
        (f"[NonErgodicGMPE]\nadjustment_file = {name}\nrealization = {realization}", weight)
        for realization, weight in choices.items()
    ]


def _check(sets: dict[str, list[WeightedText]]) -> None:
    for region, branches in sets.items():
        if not region.strip() or not region.isprintable():
            raise InputError(
                f"{region!r} cannot name a tectonic region. Use the source model's name."
            )
        if len(branches) > MAX_BRANCHES:
            raise InputError(
                f"The engine takes at most {MAX_BRANCHES} branches in a set, and this one has "
                f"{len(branches)}. Use fewer realizations or --marginal; or `oq-nonergodic "
                'convert`, whose branches have realization = "all".'
            )


def indented(text: str, margin: int = 8) -> str:
    """Lay out a GSIM's text inside an element that starts at a margin."""
    if "\n" not in text:
        return text
    lines = "".join(f"\n{' ' * (margin + 2)}{line}" for line in text.removesuffix("\n").split("\n"))
    return f"{lines}\n{' ' * margin}"


def logic_tree_xml(sets: dict[str, list[WeightedText]]) -> str:
    """Return a logic tree with one branch set for each tectonic region."""
    _check(sets)
    root = ElementTree.Element("nrml", xmlns="http://openquake.org/xmlns/nrml/0.5")
    tree = ElementTree.SubElement(root, "logicTree", logicTreeID="lt")
    for number, (region, branches) in enumerate(sets.items()):
        attributes = {"uncertaintyType": "gmpeModel", "branchSetID": f"bs{number}"}
        element = ElementTree.SubElement(
            tree, "logicTreeBranchSet", attributes, applyToTectonicRegionType=region
        )
        weights = exact_weights([weight for _, weight in branches])
        for position, ((text, _), weight) in enumerate(zip(branches, weights, strict=True)):
            branch = ElementTree.SubElement(
                element, "logicTreeBranch", branchID=f"b{number}_{position}"
            )
            ElementTree.SubElement(branch, "uncertaintyModel").text = indented(text)
            ElementTree.SubElement(branch, "uncertaintyWeight").text = f"{weight:f}"
    ElementTree.indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{ElementTree.tostring(root, "unicode")}\n'
