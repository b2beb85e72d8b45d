"""Which ruptures make the hazard at each reported motion.

A bin's share is its part of the rate of exceeding the motion, over all the tree's paths with their
weights. The means are weighted in the same way. Shares and means are linear in ln motion between
the levels of the `Contributions`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from oq_nonergodic.errors import listing
from oq_nonergodic.geometry import destination, wrap
from oq_nonergodic.hazard import contributions as bins
from oq_nonergodic.hazard.contributions import Contributions, adds_up
from oq_nonergodic.hazard.curves import SITE_COLUMNS
from oq_nonergodic.hazard.result import Hazard, metadata_of, reported_mean

_LABELS = (*SITE_COLUMNS, "imt", "unit", "return_period")
#: A site, an IMT and a return period.
Key = tuple[int, str, float]


@dataclass(frozen=True)
class Split:
    """The disaggregation of one ``curve``, "mean" or "ergodic", at one ``motion``.

    ``labels`` names the site, the IMT and the return period, as in motions.csv.
    ``by_scenario`` and ``by_place`` hold shares, with the last axes of those in `Contributions`.
    ``coverage`` is empty for the ergodic curve.
    """

    labels: dict[str, Any]
    curve: str
    motion: float
    by_scenario: np.ndarray
    by_place: np.ndarray
    means: dict[str, float]
    coverage: dict[str, float]


@dataclass(frozen=True)
class Disaggregation:
    """The splits that reproduce a calculation's rates, by `Key` and then by curve.

    ``gaps`` holds sentences on the motions that have none.
    """

    splits: dict[Key, dict[str, Split]]
    gaps: list[str]

    def __iter__(self) -> Iterator[Split]:
        return (split for by_curve in self.splits.values() for split in by_curve.values())


def _split(
    contributions: Contributions, site: int, imt: int, curve: str, row: dict[str, Any]
) -> Split | None:
    """Interpolate the shares at a row's motion, or return None if truncation leaves no rate."""
    place = (np.log(row[curve]) - contributions.ln_levels[imt, 0]) / bins.LEVEL_STEP
    at, kind = np.s_[site, imt, int(place) : int(place) + 2], bins.CURVES.index(curve)
    totals = contributions.total(curve)[at].astype(float)
    if not totals[0] > 0:
        return None
    nearness = np.array([1 - place % 1, place % 1]) if totals[1] > 0 else np.array([1.0, 0.0])

    def share(values: np.ndarray) -> np.ndarray:
        return np.tensordot(nearness / np.where(totals > 0, totals, 1), values, 1)

    means = dict(zip(bins.MOMENTS[1:], share(contributions.moments[at][:, kind])[1:], strict=True))
    coverage = dict(zip(bins.COVERAGE, share(contributions.coverage[at]), strict=True))
    return Split(
        labels={name: row[name] for name in _LABELS if name in row},
        curve=curve,
        motion=row[curve],
        by_scenario=share(contributions.by_scenario[at][:, kind]),
        by_place=share(contributions.by_place[at][:, kind]),
        means=means,
        coverage=coverage if curve == "mean" else {},
    )


def case_name(row: dict[str, Any]) -> str:
    """Name the IMT, the return period and the site of a row of the motions."""
    return f"{row['imt']} at {row['return_period']:,.0f} years at {row['site']}"


def _mismatch(hazard: Hazard, cases: list[str], is_all: bool) -> str:
    """Say where the ruptures' rates do not add up, and what may be the cause."""
    cause = (
        "That is so with clusters and other sources that are not independent, and where the curve "
        "falls abruptly, as at a low truncation_level."
    )
    if any(one.has_mutex_sources for one in metadata_of(hazard)):
        cause = "The job has mutually exclusive sources, whose rates do not add."
    where = "" if is_all else f" of {listing(dict.fromkeys(cases), 6)}"
    return (
        f"There is no disaggregation{where}: the rates of the ruptures do not add up to the "
        f"calculation's own within {bins.RATE_TOLERANCE:.0%}. {cause}"
    )


