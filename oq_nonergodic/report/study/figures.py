"""Figures of the disaggregation, and of the steps from the ergodic motion to the mean."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from oq_nonergodic.geometry import destination
from oq_nonergodic.hazard.contributions import AZIMUTHS, DISTANCES, MAGNITUDES
from oq_nonergodic.hazard.disaggregation.splits import Split
from oq_nonergodic.report import basemap, style

#: The splits of each panel by curve, in rows of panels.
Panels = Sequence[Sequence[dict[str, Split]]]
#: Bins with less than this share do not widen a figure, and a map holds this much of the hazard.
_VISIBLE, _MAPPED = 0.002, 0.97
#: The steps' headings, in order. "mean_terms" is the source, path and site terms together.
STEP_HEADINGS = {
    "sigma": "Sigma",
    "source": "Source terms",
    "path": "Path terms",
    "site": "Site terms",
    "mean_terms": "Mean terms",
    "epistemic": "Epistemic spread",
}
_STEP_COLOURS = dict(
    zip(
        STEP_HEADINGS,
        (style.SKY, style.ORANGE, style.GREEN, style.VERMILION, "0.55", style.PURPLE),
        strict=True,
    )
)


def _grid(
    rows: int, columns: int, size: tuple[float, float], right: float = 0.15, top: float = 0.7
) -> tuple[Figure, np.ndarray]:
    """Return panels of a size in inches, with fixed margins: many draw much faster that way."""
    left, bottom, across, down = 0.85, 0.6, 0.15, 0.38
    width = max(left + columns * (size[0] + across) + right, 5.5)
    height = bottom + rows * (size[1] + down) - down + top
    margins = {"left": left / width, "right": 1 - right / width, "bottom": bottom / height}
    gaps = {"top": 1 - top / height, "wspace": across / size[0], "hspace": down / size[1]}
    figure = Figure((width, height))
    return figure, figure.subplots(rows, columns, squeeze=False, gridspec_kw=margins | gaps)


def _title(axes: Axes, text: str) -> None:
    axes.set_title(text, fontsize=9.5, y=1.0, pad=4)


def _case(split: Split) -> str:
    return f"{split.labels['imt']}, {split.labels['return_period']:,.0f} years"


def _extent(is_used: np.ndarray, fewest: int) -> tuple[int, int]:
    """Return the edges around the bins that are used, at least ``fewest`` apart."""
    first, last = np.flatnonzero(is_used)[[0, -1]] + [0, 1]
    first = max(first - max(fewest - (last - first), 0) // 2, 0)
    return first, min(max(last, first + fewest), len(is_used))


def scenarios(panels: Panels, names: dict[str, str]) -> Figure:
    """Draw the shares by magnitude and distance as circles. ``names`` labels the curves."""
    splits = [split for row in panels for by_curve in row for split in by_curve.values()]
    largest = np.max([split.by_scenario for split in splits], axis=0)
    low, high = _extent((largest > _VISIBLE).any(axis=1), 4)
    near, far = _extent((largest > _VISIBLE).any(axis=0), 6)
    figure, grid = _grid(len(panels), len(panels[0]), (3.3, 1.9))
    widest = 72 * min(1.25 * 3.3 / (far - near), 1.9 / (high - low))  # in points
    looks = {
        "mean": {"facecolor": style.BLUE, "edgecolor": "none", "alpha": 0.7},
        "ergodic": {"facecolor": "none", "edgecolor": style.VERMILION, "linewidth": 1.1},
    }
    for axes, by_curve in zip(grid.flat, (one for row in panels for one in row), strict=True):
        for curve in (name for name in looks if name in by_curve):
            shares = by_curve[curve].by_scenario
            mag, distance = np.nonzero(shares > _VISIBLE / 4)
            areas = widest**2 * shares[mag, distance] / largest.max()
            axes.scatter(distance + 0.5, MAGNITUDES[mag] + 0.25, areas, **looks[curve])
            _title(axes, _case(by_curve[curve]))
        ticks = range(near, min(far + 1, len(DISTANCES) - 1), 1 + (far - near > 10))
        axes.set_xticks(ticks, [f"{DISTANCES[edge]:g}" for edge in ticks], fontsize=8)
        axes.set_yticks(MAGNITUDES[low : high + 1])
        axes.set(xlim=(near, far), ylim=MAGNITUDES[[low, high]])
        axes.set(xlabel="Rupture distance (km), by bin", ylabel="Magnitude")
        axes.label_outer(remove_inner_ticks=True)
    ring = Line2D([], [], marker="o", ls="", mfc="none", mec=style.VERMILION, ms=9)
    disc = Line2D([], [], marker="o", ls="", color=style.BLUE, alpha=0.7, mew=0, ms=9)
    handles = [{"ergodic": ring, "mean": disc}[curve] for curve in names] + [Line2D([], [], ls="")]
    labels = [*names.values(), f"Largest circle: {largest.max():.0%}"]
    figure.legend(handles, labels, loc="upper center", ncols=3, frameon=False, handletextpad=0.2)
    return figure


def _rings(splits: Sequence[Split]) -> int:
    """Return how many rings around the site hold nearly all of every split."""
    within = np.min([split.by_place.sum(axis=1).cumsum() for split in splits], axis=0)
    return int(np.clip(np.searchsorted(within, _MAPPED) + 1, 4, len(DISTANCES) - 2))


def places(columns: Sequence[dict[str, Split]], names: dict[str, str]) -> Figure:
    """Map one IMT's share per area, with a row for each curve and a column for each motion."""
    splits = [split for by_curve in columns for split in by_curve.values()]
    site, edges = (
        (splits[0].labels["lon"], splits[0].labels["lat"]),
        DISTANCES[:-1],
    )
    lon, lat = destination(*site, edges[:, None], AZIMUTHS)
    areas = np.pi * np.diff(edges**2)[:, None] / (len(AZIMUTHS) - 1)
    density = {id(split): 1e4 * split.by_place[: len(areas)] / areas for split in splits}
    top = max(values.max() for values in density.values()) or 1.0
    ring, norm = _rings(splits), LogNorm(top / 1e4, top)
    box = lon[ring].min(), lat[ring].min(), lon[ring].max(), lat[ring].max()
    figure, grid = _grid(len(names), len(columns), (2.9, 2.9), right=1.0, top=0.35)
    for row, curve in zip(grid, names, strict=True):
        for axes, by_curve in zip(row, columns, strict=True):
            if split := by_curve.get(curve):
                values = np.ma.masked_less(density[id(split)], top / 1e4)
                mesh = axes.pcolormesh(lon, lat, values, cmap="YlOrRd", norm=norm)
                _title(axes, f"{names[curve]}, {split.labels['return_period']:,.0f} years")
            axes.plot(*site, "*", ms=9, mfc="white", mec="black", mew=0.7, zorder=4)
            basemap.frame(axes, box)
            axes.locator_params(nbins=4)
            axes.label_outer(remove_inner_ticks=True)
    bar = figure.add_axes(
        (1 - 0.9 / figure.get_figwidth(), 0.2, 0.15 / figure.get_figwidth(), 0.65)
    )
    figure.colorbar(mesh, bar, label="Share of the hazard (% per 100 km²)", format="{x:g}")
    bar.minorticks_off()
    return figure


