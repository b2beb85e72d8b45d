"""`verify`: the engine's curves against HAZ45's."""

import logging
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from oq_nonergodic import progress
from oq_nonergodic.engine.datastore.reading import read_hazard
from oq_nonergodic.engine.jobs.parameters import read_parameters
from oq_nonergodic.engine.jobs.running import run_job
from oq_nonergodic.errors import InputError
from oq_nonergodic.haz45.curves import read_haz45_curves
from oq_nonergodic.haz45.misfit import misfits
from oq_nonergodic.hazard.result import Hazard
from oq_nonergodic.io.files import PathLike, as_list, write_bytes
from oq_nonergodic.io.places import scratch_folder
from oq_nonergodic.io.sheets import write_csv
from oq_nonergodic.python_terms import public
from oq_nonergodic.resources import DEMO_JOBS
from oq_nonergodic.workflows import destinations

LEAST_RATE = 1e-5
POINT_TOLERANCE, FAULT_TOLERANCE = 0.5, 1.5
_NUMBERS, _FIGURE = "misfits.csv", "misfits.png"
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Case:
    """A folder of demo_jobs/verification, and its tolerance in percent.

    Each run NAME (erg, nonerg, and perhaps mixture) has the job job_NAME.ini and the
    curves haz45/NAME.out1 and .out3.
    """

    folder: str
    tolerance: float
    mixture: bool = False
    parallel: bool = False


CASES = (
    Case("points_gr", POINT_TOLERANCE, mixture=True),
    Case("french_site1_5hz", POINT_TOLERANCE),
    Case("fault_floating_gr", FAULT_TOLERANCE, parallel=True),
)


def _case_rows(case: Case, folder: Path, least_rate: float) -> Iterator[pd.DataFrame]:
    def run(name: str) -> Hazard:
        log.debug("Running %s, job_%s.ini", case.folder, name)
        overrides = {} if case.parallel else {"concurrent_tasks": "0"}
        return read_hazard(
            run_job(read_parameters(folder / f"job_{name}.ini", overrides), quiet=True)
        )

    def compare(hazard: Hazard, name: str) -> pd.DataFrame:
        theirs = read_haz45_curves(
            [folder / "haz45" / f"{name}.{kind}" for kind in ("out1", "out3")]
        )
        return misfits(hazard, theirs, least_rate).assign(case=case.folder)

    branches = run("nonerg")
    if branches.ergodic is None:
        ergodic = run("erg")
    else:  # the fast path gave it for free
        ergodic = replace(branches, rates=branches.ergodic[:, None], weights=np.ones(1))
    rows = compare(ergodic, "erg")
    yield rows[rows["branch"] != "mean"].assign(branch="ergodic")
    yield compare(branches, "nonerg")
    if case.mixture:
        yield compare(run("mixture"), "mixture").assign(case=f"{case.folder}, mixture")


def _reference_cases(least_rate: float, tolerance: float | None) -> pd.DataFrame:
    frames = []
    with scratch_folder() as scratch:
        for case in progress.steps(CASES, "Cases"):
            folder = Path(scratch, case.folder)
            shutil.copytree(DEMO_JOBS / "verification" / case.folder, folder)
            frames += [
                rows.assign(tolerance_percent=tolerance or case.tolerance)
                for rows in _case_rows(case, folder, least_rate)
            ]
    return pd.concat(frames)


@public
def verify(
    folder: PathLike | None = None,
    calculation: PathLike | int | None = None,
    haz45: PathLike | Sequence[PathLike] = (),
    tolerance: float | None = None,
    least_rate: float = LEAST_RATE,
) -> pd.DataFrame:
    """Compare hazard curves with HAZ45's: those of the three reference cases, or your own.

    Parameters
    ----------
    folder : str or path, optional
        Where to write every number, and a figure.
    calculation : str, path or int, optional
        A results folder, a calculation number or a datastore. Without one, the reference cases run.
    haz45 : str or path, or a sequence of them
        For a ``calculation``: HAZ45's out3 file, and its out1 or out6 to compare the branches too.
    tolerance : float, optional
        In percent of the rate. By default 1.5, and 0.5 for the reference cases of point sources.
    least_rate : float
        Only annual rates of exceedance from this one up are compared.

    Returns
    -------
    pandas.DataFrame
        For each ``case`` and ``branch``: the ``largest_misfit_percent``, the ``tolerance_percent``,
        and whether it ``passed``.

    Examples
    --------
    >>> import oq_nonergodic as nonergodic
    >>> case = "demo_jobs/verification/french_site1_5hz"
    >>> nonergodic.run(f"{case}/job_nonerg.ini", "case", with_report=False, quiet=True)
    >>> misfits = nonergodic.verify(calculation="case", haz45=f"{case}/haz45/nonerg.out3")
    >>> misfits[["branch", "passed"]]
      branch  passed
    0   mean    True
    """
    files = as_list(haz45 or ())
    both_or_neither = (calculation is None) == (not files)
    if not (both_or_neither and least_rate > 0 and (tolerance is None or tolerance > 0)):
        raise InputError(
            "Give both a calculation and --haz45 files, or neither; and a positive tolerance "
            "and rate."
        )
    destination = destinations.of_verification(folder, files) if folder else None
    if destination:
        destination.check(_NUMBERS, _FIGURE)
    if calculation is None:
        rows = _reference_cases(least_rate, tolerance)
    else:
        theirs = read_haz45_curves(files)
        rows = misfits(read_hazard(calculation), theirs, least_rate)
        rows = rows.assign(case=Path(files[0]).stem, tolerance_percent=tolerance or FAULT_TOLERANCE)
    if destination:
        from oq_nonergodic.report import misfit_figures, style

        with destination.drafted() as draft:
            write_csv(draft / _NUMBERS, rows[["case", *rows.columns.drop("case")]])
            write_bytes(draft / _FIGURE, style.png(misfit_figures.misfits(rows, least_rate)))
    compared = rows[rows["compared"]]
    compared = compared.assign(largest_misfit_percent=compared["misfit_percent"].abs())
    by_curve = compared.groupby(["case", "branch"], sort=False)
    largest = by_curve[["largest_misfit_percent", "tolerance_percent"]].max()
    passed = largest["largest_misfit_percent"] <= largest["tolerance_percent"]
    return largest.assign(passed=passed).reset_index()
