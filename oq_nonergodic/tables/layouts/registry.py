"""The layouts that a file can hold."""

from typing import Any

import h5py

from oq_nonergodic.spectra.converter import Converter
from oq_nonergodic.tables.grid import Grid
from oq_nonergodic.tables.layouts.interface import StoredLayout
from oq_nonergodic.tables.layouts.net import NetGrids
from oq_nonergodic.tables.layouts.parts import TermSamples
from oq_nonergodic.tables.layouts.patches import PatchSamples
from oq_nonergodic.tables.sites import Sites

#: The layouts that a file names in its description, and that `Table.values` holds as objects.
#: A file that names none has the net layout, whose `Table.values` is a plain array.
LAYOUTS: tuple[type[StoredLayout], ...] = (PatchSamples, TermSamples)


def stored_layout(values: Any, grid: Grid, **beside_net_values: Any) -> StoredLayout:
    """Return the layout that the fields of a `Table` hold."""
    return values if type(values) in LAYOUTS else NetGrids(grid, values, **beside_net_values)


def read_layout(
    file: h5py.File,
    description: dict[str, Any],
    grid: Grid,
    sites: Sites,
    converter: Converter | None,
) -> StoredLayout:
    """Read the layout that a file holds."""
    layout = next((one for one in LAYOUTS if description.get(one.NAME)), NetGrids)
    return layout.read(file, description.get(layout.NAME, {}), grid, sites, converter)
