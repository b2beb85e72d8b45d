"""`fit`: from a flatfile and a specification to a model, its file and its page."""

import logging
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from oq_nonergodic import notices, progress
from oq_nonergodic.engine.gsim.backbone import name_of
from oq_nonergodic.errors import InputError, SpecificationError, counted, listing
from oq_nonergodic.fitted import diagnostics
from oq_nonergodic.fitted.classes import of_class
from oq_nonergodic.fitted.correlation_fit import estimate_correlation
from oq_nonergodic.fitted.fitting import MIN_EVENTS, MIN_RECORDS, FitSettings, fit_model
from oq_nonergodic.fitted.model import Model, evidence_kind
from oq_nonergodic.fitted.storage import read_model, write_model
from oq_nonergodic.io.files import PathLike, as_list
from oq_nonergodic.model import french, presets
from oq_nonergodic.model.classes import with_classes
from oq_nonergodic.model.network import OWNER, positions
from oq_nonergodic.model.regions import Regions
from oq_nonergodic.model.terms import CONSTANT, NEAR, PATHS, Structure
from oq_nonergodic.python_terms import public
from oq_nonergodic.records.flatfile import Flatfile, FlatfileReader
from oq_nonergodic.records.polygons.regions import read_regions
from oq_nonergodic.records.reading import Reading
from oq_nonergodic.residuals import by_class, recordings
from oq_nonergodic.residuals.by_class import GivenBackbone
from oq_nonergodic.workflows.destinations import DROPPED, PAGE, RECORDS, beside, of_model
from oq_nonergodic.workflows.models.specification import Specification

log = logging.getLogger(__name__)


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


def _regions(
    specification: Specification, held: Structure, left_out: set[str]
) -> dict[str, Regions]:
    """Return the given polygons, and the held model's for the other regional terms."""
    terms = presets.PRESETS.get(specification.preset, ())
    used = {term.index for term in terms if term.name not in left_out}
    given = {index: read_regions(path) for index, path in specification.polygon_files.items()}
    return {index: own for index, own in held.regions.items() if index in used} | given


def _check_regions(specification: Specification, structure: Structure, data: Flatfile) -> None:
    """Refuse polygons that hold no record, and warn where they hold few."""
    for index, path in specification.polygon_files.items():
        if index not in structure.regions:
            continue
        owner, regions = OWNER[index], structure.regions[index]
        lon, lat = positions(data.records.drop_duplicates(f"{owner}_id"), owner)
        inside = (regions.locate(lon, lat) >= 0).sum()
        if not inside:
            swapped = (regions.locate(lat, lon) >= 0).any()
            hint = "They would with longitude and latitude swapped: put longitude first."
            raise InputError(
                f"The polygons of {path} hold no record: none of the {len(lon)} {owner}s is in "
                f"them. {hint if swapped else 'Check their coordinate system and their extent.'}"
            )
        if inside < len(lon) / 2:
            text = f"Only {inside} of {len(lon)} {owner}s lie in the polygons of {path}."
            data.ledger.warn("few-records-in-polygons", text)


def _with_enough_records(data: Flatfile, reading: Reading, spare: int) -> Flatfile:
    """Leave out the IMTs that have too few records to be fitted, unless they were asked for.

    An IMT needs ``spare`` times the least numbers of records and events. If none has so many, those
    that come closest are kept.
    """
    records = data.values.count()
    events = data.values.notna().groupby(data.records["event_id"]).any().sum()
    ample = np.minimum(records / MIN_RECORDS, events / MIN_EVENTS)
    if ample.max() < 1:
        best = records.idxmax()
        recordings.report_dropped(data, None)
        raise SpecificationError(
            f"{data.ledger.path} has too few usable records: at most {records[best]} of "
            f"{counted(events[best], 'event')}, at {best}. Estimating hyperparameters takes at "
            f"least {MIN_RECORDS} of {MIN_EVENTS}. Give more, or give --hyperparameters."
        )
    too_few = data.values.columns[ample < min(spare, ample.max())]
    if reading.imts or too_few.empty:
        return data
    data.ledger.warn(
        "imts-left-out", f"Left out, with too few records or events: {listing(too_few)}."
    )
    return data.with_values(data.values.drop(columns=too_few))


