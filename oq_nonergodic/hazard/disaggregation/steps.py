"""Why the mean motion differs from the ergodic one: one change after another.

Each step is the ratio of the motions of two hazard curves at the same rate. The first curve is the
ergodic one. The next has the table's sigma; then come the mean source, path and site terms; and the
last has every branch, and is the mean hazard.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from oq_nonergodic.errors import listing
from oq_nonergodic.hazard.contributions import STAGES, Contributions
from oq_nonergodic.hazard.curves import motions
from oq_nonergodic.hazard.disaggregation.splits import Disaggregation, Split, case_name
from oq_nonergodic.hazard.result import Hazard, has_site_terms_alone

#: The most, in ln units, by which the steps' sum may differ from that of the reported motions.
_LARGEST_REMAINDER = 0.05
_WRAPPED = "branches of a table stand inside other GSIMs"
_OUT_OF_RANGE = "a motion on the way lies far outside the job's levels"
_COARSE = "the job's levels are too far apart to interpolate its motions within 5%"


@dataclass(frozen=True)
class Steps:
    """The steps from each ergodic motion to the mean, and sentences on the ``gaps`` among them.

    ``rows`` gives each ``step`` its ``factor`` and the ``motion`` after it. The first is "ergodic".
    A table that cannot tell its source, path and site terms apart has one step, "mean_terms".
    A job with site terms alone has no steps for the source and the path.
    """

    rows: pd.DataFrame
    gaps: list[str]


def _stage_curves(contributions: Contributions, site: int, imt: int) -> dict[str, np.ndarray]:
    """Return the rates after each step, from the ergodic ones on."""
    curves = dict(zip(STAGES, contributions.stages[site, imt].T, strict=True))
    if np.isnan(curves["source"]).any():
        curves = {"sigma": curves["sigma"], "mean_terms": curves["site"]}
    first, last = (contributions.total(curve)[site, imt] for curve in ("ergodic", "mean"))
    return {"ergodic": first, **curves, "epistemic": last}


def _steps(
    contributions: Contributions, imt: int, ergodic: Split, mean: Split
) -> pd.DataFrame | str:
    """Return the steps between two motions, or why there are none.

    The reported motions come from all the ruptures at the job's levels, and these curves from a
    sample at finer ones. The small remainder goes to the steps in proportion to their sizes.
    """
    labels, curves = mean.labels, _stage_curves(contributions, mean.labels["site_index"], imt)
    rates = np.array(list(curves.values()), dtype=float)
    if np.isnan(rates).any():
        return _WRAPPED
    on_the_way = motions(np.exp(contributions.ln_levels[imt]), rates, 1 / labels["return_period"])
    if np.isnan(ln_steps := np.diff(np.log(on_the_way))).any():
        return _OUT_OF_RANGE
    remainder = np.log(mean.motion / ergodic.motion) - ln_steps.sum()
    if abs(remainder) > _LARGEST_REMAINDER:
        return _COARSE
    sizes = np.abs(ln_steps) + 1e-12
    factors = np.exp(np.append(0, ln_steps + remainder * sizes / sizes.sum()))
    columns = {
        "step": list(curves),
        "factor": factors,
        "motion": ergodic.motion * factors.cumprod(),
    }
    return pd.DataFrame(labels | columns)


def steps_to_the_mean(hazard: Hazard, disaggregation: Disaggregation) -> Steps:
    """Return the steps where both curves have a split, which shows that their sums are right."""
    frames, failed = [], dict[str, list[str]]()
    for (_, imt, _), by_curve in disaggregation.splits.items():
        if hazard.contributions is not None and len(by_curve) == 2:
            steps = _steps(hazard.contributions, hazard.imts.index(imt), **by_curve)
            if isinstance(steps, str):
                failed.setdefault(steps, []).append(case_name(by_curve["mean"].labels))
            elif has_site_terms_alone(hazard):
                frames.append(steps[~steps["step"].isin(["source", "path"])])
            else:
                frames.append(steps)
    gaps = [
        f"There are no steps{f' for {listing(cases, 6)}' if frames else ''}: {why}."
        for why, cases in failed.items()
    ]
    if not (frames or gaps):
        gaps = ["There are no steps: they need the disaggregation of both curves."]
    elif disaggregation.gaps:
        gaps.append("There are no steps where there is no disaggregation.")
    return Steps(pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(), gaps)
