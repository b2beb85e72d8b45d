"""What the page says of a site's own terms, and of the weighted alternatives."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from oq_nonergodic.errors import counted, listing
from oq_nonergodic.hazard.node_shares import node_name
from oq_nonergodic.hazard.result import (
    Hazard,
    depends_on_level,
    has_site_terms_alone,
    is_on_soil,
    paths_of,
)
from oq_nonergodic.hazard.shares import Spread
from oq_nonergodic.io.sheets import write_csv
from oq_nonergodic.tables.alternatives import Node
from oq_nonergodic.tables.table import Table
from oq_nonergodic.tables.text.site_terms import has_given_site_terms

_NO_RECORDS = (
    "This result rests on no recordings. It keeps each backbone's own median for the source and "
    "the path, and changes only the site term and sigma."
)
_ON_SOIL = (
    "The site terms depend on the level of shaking. Each branch's hazard on rock was convolved "
    "with its own amplification, so the mean, the fractiles and their disaggregation are on soil. "
    "“Rock” is the motion without those terms, at the job's Vs30."
)
_PARTLY_ON_SOIL = (
    "Only some regions, branches or calculations have the site terms that depend on the level of "
    "shaking. Their hazard is on soil, and that of the others is not amplified by those terms. The "
    "mean, the fractiles and their disaggregation mix the two."
)
_MARGINAL = (
    "Some paths take a marginal branch, which merges a table's realizations into one curve. The "
    "mean holds their uncertainty, but the fractiles do not, and are too narrow."
)


def _basis(table: Table) -> str:
    """Say what a table of a site term alone rests on."""
    origin = table.origin
    term = (
        "The site's response is unknown, so its term has a mean of zero and the variance that "
        "sigma leaves of the backbone's."
    )
    if has_given_site_terms(table):
        term = f"The site term is your own ({origin.site_term}), and is taken as it is."
    return f"A site term alone, from no recordings. {term} Sigma is {origin.sigma}."


def _has_marginal_paths(hazard: Hazard) -> bool:
    paths = paths_of(hazard)
    return bool(((paths.table >= 0) & (paths.realization < 0)).any())


def on_the_site(hazard: Hazard) -> Iterator[str]:
    """Yield sentences on site terms alone, on curves that are on soil, and on marginal branches."""
    if has_site_terms_alone(hazard):
        yield _NO_RECORDS
    if depends_on_level(hazard):
        yield _ON_SOIL if is_on_soil(hazard) else _PARTLY_ON_SOIL
    if _has_marginal_paths(hazard):
        yield _MARGINAL
    names: dict[str, list[str]] = {}
    for file in hazard.tables:
        if file.table.is_site_only:
            names.setdefault(_basis(file.table), []).append(file.name)
    yield from (f"{listing(dict.fromkeys(own))}: {text}" for text, own in names.items())


def nodes_table(hazard: Hazard) -> list[list[str]]:
    """Return a row for each branch of the tables' weighted alternatives."""
    found: dict[Node, list[str]] = {}
    for table in (file.table for file in hazard.tables):
        for node in table.alternatives.nodes if table.alternatives else ():
            assert table.alternatives is not None
            found.setdefault(node, [f"{n:,}" for n in np.bincount(table.alternatives.of(node))])
    return [
        [node_name(node, tuple(found)).capitalize(), branch, f"{weight:.4g}", count]
        for node, counts in found.items()
        for branch, weight, count in zip(node.branches, node.weights, counts, strict=True)
    ]


def node_spread_section(
    folder: Path, spread: Spread | None, many_sites: bool
) -> dict[str, Any] | None:
    """Write spread_by_node.csv, and return what the page shows of it."""
    if spread is None:
        return None
    rows, left_out = spread
    if rows.empty:
        return {"rows": [], "left_out": left_out}
    write_csv(folder / "spread_by_node.csv", rows)
    names, body = list(dict.fromkeys(rows["node"])), []
    for _, own in rows.groupby(["imt"] if many_sites else ["site_index", "imt"], sort=False):
        site, imt = own.iloc[0][["site", "imt"]]
        if many_sites:
            site = f"mean of {counted(own['site_index'].nunique(), 'site')}"
        shares = own.groupby("node")["share"].mean()[names]
        body.append([site, imt, *(f"{x:.0%}" for x in shares), f"{own['sd'].mean():.2f}"])
    headings = ["Site", "IMT", *(name[0].upper() + name[1:] for name in names), "Sd (ln units)"]
    return {"headings": headings, "rows": body, "left_out": left_out}
