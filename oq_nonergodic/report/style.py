"""What all the figures share: colours that colour-blind readers can tell apart, and saving."""

import io
import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator

#: Okabe and Ito's palette.
BLUE, ORANGE, GREEN, VERMILION, SKY, PURPLE = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#56B4E9",
    "#CC79A7",
)
PALETTE = (BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY)
#: On a logarithmic axis, a distance of less than this in km is drawn here.
NEAREST = 0.1
SEQUENTIAL, DIVERGING = "viridis", "RdBu_r"


def panels(
    count: int, columns: int = 3, size: tuple[float, float] = (4.6, 3.9)
) -> tuple[Figure, list[Axes]]:
    """Return a figure of ``count`` panels, without touching pyplot's global state."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure((size[0] * columns, size[1] * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, position + 1) for position in range(count)]


def plain_panels(count: int) -> tuple[Figure, list[Axes]]:
    """Do as `panels` with fixed margins, which draw much faster. They hold labels and a title."""
    columns, (width, height) = min(3, count), (4.6, 3.9)
    rows, (left, right, bottom, top) = math.ceil(count / columns), (0.9, 0.15, 0.55, 0.3)
    figure, corners = Figure((width * columns, height * rows)), np.ndindex(rows, columns)
    size = (1 - (left + right) / width) / columns, (1 - (bottom + top) / height) / rows
    return figure, [
        figure.add_axes(((x + left / width) / columns, 1 - (y + 1 - bottom / height) / rows, *size))
        for y, x in list(corners)[:count]
    ]


def log_axes(axes: Axes, x: np.ndarray | None = None) -> None:
    """Make both axes logarithmic, with a grid."""
    axes.set(xscale="log", yscale="log")
    if x is not None and x.min() < x.max():
        axes.set_xlim(x.min(), x.max())
    axes.grid(color="0.9")
    axes.set_axisbelow(True)


def plain_ticks(axis: Axis) -> None:
    """Label a logarithmic axis with plain numbers, as many as its span has room for."""
    low, high = axis.get_view_interval()
    steps: tuple[float, ...] = (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 9)
    if high / low > 500:
        steps = (1,)
    elif high / low > 4:
        steps = (1, 2, 5)
    axis.set_major_locator(LogLocator(subs=steps))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(NullLocator())


def slug(imt: str) -> str:
    """Return an IMT as part of a file name."""
    return imt.replace("(", "_").replace(")", "")


def png(figure: Figure) -> bytes:
    """Render a figure. `Figure.savefig` would draw it twice, if it has a layout engine."""
    stream = io.BytesIO()
    figure.set_dpi(110)
    FigureCanvasAgg(figure).print_png(stream, metadata={"Software": None})
    return stream.getvalue()
