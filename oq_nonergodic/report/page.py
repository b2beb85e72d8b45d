"""report.html, with its figures as PNG files and its numbers as CSV files beside it."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from oq_nonergodic import __version__, imts
from oq_nonergodic.engine.hazard import Hazard
from oq_nonergodic.geometry import cartesian
from oq_nonergodic.io.files import write_bytes, write_text
from oq_nonergodic.io.sheets import write_csv
from oq_nonergodic.report import maps, plots, style
from oq_nonergodic.report.curves import Summary, curves_frame, summarize
from oq_nonergodic.report.shares import spread_shares
from oq_nonergodic.tables.description import describe_table
from oq_nonergodic.tables.table import CLOSEST_POINT_SITES

#: Figures show at most so many IMTs; the CSV files hold them all.
_MOST_CURVES, _MOST_MAPS, _MOST_HAZARD_MAPS = 6, 2, 3
_HEADINGS = {
    "ergodic": "Ergodic",
    "mean": "Mean",
    "mean_ln_sampling_error": "Sampling error",
    "mean_over_ergodic": "Mean / ergodic",
    "fractile_5": "5%",
    "fractile_16": "16%",
    "fractile_50": "50%",
    "fractile_84": "84%",
    "fractile_95": "95%",
}


@dataclass(frozen=True)
class Picture:
    """A figure on the page."""

    name: str
    caption: str
    source: str


def _picture(folder: Path, name: str, caption: str, figure: Figure | None) -> list[Picture]:
    if figure is None:
        return []
    data = style.png(figure)
    write_bytes(folder / f"{name}.png", data)
    return [Picture(name, caption, "data:image/png;base64," + base64.b64encode(data).decode())]


def _spread_over(count: int, most: int) -> list[int]:
    return sorted({round(x) for x in np.linspace(0, count - 1, min(count, most))})


def _detailed_sites(hazard: Hazard, longest: pd.DataFrame) -> list[int]:
    """Return all of few sites; of many, those with the highest, middle and lowest motion."""
    if len(hazard.sites) <= CLOSEST_POINT_SITES:
        return list(range(len(hazard.sites)))
    first = (
        longest[longest["imt"] == hazard.imts[0]]
        .dropna(subset="mean")
        .sort_values("mean", ascending=False)
    )
    return [int(first["site_index"].iloc[i]) for i in _spread_over(len(first), 3)] or [0]


def _site_pictures(
    folder: Path, hazard: Hazard, summary: Summary, site: int, with_maps: bool
) -> list[Picture]:
    shown = _spread_over(len(hazard.imts), _MOST_CURVES)
    pictures = _picture(
        folder,
        f"curves_site{site}",
        "Hazard curves.",
        plots.hazard_curves(hazard, summary, site, shown),
    )
    own = summary.motions[summary.motions["site_index"] == site]
    pictures += _picture(
        folder, f"spectra_site{site}", "Uniform hazard spectra.", plots.spectra(hazard, own)
    )
    for number, shared in enumerate(hazard.tables[:2] if with_maps else ()):
        table = shared.table
        distance, found = table.sites.tree.query(
            cartesian(*hazard.sites.loc[site, ["lon", "lat"]].astype(float))
        )
        support = {
            imt: table.about.get("data", {}).get(table.imts[table.find(imt)], {}).get("support", 1)
            for imt in hazard.imts
        }
        for imt in sorted(support, key=lambda name: -support[name])[
            : _MOST_MAPS if distance < 1 else 0
        ]:
            at = f", for magnitude {maps.MAGNITUDE:g}" if table.depends_on_magnitude else ""
            caption = f"The adjustment to {imt} by source position in {shared.name}{at}."
            name = f"adjustment_site{site}_{style.slug(imt)}" + (
                f"_table{number}" if number else ""
            )
            pictures += _picture(folder, name, caption, maps.adjustment(table, int(found), imt))
    return pictures


def _cell(name: str, value: float) -> str:
    if np.isnan(value):
        return "n/a"
    if name == "mean_ln_sampling_error":
        return f"±{100 * value:.1f}%"
    return f"{value:.2f}" if name == "mean_over_ergodic" else f"{value:#.3g}".rstrip(".")


def _answer(rows: pd.DataFrame) -> dict[str, Any]:
    names = [name for name in _HEADINGS if name in rows]
    body = [
        [
            f"{row['imt']} ({row['unit']})",
            f"{row['return_period']:,.0f}",
            *(_cell(name, row[name]) for name in names),
        ]
        for row in rows.to_dict("records")
    ]
    return {
        "headings": [_HEADINGS[name] for name in names],
        "rows": body,
        "gaps": bool(rows[names].isna().any(axis=None)),
    }


def _regional(longest: pd.DataFrame) -> list[list[str]]:
    """Summarize many sites by the 5%, median and 95% of their values."""
    return [
        [
            f"{imt} ({imts.unit(imt)})",
            _HEADINGS[name],
            *(_cell(name, x) for x in rows[name].quantile([0.05, 0.5, 0.95])),
        ]
        for imt, rows in longest.groupby("imt", sort=False)
        for name in ("ergodic", "mean", "mean_over_ergodic")
        if name in rows
    ]


def write_page(hazard: Hazard, folder: Path, return_periods: Sequence[float]) -> Summary:
    """Write the page, the figures and the numbers."""
    summary = summarize(hazard, return_periods)
    longest = summary.motions[summary.motions["return_period"] == max(return_periods)]
    many, detailed = len(hazard.sites) > CLOSEST_POINT_SITES, _detailed_sites(hazard, longest)
    spread = spread_shares(hazard, longest["mean"].to_numpy().reshape(len(hazard.sites), -1))
    sites = [
        hazard.sites.iloc[site].to_dict()
        | {"answer": _answer(summary.motions[summary.motions["site_index"] == site])}
        | {
            "pictures": _site_pictures(
                folder, hazard, summary, site, not many or site == detailed[0]
            )
        }
        for site in detailed
    ]
    hazard_maps = []
    for imt in (hazard.imts[i] for i in _spread_over(len(hazard.imts), _MOST_HAZARD_MAPS) if many):
        caption = (
            f"{imt} at {max(return_periods):,.0f} years. Grey sites lie outside the job's levels."
        )
        hazard_maps += _picture(
            folder, f"map_{style.slug(imt)}", caption, maps.hazard(longest[longest["imt"] == imt])
        )
    shares = []
    if len(spread):
        shares = _picture(
            folder, "spread", "Shares of the epistemic variance.", plots.shares(spread)
        )
        write_csv(folder / "spread.csv", spread)
    write_csv(folder / "motions.csv", summary.motions)
    write_csv(folder / "curves.csv", curves_frame(hazard, summary))
    if many and len(spread):
        spread = (
            spread.groupby(["table", "imt", "weights"], sort=False)
            .mean(numeric_only=True)
            .reset_index()
        )
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    page = environment.from_string(
        Path(__file__).with_name("template.html").read_text("utf-8")
    ).render(
        hazard=hazard,
        sites=sites,
        years=f"{max(return_periods):,.0f}",
        regional=_regional(longest) if many else [],
        hazard_maps=hazard_maps,
        spread=spread.to_dict("records"),
        shares=shares,
        tables=[(shared, describe_table(shared.table, hazard.imts)) for shared in hazard.tables],
        version=__version__,
    )
    write_text(folder / "report.html", page)
    return summary
