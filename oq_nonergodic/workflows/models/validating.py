"""`validate`, and reading its scores."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from oq_nonergodic import progress
from oq_nonergodic.engine.messages.relay import relayed
from oq_nonergodic.errors import InputError, counted, listing
from oq_nonergodic.fitted.cross_validation.folds import (
    FULL,
    MagnitudeSplit,
    cross_validate,
    extrapolate,
    with_station_terms,
)
from oq_nonergodic.fitted.cross_validation.scoring import Validation, score
from oq_nonergodic.io import logs
from oq_nonergodic.io.files import PathLike, as_list, read_text, write_bytes
from oq_nonergodic.io.sheets import write_csv
from oq_nonergodic.python_terms import public
from oq_nonergodic.records.flatfile import Flatfile
from oq_nonergodic.records.reading import Reading
from oq_nonergodic.report import misfit_figures, score_figures, style
from oq_nonergodic.report.fit_page import write_fit_page
from oq_nonergodic.report.validation_page import validation_section
from oq_nonergodic.residuals import recordings
from oq_nonergodic.workflows.destinations import Inputs, of_validation
from oq_nonergodic.workflows.models import compared_presets
from oq_nonergodic.workflows.models.fitting import check_used, fit_records
from oq_nonergodic.workflows.models.specification import Specification

_FOLDS = 5
NO_FOLDS = (
    "--train-up-to and --test-from split the events once, by magnitude. "
    "Drop --by, --folds and --splits."
)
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
]


@public
def validate(
    flatfile: PathLike,
    backbone: str,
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
) -> pd.DataFrame:
    """Cross-validate the backbone alone, a model of station terms, and the full model.

    The hyperparameters are estimated again in each fold, unless the specification holds them.

    Parameters
    ----------
    flatfile : str or path
        A CSV or xlsx file of amplitudes, or of ln residuals.
    backbone : str
        The ergodic GSIM against which the residuals are taken, as written in a logic tree.
    folder : str or path, optional
        Where to write the scores, every held-out error, plots of those, the log, and
        validation.html, which shows them with the records and one fit to them all.
        `read_validation` gives its scores by magnitude and distance, and the models' differences.
    specification : Specification, optional
        Which model. By default, the "sung" preset.
    reading : Reading, optional
        How to read the flatfile.
    by : {"event", "station"}
        What is held out whole.
    folds : int
        The number of folds.
    splits : int
        How often to repeat that with other random folds.
    seed : int
        Of the folds, and of the resamples of events.
    with_page : bool
        Write the page too.
    compare : str or sequence of str
        More presets to score on the same records and folds. Of the specification they take only
        ``cell_size``, ``metric`` and the polygons. A row that one cannot use is dropped for all.
    train_up_to, test_from : float, optional
        Instead of folds, fit the events of magnitude ``train_up_to`` and below, and score those of
        ``test_from`` and above. With only one of them, the other side has all the other events.

    Returns
    -------
    pandas.DataFrame
        A row for each ``imt`` and ``model``: the ``rmse`` in ln units and ``rmse_log10``, the mean
        log predictive density ``log_score`` (higher is better), and ``coverage_50``,
        ``coverage_90`` and ``coverage_95``: the shares of the records inside those intervals.
        Then the ``bias``, which is the mean of observed less predicted, the numbers of ``records``
        and ``events``, and 90% intervals from resampling events, such as ``rmse_low`` to
        ``rmse_high``. With fewer than 5 events those are NaN, and ``note`` says so.
        The models are "ergodic", "station terms", "full", and each compared preset by its name.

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
    if by not in ("event", "station") or splits < 1 or seed < 0:
        raise InputError(
            "Validate by event or by station, with at least one split and a seed of 0 or more."
        )
    split = _magnitude_split(train_up_to, test_from, (by, folds, splits) != ("event", _FOLDS, 1))
    specification, reading = specification or Specification(), reading or Reading()
    specifications = compared_presets.specifications(specification, as_list(compare))
    with _output(folder, [flatfile, *specification.inputs], with_page) as draft, relayed():
        settings, data = compared_presets.read_for_all(flatfile, backbone, specifications, reading)
        check_used(specification, settings.values())
        recordings.report_origins(data)
        recordings.report_dropped(data, draft / _DROPPED if draft else None)
        models = with_station_terms(settings)
        if split:
            data = _with_both_sides(data, split, reading)
            errors = extrapolate(models, data.records, data.values, split)
        else:
            generator = np.random.default_rng(seed)
            errors = cross_validate(models, data.records, data.values, generator, by, folds, splits)
        validation = score(errors, seed)
        if not draft:
            return validation.scores
        _write_tables(draft, validation, errors)
        plots = _write_plots(draft, validation, errors)
        if with_page:
            section = validation_section(validation, *plots, _method(split, by, folds, splits))
            model = fit_records(settings[FULL], data)
            with progress.Bar("Writing the page", 1):
                write_fit_page(draft / _PAGE, model, data, section)
    return validation.scores


def _magnitude_split(
    train_up_to: float | None, test_from: float | None, asks_for_folds: bool
) -> MagnitudeSplit | None:
    if train_up_to is None and test_from is None:
        return None
    if asks_for_folds:
        raise InputError(NO_FOLDS)
    return MagnitudeSplit(train_up_to, test_from)


def _with_both_sides(data: Flatfile, split: MagnitudeSplit, reading: Reading) -> Flatfile:
    """Leave out the IMTs that have too few records to train on, or to test on.

    That is an error if the user named the IMTs, or if none would be left.
    """
    shortages = {imt: split.shortage(data.records, data.values[imt]) for imt in data.values}
    short = [imt for imt, shortage in shortages.items() if shortage]
    if not short:
        return data
    if reading.imts or len(short) == len(shortages):
        raise InputError(f"{data.ledger.path}: {shortages[short[0]]}")
    text = f"Left out, with too few records to train or to test on: {listing(short)}."
    data.ledger.warn("imts-left-out", text)
    return data.with_values(data.values.drop(columns=short))


def _method(split: MagnitudeSplit | None, by: str, folds: int, splits: int) -> str:
    """Say which records were left out."""
    if split:
        small, large = split.names
        return f"The models are fitted to the events of {small}, and scored on those of {large}."
    return f"Whole {by}s are left out, in {folds} folds and {counted(splits, 'random split')}."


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
    write_csv(folder / _ERRORS, errors[_COLUMNS].rename_axis("line").reset_index())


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
