"""`fit`, `update` and `predict`."""

import logging
from collections.abc import Collection
from dataclasses import dataclass, replace

import pandas as pd

from oq_nonergodic.engine.backbone import name_of
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.io.files import PathLike, check_output
from oq_nonergodic.io.sheets import write_csv
from oq_nonergodic.model import diagnostics, french, presets
from oq_nonergodic.model.correlation import estimate_correlation
from oq_nonergodic.model.fitting import Method, fit_model, update_model
from oq_nonergodic.model.flatfile import Flatfile, FlatfileReader, Reading
from oq_nonergodic.model.model import Model
from oq_nonergodic.model.network import NEARBY
from oq_nonergodic.model.prediction import check_places, predict_records, with_known_stations
from oq_nonergodic.model.regions import read_regions
from oq_nonergodic.model.storage import model_path, read_model, write_model
from oq_nonergodic.model.terms import EVENT, SITE_REGION, SOURCE_REGION, STATION, Structure
from oq_nonergodic.workflows import recordings

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Specification:
    """Which model to fit.

    ``without`` leaves terms out, and ``free`` releases coefficients that the preset holds.
    ``hyperparameters`` names a model whose hyperparameters are held; it also supplies the
    defaults of ``metric``, ``cell_size`` and the polygons, and its terms if the preset is the same.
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
        held = self.hyperparameters and model_path(self.hyperparameters)
        return [held, self.source_regions, self.site_regions]


def _structure(
    wanted: Specification, reader: FlatfileReader, backbone: str, held: Model | None
) -> Structure:
    without, free = set(wanted.without), set(wanted.free)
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
) -> tuple[Method, Flatfile]:
    """Read what a fit needs."""
    held = read_model(wanted.hyperparameters) if wanted.hyperparameters else None
    reader = FlatfileReader(flatfile, reading)
    structure = _structure(wanted, reader, backbone, held)
    data = recordings.residuals(reader, backbone, structure.needs)
    fits = {imt: held.fits[held.find(imt)] for imt in data.values} if held else {}
    # The cut belongs to the published prior. The likelihood knows nothing of it, so after
    # estimating the cells' sd, which comes out twice as wide, it would bias medians low.
    limits = {}
    if name_of(backbone) == french.BACKBONE and all(t.name != "anelastic" for t in structure.terms):
        limits = {imt: fit.cell_limit for imt, fit in fits.items() if fit.cell_limit is not None}
    return Method(structure, backbone, wanted.two_step, fits, limits), data


def fit(
    flatfile: PathLike,
    backbone: str,
    output: PathLike | None = None,
    specification: Specification | None = None,
    reading: Reading | None = None,
) -> Model:
    """Fit a non-ergodic model to a flatfile's residuals against ``backbone``, and write it."""
    wanted, listed = specification or Specification(), output and recordings.dropped_path(output)
    for path in (output, listed) if output and listed else ():
        check_output(path, [flatfile, *wanted.inputs])
    method, data = prepare(flatfile, backbone, wanted, reading or Reading())
    recordings.report_dropped(data.dropped, listed)
    model = fit_model(method, data.records, data.values)
    model = replace(
        model,
        correlation=estimate_correlation(model, data.records, data.values),
        provenance={"flatfiles": [recordings.describe_flatfile(flatfile, data)]},
    )
    for warning in diagnostics.warnings(model):
        log.warning("%s", warning)
    if output:
        write_model(model, output)
    return model


def _warn_of_nearby_stations(model: Model, records: pd.DataFrame) -> None:
    """Name the new stations that stand close to one of the model's, without taking its term."""
    known = model.network.levels(STATION)
    new = with_known_stations(model, records).drop_duplicates("station_id")
    new = new[~new["station_id"].isin(known)]
    pairs = model.network.stations_near(
        new["station_lon"].to_numpy(), new["station_lat"].to_numpy()
    )
    if len(pairs):
        log.warning(
            "These count as new stations, though they are within %g km of the model's: %s. Give "
            "one the model's name if it is the same.",
            NEARBY,
            listing(f"{new['station_id'].iloc[row]} near {known[level]}" for row, level in pairs),
        )


def update(
    model: PathLike, flatfile: PathLike, output: PathLike, reading: Reading | None = None
) -> pd.DataFrame:
    """Add a flatfile's recordings to a model, and write the result as a new model.

    Returns, by IMT and term, how far the posterior moved and how far its uncertainty fell.
    """
    listed = recordings.dropped_path(output)
    for path in (output, listed):
        check_output(path, [model_path(model), flatfile])
    old = read_model(model)
    reader = FlatfileReader(flatfile, reading or Reading())
    names = {imt: old.find(imt) for imt in reader.measures()}
    data = recordings.residuals(reader, old.backbone, old.structure.needs)
    check_places(old, data.records, EVENT)
    _warn_of_nearby_stations(old, data.records)
    records, values = with_known_stations(old, data.records), data.values.rename(columns=names)
    new = update_model(old, records, values)
    recordings.report_dropped(data.dropped, listed)
    sources = [*old.provenance.get("flatfiles", []), recordings.describe_flatfile(flatfile, data)]
    new = replace(new, provenance=old.provenance | {"flatfiles": sources})
    changes = diagnostics.changes(old, new, records, list(values))
    for warning in diagnostics.extrapolation_warnings(new) + diagnostics.overlap_warnings(new):
        log.warning("%s", warning)
    write_model(new, output)
    return changes


def predict(
    model: PathLike | Model,
    flatfile: PathLike,
    imt: str,
    output: PathLike | None = None,
    reading: Reading | None = None,
) -> pd.DataFrame:
    """Predict every row of a flatfile, in order, in ln units relative to the backbone.

    A row that cannot be predicted keeps its place, with no numbers and the reason in ``note``.
    """
    if output:
        check_output(output, [flatfile, None if isinstance(model, Model) else model_path(model)])
    fitted = model if isinstance(model, Model) else read_model(model)
    imt = fitted.find(imt)
    reader = FlatfileReader(flatfile, reading or Reading())
    data = reader.read(fitted.structure.needs, with_values=False)
    _warn_of_nearby_stations(fitted, data.records)
    rows = data.records[["event_id", "station_id"]].join(predict_records(fitted, data.records, imt))
    rows = rows.reindex(reader.sheet.lines).join(
        data.dropped.set_index("line")["reason"].rename("note")
    )
    for line, reason in rows["note"].dropna().head(10).items():
        log.warning("Line %d has no prediction: %s.", line, reason)
    for warning in diagnostics.overlap_warnings(fitted):
        log.warning("%s", warning)
    if not fitted.records_at(imt):
        log.warning("The model has no data at %s: these are its prior and what it borrows.", imt)
    rows = rows.rename_axis("line").reset_index()
    if output:
        write_csv(output, rows)
    return rows
