"""report.html, with its figures as PNG files and its numbers as CSV files beside it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from oq_nonergodic import imts
from oq_nonergodic.errors import counted
from oq_nonergodic.hazard.curves import Summary, curves_frame
from oq_nonergodic.hazard.result import (
    Hazard,
    depends_on_level,
    has_site_terms_alone,
    imts_in,
    is_mean_exact,
    is_modelled,
    is_on_soil,
    metadata_of,
    paths_of,
    uses_own_backbone,
)
from oq_nonergodic.hazard.shares import Spread
from oq_nonergodic.hazard.study import Study
from oq_nonergodic.io.files import write_text
from oq_nonergodic.io.sheets import write_csv
from oq_nonergodic.report import maps, outputs, plots, style
from oq_nonergodic.report.rendering import Picture, picture, render, spread_over, three_digits
from oq_nonergodic.report.study.alternatives import node_spread_section, nodes_table
from oq_nonergodic.report.study.amplification import amplification_pictures
from oq_nonergodic.report.study.sections import study_sections
from oq_nonergodic.tables.budget import Budget
from oq_nonergodic.tables.gsim_texts import on_one_line
from oq_nonergodic.tables.sites import SAME_SITE, shares_position
from oq_nonergodic.tables.table import FEW_SITES, Table
from oq_nonergodic.tables.table_file import TableFile
from oq_nonergodic.tables.text.description import describe_table
from oq_nonergodic.tables.text.site_terms import has_given_site_terms

#: Figures show at most so many IMTs; the CSV files hold them all.
_MOST_CURVES, _MOST_MAPS, _MOST_HAZARD_MAPS = 6, 2, 3
#: The adjustments of at most so many tables are mapped.
_MOST_TABLES = 2
_HEADINGS = {
    "ergodic": "Ergodic",
    "mean": "Mean",
    "mean_ln_sampling_error": "Sampling error",
    "engine_mean": "Engine's mean",
    "mean_over_ergodic": "Mean / ergodic",
    "fractile_5": "5%",
    "fractile_16": "16%",
    "fractile_50": "50%",
    "fractile_84": "84%",
    "fractile_95": "95%",
}


def _detailed_sites(hazard: Hazard, longest: pd.DataFrame) -> list[int]:
    """Choose the sites that get figures: all, or of many the highest, middle and lowest."""
    if len(hazard.sites) <= FEW_SITES:
        return list(range(len(hazard.sites)))
    first_imt = longest[longest["imt"] == hazard.imts[0]].dropna(subset="mean")
    ranked = first_imt.sort_values("mean", ascending=False)["site_index"]
    return [int(ranked.iloc[rank]) for rank in spread_over(len(ranked), 3)] or [0]


def _curve_pictures(folder: Path, hazard: Hazard, summary: Summary, site: int) -> list[Picture]:
    curves = plots.hazard_curves(hazard, summary, site, spread_over(len(hazard.imts), _MOST_CURVES))
    spectra = plots.spectra(hazard, summary.motions[summary.motions["site_index"] == site])
    return [
        *picture(folder, f"curves_site{site}", "Hazard curves.", curves),
        *picture(folder, f"spectra_site{site}", "Uniform hazard spectra.", spectra),
    ]


def _data_support(table: Table, imt: str) -> float:
    basis = table.origin.basis.get(table.imts[table.find(imt)])
    return basis.support if basis else 1


def _adjustment_pictures(folder: Path, hazard: Hazard, site: int) -> list[Picture]:
    """Map a site's adjustments by source position, at the IMTs that the records support best."""
    pictures, row = [], hazard.sites.iloc[[site]]
    read = np.flatnonzero(paths_of(hazard).reads[site])
    for number in [one for one in read if is_modelled(hazard.tables[one].table)][:_MOST_TABLES]:
        file = hazard.tables[number]
        table = file.table
        (distance,), (table_site,) = table.sites.closest(row["lon"], row["lat"], row["vs30"])
        if distance > SAME_SITE:
            continue
        at = f", for magnitude {table.typical_magnitude:g}" if table.depends_on_magnitude else ""
        if len(table.corrected_backbones) > 1:  # the others have other means
            at += f", around {on_one_line(table.corrected_backbones[0])}"
        if table.is_nonlinear:
            at += ". It is that of the rock, before the site terms that depend on the level"
        ending = f"_table{number}" if number else ""
        held = imts_in(table, hazard.imts)
        for imt in sorted(held, key=lambda name: -_data_support(table, name))[:_MOST_MAPS]:
            name = f"adjustment_site{site}_{style.slug(imt)}{ending}"
            caption = f"The adjustment to {imt} by source position in {file.name}{at}."
            pictures += picture(folder, name, caption, maps.adjustment(table, int(table_site), imt))
    return pictures


