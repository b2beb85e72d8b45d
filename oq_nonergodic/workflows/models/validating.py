"""`validate`, and reading its scores."""

import datetime
import io
import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from oq_nonergodic import progress
from oq_nonergodic.engine.messages.relay import relayed
from oq_nonergodic.errors import InputError, counted
from oq_nonergodic.fitted.cross_validation.folds import (
    FULL,
    cross_validate,
    errors_of_model,
    extrapolate,
    with_station_terms,
)
from oq_nonergodic.fitted.cross_validation.scoring import IN_FIT, SEQUENCE, Validation, score
from oq_nonergodic.fitted.cross_validation.splits import MagnitudeSplit, Split
from oq_nonergodic.fitted.fitting import FitSettings
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.fitted.storage import model_path, read_model
from oq_nonergodic.io import logs
from oq_nonergodic.io.files import PathLike, as_list, read_text, write_bytes
from oq_nonergodic.io.sheets import write_csv
from oq_nonergodic.model.classes import CLASS
from oq_nonergodic.model.sequences import main_shocks
from oq_nonergodic.python_terms import public
from oq_nonergodic.records.flatfile import Flatfile
from oq_nonergodic.records.reading import Reading
from oq_nonergodic.report import misfit_figures, score_figures, style
from oq_nonergodic.report.fit_page import write_fit_page
from oq_nonergodic.report.validation_page import validation_section, write_scored_model_page
from oq_nonergodic.residuals import recordings
from oq_nonergodic.residuals.by_class import GivenBackbone
from oq_nonergodic.workflows.destinations import Inputs, of_validation
from oq_nonergodic.workflows.models import compared_presets, held_out, new_records
from oq_nonergodic.workflows.models.fitting import check_used, fit_records
from oq_nonergodic.workflows.models.specification import Specification

_FOLDS = 5
_BY_SEQUENCE = "Use --by sequence to hold out whole sequences."
_PAGE, _ERRORS, _DROPPED = "validation.html", "errors.csv", "dropped.csv"
#: The names of the plots, with a star for the IMT.
_CLASS_PLOTS, _ERROR_PLOTS = "scores_by_class_*.png", "residuals_*.png"
#: The file of each of a `Validation`'s tables.
_TABLES = {
    "scores": "scores.csv",
    "by_class": "scores_by_class.csv",
    "differences": "differences.csv",
}
_COLUMNS = [
    "imt",
    "model",
    "repeat",
    "fold",
    "event_id",
    "station_id",
    "mag",
    "rrup",
    "vs30",
    "error",
    "sd",
    SEQUENCE,
    IN_FIT,
]
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Folds:
    """What is held out whole, in how many folds, how often, and from which seed."""

    by: str
    count: int
    repeats: int
    seed: int

    def __post_init__(self) -> None:
        if self.by not in ("event", "sequence", "station") or self.repeats < 1 or self.seed < 0:
            raise InputError(
                "Validate by event, by sequence or by station, with at least one split and a seed "
                "of 0 or more."
            )


@dataclass(frozen=True)
class _Trial:
    """The records, their errors, and in words how those came about.

    ``full`` is the model that was scored, or the settings with which it was fitted.
    """

    data: Flatfile
    errors: pd.DataFrame
    method: str
    full: Model | FitSettings


