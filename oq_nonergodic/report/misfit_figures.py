"""Figures of misfits: a model's against held-out records, and the engine's against HAZ45."""

import itertools
import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from oq_nonergodic import imts
from oq_nonergodic.report import style

_AGAINST = {"mag": "Magnitude", "rrup": "Rupture distance (km)", "vs30": "Vs30 (m/s)"}
_BINS, _FEW, _MOST_POINTS = 8, 600, 8000


def residuals(errors: pd.DataFrame, quantity: str = "Held-out error (ln units)") -> Figure:
    """Draw one IMT's errors, with a row for each model, and their binned mean and sd."""
    errors = errors.assign(rrup=errors["rrup"].clip(lower=style.NEAREST))
    models = list(errors.groupby("model", sort=False))
    figure, panels = style.panels(3 * len(models), size=(4.2, 2.9))
    limit = 1.05 * errors["error"].abs().quantile(0.999)
    for row, (model, rows) in enumerate(models):
        for axes, (name, label) in zip(panels[3 * row :], _AGAINST.items(), strict=False):
            shown = rows.iloc[:: math.ceil(len(rows) / _MOST_POINTS)]
            size, alpha = (2, 0.5) if len(rows) > _FEW else (5, 0.9)
            axes.plot(shown[name], shown["error"], ".", color=style.SKY, ms=size, alpha=alpha)
            bins = rows.groupby(rows[name].rank().to_numpy() * _BINS // (len(rows) + 1))
            binned = bins[name].median(), bins["error"].mean(), bins["error"].std()
            axes.errorbar(
                *binned, fmt="o", color="black", markersize=4, capsize=2, label="Mean and sd by bin"
            )
            axes.axhline(0, color="0.3", linewidth=0.8)
            axes.set(xlabel=label, ylabel=quantity, ylim=(-limit, limit))
            axes.set_title(f"{rows['imt'].iloc[0]}, {model}", fontsize=10)
            if name != "mag":
                axes.set_xscale("log")
                style.plain_ticks(axes.xaxis)
    panels[0].legend(fontsize=8, loc="lower right")
    return figure


def _draw_branch(top: Axes, bottom: Axes, name: str, curve: pd.DataFrame, colour: str) -> None:
    engine, haz45 = (curve[program].where(curve[program] > 0) for program in ("engine", "haz45"))
    top.plot(curve["level"], engine, color=colour, linewidth=1, label=name)
    top.plot(curve["level"], haz45, "o", color=colour, ms=3, mfc="none")
    misfit = curve["misfit_percent"].where(curve["compared"])
    bottom.plot(curve["level"], misfit, ".-", color=colour, linewidth=1)


def misfits(rows: pd.DataFrame, least_rate: float) -> Figure:
    """Draw each case's curves from both programs, and under them the misfit of each branch."""
    cases = list(rows.groupby("case", sort=False))
    figure, panels = style.panels(2 * len(cases), columns=len(cases), size=(4.4, 3.3))
    for top, bottom, (case, own) in zip(panels, panels[len(cases) :], cases, strict=False):
        branches = list(own.groupby("branch", sort=False))
        for (name, curve), colour in zip(branches, itertools.cycle(style.PALETTE)):
            _draw_branch(top, bottom, name, curve, colour)
        label = imts.with_unit(own["imt"].iloc[0])
        rate_range = least_rate / 100, 2 * own["haz45"].max()
        top.set(xlabel=label, ylabel="Rate of exceedance (1/year)", ylim=rate_range)
        top.set_title(f"{case}\nlines: engine; circles: HAZ45", fontsize=10, parse_math=False)
        style.log_axes(top, own["level"].to_numpy())
        if len(branches) <= len(style.PALETTE):
            top.legend(fontsize=8)
        for bound in own["tolerance_percent"].iloc[0] * np.array([-1, 1]):
            bottom.axhline(bound, color="black", linestyle=":", linewidth=1)
        bottom.set(xscale="log", xlim=top.get_xlim(), xlabel=label, ylabel="Engine less HAZ45 (%)")
    return figure
