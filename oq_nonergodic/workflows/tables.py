"""`tables`: the entrance to `building`, where files are read and the route is chosen."""

import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from oq_nonergodic import imts as imt_names
from oq_nonergodic.building import routes
from oq_nonergodic.building.options import TableOptions
from oq_nonergodic.building.pipeline import build_table
from oq_nonergodic.building.plan import Plan, RvtInputs, make_plan, rvt_frequencies
from oq_nonergodic.building.response_spectra import fit_psa_residuals
from oq_nonergodic.building.routes import Route
from oq_nonergodic.building.site_terms.reading import numbers_rows_otherwise, read_site_terms
from oq_nonergodic.building.stations import station_sites
from oq_nonergodic.building.unused import check_used, unused_by_model
from oq_nonergodic.engine.gsim import single_station
from oq_nonergodic.engine.gsim.backbone import instantiate, name_of
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.fitted.storage import model_path, parse_model
from oq_nonergodic.io import hdf5, logs
from oq_nonergodic.io.files import PathLike, as_list, check_output, read_bytes
from oq_nonergodic.io.provenance import Provenance, provenance_of
from oq_nonergodic.records.flatfile import FlatfileReader
from oq_nonergodic.records.reading import Reading
from oq_nonergodic.residuals import recordings
from oq_nonergodic.residuals.corrections import Served, residuals_by_backbone
from oq_nonergodic.tables.cautions import cautions, other_backbone
from oq_nonergodic.tables.sites import Sites, make_sites, read_sites
from oq_nonergodic.tables.storage import write_table
from oq_nonergodic.tables.table import Table
from oq_nonergodic.workflows.backbones import (
    checked_backbone,
    defined_averages,
    ergodic_spectrum,
    fitted_periods,
)

log = logging.getLogger(__name__)

SiteRows = Sequence[Sequence[float]] | np.ndarray


