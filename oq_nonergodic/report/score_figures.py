"""The figure of a validation's scores by magnitude and distance."""

import itertools

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from oq_nonergodic.fitted.cross_validation.folds import ERGODIC
from oq_nonergodic.fitted.cross_validation.scoring import BY_BOTH, CLASSES, Classes, Validation
from oq_nonergodic.report import style

#: A row of panels for each score: its label, its factor, and where to draw a line.
_ROWS = {
    "rmse": ("RMSE (ln units)", 1, None),
    "rmse_percent": ("Change in RMSE (%)", 1, 0),
    "bias": ("Bias (ln units)", 1, 0),
    "coverage_90": ("In the 90% interval (%)", 100, 90),
}
_AXES = {"magnitude": "Magnitude", "distance": "Rupture distance (km)"}
#: The models of a class spread over this share of the space between classes.
_SPREAD = 0.45


def _marks(models: list[str]) -> dict[str, dict[str, str]]:
    """Give each model a colour and a marker. The first, the ergodic one, is grey."""
    colours = itertools.cycle([style.ORANGE, style.BLUE, style.GREEN, style.PURPLE, style.SKY])
    looks = zip(models, itertools.chain(["0.35"], colours), itertools.cycle("s^oDvP"), strict=False)
    return {model: {"color": colour, "marker": marker} for model, colour, marker in looks}


def _draw_score(
    axes: Axes, rows: pd.DataFrame, name: str, subsets: list[str], models: list[str]
) -> None:
    _, factor, line = _ROWS[name]
    offsets = _SPREAD * np.linspace(-0.5, 0.5, len(models))
    for (model, mark), offset in zip(_marks(models).items(), offsets, strict=True):
        own = rows[rows["model"] == model]
        x = pd.Index(subsets).get_indexer(own["subset"]) + offset
        value, low, high = factor * own[[name, f"{name}_low", f"{name}_high"]].to_numpy().T
        faces = ["white" if np.isnan(bound) else mark["color"] for bound in low]
        axes.vlines(x, low, high, color=mark["color"], linewidth=1.4)
        axes.scatter(x, value, 26, faces, marker=mark["marker"], edgecolors=mark["color"], zorder=3)
    if line is not None:
        axes.axhline(line, color="0.3", linewidth=0.8)
    axes.set(xticks=range(len(subsets)), xticklabels=[], xlim=(-0.5, len(subsets) - 0.5))
    axes.grid(axis="y", color="0.9")
    axes.set_axisbelow(True)


def _tick_labels(rows: pd.DataFrame, classes: Classes) -> list[str]:
    """Name each class without its symbol and unit, over its number of sequences."""
    labels = []
    for subset, count in rows.groupby("subset", sort=False)["sequences"].first().items():
        name = subset.removeprefix(f"{classes.symbol} ").replace(classes.unit, "")
        labels.append(f"{name}\n({count:,})".replace(", ", ",\n"))
    return labels


def scores_by_class(validation: Validation, imt: str) -> Figure:
    """Draw one IMT's scores with their intervals, by magnitude and by distance.

    The class of large, near earthquakes stands after those of magnitude.
    """
    scores = validation.by_class[validation.by_class["imt"] == imt]
    pairs = validation.differences
    changes = pairs[(pairs["imt"] == imt) & (pairs["reference"] == ERGODIC)]
    models, columns = list(scores["model"].unique()), len(CLASSES)
    figure, panels = style.panels(len(_ROWS) * columns, columns, size=(5.4, 2.2))
    for column, (by, classes) in enumerate(CLASSES.items()):
        kinds = [by, BY_BOTH] if by == "magnitude" else [by]
        classed, stack = scores[scores["by"].isin(kinds)], panels[column::columns]
        for axes, name in zip(stack, _ROWS, strict=True):
            rows = classed if name in classed else changes[changes["by"].isin(kinds)]
            _draw_score(axes, rows, name, list(classed["subset"].unique()), models)
            axes.set_ylabel(_ROWS[name][0])
        stack[0].set_title(f"{imt} by {by}", fontsize=11)
        stack[-1].set_xticklabels(_tick_labels(classed, classes), fontsize=8.5)
        stack[-1].set_xlabel(f"{_AXES[by]}, with the number of sequences")
    keys = [
        Line2D([], [], color=mark["color"], marker=mark["marker"], label=model)
        for model, mark in _marks(models).items()
    ]
    figure.legend(handles=keys, loc="outside upper center", ncols=len(keys), frameon=False)
    return figure
