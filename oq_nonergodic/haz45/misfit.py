"""The misfit between a calculation's hazard curves and HAZ45's."""

import numpy as np
import pandas as pd

from oq_nonergodic import imts
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.geometry import great_circle
from oq_nonergodic.haz45.curves import Haz45Curves
from oq_nonergodic.hazard.result import Hazard

#: HAZ45 prints levels to six decimals, and its site to three.
_LEVEL_ROUNDING, _SAME_SITE = 5.1e-7, 0.15
#: Three decimals of a degree cannot tell apart sites within this distance in km.
_TOO_CLOSE = 0.03


def _matching_site(sites: pd.DataFrame, lon: float, lat: float) -> int:
    distance = great_circle(sites["lon"], sites["lat"], lon, lat)
    if distance.min() > _SAME_SITE:
        raise InputError(f"The calculation has no site at HAZ45's ({lon:g}, {lat:g}).")
    site = int(distance.argmin())
    apart = great_circle(sites["lon"], sites["lat"], sites["lon"][site], sites["lat"][site])
    if len(candidates := sites["site"][apart < _TOO_CLOSE]) > 1:
        raise InputError(
            f"The calculation has several sites at HAZ45's ({lon:g}, {lat:g}): "
            f"{listing(candidates)}. Run the job with only the one that HAZ45 computed."
        )
    return site


def _matching_curves(hazard: Hazard, theirs: Haz45Curves) -> tuple[int, int, np.ndarray]:
    """Return the calculation's site, IMT and levels that HAZ45's curves are for."""
    if theirs.site is None or theirs.period is None or theirs.levels is None:
        raise InputError(
            "Give HAZ45's out3 file too: only it names the site, the period and the levels."
        )
    site = _matching_site(hazard.sites, *theirs.site)
    periods = np.array([imts.period(imt) for imt in hazard.imts])
    at_period = np.flatnonzero(np.isclose(periods, theirs.period or 0.01, rtol=1e-3, atol=5e-5))
    if not len(at_period):
        raise InputError(
            f"HAZ45's period is {theirs.period:g} s; the calculation has {listing(hazard.imts)}."
        )
    same = np.isclose(
        hazard.levels[at_period[0]], theirs.levels[:, None], rtol=1e-5, atol=_LEVEL_ROUNDING
    )
    if not same.any(axis=1).all():
        raise InputError(
            "The calculation lacks some of HAZ45's levels. Use these in the job: "
            f"{theirs.levels.tolist()}."
        )
    return site, int(at_period[0]), same.argmax(axis=1)


def misfits(hazard: Hazard, theirs: Haz45Curves, least_rate: float) -> pd.DataFrame:
    """Return a row for each curve and level, with both annual rates and their misfit in percent.

    The curves are the branches in their order, if HAZ45's files have them, and then the mean. A row
    is ``compared`` if either rate reaches ``least_rate``.
    """
    site, imt, levels = _matching_curves(hazard, theirs)
    pairs = {"mean": (hazard.mean[site, imt, levels], theirs.mean)}
    if theirs.branches is not None:
        if theirs.branches.shape != (len(hazard.weights), len(levels)):
            raise InputError(
                f"HAZ45 has {len(theirs.branches)} branches of {theirs.branches.shape[1]} "
                f"levels, and the calculation {len(hazard.weights)} of {len(levels)}. Give out3 "
                "alone to compare the means."
            )
        branches = zip(hazard.rates[site, :, imt][:, levels], theirs.branches, strict=True)
        pairs = {f"branch {k + 1}": pair for k, pair in enumerate(branches)} | pairs
    labels = {"imt": hazard.imts[imt], "level": theirs.levels}
    rows = pd.concat(
        pd.DataFrame({"branch": name, **labels, "engine": engine, "haz45": haz45})
        for name, (engine, haz45) in pairs.items()
    )
    compared = np.maximum(rows["engine"], rows["haz45"]) >= least_rate
    if not compared.any():
        raise InputError(f"No rate reaches {least_rate:g} per year. Lower --least-rate.")
    return rows.assign(misfit_percent=100 * (rows["engine"] / rows["haz45"] - 1), compared=compared)
