"""A backbone's own tau for typical ruptures, for the budget of a table that keeps that tau."""

import contextlib
from collections.abc import Mapping, Sequence

import numpy as np

from oq_nonergodic.engine.gsim import averaging
from oq_nonergodic.engine.gsim import backbone as backbones


def typical_taus(
    text: str,
    files: Mapping[str, bytes],
    names: Sequence[str],
    mag: np.ndarray,
    rrup: np.ndarray,
    vs30: np.ndarray,
) -> np.ndarray:
    """Return the tau of the ruptures of `typical_sigmas`, with axes (IMT, rupture).

    It is 0 where the backbone has only a total sigma, and NaN where it gives nothing.
    """
    taus = np.full((len(names), len(mag)), np.nan)
    for imt, row in zip(names, taus, strict=True):
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            gsim = backbones.instantiate(text, files)
            gsim = next(iter(averaging.under_average(gsim, imt)), gsim)
            context = backbones.context_of(gsim, backbones.scenarios(gsim, mag, rrup, vs30))
            for rows in (np.flatnonzero(mag == one) for one in np.unique(mag)):
                with contextlib.suppress(Exception):
                    moments, _ = backbones.compute(
                        gsim, context, rows, backbones.engine_imts([imt])
                    )
                    row[rows] = moments[2, 0]
    return taus
