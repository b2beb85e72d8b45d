"""The page's section on what each site's motions rest on, with its CSV files."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from oq_nonergodic import imts
from oq_nonergodic.errors import counted
from oq_nonergodic.hazard.reliance import Reliance
from oq_nonergodic.hazard.reliance_notices import group_name
from oq_nonergodic.hazard.result import Hazard
from oq_nonergodic.io.sheets import write_csv
from oq_nonergodic.model.network import NEARBY
from oq_nonergodic.report.rendering import three_digits
from oq_nonergodic.report.study.caveats import percent, share_span, supported_words
from oq_nonergodic.tables.influence import SEQUENCE, STATION

#: The page shows so many groups of each kind for a motion. The CSV file has all that were kept.
_SHOWN = {SEQUENCE: 3, STATION: 2}
_REACH_COLUMNS = (
    "supported_magnitude",
    "share_beyond_supported",
    "site_records",
    "site_stations",
    "nearest_record",
    "distance_is_estimated",
    "share_closer",
)
_MOTION = ["IMT", "Return period (years)", "Mean"]


def _motion_cells(row: Any) -> list[str]:
    return [imts.with_unit(row["imt"]), f"{row['return_period']:,.0f}", three_digits(row["motion"])]


def _on_site_records(rows: pd.DataFrame) -> str:
    if rows["site_records"].isna().all():
        return "Its tables do not say which records are this site's own."
    best = rows.loc[rows["site_records"].idxmax()]
    if not best["site_records"]:
        return (
            f"This site has no records of its own: no station within {NEARBY:g} km has any. All of "
            "its adjusted hazard rests on records made elsewhere."
        )
    estimated = ", as estimated from its epicentre" if best["distance_is_estimated"] else ""
    return (
        f"This site has {counted(int(best['site_records']), 'record')} of its own, from "
        f"{counted(int(best['site_stations']), 'station')} within {NEARBY:g} km. The nearest "
        f"earthquake among them was {rows['nearest_record'].min():.0f} km away{estimated}, and "
        f"{share_span(rows['share_closer'].dropna())} of the mean hazard comes from closer "
        "ruptures."
    )


def _sentences(rows: pd.DataFrame) -> Iterator[str]:
    if (beyond := rows["share_beyond_supported"].dropna()).empty:
        yield (
            "Its tables do not say up to which magnitude the records support them, nor which "
            "records are this site's own. A table that is built again from its model does."
        )
        return
    yield (
        f"The records support the model {supported_words(rows['supported_magnitude'].dropna())}, "
        f"and {share_span(beyond)} of the mean hazard comes from ruptures that it adjusts "
        "beyond that."
    )
    yield _on_site_records(rows)


def _reach_table(rows: pd.DataFrame) -> dict[str, Any] | None:
    def nearest(row: Any) -> str:
        if pd.isna(row["site_records"]):
            return "n/a"
        return f"{row['nearest_record']:.0f}" if row["site_records"] else "none"

    body = [
        [
            *_motion_cells(row),
            percent(row["share_adjusted"]),
            f"{row['supported_magnitude']:.3g}" if row["supported_magnitude"] else "none",
            percent(row["share_beyond_supported"]),
            nearest(row),
            percent(row["share_closer"]),
        ]
        for row in rows.dropna(subset="supported_magnitude").to_dict("records")
    ]
    headings = ["Adjusted", "Supported M", "From larger M", "Nearest record (km)", "From closer"]
    return {"headings": _MOTION + headings, "rows": body} if body else None


def _influence_table(rows: pd.DataFrame, kind: str) -> dict[str, Any]:
    """Return one kind's table, with a row for each motion, and the names of the groups in it."""
    rows, body, names = rows[rows["kind"] == kind], [], {}
    count = min(_SHOWN[kind], rows.loc[rows["name"] != "", "name"].nunique())
    for _, own in rows.groupby(["imt", "return_period"], sort=False):
        named, cells = own[own["name"] != ""], []
        for row in named.head(count).to_dict("records"):
            names[row["name"]] = group_name(row)
            cells += [row["name"], f"{three_digits(row['motion_without'])} ({row['change']:+z.0%})"]
        rest = own.drop(named.index[:count])["change"].abs()
        cells += [""] * (2 * count - len(cells)) + [percent(rest.max()) if len(rest) else ""]
        body.append([*_motion_cells(own.iloc[0]), *cells])
    headings = [*_MOTION, *[kind.capitalize(), "Without it"] * count, "Any other"]
    return {"kind": kind, "headings": headings, "rows": body, "names": list(names.values())}


def reliance_section(folder: Path, hazard: Hazard, reliance: Reliance) -> dict[str, Any]:
    """Write support.csv and influence.csv, and return what the page shows of them."""
    reach, influence, sites = reliance.reach, reliance.influence, []
    if reach.empty:
        return {"sites": [], "gaps": reliance.gaps}
    labels = [name for name in reach if name not in _REACH_COLUMNS]
    reach = reach.reindex(columns=[*labels, *_REACH_COLUMNS]).astype({"nearest_record": float})
    write_csv(folder / "support.csv", reach)
    if len(influence):
        write_csv(folder / "influence.csv", influence)
    for site, rows in reach.groupby("site_index"):
        own = influence[influence["site_index"] == site] if len(influence) else influence
        tables = [_influence_table(own, kind) for kind in _SHOWN] if len(own) else []
        shown = {"sentences": list(_sentences(rows)), "reach": _reach_table(rows)}
        sites.append(hazard.sites.iloc[site].to_dict() | shown | {"influence": tables})
    return {"sites": sites, "gaps": reliance.gaps, "has_influence": bool(len(influence))}
