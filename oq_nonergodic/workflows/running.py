"""`run` and `report`."""

import json
import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from oq_nonergodic import progress
from oq_nonergodic.engine.jobs.parameters import inputs_of, read_parameters
from oq_nonergodic.engine.jobs.running import run_job
from oq_nonergodic.engine.logic_tree import checked_weights
from oq_nonergodic.engine.messages.capture import captured
from oq_nonergodic.engine.messages.relay import relayed
from oq_nonergodic.engine.results import archive, comparison, datastores
from oq_nonergodic.engine.results.disaggregation.calculation import with_contributions
from oq_nonergodic.engine.results.hazard import TIED, Hazard, combine, uses_own_backbone
from oq_nonergodic.engine.results.locating import POINTER
from oq_nonergodic.engine.results.reading import read_datastore, read_hazard
from oq_nonergodic.engine.results.ruptures import with_ruptures
from oq_nonergodic.errors import InputError
from oq_nonergodic.io import logs
from oq_nonergodic.io.files import PathLike, as_list, check_output, make_folder, write_text
from oq_nonergodic.report import outputs
from oq_nonergodic.report.curves import RETURN_PERIODS, note_on_means, note_on_sampling, summarize
from oq_nonergodic.tables.cautions import cautions

_OUTPUTS = (outputs.PAGE, *outputs.TABLES, archive.FILE, POINTER)
log = logging.getLogger(__name__)


def _checked_periods(return_periods: Sequence[float]) -> list[float]:
    if not len(return_periods) or not all(1 <= years <= 1e9 for years in return_periods):
        raise InputError(f"Give return periods from 1 to 1e9 years, not {list(return_periods)}.")
    return sorted(set(return_periods))


def _with_ergodic(hazard: Hazard) -> tuple[Hazard, list[str]]:
    """Add the ergodic curves if they are missing, or say why that cannot be done."""
    if hazard.ergodic is not None or not hazard.tables:
        return hazard, []
    try:
        return replace(hazard, ergodic=comparison.ergodic_rates(hazard)), []
    except InputError as error:
        return hazard, [f"There is no ergodic comparison: {str(error).rstrip('.')}."]


def _report(
    hazards: Sequence[Hazard], weights: np.ndarray, folder: PathLike, years: Sequence[float]
) -> pd.DataFrame:
    """Write the report, and put its notes on screen too."""
    hazard = combine([one.with_notes(*note_on_means(one, years)) for one in hazards], weights)
    summary = summarize(hazard, years)
    hazard = hazard.with_notes(*note_on_sampling(hazard, summary.motions))
    for shared in hazard.tables:
        texts = cautions(shared.table, uses_own_backbone(hazard, shared.digest))
        hazard = hazard.with_notes(*(f"{shared.name}: {text}" for text in texts))
    for note in hazard.notes:
        log.log(logging.INFO if note == TIED else logging.WARNING, "%s", note)
    with progress.Bar("Writing the report", 2) as bar:
        from oq_nonergodic.report.page import write_page  # matplotlib is slow to load

        bar.advance()
        write_page(hazard, summary, make_folder(folder))
        bar.advance()
    log.debug("Wrote %s", Path(folder, "report.html"))
    return summary.motions


def write_report(
    calculations: PathLike | int | Sequence[PathLike | int],
    folder: PathLike,
    weights: Sequence[float] | None = None,
    return_periods: Sequence[float] = RETURN_PERIODS,
    ergodic: bool = True,
) -> pd.DataFrame:
    """Write the report of finished calculations: report.html, and its PNG and CSV files.

    Parameters
    ----------
    calculations : str, path or int, or a sequence of them
        Each is a results folder, a calculation number or a datastore. Several are alternatives,
        with the same sites and levels.
    folder : str or path
        Where to write.
    weights : sequence of float, optional
        Of several calculations, adding up to 1. By default they are equal.
    return_periods : sequence of float
        In years.
    ergodic : bool
        Whether to run a job again with the backbones, if its calculation lacks the ergodic curves.

    Returns
    -------
    pandas.DataFrame
        The motions, as `run` gives them.

    Examples
    --------
    >>> import oq_nonergodic as nonergodic
    >>> motions = nonergodic.write_report("site1", "report", return_periods=[1000, 10_000])
    >>> motions[["return_period", "fractile_5", "mean", "fractile_95"]].round(3)
       return_period  fractile_5   mean  fractile_95
    0           1000       0.002  0.004        0.008
    1          10000       0.005  0.016        0.029
    """
    names = as_list(calculations)
    checked, years = checked_weights(weights, len(names)), _checked_periods(return_periods)
    outputs.check_free(Path(folder))
    hazards = []
    for name in names:
        hazard = with_ruptures(read_hazard(name))
        hazard, notes = _with_ergodic(hazard) if ergodic else (hazard, [])
        hazards.append(with_contributions(hazard).with_notes(*notes))
    return _report(hazards, checked, folder, years)


