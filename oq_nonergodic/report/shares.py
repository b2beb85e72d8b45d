"""How much of the epistemic spread comes from the source, path and site terms.

To first order, a realization moves the ln motion by its adjustment averaged over the ruptures,
each weighted by its contribution to the hazard's slope. The same average of each component
splits that. A share is a component's covariance with the whole, over the whole's variance.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from oq_nonergodic.engine.results import Hazard
from oq_nonergodic.engine.ruptures import stored_ruptures
from oq_nonergodic.geometry import great_circle
from oq_nonergodic.tables import stratification
from oq_nonergodic.tables.lookup import look_up, positions
from oq_nonergodic.tables.parts import Parts, node_quantities
from oq_nonergodic.tables.table import COMPONENT_STRIDE, COMPONENTS, Table

PARTS = ("source", "path", "site")
#: Of many sites, about so many are looked at.
_MOST_SITES = 40


def _component(table: Table, name: str) -> Table:
    if isinstance(table.values, Parts):
        return replace(table, values=table.values.only(name))
    assert table.components is not None
    return replace(
        table,
        grid=table.grid.thinned(COMPONENT_STRIDE),
        values=table.components[COMPONENTS.index(name)],
    )


def _typical_ruptures(hazard: Hazard, reach: float) -> pd.DataFrame:
    sites = hazard.sites.iloc[:: -(-len(hazard.sites) // _MOST_SITES)]
    site, lon, lat, share = stratification.nearby_sources(
        sites["lon"].to_numpy(), sites["lat"].to_numpy(), reach
    )
    rows = sites[["sids", "lon", "lat", "vs30"]].iloc[site].reset_index(drop=True)
    quantities = node_quantities(
        great_circle(lon, lat, rows["lon"], rows["lat"]), stratification.MAGNITUDE
    )
    return rows.assign(clon=lon, clat=lat, hypo_lon=lon, hypo_lat=lat, weight=share, **quantities)


def _hazard_weights(shared: Any, rows: pd.DataFrame, imt: str, motion: np.ndarray) -> np.ndarray:
    from openquake.hazardlib.imt import from_string

    rows = rows.assign(mag=rows["mag"].astype(float).round(3))
    common = shared.evaluate(
        rows.to_records(index=False), [from_string(imt)], list(rows.groupby("mag").indices.values())
    )
    mean, variance = common.lookup.moments(0)
    sigma = np.sqrt(common.tau[0] ** 2 + common.phi[0] ** 2 + variance)
    epsilon = (np.log(motion[rows["sids"]]) - common.ergodic[0, 0] - mean) / sigma
    return rows["occurrence_rate"].to_numpy() * np.exp(-(epsilon**2) / 2) / sigma


def _averages(table: Table, rows: pd.DataFrame, imt: str, weights: np.ndarray) -> np.ndarray:
    """Return the weighted mean adjustment of one site's ruptures, by realization."""
    grid, (lon, lat) = table.grid, positions(table, rows)
    first = rows[["lon", "lat", "vs30"]].to_numpy(float)[:1]
    site = table.sites.find(first[:, 0], first[:, 1], first[:, 2], table.name)
    east, north = grid.steps(site, lon, lat)  # a thinned grid may end short of the last nodes
    lon, lat = grid.position(site, grid.nearest(east, north))
    found = look_up(table, rows.assign(clon=lon, clat=lat, hypo_lon=lon, hypo_lat=lat), [imt])
    by_entry = np.bincount(
        found.entry.ravel(), (found.weight * weights[:, None]).ravel(), found.values.shape[2]
    )
    return found.values[0] @ by_entry / weights.sum()


def _split(tables: list[Table], rows: pd.DataFrame, imt: str) -> dict[str, float]:
    whole, path, site = (_averages(table, rows, imt, rows["weight"].to_numpy()) for table in tables)
    covariance = np.cov([whole - path - site, path, site, whole - site, whole], bias=True)
    shares = covariance[-1, :3] / max(covariance[-1, -1], 1e-12)
    spreads = {"sd": covariance[-1, -1] ** 0.5, "sd_with_known_site": covariance[3, 3] ** 0.5}
    return {f"{name}_share": share for name, share in zip(PARTS, shares, strict=True)} | spreads


def spread_shares(hazard: Hazard, motions: np.ndarray) -> pd.DataFrame:
    """Split the spread at motions with axes (site, IMT), a row for each site, IMT and table."""
    found = []
    for position, shared in enumerate(hazard.tables):
        table, sampled = shared.table, (hazard.realization[hazard.table == position] >= 0).any()
        if (
            not sampled
            or table.remainder_in_sigma
            or not (table.components is not None or isinstance(table.values, Parts))
        ):
            continue
        own = stored_ruptures(hazard, shared)
        rows = _typical_ruptures(hazard, table.about["max_distance"]) if own is None else own
        tables = [table, *(_component(table, name) for name in COMPONENTS)]
        for column, imt in enumerate(hazard.imts if len(rows) else ()):
            if own is not None:
                rows = own.assign(weight=_hazard_weights(shared, own, imt, motions[:, column]))
            for site, group in rows[rows["weight"] > 0].groupby("sids"):
                row = {
                    "site": hazard.sites["site"][site],
                    "site_index": site,
                    "imt": imt,
                    "table": shared.name,
                }
                found.append(
                    row
                    | _split(tables, group, imt)
                    | {"weights": "typical" if own is None else "hazard"}
                )
    return pd.DataFrame(found)
