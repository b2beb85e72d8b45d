"""`fit`."""

import logging
from collections.abc import Collection
from dataclasses import dataclass, replace

from oq_nonergodic.engine.backbone import name_of
from oq_nonergodic.errors import InputError
from oq_nonergodic.fitted import diagnostics
from oq_nonergodic.fitted.correlation_fit import estimate_correlation
from oq_nonergodic.fitted.fitting import FitSettings, fit_model
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.fitted.storage import model_path, read_model, write_model
from oq_nonergodic.io.files import PathLike, as_list, check_output
from oq_nonergodic.model import french, presets
from oq_nonergodic.model.regions import Regions
from oq_nonergodic.model.terms import SITE_REGION, SOURCE_REGION, Structure
from oq_nonergodic.records.flatfile import Flatfile, FlatfileReader
from oq_nonergodic.records.polygons import read_regions
from oq_nonergodic.records.reading import Reading
from oq_nonergodic.workflows import recordings

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Specification:
    """Which model `fit` and `validate` fit. docs/fitting.md lists each preset's terms.

    Parameters
    ----------
    preset : {"sung", "landwehr", "kotha"}
        The list of terms.
    without : str or collection of str
        Terms to leave out. That holds a coefficient at the backbone's value.
    free : str or collection of str
        Coefficients to fit that the preset holds.
    cell_size : float, optional
        The side of the cells, in degrees. By default 0.2.
    metric : {"km", "degrees"}, optional
        The unit of the correlation lengths. By default km.
    two_step : bool
        Fit the cells after the other terms, as Sung and Abrahamson do.
    hyperparameters : str or path, optional
        A model whose hyperparameters are held. It also supplies the defaults of ``metric``,
        ``cell_size`` and the polygons, and its terms if the preset is the same.
    source_regions, site_regions : str or path, optional
        The polygons of the "kotha" preset, as GeoJSON or a shapefile.

    Examples
    --------
    >>> import oq_nonergodic as nonergodic
    >>> regions = "demo_jobs/kotha/illustrative_regions.geojson"
    >>> kotha = nonergodic.Specification("kotha", source_regions=regions, site_regions=regions)
    >>> flatfile = "demo_jobs/kotha/synthetic_flatfile.csv"
    >>> model = nonergodic.fit(flatfile, "KothaEtAl2020", specification=kotha)
    >>> [term.name for term in model.structure.terms][-4:]
    ['source_region', 'anelastic_region', 'event', 'station']
    """

    preset: str = "sung"
    without: Collection[str] = ()
    free: Collection[str] = ()
    cell_size: float | None = None
    metric: str | None = None
    two_step: bool = False
    hyperparameters: PathLike | None = None
    source_regions: PathLike | None = None
    site_regions: PathLike | None = None

    @property
    def inputs(self) -> list[PathLike | None]:
        """The files that it names, which no output may replace."""
        held = self.hyperparameters and model_path(self.hyperparameters)
        return [held, self.source_regions, self.site_regions]


def _left_out_and_freed(
    specification: Specification, backbone: str, held: Model | None
) -> tuple[set[str], set[str]]:
    """Return the names of the preset's terms to leave out, and of the held ones to fit."""
    left_out, freed = set(as_list(specification.without)), set(as_list(specification.free))
    is_french = specification.preset == "sung" and name_of(backbone) == french.BACKBONE
    if is_french and "anelastic" not in freed:
        left_out.add("anelastic")  # its own coefficient is the cells' prior mean
    if held and held.structure.preset == specification.preset:  # take that model's terms
        freed |= {term.name for term in held.structure.terms}
        in_preset = {term.name for term in presets.PRESETS[specification.preset]}
        left_out |= in_preset - freed
    return left_out, freed


def _regions(specification: Specification) -> dict[str, Regions]:
    files = {SOURCE_REGION: specification.source_regions, SITE_REGION: specification.site_regions}
    return {index: read_regions(path) for index, path in files.items() if path}


