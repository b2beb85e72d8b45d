"""Figures of hazard curves, uniform hazard spectra and the sources of the spread."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from oq_nonergodic import imts
from oq_nonergodic.hazard.curves import Summary
from oq_nonergodic.hazard.result import Hazard, is_on_soil, metadata_of, weights_of
from oq_nonergodic.hazard.shares import SHARED_AMONG
from oq_nonergodic.report import style

_MOST_BRANCHES = 200
_LINES: dict[str, dict[str, Any]] = {
    "ergodic": {"label": "Ergodic", "color": style.VERMILION, "linewidth": 2.0},
    "mean": {"label": "Non-ergodic mean", "color": style.BLUE, "linewidth": 2.4},
    "fractile_50": {"label": "50% fractile", "color": "black", "linestyle": "--", "linewidth": 1.1},
    "fractile_5": {
        "label": "5% and 95% fractiles",
        "color": "black",
        "linestyle": ":",
        "linewidth": 1.3,
    },
    "fractile_95": {"color": "black", "linestyle": ":", "linewidth": 1.3},
}


def _on_soil(hazard: Hazard) -> str:
    return " on soil" if all(one.amplification for one in metadata_of(hazard)) else ""


def _labels(hazard: Hazard) -> dict[str, str]:
    """Return the labels that take the place of those in `_LINES`."""
    if is_on_soil(hazard):
        return {"ergodic": "Ergodic, without the site terms", "mean": "Mean, on soil"}
    return {} if hazard.tables else {"mean": "Mean"}


def _draw(
    axes: Axes, hazard: Hazard, x: np.ndarray, lines: dict[str, np.ndarray], marker: str = ""
) -> None:
    labels = _labels(hazard)
    for name, look in _LINES.items():
        if name in labels:
            look = look | {"label": labels[name]}
        if name in lines:
            positive = np.where(lines[name] > 0, lines[name], np.nan)
            axes.plot(x, positive, marker=marker, markersize=3, **look)


def hazard_curves(hazard: Hazard, summary: Summary, site: int, shown: list[int]) -> Figure:
    """Draw one site's curves, with a panel for each IMT in ``shown``."""
    figure, panels = style.plain_panels(len(shown))
    for axes, imt in zip(panels, shown, strict=True):
        levels, name = hazard.levels[imt], hazard.imts[imt]
        if len(hazard.weights) > 1:
            paths = np.flatnonzero(weights_of(hazard)[site, :, imt])
            step = max(math.ceil(len(paths) / _MOST_BRANCHES), 1)
            rates = hazard.rates[site, paths[::step], imt]
            branches = [np.column_stack([levels, row])[row > 0] for row in rates]
            axes.add_collection(
                LineCollection(branches, colors="0.7", linewidths=0.5, label="Branches")
            )
        lines = {statistic: curves[site, imt] for statistic, curves in summary.curves.items()}
        _draw(axes, hazard, levels, lines)
        top = max(summary.curves["mean"][site, imt].max() * 3, 1e-3)
        axes.set(
            ylim=(1e-7, top),
            xlabel=imts.with_unit(name, _on_soil(hazard)),
            ylabel="Rate of exceedance (1/year)",
        )
        style.log_axes(axes, levels)
        axes.yaxis.set_minor_locator(NullLocator())
    panels[0].legend(fontsize=8, loc="lower left")
    return figure


def spectra(hazard: Hazard, motions: pd.DataFrame) -> Figure | None:
    """Draw one site's uniform hazard spectra, with a panel for each return period."""
    response = motions[motions["imt"].map(imts.is_response)]
    rows = response if len(response) else motions[motions["imt"].map(imts.family) == "EAS"]
    if rows["imt"].nunique() < 2 or rows["mean"].isna().all():
        return None
    frequency = rows["imt"].map(imts.frequency)
    rows = rows.assign(x=1 / frequency if len(response) else frequency).sort_values("x")
    labels = (
        ("Period (s); PGA at 0.01 s", f"PSA{_on_soil(hazard)} (g)")
        if len(response)
        else ("Frequency (Hz)", "EAS (g s)")
    )
    groups = [
        (years, group)
        for years, group in rows.groupby("return_period")
        if group["mean"].notna().any()
    ]
    figure, panels = style.plain_panels(len(groups))
    for axes, (years, group) in zip(panels, groups, strict=True):
        lines = {name: group[name].to_numpy() for name in _LINES if name in group}
        _draw(axes, hazard, group["x"].to_numpy(), lines, marker="o")
        axes.set(xlabel=labels[0], ylabel=labels[1], title=f"{years:,.0f} years")
        style.log_axes(axes)
        style.plain_ticks(axes.xaxis)
        style.plain_ticks(axes.yaxis)
    panels[0].legend(fontsize=8)
    return figure


def shares(rows: pd.DataFrame) -> Figure:
    """Draw the components' shares of the epistemic variance, averaged over sites, by IMT."""
    means = 100 * rows.groupby("imt", sort=False)[[f"{name}_share" for name in SHARED_AMONG]].mean()
    figure, (axes,) = style.panels(1, size=(max(4.6, 0.9 * len(means) + 1.5), 3.2))
    for offset, (name, colour) in enumerate(zip(SHARED_AMONG, style.PALETTE, strict=False)):
        x = np.arange(len(means)) + 0.26 * (offset - 1)
        axes.bar_label(
            axes.bar(x, means[f"{name}_share"], 0.24, color=colour, label=name),
            fmt="{:z.0f}",
            fontsize=8,
        )
    axes.set_xticks(range(len(means)), means.index, fontsize=8)
    axes.set(ylabel="Share of the variance (%)", xlim=(-0.7, len(means) - 0.3))
    axes.margins(y=0.12)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure
