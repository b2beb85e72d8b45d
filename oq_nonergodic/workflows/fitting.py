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


def _structure(
    wanted: Specification, reader: FlatfileReader, backbone: str, held: Model | None
) -> Structure:
    without, free = set(as_list(wanted.without)), set(as_list(wanted.free))
    if wanted.preset == "sung" and name_of(backbone) == french.BACKBONE:
        without |= {"anelastic"} - free  # its own coefficient is the cells' prior mean
    if held and held.structure.preset == wanted.preset:
        present = {term.name for term in held.structure.terms}
        without |= {term.name for term in presets.PRESETS[wanted.preset]} - present - free
        free |= present
    if held and wanted.metric not in (None, held.structure.metric):
        raise InputError(f"The held lengths are in {held.structure.metric}. Drop --metric.")
    files = {SOURCE_REGION: wanted.source_regions, SITE_REGION: wanted.site_regions}
    regions = {index: read_regions(path) for index, path in files.items() if path}
    distance = "rjb" if reader.has("rjb") else "rrup"
    structure = presets.structure(
        wanted.preset,
        without=without,
        free=free,
        distance=distance,
        metric=wanted.metric or (held.structure.metric if held else "km"),
        cell_size=wanted.cell_size or (held.structure.cell_size if held else 0.2),
        regions=regions or (held.structure.regions if held else {}),
    )
    if any("@" in term.covariate for term in structure.terms):
        log.info(
            "The distance terms use %s.", "Rjb" if distance == "rjb" else "Rrup: there is no Rjb"
        )
    if wanted.two_step and not structure.has_cells:
        raise InputError("--two-step needs the cells of the sung preset. Drop the option.")
    return structure


def prepare(
    flatfile: PathLike, backbone: str, wanted: Specification, reading: Reading
) -> tuple[FitSettings, Flatfile]:
    """Read what a fit needs."""
    held = read_model(wanted.hyperparameters) if wanted.hyperparameters else None
    reader = FlatfileReader(flatfile, reading)
    structure = _structure(wanted, reader, backbone, held)
    data = recordings.residuals(reader, backbone, structure.needs)
    fits = {imt: held.fits[held.find(imt)] for imt in data.values} if held else {}
    # The cut belongs to the published prior. The likelihood knows nothing of it, so after
    # estimating the cells' sd, which comes out twice as wide, it would bias medians low.
    fits_anelastic = any(term.name == "anelastic" for term in structure.terms)
    cuts_cells = name_of(backbone) == french.BACKBONE and not fits_anelastic
    return FitSettings(structure, backbone, wanted.two_step, fits, cuts_cells), data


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
    wanted, listed = specification or Specification(), None
    if output:
        listed = recordings.dropped_path(output)
        for path in (output, listed):
            check_output(path, [flatfile, *wanted.inputs])
    settings, data = prepare(flatfile, backbone, wanted, reading or Reading())
    recordings.report_dropped(data.dropped, listed)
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