@public
def validate(
    flatfile: PathLike,
    backbone: str | Mapping[str, str] | None,
    folder: PathLike | None = None,
    specification: Specification | None = None,
    reading: Reading | None = None,
    *,
    by: str = "event",
    folds: int = _FOLDS,
    splits: int = 1,
    seed: int = 42,
    with_page: bool = True,
    compare: Sequence[str] = (),
    train_up_to: float | None = None,
    test_from: float | None = None,
    after: str | datetime.date | None = None,
    model: PathLike | Model | None = None,
) -> pd.DataFrame:
    """Cross-validate the backbone alone, a model of station terms, and the full model.

    The hyperparameters are estimated again in each fold, unless the specification holds them.
    For the skill on future earthquakes, use ``by="sequence"`` or ``after``.

    Parameters
    ----------
    flatfile : str or path
        A CSV or xlsx file of amplitudes, or of ln residuals.
    backbone : str, mapping of str to str, or None
        The ergodic GSIM against which the residuals are taken, as written in a logic tree, or one
        for each tectonic class as in `fit`. With ``model``, give None.
    folder : str or path, optional
        Where to write the scores, every held-out error, plots of those, the log, and
        validation.html, which shows them with the records and one fit to them all.
        `read_validation` gives its scores by magnitude and distance, and the models' differences.
    specification : Specification, optional
        Which model. By default, the "sung" preset.
    reading : Reading, optional
        How to read the flatfile.
    by : {"event", "sequence", "station"}
        What is held out whole. A sequence is a main shock with its foreshocks and aftershocks, by
        time and place, or by place alone where the flatfile has no dates.
    folds : int
        The number of folds.
    splits : int
        How often to repeat that with other random folds.
    seed : int
        Of the folds, and of the resamples of sequences.
    with_page : bool
        Write the page too.
    compare : str or sequence of str
        More presets to score on the same records and folds. Of the specification they take only
        ``cell_size``, ``metric`` and the polygons. A row that one cannot use is dropped for all.
    train_up_to, test_from : float, optional
        Instead of folds, fit the events of magnitude ``train_up_to`` and below, and score those of
        ``test_from`` and above. With only one of them, the other side has all the other events.
    after : str or date, optional
        Instead of folds, fit the events before this date, such as "2013-07-01", and score those
        from its start on, in UTC.
    model : Model, str or path, optional
        Instead of fitting, score this model, its file, or a shipped one by name. The flatfile is
        read as by `update`, and the earthquakes that the model already holds are left out.

    Returns
    -------
    pandas.DataFrame
        A row for each ``imt`` and ``model``: the ``rmse`` in ln units and ``rmse_log10``, the mean
        log predictive density ``log_score`` (higher is better), and ``coverage_50``,
        ``coverage_90`` and ``coverage_95``: the shares of the records inside those intervals.
        Then the ``bias``, which is the mean of observed less predicted, the numbers of ``records``
        and ``events``, and 90% intervals from resampling sequences, such as ``rmse_low`` to
        ``rmse_high``. With fewer than 5 ``sequences`` those are NaN, and ``note`` says so.
        The models are "ergodic", "station terms", "full", and each compared preset by its name.
        An existing ``model`` is "full", and has only "ergodic" beside it.

    Examples
    --------
    >>> import oq_nonergodic as nonergodic
    >>> flatfile = "demo_jobs/kotha/synthetic_flatfile.csv"
    >>> no_cells, pga = nonergodic.Specification(without="cells"), nonergodic.Reading(imts="PGA")
    >>> scores = nonergodic.validate(flatfile, "KothaEtAl2020", None, no_cells, pga, folds=3)
    >>> scores[["model", "rmse"]].round(2)
               model  rmse
    0        ergodic  0.98
    1  station terms  0.75
    2           full  0.66
    """
    specification, reading = specification or Specification(), reading or Reading()
    in_folds, presets = _Folds(by, folds, splits, seed), as_list(compare)
    limits = {"train_up_to": train_up_to, "test_from": test_from, "after": after, "model": model}
    held_out.refuse_contradictions(_given(in_folds, specification, presets, limits))
    if backbone is None and model is None:
        raise InputError("Give --backbone to fit models and score them, or --model to score one.")
    is_by_magnitude = train_up_to is not None or test_from is not None
    split = MagnitudeSplit(train_up_to, test_from) if is_by_magnitude else None
    start = None if after is None else held_out.start_of(after)
    specifications = compared_presets.specifications(specification, presets)
    stored = None if model is None or isinstance(model, Model) else model_path(model)
    with _output(folder, [flatfile, stored, *specification.inputs], with_page) as draft, relayed():
        if model is not None:
            trial = _of_model(model, flatfile, backbone, reading, draft)
        else:
            settings, data = compared_presets.read_for_all(
                flatfile, backbone or "", specifications, reading
            )
            check_used(specification, settings.values())
            _report_reading(data, draft)
            if once := split if start is None else held_out.date_split(start, data):
                trial = _of_split(settings, held_out.with_both_sides(data, once, reading), once)
            else:
                trial = _of_folds(settings, data, in_folds)
        validation = score(trial.errors, seed, after is not None or model is not None)
        if draft:
            _write(draft, validation, trial, with_page)
    return validation.scores


def _given(
    folds: _Folds, specification: Specification, compare: list[str], others: dict[str, Any]
) -> list[str]:
    """Return the names of the parameters, and of the specification's fields, that were set."""
    usual = vars(Specification())
    is_set = {
        "by": folds.by != "event",
        "folds": folds.count != _FOLDS,
        "splits": folds.repeats != 1,
        "compare": bool(compare),
        **{name: value is not None for name, value in others.items()},
        **{name: (v or None) != (usual[name] or None) for name, v in vars(specification).items()},
    }
    return [name for name in is_set if is_set[name]]


def _report_reading(data: Flatfile, folder: Path | None) -> None:
    recordings.report_origins(data)
    recordings.report_dropped(data, folder / _DROPPED if folder else None)


def _sequences(data: Flatfile) -> tuple[pd.Series, str]:
    """Return each record's sequence, which is the same at every IMT, and a sentence on them."""
    sequences = main_shocks(data.records)
    log.info("%s", text := held_out.describe_sequences(data.records, sequences))
    return sequences, text


def _of_folds(settings: dict[str, FitSettings], data: Flatfile, folds: _Folds) -> _Trial:
    sequences, formed = _sequences(data)
    errors = cross_validate(
        with_station_terms(settings),
        data.records,
        data.values,
        sequences,
        np.random.default_rng(folds.seed),
        folds.by,
        folds.count,
        folds.repeats,
    )
    if folds.by == "event":
        held_out.warn_of_shared_sequences(data, errors, _BY_SEQUENCE)
    repeats = counted(folds.repeats, "random split")
    method = f"Whole {folds.by}s are left out, in {folds.count} folds and {repeats}. {formed}"
    return _Trial(data, errors, method, settings[FULL])


