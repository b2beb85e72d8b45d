"""The levels of nonlinear site terms: their unit, and whether they cover a job's."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from oq_nonergodic import imts, notices
from oq_nonergodic.building.given_files.columns import INTENSITIES
from oq_nonergodic.building.given_files.knots import KnotsByImt
from oq_nonergodic.building.site_terms.profiles import WHAT
from oq_nonergodic.errors import InputError, listing

MAX_LEVELS = 200
#: An end is reached within this much in ln units.
_SLACK = 1e-3
#: No analysis starts as high as the first, in g, or has half of its levels above the second.
_HIGHEST_START, _STRONGEST = 1.0, 10.0
_TO_G = "Divide cm/s2 by 981, m/s2 by 9.81, and percent of g by 100"


def check_given(path: str, names: np.ndarray, levels: np.ndarray, lines: np.ndarray) -> None:
    """Refuse levels that are too many, or cannot be in the IMT's unit. Empty ones are NaN."""
    names, levels, lines = (one[levels > 0] for one in (names, levels, lines))
    doubtful = []
    for imt, own in pd.Series(names).groupby(names, sort=False).indices.items():
        distinct, line = np.unique(levels[own]), lines[own][levels[own].argmax()]
        if imt in INTENSITIES:
            raise InputError(
                f"{path}, line {line}: {imt} is not a logarithm, so its term cannot depend on the "
                "level. Give it one row, with an empty level."
            )
        if imts.unit(imt) != "g" or len(distinct) < 2:
            continue
        if distinct[0] >= _HIGHEST_START or np.median(np.log(distinct)) > np.log(_STRONGEST):
            raise InputError(
                f"{path}, line {line}: the levels of {imt} run from {distinct[0]:g} to "
                f"{distinct[-1]:g}, which cannot be in g. {_TO_G}."
            )
        if distinct[-2] > _STRONGEST / (2 if imt == "PGA" else 1):
            doubtful.append(f"{distinct[-1]:g} g for {imt}")
    if doubtful:
        text = f"the levels reach {listing(doubtful, 3)}. Check that they are in g. {_TO_G}."
        notices.warn("doubtful-units", text, path)


def check_count(origin: str, count: int) -> None:
    """Refuse too many levels at one IMT."""
    if count > MAX_LEVELS:
        raise InputError(
            f"{origin} has {count:,} levels for one IMT; the limit is {MAX_LEVELS}. Keep fewer."
        )


def check_cover(profiles: Sequence[KnotsByImt], job_levels: Mapping[str, Sequence[float]]) -> None:
    """Refuse levels that fall short of a job's, and warn where a last term is held.

    An end is covered if the file's level there, or the soil motion that it gives, reaches the
    job's.
    """
    held: dict[str, float] = {}
    for imt, levels in job_levels.items():
        if not (positive := [level for level in levels if level > 0]):
            continue
        wanted = np.log([min(positive), max(positive)])
        for profile in profiles:
            if len(ends := stated_ends(profile, imt)):
                _check_ends(profile.origin, imt, ends, wanted)
                if (top := ends[:, 1, 1].min()) < wanted[1] - _SLACK:
                    held[imt] = min(top, held.get(imt, np.inf))
    if held:
        tops = (f"{np.exp(top):.3g} {imts.unit(imt)} for {imt}" for imt, top in held.items())
        notices.warn(
            "site-terms-held",
            f"The site terms end at a soil motion of {listing(tops, 4)}, below the job's highest "
            "level. Above that, the term of their last level is held. Add rows at higher levels.",
        )


def stated_ends(profile: KnotsByImt, imt: str) -> np.ndarray:
    """Return ln motions with axes (the IMT or its two neighbours, rock and soil, first and last).

    Rows with an empty level have no ends. Nor has an AvgSA without rows, which is refused if its
    ordinates change with the level.
    """
    if imts.is_average(imt) and not profile.has(imt):
        return np.empty((0, 2, 2))
    around = (knots for knots, _ in profile.around(imt, WHAT))
    ends = np.array([one.positions[[0, -1]] + [[0, 0], one.values[[0, -1], 0]] for one in around])
    return ends[~np.isnan(ends[:, 0, 0])]


def _check_ends(origin: str, imt: str, ends: np.ndarray, wanted: np.ndarray) -> None:
    """Check an IMT's `stated_ends` against the job's ln levels."""
    low, high = ends[..., 0].min(axis=0), ends[..., 1].max(axis=0)
    if low.min() <= wanted[0] + _SLACK and high.max() >= wanted[1] - _SLACK:
        return
    rock, soil, job = (
        f"{np.exp(start):.4g} to {np.exp(end):.4g} {imts.unit(imt)}".strip()
        for start, end in np.vstack([np.column_stack([low, high]), wanted])
    )
    is_shifted = imts.unit(imt) == "g" and high[0] > max(wanted[1], np.log(_STRONGEST / 2))
    raise InputError(
        f"{origin} has levels of {imt} from {rock}, which give {soil} on soil. They do not cover "
        f"the job's, from {job}. Add rows, or narrow the job's levels. A term that is the same at "
        "every level takes one row with an empty level."
        + (f" Check also that the levels are in g. {_TO_G}." if is_shifted else "")
    )
