"""A backbone's own sigma for typical ruptures, which a table's variance is set against."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from oq_nonergodic import imts
from oq_nonergodic.engine.gsim import averaging
from oq_nonergodic.engine.gsim import backbone as backbones
from oq_nonergodic.model import french


def typical_sigmas(
    text: str,
    files: Mapping[str, bytes],
    names: Sequence[str],
    mag: np.ndarray,
    rrup: np.ndarray,
    vs30: np.ndarray,
) -> np.ndarray:
    """Return the total sigma of strike-slip ruptures, with axes (IMT, rupture).

    It is NaN wherever the backbone gives none. A GSIM may raise anything at an IMT, a magnitude or
    an invented site class that it does not cover.
    """
    if french.needs_no_engine(text, names):
        of_imts = [french.coefficient(imts.frequency(imt), "sigma") for imt in names]
        return np.outer(of_imts, np.ones(len(mag)))
    sigmas, _ = _sigmas_and_taus(text, files, names, mag, rrup, vs30)
    return np.where(sigmas > 0, sigmas, np.nan)


def typical_taus(
    text: str, files: Mapping[str, bytes], names: Sequence[str], *ruptures: np.ndarray
) -> np.ndarray:
    """Do as `typical_sigmas` for tau, which is 0 where the backbone has only a total sigma."""
    return _sigmas_and_taus(text, files, names, *ruptures)[1]


def _sigmas_and_taus(
    text: str, files: Mapping[str, bytes], names: Sequence[str], *ruptures: np.ndarray
) -> np.ndarray:
    """Return both, with axes (2, IMT, rupture), from the ruptures' magnitudes, Rrup and Vs30."""
    sds = np.full((2, len(names), len(ruptures[0])), np.nan)
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        gsim, contexts = backbones.instantiate(text, files), {}
        for imt, row in zip(names, sds.swapaxes(0, 1), strict=True):
            with contextlib.suppress(Exception):
                predictor = _predictor(gsim, imt)
                if id(predictor) not in contexts:
                    records = backbones.scenarios(predictor, *ruptures)
                    contexts[id(predictor)] = backbones.context_of(predictor, records)
                _fill(row, predictor, contexts[id(predictor)], imt)
    return sds


def _predictor(gsim: Any, imt: str) -> Any:
    """Return the GSIM that gives an IMT: a period of an average is that of the one inside."""
    predictor = next(iter(averaging.under_average(gsim, imt)), gsim)
    backbones.check_imts(predictor, [imt])
    return predictor


def _fill(sds: np.ndarray, gsim: Any, context: np.recarray, imt: str) -> None:
    wanted = backbones.engine_imts([imt])
    for mag in np.unique(context["mag"]):
        rows = np.flatnonzero(context["mag"] == mag)
        with contextlib.suppress(Exception):
            sds[:, rows] = backbones.compute(gsim, context, rows, wanted)[0][1:3, 0]
