"""Figures of a flatfile's records, and of the model that was fitted to them."""

import math
from typing import Any

import numpy as np
import pandas as pd
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import Collection, LineCollection, PatchCollection, PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from oq_nonergodic import imts
from oq_nonergodic.geometry import wrap
from oq_nonergodic.model.covariates import ONE, RAY_UNIT
from oq_nonergodic.model.regions import Regions
from oq_nonergodic.model.terms import CELL, CONSTANT, EVENT, Structure, Term
from oq_nonergodic.report import basemap, style

_MOST_RAYS = 6000
#: A map is widened until its height over its width is this.
_TALLEST = 1.1
_SIGMAS = {
    "ergodic": ("Residuals' sd", style.VERMILION),
    "sigma": ("Sigma", style.BLUE),
    "phi": ("Phi", style.GREEN),
    "tau": ("Tau", style.ORANGE),
}


class _MapExtent:
    """The part of the world that holds some records, in longitudes that do not jump at 180°."""

    def __init__(self, records: pd.DataFrame) -> None:
        lon = np.concatenate([records["event_lon"], records["station_lon"]])
        lat = np.concatenate([records["event_lat"], records["station_lat"]])
        around = np.unique(lon % 360)
        gaps = np.diff(around, append=around[0] + 360)
        self.middle = float(wrap(around[gaps.argmax()] + gaps.max() / 2 + 180))
        lon = self.unwrap(lon)
        margin = 0.2 + 0.04 * max(np.ptp(lon), np.ptp(lat))
        south, north = max(lat.min() - margin, -89), min(lat.max() + margin, 89)
        squeeze = np.cos(np.radians((south + north) / 2))
        reach = min(max(np.ptp(lon) / 2 + margin, (north - south) / squeeze / _TALLEST / 2), 180)
        self.box = self.middle - reach, south, self.middle + reach, north
        self.height_over_width = (north - south) / (2 * reach * squeeze)

    def unwrap(self, lon: Any) -> np.ndarray:
        return self.middle + wrap(np.asarray(lon) - self.middle)

    def panel_size(self, width: float) -> tuple[float, float]:
        """Return the size in inches of a map with its colour bar."""
        return width, 0.9 + max(self.height_over_width, 0.3) * (width - 1.6)


def network(records: pd.DataFrame) -> Figure:
    """Map the events, the stations and the rays between them."""
    extent = _MapExtent(records)
    figure, (axes,) = style.panels(1, size=extent.panel_size(8.0))
    events, stations = (
        np.column_stack([extent.unwrap(records[f"{end}_lon"]), records[f"{end}_lat"]])
        for end in ("event", "station")
    )
    rays = np.stack([events, stations], axis=1)[:: math.ceil(len(records) / _MOST_RAYS)]
    faintness = float(np.clip(8 / np.sqrt(len(rays)), 0.1, 0.7))
    axes.add_collection(
        LineCollection(list(rays), colors="0.45", linewidths=0.4, alpha=faintness, zorder=1)
    )
    first = ~records["station_id"].duplicated().to_numpy()
    edges: dict[str, Any] = {"edgecolors": "black", "linewidths": 0.4, "zorder": 4}
    axes.scatter(
        stations[first, 0],
        stations[first, 1],
        s=18,
        c="white",
        marker="^",
        label="Stations",
        **edges,
    )
    first = ~records["event_id"].duplicated().to_numpy()
    mag = records["mag"].to_numpy()[first]
    order = np.argsort(mag)
    sizes = 12 + 14 * (mag - mag.min()) ** 1.5
    lon, lat = events[first][order].T
    dots = axes.scatter(lon, lat, sizes[order], mag[order], cmap="plasma", label="Events", **edges)
    figure.colorbar(dots, label="Magnitude", shrink=0.7)
    basemap.frame(axes, extent.box)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def coverage(records: pd.DataFrame) -> Figure:
    """Draw magnitude against distance, and the stations' Vs30."""
    figure, (left, right) = style.panels(2, size=(5.2, 3.7))
    size = 4 if len(records) < 1000 else 2
    distance = records["rrup"].clip(lower=style.NEAREST)
    left.plot(distance, records["mag"], "o", color=style.BLUE, ms=size, mew=0, alpha=0.6)
    left.set(xscale="log", xlabel="Rupture distance (km)", ylabel="Magnitude")
    vs30 = records.groupby("station_id")["vs30"].mean()
    right.hist(vs30, list(np.geomspace(vs30.min() / 1.1, vs30.max() * 1.1, 21)), color=style.BLUE)
    right.set(xscale="log", xlabel="Vs30 (m/s)", ylabel="Stations")
    right.locator_params(axis="y", integer=True)
    for axes in (left, right):
        style.plain_ticks(axes.xaxis)
    return figure