def _structure(
    specification: Specification, reader: FlatfileReader, backbone: str, held: Model | None
) -> Structure:
    """Return the specified structure. What is not specified is the held model's, or the default."""
    if held and specification.metric not in (None, held.structure.metric):
        raise InputError(f"The held lengths are in {held.structure.metric}. Drop --metric.")
    defaults = held.structure if held else Structure(specification.preset, terms=())
    left_out, freed = _left_out_and_freed(specification, backbone, held)
    distance = "rjb" if reader.has("rjb") else "rrup"
    structure = presets.structure(
        specification.preset,
        without=left_out,
        free=freed,
        distance=distance,
        metric=specification.metric or defaults.metric,
        cell_size=specification.cell_size or defaults.cell_size,
        regions=_regions(specification) or defaults.regions,
    )
    if any("@" in term.covariate for term in structure.terms):
        used = "Rjb" if distance == "rjb" else "Rrup: there is no Rjb"
        log.info("The distance terms use %s.", used)
    if specification.two_step and not structure.has_cells:
        raise InputError("--two-step needs the cells of the sung preset. Drop the option.")
    return structure


def read_fit_inputs(
    flatfile: PathLike, backbone: str, specification: Specification, reading: Reading
) -> tuple[FitSettings, Flatfile]:
    """Return the settings of a fit, and the flatfile's records with their ln residuals."""
    held = read_model(specification.hyperparameters) if specification.hyperparameters else None
    reader = FlatfileReader(flatfile, reading)
    structure = _structure(specification, reader, backbone, held)
    data = recordings.residuals(reader, backbone, structure.needs)
    fits = {imt: held.fits[held.find(imt)] for imt in data.values} if held else {}
    # The cut belongs to the published prior. The likelihood knows nothing of it, so after
    # estimating the cells' sd, which comes out twice as wide, it would bias medians low.
    fits_anelastic = any(term.name == "anelastic" for term in structure.terms)
    cuts_cells = name_of(backbone) == french.BACKBONE and not fits_anelastic
    return FitSettings(structure, backbone, specification.two_step, fits, cuts_cells), data


def fit(
    flatfile: PathLike,
    backbone: str,
    output: PathLike | None = None,
    specification: Specification | None = None,
    reading: Reading | None = None,
) -> Model:
    """Fit a non-ergodic model to a flatfile, at each of its IMTs.

    Parameters
    ----------
    flatfile : str or path
        A CSV or xlsx file of amplitudes, or of ln residuals.
    backbone : str
        The ergodic GSIM against which the residuals are taken, as written in a logic tree.
    output : str or path, optional
        The HDF5 file to write. MODEL.dropped.csv, beside it, lists any rows that were left out.
    specification : Specification, optional
        Which model. By default, the "sung" preset.
    reading : Reading, optional
        How to read the flatfile.

    Returns
    -------
    Model

    Examples
    --------
    >>> import oq_nonergodic as nonergodic
    >>> flatfile = "demo_jobs/kotha/synthetic_flatfile.csv"
    >>> model = nonergodic.fit(flatfile, "KothaEtAl2020", "model.hdf5")
    >>> print(model.records_at("PGA"), f"records; phi {model.fits['PGA'].phi:.1f}")
    744 records; phi 0.5
    """
    specification, dropped_file = specification or Specification(), None
    if output:
        dropped_file = recordings.dropped_path(output)
        for path in (output, dropped_file):
            check_output(path, [flatfile, *specification.inputs])
    settings, data = read_fit_inputs(flatfile, backbone, specification, reading or Reading())
    recordings.report_dropped(data.dropped, dropped_file)
    model = fit_model(settings, data.records, data.values)
    model = replace(
        model,
        correlation=estimate_correlation(model, data.records, data.values),
        provenance={"flatfiles": [data.provenance]},
    )
    for warning in diagnostics.warnings(model):
        log.warning("%s", warning)
    if output:
        write_model(model, output)
    return model
