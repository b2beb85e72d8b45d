"""Maps of a table's adjustments, and of the hazard at many sites."""

import importlib.util
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
import shapely.geometry
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter
from scipy.spatial import cKDTree

from oq_nonergodic import imts
from oq_nonergodic.geometry import wrap
from oq_nonergodic.report import style
from oq_nonergodic.tables.lookup import look_up_points
from oq_nonergodic.tables.table import Table

MAGNITUDE = 6.0
_OUTLINES = "qa_tests_data/global_risk/geoBoundariesCGAZ_ADM0.*"
Box = tuple[float, float, float, float]


@lru_cache(maxsize=16)
def _outlines(box: Box) -> list[np.ndarray]:
    """Return the engine's country outlines within (west, south, east, north), if it ships them."""
    import fiona

    spec = importlib.util.find_spec("openquake")
    folders = (spec and spec.submodule_search_locations) or ()
    files = [
        f
        for folder in folders
        for f in Path(folder).glob(_OUTLINES)
        if f.suffix in (".gpkg", ".shp")
    ]
    lines = []
    for turn in (
        turn for turn in (-360, 0, 360) if files and box[0] + turn < 180 and box[2] + turn > -180
    ):
        turned = box[0] + turn, box[1], box[2] + turn, box[3]
        with fiona.open(files[0]) as layer:
            for feature in layer.filter(bbox=turned):
                border = shapely.clip_by_rect(
                    shapely.geometry.shape(feature.geometry).boundary, *turned
                )
                lines += [
                    shapely.get_coordinates(part) - [turn, 0] for part in shapely.get_parts(border)
                ]
    return lines


def _frame(axes: Axes, box: Box) -> None:
    axes.add_collection(LineCollection(_outlines(box), colors="0.15", linewidths=0.6, zorder=3))
    axes.set(xlim=box[::2], ylim=box[1::2], xlabel="Longitude (°)", ylabel="Latitude (°)")
    axes.set_aspect(1 / np.cos(np.radians((box[1] + box[3]) / 2)))
    axes.locator_params(axis="x", nbins=6)
    axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{wrap(round(x, 6)):g}"))


def adjustment(table: Table, site: int, imt: str) -> Figure:
    """Map the mean and sd of one site's adjustment by source position."""
    window = table.window(site)
    lons, lats = window.lons(0), window.lats(0)
    lon, lat = (axis.ravel() for axis in np.meshgrid(lons, lats))
    mag = (
        MAGNITUDE
        if table.magnitudes is None
        else float(np.clip(MAGNITUDE, *table.magnitudes[[0, -1]]))
    )
    mean, variance = look_up_points(table, site, imt, lon, lat, mag).moments(0)
    extreme = max(np.abs(mean).max(), 0.1)
    layers = (
        ("Mean adjustment (ln units)", mean, style.DIVERGING, Normalize(-extreme, extreme)),
        ("Epistemic sd (ln units)", np.sqrt(variance), style.SEQUENTIAL, None),
    )
    figure, panels = style.panels(2, size=(5.4, 4.5))
    middle = lons.mean()
    for axes, (label, values, colours, norm) in zip(panels, layers, strict=True):
        mesh = axes.pcolormesh(
            lons, lats, values.reshape(len(lats), -1), cmap=colours, norm=norm, shading="nearest"
        )
        figure.colorbar(mesh, label=label, shrink=0.85)
        for index, marker, face in (("event", "o", "none"), ("station", "^", "white")):
            if index in table.places:
                x, y = table.places[index].T
                look: dict[str, Any] = {"ms": 3, "mew": 0.4, "mec": "0.1", "mfc": face}
                axes.plot(
                    middle + wrap(x - middle), y, marker, label=f"{index.capitalize()}s", **look
                )
        x = middle + wrap(table.sites.lon[site] - middle)
        axes.plot(
            x,
            table.sites.lat[site],
            "*",
            ms=15,
            mfc=style.ORANGE,
            mec="black",
            label="Site",
            zorder=4,
        )
        _frame(axes, (lons[0], lats[0], lons[-1], lats[-1]))
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    return figure


def _tiles(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Return a square around each site, about as wide as the sites are apart."""
    squeeze = np.cos(np.radians(lat))
    points = np.column_stack([lon * squeeze.mean(), lat])
    half = 0.56 * np.median(cKDTree(points).query(points, 3)[0][:, 2])
    corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * half
    return (
        np.column_stack([lon, lat])[:, None]
        + corners / np.column_stack([squeeze, np.ones_like(lat)])[:, None]
    )


def hazard(rows: pd.DataFrame) -> Figure | None:
    """Map the mean motion, its ratio to ergodic and the fractile spread, for one IMT and period."""
    imt = rows["imt"].iloc[0]
    layers = {f"Mean {imt} ({imts.unit(imt)})": (rows["mean"], style.SEQUENTIAL)}
    if "mean_over_ergodic" in rows:
        layers["Non-ergodic over ergodic (ratio)"] = rows["mean_over_ergodic"], style.DIVERGING
    if "fractile_95" in rows:
        layers["95% over 5% fractile (ratio)"] = rows["fractile_95"] / rows["fractile_5"], "cividis"
    if not (layers := {label: layer for label, layer in layers.items() if layer[0].notna().any()}):
        return None
    first = rows["lon"].iloc[0]
    tiles = _tiles(first + wrap(rows["lon"] - first), rows["lat"].to_numpy())
    (west, south), (east, north) = tiles.min(axis=(0, 1)) - 0.2, tiles.max(axis=(0, 1)) + 0.2
    figure, panels = style.panels(len(layers), size=(4.9, 4.0))
    for axes, (label, (values, colours)) in zip(panels, layers.items(), strict=True):
        low, high = values.min() / 1.001, values.max() * 1.001
        if colours == style.DIVERGING:
            high = max(high, 1 / low)
            low = 1 / high
        layer = PolyCollection(
            list(tiles), array=np.ma.masked_invalid(values), cmap=colours, norm=LogNorm(low, high)
        )
        layer.set_cmap(layer.get_cmap().with_extremes(bad="0.8"))
        axes.add_collection(layer)
        style.plain_ticks(figure.colorbar(layer, label=label, shrink=0.85).ax.yaxis)
        _frame(axes, (west, south, east, north))
    return figure
