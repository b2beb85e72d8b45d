"""The page's sections for a site study, with their figures and CSV files."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from oq_nonergodic import imts
from oq_nonergodic.hazard.contributions import MOTION_TOLERANCE, RATE_TOLERANCE
from oq_nonergodic.hazard.disaggregation.splits import (
    Disaggregation,
    Split,
    place_frame,
    scenario_frame,
    summary_frame,
)
from oq_nonergodic.hazard.disaggregation.steps import Steps
from oq_nonergodic.hazard.result import Hazard, has_site_terms_alone, is_on_soil
from oq_nonergodic.hazard.study import Study
from oq_nonergodic.io.sheets import write_csv
from oq_nonergodic.report import style
from oq_nonergodic.report.rendering import Picture, picture, spread_over, three_digits
from oq_nonergodic.report.study import figures
from oq_nonergodic.report.study.budget import budget_sections
from oq_nonergodic.report.study.caveats import caveats, percent
from oq_nonergodic.report.study.reliance import reliance_section
from oq_nonergodic.tables.budget import Budget

#: Figures show at most so many IMTs and return periods; the tables and CSV files hold them all.
_MOST_SCENARIO_IMTS, _MOST_MAPPED_IMTS, _MOST_STEP_IMTS, _MOST_PERIODS = 3, 2, 16, 5
_MEANS = {"magnitude": ("M", ".2f"), "distance": ("R (km)", ".1f"), "epsilon": ("ε", "z.2f")}
_BEYOND, _NO_MODEL = "Beyond the data", "With no model"
_SHARES: dict[str, Callable[[dict[str, float]], float]] = {
    _BEYOND: lambda coverage: coverage["beyond_data"],
    _NO_MODEL: lambda coverage: 1 - coverage["adjusted"],
}


def _some(values: Any, most: int) -> list[Any]:
    """Return at most ``most`` of the distinct values, evenly spaced from first to last."""
    distinct = list(dict.fromkeys(values))
    return [distinct[position] for position in spread_over(len(distinct), most)]


def _labels(imt: str, years: float) -> list[str]:
    return [imts.with_unit(imt), f"{years:,.0f}"]


def _split_cells(split: Split | None) -> list[str]:
    if split is None:
        return ["n/a"] * (1 + len(_MEANS))
    return [
        three_digits(split.motion),
        *(f"{split.means[n]:{form}}" for n, (_, form) in _MEANS.items()),
    ]


def _disaggregation_table(
    splits: dict[tuple[str, float], dict[str, Split]], names: dict[str, str], shares: list[str]
) -> dict[str, Any]:
    headings, body = ["IMT", "Return period (years)"], []
    for name in names.values():
        headings += [f"{name}: motion", *(heading for heading, _ in _MEANS.values())]
    for case, by_curve in splits.items():
        cells = [cell for curve in names for cell in _split_cells(by_curve.get(curve))]
        mean = by_curve.get("mean")
        cells += [percent(_SHARES[name](mean.coverage)) if mean else "n/a" for name in shares]
        body.append([*_labels(*case), *cells])
    return {"headings": headings + shares, "rows": body}


def _disaggregation_pictures(
    folder: Path,
    site: int,
    splits: dict[tuple[str, float], dict[str, Split]],
    names: dict[str, str],
) -> list[Picture]:
    periods = _some(sorted(years for _, years in splits), _MOST_PERIODS)
    shown = [imt for imt, years in splits if years in periods]

    def row(imt: str) -> list[dict[str, Split]]:
        return [splits.get((imt, years), {}) for years in periods]

    figure = figures.scenarios([row(imt) for imt in _some(shown, _MOST_SCENARIO_IMTS)], names)
    caption = "Shares of the hazard by magnitude and distance, in proportion to the circles' areas."
    pictures = picture(folder, f"disaggregation_site{site}", caption, figure)
    for imt in _some(shown, _MOST_MAPPED_IMTS):
        caption = (
            f"Where the hazard of {imt} comes from, by each rupture's point closest to the site. "
            "White is below the scale."
        )
        name = f"sources_site{site}_{style.slug(imt)}"
        pictures += picture(
            folder, name, caption, figures.places(list(filter(None, row(imt))), names)
        )
    return pictures


def _disaggregation_section(
    folder: Path, hazard: Hazard, disaggregation: Disaggregation
) -> dict[str, Any]:
    names = {"mean": "Non-ergodic" if hazard.tables else "Mean"}
    if is_on_soil(hazard):
        names = {"mean": "On soil"}
    if hazard.ergodic is not None:
        names = {"ergodic": "Ergodic"} | names
    has_ranges, sites = any(file.table.origin.recorded_ranges for file in hazard.tables), []
    is_mixed = has_ranges and any(file.table.is_site_only for file in hazard.tables)
    shares = [_BEYOND] * has_ranges + [_NO_MODEL] * is_mixed
    for site in dict.fromkeys(site for site, _, _ in disaggregation.splits):
        own = {
            (imt, years): one
            for (at, imt, years), one in disaggregation.splits.items()
            if at == site
        }
        table = _disaggregation_table(own, names, shares)
        pictures = _disaggregation_pictures(folder, site, own, names)
        sites.append(hazard.sites.iloc[site].to_dict() | {"table": table, "pictures": pictures})
    if sites:
        means = summary_frame(disaggregation, with_coverage=not has_site_terms_alone(hazard))
        write_csv(folder / "disaggregation.csv", means)
        write_csv(folder / "disaggregation_bins.csv", scenario_frame(disaggregation))
        write_csv(folder / "disaggregation_map.csv", place_frame(disaggregation))
    tolerance = f"{RATE_TOLERANCE:.0%}, at a motion within {MOTION_TOLERANCE:.1%}"
    return {
        "sites": sites,
        "gaps": disaggregation.gaps,
        "has_ranges": has_ranges,
        "is_mixed": is_mixed,
        "tolerance": tolerance,
    }


def _steps_table(rows: pd.DataFrame) -> dict[str, Any]:
    names, body = [name for name in figures.STEP_HEADINGS if name in set(rows["step"])], []
    for case, own in rows.groupby(["imt", "return_period"], sort=False):
        factors = dict(zip(own["step"], own["factor"], strict=True))
        cells = [
            f"\N{MULTIPLICATION SIGN} {factors[name]:.2f}" if name in factors else ""
            for name in names
        ]
        first, last = own["motion"].iloc[[0, -1]]
        body.append([*_labels(*case), three_digits(first), *cells, three_digits(last)])
    headings = [
        "IMT",
        "Return period (years)",
        "Ergodic",
        *map(figures.STEP_HEADINGS.get, names),
        "Mean",
    ]
    return {"headings": headings, "rows": body}


def _steps_section(folder: Path, hazard: Hazard, steps: Steps) -> dict[str, Any]:
    if steps.rows.empty:
        return {"sites": [], "gaps": steps.gaps}
    write_csv(folder / "steps.csv", steps.rows)
    sites, caption = [], "The steps from the ergodic motion to the mean, from left to right."
    for site, rows in steps.rows.groupby("site_index"):
        shown = rows["imt"].isin(_some(rows["imt"], _MOST_STEP_IMTS))
        shown &= rows["return_period"].isin(_some(sorted(rows["return_period"]), _MOST_PERIODS))
        pictures = picture(folder, f"steps_site{site}", caption, figures.steps(rows[shown]))
        own = {"table": _steps_table(rows), "pictures": pictures}
        sites.append(hazard.sites.iloc[site].to_dict() | own)
    return {"sites": sites, "gaps": steps.gaps}


def study_sections(folder: Path, study: Study, budgets: Mapping[str, Budget]) -> dict[str, Any]:
    """Write the files of a site study, and return what the page's template needs of it."""
    hazard, steps = study.hazard, study.steps
    if len(study.spectra):
        write_csv(folder / "uniform_hazard_spectra.csv", study.spectra)
    return {
        "caveats": caveats(hazard, study.disaggregation),
        "budgets": budget_sections(folder, hazard, budgets),
        "has_spectra": bool(len(study.spectra)),
        "disaggregation": _disaggregation_section(folder, hazard, study.disaggregation),
        "steps": steps and _steps_section(folder, hazard, steps),
        "reliance": study.reliance and reliance_section(folder, hazard, study.reliance),
    }