def build_tables(
    model: PathLike | Model,
    sites: Sites | PathLike | SiteRows | None,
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
        A model, its file, or the shipped "france", "california" or "new_zealand".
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
        model_file = None if isinstance(model, Model) else model_path(model)
        check_output(output, [model_file, psa_residuals, sites_file, options.site_terms])
    table = make_table(model, sites, imts, options, backbone, shape, psa_residuals, reading)
    if caution := other_backbone(table, table.backbone):
        log.warning("%s", caution)
    if table.anchor and single_station.is_single_station(
        instantiate(table.backbone, table.backbone_files)
    ):
        log.warning("Check %s. %s", name_of(table.backbone), single_station.CONSEQUENCE)
    if output:
        write_table(table, output)
    return table


def make_table(
    model: PathLike | Model,
    sites: Sites | PathLike | SiteRows | None,
    imts: str | Sequence[str],
    options: TableOptions,
    backbone: str | None,
    shape: str | None,
    psa_residuals: PathLike | None = None,
    reading: Reading | None = None,
    served: Served | None = None,
) -> Table:
    """Build a table, and give the warnings that hold whatever backbone its branches name.

    ``served`` has those backbones, if they are known.
    """
    with logs.recorded_warnings() as warnings:
        plan = _plan(model, sites, imts, options, backbone, shape, psa_residuals, reading, served)
        table = build_table(plan)
    for caution in cautions(table, with_backbone=False):
        log.warning("%s", caution)
    return replace(table, about=table.about | {"warnings": warnings})


def _plan(
    model: PathLike | Model,
    sites: Sites | PathLike | SiteRows | None,
    imts: str | Sequence[str],
    options: TableOptions,
    backbone: str | None,
    shape: str | None,
    psa_residuals: PathLike | None,
    reading: Reading | None,
    served: Served | None,
) -> Plan:
    fitted, provenance = _read_model(model)
    places = _sites(sites, fitted, options)
    route = route_of(fitted, imts, backbone, shape, psa_residuals)
    if served is None:  # `convert` has checked the options against all its tables
        check_used(options, shape, [unused_by_model(fitted, route, options)])
    site_terms = None
    if options.site_terms:
        in_order = served is None and _can_be_numbered(sites)
        site_terms = read_site_terms(options.site_terms, places, route, in_order)
    backbone = backbone or fitted.backbone
    gsim = checked_backbone(backbone, route.imts, places.vs30[0])
    rvt = None
    if route.through_rvt:
        reading = reading or Reading()
        rvt = _rvt_inputs(fitted, route.ordinates, backbone, shape, psa_residuals, reading, options)
    residuals = None
    if fitted.kept and not (rvt or options.same_terms):
        residuals = residuals_by_backbone(fitted, backbone, served or Served(), route.own_imts)
    return make_plan(fitted, provenance, gsim, places, route, rvt, options, residuals, site_terms)


def _read_model(model: PathLike | Model) -> tuple[Model, Provenance]:
    if isinstance(model, Model):
        return model, {}
    path = model_path(model)
    data = read_bytes(path, hdf5.MAX_BYTES)
    return parse_model(data, path), provenance_of(path, data)


def _is_for_the_engine(sites: object) -> bool:
    """Tell whether sites are given as a job or a site model."""
    is_file = isinstance(sites, str | os.PathLike)
    return is_file and Path(str(sites)).suffix.lower() in (".ini", ".xml", ".zip")


def _can_be_numbered(sites: object) -> bool:
    """Tell whether the number of a site can mean only its position among those given."""
    if not isinstance(sites, str | os.PathLike):
        return True
    return not (_is_for_the_engine(sites) or numbers_rows_otherwise(sites))


def _sites(sites: Sites | PathLike | SiteRows | None, model: Model, options: TableOptions) -> Sites:
    if sites is None and not options.stations:
        raise InputError("Give the sites, with --site, --sites or --station.")
    if sites is None:
        return make_sites(station_sites(model.network, options.stations), options.stations)
    if isinstance(sites, Sites):
        return make_sites(np.column_stack([sites.lon, sites.lat, sites.vs30]))
    if isinstance(sites, Sequence | np.ndarray) and not isinstance(sites, str):
        return make_sites(sites)
    if not isinstance(sites, str | os.PathLike):  # a data frame's columns may be in any order
        raise InputError(
            f"Give the sites as rows of (lon, lat, vs30) or as a file, not as a "
            f"{type(sites).__name__}. Of a data frame, give frame[['lon', 'lat', 'vs30']].values."
        )
    if _is_for_the_engine(sites):
        from oq_nonergodic.engine.jobs.sites import job_sites

        return make_sites(job_sites(sites))
    return read_sites(sites)


def route_of(
    model: Model,
    imts: str | Sequence[str],
    backbone: str | None,
    shape: str | None,
    psa_residuals: PathLike | None = None,
) -> Route:
    """Return the table's IMTs, and how the model gives each."""
    wanted, has_shape = routes.requested(as_list(imts)), shape is not None
    lacks_backbone = backbone is None and routes.needs_rvt(model, wanted, has_shape)
    backbone = backbone or model.backbone
    averages = defined_averages(
        backbone, [] if lacks_backbone else routes.to_average(model, wanted)
    )
    route = routes.choose_route(model, wanted, averages, has_shape)
    if lacks_backbone:
        raise InputError(
            "Response spectra need a PSA backbone: add, say, --backbone AbrahamsonEtAl2014."
        )
    if psa_residuals and not route.through_rvt:
        raise InputError("--psa-residuals is for PGA and SA from an EAS model. Drop it.")
    if psa_residuals and model.kept:
        raise InputError(
            "--psa-residuals would give too small a sigma, since a model of paths follows its own "
            "records closely. Fit paths to the PSA flatfile itself, or give --sigma."
        )
    if psa_residuals and averages:
        raise InputError(
            f"--psa-residuals fits PGA and SA, not {listing(averages)}. Build a table of its own "
            "for that, with --sigma."
        )
    fitted = [imt for imt in route.imts if imt_names.is_average(imt) and imt not in averages]
    return replace(route, fitted_periods=fitted_periods(model.backbone, backbone, fitted))


def _rvt_inputs(
    model: Model,
    names: list[str],
    backbone: str,
    shape: str | None,
    psa_residuals: PathLike | None,
    reading: Reading,
    options: TableOptions,
) -> RvtInputs:
    spectrum_name = shape or model.backbone
    spectrum, frequencies = ergodic_spectrum(spectrum_name), rvt_frequencies(model, names)
    if not psa_residuals:
        return RvtInputs(frequencies, spectrum, spectrum_name, {}, None)
    chosen = [imt_names.standard(imt) for imt in as_list(reading.imts)]
    if chosen and (others := [imt for imt in names if imt_names.find(imt, chosen) is None]):
        raise InputError(
            f"The reading's imts leave out {listing(others)}, and psa_residuals are fitted at each "
            "of the table's IMTs. Drop them from the reading."
        )
    reader = FlatfileReader(psa_residuals, replace(reading, imts=names))
    flatfile = recordings.residuals(reader, backbone, model.structure.needs)
    recordings.report_dropped(flatfile, None)
    residuals = flatfile.values.set_axis(names, axis=1)
    correlated = not options.independent_frequencies
    fits = fit_psa_residuals(model, spectrum, frequencies, flatfile.records, residuals, correlated)
    return RvtInputs(frequencies, spectrum, spectrum_name, fits, flatfile.provenance)