def _of_split(settings: dict[str, FitSettings], data: Flatfile, split: Split) -> _Trial:
    sequences, formed = _sequences(data)
    errors = extrapolate(with_station_terms(settings), data.records, data.values, sequences, split)
    is_by_magnitude = isinstance(split, MagnitudeSplit)
    remedy = _BY_SEQUENCE if is_by_magnitude else held_out.about_new_sequences(errors)
    held_out.warn_of_shared_sequences(data, errors, remedy)
    fitted, scored = split.names
    method = f"The models are fitted to the events {fitted}, and scored on those {scored}. {formed}"
    return _Trial(data, errors, method, settings[FULL])


def _of_model(
    given: PathLike | Model,
    flatfile: PathLike,
    backbone: GivenBackbone | None,
    reading: Reading,
    folder: Path | None,
) -> _Trial:
    model = given if isinstance(given, Model) else read_model(given)
    new_records.check_backbone(model, backbone)
    data = new_records.read_for_model(model, flatfile, reading)
    data = new_records.without_held_events(model, data)
    _report_reading(data, folder)
    sequences, formed = _sequences(data)
    errors = errors_of_model(model, data.records, data.values, sequences)
    held_out.warn_of_shared_sequences(data, errors, held_out.about_new_sequences(errors))
    name = "The model" if isinstance(given, Model) else f"The model {Path(given).name}"
    method = f"{name}, called {FULL} here, is scored on earthquakes that it does not hold. {formed}"
    return _Trial(data, errors, method, model)


def _write(folder: Path, validation: Validation, trial: _Trial, with_page: bool) -> None:
    _write_tables(folder, validation, trial.errors)
    plots = _write_plots(folder, validation, trial.errors)
    if not with_page:
        return
    section = validation_section(validation, *plots, trial.method)
    if isinstance(trial.full, Model):
        model, write_page = trial.full, write_scored_model_page
    else:
        model, write_page = fit_records(trial.full, trial.data), write_fit_page
    with progress.Bar("Writing the page", 1):
        write_page(folder / _PAGE, model, trial.data, section)


@contextmanager
def _output(folder: PathLike | None, inputs: Inputs, with_page: bool) -> Iterator[Path | None]:
    """Yield the draft of a validation's folder, which also takes the log, or None without one."""
    if not folder:
        yield None
        return
    destination = of_validation(folder, inputs)
    destination.check(*_TABLES.values(), _ERRORS, _DROPPED, *([_PAGE] if with_page else []))
    with logs.kept_in(folder), destination.drafted() as draft:
        yield draft


def _write_tables(folder: Path, validation: Validation, errors: pd.DataFrame) -> None:
    """Write the scores and the errors."""
    for table, name in _TABLES.items():
        write_csv(folder / name, getattr(validation, table))
    write_csv(folder / _ERRORS, errors.filter([*_COLUMNS, CLASS]).rename_axis("line").reset_index())


def _write_plots(
    folder: Path, validation: Validation, errors: pd.DataFrame
) -> tuple[dict[str, bytes], dict[str, bytes]]:
    """Write the plots of the scores by class and of the errors, and return both by IMT."""
    class_plots, error_plots = {}, {}
    for imt, rows in errors[errors["repeat"] == 1].groupby("imt"):
        class_plots[imt] = style.png(score_figures.scores_by_class(validation, imt))
        error_plots[imt] = style.png(misfit_figures.residuals(rows))
        write_bytes(folder / _CLASS_PLOTS.replace("*", style.slug(imt)), class_plots[imt])
        write_bytes(folder / _ERROR_PLOTS.replace("*", style.slug(imt)), error_plots[imt])
    return class_plots, error_plots


def _read_table(path: Path) -> pd.DataFrame:
    remedy = "Give the folder of a validation, or run `validate` again."
    if not path.is_file():
        raise InputError(f"{path} does not exist. {remedy}")
    try:
        table = pd.read_csv(io.StringIO(read_text(path)), dtype={"note": str})
    except (pd.errors.ParserError, pd.errors.EmptyDataError):
        table = pd.DataFrame()
    if not {"imt", "model", "rmse_low", "note"} <= set(table):
        raise InputError(f"{path} is not a table of scores with their intervals. {remedy}")
    return table.fillna({"note": ""})


@public
def read_validation(folder: PathLike) -> Validation:
    """Read the scores that `validate` wrote: overall, by class, and as differences of models.

    Parameters
    ----------
    folder : str or path
        The folder of a validation.

    Returns
    -------
    Validation

    Examples
    --------
    >>> import oq_nonergodic as nonergodic
    >>> flatfile = "demo_jobs/kotha/synthetic_flatfile.csv"
    >>> pga = nonergodic.Reading(imts="PGA")
    >>> _ = nonergodic.validate(flatfile, "KothaEtAl2020", "large", reading=pga, test_from=5)
    >>> by_class = nonergodic.read_validation("large").by_class
    >>> list(by_class.query("by == 'magnitude' and model == 'full'")["subset"])
    ['M 5 to 6', 'M 6 and above']
    """
    return Validation(**{table: _read_table(Path(folder, name)) for table, name in _TABLES.items()})
