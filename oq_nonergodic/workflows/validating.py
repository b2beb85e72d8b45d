"""`validate`."""

from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd

from oq_nonergodic import progress
from oq_nonergodic.engine.messages.relay import relayed
from oq_nonergodic.errors import InputError, counted
from oq_nonergodic.fitted.validation import cross_validate, scores
from oq_nonergodic.io import logs
from oq_nonergodic.io.files import PathLike, check_output, write_bytes
from oq_nonergodic.io.sheets import write_csv
from oq_nonergodic.records.reading import Reading
from oq_nonergodic.report import checks, style
from oq_nonergodic.report.fit_page import validation_section, write_fit_page
from oq_nonergodic.workflows import recordings
from oq_nonergodic.workflows.fitting import Specification, fit_records, read_fit_inputs

_PAGE, _PLOTS = "validation.html", "residuals_*.png"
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


def validate(
    flatfile: PathLike,
    backbone: str,
    folder: PathLike | None = None,
    specification: Specification | None = None,
    reading: Reading | None = None,
    *,
    by: str = "event",
    folds: int = 5,
    splits: int = 1,
    seed: int = 42,
    with_page: bool = True,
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
        Of the folds.
    with_page : bool
        Write the page too.

    Returns
    -------
    pandas.DataFrame
        A row for each ``imt`` and ``model``: the ``rmse`` in ln units and ``rmse_log10``, the mean
        log predictive density ``log_score`` (higher is better), and ``coverage_50``,
        ``coverage_90`` and ``coverage_95``: the shares of the records inside those intervals.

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
    specification = specification or Specification()
    if folder:
        names = ("scores.csv", "errors.csv", "dropped.csv", _PAGE, logs.FILE)
        for path in (*(Path(folder, name) for name in names), *Path(folder).glob(_PLOTS)):
            check_output(path, [flatfile, *specification.inputs])
    reading = reading or Reading()
    with logs.kept_in(folder) if folder else nullcontext(), relayed():
        settings, data = read_fit_inputs(flatfile, backbone, specification, reading, spare=2)
        recordings.report_origins(data)
        recordings.report_dropped(data, Path(folder, "dropped.csv") if folder else None)
        generator = np.random.default_rng(seed)
        errors = cross_validate(settings, data.records, data.values, generator, by, folds, splits)
        summary = scores(errors)
        if not folder:
            return summary
        _remove_earlier_figures(Path(folder))
        plots = _write(Path(folder), summary, errors)
        if with_page:
            method = (
                f"Whole {by}s are left out, in {folds} folds and {counted(splits, 'random split')}."
            )
            section = validation_section(summary, plots, method)
            model = fit_records(settings, data)
            with progress.Bar("Writing the page", 1):
                write_fit_page(Path(folder, _PAGE), model, data, section)
    return summary


def _remove_earlier_figures(folder: Path) -> None:
    """Remove the page and the plots of an earlier validation, which would pass for this one's."""
    for path in (folder / _PAGE, *folder.glob(_PLOTS)):
        path.unlink(missing_ok=True)


def _write(folder: Path, summary: pd.DataFrame, errors: pd.DataFrame) -> dict[str, bytes]:
    """Write the scores, the errors and their plots. Returns the plots, by IMT."""
    write_csv(folder / "scores.csv", summary)
    write_csv(folder / "errors.csv", errors[_COLUMNS].rename_axis("line").reset_index())
    plots = {}
    for imt, rows in errors[errors["repeat"] == 1].groupby("imt"):
        plots[imt] = style.png(checks.residuals(rows))
        write_bytes(folder / f"residuals_{style.slug(imt)}.png", plots[imt])
    return plots
