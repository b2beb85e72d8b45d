"""`tables` and `logic-tree`."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from oq_nonergodic import imts as names
from oq_nonergodic.engine import backbone as backbones
from oq_nonergodic.engine import logic_tree as trees
from oq_nonergodic.engine.logic_tree import checked_weights
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.geometry import cartesian
from oq_nonergodic.io.files import PathLike, as_list, check_output, write_text
from oq_nonergodic.model import french
from oq_nonergodic.model.flatfile import FlatfileReader, Reading
from oq_nonergodic.model.model import Model
from oq_nonergodic.model.storage import model_path, read_model
from oq_nonergodic.spectra import aleatory
from oq_nonergodic.spectra.converter import Shape
from oq_nonergodic.tables import response
from oq_nonergodic.tables.building import build_table
from oq_nonergodic.tables.description import cautions
from oq_nonergodic.tables.options import TableOptions
from oq_nonergodic.tables.sites import Sites, make_sites, read_sites
from oq_nonergodic.tables.stations import station_sites
from oq_nonergodic.tables.storage import read_table, write_table
from oq_nonergodic.tables.table import CLOSEST_POINT_SITES, HYPOCENTRE, Table
from oq_nonergodic.workflows import recordings

_SHAPE_ALIASES = {"BA18": "BaylessAbrahamson2018"}
log = logging.getLogger(__name__)


def checked_backbone(text: str, imts: Sequence[str], vs30: float) -> tuple[str, dict[str, bytes]]:
    """Return a backbone's text and files, having seen it predict the IMTs."""
    if text == french.BACKBONE and all(names.family(imt) == "EAS" for imt in imts):
        for imt in imts:  # no need to wait for the engine
            french.neighbours(names.frequency(imt))
        return text, {}
    text, files = backbones.embed(text)
    gsim = backbones.instantiate(text, files)
    backbones.check_imts(gsim, imts)
    if hasattr(gsim, "weights"):
        log.warning(
            "The table adjusts the averaged median of %s. In a tree of its own, the engine "
            "averages that GSIM's probabilities instead, which gives other curves.",
            type(gsim).__name__,
        )
    scenario = backbones.scenarios(gsim, np.array([6.0]), np.array([30.0]), np.array([vs30]))
    if not {"geology", "ec8", "ec8_p18", "siteclass"} & backbones.requirements(gsim):
        backbones.ln_medians(gsim, scenario, imts)
    return text, files


def spectral_shape(model: Model, borrowed: str | None = None) -> Shape:
    """Return the ergodic EAS model that the adjustments ride on: the model's own, or another."""
    text = _SHAPE_ALIASES.get(borrowed.upper(), borrowed) if borrowed else model.backbone
    if text == french.BACKBONE:

        def french_shape(
            frequencies: np.ndarray, mag: np.ndarray, rrup: np.ndarray, vs30: np.ndarray
        ) -> np.ndarray:
            ztor = backbones.typical_ztor(mag, rrup)
            return np.array([french.ln_median(f, mag, rrup, vs30, ztor) for f in frequencies])

        return french_shape
    try:
        gsim = backbones.instantiate(text)
        backbones.check_imts(gsim, ["EAS(1)"])
    except InputError:
        raise InputError(
            f"Response spectra need an ergodic Fourier spectrum, and the engine has no EAS model "
            f"{text!r}. Borrow one with --spectral-shape BA18."
        ) from None
    return lambda frequencies, mag, rrup, vs30: backbones.ln_medians(
        gsim, backbones.scenarios(gsim, mag, rrup, vs30), [f"EAS({f:g})" for f in frequencies]
    )


def _sites(
    sites: Sites | PathLike | Sequence[Sequence[float]] | None, model: Model, options: TableOptions
) -> Sites:
    if sites is None and not options.stations:
        raise InputError("Give the sites, with --site, --sites or --station.")
    if sites is None:
        return make_sites(station_sites(model.network, options.stations), options.stations)
    if isinstance(sites, Sites):
        return sites
    if isinstance(sites, Sequence | np.ndarray) and not isinstance(sites, str):
        return make_sites(sites)
    if Path(sites).suffix.lower() in (".ini", ".xml"):
        from oq_nonergodic.engine.jobs import job_sites

        return make_sites(job_sites(sites))
    return read_sites(sites)


def _with_published_sigma(options: TableOptions, backbone: str) -> TableOptions:
    if str(options.sigma).lower() != "published":
        return options
    if backbones.name_of(backbone) not in aleatory.PUBLISHED:
        raise InputError(
            f"Sigma is published only for {listing(aleatory.PUBLISHED)}. Choose another --sigma."
        )
    return replace(options, sigma=aleatory.PUBLISHED[backbones.name_of(backbone)])


