"""`refit`: a model of the "paths" preset, fitted again from the records that it holds."""

import logging
from dataclasses import replace
from pathlib import Path

from oq_nonergodic import notices
from oq_nonergodic.errors import InputError, counted
from oq_nonergodic.fitted import diagnostics
from oq_nonergodic.fitted.correlation_fit import estimate_correlation
from oq_nonergodic.fitted.fitting import MIN_EVENTS, MIN_RECORDS, FitSettings, fit_model
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.fitted.storage import model_path, read_model, write_model
from oq_nonergodic.io.files import PathLike
from oq_nonergodic.model import presets
from oq_nonergodic.model.classes import with_classes
from oq_nonergodic.model.terms import PATHS, Structure
from oq_nonergodic.python_terms import public
from oq_nonergodic.workflows.destinations import of_model

#: The terms that the preset had before its constants faded. If a model of that time lacks one of
#: these, its author left it out. Any other term that it lacks is new.
_TERMS_BEFORE_FADING = {
    *("intercept", "anelastic", "vs30_slope", "magnitude", "spreading"),
    *("source", "source_spreading", "site", "site_spreading", "station"),
    *("path", "local_path", "station_path", "cells"),
    *("event", "within_event", "local_within_event"),
}
log = logging.getLogger(__name__)


def _todays_structure(model: Model) -> Structure:
    """Return the preset as it is now, with a stored model's own choices."""
    stored, offered = model.structure, {term.name for term in presets.PRESETS[PATHS]}
    if diagnostics.has_old_hyperparameters(model):
        offered &= _TERMS_BEFORE_FADING
    left_out = offered - {term.name for term in stored.terms}
    structure = presets.structure(
        PATHS, without=left_out, metric=stored.metric, cell_size=stored.cell_size
    )
    return with_classes(structure, model.backbones)


def _check_enough(model: Model) -> None:
    """Refuse a model that has so few records that it must have held its hyperparameters."""
    for imt in model.fits:
        records, events = model.records_at(imt), len(model.events_at(imt))
        if records < MIN_RECORDS or events < MIN_EVENTS:
            raise InputError(
                f"The model has {counted(records, 'record')} of {counted(events, 'event')} at "
                f"{imt}, and estimating hyperparameters takes at least {MIN_RECORDS} of "
                f"{MIN_EVENTS}. Fit its flatfile again, holding those of another model."
            )


def _refitted(stored: Model) -> Model:
    if stored.kept is None:
        raise InputError(
            f"This model of the {stored.structure.preset} preset does not hold its records, so it "
            f"cannot be refitted. Only one of the {PATHS} preset does. Fit its flatfile again."
        )
    _check_enough(stored)
    records, residuals = stored.kept.records, stored.kept.residuals
    settings = FitSettings(_todays_structure(stored), stored.backbone, backbones=stored.backbones)
    model = fit_model(settings, records, residuals)
    correlation = estimate_correlation(model, records, residuals)
    model = replace(model, correlation=correlation, provenance=stored.provenance)
    notices.give(*diagnostics.warnings(model))
    return model


@public
def refit(model: PathLike | Model, output: PathLike | None = None) -> Model:
    """Fit a model of the "paths" preset again, with today's terms, from the records that it holds.

    The backbone, the IMTs, the metric, the size of the cells and the credit stay, and terms that
    were left out stay out. The hyperparameters and the correlations between periods are estimated
    anew, even if the first fit held them. The result is that of `fit` on the same records.

    Parameters
    ----------
    model : Model, str or path
        A model, its file, or a shipped one's name. It is not changed.
    output : str or path, optional
        The HDF5 file of the new model.

    Returns
    -------
    Model

    Examples
    --------
    >>> import oq_nonergodic as nonergodic
    >>> flatfile = "demo_jobs/kotha/synthetic_flatfile.csv"
    >>> paths, pga = nonergodic.Specification("paths"), nonergodic.Reading(imts="PGA")
    >>> _ = nonergodic.fit(flatfile, "KothaEtAl2020", "stored.hdf5", paths, pga, with_page=False)
    >>> nonergodic.refit("stored.hdf5", "refitted.hdf5").records_at("PGA")
    744
    """
    inputs = [] if isinstance(model, Model) else [model_path(model)]
    destination = of_model(output, inputs, []) if output else None
    new = _refitted(model if isinstance(model, Model) else read_model(model))
    if output and destination:
        with destination.drafted() as draft:
            write_model(new, draft / Path(output).name)
        log.info("%s holds all the records themselves. Share it only as you would those.", output)
    return new