def _structure(
    specification: Specification, reader: FlatfileReader, backbone: str, held: Model | None
) -> Structure:
    """Return the specified structure. What is not specified is the held model's, or the default."""
    if held and specification.metric not in (None, held.structure.metric):
        raise InputError(f"The held lengths are in {held.structure.metric}. Drop --metric.")
    defaults = held.structure if held else Structure(specification.preset, terms=())
    left_out, freed = _left_out_and_freed(specification, backbone, held)
    distance = "rjb" if reader.has("rjb") else "rrup"
    cell_size = specification.cell_size
    structure = presets.structure(
        specification.preset,
        without=left_out,
        free=freed,
        distance=distance,
        metric=specification.metric or defaults.metric,
        cell_size=defaults.cell_size if cell_size is None else cell_size,
        regions=_regions(specification, defaults, left_out),
        sigma_by_magnitude=specification.sigma_by_magnitude or defaults.tapers_phi,
        fade_constants=specification.fade_constants or defaults.fades_constants,
    )
    if held and held.evidence.solver != evidence_kind(structure).solver:
        raise InputError(
            f"The hyperparameters of the {held.structure.preset} preset do not serve "
            f"{specification.preset}. Add --preset {held.structure.preset}."
        )
    if structure.preset != PATHS and any("@" in term.covariate for term in structure.terms):
        used = "Rjb" if distance == "rjb" else "Rrup: there is no Rjb"
        log.info("The distance terms use %s.", used)
    if specification.two_step and structure.tapers:
        raise InputError("--two-step takes a sigma that does not depend on magnitude. Drop it.")
    if specification.two_step and not structure.has_cells:
        raise InputError("--two-step needs the cells of the sung preset. Drop the option.")
    return structure


def check_used(specification: Specification, settings: Collection[FitSettings]) -> None:
    """Refuse an option that none of the models to be fitted has a use for."""
    structures = [one.structure for one in settings]
    if specification.cell_size is not None and not any(one.has_cells for one in structures):
        raise InputError(
            "--cell-size does nothing here: no term has cells. Drop it, or fit the cells of the "
            "sung or the paths preset."
        )
    terms = [term for one in structures for term in one.terms]
    if specification.metric and not any(NEAR in (t.over_events, t.over_stations) for t in terms):
        raise InputError("--metric does nothing here: no term has a correlation length. Drop it.")
    own = [term for one in structures if one.preset == specification.preset for term in one.terms]
    if specification.fade_constants and not any(term.index == CONSTANT for term in own):
        raise InputError(
            "--fade-constants does nothing here: every constant term is left out. Drop it."
        )


def _held_model(
    specification: Specification, classes: Mapping[str, str], backbone: str
) -> Model | None:
    """Return the model whose hyperparameters are held, with the first class's under plain names."""
    if not specification.hyperparameters:
        return None
    held = read_model(specification.hyperparameters)
    if len(classes) > 1 and (lacking := [name for name in classes if name not in held.backbones]):
        raise InputError(
            f"The --hyperparameters model has none of its own for {listing(lacking)} events. Give "
            "one that was fitted with a backbone for each of these classes, or drop the option."
        )
    if not held.backbones:
        return held
    return of_class(held, next(iter(classes), None) or by_class.class_for(held, backbone))


