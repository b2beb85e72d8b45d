"""How much of the epistemic spread comes from the source, path and site terms.

To first order, a realization moves the ln motion by its adjustment averaged over the ruptures,
each weighted by its contribution to the hazard's slope. The same average of each component
splits that. A share is a component's covariance with the whole, over the whole's variance.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from oq_nonergodic.building import stratification
from oq_nonergodic.engine.results.hazard import Hazard, paths_of, weights_of
from oq_nonergodic.engine.results.ruptures import occurrence_rates, predictions
from oq_nonergodic.geometry import great_circle
from oq_nonergodic.tables.components import component, has_components, look_up_on_nodes
from oq_nonergodic.tables.lookup import look_up
from oq_nonergodic.tables.samples import reference_rupture
from oq_nonergodic.tables.sites import position_numbers
from oq_nonergodic.tables.table import COMPONENTS, Table

SHARED_AMONG = ("source", "path", "site")
#: Of many sites, about so many are looked at.
_MOST_SITES = 40


def _typical_ruptures(sites: pd.DataFrame, reach: float) -> pd.DataFrame:
    # Whole positions are skipped, so that each of their Vs30 keeps its part in the average.
    position = position_numbers(sites["lon"], sites["lat"])
    sites = sites[position % math.ceil(len(sites) / _MOST_SITES) == 0]
    site, lon, lat, share = stratification.nearby_sources(
        sites["lon"].to_numpy(), sites["lat"].to_numpy(), reach
    )
    rows = sites[["sids", "lon", "lat", "vs30"]].iloc[site].reset_index(drop=True)
    epicentral = great_circle(lon, lat, rows["lon"], rows["lat"])
    quantities = reference_rupture(epicentral, stratification.MAGNITUDE)
    return rows.assign(clon=lon, clat=lat, hypo_lon=lon, hypo_lat=lat, weight=share, **quantities)


def _hazard_weights(
    shared: Any, rows: pd.DataFrame, imts: Sequence[str], motions: np.ndarray
) -> np.ndarray:
    """Return each rupture's contribution to the hazard's slope, with axes (IMT, rupture).

    It is rate exp(-epsilon^2 / 2) / sigma on the marginal branch, at each IMT's motion.
    """
    rows = rows.assign(mag=rows["mag"].astype(float).round(3))
    median, aleatory = predictions(shared, rows, imts)
    lookup = look_up(shared.table, rows, imts)
    mean, variance = np.array([lookup.moments(i) for i in range(len(imts))]).swapaxes(0, 1)
    sigma = np.sqrt(aleatory**2 + variance)
    epsilon = (np.log(motions)[:, None] - median - mean) / sigma
    return occurrence_rates(rows, len(imts)) * np.exp(-(epsilon**2) / 2) / sigma


def _averages(
    table: Table, rows: pd.DataFrame, imts: Sequence[str], weights: np.ndarray
) -> np.ndarray:
    """Return the weighted mean adjustment of one site's ruptures, with axes (IMT, realization)."""
    found, averages = look_up_on_nodes(table, rows, imts), []
    for imt, (values, weight) in enumerate(zip(found.values, weights, strict=True)):
        by_addend = (found.weight_at(imt) * weight[:, None]).ravel()
        by_entry = np.bincount(found.entry.ravel(), by_addend, values.shape[1])
        averages.append(values @ by_entry / weight.sum())
    return np.array(averages)


def _split(whole: np.ndarray, path: np.ndarray, site: np.ndarray) -> dict[str, float]:
    """Return cov(component, whole) / var(whole), and the sd with and without the site terms."""
    source, without_site = whole - path - site, whole - site
    covariance = np.cov([source, path, site, without_site, whole], bias=True)
    variance, variance_without_site = covariance[4, 4], covariance[3, 3]
    shares = covariance[4, :3] / max(variance, 1e-12)
    by_name = {f"{name}_share": share for name, share in zip(SHARED_AMONG, shares, strict=True)}
    return by_name | {"sd": variance**0.5, "sd_with_known_site": variance_without_site**0.5}


def _table_shares(
    hazard: Hazard, shared: Any, motions: np.ndarray, counts: np.ndarray
) -> Iterator[dict[str, Any]]:
    """Yield a table's rows. ``counts`` says where it has any weight, with axes (site, IMT)."""
    table, own = shared.table, (hazard.ruptures or {}).get(shared.digest)
    sites = hazard.sites[counts.any(axis=1)]
    ruptures = _typical_ruptures(sites, table.about["max_distance"]) if own is None else own
    tables = [table, *(component(table, name) for name in COMPONENTS)]
    for site, rows in ruptures.groupby("sids"):
        if own is None:
            weights = np.tile(rows["weight"].to_numpy(), (len(hazard.imts), 1))
        else:
            weights = _hazard_weights(shared, rows, hazard.imts, motions[site])
        # The weights are NaN where the levels miss the return period.
        usable = counts[site] & (weights.sum(axis=1) > 0)
        imts = [imt for imt, kept in zip(hazard.imts, usable, strict=True) if kept]
        averages = [_averages(one, rows, imts, weights[usable]) for one in tables] if imts else []
        for imt, *components in zip(imts, *averages, strict=True):
            row = {"site": hazard.sites["site"][site], "site_index": site, "imt": imt}
            how = {"weights": "typical" if own is None else "hazard"}
            yield row | {"table": shared.name} | _split(*components) | how


def spread_shares(hazard: Hazard, motions: np.ndarray) -> pd.DataFrame:
    """Split the spread at motions with axes (site, IMT), a row for each table, IMT and site."""
    found, paths, has_weight = [], paths_of(hazard), weights_of(hazard) > 0
    for position, shared in enumerate(hazard.tables):
        table, sampled = shared.table, (paths.table == position) & (paths.realization >= 0)
        counts = (sampled[..., None] & has_weight).any(axis=1)
        if counts.any() and has_components(table) and not table.remainder_in_sigma:
            rows = _table_shares(hazard, shared, motions, counts)
            found += sorted(rows, key=lambda row: hazard.imts.index(row["imt"]))
    return pd.DataFrame(found)