def _ratio_ticks(low: float, high: float) -> np.ndarray:
    """Return round ratios between two, no more than a small panel has room for."""
    for digits in ((1, 1.2, 1.5, 2, 3, 4, 5, 6, 7, 8), (1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1,)):
        ticks = np.outer(10.0 ** np.arange(-4, 5), digits).ravel()
        if len(ticks := ticks[(ticks >= low) & (ticks <= high)]) <= 7:
            break
    return ticks


def steps(rows: pd.DataFrame) -> Figure:
    """Draw one site's steps as floating bars by IMT, with a panel for each return period."""
    imts, by_period = list(dict.fromkeys(rows["imt"])), list(rows.groupby("return_period"))
    names = [name for name in STEP_HEADINGS if name in set(rows["step"])]
    is_stacked = len(imts) * len(by_period) > 9
    shape = (len(by_period), 1) if is_stacked else (1, len(by_period))
    size = (9.8, 1.9) if is_stacked else (9.6 / len(by_period), 2.7)
    figure, grid = _grid(*shape, size)
    cases = rows.groupby(["return_period", "imt"])["factor"]
    rows = rows.assign(after=cases.cumprod(), number=cases.cumcount(), of=cases.transform("size"))
    rows = rows.assign(
        x=rows["imt"].map(imts.index) - 0.42 + 0.84 * (rows["number"] - 0.5) / rows["of"]
    )
    limits = min(rows["after"].min() / 1.08, 0.85), max(rows["after"].max() * 1.08, 1.15)
    ticks = _ratio_ticks(*limits)
    for axes, (years, own) in zip(grid.flat, rows.groupby("return_period"), strict=True):
        bars, ends = own[own["number"] > 0], own[own["step"] == "epistemic"]
        before, width = bars["after"] / bars["factor"], 0.84 / bars["of"]
        colours = bars["step"].map(_STEP_COLOURS)
        look = {"color": colours, "edgecolor": colours, "linewidth": 0.8}
        axes.bar(bars["x"], bars["after"] - before, 0.9 * width, before, **look)
        axes.plot(ends["x"] + 0.84 / ends["of"], ends["after"], "D", color="black", ms=4.5)
        axes.axhline(1, color="0.3", linewidth=0.8, zorder=0)
        axes.set(yscale="log", ylim=limits, xlim=(-0.55, len(imts) - 0.45), ylabel="Over ergodic")
        axes.minorticks_off()
        axes.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.set_xticks(range(len(imts)), imts, fontsize=9 if len(imts) <= 12 else 6.5)
        _title(axes, f"{years:,.0f} years")
        axes.label_outer(remove_inner_ticks=True)
    handles = [Patch(color=_STEP_COLOURS[name], label=STEP_HEADINGS[name]) for name in names]
    mean = Line2D([], [], marker="D", ls="", color="black", ms=4.5, label="Mean")
    figure.legend(handles=[*handles, mean], loc="upper center", ncols=7, frameon=False)
    return figure