def read_fit_inputs(
    flatfile: PathLike,
    backbone: GivenBackbone,
    specification: Specification,
    reading: Reading,
    spare: int = 1,
) -> tuple[FitSettings, Flatfile]:
    """Return the settings of a fit, and the flatfile's records with their ln residuals.

    An IMT needs ``spare`` times the records of one fit. Cross-validation asks for 2, since each
    fold is fitted to only some of them.
    """
    classes, backbone = by_class.parsed(backbone)
    if len(classes) > 1 and specification.preset != PATHS:
        raise InputError(
            f"The {specification.preset} preset takes one backbone. Only {PATHS} takes one for "
            f"each tectonic class: give --preset {PATHS}, or fit each class by itself."
        )
    held = _held_model(specification, classes, backbone)
    reader = FlatfileReader(flatfile, reading)
    structure = with_classes(_structure(specification, reader, backbone, held), classes)
    if held:
        recordings.leave_out_unknown(reader, held)
    every_quantity = evidence_kind(structure).serves_other_backbones
    if classes:
        data = by_class.residuals(reader, classes, structure.needs, every_quantity)
    else:
        data = recordings.residuals(
            reader, backbone, structure.needs, every_quantity=every_quantity
        )
    data = data if held else _with_enough_records(data, reading, spare)
    _check_regions(specification, structure, data)
    fits = {imt: held.fits[held.find(imt)] for imt in data.values} if held else {}
    # The cut belongs to the published prior. The likelihood knows nothing of it, so after
    # estimating the cells' sd, which comes out twice as wide, it would bias medians low.
    fits_anelastic = any(term.name == "anelastic" for term in structure.terms)
    cuts_cells = name_of(backbone) == french.BACKBONE and not fits_anelastic
    several = classes if structure.classes else {}
    return FitSettings(structure, backbone, specification.two_step, fits, cuts_cells, several), data


def fit_records(settings: FitSettings, data: Flatfile) -> Model:
    """Fit the terms, and their correlation between frequencies."""
    model = fit_model(settings, data.records, data.values)
    files: dict[str, str] = {}
    for backbone in (settings.backbone, *settings.backbones.values()):
        files |= recordings.backbone_checksums(backbone)
    return replace(
        model,
        correlation=estimate_correlation(model, data.records, data.values),
        provenance={"flatfiles": [data.provenance]} | ({"backbone_files": files} if files else {}),
    )


@public
def fit(
    flatfile: PathLike,
    backbone: str | Mapping[str, str],
    output: PathLike | None = None,
    specification: Specification | None = None,
    reading: Reading | None = None,
    *,
    with_page: bool = True,
) -> Model:
    """Fit a non-ergodic model to a flatfile, at each of its IMTs.

    Parameters
    ----------
    flatfile : str or path
        A CSV or xlsx file of amplitudes, or of ln residuals.
    backbone : str, or mapping of str to str
        The ergodic GSIM against which the residuals are taken, as written in a logic tree. The
        "paths" preset also takes one for each tectonic class, by "Crustal", "Interface" or "Slab".
        The classes then share their site terms, and no others.
    output : str or path, optional
        The HDF5 file to write. Beside it, MODEL.records.csv has the records as they were fitted,
        and MODEL.dropped.csv any rows and values that were left out.
    specification : Specification, optional
        Which model. By default, the "sung" preset.
    reading : Reading, optional
        How to read the flatfile.
    with_page : bool
        Also write MODEL.html, which shows the records, the residuals and the terms.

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
    specification, reading = specification or Specification(), reading or Reading()
    if not output:
        model, _ = _read_and_fit(flatfile, backbone, specification, reading, None)
        return model
    suffixes = [DROPPED, RECORDS, *([PAGE] if with_page else [])]
    with of_model(output, [flatfile, *specification.inputs], suffixes).drafted() as draft:
        path = draft / Path(output).name
        dropped_file = beside(path, DROPPED)
        model, data = _read_and_fit(flatfile, backbone, specification, reading, dropped_file)
        write_model(model, path)
        recordings.write_records(data, beside(path, RECORDS))
        if with_page:
            from oq_nonergodic.report.fit_page import write_fit_page  # matplotlib is slow to load

            with progress.Bar("Writing the page", 1):
                write_fit_page(beside(path, PAGE), model, data)
    return model


def _read_and_fit(
    flatfile: PathLike,
    backbone: GivenBackbone,
    specification: Specification,
    reading: Reading,
    dropped_file: Path | None,
) -> tuple[Model, Flatfile]:
    settings, data = read_fit_inputs(flatfile, backbone, specification, reading)
    check_used(specification, [settings])
    recordings.report_dropped(data, dropped_file)
    model = fit_records(settings, data)
    notices.give(*diagnostics.warnings(model))
    return model, data
