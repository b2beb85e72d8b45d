"""`run` and `report`."""

import json
import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from oq_nonergodic.engine import archive, comparison, datastores, jobs, results
from oq_nonergodic.engine.hazard import TIED, Hazard, combine
from oq_nonergodic.engine.logic_tree import checked_weights
from oq_nonergodic.engine.ruptures import with_ruptures
from oq_nonergodic.errors import InputError
from oq_nonergodic.io.files import PathLike, as_list, check_output, make_folder, write_text
from oq_nonergodic.report.curves import RETURN_PERIODS, note_on_means
from oq_nonergodic.tables.description import cautions

_OUTPUTS = ("report.html", "motions.csv", "curves.csv", "spread.csv", archive.FILE, results.POINTER)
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
    parts: Sequence[Hazard], shares: np.ndarray, folder: PathLike, years: Sequence[float]
) -> pd.DataFrame:
    """Write the report, and put its notes on screen too."""
    from oq_nonergodic.report.page import write_page

    hazard = combine([part.with_notes(*note_on_means(part, years)) for part in parts], shares)
    for shared in hazard.tables:
        hazard = hazard.with_notes(*(f"{shared.name}: {text}" for text in cautions(shared.table)))
    for note in hazard.notes:
        log.log(logging.INFO if note == TIED else logging.WARNING, "%s", note)
    motions = write_page(hazard, make_folder(folder), years).motions
    log.info("Wrote %s", Path(folder, "report.html"))
    return motions


def write_report(
    calculations: PathLike | int | Sequence[PathLike | int],
    folder: PathLike,
    weights: Sequence[float] | None = None,
    return_periods: Sequence[float] = RETURN_PERIODS,
    ergodic: bool = True,
) -> pd.DataFrame:
    """Write report.html, PNG and CSV files for calculations, and return the motions.

    A calculation is a run's output folder, a calculation number or a datastore. Several are
    alternatives, with ``weights``. If one lacks its ergodic curves, its job is run again with
    the backbone, unless ``ergodic`` is off.
    """
    names = as_list(calculations)
    shares, years = checked_weights(weights, len(names)), _checked_periods(return_periods)
    parts = []
    for name in names:
        hazard = with_ruptures(results.read_hazard(name))
        hazard, notes = _with_ergodic(hazard) if ergodic else (hazard, [])
        parts.append(hazard.with_notes(*notes))
    return _report(parts, shares, folder, years)


def _calculate(
    job: PathLike, folder: PathLike, fast: bool, overrides: Mapping[str, str], quiet: bool
) -> tuple[Path, dict[str, Any]]:
    """Run a job with its exports in a folder, and return its datastore and the folder's pointer."""
    with jobs.early_workers():
        parameters = jobs.read_parameters(job, overrides)
        inputs = jobs.inputs_of(parameters).files
        for name in _OUTPUTS:
            check_output(
                Path(folder, name), [Path(parameters["base_path"], path) for path in inputs]
            )
        parameters |= {"exports": "csv", "export_dir": str(make_folder(folder).resolve())}
        datastore = jobs.run_job(parameters, fast, quiet)
    if Path(folder, results.POINTER).exists():  # an earlier run's files would pass for this one's
        for name in _OUTPUTS:
            Path(folder, name).unlink(missing_ok=True)
    pointer = {"datastore": str(datastore), "inputs": inputs, "overrides": dict(overrides)}
    write_text(Path(folder, results.POINTER), json.dumps(pointer, indent=1))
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
    """Run any job through the engine, export its CSV files to ``folder``, and report on it.

    ``overrides`` replaces parameters of the job. Returns the motions, or None for a job
    without classical hazard curves. Call it under ``if __name__ == "__main__"`` in a script.
    """
    years = _checked_periods(return_periods)
    datastore, pointer = _calculate(job, folder, fast, overrides or {}, quiet)
    with datastores.opened(datastore) as store:
        reason = datastores.reportable(store)
    if reason:
        if with_report:
            log.warning("The engine's exports are in %s. There is no report: %s.", folder, reason)
        return None
    try:
        hazard = with_ruptures(results.read_datastore(datastore, pointer))
    except InputError as error:
        if with_report:
            raise
        log.warning("%s holds the engine's exports, but cannot give a report: %s", folder, error)
        return None
    hazard, notes = _with_ergodic(hazard) if with_report else (hazard, [])
    archive.write_archive(hazard, Path(folder))
    return _report([hazard.with_notes(*notes)], np.ones(1), folder, years) if with_report else None
