"""`verify`: the engine's curves against HAZ45's."""

import logging
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from oq_nonergodic import imts
from oq_nonergodic.engine import jobs, results
from oq_nonergodic.engine.hazard import Hazard
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.geometry import great_circle
from oq_nonergodic.io.files import PathLike, write_bytes
from oq_nonergodic.io.sheets import write_csv
from oq_nonergodic.resources import DEMO_JOBS
from oq_nonergodic.tables.haz45_curves import Haz45Curves, read_haz45_curves

LEAST_RATE = 1e-5
POINT_TOLERANCE, FAULT_TOLERANCE = 0.5, 1.5
#: HAZ45 prints levels to six decimals, and its site to three.
_LEVEL_ROUNDING, _SAME_SITE = 5.1e-7, 0.15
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


def _matching_curves(hazard: Hazard, theirs: Haz45Curves) -> tuple[int, int, np.ndarray]:
    """Return the calculation's site, IMT and levels that HAZ45's curves are for."""
    if theirs.site is None or theirs.period is None or theirs.levels is None:
        raise InputError(
            "Give HAZ45's out3 file too: only it names the site, the period and the levels."
        )
    distance = great_circle(hazard.sites["lon"], hazard.sites["lat"], *theirs.site)
    if distance.min() > _SAME_SITE:
        raise InputError(
            f"The calculation has no site at HAZ45's ({theirs.site[0]:g}, {theirs.site[1]:g})."
        )
    periods = np.array([1 / imts.frequency(imt) for imt in hazard.imts])
    found = np.flatnonzero(np.isclose(periods, theirs.period or 0.01, rtol=1e-3, atol=5e-5))
    if not len(found):
        raise InputError(
            f"HAZ45's period is {theirs.period:g} s; the calculation has {listing(hazard.imts)}."
        )
    same = np.isclose(
        hazard.levels[found[0]], theirs.levels[:, None], rtol=1e-5, atol=_LEVEL_ROUNDING
    )
    if not same.any(axis=1).all():
        raise InputError(
            "The calculation lacks some of HAZ45's levels. Use these in the job: "
            f"{theirs.levels.tolist()}."
        )
    return int(distance.argmin()), int(found[0]), same.argmax(axis=1)


def misfits(hazard: Hazard, theirs: Haz45Curves, least_rate: float) -> pd.DataFrame:
    """Compare the mean and, where HAZ45 gives them, the branches in their order."""
    site, imt, levels = _matching_curves(hazard, theirs)
    pairs = {"mean": (hazard.mean[site, imt, levels], theirs.mean)}
    if theirs.branches is not None:
        if theirs.branches.shape != (len(hazard.weights), len(levels)):
            raise InputError(
                f"HAZ45 has {len(theirs.branches)} branches of {theirs.branches.shape[1]} "
                "levels, and the "
                f"calculation {len(hazard.weights)} of {len(levels)}. Give out3 alone to "
                "compare the means."
            )
        branches = zip(hazard.rates[site, :, imt][:, levels], theirs.branches, strict=True)
        pairs = {f"branch {k + 1}": pair for k, pair in enumerate(branches)} | pairs
    rows = pd.concat(
        pd.DataFrame(
            {
                "branch": name,
                "imt": hazard.imts[imt],
                "level": theirs.levels,
                "engine": ours,
                "haz45": other,
            }
        )
        for name, (ours, other) in pairs.items()
    )
    compared = np.maximum(rows["engine"], rows["haz45"]) >= least_rate
    if not compared.any():
        raise InputError(f"No rate reaches {least_rate:g} per year. Lower --least-rate.")
    return rows.assign(misfit_percent=100 * (rows["engine"] / rows["haz45"] - 1), compared=compared)


def _case_rows(case: Case, folder: Path, least_rate: float) -> Iterator[pd.DataFrame]:
    def run(name: str) -> Hazard:
        log.info("Running %s, job_%s.ini", case.folder, name)
        overrides = {} if case.parallel else {"concurrent_tasks": "0"}
        return results.read_hazard(
            jobs.run_job(jobs.read_parameters(folder / f"job_{name}.ini", overrides), quiet=True)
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
    with tempfile.TemporaryDirectory() as scratch:
        for case in CASES:
            folder = Path(
                shutil.copytree(
                    DEMO_JOBS / "verification" / case.folder, Path(scratch, case.folder)
                )
            )
            frames += [
                rows.assign(tolerance_percent=tolerance or case.tolerance)
                for rows in _case_rows(case, folder, least_rate)
            ]
    return pd.concat(frames)


def verify(
    folder: PathLike | None = None,
    calculation: PathLike | int | None = None,
    haz45: Sequence[PathLike] = (),
    tolerance: float | None = None,
    least_rate: float = LEAST_RATE,
) -> pd.DataFrame:
    """Compare the reference cases, or a calculation with HAZ45's output files.

    Returns each branch's largest misfit in percent at rates of ``least_rate`` and above, and
    whether it ``passed``. ``folder`` gets every number and a figure.
    """
    if (
        (calculation is None) != (not haz45)
        or not least_rate > 0
        or not (tolerance is None or tolerance > 0)
    ):
        raise InputError(
            "Give both a calculation and --haz45 files, or neither; and a positive tolerance "
            "and rate."
        )
    if calculation is None:
        rows = _reference_cases(least_rate, tolerance)
    else:
        theirs = read_haz45_curves(haz45)
        rows = misfits(results.read_hazard(calculation), theirs, least_rate)
        rows = rows.assign(case=Path(haz45[0]).stem, tolerance_percent=tolerance or FAULT_TOLERANCE)
    if folder:
        from oq_nonergodic.report import checks, style

        write_csv(Path(folder, "misfits.csv"), rows[["case", *rows.columns.drop("case")]])
        write_bytes(Path(folder, "misfits.png"), style.png(checks.misfits(rows, least_rate)))
    rows = rows[rows["compared"]].assign(
        largest_misfit_percent=lambda frame: frame["misfit_percent"].abs()
    )
    found = rows.groupby(["case", "branch"], sort=False)[
        ["largest_misfit_percent", "tolerance_percent"]
    ].max()
    return found.assign(
        passed=found["largest_misfit_percent"] <= found["tolerance_percent"]
    ).reset_index()
