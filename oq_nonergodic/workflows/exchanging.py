"""`import-haz45` and `export-haz45`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from oq_nonergodic import imts as names
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.io.files import PathLike, check_output, write_text
from oq_nonergodic.tables import haz45
from oq_nonergodic.tables.sigma import parse_sigma
from oq_nonergodic.tables.sites import make_sites
from oq_nonergodic.tables.storage import read_table, write_table
from oq_nonergodic.tables.table import BILINEAR, CLOSEST, Table
from oq_nonergodic.workflows import recordings
from oq_nonergodic.workflows.tables import checked_backbone


def import_haz45(
    files: Sequence[PathLike],
    magnitudes: Sequence[float],
    imt: str,
    backbone: str,
    sigma: str | float,
    output: PathLike | None = None,
    *,
    vs30: float | None = None,
    shift: float = 0.0,
    by_position: bool = False,
    lookup: str = CLOSEST,
) -> Table:
    """Turn HAZ45 adjustment files, one for each magnitude, into a table.

    ``shift`` is added to every value, like a run file's constants. With ``vs30``, jobs must use it.
    """
    if output:
        check_output(output, files)
    if not (
        len(files) == len(magnitudes) == len(set(magnitudes))
        and all(0 < m < 11 for m in magnitudes)
    ):
        raise InputError(
            f"Give one distinct magnitude for each of the {len(files)} files, not "
            f"{listing(magnitudes)}."
        )
    imts, order = (names.standard(imt),), np.argsort(magnitudes)
    paths, spread = [files[i] for i in order], parse_sigma(sigma, imts)
    sites, grid, values = haz45.stack(
        [haz45.read_adjustments(p, by_position) for p in paths], paths, vs30
    )
    if vs30 is not None:
        make_sites([[sites.lon[0], sites.lat[0], vs30]])
    text, attached = checked_backbone(backbone, imts, vs30 or 760.0)
    about = {
        "imported": [recordings.describe_input(path) for path in paths],
        "sigma": f"given: {sigma}",
    }
    table = Table(
        imts,
        sites,
        grid,
        values + np.float32(shift),
        np.full(values.shape[-1], 1 / values.shape[-1]),
        spread,
        text,
        lookup,
        BILINEAR,
        magnitudes=np.array(magnitudes, dtype=float)[order],
        clamp_magnitudes=True,
        backbone_files=attached,
        about=about | ({"constant_shift": {imts[0]: shift}} if shift else {}),
    )
    if output:
        write_table(table, output)
    return table


def export_haz45(
    table: PathLike,
    folder: PathLike,
    imt: str | None = None,
    site: int | None = None,
    magnitudes: Sequence[float] | None = None,
) -> list[Path]:
    """Write the four HAZ45 adjustment files of one IMT and one site, counted from 0."""
    source = read_table(table)
    if imt is None and len(source.imts) > 1:
        raise InputError(f"HAZ45 takes one period. Choose with --imt from {listing(source.imts)}.")
    if (site is None and len(source.sites) > 1) or not 0 <= (site or 0) < len(source.sites):
        raise InputError(
            f"HAZ45 takes one site. Choose with --site-index from 0 to {len(source.sites) - 1}."
        )
    texts = haz45.export_texts(source, site or 0, imt or source.imts[0], magnitudes)
    paths = {Path(folder, f"adj_M{mag:g}.txt"): text for mag, text in texts.items()}
    for path in paths:
        check_output(path, [table])
    return [write_text(path, text) for path, text in paths.items()]
