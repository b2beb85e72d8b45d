"""Wrappers of the functions that build GSIMs, and that read and tie logic trees.

Every program that imports the engine imports this module, so it imports little until it must.
"""

import os
from collections.abc import Callable
from typing import Any

import toml

from oq_nonergodic import notices
from oq_nonergodic.engine import patches, switch
from oq_nonergodic.engine.gsim.nesting import (
    BACKBONE_ARGUMENT,
    TABLE_ARGUMENT,
    edited,
    gsim_text,
    is_ours,
    names_a_table,
    ours_in,
)

Stock = Callable[..., Any]


@patches.recognizer
def has_our_branches(tree: Any) -> bool:
    return bool(ours_in([branch.gsim for branch in tree.branches]))


def _text_with_a_table(value: Any) -> str | None:
    """Return the TOML of a GSIM that has one of our branches in it, and None for any other."""
    try:
        from openquake.hazardlib.valid import to_toml

        return text if names_a_table(text := to_toml(value)) else None
    except Exception:  # the engine will say what is wrong with the value
        return None


def with_labels(text: str, folder: str) -> tuple[str, list[Any]]:
    """Replace each file's path in a GSIM's text by a label that names the file's contents.

    The open files are returned too: a label finds its file only while something holds that file.
    """
    from oq_nonergodic.engine.gsim.cache import named_backbone, open_table

    held: list[Any] = []

    def relabel(arguments: dict[str, Any]) -> None:
        table = open_table(os.path.join(folder, str(arguments[TABLE_ARGUMENT])))
        arguments[TABLE_ARGUMENT] = table.label
        held.append(table)
        if BACKBONE_ARGUMENT in arguments:
            backbone = named_backbone(arguments[BACKBONE_ARGUMENT], folder)
            arguments[BACKBONE_ARGUMENT] = {backbone.name: backbone.arguments}
            held.append(backbone)

    return edited(text, relabel), held


def build_gsim(stock: Stock, value: Any, folder: str) -> Any:
    """Find a table from the tree's folder at any depth. The engine does so only at the top."""
    if (text := _text_with_a_table(value)) is None:
        return stock(value, folder)
    patches.require_for_branch()
    text, _held = with_labels(text, folder)
    built = stock(text, folder)
    built._toml = text  # the engine would cut a label to its base name
    if not is_ours(built):  # it supplies undeclared site parameters only one level down
        needed = (ours.backbone.site_parameters for ours in ours_in(built))
        built.REQUIRES_SITES_PARAMETERS = set(built.REQUIRES_SITES_PARAMETERS).union(*needed)
    return built


def modify_gsim(stock: Stock, gmpe: Any, **changes: Any) -> Any:
    """Put a branch in a ModifiableGMPE. The engine edits its text, which fails on TOML sections."""
    from openquake.hazardlib import valid

    if not ours_in(gmpe):
        return stock(gmpe, **changes)
    return valid.gsim(gsim_text("ModifiableGMPE", {"gmpe": toml.loads(str(gmpe)), **changes}))


def read_tree(stock: Stock, tree: Any, *arguments: Any, **keywords: Any) -> None:
    """Turn each branch with ``realization = "all"`` into one for each realization."""
    stock(tree, *arguments, **keywords)
    if has_our_branches(tree):
        from oq_nonergodic.engine.product import expand

        expand(tree)


def tie_labels(stock: Stock, *arguments: Any, **keywords: Any) -> dict[str, Any]:
    """Tie the regions in the tree of each site label."""
    trees = stock(*arguments, **keywords)
    if any(map(has_our_branches, trees.values())) and not switch.is_stock():
        from oq_nonergodic.engine.matched import match_together

        match_together(list(trees.values()))
    return trees


def tie_regions(stock: Stock, oq: Any, *arguments: Any, **keywords: Any) -> Any:
    """Tie the regions in a job's tree, so that each logic-tree path has one realization."""
    tree = stock(oq, *arguments, **keywords)
    if not has_our_branches(tree) or switch.is_stock():
        return tree
    from oq_nonergodic.engine.jobs.inputs import labelled_trees
    from oq_nonergodic.engine.matched import match, match_together
    from oq_nonergodic.engine.trees.independent_regions import UNLIKE_LABELS

    if labelled := labelled_trees(oq, list(tree.values)):
        if not match_together([tree, *labelled.values()]):
            notices.give_in_engine(UNLIKE_LABELS)
        return tree
    return match(tree)


def count_branches(stock: Stock, calculator: Any) -> None:
    """Refuse too many branches. The engine stores their numbers in 16 bits, without a check."""
    stock(calculator)
    if has_our_branches(calculator.full_lt.gsim_lt):
        from oq_nonergodic.engine.numbering import check_branch_count

        if patches.has("calculators.classical:ClassicalCalculator.cmdict"):
            makers = calculator.cmdict["Default"]
        else:  # engine 3.23
            makers = calculator.cmakers
        count = 1 + max((int(max(maker.gid, default=0)) for maker in makers), default=0)
        check_branch_count(count, getattr(calculator, "most_branches", None))
