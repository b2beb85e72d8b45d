"""`run` and `report`."""

import gc
import json
import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from oq_nonergodic import listeners, notices, progress
from oq_nonergodic.engine.datastore import datastores, limits
from oq_nonergodic.engine.datastore.calculation import (
    Calculation,
    DatastoreCalculation,
    without_disaggregation,
)
from oq_nonergodic.engine.datastore.reading import POINTER, open_alternatives, read_hazard
from oq_nonergodic.engine.datastore.ruptures import backbone_of
from oq_nonergodic.engine.jobs.parameters import inputs_of, is_parameter, read_parameters
from oq_nonergodic.engine.jobs.running import run_job
from oq_nonergodic.engine.messages.capture import captured
from oq_nonergodic.engine.messages.relay import relayed
from oq_nonergodic.engine.trees.writing import MAX_BRANCHES, checked_weights
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.hazard import archive
from oq_nonergodic.hazard.curves import RETURN_PERIODS
from oq_nonergodic.hazard.result import (
    Hazard,
    check_combinable,
)
from oq_nonergodic.hazard.study import study_of, summarize_alternatives
from oq_nonergodic.io import logs
from oq_nonergodic.io.files import PathLike, as_list, is_among, write_text
from oq_nonergodic.io.folders import Destination
from oq_nonergodic.notices import Notice
from oq_nonergodic.python_terms import public
from oq_nonergodic.report import outputs
from oq_nonergodic.workflows import destinations
from oq_nonergodic.workflows.tables.budgets import budget_of

#: The engine's calculation modes that compute hazard curves from sources.
_MODES_WITH_CURVES = (
    "classical",
    "classical_bcr",
    "classical_damage",
    "classical_risk",
    "disaggregation",
)
_NO_REPORT = "With --no-report, the job runs and leaves the engine's exports."
log = logging.getLogger(__name__)


def _checked_periods(return_periods: Sequence[float]) -> list[float]:
    if not len(return_periods) or not all(1 <= years <= 1e9 for years in return_periods):
        raise InputError(f"Give return periods from 1 to 1e9 years, not {list(return_periods)}.")
    return sorted(set(return_periods))


def _report(
    hazards: Sequence[Hazard], weights: np.ndarray, folder: Path, years: Sequence[float]
) -> pd.DataFrame:
    """Write the report, and put its notes on screen too."""
    hazard, summary = summarize_alternatives(hazards, weights, years, MAX_BRANCHES)
    notices.give(*hazard.notes)
    with progress.Bar("Writing the report", 2) as bar:
        from oq_nonergodic.report.page import write_page  # matplotlib is slow to load

        bar.advance()
        budgets = {
            one.digest: budget_of(one.table) for one in hazard.tables if not one.table.is_null
        }
        write_page(study_of(hazard, summary, backbone_of), budgets, folder)
        bar.advance()
    log.debug("Wrote %s", folder / outputs.PAGE)
    return summary.motions