def _site_section(
    folder: Path, hazard: Hazard, summary: Summary, site: int, with_maps: bool
) -> dict[str, Any]:
    pictures = _curve_pictures(folder, hazard, summary, site)
    pictures += amplification_pictures(folder, hazard, site)
    if with_maps:
        pictures += _adjustment_pictures(folder, hazard, site)
    answer = _motions_table(hazard, summary.motions[summary.motions["site_index"] == site])
    return hazard.sites.iloc[site].to_dict() | {"answer": answer, "pictures": pictures}


def _map_layers(sites: pd.DataFrame) -> dict[str, np.ndarray]:
    """Choose the sites of each map: all, or where several share a position, those of one Vs30."""
    is_repeated = shares_position(sites["lon"], sites["lat"])
    if not is_repeated.any() or "vs30" not in sites:
        return {"": np.arange(len(sites))}
    vs30 = sites["vs30"].to_numpy()
    layers = np.unique(vs30[is_repeated])
    return {f"{one:g}": np.flatnonzero(~is_repeated | (vs30 == one)) for one in layers}


def _hazard_maps(folder: Path, hazard: Hazard, longest: pd.DataFrame, years: str) -> list[Picture]:
    pictures, layers = [], _map_layers(hazard.sites)
    for position in spread_over(len(hazard.imts), _MOST_HAZARD_MAPS):
        imt = hazard.imts[position]
        for vs30, sites in layers.items():
            name = f"map_{style.slug(imt)}" + (f"_vs{vs30}" if vs30 else "")
            where = f", for Vs30 {vs30} m/s where a position has several" if vs30 else ""
            caption = f"{imt} at {years} years{where}. Grey sites lie outside the job's levels."
            rows = longest[(longest["imt"] == imt) & longest["site_index"].isin(sites)]
            pictures += picture(folder, name, caption, maps.hazard(rows))
    return pictures


def _spread_section(folder: Path, shares: Spread, many_sites: bool) -> dict[str, Any]:
    """Write the shares of the epistemic variance, and return what the page shows of them."""
    spread, left_out = shares
    if spread.empty:
        return {"rows": [], "left_out": left_out}
    write_csv(folder / "spread.csv", spread)
    caption = "Shares of the epistemic variance, averaged over the sites and tables above."
    pictures = picture(folder, "spread", caption, plots.shares(spread))
    if many_sites:
        by_imt = spread.groupby(["table", "imt", "weights"], sort=False)
        spread = by_imt.mean(numeric_only=True).reset_index()
        spread["site"] = [f"mean of {counted(count, 'site')}" for count in by_imt.size()]
    return {"rows": spread.to_dict("records"), "pictures": pictures, "left_out": left_out}


def _cell(name: str, value: float) -> str:
    if np.isnan(value):
        return "n/a"
    if name == "mean_ln_sampling_error":
        return f"±{100 * value:.1f}%"
    if name == "engine_mean":
        return f"{value:+z.1%}"
    return f"{value:.2f}" if name == "mean_over_ergodic" else three_digits(value)