def disaggregate(hazard: Hazard, motions: pd.DataFrame) -> Disaggregation:
    """Split the mean and the ergodic hazard at each of the motions.

    A row is split only if, for each curve, the sums add up at the job's levels on both sides of
    the motion.
    """
    if (contributions := hazard.contributions) is None:
        reasons = dict.fromkeys(one.not_disaggregated for one in metadata_of(hazard))
        return Disaggregation({}, [f"There is no disaggregation: {why}." for why in reasons if why])
    rates = {"ergodic": hazard.ergodic, "mean": reported_mean(hazard)}
    agrees = {
        curve: adds_up(contributions, curve, hazard.levels, own)
        for curve, own in rates.items()
        if own is not None
    }
    splits, failed = {}, []
    for row in motions.to_dict("records"):
        site, imt, by_curve = row["site_index"], hazard.imts.index(row["imt"]), {}
        for curve in (name for name in agrees if np.isfinite(row[name])):
            lower = np.searchsorted(hazard.levels[imt, 1:-1], row[curve])
            is_right = agrees[curve][site, imt, lower : lower + 2].all()
            by_curve[curve] = _split(contributions, site, imt, curve, row) if is_right else None
        if not all(by_curve.values()):
            failed.append(case_name(row))
        elif by_curve:
            splits[site, row["imt"], row["return_period"]] = {
                curve: split for curve, split in by_curve.items() if split
            }
    gaps = [_mismatch(hazard, failed, not splits)] if failed else []
    if not (splits or gaps):
        gaps = ["There is no disaggregation: no curve reaches a return period within the levels."]
    return Disaggregation(splits, gaps)


def summary_frame(disaggregation: Disaggregation, with_coverage: bool = True) -> pd.DataFrame:
    """Return the means and the coverage, with a row for each curve and motion.

    Turn ``with_coverage`` off where there are no records to be within or beyond. It is then NaN.
    """
    rows = []
    for split in disaggregation:
        means = {f"mean_{name}": value for name, value in split.means.items()}
        coverage = split.coverage if with_coverage else {}
        shares = {f"share_{n}": coverage.get(n, np.nan) for n in bins.BEYOND_THE_DATA}
        rows.append(split.labels | {"curve": split.curve, "motion": split.motion} | means | shares)
    return pd.DataFrame(rows)


def _bin_rows(split: Split, shares: np.ndarray, **edges: np.ndarray) -> dict[str, np.ndarray]:
    """Return columns for the bins that have any share. ``edges`` names the axes of ``shares``."""
    used = np.nonzero(shares)
    labels = split.labels | {"curve": split.curve, "motion": split.motion}
    columns = {name: np.full(len(used[0]), value) for name, value in labels.items()}
    for (name, own), position in zip(edges.items(), used, strict=True):
        columns |= {f"{name}_from": own[position], f"{name}_to": own[position + 1]}
    return columns | {"share": shares[used]}


def _joined(parts: list[dict[str, np.ndarray]]) -> pd.DataFrame:
    return pd.DataFrame({name: np.concatenate([one[name] for one in parts]) for name in parts[0]})


def scenario_frame(disaggregation: Disaggregation) -> pd.DataFrame:
    """Return the shares by magnitude and rupture distance."""
    edges = {"magnitude": bins.MAGNITUDES, "distance": bins.DISTANCES}
    return _joined([_bin_rows(split, split.by_scenario, **edges) for split in disaggregation])


def place_frame(disaggregation: Disaggregation) -> pd.DataFrame:
    """Return the shares by place, with the position of each bin's middle."""
    edges = {"distance": bins.DISTANCES, "azimuth": bins.AZIMUTHS}
    rows = _joined([_bin_rows(split, split.by_place, **edges) for split in disaggregation])
    middle = ((rows[f"{name}_from"] + rows[f"{name}_to"]).to_numpy() / 2 for name in edges)
    lon, lat = destination(rows["lon"].to_numpy(), rows["lat"].to_numpy(), *middle)
    return rows.assign(source_lon=wrap(lon).round(4), source_lat=lat.round(4))