@public
def write_report(
    calculations: PathLike | int | Sequence[PathLike | int],
    folder: PathLike,
    weights: Sequence[float] | None = None,
    return_periods: Sequence[float] = RETURN_PERIODS,
    ergodic: bool = True,
    disaggregation: bool = True,
) -> pd.DataFrame:
    """Write the report of finished calculations: report.html, and its PNG and CSV files.

    Parameters
    ----------
    calculations : str, path or int, or a sequence of them
        Each is a folder of `run` or of this function, a calculation number or a datastore. Several
        are alternatives, with the same sites and levels.
    folder : str or path
        Where to write. It also gets the curves, for `read_hazard`. The folder of a run takes only
        that run's report.
    weights : sequence of float, optional
        Of several calculations, adding up to 1. By default they are equal.
    return_periods : sequence of float
        In years.
    ergodic : bool
        Whether to run a job again with the backbones, if its calculation lacks the ergodic curves.
    disaggregation : bool
        Whether to give the disaggregation, the steps to the mean and what the result rests on.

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
    destination = destinations.of_results(folder, map(str, names))
    destination.check(*outputs.COMMON)
    alternatives, shares = _open_all(names, checked, disaggregation)
    hazards: Sequence[Hazard] = [one.curves for one in alternatives]
    has_curves = _holds_already(destination, names, hazards)
    archives = [] if has_curves else [archive.FILE, *archive.archive_names(len(hazards))]
    figures = outputs.figures_in(destination.folder, len(hazards[0].sites), hazards[0].imts)
    destination.check(*archives, *figures)
    others = [name for name in destination.earlier_names() if not outputs.is_of_a_report(name)]
    with destination.drafted(keep=others if has_curves else ()) as draft:
        hazards, notes = zip(*(one.completed(ergodic) for one in alternatives), strict=True)
        del alternatives  # they hold all of their ruptures
        if not has_curves:
            archive.write_archives(hazards, shares, draft)
        noted = [hazard.with_notes(*own) for hazard, own in zip(hazards, notes, strict=True)]
        if not disaggregation:  # a results folder may hold the sums, which its copy keeps
            noted = [without_disaggregation(hazard) for hazard in noted]
        return _report(noted, shares, draft, years)


def _open_all(
    names: Sequence[Any], weights: np.ndarray, disaggregation: bool
) -> tuple[list[Calculation], np.ndarray]:
    """Open the calculations of a report, with their weights, and refuse any that it cannot join."""
    calculations, shares = [], []
    for name, weight in zip(names, weights, strict=True):
        alternatives, own_weights = open_alternatives(name, disaggregation)
        calculations += alternatives
        shares += list(weight * own_weights)
        hazards = [one.curves for one in calculations]
        check_combinable(hazards)
        paths, first = sum(len(hazard.weights) for hazard in hazards), hazards[0]
        limits.check_size(listing(names), len(first.sites), paths, first.levels.size)
    return calculations, np.array(shares)


def _holds_already(
    destination: Destination, names: Sequence[Any], hazards: Sequence[Hazard]
) -> bool:
    """Tell whether the folder of a report already holds the curves that it is about.

    A folder with other curves is refused if it is one of the report's inputs, or that of a run.
    """
    folder = destination.folder
    is_source = is_among(folder, map(str, names))
    if is_source and len(names) == 1:
        return True
    if not (is_source or destinations.holds_a_run(destination)):
        return False
    with suppress(InputError):  # as from a run without curves
        if len(hazards) == 1 and np.array_equal(read_hazard(folder).rates, hazards[0].rates):
            return True
    raise InputError(
        f"{folder} holds the results of another calculation than this report's, which would "
        "replace them. Choose another folder."
    )


def _check_overrides(overrides: Mapping[str, str], folder: PathLike) -> None:
    """Refuse the overrides that would have no effect."""
    if unknown := [name for name in overrides if not is_parameter(name)]:
        raise InputError(f"The engine has no parameter {listing(unknown)}. Check the spelling.")
    if os.path.abspath(overrides.get("export_dir", folder)) != os.path.abspath(folder):
        raise InputError("The exports go to the results folder. Drop export_dir, and use -o.")
    if str(overrides.get("cache")).lower() in ("true", "1"):
        raise InputError(
            "`run` always computes anew, since the engine's cache cannot tell how an earlier "
            "calculation was run. Drop cache, or use `report` on that calculation."
        )


@dataclass(frozen=True)
class _Run:
    """A job that is ready to run. ``pointer`` is what its folder will record of it."""

    parameters: dict[str, Any]
    pointer: dict[str, Any]
    destination: Destination
    with_report: bool
    disaggregation: bool

    @classmethod
    def prepare(
        cls,
        job: PathLike,
        folder: PathLike,
        overrides: Mapping[str, str],
        with_report: bool,
        disaggregation: bool,
    ) -> "_Run":
        """Read a job, and refuse what is wrong with it or its folder before the engine starts."""
        parameters = read_parameters(job, overrides)
        log.debug("The job is %s, with the overrides %s.", job, dict(overrides))
        _check_overrides(overrides, folder)
        inputs = inputs_of(parameters | {"exports": ""}).files  # exporting would make a folder
        paths = [job, *(Path(parameters["base_path"], path) for path in inputs)]
        parameters["exports"] = overrides.get("exports", "csv")
        pointer = {"inputs": inputs, "overrides": dict(overrides)}
        destination = destinations.of_results(folder, paths)
        prepared = cls(parameters, pointer, destination, with_report, disaggregation)
        prepared.destination.check(*prepared.own_files())
        return prepared

    @property
    def gives_curves(self) -> bool:
        is_imported = "hazard_curves" in self.parameters["inputs"]
        return self.parameters["calculation_mode"] in _MODES_WITH_CURVES and not is_imported

    def own_files(self) -> list[str]:
        """Return the files that we will add to the engine's, but for the figures of each site."""
        if not self.gives_curves:
            return [POINTER]
        return [POINTER, archive.FILE, *(outputs.COMMON if self.with_report else ())]

    def check_inputs(self, calculator: Any) -> None:
        """Refuse what can be known only once the engine has read the sites and the logic trees."""
        names = destinations.export_patterns(calculator.datastore.calc_id)
        if self.with_report and self.gives_curves:
            try:
                limits.check_calculator(calculator)
            except InputError as error:
                raise InputError(f"{error} {_NO_REPORT}") from None
            sites, imts = len(calculator.sitecol.complete), list(calculator.oqparam.imtls)
            names += outputs.figures_in(self.destination.folder, sites, imts)
        self.destination.check(*names)

    def calculate(self, draft: Path, fast: bool, quiet: bool) -> dict[str, Any]:
        """Run the job with its exports in a draft, and return the pointer to its datastore."""
        parameters = self.parameters | {"export_dir": str(draft.resolve())}
        with captured(quiet):
            datastore = run_job(parameters, fast, quiet, self.check_inputs)
        pointer = {"datastore": str(datastore)} | self.pointer
        write_text(draft / POINTER, json.dumps(pointer, indent=1))
        return pointer


