"""What each reported motion rests on: how far the records reach, and which of them move it most."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from oq_nonergodic.errors import listing
from oq_nonergodic.hazard.contributions import Contributions
from oq_nonergodic.hazard.curves import motions
from oq_nonergodic.hazard.disaggregation.splits import Disaggregation, Split, case_name
from oq_nonergodic.hazard.result import Hazard, imts_in, is_modelled, paths_of
from oq_nonergodic.tables.origin import Reach, SiteRecords
from oq_nonergodic.tables.sites import SAME_SITE
from oq_nonergodic.tables.table import Table

_OLD_TABLE = "the table does not name them. Build it again from a model of the paths preset"
_NOT_FITTED = "the table was not built from a model's records"
_OLD_RESULT = "the results folder is of an earlier format. Give the datastore, or run the job again"
_NO_IMT = "a table that lacks the IMT stands inside another GSIM"
_NO_CURVE = (
    "branches of a table stand inside other GSIMs, or the motion lies far outside the job's levels"
)


@dataclass(frozen=True)
class Reliance:
    """What the mean motions that have a disaggregation rest on.

    ``reach`` has a row for each motion, with NaN for what its tables do not tell. ``influence`` has
    a row for each motion and group of records, the largest change first. ``falls`` has the largest
    fall of a median with magnitude for each motion that has one, and the ``share`` of its hazard
    from all scenarios with a fall. ``gaps`` holds sentences on the influence that is not known.
    """

    reach: pd.DataFrame
    influence: pd.DataFrame
    falls: pd.DataFrame
    gaps: list[str]


def _tables_at(hazard: Hazard, site: int) -> list[Table]:
    read = (hazard.tables[number].table for number in np.flatnonzero(paths_of(hazard).reads[site]))
    return [table for table in read if is_modelled(table)]


def _site_records(table: Table, reach: Reach, site: pd.DataFrame) -> SiteRecords | None:
    (distance,), (own,) = table.sites.closest(site["lon"], site["lat"], site["vs30"])
    return reach.sites[own] if reach.sites and distance <= SAME_SITE else None


def _reach_row(hazard: Hazard, split: Split) -> dict[str, Any]:
    """Give a motion's shares beyond the records. Of several tables, the shortest reach is named."""
    site, imt, shares = split.labels["site_index"], split.labels["imt"], split.coverage
    tables = _tables_at(hazard, site)
    reaches = ((t, t.origin.reach.get(imts_in(t, [imt]).get(imt, ""))) for t in tables)
    known = [(table, reach) for table, reach in reaches if reach]
    row: dict[str, Any] = {"motion": split.motion, "share_adjusted": shares["adjusted"]}
    if known and len(known) == len(tables):
        row["supported_magnitude"] = min(reach.magnitude for _, reach in known)
        row["share_beyond_supported"] = shares["beyond_supported"]
        near = [_site_records(*pair, hazard.sites.iloc[[site]]) for pair in known]
        if None not in near:
            least = max(filter(None, near), key=lambda one: one.nearest)
            row |= {"site_records": least.records, "site_stations": least.stations}
            row |= {"nearest_record": least.km, "share_closer": shares["closer_than_records"]}
            row["distance_is_estimated"] = not all(reach.has_rrup for _, reach in known)
    return split.labels | row


def _influence_rows(sums: Contributions, imt: int, split: Split) -> pd.DataFrame:
    """Return the motion without each group. It is NaN where a curve does not reach the rate."""
    assert sums.omitted is not None and sums.omissions is not None and sums.marginal is not None
    site, labels = split.labels["site_index"], sums.omitted
    is_own = ((labels["site_index"] == site) & (labels["imt"] == imt)).to_numpy()
    marginal = sums.marginal[site, imt]
    rates = np.maximum(np.vstack([marginal, marginal + sums.omissions[is_own]]), 0)
    found = motions(np.exp(sums.ln_levels[imt]), rates, 1 / split.labels["return_period"])
    ratio, groups = found[1:] / found[0], labels[is_own].drop(columns=["site_index", "imt"])
    columns = {"motion": split.motion, "motion_without": split.motion * ratio, "change": ratio - 1}
    rows = groups.assign(**split.labels, **columns)[[*split.labels, *groups, *columns]]
    return rows.iloc[np.argsort(-np.abs(np.log(ratio)), kind="stable")]


def _fall_rows(sums: Contributions, imt: int, split: Split) -> Iterator[dict[str, Any]]:
    """Yield the largest fall among the scenarios that give at least 1% of a motion's hazard."""
    if (falls := sums.falls) is None:
        return
    own = falls[(falls["site_index"] == split.labels["site_index"]) & (falls["imt"] == imt)]
    shares = split.by_scenario.ravel()
    if len(felt := own[shares[own["scenario"]] >= 0.01]):
        largest = felt.iloc[felt["ratio"].argmin()].drop(["site_index", "imt", "scenario"])
        yield split.labels | largest.to_dict() | {"share": shares[own["scenario"].unique()].sum()}


def _tables_without_influence(hazard: Hazard) -> Iterator[str]:
    names: dict[str, list[str]] = {}
    for file in hazard.tables:
        if is_modelled(file.table) and not file.table.influence:
            fitted = file.table.origin.fitted
            why = (fitted.no_influence or _OLD_TABLE) if fitted else _NOT_FITTED
            names.setdefault(why, []).append(file.name)
    for why, own in names.items():
        yield f"The influence of sequences and stations is not available for {listing(own)}: {why}."


def _joined(frames: list[pd.DataFrame]) -> pd.DataFrame:
    frames = [frame for frame in frames if len(frame)]
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()


def reliance_of(hazard: Hazard, disaggregation: Disaggregation) -> Reliance:
    """Say what each mean motion rests on, where its ruptures' rates are known to add up."""
    sums, gaps = hazard.contributions, list(_tables_without_influence(hazard))
    has_influence = any(file.table.influence for file in hazard.tables)
    reach, influence, falls, failed = [], [], list[dict[str, Any]](), []
    lacking: dict[str, None] = {}
    for split in disaggregation:
        if sums and split.curve == "mean" and _tables_at(hazard, split.labels["site_index"]):
            imt = hazard.imts.index(split.labels["imt"])
            if np.isnan(split.coverage["adjusted"]):
                lacking[split.labels["imt"]] = None
                continue
            reach.append(_reach_row(hazard, split))
            falls += _fall_rows(sums, imt, split)
            if has_influence and sums.marginal is not None:
                rows = _influence_rows(sums, imt, split)
                if rows["change"].isna().any() or np.isnan(sums.marginal[:, imt]).all():
                    failed.append(case_name(split.labels))
                else:
                    influence.append(rows)
    if has_influence and sums and sums.marginal is None:
        gaps.append(f"The influence of sequences and stations is not available: {_OLD_RESULT}.")
    if lacking:
        gaps.append(f"What a motion rests on is not known for {listing(lacking)}: {_NO_IMT}.")
    if failed:
        gaps.append(f"No group can be left out for {listing(failed, 6)}: {_NO_CURVE}.")
    if disaggregation.gaps:
        gaps.append("What a motion rests on is not known where it has no disaggregation.")
    return Reliance(pd.DataFrame(reach), _joined(influence), pd.DataFrame(falls), gaps)
