"""The source, path and site terms' parts of an adjustment."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from oq_nonergodic.tables.layouts.parts import TermSamples
from oq_nonergodic.tables.layouts.patches import PatchSamples
from oq_nonergodic.tables.lookup import Lookup, look_up, positions
from oq_nonergodic.tables.table import COMPONENT_STRIDE, COMPONENTS, Samples, Table


def has_components(table: Table) -> bool:
    """Tell whether a table's realizations can be split into components."""
    return table.components is not None or isinstance(table.values, Samples)


def component(table: Table, name: str) -> Table:
    """Return a table whose realizations are those of the "path" or the "site" terms alone."""
    if isinstance(table.values, Samples):
        if anchor := table.anchor:  # the model's site terms bring most of the added power
            has_power = name == "site" and table.site_response is None
            power = anchor.added_power if has_power else np.zeros_like(anchor.added_power)
            anchor = replace(anchor, shift=np.zeros_like(anchor.shift), added_power=power)
        response = table.site_response if name == "site" else None
        return replace(table, values=table.values.only(name), anchor=anchor, site_response=response)
    assert table.components is not None
    return replace(
        table,
        grid=table.grid.thinned(COMPONENT_STRIDE),
        values=table.components[COMPONENTS.index(name)],
        mean=None,
        covariance=None,
    )


def _mean_component(table: Table, name: str) -> Table:
    """Return a table with a component's mean: the exact one, where the table keeps that."""
    values = table.values
    if table.component_means is not None:
        values = table.component_means[COMPONENTS.index(name)]
    elif isinstance(values, TermSamples) and values.means and not table.anchor:
        values = values.means.only(name)
    else:
        return component(table, name)
    return replace(table, values=values, weights=np.ones(1), mean=None, covariance=None)


def look_up_on_nodes(table: Table, rows: pd.DataFrame, imts: Sequence[str]) -> Lookup:
    """Find one site's ruptures at their nearest nodes: a thinned grid may end short of them."""
    grid, (lon, lat) = table.grid, positions(table, rows)
    first = rows[["lon", "lat", "vs30"]].to_numpy(float)[:1]
    site = table.sites.find(first[:, 0], first[:, 1], first[:, 2], table.name)
    lon, lat = grid.position(site, grid.nearest_node(site, lon, lat))
    return look_up(table, rows.assign(clon=lon, clat=lat, hypo_lon=lon, hypo_lat=lat), imts)


def mean_path_and_site(
    table: Table, rows: pd.DataFrame, imts: Sequence[str], backbone: int = 0
) -> np.ndarray | None:
    """Return the mean path and site terms of one site's ruptures, with axes (2, IMT, rupture).

    The rest of the mean adjustment is the source's. ``backbone`` is as in `Lookup`. The result is
    None for a table that cannot tell them apart.
    """
    lacks_means = isinstance(table.values, PatchSamples) and table.values.site_means is None
    if lacks_means or not has_components(table):
        return None
    found = (look_up_on_nodes(_mean_component(table, name), rows, imts) for name in COMPONENTS)
    return np.array([[one.moments(imt, backbone)[0] for imt in range(len(imts))] for one in found])
