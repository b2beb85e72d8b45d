"""A table's own site terms in words."""

from collections.abc import Sequence

import numpy as np

from oq_nonergodic import imts
from oq_nonergodic.tables.alternatives import SITE_PROFILE, Node
from oq_nonergodic.tables.site_terms import DrawnSiteTerms
from oq_nonergodic.tables.table import Table

_ON_SOIL = (
    "They depend on the level of shaking on rock, and are constant beyond the levels given. Hazard "
    "curves are on soil, and a look-up in the table gives the rock"
)


def has_given_site_terms(table: Table) -> bool:
    """Tell whether a table has site terms that the user gave."""
    if table.site_terms:
        return not table.site_terms.fills_sigma
    return bool(table.origin.fitted and table.origin.fitted.own_site_terms)


def profiles_of(table: Table) -> Node:
    """Return the names and weights of the profiles of a table's site terms."""
    nodes = table.alternatives.nodes if table.alternatives else ()
    return next((x for x in nodes if x.kind == SITE_PROFILE), Node.without_choice(SITE_PROFILE))


def _span(values: np.ndarray, sign: str = "") -> str:
    return " to ".join(dict.fromkeys(f"{x:{sign}z.2f}" for x in (values.min(), values.max())))


def _profile(terms: DrawnSiteTerms, profile: int, imt: int, unit: str) -> str:
    """Give one profile's terms at an IMT, with their range over the sites and levels."""
    mean, sd, aleatory, ln_levels = (
        values[profile, imt]
        for values in (terms.mean, terms.sd, terms.aleatory_sd, terms.ln_levels)
    )
    text = f"mean {_span(mean, '+')}"
    if terms.is_nonlinear and (changes := np.diff(mean).any(axis=0)).any():
        first, last = np.flatnonzero(changes)[[0, -1]] + [0, 1]
        low, high = np.exp([ln_levels[:, first].min(), ln_levels[:, last].max()])
        text = (
            f"mean {_span(mean[:, 0], '+')} at {low:.3g}{unit} and "
            f"{_span(mean[:, -1], '+')} at {high:.3g}{unit}"
        )
    return f"{text}, epistemic sd {_span(sd)}, aleatory sd {_span(aleatory)}"


def describe_site_terms(table: Table, shown: Sequence[str]) -> str:
    """Return a line for each profile and IMT of the terms that a table holds apart."""
    if (terms := table.site_terms) is None or terms.fills_sigma:
        return ""
    node, lines = profiles_of(table), [_ON_SOIL] if terms.is_nonlinear else []
    for profile, (name, weight) in enumerate(zip(node.branches, node.weights, strict=True)):
        label = f"{name} ({weight:.4g}), " if len(node) > 1 else ""
        for imt in shown:
            unit = f" {imts.unit(imt)}".rstrip()
            lines.append(f"{label}{imt}: {_profile(terms, profile, table.find(imt), unit)}")
    if terms.adds_to_sigma:
        lines.append("The aleatory sd is added to the phi below, in quadrature")
    return "\n".join(lines)
