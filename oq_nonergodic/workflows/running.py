"""`run` and `report`."""

import json
import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from oq_nonergodic.engine import comparison, jobs, results
from oq_nonergodic.engine.logic_tree import checked_weights
from oq_nonergodic.engine.results import Hazard
from oq_nonergodic.errors import InputError
from oq_nonergodic.io.files import PathLike, as_list, check_output, make_folder, write_text
from oq_nonergodic.report.curves import RETURN_PERIODS

_OUTPUTS = ("report.html", "motions.csv", "curves.csv", "spread.csv", results.POINTER)
log = logging.getLogger(__name__)


def _checked_periods(return_periods: Sequence[float]) -> list[float]:
    if not len(return_periods) or not all(1 <= years <= 1e9 for years in return_periods):
        raise InputError(f"Give return periods from 1 to 1e9 years, not {list(return_periods)}.")
    return sorted(set(return_periods))


def _with_ergodic(hazard: Hazard) -> Hazard:
    if hazard.ergodic is not None or not hazard.tables:
        return hazard
    try:
        rates = comparison.ergodic_rates(hazard.calculations[0])
        if rates.shape != hazard.mean.shape:
            raise InputError("the job now has other sites or levels")
    except InputError as error:
        note = f"There is no ergodic comparison: {str(error).rstrip('.')}."
        log.warning("%s", note)
        return replace(hazard, notes=(*hazard.notes, note))
    return replace(hazard, ergodic=rates)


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
    from oq_nonergodic.report.page import write_page

    names = as_list(calculations)
    shares, years = checked_weights(weights, len(names)), _checked_periods(return_periods)
    parts = [results.read_hazard(name) for name in names]
    hazard = results.combine([_with_ergodic(part) if ergodic else part for part in parts], shares)
    motions = write_page(hazard, make_folder(folder), years).motions
    log.info("Wrote %s", Path(folder, "report.html"))
    return motions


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
    with jobs.early_workers():
        parameters = jobs.read_parameters(job, overrides)
        inputs = comparison.input_checksums(parameters)
        for name in _OUTPUTS:
            check_output(
                Path(folder, name), [Path(parameters["base_path"], path) for path in inputs]
            )
        parameters |= {"exports": "csv", "export_dir": str(make_folder(folder).resolve())}
        datastore = jobs.run_job(parameters, fast, quiet)
    pointer = {"datastore": str(datastore), "inputs": inputs, "overrides": dict(overrides or {})}
    write_text(Path(folder, results.POINTER), json.dumps(pointer, indent=1))
    with results.opened(datastore) as store:
        reason = results.reportable(store)
    if reason and with_report:
        log.warning("The engine's exports are in %s. There is no report: %s.", folder, reason)
    return (
        write_report(folder, folder, return_periods=years) if with_report and not reason else None
    )