def _advise(table: Table, options: TableOptions) -> None:
    for caution in cautions(table):
        log.warning("%s", caution)
    if table.lookup == HYPOCENTRE and options.lookup is None:
        log.warning(
            "The engine supplies closest points for up to %d sites, so this table is read at "
            "the hypocentre.",
            CLOSEST_POINT_SITES,
        )
    if bare := [imt for imt, basis in table.about["data"].items() if basis["support"] < 0.5]:
        log.warning("Resting mostly on the prior, not on data: %s.", listing(bare))
    if (
        table.backbone == french.BACKBONE
        and min(map(names.frequency, table.imts)) < french.PROVISIONAL_BELOW
    ):
        log.warning("The French model is provisional below 1 Hz.")
    if (
        len(table.places["station"])
        and table.sites.tree.query(cartesian(*table.places["station"].T))[0].min() > 500
    ):
        log.warning("Every site is more than 500 km from the model's stations. Is longitude first?")
    reach = max(
        (source["rrup"][1] for source in table.about["model"].get("flatfiles", ())), default=np.inf
    )
    if options.max_distance > 1.5 * reach:
        log.warning(
            "The model's records reach %.0f km: its path terms are extrapolated beyond.", reach
        )


def build_tables(
    model: PathLike | Model,
    sites: Sites | PathLike | Sequence[Sequence[float]] | None,
    imts: Sequence[str],
    output: PathLike | None = None,
    options: TableOptions | None = None,
    *,
    backbone: str | None = None,
    shape: str | None = None,
    psa_residuals: PathLike | None = None,
    reading: Reading | None = None,
) -> Table:
    """Build a table from a model ("france", "california" or a file), and write it.

    ``sites`` holds rows of (lon, lat, vs30), or names a sites file, a site model or a job.ini.
    None puts a site on each of the options' ``stations``.
    PGA and SA from an EAS model go through random vibration theory, around ``backbone``. Then
    ``shape`` borrows an ergodic EAS model, and the flatfile ``psa_residuals``, read as
    ``reading`` says, gives a constant shift and sigma.
    """
    file = None if isinstance(model, Model) else model_path(model)
    if output:
        check_output(
            output, [file, psa_residuals, sites if isinstance(sites, str | Path) else None]
        )
    fitted, options = (
        model if isinstance(model, Model) else read_model(model),
        options or TableOptions(),
    )
    places = _sites(sites, fitted, options)
    wanted = list(dict.fromkeys(map(names.standard, as_list(imts))))
    if not wanted:
        raise InputError("Give at least one --imt.")
    has_response = any(map(names.is_response, fitted.fits))
    converted = all(map(names.is_response, wanted)) and (not has_response or shape is not None)
    if converted and backbone is None:
        raise InputError(
            "Response spectra need a PSA backbone: add, say, --backbone AbrahamsonEtAl2014."
        )
    if not converted and (shape or psa_residuals):
        raise InputError(
            "--spectral-shape and --psa-residuals are for PGA and SA from an EAS model."
        )
    if not converted:
        if any(map(names.is_response, wanted)) and not has_response:
            raise InputError(
                "A table has one backbone: build one table for EAS and another for PGA and SA."
            )
        wanted = [fitted.find(imt) for imt in wanted]
    text, files = checked_backbone(backbone or fitted.backbone, wanted, places.vs30[0])
    options = _with_published_sigma(options, text)
    about: dict[str, object] = {}
    if converted:
        spectrum, effects = spectral_shape(fitted, shape), None
        about["spectral_shape"] = shape or fitted.backbone
        if psa_residuals:
            reader = FlatfileReader(psa_residuals, replace(reading or Reading(), imts=wanted))
            data = recordings.residuals(reader, backbone or text, fitted.structure.needs)
            recordings.report_dropped(data.dropped, None)
            effects = response.fit_residuals(
                fitted, spectrum, data.records, data.values.set_axis(wanted, axis=1)
            )
            about["psa_residuals"] = recordings.describe_flatfile(psa_residuals, data)
        table = response.build_response_table(fitted, places, wanted, options, spectrum, effects)
    else:
        if backbone and backbone != fitted.backbone:
            log.warning(
                "The terms were fitted against %s, and now adjust %s.", fitted.backbone, text
            )
        table = build_table(fitted, places, wanted, options)
    about["model"] = table.about["model"] | (recordings.describe_input(file) if file else {})
    table = replace(table, backbone=text, backbone_files=files, about=table.about | about)
    _advise(table, options)
    if output:
        write_table(table, output)
    return table


def logic_tree(
    table: PathLike | Sequence[PathLike],
    output: PathLike,
    regions: Sequence[str] = (),
    marginal: bool = False,
    weights: Sequence[float] | None = None,
    mixture: bool = False,
) -> Path:
    """Write a logic tree of a table's branches, the same in every tectonic region.

    Several tables share the branch set by ``weights``, equally by default. ``mixture`` gives
    every branch HAZ45's equal mixture of 0.8 and 1.2 times sigma.
    """
    paths = as_list(table)
    check_output(output, paths)
    branches = []
    for path, share in zip(paths, checked_weights(weights, len(paths)), strict=True):
        own = read_table(path).weights.tolist()
        branches += [
            (t + trees.MIXTURE * mixture, share * w)
            for t, w in trees.table_branches(path, output, None if marginal else own)
        ]
    regions = list(dict.fromkeys(regions)) or [trees.DEFAULT_REGION]
    text = trees.logic_tree_xml(dict.fromkeys(regions, branches))
    if len(regions) > 1 and len(branches) > 1:
        log.warning(
            "Plain `oq` combines the %d regions independently: %s paths, in which the site has "
            "different site terms at once. Its mean is right and its fractiles are wrong. "
            "`oq-nonergodic run` and `report` match the realizations.",
            len(regions),
            f"{len(branches) ** len(regions):,}",
        )
    return write_text(output, text)
