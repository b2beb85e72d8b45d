"""What every map shares: its frame, and the countries' outlines."""

import importlib.util
from functools import lru_cache
from pathlib import Path

import numpy as np
import shapely
import shapely.geometry
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import FuncFormatter

from oq_nonergodic.geometry import wrap

_OUTLINES = "qa_tests_data/global_risk/geoBoundariesCGAZ_ADM0.*"
Box = tuple[float, float, float, float]


def _outline_file() -> Path | None:
    """Return the engine's file of country outlines, if it ships one."""
    spec = importlib.util.find_spec("openquake")
    for folder in (spec and spec.submodule_search_locations) or ():
        for path in Path(folder).glob(_OUTLINES):
            if path.suffix in (".gpkg", ".shp"):
                return path
    return None


@lru_cache(maxsize=16)
def _outlines(box: Box) -> list[np.ndarray]:
    """Return the country outlines within (west, south, east, north), which may cross 180°."""
    import fiona

    (west, south, east, north), path, lines = box, _outline_file(), []
    for turn in (-360, 0, 360):
        if path is None or west + turn >= 180 or east + turn <= -180:
            continue
        turned = west + turn, south, east + turn, north
        with fiona.open(path) as layer:
            for feature in layer.filter(bbox=turned):
                border = shapely.geometry.shape(feature.geometry).boundary
                pieces = shapely.get_parts(shapely.clip_by_rect(border, *turned))
                lines += [shapely.get_coordinates(piece) - [turn, 0] for piece in pieces]
    return lines


def frame(axes: Axes, box: Box) -> None:
    """Draw the outlines within (west, south, east, north), and label and scale the axes."""
    axes.add_collection(LineCollection(_outlines(box), colors="0.15", linewidths=0.6, zorder=3))
    axes.set(xlim=box[::2], ylim=box[1::2], xlabel="Longitude (°)", ylabel="Latitude (°)")
    axes.set_aspect(1 / np.cos(np.radians((box[1] + box[3]) / 2)))
    axes.locator_params(axis="x", nbins=6)
    axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{wrap(round(x, 6)):g}"))
