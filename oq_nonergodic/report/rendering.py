"""What the pages share: their templates, and figures embedded in them."""

import base64
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from oq_nonergodic import __version__
from oq_nonergodic.io.files import write_bytes
from oq_nonergodic.report import style

_TEMPLATES = Path(__file__).with_name("templates")


@dataclass(frozen=True)
class Picture:
    """A figure on a page. ``name`` is that of its PNG file, or empty if it has none."""

    name: str
    caption: str
    source: str


def embedded(caption: str, png: bytes, name: str = "") -> Picture:
    """Return a picture that the page itself holds."""
    return Picture(name, caption, "data:image/png;base64," + base64.b64encode(png).decode())


def picture(folder: Path, name: str, caption: str, figure: Figure | None) -> list[Picture]:
    """Write a figure, if there is one, as a PNG file, and return it for the page."""
    if figure is None:
        return []
    data = style.png(figure)
    write_bytes(folder / f"{name}.png", data)
    return [embedded(caption, data, name)]


def spread_over(count: int, most: int) -> list[int]:
    """Return at most ``most`` of ``count`` positions, evenly spaced from the first to the last."""
    return sorted({round(x) for x in np.linspace(0, count - 1, min(count, most))})


def three_digits(value: float) -> str:
    """Write a motion to three significant digits, trailing zeros included."""
    return f"{value:#.3g}".rstrip(".")


def render(template: str, **values: Any) -> str:
    """Fill a template. All text is escaped."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_TEMPLATES),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    return environment.get_template(template).render(version=__version__, **values)
