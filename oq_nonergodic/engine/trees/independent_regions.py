"""Warnings that two tectonic regions draw their realizations independently.

A site then has two different site terms on one logic-tree path, and the fractiles are too narrow.
"""

import itertools
from collections.abc import Iterator
from typing import Any

from oq_nonergodic.engine.gsim.nesting import adjusting_in
from oq_nonergodic.engine.matched import groups, ties
from oq_nonergodic.engine.product import ProductLogicTree
from oq_nonergodic.notices import REGIONS_NOT_TIED, Notice
from oq_nonergodic.tables.shared_draws import have_other_alternatives, have_other_draws
from oq_nonergodic.tables.table import Table

_CONSEQUENCE = "The mean is right, but the fractiles are too narrow."
UNLIKE_LABELS = Notice(
    REGIONS_NOT_TIED,
    "The tectonic regions could not be tied, because the site labels' trees do not list the same "
    f"realizations in the same places. {_CONSEQUENCE}",
)


def _on_draws(first: Any, second: Any) -> Iterator[Notice]:
    """Warn of the first two tables that two tied branch sets read together, and that disagree."""
    for one, other in itertools.product(first.tables, second.tables):
        if one in second.tables:
            continue
        regions = f"between {first.region} and {second.region}. {_CONSEQUENCE}"
        remedy = "Use the tables of one conversion, which agree."
        if have_other_alternatives(one.table, other.table):
            text = (
                "do not deal the same branches of sigma, site profiles or models to their "
                f"realizations, so those are not tied {regions} {remedy}"
            )
        elif _are_read_together(one.table, other.table) and have_other_draws(
            one.table, other.table
        ):
            if not (one.table.site_terms or other.table.site_terms):
                remedy = "Use one table, or tables that differ only in their backbone."
            text = f"hold different draws, so a site's terms are not tied {regions} {remedy}"
        else:
            continue
        yield Notice("different-draws", f"{one.name} and {other.name} {text}")
        return


def _are_read_together(first: Table, second: Table) -> bool:
    return first.alternatives is None or bool((first.served & second.served).any())


def untied_notes(tree: Any) -> list[Notice]:
    """Warn of regions that cannot be tied, or whose tables hold unrelated realizations."""
    notes, found = [], groups(tree)
    by_region = (
        {g.realization for g in adjusting_in(list(gsims))} for gsims in tree.values.values()
    )
    if len(found) > 1 and any(len(realizations) > 1 for realizations in by_region):
        apart = "; ".join(" and ".join(tie.regions) for tie in found)
        notes.append(
            Notice(
                REGIONS_NOT_TIED,
                f"These tectonic regions could not be tied to one realization: {apart}. "
                f"{_CONSEQUENCE} Give them the same realizations, with the same relative weights.",
            )
        )
    for tie in found if isinstance(tree, ProductLogicTree) else ties(tree):
        for first, second in itertools.combinations(tie.sets, 2):
            notes += _on_draws(first, second)
    return notes
