"""The commands `import-haz45` and `export-haz45`: tables from and to HAZ45's adjustment files."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from oq_nonergodic import imts as names
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.haz45 import adjustments
from oq_nonergodic.haz45.export import export_texts
from oq_nonergodic.io.files import PathLike, as_list, check_output, write_text
from oq_nonergodic.python_terms import public
from oq_nonergodic.tables.origin import ImportedOrigin
from oq_nonergodic.tables.sigma import parse_sigma
from oq_nonergodic.tables.sites import make_sites
from oq_nonergodic.tables.storage import as_table, write_table
from oq_nonergodic.tables.table import BILINEAR, CLOSEST, HYPOCENTRE, Table
from oq_nonergodic.workflows.destinations import of_haz45_files
from oq_nonergodic.workflows.tables.backbones import checked_backbone


@public
def import_haz45(
    files: PathLike | Sequence[PathLike],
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
    """Turn HAZ45's adjustment files of one site and period into a table.

    As in HAZ45, the adjustments are interpolated bilinearly in space and linearly in magnitude, and
    are constant beyond the first and the last magnitude.

    Parameters
    ----------
    files : str or path, or a sequence of them
        One for each magnitude.
    magnitudes : sequence of float
        Their moment magnitudes.
    imt : str
        Their IMT, such as "SA(0.2)" in s or "EAS(5)" in Hz.
    backbone : str
        The GSIM that they adjust, as written in a logic tree.
    sigma : str or float
        In ln units, written as for `TableOptions`.
    output : str or path, optional
        The HDF5 file to write.
    vs30 : float, optional
        The site's, in m/s. Jobs must then use it. By default they may use any.
    shift : float
        In ln units. It is added to every value, like a run file's constants.
    by_position : bool
        Ignore the rows' coordinates, as HAZ45 does.
    lookup : {"closest", "hypocentre"}
        The point of a rupture at which the table is read.

    Returns
    -------
    Table

    Examples
    --------
    >>> import oq_nonergodic as nonergodic
    >>> magnitudes = 5, 6, 7, 8
    >>> files = [f"demo_jobs/verification/points_gr/haz45/adj_M{m}.txt" for m in magnitudes]
    >>> nonergodic.import_haz45(files, magnitudes, "SA(0.25)", "AbrahamsonEtAl2014", "ASK14")
    <Table: SA(0.25) around AbrahamsonEtAl2014; 1 site, 4 realizations>
    """
    files = as_list(files)
    if output:
        check_output(output, files)
    if lookup not in (CLOSEST, HYPOCENTRE):
        raise InputError("--lookup must be closest or hypocentre.")
    one_each = len(files) == len(magnitudes) == len(set(magnitudes))
    if not (one_each and all(0 < mag < 11 for mag in magnitudes)):
        raise InputError(
            f"Give one distinct magnitude for each of the {len(files)} files, not "
            f"{listing(magnitudes)}."
        )
    imt, rising = names.standard(imt), np.argsort(magnitudes)
    table_sigma = parse_sigma(sigma, (imt,))
    by_magnitude = [adjustments.read_adjustments(files[i], by_position) for i in rising]
    sites, grid, values = adjustments.stack(by_magnitude, vs30)
    if vs30 is not None:
        make_sites([[sites.lon[0], sites.lat[0], vs30]])  # which checks its range
    gsim = checked_backbone(backbone, [imt], vs30 or 760.0)
    origin = ImportedOrigin(
        files=tuple(file.provenance for file in by_magnitude),
        sigma=f"given: {sigma}",
        constant_shift={imt: shift} if shift else {},
    )
    table = Table(
        imts=(imt,),
        sites=sites,
        grid=grid,
        values=values + np.float32(shift),
        weights=np.full(values.shape[-1], 1 / values.shape[-1]),
        sigma=table_sigma,
        backbone=gsim.text,
        backbone_files=gsim.files,
        lookup=lookup,
        interpolation=BILINEAR,
        magnitudes=np.array(magnitudes, dtype=float)[rising],
        clamp_magnitudes=True,
        about=origin.as_json(),
    )
    if output:
        write_table(table, output)
    return table


@public
def export_haz45(
    table: Table | PathLike,
    folder: PathLike,
    imt: str | None = None,
    site: int | None = None,
    magnitudes: Sequence[float] | None = None,
) -> list[Path]:
    """Write one site and IMT of a table as HAZ45's four adjustment files.

    Parameters
    ----------
    table : Table, str or path
        A table or its file, of at most 55 by 55 nodes and 100 realizations.
    folder : str or path
        Where to write.
    imt : str, optional
        Needed if the table has several.
    site : int, optional
        Counted from 0. Needed if the table has several.
    magnitudes : sequence of float, optional
        Four rising moment magnitudes. By default the table's own four, or 5, 6, 7 and 8.

    Returns
    -------
    list of pathlib.Path
        The files, which hold ln adjustments.

    Examples
    --------
    >>> import oq_nonergodic as nonergodic
    >>> coarse = nonergodic.TableOptions(spacing=0.2)
    >>> table = nonergodic.build_tables("france", [(5.77, 43.67, 800)], "EAS(5)", options=coarse)
    >>> [path.name for path in nonergodic.export_haz45(table, "haz45")]
    ['adj_M5.txt', 'adj_M6.txt', 'adj_M7.txt', 'adj_M8.txt']
    """
    source = as_table(table)
    if imt is None and len(source.imts) > 1:
        raise InputError(f"HAZ45 takes one period. Choose with --imt from {listing(source.imts)}.")
    if (site is None and len(source.sites) > 1) or not 0 <= (site or 0) < len(source.sites):
        raise InputError(
            f"HAZ45 takes one site. Choose with --site-index from 0 to {len(source.sites) - 1}."
        )
    texts = export_texts(source, site or 0, imt or source.imts[0], magnitudes)
    by_name = {f"adj_M{mag:g}.txt": text for mag, text in texts.items()}
    destination = of_haz45_files(folder, [source.name])
    with destination.drafted(keep=destination.earlier_names()) as draft:
        for name, text in by_name.items():
            write_text(draft / name, text)
    return [Path(folder, name) for name in by_name]
