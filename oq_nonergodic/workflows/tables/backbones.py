"""The ergodic models that a table needs, checked against the engine."""

import contextlib
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from oq_nonergodic import imts, notices
from oq_nonergodic.building.plan import TableBackbone
from oq_nonergodic.engine.gsim import averaging
from oq_nonergodic.engine.gsim import backbone as backbones
from oq_nonergodic.engine.gsim.typical_sigma import typical_sigmas
from oq_nonergodic.errors import InputError
from oq_nonergodic.model import french
from oq_nonergodic.spectra.average import Average, describe_periods, same_periods
from oq_nonergodic.spectra.converter import ErgodicSpectrum

_SPECTRUM_ALIASES = {"BA18": "BaylessAbrahamson2018"}
#: Site parameters that have no typical value for a trial prediction.
_SITE_CLASSES = {"geology", "ec8", "ec8_p18", "siteclass"}


def checked_backbone(text: str, names: Sequence[str], vs30: float) -> TableBackbone:
    """Return a backbone with its files, having seen it predict the IMTs."""
    if french.needs_no_engine(text, names):
        for imt in names:
            french.check_frequency(imts.frequency(imt))
        return TableBackbone(text, text, {}, text, partial(typical_sigmas, text, {}))
    backbone = embedded_backbone(text)
    gsim = backbones.instantiate(backbone.text, backbone.files)
    passed_on = {imt: inner for imt in names if (inner := averaging.under_average(gsim, imt))}
    _try_out(gsim, [imt for imt in names if imt not in passed_on], vs30)
    for imt, predictors in passed_on.items():
        for predictor in predictors:
            _try_out(predictor, [imt], vs30)
    if hasattr(gsim, "weights"):
        notices.warn(
            "averaged-median",
            f"The table adjusts the averaged median of {type(gsim).__name__}. In a tree of its "
            "own, the engine averages that GSIM's probabilities instead, which gives other curves.",
        )
    return backbone


def embedded_backbone(text: str) -> TableBackbone:
    """Return a backbone with its files, as it is."""
    embedded, files = backbones.embed(text)
    sigmas = partial(typical_sigmas, embedded, files)
    return TableBackbone(backbones.name_of(embedded), embedded, files, text, sigmas)


def _try_out(gsim: Any, names: Sequence[str], vs30: float) -> None:
    backbones.check_imts(gsim, names)
    if names and not _SITE_CLASSES & backbones.requirements(gsim):
        trial = backbones.scenarios(gsim, np.array([6.0]), np.array([30.0]), np.array([vs30]))
        with contextlib.suppress(AttributeError):  # it reads more than it declares
            backbones.ln_medians(gsim, trial, names)


def defined_averages(text: str, names: Sequence[str]) -> dict[str, Average]:
    """Return a backbone's definition of each AvgSA for which that is known."""
    if not names:
        return {}
    gsim = backbones.instantiate(text)
    return {imt: average for imt in names if (average := averaging.average_of(gsim, imt))}


def fitted_periods(fitted: str, used: str, names: Sequence[str]) -> dict[str, tuple[float, ...]]:
    """Return the periods over which the ``fitted`` backbone averages each AvgSA, where known.

    The backbone that is ``used`` now is refused if it averages over others.
    """
    if not names:
        return {}
    try:
        original = backbones.instantiate(fitted)
    except InputError:  # residuals may be against a GSIM that the engine lacks
        return {}
    known = {imt: periods for imt in names if (periods := averaging.periods_of(original, imt))}
    gsim = backbones.instantiate(used)
    for imt, periods in known.items():
        other = averaging.periods_of(gsim, imt)
        if other and not same_periods(periods, other):
            raise InputError(
                f"The model was fitted to {imt} over {describe_periods(periods)}, but the backbone "
                f"averages it over {describe_periods(other)}. Give one with the model's periods."
            )
    return known


def _french_spectrum(
    frequencies: np.ndarray, mag: np.ndarray, rrup: np.ndarray, vs30: np.ndarray
) -> np.ndarray:
    ztor = backbones.typical_ztor(mag, rrup)
    return np.array([french.ln_median(hertz, mag, rrup, vs30, ztor) for hertz in frequencies])


def ergodic_spectrum(text: str) -> ErgodicSpectrum:
    """Return the ergodic EAS model that the Fourier terms adjust, by its GSIM or its alias."""
    text = _SPECTRUM_ALIASES.get(text.upper(), text)
    if text == french.BACKBONE:
        return _french_spectrum
    try:
        gsim = backbones.instantiate(text)
        backbones.check_imts(gsim, ["EAS(1)"])
    except InputError:
        raise InputError(
            f"Response spectra need an ergodic Fourier spectrum, and the engine has no EAS model "
            f"{text!r}. Borrow one with --spectral-shape BA18."
        ) from None

    def spectrum(
        frequencies: np.ndarray, mag: np.ndarray, rrup: np.ndarray, vs30: np.ndarray
    ) -> np.ndarray:
        names = [f"EAS({hertz:g})" for hertz in frequencies]
        return backbones.ln_medians(gsim, backbones.scenarios(gsim, mag, rrup, vs30), names)

    return spectrum
