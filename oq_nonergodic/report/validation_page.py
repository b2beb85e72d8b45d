"""A validation's scores and figures: on the page of a fit, or on one for an existing model."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from oq_nonergodic import imts
from oq_nonergodic.fitted import diagnostics
from oq_nonergodic.fitted.cross_validation import scoring
from oq_nonergodic.fitted.cross_validation.folds import ERGODIC, STATION_TERMS
from oq_nonergodic.fitted.cross_validation.scoring import ALL, Validation, with_intervals
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.io.files import PathLike, write_text
from oq_nonergodic.io.provenance import describe_reading
from oq_nonergodic.records.flatfile import Flatfile
from oq_nonergodic.report import fit_figures, style
from oq_nonergodic.report.rendering import embedded, render, spread_over

#: The page of an existing model draws so many IMTs.
_MOST_IMTS = 3
#: The headings of columns, and the formats of the scores.
_LABELS = {"imt": "IMT", "subset": "Class", "model": "Model", "reference": "Against"}
_SCORES = {
    "rmse": ("RMSE", ".3f"),
    "bias": ("Bias", "+.2f"),
    "log_score": ("Log score", ".3f"),
    "coverage_50": ("In the 50% interval", ".1%"),
    "coverage_90": ("In the 90%", ".1%"),
    "coverage_95": ("In the 95%", ".1%"),
}
_DIFFERENCES = {
    "rmse": ("Change in RMSE", "+.3f"),
    "rmse_percent": ("In percent", "+.1f"),
    "log_score": ("Change in log score", "+.3f"),
}


def _two_lines(score: str) -> str:
    """Put a score's interval under it, with one percent sign at most."""
    return score.replace(" (", "\n(").replace("% to", " to")


def _table(
    rows: pd.DataFrame, labels: list[str], scores: Mapping[str, tuple[str, str]]
) -> dict[str, Any]:
    """Return a table's headings, rows and number of labels. A score is a value and an interval."""
    columns = {_LABELS[name]: list(rows[name]) for name in labels}
    for name in ("records", "events", "sequences"):
        columns[name.capitalize()] = [f"{count:,}" for count in rows[name]]
    for name, (heading, form) in scores.items():
        columns[heading] = [_two_lines(text) for text in with_intervals(rows, name, form)]
    cells = list(zip(*columns.values(), strict=True))
    return {"headings": list(columns), "rows": cells, "labels": len(labels)}


def validation_section(
    validation: Validation,
    class_plots: Mapping[str, bytes],
    error_plots: Mapping[str, bytes],
    method: str,
) -> dict[str, Any]:
    """Return the values of the template validation.html. The plots are PNG files by IMT."""
    differences, by_class = validation.differences, validation.by_class
    pairs = differences[differences["reference"] != STATION_TERMS]
    overall_pairs, class_pairs = pairs[pairs["by"] == ALL], pairs[pairs["by"] != ALL]
    class_pairs = class_pairs[class_pairs["model"] != STATION_TERMS]
    hazard_pairs, by_imt = class_pairs[class_pairs["by"] == scoring.BY_BOTH], {}
    for imt, rows in by_class.groupby("imt"):
        own_pairs = class_pairs[class_pairs["imt"] == imt]
        caption = (
            f"{imt}: scores by class, with 90% intervals. The change is against the {ERGODIC} "
            "model. An open mark has too few sequences for an interval."
        )
        by_imt[imt] = {
            "class_plot": embedded(caption, class_plots[imt]),
            "error_plot": embedded(f"{imt}: held-out errors.", error_plots[imt]),
            "scores": _table(rows, ["subset", "model"], _SCORES),
            "differences": _table(own_pairs, ["subset", "model", "reference"], _DIFFERENCES),
        }
    return {
        "method": method,
        "resamples": scoring.RESAMPLES,
        "cautions": scoring.cautions(by_class),
        "scores": _table(validation.scores, ["imt", "model"], _SCORES),
        "like_hazard": scoring.LIKE_HAZARD,
        "hazard_differences": _table(hazard_pairs, ["imt", "model", "reference"], _DIFFERENCES),
        "differences": _table(overall_pairs, ["imt", "model", "reference"], _DIFFERENCES),
        "by_imt": by_imt,
    }


def write_scored_model_page(
    path: PathLike, model: Model, data: Flatfile, validation: Mapping[str, Any] | None
) -> None:
    """Write the page of an existing model's scores, with the new records and how they were read."""
    source, names = data.provenance, sorted(data.values, key=imts.period)
    figures = {
        "Events, stations and rays.": fit_figures.network(data.records),
        "Magnitudes, distances and sites.": fit_figures.coverage(data.records),
    }
    page = render(
        "scored_model.html",
        model=model,
        source=source,
        warnings=[*source["warnings"], *diagnostics.lasting_warnings(model)],
        validation=validation,
        is_existing=True,
        sections=[{"imt": names[position]} for position in spread_over(len(names), _MOST_IMTS)],
        data_pictures=[embedded(text, style.png(figure)) for text, figure in figures.items()],
        reading=describe_reading([source | {"warnings": []}]),
    )
    write_text(path, page)
