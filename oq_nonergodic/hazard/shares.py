"""How much of the epistemic spread comes from the source, path and site terms.

To first order, a realization moves the ln motion by its adjustment averaged over the ruptures,
each weighted by its contribution to the hazard's slope. The same average of each component
splits that. A share is a component's covariance with the whole, over the whole's variance.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from oq_nonergodic.errors import listing
from oq_nonergodic.geometry import great_circle
from oq_nonergodic.hazard import stratification
from oq_nonergodic.hazard.result import Hazard, imts_in, paths_of, weights_of
from oq_nonergodic.hazard.ruptures import BackboneOf, Predict, occurrence_rates, predictions
from oq_nonergodic.tables.components import component, look_up_on_nodes
from oq_nonergodic.tables.layouts.interface import COMPONENTS
from oq_nonergodic.tables.layouts.terms import reference_rupture
from oq_nonergodic.tables.lookup import look_up
from oq_nonergodic.tables.sites import SAME_SITE, position_numbers
from oq_nonergodic.tables.table import Table
from oq_nonergodic.tables.table_file import TableFile

SHARED_AMONG = ("source", "path", "site")
#: Without a sample of ruptures, the sites are thinned out to about this number.
_MOST_SITES = 40
#: A smaller variance, in ln units squared, is the rounding of a table's values.
_NO_VARIANCE = 1e-12


class Spread(NamedTuple):
    """The shares, with ``rows`` for each table, IMT and site. ``left_out`` says why any lack."""

    rows: pd.DataFrame
    left_out: list[str]


def _typical_ruptures(sites: pd.DataFrame, reach: float) -> pd.DataFrame:
    """Return rings of sources around some of the sites, for a job that kept no ruptures."""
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
    table: Table, backbone: Predict, rows: pd.DataFrame, imts: Sequence[str], motions: np.ndarray
) -> np.ndarray:
    """Return each rupture's contribution to the hazard's slope, with axes (IMT, rupture).

    It is rate exp(-epsilon^2 / 2) / sigma on the marginal branch, at each IMT's motion.
    """
    rows = rows.assign(mag=rows["mag"].astype(float).round(3))
    median, aleatory = predictions(rows, imts, backbone)
    lookup = look_up(table, rows, imts)
    mean, variance = np.array([lookup.moments(i) for i in range(len(imts))]).swapaxes(0, 1)
    sigma = np.sqrt(aleatory**2 + variance)
    epsilon = (np.log(motions)[:, None] - median - mean) / sigma
    return occurrence_rates(rows, len(imts)) * np.exp(-(epsilon**2) / 2) / sigma


def _averages(
    table: Table, rows: pd.DataFrame, imts: Sequence[str], weights: np.ndarray
) -> np.ndarray:
    """Return the weighted mean adjustment of one site's ruptures, with axes (IMT, realization)."""
    lookup, averages = look_up_on_nodes(table, rows, imts), []
    for imt, (values, weight) in enumerate(zip(lookup.values, weights, strict=True)):
        by_addend = (lookup.weight_at(imt) * weight[:, None]).ravel()
        by_entry = np.bincount(lookup.entry.ravel(), by_addend, values.shape[1])
        averages.append(values @ by_entry / weight.sum())
    return np.array(averages)


def _split(
    whole: np.ndarray, path: np.ndarray, site: np.ndarray, weights: np.ndarray | None = None
) -> dict[str, float]:
    """Return cov(component, whole) / var(whole), the sd, and the sd given the site terms.

    With the site terms known, the variance is var(whole) - cov(site, whole)^2 / var(site). That is
    not the variance of the source and path terms. In the posterior those are correlated with the
    site terms, mostly negatively, so a measurement of the site narrows them too.
    ``weights`` are the realizations'.
    """
    covariance = np.cov([whole - path - site, path, site, whole], bias=True, aweights=weights)
    shares = covariance[3, :3] / max(covariance[3, 3], _NO_VARIANCE)
    by_name = {f"{name}_share": share for name, share in zip(SHARED_AMONG, shares, strict=True)}
    slope = covariance[3, 2] / covariance[2, 2] if covariance[2, 2] > _NO_VARIANCE else 0.0
    left = np.cov(whole - slope * site, bias=True, aweights=weights)
    return by_name | {"sd": math.sqrt(covariance[3, 3]), "sd_with_known_site": math.sqrt(left)}


