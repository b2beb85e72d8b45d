"""The page's section on the variance budget, with its figure and CSV file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from oq_nonergodic.hazard.result import Hazard, imts_in
from oq_nonergodic.io.sheets import write_csv
from oq_nonergodic.report import style
from oq_nonergodic.report.rendering import picture, spread_over
from oq_nonergodic.tables.budget import Budget
from oq_nonergodic.tables.gsim_texts import on_one_line
from oq_nonergodic.tables.text.budget import (
    budget_frame,
    budget_rows,
    budget_scope,
    reference_distance,
)

#: The figure shows at most so many IMTs; the table and the CSV file hold them all.
_MOST_IMTS = len(style.PALETTE)
_NO_DATA = "Total with no data"


def _bars(axes: Axes, budget: Budget, imts: dict[str, int], magnitude: int) -> None:
    """Draw sigma and the totals at one magnitude, on average over the sites."""
    x, distance = np.arange(len(imts)), reference_distance(budget)

    def by_site(values: Any) -> np.ndarray:
        return values[list(imts.values()), :, magnitude, distance]

    totals = {"Total at the sites": (budget.total, style.SKY)}
    if budget.total_without_data is not None:
        totals = {_NO_DATA: (budget.total_without_data, "0.75")} | totals
    offsets = 0.38 * (np.arange(len(totals)) - (len(totals) - 1) / 2)
    for offset, (label, (total, colour)) in zip(offsets, totals.items(), strict=True):
        axes.bar(x + offset, by_site(total).mean(axis=1), 0.35, color=colour, label=label)
        axes.vlines(x + offset, *np.percentile(by_site(total), [0, 100], axis=1), color="black")
        is_own = label == _NO_DATA and budget.aleatory_without_data is not None
        aleatory = by_site(budget.aleatory_without_data if is_own else budget.aleatory).mean(axis=1)
        axes.bar(x + offset, aleatory, 0.35, color=style.BLUE, label="Aleatory")
    look: dict[str, Any] = {"color": style.VERMILION, "linewidth": 2.4, "label": "Backbone"}
    axes.hlines(by_site(budget.backbone).mean(axis=1), x - 0.45, x + 0.45, **look)
    axes.set_xticks(x, imts, fontsize=8, rotation=45 if len(imts) > 3 else 0)
    title = f"M {budget.magnitudes[magnitude]:g}, {budget.distances[distance]:g} km"
    axes.set(title=title, xlim=(-0.8, len(imts) - 0.2))


def _by_distance(axes: Axes, budget: Budget, imts: dict[str, int], magnitude: int) -> None:
    assert budget.ratio_without_data is not None
    for (name, imt), colour in zip(imts.items(), style.PALETTE, strict=False):
        ratio = np.exp(np.log(budget.ratio_without_data[imt, :, magnitude]).mean(axis=0))
        axes.plot(budget.distances, ratio, "o-", markersize=3, color=colour, label=name)
    axes.axhline(1, color="black", linewidth=0.8, zorder=1)
    axes.set(xlabel="Rrup (km)")


def budget_figure(budget: Budget, imts: dict[str, int]) -> Figure:
    """Draw the sds by IMT, and below them the motion far from all data over the backbone's."""
    ratio = budget.ratio_without_data
    ratio = np.empty(0) if ratio is None else ratio[list(imts.values())]
    ratio = ratio[np.isfinite(ratio)]
    rows, columns = 2 if len(ratio) else 1, len(budget.magnitudes)
    figure = Figure((max(2.9 * columns + 0.6, 7), 3.0 * rows + 0.5), layout="constrained")
    panels = figure.subplots(rows, columns, sharey="row", squeeze=False)
    for magnitude in range(columns):
        _bars(panels[0, magnitude], budget, imts, magnitude)
    panels[0, 0].set(ylabel="Standard deviation (ln units)")
    handles, labels = panels[0, 0].get_legend_handles_labels()
    once = dict(zip(labels, handles, strict=True))
    figure.legend(once.values(), once, loc="outside upper center", ncols=4, frameon=False)
    if len(ratio):
        for magnitude, axes in enumerate(panels[1]):
            _by_distance(axes, budget, imts, magnitude)
            style.log_axes(axes)
            style.plain_ticks(axes.xaxis)
        limits = min(ratio.min() / 1.1, 0.65), max(ratio.max() * 1.1, 1.55)
        panels[1, 0].set(ylim=limits, ylabel="With no data: motion / backbone's")
        style.plain_ticks(panels[1, 0].yaxis)
        handles, labels = panels[1, 0].get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside lower center", ncols=6, frameon=False)
    return figure


def budget_sections(
    folder: Path, hazard: Hazard, budgets: Mapping[str, Budget]
) -> list[dict[str, Any]]:
    """Write budget.csv and the figures, and return a section for each table that adjusts."""
    sections, frames = [], []
    for number, file in enumerate(hazard.tables):
        names = list(imts_in(table := file.table, hazard.imts).values())
        if table.is_null or not names:
            continue
        budget = budgets[file.digest]
        rows = budget_frame(table, budget)
        frames.append(rows[rows["imt"].isin(names)].assign(table=file.name))
        shown = {names[i]: table.find(names[i]) for i in spread_over(len(names), _MOST_IMTS)}
        caption = "The bars are means over the sites, and black lines their range." + (
            "" if table.is_site_only else " Any motions below them are two sds above the median."
        )
        if table.is_nonlinear:
            caption += " All are on rock, without the site terms."
        name = f"budget_table{number}" if number else "budget"
        headings, *body = budget_rows(table, budget, names)
        sections.append(
            {
                "name": file.name,
                "backbone": on_one_line(table.backbone),
                "distance": budget.distances[reference_distance(budget)],
                "is_anchored": table.layout.sets_sigma,
                "scope": budget_scope(table),
                "headings": [heading[0].upper() + heading[1:] for heading in headings],
                "rows": body,
                "pictures": picture(folder, name, caption, budget_figure(budget, shown)),
            }
        )
    if frames:
        rows = pd.concat(frames)
        if "on_rock" in rows:
            rows = rows.drop(columns="on_rock").assign(on_rock=rows["on_rock"].notna())
        write_csv(folder / "budget.csv", rows)
    return sections