@public
def run(
    job: PathLike,
    folder: PathLike,
    *,
    fast: bool = True,
    return_periods: Sequence[float] = RETURN_PERIODS,
    overrides: Mapping[str, str] | None = None,
    with_report: bool = True,
    disaggregation: bool = True,
    quiet: bool = False,
) -> pd.DataFrame | None:
    """Run any job through the engine, export its CSV files, and report on it.

    In a script, call it under ``if __name__ == "__main__"``: the engine starts worker processes.

    Parameters
    ----------
    job : str or path
        A job.ini, or a zip with one.
    folder : str or path
        The results folder. An earlier result there is replaced only when the new one is complete.
        The log goes there too, as oq-nonergodic.log.
    fast : bool
        Take the fast path where it applies. Otherwise, the engine's stock path.
    return_periods : sequence of float
        Of the reported motions, in years. They are refused if there is to be no report.
    overrides : mapping of str to str, optional
        Parameters that replace the job's, written as in job.ini. ``exports`` gives other formats
        than CSV.
    with_report : bool
        Whether to write the report.
    disaggregation : bool
        Whether to add up the ruptures' rates for the disaggregation, the steps to the mean and what
        the result rests on. Without a report, those sums go to the folder, for a later one.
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
    with (
        logs.kept_in(folder) as log_file,
        relayed(quiet),
        listeners.recorded_warnings() as warnings,
    ):
        with log_file.held_back(), captured(quiet):
            prepared = _Run.prepare(job, folder, overrides or {}, with_report, disaggregation)
            if return_periods is not RETURN_PERIODS:
                _check_reported(prepared)
        with prepared.destination.drafted() as draft:  # every file written in it is delivered
            pointer = prepared.calculate(draft, fast, quiet)
            with _old_objects_set_aside():
                return _collect(prepared, pointer, list(warnings), draft, years)


@contextmanager
def _old_objects_set_aside() -> Iterator[None]:
    """Spare the garbage collector the engine's objects, whose search slows a report by a tenth."""
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


def _check_reported(prepared: _Run) -> None:
    """Refuse return periods where no report will show them."""
    if not (prepared.with_report and prepared.gives_curves):
        why = "the job has no classical hazard curves" if prepared.with_report else "of --no-report"
        raise InputError(
            f"--return-periods are for the report, and there will be none, because {why}. Drop "
            "them. For the engine's own maps and loss curves, use --param return_periods=..."
        )


def _open_finished(
    prepared: _Run, pointer: dict[str, Any], warnings: list[Notice]
) -> Calculation | None:
    """Open the calculation of a job that has just run, or say why it has no curves to read."""
    folder = prepared.destination.folder
    with datastores.opened(Path(pointer["datastore"])) as store:
        if reason := datastores.why_no_curves(store):
            if prepared.with_report:
                text = f"The engine's exports are in {folder}. There is no report: {reason}."
                notices.warn("no-report", text)
            return None
        try:
            return DatastoreCalculation(store, pointer, warnings, prepared.disaggregation)
        except InputError as error:
            if prepared.with_report:
                raise InputError(f"{error} {_NO_REPORT}") from error
            text = f"{folder} holds the engine's exports, but cannot give a report: {error}"
            notices.warn("unreadable-curves", text)
            return None


def _collect(
    prepared: _Run,
    pointer: dict[str, Any],
    warnings: list[Notice],
    draft: Path,
    years: Sequence[float],
) -> pd.DataFrame | None:
    """Archive the curves of a finished job, and report on them if that is wanted and possible."""
    if (calculation := _open_finished(prepared, pointer, warnings)) is None:
        return None
    hazard, notes = calculation.completed(prepared.with_report)
    del calculation  # it holds all of its ruptures
    archive.write_result(hazard, draft / archive.FILE)
    if not prepared.with_report:
        return None
    return _report([hazard.with_notes(*notes)], np.ones(1), draft, years)
