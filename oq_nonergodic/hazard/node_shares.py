"""How much of the epistemic spread comes from each set of weighted alternatives.

A realization k has one hazard curve: the mean over its paths, with all their regions, backbones and
source models. Let u_k be that curve's ln motion at a return period. With the realizations' weights,
the share of a set of alternatives is

    var(mean of u over the realizations of one branch) / var(u).

Every combination of branches has the product of their weights, so these shares do not overlap. They
need only the curves, and so hold on soil too.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from oq_nonergodic import notices
from oq_nonergodic.errors import listing
from oq_nonergodic.hazard.curves import motions
from oq_nonergodic.hazard.realizations import by_realization, common_alternatives, is_dealt
from oq_nonergodic.hazard.result import Hazard, has_site_terms_alone
from oq_nonergodic.hazard.shares import Spread
from oq_nonergodic.tables.alternatives import Alternatives, Node

#: The names of the last share, in a job with site terms alone and in any other.
SITE_TERM, TERMS = "site term", "source, path and site terms"
#: A smaller variance, in ln units squared, is the rounding of the curves.
_NO_VARIANCE = 1e-10
_NOT_WHOLE = "the logic tree does not take every realization, or changes the branches' weights"
_OUT_OF_RANGE = "some realizations' curves do not cross this return period within the job's levels"


def node_name(node: Node, nodes: tuple[Node, ...]) -> str:
    """Name a set of alternatives by its kind, and by its branches if another is of that kind."""
    alike = [other for other in nodes if other.kind == node.kind]
    if len(alike) == 1:
        return node.kind
    return f"{node.kind} {alike.index(node) + 1} ({', '.join(node.branches)})"


def _shares(
    ln_motion: np.ndarray, weights: np.ndarray, alternatives: Alternatives, rest: str
) -> Iterator[dict[str, Any]]:
    weights = weights / weights.sum()
    deviation = ln_motion - weights @ ln_motion
    total = weights @ deviation**2
    between = {}
    for node, chosen in zip(alternatives.nodes, alternatives.chosen, strict=True):
        sums, of_branch = np.bincount(chosen, weights * deviation), np.bincount(chosen, weights)
        between[node_name(node, alternatives.nodes)] = (sums**2 / of_branch).sum()
    between[rest] = max(total - sum(between.values()), 0)
    for name, variance in between.items():
        yield {"node": name, "share": variance / max(total, _NO_VARIANCE), "sd": np.sqrt(total)}


def _why_not(hazard: Hazard) -> str | None:
    if len(hazard.calculations) > 1:
        return "this report combines several calculations. See the report of each"
    if notices.has(hazard.notes, notices.REGIONS_NOT_TIED):
        return "the regions are not tied to one realization"
    if common_alternatives([file.table for file in hazard.tables]) is None:
        return "the tables do not agree on them"
    return None


def node_shares(hazard: Hazard, return_period: float) -> Spread | None:
    """Return the shares by site and IMT, or None if no table has alternatives or terms apart."""
    tables = [file.table for file in hazard.tables]
    if not any(map(is_dealt, tables)):
        return None
    if why := _why_not(hazard):
        return Spread(pd.DataFrame(), [f"There are no shares of the alternatives: {why}."])
    alternatives, rest = common_alternatives(tables), TERMS
    assert alternatives is not None
    if has_site_terms_alone(hazard):
        rest = SITE_TERM
    rows, gaps = [], dict[str, list[str]]()
    for site, imt in np.ndindex(len(hazard.sites), len(hazard.imts)):
        labels = {"site": hazard.sites["site"][site], "site_index": site, "imt": hazard.imts[imt]}
        own, case = by_realization(hazard, site, imt), f"{labels['imt']} at {labels['site']}"
        found = motions(hazard.levels[imt], own.rates, 1 / return_period)
        if (taken := own.as_dealt(alternatives)) is None:
            gaps.setdefault(_NOT_WHOLE, []).append(case)
        elif np.isnan(found).any():
            gaps.setdefault(_OUT_OF_RANGE, []).append(case)
        else:
            shares = _shares(np.log(found), own.weights, taken, rest)
            rows += [labels | {"return_period": return_period} | one for one in shares]
    left_out = [f"There are no shares for {listing(own, 6)}: {why}." for why, own in gaps.items()]
    return Spread(pd.DataFrame(rows), left_out)
