"""An adjustment's components: the parts of it that the source, path and site terms give."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from oq_nonergodic.tables.layouts.interface import COMPONENTS
from oq_nonergodic.tables.lookup import Lookup, look_up, positions
from oq_nonergodic.tables.site_terms import DrawnSiteTerms
from oq_nonergodic.tables.table import Table


def component(table: Table, name: str) -> Table:
    """Return a table whose realizations are those of the "path" or the "site" terms alone."""
    sigma = table.sigma
    if sigma.redivision and name != "site":
        sigma = replace(sigma, redivision=replace(sigma.redivision, site_deviations=None))
    site_terms = table.site_terms if name == "site" else None
    return replace(table.with_layout(table.layout.only(name)), sigma=sigma, site_terms=site_terms)


def _mean_component(table: Table, name: str) -> Table:
    """Return a table whose mean is a component's: the exact one, where the table holds that."""
    if exact := table.layout.only_mean(name):
        sigma = replace(table.sigma, redivision=None)
        site_terms = None
        if table.site_terms and name == "site":
            mean = table.site_terms.linear_mean(table.weights)
            site_terms = DrawnSiteTerms.linear(mean, 0 * mean, 0 * mean[..., None])
        means = table.with_layout(exact)
        return replace(means, weights=np.ones(1), sigma=sigma, site_terms=site_terms)
    return component(table, name)


def look_up_on_nodes(table: Table, rows: pd.DataFrame, imts: Sequence[str]) -> Lookup:
    """Look up one site's ruptures, each moved to its nearest grid node.

    A net table holds its components on a coarser grid, which can end short of the last ruptures.
    """
    grid, (lon, lat) = table.grid, positions(table, rows)
    first = rows[["lon", "lat", "vs30"]].to_numpy(float)[:1]
    site = table.sites.find(first[:, 0], first[:, 1], first[:, 2], table.name)
    lon, lat = grid.position(site, grid.nearest_node(site, lon, lat))
    return look_up(table, rows.assign(clon=lon, clat=lat, hypo_lon=lon, hypo_lat=lat), imts)


def look_up_path_and_site(
    table: Table, rows: pd.DataFrame, imts: Sequence[str]
) -> list[Lookup] | None:
    """Return look-ups whose means are the mean path and site terms of one site's ruptures.

    The rest of the mean adjustment is the source's. The result is None for a table that cannot tell
    them apart.
    """
    if not table.layout.has_component_means:
        return None
    return [look_up_on_nodes(_mean_component(table, name), rows, imts) for name in COMPONENTS]