def by_period(rows: pd.DataFrame) -> Figure | None:
    """Draw the number of records and the sds against period or frequency.

    ``rows`` is indexed by IMT. Of response and Fourier spectra, the one with more IMTs is drawn.
    """
    response = rows[rows.index.map(imts.is_response).to_numpy(dtype=bool)]
    fourier = rows[rows.index.map(imts.unit) == "g s"]
    rows = max(response, fourier, key=len)
    if len(rows) < 2:
        return None
    x = rows.index.map(imts.period if rows is response else imts.frequency)
    rows = rows.set_axis(x).sort_index()
    figure, (left, right) = style.panels(2, size=(5.2, 3.7))
    left.plot(rows["records"], ".-", color=style.BLUE)
    left.locator_params(axis="y", integer=True)
    for name, (label, colour) in _SIGMAS.items():
        right.plot(rows[name], ".-", color=colour, label=label)
    right.legend(fontsize=8, ncols=2)
    label = "Period (s); PGA at 0.01 s" if len(response) >= len(fourier) else "Frequency (Hz)"
    for axes, quantity in ((left, "Records used"), (right, "Standard deviation (ln units)")):
        axes.set(xscale="log", xlabel=label, ylabel=quantity, ylim=(0, 1.15 * axes.get_ylim()[1]))
        axes.grid(color="0.9")
        style.plain_ticks(axes.xaxis)
    return figure


def _patch(polygon: shapely.Geometry, extent: _MapExtent) -> PathPatch:
    """Return a polygon with its holes, shifted by 360° if that brings it onto the map."""
    centre = polygon.centroid.x
    shift = [float(extent.unwrap(centre)) - centre, 0]
    rings = shapely.get_rings(shapely.get_parts(shapely.normalize(polygon)))
    outlines = [Path(shapely.get_coordinates(ring) + shift, closed=True) for ring in rings]
    return PathPatch(Path.make_compound_path(*outlines))


def _polygons(
    regions: Regions, levels: pd.DataFrame, extent: _MapExtent, **look: Any
) -> Collection:
    patches = [_patch(polygon, extent) for polygon in regions.polygons]
    means = levels["mean"].reindex(regions.names, fill_value=0.0)
    return PatchCollection(patches, array=means, edgecolors="0.3", linewidths=0.5, **look)


def _draw_term(
    axes: Axes, structure: Structure, term: Term, levels: pd.DataFrame, extent: _MapExtent
) -> Collection:
    if term.index == CELL:
        levels = levels.assign(mean=RAY_UNIT * levels["mean"])
    extreme = max(levels["mean"].abs().quantile(0.99), 0.01)
    look: dict[str, Any] = {"cmap": style.DIVERGING, "norm": Normalize(-extreme, extreme)}
    if term.index in structure.regions:
        return axes.add_collection(_polygons(structure.regions[term.index], levels, extent, **look))
    centres = np.column_stack([extent.unwrap(levels["lon"]), levels["lat"]])
    if term.index == CELL:
        corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * structure.cell_size / 2
        squares = list(centres[:, None] + corners)
        return axes.add_collection(PolyCollection(squares, array=levels["mean"], **look))
    if term.is_pairwise:  # at the middle of each recorded path
        return axes.scatter(centres[:, 0], centres[:, 1], 8, levels["mean"], zorder=4, **look)
    marker, size = "o" if term.index == EVENT else "^", 40 if len(levels) < 200 else 18
    look |= {"edgecolors": "0.2", "linewidths": 0.3, "zorder": 4}
    return axes.scatter(centres[:, 0], centres[:, 1], size, levels["mean"], marker=marker, **look)


def term_maps(structure: Structure, terms: pd.DataFrame, records: pd.DataFrame) -> Figure | None:
    """Map the posterior mean of each term that varies by place. ``terms`` is `term_means`'s."""
    mapped = [term for term in structure.terms if term.index != CONSTANT]
    mapped = [term for term in mapped if term.repeatable or not term.is_pairwise]
    if not mapped:
        return None
    extent = _MapExtent(records)
    columns = 3 if extent.height_over_width > 0.7 else 2
    figure, panels = style.panels(len(mapped), columns, extent.panel_size(13 / columns))
    for axes, term in zip(panels, mapped, strict=True):
        drawn = _draw_term(axes, structure, term, terms.loc[term.name], extent)
        label = "ln units" if term.covariate == ONE else "Slope"
        label = f"ln units per {RAY_UNIT:g} km" if term.index == CELL else label
        figure.colorbar(drawn, label=label, shrink=0.8, extend="both")
        basemap.frame(axes, extent.box)
        axes.locator_params(axis="x", nbins=4)
        axes.set_title(term.name + ("" if term.repeatable else " (stays in sigma)"), fontsize=10)
    return figure
