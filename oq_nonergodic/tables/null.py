"""The table of `convert --model null`, which changes nothing."""

from collections.abc import Sequence

import numpy as np

from oq_nonergodic.tables.grid import Grid
from oq_nonergodic.tables.origin import NullOrigin
from oq_nonergodic.tables.sigma import BACKBONE, parse_sigma
from oq_nonergodic.tables.sites import Sites, position_numbers
from oq_nonergodic.tables.table import Table


def null_table(
    lon: np.ndarray, lat: np.ndarray, imts: Sequence[str], backbone: str, lookup: str
) -> Table:
    """Return one realization of zeros for the whole globe, with the backbone's own sigma.

    It accepts any Vs30 at the given positions. A job that uses it must give the ergodic hazard.
    """
    _, distinct = np.unique(position_numbers(lon, lat), return_index=True)
    count, names = len(distinct), tuple(imts)
    return Table(
        imts=names,
        sites=Sites(lon[distinct], lat[distinct], np.full(count, np.nan)),
        grid=Grid(np.full(count, -90.0), np.full(count, -45.0), 180.0, 90.0, 2, 2),
        values=np.zeros((len(names), count, 2, 2, 1, 1), dtype=np.float32),
        weights=np.ones(1),
        sigma=parse_sigma(BACKBONE, names),
        backbone=backbone,
        lookup=lookup,
        about=NullOrigin().as_json(),
    )