def _with_errors(hazard: Hazard, rows: pd.DataFrame) -> pd.DataFrame:
    """Keep the mean's sampling error or, if it is exact, the engine's difference from it."""
    error, engines = "mean_ln_sampling_error", "engine_mean"
    if is_mean_exact(hazard):
        differences = {engines: rows[engines] / rows["mean"] - 1} if engines in rows else {}
        return rows.drop(columns=error).assign(**differences)
    if error in rows and rows[error].isna().all() and rows["mean"].notna().any():
        rows = rows.drop(columns=error)  # only another label's tree has enough realizations
    return rows.drop(columns=engines, errors="ignore")


def _motions_table(hazard: Hazard, rows: pd.DataFrame) -> dict[str, Any]:
    """Return one site's table of motions."""
    rows, body = _with_errors(hazard, rows), []
    names = [name for name in _HEADINGS if name in rows]
    for row in rows.to_dict("records"):
        labels = imts.with_unit(row["imt"]), f"{row['return_period']:,.0f}"
        body.append([*labels, *(_cell(name, row[name]) for name in names)])
    has_gaps = bool(rows[names].isna().any(axis=None))
    return {"headings": [_HEADINGS[name] for name in names], "rows": body, "gaps": has_gaps}


def _regional(longest: pd.DataFrame) -> list[list[str]]:
    """Summarize many sites by the 5%, median and 95% of their values."""
    body = []
    for imt, rows in longest.groupby("imt", sort=False):
        for name in rows.columns.intersection(["ergodic", "mean", "mean_over_ergodic"]):
            cells = [_cell(name, value) for value in rows[name].quantile([0.05, 0.5, 0.95])]
            body.append([imts.with_unit(imt), _HEADINGS[name], *cells])
    return body


def _table_facts(hazard: Hazard, file: TableFile) -> dict[str, str]:
    """Describe a table, with the backbones that its branches name."""
    facts, named = describe_table(file.table, list(imts_in(file.table, hazard.imts))), {}
    if not uses_own_backbone(hazard, file.digest):
        del facts["Backbone"]
    for calculation in metadata_of(hazard):
        for region, weights in calculation.backbones.get(file.digest, {}).items():
            lines = (f"{weight:.4g}: {text}" for text, weight in weights.items())
            named["Backbones" if region == "*" else f"Backbones in {region}"] = "\n".join(lines)
    return named | facts


def write_page(study: Study, budgets: Mapping[str, Budget], folder: Path) -> None:
    """Write the page, the figures and the numbers.

    ``budgets`` holds the variance budget of each table that adjusts the motions, by its digest.
    """
    hazard, summary, longest = study.hazard, study.summary, study.summary.at_longest_period
    years = f"{max(longest['return_period']):,.0f}"
    many_sites, detailed = len(hazard.sites) > FEW_SITES, _detailed_sites(hazard, longest)
    mapped = detailed[:1] if many_sites else detailed
    by_term = Spread(pd.DataFrame(), []) if has_site_terms_alone(hazard) else study.spread
    spread = _spread_section(folder, by_term, many_sites)
    page = render(
        "hazard.html",
        hazard=hazard,
        calculations=metadata_of(hazard),
        sites=[_site_section(folder, hazard, summary, site, site in mapped) for site in detailed],
        years=years,
        regional=_regional(longest) if many_sites else [],
        hazard_maps=_hazard_maps(folder, hazard, longest, years) if many_sites else [],
        spread=spread,
        node_spread=node_spread_section(folder, study.node_spread, many_sites),
        nodes=nodes_table(hazard),
        is_exact=is_mean_exact(hazard),
        is_nonlinear=depends_on_level(hazard),
        is_on_soil=is_on_soil(hazard),
        is_site_only=has_site_terms_alone(hazard),
        has_own_site_terms=any(has_given_site_terms(file.table) for file in hazard.tables),
        tables=[(file, _table_facts(hazard, file)) for file in hazard.tables],
        **study_sections(folder, study, budgets),
    )
    write_csv(folder / "motions.csv", summary.motions)
    write_csv(folder / "curves.csv", curves_frame(hazard, summary))
    write_text(folder / outputs.PAGE, page)