def _table_shares(
    hazard: Hazard,
    file: TableFile,
    motions: np.ndarray,
    is_read: np.ndarray,
    backbone_of: BackboneOf,
) -> Iterator[dict[str, Any]]:
    """Yield a table's rows. ``is_read`` says where it has any weight, with axes (site, IMT)."""
    table, sample = file.table, (hazard.ruptures or {}).get(file.digest)
    sites = hazard.sites[is_read.any(axis=1)]
    backbone = None if sample is None else backbone_of(table)
    ruptures = _typical_ruptures(sites, table.origin.max_distance) if sample is None else sample
    tables = [table, *(component(table, name) for name in COMPONENTS)]
    served = table.weights * table.served
    for site, rows in ruptures.groupby("sids"):
        if backbone is None:
            weights = np.tile(rows["weight"].to_numpy(), (len(hazard.imts), 1))
        else:
            weights = _hazard_weights(table, backbone, rows, hazard.imts, motions[site])
        # The weights are NaN where the levels miss the return period.
        usable = is_read[site] & (weights.sum(axis=1) > 0)
        imts = [imt for imt, is_usable in zip(hazard.imts, usable, strict=True) if is_usable]
        averages = [_averages(one, rows, imts, weights[usable]) for one in tables] if imts else []
        for imt, whole, path, at_site in zip(imts, *averages, strict=True):
            row = {"site": hazard.sites["site"][site], "site_index": site, "imt": imt}
            how = {"weights": "typical" if sample is None else "hazard"}
            yield row | {"table": file.name} | _split(whole, path, at_site, served) | how


def _why_not_split(table: Table) -> str | None:
    """Return the reason why a table has no shares, if it has none."""
    if table.is_null:
        return "it is the null model, which has no spread"
    if table.is_site_only:
        return "it has a site term alone, and no source or path terms"
    if table.is_nonlinear:
        return (
            "its site terms depend on the level of shaking, so its source, path and site terms do "
            "not add up to the motion on soil"
        )
    if table.remainder_in_sigma:
        return "it has nine branches, with the rest of its epistemic variance in sigma"
    if not table.layout.has_components:
        return "it does not keep its source, path and site terms apart. No imported table does"
    if table.realizations == 1:
        return "it has only one realization"
    return None


def _where_read(hazard: Hazard, position: int) -> np.ndarray:
    """Tell where paths with any weight read a table, with axes (site, IMT).

    A path names only the table of its first region. A table that a site's tree reads, and that
    no path names, belongs to a later region, and so is on the paths of the other tables.
    """
    paths, table = paths_of(hazard), hazard.tables[position].table
    is_named = paths.table == position
    is_in_later_region = paths.reads[:, position] & ~is_named.any(axis=1)
    on_path = np.where(is_in_later_region[:, None], paths.table >= 0, is_named)
    has_weight = (on_path[..., None] & (weights_of(hazard) > 0)).any(axis=1)

    # The engine does not ask a table for sites that none of its region's sources reach.
    lon, lat, vs30 = hazard.sites[["lon", "lat", "vs30"]].to_numpy(float).T
    distance, site = table.sites.closest(lon, lat, vs30)
    has_site = (distance <= SAME_SITE) & table.sites.accepts(site, vs30)
    has_imt = np.isin(hazard.imts, list(imts_in(table, hazard.imts)))
    return has_weight & np.outer(has_site, has_imt)


def _gaps(hazard: Hazard, rows: list[dict[str, Any]], is_read: np.ndarray) -> list[str]:
    """Name the sites and IMTs that read a table but have no row, unless sites were thinned out."""
    if any(row["weights"] == "typical" for row in rows):
        return []
    lacks_row = is_read.copy()
    for row in rows:
        lacks_row[row["site_index"], hazard.imts.index(row["imt"])] = False
    names = hazard.sites["site"]
    return [f"{hazard.imts[imt]} at {names[site]}" for site, imt in np.argwhere(lacks_row)]


def spread_shares(hazard: Hazard, motions: np.ndarray, backbone_of: BackboneOf) -> Spread:
    """Split the spread at motions with axes (site, IMT).

    ``backbone_of`` gives the function that evaluates a table's own backbone.
    """
    all_rows, left_out = [], []
    for position, file in enumerate(hazard.tables):
        if reason := _why_not_split(file.table):
            left_out.append(f"{file.name} is left out: {reason}.")
            continue
        if not imts_in(file.table, hazard.imts):
            left_out.append(f"{file.name} is left out: it has none of the job's IMTs.")
            continue
        if not (is_read := _where_read(hazard, position)).any():
            left_out.append(f"{file.name} is left out: it has no weight at any of its sites.")
            continue
        rows = list(_table_shares(hazard, file, motions, is_read, backbone_of))
        all_rows += sorted(rows, key=lambda row: hazard.imts.index(row["imt"]))
        if gaps := _gaps(hazard, rows, is_read):
            left_out.append(
                f"{file.name} is left out for {listing(gaps)}: the job's levels miss this return "
                "period there, or none of the table's ruptures adds to that hazard."
            )
    return Spread(pd.DataFrame(all_rows), left_out)
