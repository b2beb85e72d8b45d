"""`tables`: from a request to its table."""

import os
from collections.abc import Sequence

from oq_nonergodic import notices
from oq_nonergodic.building.request.options import TableOptions
from oq_nonergodic.building.request.table_request import GivenSites, TableRequest
from oq_nonergodic.engine.gsim import single_station
from oq_nonergodic.engine.gsim.backbone import instantiate, name_of
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.io.files import PathLike, as_list, check_output
from oq_nonergodic.python_terms import public
from oq_nonergodic.records.reading import Reading
from oq_nonergodic.tables.storage import write_table
from oq_nonergodic.tables.table import Table
from oq_nonergodic.tables.text.cautions import other_backbone
from oq_nonergodic.workflows.tables.drafting import Drafts
from oq_nonergodic.workflows.tables.regions import model_files


@public
def build_tables(
    model: PathLike | Model,
    sites: GivenSites,
    imts: str | Sequence[str],
    output: PathLike | None = None,
    options: TableOptions | None = None,
    *,
    backbone: str | None = None,
    shape: str | None = None,
    psa_residuals: PathLike | None = None,
    reading: Reading | None = None,
) -> Table:
    """Build the adjustment table of some sites and IMTs from a model.

    PGA and SA from a model of EAS go through random vibration theory. A model of PGA and SA serves
    the periods between its own. Both give AvgSA, over the periods that the backbone averages.

    Parameters
    ----------
    model : Model, str or path
        A model, its file, or the shipped "france", "california" or "new_zealand". "site" gives a
        site term alone, which needs a ``backbone``.
    sites : sequence of (float, float, float), Sites, str, path or None
        Rows of longitude and latitude in degrees and Vs30 in m/s; or a CSV or xlsx file of those,
        a site model, or a job.ini, which may be zipped. None puts a site on each of the options'
        ``stations``.
    imts : str or sequence of str
        Such as "EAS(5)" in Hz, "SA(0.2)" in s, "PGA", "AvgSA" or "AvgSA(0.5)".
    output : str or path, optional
        The HDF5 file to write.
    options : TableOptions, optional
        The draws, the grid, the site-specific term and sigma.
    backbone : str, optional
        The GSIM to adjust, as written in a logic tree. By default the model's own, if the
        engine has it. Response spectra from EAS need one.
    shape : str, optional
        For response spectra from EAS: an ergodic EAS model, such as "BA18", to take the place of
        the model's own backbone.
    psa_residuals : str or path, optional
        For response spectra from EAS: a flatfile to which to fit a constant shift and sigma.
    reading : Reading, optional
        How to read ``psa_residuals``. Without those it is refused.

    Returns
    -------
    Table

    Examples
    --------
    >>> import oq_nonergodic as nonergodic
    >>> site = 5.7664, 43.6748, 2100
    >>> nonergodic.build_tables("france", [site], ["EAS(1)", "EAS(5)"], "fourier.hdf5")
    <Table: EAS(1), EAS(5) around SungAbrahamson2020; 1 site, 100 realizations>
    >>> near = nonergodic.TableOptions(max_distance=50, sigma=0.55)
    >>> nonergodic.build_tables("france", [site], "PGA", options=near, backbone="BooreEtAl2014")
    <Table: PGA around BooreEtAl2014; 1 site, 100 realizations>
    """
    options = options or TableOptions()
    if not psa_residuals and (flags := (reading or Reading()).flags):
        raise InputError(
            f"Without --psa-residuals there is no flatfile for {listing(flags)} to act on. Give "
            "one, or drop the options for reading it."
        )
    if output:
        sites_file = sites if isinstance(sites, str | os.PathLike) else None
        own_files = psa_residuals, sites_file, options.site_terms, options.sigma_file
        check_output(output, [*model_files(model), *own_files])
    request = TableRequest(
        model, sites, as_list(imts), options, backbone, shape, psa_residuals, reading
    )
    (table,) = Drafts.of([request]).finish()
    if caution := other_backbone(table, table.backbone):
        notices.give(caution)
    if table.layout.divides_sigma and single_station.is_single_station(
        instantiate(table.backbone, table.backbone_files)
    ):
        notices.warn(
            "single-station-backbone",
            f"Check {name_of(table.backbone)}. {single_station.CONSEQUENCE}",
        )
    if output:
        write_table(table, output)
    return table
