"""Warnings that two tectonic regions draw their realizations independently.

A site then has two different site terms on one logic-tree path, and the fractiles are too narrow.
"""

import itertools
from typing import Any

import numpy as np

from oq_nonergodic import imts
from oq_nonergodic.engine.gsim.nesting import adjusting_in
from oq_nonergodic.engine.matched import groups, ties
from oq_nonergodic.engine.product import ProductLogicTree
from oq_nonergodic.notices import REGIONS_NOT_TIED, Notice
from oq_nonergodic.tables.lookup import look_up_points
from oq_nonergodic.tables.sites import SAME_SITE
from oq_nonergodic.tables.table import Table

_CONSEQUENCE = "The mean is right, but the fractiles are too narrow."
UNLIKE_LABELS = Notice(
    REGIONS_NOT_TIED,
    "The tectonic regions could not be tied, because the site labels' trees do not list the same "
    f"realizations in the same places. {_CONSEQUENCE}",
)
#: Two tables hold the same draws if their realizations correlate so well, among at least so many.
_SAME_DRAWS, _ENOUGH = 0.9, 10


def _at_site(table: Table, site: int, imt: str) -> np.ndarray:
    """Return the realizations for a rupture at the node nearest to a site."""
    grid, one = table.grid, np.array([site])
    lon, lat = grid.position(
        one, grid.nearest_node(one, table.sites.lon[one], table.sites.lat[one])
    )
    return look_up_points(table, site, imt, lon, lat, table.typical_magnitude).realizations(0)[:, 0]


def _are_other_draws(first: Table, second: Table) -> bool:
    """Tell whether two tables' realizations are unrelated, at a site and an IMT of both."""
    distance, site = second.sites.closest(first.sites.lon, first.sites.lat, first.sites.vs30)
    common = [imt for imt in first.imts if imts.find(imt, second.imts) is not None]
    count = min(first.realizations, second.realizations)
    other_vs30 = ~second.sites.accepts(site, first.sites.vs30)
    own = int(np.lexsort((distance, other_vs30, distance > SAME_SITE))[0])
    if not common or count < _ENOUGH or distance[own] > SAME_SITE:
        return False
    pairs = (first, own), (second, int(site[own]))
    covariance = np.cov([_at_site(table, at, common[0])[:count] for table, at in pairs])
    return bool(covariance[0, 1] < _SAME_DRAWS * np.sqrt(covariance.diagonal().prod()))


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
            one, other = first.tables[0], second.tables[0]
            if one not in second.tables and _are_other_draws(one.table, other.table):
                notes.append(
                    Notice(
                        "different-draws",
                        f"{one.name} and {other.name} hold different draws, so a site's terms are "
                        f"not tied between {first.region} and {second.region}. {_CONSEQUENCE} Use "
                        "one table, or tables that differ only in their backbone.",
                    )
                )
    return notes
