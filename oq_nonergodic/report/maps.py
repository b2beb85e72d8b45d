"""Maps of a table's adjustments, and of the hazard at many sites."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from oq_nonergodic import imts
from oq_nonergodic.geometry import wrap
from oq_nonergodic.report import basemap, style, tiles
from oq_nonergodic.tables.lookup import look_up_points
from oq_nonergodic.tables.table import Table

#: A hazard map needs so many sites. It is at most so many tiles wide, with this margin in degrees.
_FEWEST_SITES, _MOST_TILES, _MARGIN = 3, 150, 0.2


def _mark_places(axes: Axes, table: Table, site: int, middle: float) -> None:
    """Mark the model's events and stations, and the site, at longitudes around ``middle``."""
    for index, marker, face in (("event", "o", "none"), ("station", "^", "white")):
        if index in table.places:
            lon, lat = table.places[index].T
            look: dict[str, Any] = {"ms": 3, "mew": 0.4, "mec": "0.1", "mfc": face}
            label = f"{index.capitalize()}s"
            axes.plot(middle + wrap(lon - middle), lat, marker, label=label, **look)
    lon, lat = middle + wrap(table.sites.lon[site] - middle), table.sites.lat[site]
    axes.plot(lon, lat, "*", ms=15, mfc=style.ORANGE, mec="black", label="Site", zorder=4)


def adjustment(table: Table, site: int, imt: str) -> Figure:
    """Map the mean and sd of one site's adjustment by source position."""
    window = table.window(site)
    lons, lats = window.lons(0), window.lats(0)
    lon, lat = np.meshgrid(lons, lats)
    lookup = look_up_points(table, site, imt, lon.ravel(), lat.ravel(), table.typical_magnitude)
    mean, variance = lookup.moments(0)
    extreme = max(np.abs(mean).max(), 0.1)
    layers = (
        ("Mean adjustment (ln units)", mean, style.DIVERGING, Normalize(-extreme, extreme)),
        ("Epistemic sd (ln units)", np.sqrt(variance), style.SEQUENTIAL, None),
    )
    figure, panels = style.panels(2, size=(5.4, 4.5))
    for axes, (label, values, colours, norm) in zip(panels, layers, strict=True):
        mesh = axes.pcolormesh(
            lons, lats, values.reshape(lon.shape), cmap=colours, norm=norm, shading="nearest"
        )
        figure.colorbar(mesh, label=label, shrink=0.85)
        _mark_places(axes, table, site, lons.mean())
        basemap.frame(axes, (lons[0], lats[0], lons[-1], lats[-1]))
    handles, labels = panels[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)
    return figure


def _tiles(lon: np.ndarray, lat: np.ndarray) -> list[np.ndarray]:
    """Return the sites' tiles, wide enough to be seen where sites stand alone."""
    lon = tiles.unbroken(lon)
    map_width = max(np.ptp(lon) * np.cos(np.radians(lat)).mean(), np.ptp(lat)) + 2 * _MARGIN
    return tiles.tiles(lon, lat, map_width / _MOST_TILES)


def hazard(rows: pd.DataFrame) -> Figure | None:
    """Map the mean motion, its ratio to ergodic and the fractile spread, for one IMT and period."""
    if len(rows) < _FEWEST_SITES:
        return None
    imt = rows["imt"].iloc[0]
    layers = {f"Mean {imts.with_unit(imt)}": (rows["mean"], style.SEQUENTIAL)}
    if "mean_over_ergodic" in rows:
        layers["Non-ergodic over ergodic (ratio)"] = rows["mean_over_ergodic"], style.DIVERGING
    if "fractile_95" in rows:
        layers["95% over 5% fractile (ratio)"] = rows["fractile_95"] / rows["fractile_5"], "cividis"
    if not (layers := {label: layer for label, layer in layers.items() if layer[0].notna().any()}):
        return None
    outlines = _tiles(rows["lon"].to_numpy(), rows["lat"].to_numpy())
    west, south = np.vstack(outlines).min(axis=0) - _MARGIN
    east, north = np.vstack(outlines).max(axis=0) + _MARGIN
    figure, panels = style.panels(len(layers), size=(4.9, 4.0))
    for axes, (label, (values, colours)) in zip(panels, layers.items(), strict=True):
        low, high = values.min() / 1.001, values.max() * 1.001
        if colours == style.DIVERGING:
            high = max(high, 1 / low)
            low = 1 / high
        # Smoothed edges would let the background through between two tiles.
        layer = PolyCollection(outlines, cmap=colours, norm=LogNorm(low, high), antialiased=False)
        layer.set_array(np.ma.masked_invalid(values))
        layer.set_cmap(layer.get_cmap().with_extremes(bad="0.8"))
        axes.add_collection(layer)
        style.plain_ticks(figure.colorbar(layer, label=label, shrink=0.85).ax.yaxis)
        basemap.frame(axes, (west, south, east, north))
    return figure