def _calculate(
    job: PathLike, folder: PathLike, fast: bool, overrides: Mapping[str, str], quiet: bool
) -> tuple[Path, dict[str, Any]]:
    """Run a job with its exports in a folder, and return its datastore and the folder's pointer."""
    with captured(quiet):
        parameters = read_parameters(job, overrides)
        log.debug("The job is %s, with the overrides %s.", job, dict(overrides))
        inputs = inputs_of(parameters).files
        input_paths = [Path(parameters["base_path"], path) for path in inputs]
        for name in _OUTPUTS:
            check_output(Path(folder, name), input_paths)
        parameters |= {"exports": "csv", "export_dir": str(make_folder(folder).resolve())}
        datastore = run_job(parameters, fast, quiet)
    if Path(folder, POINTER).exists():  # an earlier run's files would pass for this one's
        outputs.remove(Path(folder), {*_OUTPUTS, *outputs.earlier_files(Path(folder))})
    pointer = {"datastore": str(datastore), "inputs": inputs, "overrides": dict(overrides)}
    write_text(Path(folder, POINTER), json.dumps(pointer, indent=1))
    return datastore, pointer


def run(
    job: PathLike,
    folder: PathLike,
    *,
    fast: bool = True,
    return_periods: Sequence[float] = RETURN_PERIODS,
    overrides: Mapping[str, str] | None = None,
    with_report: bool = True,
    quiet: bool = False,
) -> pd.DataFrame | None:
    """Run any job through the engine, export its CSV files, and report on it.

    In a script, call it under ``if __name__ == "__main__"``: the engine starts worker processes.

    Parameters
    ----------
    job : str or path
        A job.ini, or a zip with one.
    folder : str or path
        The results folder. The log goes there too, as oq-nonergodic.log.
    fast : bool
        Take the fast path where it applies. Otherwise, the engine's stock path.
    return_periods : sequence of float
        Of the reported motions, in years.
    overrides : mapping of str to str, optional
        Parameters that replace the job's, written as in job.ini.
    with_report : bool
        Whether to write the report.
    quiet : bool
        Keep the engine's log off the screen. Its warnings about the results are still given.

    Returns
    -------
    pandas.DataFrame or None
        The motions, with a row for each ``site``, ``imt`` and ``return_period``. The columns
        ``ergodic``, ``mean`` and ``fractile_5`` to ``fractile_95`` are in the row's ``unit``, and
        NaN where the job's levels do not reach. docs/report.md explains the others. The result is
        None without a report, as for a job that has no classical hazard curves.

    Examples
    --------
    >>> import oq_nonergodic as nonergodic
    >>> motions = nonergodic.run("job_site1.ini", "results", return_periods=[10_000], quiet=True)
    >>> motions[["imt", "unit", "ergodic", "mean"]].round(3)
          imt unit  ergodic   mean
    0  EAS(5)  g s     0.02  0.016
    """
    years = _checked_periods(return_periods)
    outputs.check_free(Path(folder))
    with logs.kept_in(folder), relayed(quiet):
        with logs.recorded_warnings() as warnings:
            datastore, pointer = _calculate(job, folder, fast, overrides or {}, quiet)
        return _collect(datastore, pointer, warnings, folder, years, with_report)


def _with_warnings(hazard: Hazard, warnings: list[str]) -> Hazard:
    """Add the warnings that a job gave as it ran to those that its datastore tells of."""
    (about,) = hazard.calculations
    known = list(dict.fromkeys([*about["warnings"], *warnings]))
    return replace(hazard, calculations=(about | {"warnings": known, "has_engine_warnings": True},))


def _collect(
    datastore: Path,
    pointer: dict[str, Any],
    warnings: list[str],
    folder: PathLike,
    years: Sequence[float],
    with_report: bool,
) -> pd.DataFrame | None:
    """Archive the curves of a finished job, and report on them if that is wanted and possible."""
    with datastores.opened(datastore) as store:
        reason = datastores.reportable(store)
    if reason:
        if with_report:
            log.warning("The engine's exports are in %s. There is no report: %s.", folder, reason)
        return None
    try:
        hazard = with_ruptures(read_datastore(datastore, pointer))
    except InputError as error:
        if with_report:
            raise
        log.warning("%s holds the engine's exports, but cannot give a report: %s", folder, error)
        return None
    hazard, notes = _with_ergodic(hazard) if with_report else (hazard, [])
    hazard = with_contributions(_with_warnings(hazard, warnings))
    archive.write_archive(hazard, Path(folder))
    return _report([hazard.with_notes(*notes)], np.ones(1), folder, years) if with_report else None
